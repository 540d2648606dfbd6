//! A node's side: its standing bid, and what that comes to for one lot.

use super::hall::Kind;
use crate::ids::Partition;
use crate::map::{Group, Placement};
use crate::nice::Replica;
use crate::node::Context;
use crate::storage::Storage;
use crate::time::{Duration, Instant};
use crate::wire::Tender;

/// How long requests are counted for. A tender is renewed as often, and under each new map.
const WINDOW: Duration = Duration::from_secs(1);
/// What having a lot's data adds to a bid. A steady cluster moves nothing for less.
const HOLDER_BONUS: f64 = 1.03;
/// From how full a node lowers its bids for what it has, and for more. With the gap between them,
/// a node that has shed a lot doesn't win it back.
const HOLDER_KNEE: f64 = 0.9;
const CHALLENGER_KNEE: f64 = 0.75;
const FILL_SLOPE: f64 = 3.0;

#[derive(Default)]
pub(crate) struct Bidder {
    tender: Option<Tender>,
    counts_since: Instant,
}

impl Bidder {
    /// Forgets the load, which was that of other partitions.
    pub(crate) fn cool(&mut self, now: Instant, replicas: &mut [Replica]) {
        replicas.iter_mut().for_each(|replica| drop(replica.take_requests()));
        *self = Self { tender: None, counts_since: now };
    }

    /// The node's standing bid. `now` is the time of its attention.
    pub(crate) fn tender<P>(
        &mut self,
        context: &Context<impl Storage, P>,
        now: Instant,
        replicas: &mut [Replica],
        is_tidying: bool,
    ) -> Tender {
        let (map, me, elapsed) = (context.map, context.me, now - self.counts_since);
        let mut tender = self.tender.take().unwrap_or_default();
        if elapsed >= WINDOW {
            self.counts_since = now;
            tender.note_load(replicas, elapsed);
        }
        if elapsed >= WINDOW || (tender.epoch, tender.is_tidying) != (map.epoch(), is_tidying) {
            let held = |placement: &Placement| {
                let holds = |group: &&Group| group.mask_of(me) & group.staying() != 0;
                placement.groups().iter().filter(holds).map(|group| group.span.size()).sum()
            };
            let usage = context.storage.usage();
            tender = Tender {
                epoch: map.epoch(),
                capacity_bytes: usage.capacity_bytes,
                live_bytes: usage.live_bytes,
                free_bytes: usage.free_bytes,
                records: usage.records,
                held: [held(map.partitions()), held(map.negotiating_groups())],
                is_draining: !map.role(me).stays(),
                is_tidying,
                ..tender
            };
        }
        self.tender.insert(tender).clone()
    }
}

impl Tender {
    fn note_load(&mut self, replicas: &mut [Replica], elapsed: Duration) {
        let mut counts = Vec::<u64>::new();
        for lane in replicas.iter_mut().map(Replica::take_requests) {
            counts.resize(counts.len().max(lane.len()), 0);
            counts.iter_mut().zip(lane).for_each(|(sum, count)| *sum += count);
        }
        let rate = |count: u64| {
            u32::try_from(u128::from(count) * 1000 / elapsed.as_millis()).unwrap_or(u32::MAX)
        };
        self.requests = rate(counts.iter().sum());
        let mut rates: Vec<_> =
            (0..=u16::MAX).map(Partition).zip(counts.into_iter().map(rate)).collect();
        rates.retain(|&(_, rate)| rate > 0);
        rates.sort_by_key(|&(_, rate)| std::cmp::Reverse(rate));
        self.hottest = rates.into_iter().take(self.hottest.capacity()).collect();
    }

    /// What it bids for a lot that it has: its capacity for each address that it holds.
    pub(super) fn to_keep(&self, kind: Kind) -> f64 {
        HOLDER_BONUS * self.amount(self.held[kind as usize], self.fill(0) - HOLDER_KNEE)
    }

    /// What it bids for another lot, of `size` addresses and at most `bytes`. What it has won
    /// counts as held from then on, so transfers under way lower its bids at once.
    pub(super) fn to_win(&self, kind: Kind, size: u64, bytes: u64) -> f64 {
        self.amount(
            self.held[kind as usize].saturating_add(size),
            self.fill(bytes) - CHALLENGER_KNEE,
        )
    }

    /// The most that `size` of its addresses weigh. It counts chunks and records alike.
    pub(super) fn bytes_of(&self, kind: Kind, size: u64) -> u64 {
        let held = self.held[kind as usize].max(size).max(1);
        u64::try_from(u128::from(self.live_bytes) * u128::from(size) / u128::from(held))
            .unwrap_or(0)
    }

    fn amount(&self, held: u64, overfill: f64) -> f64 {
        let room = if self.is_draining { 0.0 } else { self.capacity_bytes as f64 };
        room / held.max(1) as f64 / (1.0 + FILL_SLOPE * overfill.max(0.0))
    }

    fn fill(&self, more: u64) -> f64 {
        let (live, free) = (self.live_bytes as f64, self.free_bytes as f64);
        (live + more as f64) / (live + free).max(1.0)
    }
}
