//! Holds a batch back for a moment, while the entries that usually come with it have yet to.
//!
//! Writers that were answered together come back together, but reach a node by several primaries.
//! A batch that left with the first few would make the rest wait for a second flush.

use bidcast_protocol::time::{Duration, Instant};

const WAIT_MAX: Duration = Duration::from_millis(1);
/// Fewer writers than this gain too little.
const CROWD_MIN: usize = 4;

#[derive(Default)]
pub struct Muster {
    /// How many entries have lately been undecided at once.
    crowd: usize,
    /// How long a batch takes, smoothed. That is what a latecomer can lose, so no wait is longer.
    flush: Duration,
    flushing_since: Option<Instant>,
    waits_until: Option<Instant>,
}

impl Muster {
    /// When the batch that is held goes, at the latest.
    pub fn deadline(&self) -> Instant {
        self.waits_until.unwrap_or(Instant::NEVER)
    }

    /// Whether a batch that could be written now should wait: until seven in eight are there.
    pub fn holds(&mut self, now: Instant, undecided: usize) -> bool {
        self.crowd = self.crowd.max(undecided);
        if self.crowd < CROWD_MIN || undecided == 0 || undecided * 8 >= self.crowd * 7 {
            return false;
        }
        let is_early = now < *self.waits_until.get_or_insert(now + self.flush.min(WAIT_MAX));
        if !is_early {
            self.crowd -= self.crowd.div_ceil(8);
        }
        is_early
    }

    pub fn handle_started(&mut self, now: Instant) {
        (self.flushing_since, self.waits_until) = (Some(now), None);
    }

    pub fn handle_written(&mut self, now: Instant) {
        if let Some(since) = self.flushing_since.take() {
            self.flush = (self.flush * 7 + (now - since)) / 8;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FLUSH: Duration = Duration::from_micros(200);

    /// Writes a batch as soon as it may go, and returns how long it was held.
    fn write(muster: &mut Muster, now: &mut Instant, undecided: usize) -> Duration {
        let ready = *now;
        while muster.holds(*now, undecided) {
            *now = muster.deadline();
        }
        let held = *now - ready;
        muster.handle_started(*now);
        *now = *now + FLUSH;
        muster.handle_written(*now);
        held
    }

    #[test]
    fn a_batch_waits_for_the_usual_crowd_but_not_for_one_that_has_left() {
        let (mut muster, mut now) = (Muster::default(), Instant(0));
        for undecided in [1, 32] {
            assert!((0..50).all(|_| write(&mut muster, &mut now, undecided).is_zero()));
        }
        assert!(muster.holds(now, 10) && muster.holds(now, 20) && !muster.holds(now, 28));
        assert!(!muster.holds(now, 0), "a batch without entries has no crowd");

        let waits = Vec::from_iter((0..20).map(|_| write(&mut muster, &mut now, 1)));
        assert!(waits[0] > FLUSH / 2 && waits.iter().all(|&it| it <= FLUSH), "{waits:?}");
        assert_eq!((waits[19], muster.deadline()), (Duration::ZERO, Instant::NEVER));
    }
}
