//! How much work a target's device has, and how fast it has lately been.

use crate::time::{Duration, Instant, Rate, nanos};

/// The speed is averaged over about this many bytes.
const MEMORY_BYTES: u64 = 16 << 20;
/// The weight of the first guess, which is the link's speed.
const GUESS_BYTES: u64 = 64 << 10;

pub(super) struct DeviceLoad {
    /// The bytes of accepted puts that are not yet flushed.
    pub(super) promised_bytes: u64,
    writes: u32,
    busy_since: Instant,
    busy: Duration,
    written_bytes: u64,
}

impl DeviceLoad {
    pub(super) fn new(guess: Rate) -> Self {
        let busy = guess.time_for(GUESS_BYTES);
        Self {
            promised_bytes: 0,
            writes: 0,
            busy_since: Instant(0),
            busy,
            written_bytes: GUESS_BYTES,
        }
    }

    pub(super) fn write_started(&mut self, now: Instant) {
        if self.writes == 0 {
            self.busy_since = now;
        }
        self.writes += 1;
    }

    pub(super) fn write_ended(&mut self, now: Instant, bytes: u32) {
        self.writes -= 1;
        self.busy += now - std::mem::replace(&mut self.busy_since, now);
        self.written_bytes += u64::from(bytes);
        if self.written_bytes > MEMORY_BYTES {
            self.written_bytes /= 2;
            self.busy /= 2;
        }
    }

    /// How long until no more than `bytes` of the promised work are left.
    pub(super) fn time_until(&self, bytes: u64) -> Duration {
        let rate = Rate(self.written_bytes * 1_000_000_000 / nanos(self.busy).max(1));
        rate.time_for(self.promised_bytes.saturating_sub(bytes))
    }
}
