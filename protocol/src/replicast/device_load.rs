//! How much work a target's device has, and how fast it has lately been.

use crate::time::{Duration, Instant, Rate, nanos};

/// The speed is averaged over about this many bytes.
const MEMORY_BYTES: u64 = 16 << 20;
/// The weight of the first guess.
const GUESS_BYTES: u64 = 64 << 10;
/// A device that has won nothing for this long starts again from the guess. A slow spell would
/// otherwise keep it from ever showing that it is over.
const FORGET_AFTER: Duration = Duration::from_secs(5);

pub(super) struct DeviceLoad {
    /// The bytes of accepted puts that are not yet flushed.
    pub(super) promised_bytes: u64,
    guess: Rate,
    writes: u32,
    /// When the device last began or finished work.
    changed: Instant,
    busy: Duration,
    written_bytes: u64,
}

impl DeviceLoad {
    pub(super) fn new(guess: Rate) -> Self {
        let (busy, changed) = (guess.time_for(GUESS_BYTES), Instant(0));
        Self { promised_bytes: 0, guess, writes: 0, changed, busy, written_bytes: GUESS_BYTES }
    }

    pub(super) fn write_started(&mut self, now: Instant) {
        if self.writes == 0 {
            self.changed = now;
        }
        self.writes += 1;
    }

    pub(super) fn write_ended(&mut self, now: Instant, bytes: u32) {
        self.writes -= 1;
        self.busy += now - std::mem::replace(&mut self.changed, now);
        self.written_bytes += u64::from(bytes);
        if self.written_bytes > MEMORY_BYTES {
            self.written_bytes /= 2;
            self.busy /= 2;
        }
    }

    pub(super) fn forget_if_idle(&mut self, now: Instant) {
        if self.promised_bytes == 0 && now - self.changed > FORGET_AFTER {
            *self = Self::new(self.guess);
        }
    }

    /// How long the device takes for `bytes`.
    pub(super) fn time_for(&self, bytes: u64) -> Duration {
        Rate(self.written_bytes * 1_000_000_000 / nanos(self.busy).max(1)).time_for(bytes)
    }

    /// How long until no more than `bytes` of the promised work are left.
    pub(super) fn time_until(&self, bytes: u64) -> Duration {
        self.time_for(self.promised_bytes.saturating_sub(bytes))
    }
}
