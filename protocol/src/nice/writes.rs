//! The writes that a replica holds and has not yet committed.

use crate::entry::{Entry, Outcome};
use crate::hash::{Address, RecordKey, checksum};
use crate::ids::{BucketId, Epoch, Partition, RequestId};
use crate::map::Mask;
use crate::node::Caller;
use crate::storage::LogPosition;
use crate::time::{Duration, Instant, Resend};
use crate::wire::Condition;
use rustc_hash::FxHashMap;
use slab::Slab;
use std::hash::{Hash, Hasher};

/// The most writes of all stages. Primaries admit far fewer, so only a fault reaches it.
const WRITES_MAX: usize = 1 << 15;
/// The first wait for a peer's answer. It covers a flush on a busy device.
pub(super) const RESEND_AFTER: Duration = Duration::from_millis(10);

/// Names a write. A primary sees to it that a request is one write, but a faulty initiator can
/// give the same request id to another partition, with another key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct WriteId {
    pub(super) partition: Partition,
    pub(super) request: RequestId,
}

/// An owned key, and a value.
#[derive(Clone, Default, Hash)]
pub(super) struct Body {
    bucket: BucketId,
    name: String,
    pub(super) value: Vec<u8>,
}

impl Body {
    /// Takes new contents, keeping the memory.
    pub(super) fn filled(mut self, key: RecordKey, value: &[u8]) -> Self {
        self.bucket = key.bucket;
        key.name.clone_into(&mut self.name);
        value.clone_into(&mut self.value);
        self
    }

    pub(super) fn key(&self) -> RecordKey<'_> {
        RecordKey { bucket: self.bucket, name: &self.name }
    }
}

#[derive(Clone, Copy, Hash)]
pub(super) enum Stage {
    /// On a secondary: it waits for the primary's order.
    Staged,
    /// On the primary: it waits to be ordered.
    Queued { condition: Condition, is_delete: bool },
    /// It is in the log.
    Logged(Logged),
}

#[derive(Clone, Copy, Hash)]
pub(super) struct Logged {
    pub(super) epoch: Epoch,
    pub(super) outcome: Outcome,
    pub(super) position: LogPosition,
    /// On the primary: the secondaries that have said in this term that they have flushed it.
    pub(super) prepared: Mask,
}

impl Logged {
    pub(super) fn new(entry: &Entry, position: LogPosition) -> Self {
        Self { epoch: entry.epoch, outcome: entry.outcome, position, prepared: 0 }
    }
}

#[derive(Clone)]
pub(super) struct Write {
    pub(super) id: WriteId,
    pub(super) address: Address,
    pub(super) body: Body,
    pub(super) stage: Stage,
    /// On the primary: whom to answer.
    pub(super) caller: Option<Caller>,
    pub(super) since: Instant,
    pub(super) resend: Resend,
}

impl Write {
    /// The entry that this write becomes with `outcome`.
    pub(super) fn ordered(&self, epoch: Epoch, outcome: Outcome) -> Entry<'_> {
        let value = if outcome.verdict.changes_key() { &self.body.value[..] } else { &[] };
        Entry { request: self.id.request, epoch, outcome, key: self.body.key(), value }
    }

    pub(super) fn entry(&self, logged: Logged) -> Entry<'_> {
        self.ordered(logged.epoch, logged.outcome)
    }
}

/// Tells apart two writes that an initiator sent under one request id.
pub(super) fn digest(entry: &Entry) -> u64 {
    checksum(entry.value) ^ checksum(entry.key.name.as_bytes()).rotate_left(1) ^ entry.key.bucket.0
}

/// The table. Memory is kept for reuse, so a steady load allocates nothing.
#[derive(Clone, Default)]
pub(super) struct Writes {
    slab: Slab<Write>,
    by_id: FxHashMap<WriteId, usize>,
    /// How many logged writes each address has.
    undecided: FxHashMap<Address, u32>,
    /// The values of all logged writes.
    logged_bytes: u64,
    spare_bodies: Vec<Body>,
}

impl Writes {
    pub(super) fn len(&self) -> usize {
        self.slab.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.slab.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.len() >= WRITES_MAX
    }

    pub(super) fn logged_bytes(&self) -> u64 {
        self.logged_bytes
    }

    pub(super) fn has_undecided(&self, address: Address) -> bool {
        self.undecided.contains_key(&address)
    }

    pub(super) fn get(&self, id: WriteId) -> Option<&Write> {
        self.slab.get(*self.by_id.get(&id)?)
    }

    pub(super) fn get_mut(&mut self, id: WriteId) -> Option<&mut Write> {
        self.slab.get_mut(*self.by_id.get(&id)?)
    }

    pub(super) fn get_logged(&self, id: WriteId) -> Option<(&Write, Logged)> {
        self.get(id).and_then(if_logged)
    }

    pub(super) fn logged(&self) -> impl Iterator<Item = (&Write, Logged)> {
        self.slab.iter().filter_map(|(_, write)| if_logged(write))
    }

    /// Every write is at an index below this.
    pub(super) fn index_bound(&self) -> usize {
        self.slab.iter().next_back().map_or(0, |(index, _)| index + 1)
    }

    pub(super) fn at_mut(&mut self, index: usize) -> Option<&mut Write> {
        self.slab.get_mut(index)
    }

    /// Adds a write that is not logged. One with the same id gives way, but for its caller.
    pub(super) fn insert(
        &mut self,
        now: Instant,
        id: WriteId,
        address: Address,
        key: RecordKey,
        value: &[u8],
        stage: Stage,
    ) -> &mut Write {
        let caller = self.remove(id);
        let body = self.spare_bodies.pop().unwrap_or_default().filled(key, value);
        let resend = Resend::after(now, RESEND_AFTER);
        let write = Write { id, address, body, stage, caller, since: now, resend };
        let index = self.slab.insert(write);
        self.by_id.insert(id, index);
        &mut self.slab[index]
    }

    pub(super) fn mark_logged(&mut self, now: Instant, id: WriteId, logged: Logged) {
        let Some(write) = self.get_mut(id) else { return };
        write.stage = Stage::Logged(logged);
        write.resend = Resend::after(now, RESEND_AFTER);
        let (address, bytes) = (write.address, write.body.value.len());
        self.logged_bytes += bytes as u64;
        *self.undecided.entry(address).or_default() += 1;
    }

    /// Drops a write, and returns its caller.
    pub(super) fn remove(&mut self, id: WriteId) -> Option<Caller> {
        let write = self.slab.remove(self.by_id.remove(&id)?);
        if let (Stage::Logged(_), Some(count)) =
            (write.stage, self.undecided.get_mut(&write.address))
        {
            self.logged_bytes -= write.body.value.len() as u64;
            *count -= 1;
            if *count == 0 {
                self.undecided.remove(&write.address);
            }
        }
        self.spare_bodies.push(write.body);
        write.caller
    }

    pub(super) fn drop_unlogged(&mut self, is_stale: impl Fn(&Write) -> bool) {
        for index in 0..self.index_bound() {
            let unlogged = self.slab.get(index).filter(|write| if_logged(write).is_none());
            if let Some(write) = unlogged.filter(|write| is_stale(write)) {
                self.remove(write.id);
            }
        }
    }

    /// Gives each write the partition of its address. Returns the new ids, by the old ones.
    pub(super) fn refile(
        &mut self,
        partition_of: impl Fn(Address) -> Partition,
    ) -> FxHashMap<WriteId, WriteId> {
        let mut renamed = FxHashMap::default();
        for (index, write) in &mut self.slab {
            let id = WriteId { partition: partition_of(write.address), ..write.id };
            if id != write.id {
                // Another write may have taken the old id already.
                if self.by_id.get(&write.id) == Some(&index) {
                    self.by_id.remove(&write.id);
                }
                self.by_id.insert(id, index);
                renamed.insert(std::mem::replace(&mut write.id, id), id);
            }
        }
        renamed
    }

    /// Starts the writes of `partition` afresh, for a new term.
    pub(super) fn forget_acknowledgements(&mut self, now: Instant, partition: Partition) {
        for (_, write) in self.slab.iter_mut().filter(|(_, it)| it.id.partition == partition) {
            if let Stage::Logged(logged) = &mut write.stage {
                logged.prepared = 0;
                write.resend = Resend::after(now, RESEND_AFTER);
            }
        }
    }

    /// Makes the timers of the writes of `partition` due.
    pub(super) fn hurry(&mut self, now: Instant, partition: Partition) {
        for (_, write) in self.slab.iter_mut().filter(|(_, it)| it.id.partition == partition) {
            write.resend = Resend::at_once(now, RESEND_AFTER);
        }
    }
}

fn if_logged(write: &Write) -> Option<(&Write, Logged)> {
    if let Stage::Logged(logged) = write.stage { Some((write, logged)) } else { None }
}

impl Hash for Writes {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let summary =
            |(_, it): (_, &Write)| (it.id, it.body.clone(), it.stage, it.caller.is_some());
        let mut writes: Vec<_> = self.slab.iter().map(summary).collect();
        writes.sort_by_key(|write| write.0);
        writes.hash(state);
    }
}
