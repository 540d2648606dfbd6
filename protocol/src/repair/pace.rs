//! The rate limit that all of a core's repair and scrubbing share.

use crate::time::{Duration, Instant, Rate};

/// While clients are served, background work gets one part in this many of its rate.
const BUSY_SHARE: u64 = 8;
/// A node counts as busy for this long after a client's request.
const BUSY_FOR: Duration = Duration::from_millis(100);
/// Work may run this far ahead of the rate, so that it needn't wake for each piece.
const BURST: Duration = Duration::from_millis(4);

pub(crate) struct Pace {
    rate: Rate,
    paid_until: Instant,
    busy_until: Instant,
    pub(super) repaired_bytes: u64,
}

impl Pace {
    pub(super) fn new(rate: Rate) -> Self {
        Self { rate, paid_until: Instant(0), busy_until: Instant(0), repaired_bytes: 0 }
    }

    /// Notes a client's request.
    pub(crate) fn yield_to_client(&mut self, now: Instant) {
        self.busy_until = now + BUSY_FOR;
    }

    /// When work may go on, if not now.
    pub(super) fn pause(&self, now: Instant) -> Option<Instant> {
        (self.paid_until > now + BURST).then_some(self.paid_until)
    }

    /// Pays for `bytes`. Work that clients wait for is `urgent`, and doesn't yield to them.
    pub(super) fn spend(&mut self, now: Instant, bytes: u64, is_urgent: bool) {
        let share = if now < self.busy_until && !is_urgent { BUSY_SHARE } else { 1 };
        self.paid_until = self.paid_until.max(now) + self.rate.time_for(bytes * share);
    }
}
