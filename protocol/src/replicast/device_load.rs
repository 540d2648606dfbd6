//! How much work a target's device has, and how fast it has lately been.

use crate::time::{Duration, Instant, Rate, nanos};

/// The speed is averaged over about this many bytes.
const MEMORY_BYTES: u64 = 16 << 20;
/// The weight of the first guess.
const GUESS_BYTES: u64 = 64 << 10;
/// A device that has won nothing for this long starts again from the guess. A slow spell would
/// otherwise keep it from ever showing that it is over.
const FORGET_AFTER: Duration = Duration::from_secs(5);

/// A chunk that has won its bid, and has yet to arrive.
struct Promise {
    arrival: Instant,
    bytes: u32,
    owner: usize,
}

pub(super) struct DeviceLoad {
    /// In the order of their arrivals. A transfer holds at most one, which bounds them.
    promises: Vec<Promise>,
    /// The bytes that have arrived and are not yet flushed, and when they should be.
    writing_bytes: u64,
    drained: Instant,
    guess: Rate,
    /// When the device last began or finished work.
    changed: Instant,
    busy: Duration,
    written_bytes: u64,
}

impl DeviceLoad {
    pub(super) fn new(guess: Rate) -> Self {
        let (promises, writing_bytes, drained, changed) = Default::default();
        let (busy, written_bytes) = (guess.time_for(GUESS_BYTES), GUESS_BYTES);
        Self { promises, writing_bytes, drained, guess, changed, busy, written_bytes }
    }

    pub(super) fn promise(&mut self, owner: usize, arrival: Instant, bytes: u32) {
        let at = self.promises.partition_point(|it| it.arrival <= arrival);
        self.promises.insert(at, Promise { arrival, bytes, owner });
    }

    pub(super) fn release(&mut self, owner: usize) {
        self.promises.retain(|it| it.owner != owner);
    }

    pub(super) fn write_started(&mut self, now: Instant, bytes: u32) {
        if self.writing_bytes == 0 {
            self.changed = now;
        }
        self.drained = self.idle_at(now) + self.time_for(bytes.into());
        self.writing_bytes += u64::from(bytes);
    }

    pub(super) fn write_ended(&mut self, now: Instant, bytes: u32) {
        self.writing_bytes -= u64::from(bytes);
        self.busy += now - std::mem::replace(&mut self.changed, now);
        self.written_bytes += u64::from(bytes);
        if self.written_bytes > MEMORY_BYTES {
            self.written_bytes /= 2;
            self.busy /= 2;
        }
        // Some of the rest may be written already, and wait only for the log.
        let rest = self.time_for(self.writing_bytes);
        self.drained = self.drained.clamp(now + rest / 2, now + rest);
    }

    pub(super) fn forget_if_idle(&mut self, now: Instant) {
        let is_idle = self.promises.is_empty() && self.writing_bytes == 0;
        if is_idle && now - self.changed > FORGET_AFTER {
            *self = Self::new(self.guess);
        }
    }

    /// How long the device takes for `bytes`.
    pub(super) fn time_for(&self, bytes: u64) -> Duration {
        self.rate().time_for(bytes)
    }

    /// How long a chunk that comes at `arrival` would wait for the device.
    pub(super) fn wait(&self, now: Instant, arrival: Instant) -> Duration {
        self.work_ahead(now, arrival, Duration::MAX) - arrival
    }

    /// How much later than `arrival` a chunk must come to find at most `bytes` before it.
    pub(super) fn delay(&self, now: Instant, arrival: Instant, bytes: u64) -> Duration {
        let patience = self.time_for(bytes);
        self.work_ahead(now, arrival, patience) - (arrival + patience)
    }

    /// When the work ends that is ahead of a chunk which comes at `arrival`, or so much later that
    /// it waits no longer than `patience`.
    fn work_ahead(&self, now: Instant, arrival: Instant, patience: Duration) -> Instant {
        let (mut free, rate) = (self.idle_at(now), self.rate());
        for promise in &self.promises {
            if promise.arrival > arrival && promise.arrival + patience > free {
                break;
            }
            free = free.max(promise.arrival) + rate.time_for(promise.bytes.into());
        }
        free
    }

    /// When what has arrived will be flushed. A device that is overdue may take as long again.
    fn idle_at(&self, now: Instant) -> Instant {
        if self.writing_bytes == 0 { now } else { self.drained.max(now + (now - self.drained)) }
    }

    fn rate(&self) -> Rate {
        Rate(self.written_bytes * 1_000_000_000 / nanos(self.busy).max(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It takes a nanosecond for a byte.
    fn device() -> DeviceLoad {
        DeviceLoad::new(Rate(1_000_000_000))
    }

    #[test]
    fn a_chunk_waits_only_for_what_comes_before_it() {
        let mut device = device();
        device.write_started(Instant(0), 100);
        device.promise(1, Instant(50), 100);
        device.promise(2, Instant(900), 100);
        let waits = [40, 60, 500, 950].map(|at| nanos(device.wait(Instant(30), Instant(at))));
        assert_eq!(waits, [60, 140, 0, 50]);
        assert_eq!(nanos(device.delay(Instant(30), Instant(40), 20)), 140);
    }

    #[test]
    fn a_stalled_device_does_not_pass_for_idle() {
        let mut device = device();
        device.write_started(Instant(0), 100);
        assert_eq!(nanos(device.wait(Instant(5000), Instant(5000))), 4900);
    }
}
