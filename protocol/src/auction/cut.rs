//! Where a partition splits: at the edge of the largest CIDR block that leaves from 40% to 60% of
//! its records on either side. An exact half would cost the switches many more prefixes.

use crate::hash::{Address, OwnedKey};
use crate::ids::{NodeId, ShardSet};
use crate::map::Span;
use crate::node::{Context, Post};
use crate::storage::Storage;
use crate::time::Instant;
use crate::wire::Membership;
use std::cmp::Reverse;
use std::ops::ControlFlow;

/// A span's records are counted in at most 2 to the power of this many blocks.
const BLOCK_BITS: u32 = 10;
/// With fewer records than this, a span is cut by its addresses.
const RECORDS_MIN: u64 = 16;
/// The most spans that one pass over the index counts for.
const SPANS_MAX: usize = 64;
/// The keys that one step looks at.
const STEP_KEYS: usize = 2048;

/// The records of a span, block by block.
pub(super) struct Tally {
    span: Span,
    /// A block has 2 to the power of this many addresses.
    shift: u32,
    counts: Vec<u64>,
}

impl Tally {
    pub(super) fn new(span: Span, granule: u32) -> Self {
        let shift =
            (span.size().max(1).ilog2() + 1).saturating_sub(BLOCK_BITS).max(granule.ilog2());
        let blocks = (span.last.0 >> shift).saturating_sub(span.first.0 >> shift) as usize + 1;
        Self { span, shift, counts: vec![0; blocks] }
    }

    pub(super) fn add(&mut self, address: Address) {
        if self.span.contains(address) {
            self.counts
                [((address.0 >> self.shift) - (self.span.first.0 >> self.shift)) as usize] += 1;
        }
    }

    /// The first address of the right half, if there is an edge that will do.
    pub(super) fn cut(&self) -> Option<Address> {
        let (first, records) = (self.span.first.0, self.counts.iter().sum::<u64>());
        let (mut edges, mut counted) = (Vec::new(), 0);
        for (block, count) in
            ((first >> self.shift) + 1..=self.span.last.0 >> self.shift).zip(&self.counts)
        {
            let edge = block << self.shift;
            counted += count;
            let (left, all) = match records {
                RECORDS_MIN.. => (counted, records),
                _ => (u64::from(edge - first), self.span.size()),
            };
            if (2 * all..=3 * all).contains(&(5 * left)) {
                edges.push((edge.trailing_zeros(), Reverse(all.abs_diff(2 * left)), edge));
            }
        }
        edges.into_iter().max().map(|(_, _, edge)| Address(edge))
    }
}

/// Where to cut `span` by its addresses.
pub(super) fn middle(span: Span, granule: u32) -> Option<Address> {
    Tally::new(span, granule).cut()
}

/// A primary's side: it counts its records for the leader. Those of the first core stand for all,
/// since every shard spreads evenly over a span.
#[derive(Default)]
pub(crate) struct Cutter {
    waiting: Vec<(NodeId, Span)>,
    counting: Vec<(NodeId, Tally)>,
    /// Where the pass has come to.
    next: OwnedKey,
}

impl Cutter {
    pub(crate) fn measure(&mut self, asker: NodeId, span: Span) {
        let is_known = self.waiting.contains(&(asker, span))
            || self.counting.iter().any(|(node, tally)| (*node, tally.span) == (asker, span));
        if !is_known && self.waiting.len() < SPANS_MAX {
            self.waiting.push((asker, span));
        }
    }

    /// Takes one step. Returns when to take the next.
    pub(crate) fn poll(&mut self, context: &mut Context<impl Storage, impl Post>) -> Instant {
        if self.counting.is_empty() {
            let tally = |(asker, span)| (asker, Tally::new(span, context.map.granule()));
            self.counting = self.waiting.drain(..).map(tally).collect();
        }
        if self.counting.is_empty() {
            return Instant::NEVER;
        }
        let (from, mut visits) = (std::mem::take(&mut self.next), 0);
        context.storage.scan(ShardSet::ALL, from.view(), &mut |key, info| {
            visits += 1;
            if visits > STEP_KEYS {
                self.next = key.into();
                return ControlFlow::Break(());
            }
            if info.summary.is_some() {
                self.counting.iter_mut().for_each(|(_, tally)| tally.add(info.address));
            }
            ControlFlow::Continue(())
        });
        if visits <= STEP_KEYS {
            for (asker, tally) in self.counting.drain(..) {
                context.tell(asker, Membership::Measured(tally.span, tally.cut()));
            }
        }
        context.now
    }
}
