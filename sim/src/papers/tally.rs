//! The count of puts that have ended.

use bidcast_protocol::time::Duration;

#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) puts: u32,
    latencies: Duration,
}

impl Tally {
    pub(super) fn add(&mut self, latency: Duration) {
        self.puts += 1;
        self.latencies += latency;
    }

    pub(super) fn mean_latency(self) -> Duration {
        self.latencies / self.puts.max(1)
    }
}
