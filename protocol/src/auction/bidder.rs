//! A node's side: its standing bid, and what that comes to for one lot.

use super::hall::Kind;
use crate::ids::Partition;
use crate::map::{Group, Placement};
use crate::node::Context;
use crate::storage::Usage;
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
    /// The gets and writes of each partition, on all cores.
    counts: Vec<u64>,
    counts_since: Instant,
}

impl Bidder {
    /// Forgets the load, which was that of other partitions.
    pub(crate) fn cool(&mut self, now: Instant) {
        *self = Self { tender: None, counts: Vec::new(), counts_since: now };
    }

    /// Notes a core's gets and writes of each partition.
    pub(crate) fn count(&mut self, requests: &[u64]) {
        self.counts.resize(self.counts.len().max(requests.len()), 0);
        self.counts.iter_mut().zip(requests).for_each(|(sum, count)| *sum += count);
    }

    /// The node's standing bid. `now` is the time of its attention.
    pub(crate) fn tender<S, P>(
        &mut self,
        context: &Context<S, P>,
        now: Instant,
        usage: Usage,
        is_tidying: bool,
    ) -> Tender {
        let (map, me, elapsed) = (context.map, context.me, now - self.counts_since);
        let mut tender = self.tender.take().unwrap_or_default();
        if elapsed >= WINDOW {
            self.counts_since = now;
            tender.note_load(&mut self.counts, elapsed);
        }
        if elapsed >= WINDOW || (tender.epoch, tender.is_tidying) != (map.epoch(), is_tidying) {
            let held = |placement: &Placement| {
                let holds = |group: &&Group| group.mask_of(me) & group.staying() != 0;
                placement.groups().iter().filter(holds).map(|group| group.span.size()).sum()
            };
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
    fn note_load(&mut self, counts: &mut Vec<u64>, elapsed: Duration) {
        let rate = |count: u64| {
            u32::try_from(u128::from(count) * 1000 / elapsed.as_millis()).unwrap_or(u32::MAX)
        };
        (self.requests, self.hottest) = Default::default();
        for (partition, rate) in (0..=u16::MAX).map(Partition).zip(counts.drain(..).map(rate)) {
            self.requests = self.requests.saturating_add(rate);
            let place = self.hottest.partition_point(|it| it.1 >= rate);
            if rate > 0 && place < self.hottest.capacity() {
                self.hottest.truncate(self.hottest.capacity() - 1);
                self.hottest.insert(place, (partition, rate));
            }
        }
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
