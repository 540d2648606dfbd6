//! A replica's part in each view that seats it, and the change from one map to the next.

use super::Replica;
use super::seal::Seal;
use super::writes::RESEND_AFTER;
use crate::ids::{Epoch, Partition, Version};
use crate::map::{ClusterMap, Mask, SEATS_MAX, Seat, View};
use crate::node::{Context, Event, Post};
use crate::storage::{LogPosition, Storage};
use crate::time::{Instant, Resend};
use std::hash::{Hash, Hasher};

/// The time of one view, for one of its seats.
#[derive(Clone, Hash)]
pub(super) struct Term {
    pub(super) partition: Partition,
    pub(super) epoch: Epoch,
    pub(super) seat: Seat,
    /// Every write of a higher version has come to this seat. One that isn't complete can still
    /// answer for a key that has such a version.
    pub(super) floor: Option<Version>,
    pub(super) seal: Option<Seal>,
    /// Only on the primary.
    pub(super) lead: Option<Lead>,
}

#[derive(Clone)]
pub(super) struct Lead {
    /// The leases of all earlier views have ended. Nothing is settled or committed before.
    pub(super) is_open: bool,
    /// The other seats.
    pub(super) secondaries: Mask,
    /// Those of them that have reported all that they have undecided.
    pub(super) settled: Mask,
    /// For each seat, the position that it has reported up to.
    pub(super) reported: [LogPosition; SEATS_MAX],
    pub(super) resend: Resend,
}

impl Lead {
    fn new(view: &View, me: usize, now: Instant) -> Self {
        let others = (0..view.seats.len()).filter(|&seat| seat != me);
        Self {
            is_open: false,
            secondaries: others.fold(0, |mask, seat| mask | 1 << seat),
            settled: 0,
            reported: [LogPosition(0); _],
            resend: Resend::after(now, RESEND_AFTER),
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        self.is_open && self.settled == self.secondaries
    }
}

impl Hash for Lead {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { is_open, secondaries, settled, reported, resend: _ } = self;
        (is_open, secondaries, settled, reported).hash(state);
    }
}

/// In the order of their partitions.
#[derive(Clone, Default, Hash)]
pub(super) struct Terms(pub(super) Vec<Term>);

impl Terms {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn get(&self, partition: Partition) -> Option<&Term> {
        self.0.get(self.index_of(partition)?)
    }

    pub(super) fn get_mut(&mut self, partition: Partition) -> Option<&mut Term> {
        self.index_of(partition).map(|index| &mut self.0[index])
    }

    fn index_of(&self, partition: Partition) -> Option<usize> {
        self.0.binary_search_by_key(&partition, |term| term.partition).ok()
    }

    pub(super) fn lead(&self, partition: Partition) -> Option<&Lead> {
        self.get(partition)?.lead.as_ref()
    }

    pub(super) fn awaits_reports(&self) -> bool {
        self.0.iter().flat_map(|term| &term.lead).any(|lead| lead.is_open && !lead.is_settled())
    }
}

impl Replica {
    /// Moves to the map of `context`, which is newer than any before. Requests that were only
    /// waiting are dropped: their initiators send them again under the new map.
    pub fn adopt(&mut self, context: &mut Context<impl Storage, impl Post>) {
        self.writes.drop_unlogged(|_| true);
        self.queue = Default::default();
        self.reads.drop_waiters();
        let old = std::mem::take(&mut self.terms);
        if !context.tenure.is_admitted {
            return;
        }
        self.follow_splits(context.map);
        for (partition, view) in context.map.views() {
            let Some(index) = view.index_of(context.me) else { continue };
            let seat = view.seats[index];
            let kept = old.get(partition).filter(|term| term.seat.since == seat.since);
            let lead = match kept {
                Some(term) if term.epoch == view.epoch => term.lead.clone(),
                _ => {
                    self.writes.forget_acknowledgements(context.now, partition);
                    (view.primary == Some(context.me)).then(|| Lead::new(view, index, context.now))
                }
            };
            let floor = kept.and_then(|term| term.floor);
            self.terms.0.push(Term { partition, epoch: view.epoch, seat, floor, seal: None, lead });
        }
        self.discard_void_entries(context);
    }

    /// Files each logged write under the partition that its key is in now.
    fn follow_splits(&mut self, map: &ClusterMap) {
        self.requests.resize(map.partitions().groups().len(), 0);
        let renamed = self.writes.refile(|address| map.partition(address));
        for (_, id) in &mut self.unflushed {
            *id = renamed.get(id).copied().unwrap_or(*id);
        }
    }

    /// Drops what was logged before this replica last lost its seat. The seats that stayed have
    /// decided those writes without it, and catching up brings the result.
    fn discard_void_entries(&mut self, context: &mut Context<impl Storage, impl Post>) {
        let is_void =
            |partition, epoch| self.terms.get(partition).is_none_or(|it| epoch < it.seat.since);
        let void = self.writes.logged().filter(|(write, it)| is_void(write.id.partition, it.epoch));
        for (id, position) in void.map(|(write, it)| (write.id, it.position)).collect::<Vec<_>>() {
            context.storage.discard(position);
            context.counters.add(Event::RecordDiscarded);
            self.writes.remove(id);
        }
    }
}
