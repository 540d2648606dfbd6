//! Targets whose links are slower than the others'.
//!
//! Frames at the full rate queue up before such a link, and the object's record would wait behind
//! them. So where any-k completion can spare a laggard, its copy goes apart, a batch at a time.

use crate::ids::NodeId;
use crate::time::{Duration, Instant, Rate, nanos};
use rustc_hash::FxHashMap;

/// A batch is sized to take this long, which bounds the queue before the link.
const BATCH_TIME: Duration = Duration::from_micros(500);
/// A target lags if frames take this long to reach it,
const LAG: Duration = Duration::from_millis(10);
/// and so many times as long as to reach another.
const SLOWER: u32 = 4;
/// It is then tried with the others again, which may not be as fast as the settings say either.
const FORGET_AFTER: Duration = Duration::from_secs(60);

/// The bytes of each one's next batch, and since when it lags. The map's nodes bound it.
#[derive(Default)]
pub(super) struct Laggards(FxHashMap<NodeId, (u64, Instant)>);

/// Frames that have gone to a laggard, and a probe behind them.
#[derive(Clone, Copy)]
pub(super) struct Batch {
    pub(super) sent: Instant,
    pub(super) bytes: u64,
}

impl Laggards {
    pub(super) fn batch_bytes(&self, node: NodeId) -> Option<u64> {
        self.0.get(&node).map(|it| it.0)
    }

    /// Notes that the last frame of a chunk took `lag` to `node`, and `least` to another target.
    pub(super) fn judge(&mut self, now: Instant, node: NodeId, lag: Duration, least: Duration) {
        if lag > LAG && lag / SLOWER > least {
            self.0.entry(node).or_insert((0, now));
        }
    }

    /// Sizes the next batch by one that has arrived. A target that keeps up no longer lags.
    pub(super) fn adapt(&mut self, now: Instant, node: NodeId, batch: Batch, link: Rate) {
        let Some((bytes, since)) = self.0.get_mut(&node) else { return };
        let fitting = batch.bytes * nanos(BATCH_TIME) / nanos(now - batch.sent).max(1);
        *bytes = fitting.min(2 * batch.bytes.max(*bytes));
        if link.time_for(*bytes) * SLOWER > BATCH_TIME || now - *since > FORGET_AFTER {
            self.0.remove(&node);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Where the batches settle on a link of `actual`, which should have 1 GB/s.
    fn settle(actual: Rate) -> Option<u64> {
        let (mut laggards, node) = (Laggards::default(), NodeId(1));
        laggards.judge(Instant(0), node, 2 * LAG, Duration::ZERO);
        for _ in 0..20 {
            let batch = Batch { sent: Instant(0), bytes: laggards.batch_bytes(node)?.max(1000) };
            laggards.adapt(batch.sent + actual.time_for(batch.bytes), node, batch, Rate(1 << 30));
        }
        laggards.batch_bytes(node)
    }

    #[test]
    fn batches_follow_a_slow_link_and_a_fast_one_is_cleared() {
        assert_eq!(settle(Rate(10_000_000)), Some(5000));
        assert_eq!(settle(Rate(1 << 30)), None);
    }

    #[test]
    fn nobody_lags_when_all_are_late() {
        let mut laggards = Laggards::default();
        laggards.judge(Instant(0), NodeId(1), 3 * LAG, 2 * LAG);
        assert_eq!(laggards.batch_bytes(NodeId(1)), None);
    }
}
