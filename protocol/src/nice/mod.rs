//! NICE-2PC: linearizable records.
//!
//! 1. The initiator sends a write to every seat of the partition. Secondaries stage it in memory.
//! 2. The primary gives it a version and a verdict, logs it, and sends that order to the others.
//! 3. Each seat flushes value, order and verdict as one entry, and tells the primary.
//! 4. When all have, the primary commits, answers the initiator and tells the secondaries.
//!
//! An entry is never aborted while its replica keeps its seat. Any complete replica serves a get
//! under a lease, once the entries that it had logged for that key when the get arrived are
//! committed. Each new view starts a term, in which the primary first settles what is undecided.

mod pages;
mod primary;
mod reads;
mod seal;
mod secondary;
mod settle;
mod term;
mod writes;

use crate::entry::{Entry, Verdict};
use crate::hash::{Address, RecordKey};
use crate::ids::{Lane, NodeId, Partition, Version};
use crate::limits::KEY_BYTES_MAX;
use crate::map::ClusterMap;
use crate::node::{Caller, Context, Event, Post};
use crate::planted::Bug;
use crate::record::Record;
use crate::storage::{Fact, LogPosition, Storage, StoreError, Undecided};
use crate::time::{Duration, Instant};
use crate::wire::{Condition, Peer, Refusal};
use reads::Reads;
use std::collections::VecDeque;
use std::hash::{Hash, Hasher};
use term::Terms;
use writes::{Stage, WriteId, Writes};

/// How often timers are looked at while anything is under way.
const TICK: Duration = Duration::from_millis(5);
/// How long a request waits for a replica that doesn't serve, before it is refused.
const PATIENCE: Duration = Duration::from_secs(3);

/// One lane's records on one node: the primary of some partitions, a secondary of others.
#[derive(Clone)]
pub struct Replica {
    lane: Lane,
    terms: Terms,
    /// No secondary has logged a higher version than this.
    highest_reported: Version,
    writes: Writes,
    /// Logged entries that wait for the flush, in log order.
    unflushed: VecDeque<(LogPosition, WriteId)>,
    queue: primary::Queue,
    reads: Reads,
    /// The gets and writes that each partition has had lately.
    requests: Vec<u64>,
    scratch: Vec<u8>,
    next_tick: Instant,
}

impl Replica {
    /// Takes up `lane` from a recovered store, with the entries that it found undecided. It serves
    /// nothing before [`Self::adopt`].
    pub fn new(lane: Lane, map: &ClusterMap, undecided: &[Undecided]) -> Self {
        let mut replica = Self {
            lane,
            terms: Terms::default(),
            highest_reported: Version(0),
            writes: Writes::default(),
            unflushed: VecDeque::new(),
            queue: primary::Queue::default(),
            reads: Reads::default(),
            requests: Vec::new(),
            scratch: Vec::new(),
            next_tick: Instant(0),
        };
        for Undecided { position, entry } in undecided {
            let Ok(entry) = Entry::decode(entry) else { continue };
            let address = entry.key.address();
            if map.lane(address) == lane {
                let mut id = WriteId { partition: map.partition(address), request: entry.request };
                // This map may lack splits that tell two writes apart. The one that admits has them.
                while replica.writes.get(id).is_some() {
                    id.partition.0 = id.partition.0.wrapping_sub(1);
                }
                replica.track(Instant(0), id, address, &entry, *position);
            }
        }
        replica
    }

    /// Serves a put, or with no value a delete.
    pub fn write(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        caller: &Caller,
        key: RecordKey,
        condition: Condition,
        value: Option<&[u8]>,
    ) {
        let address = key.address();
        if key.name.len() > KEY_BYTES_MAX || context.map.lane(address) != self.lane {
            return context.refuse(caller, Refusal::Invalid);
        }
        let id = WriteId { partition: context.map.partition(address), request: caller.request };
        self.count_request(id.partition);
        match self.terms.get(id.partition) {
            // A multicast also reaches members of the replica set that have no seat.
            None => {}
            Some(term) if term.lead.is_none() => {
                self.stage(context, id, address, key, value.unwrap_or_default());
            }
            Some(_) if value.is_none_or(|value| Record::decode(value).is_ok()) => {
                self.lead(context, caller, address, key, condition, value);
            }
            Some(_) => context.refuse(caller, Refusal::Invalid),
        }
    }

    /// Serves a message that node `from` has sent under this replica's epoch.
    pub fn handle_peer(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        from: NodeId,
        partition: Partition,
        message: Peer,
    ) {
        let Some(term) = self.terms.get(partition) else { return };
        let view = context.map.view(partition);
        let Some(seat) = view.index_of(from).filter(|_| from != context.me) else { return };
        let id = |request| WriteId { partition, request };
        match (term.lead.is_some(), message) {
            (true, Peer::Report { after, more_after, highest, entries }) => {
                self.highest_reported = self.highest_reported.max(highest);
                self.take_report(context, partition, seat, (after, more_after), entries);
            }
            (true, Peer::Fetch(request)) => self.supply(context, from, id(request)),
            (true, Peer::Prepared(request)) => self.prepared(context, seat, id(request)),
            (true, Peer::Sealed(version)) => self.note_sealed(partition, seat, version),
            (true, Peer::Forward { request, reply_to: (to, key_id), key }) => {
                self.read(context, &Caller::new(request, to, self.lane, key_id), key);
            }
            _ if view.primary != Some(from) => {}
            (_, Peer::Settle(after, highest)) => self.report(context, partition, after, highest),
            (_, Peer::Order { request, outcome, digest }) => {
                self.ordered(context, id(request), outcome, digest);
            }
            (_, Peer::Supply(entry)) => self.supplied(context, partition, &entry),
            (_, Peer::Commit(request)) => self.committed(context, id(request)),
            (_, Peer::Seal(version)) => self.heed_seal(context, partition, version),
            _ => {}
        }
    }

    /// Acts on flushes, the fence and timers. Returns when to call again.
    pub fn poll(&mut self, context: &mut Context<impl Storage, impl Post>) -> Instant {
        let durable = context.storage.durable();
        let is_flushed = |at| at <= durable || Bug::AcknowledgeBeforeFlush.is_planted();
        while let Some((_, id)) = self.unflushed.pop_front_if(|(at, _)| is_flushed(*at)) {
            self.press(context, id);
        }
        self.open_terms(context);
        if context.now >= self.next_tick {
            self.fire_timers(context, context.now);
        }
        self.drain_queue(context);
        let is_busy =
            !self.writes.is_empty() || self.reads.is_waiting() || self.terms.awaits_reports();
        if is_busy && !self.terms.is_empty() { self.next_tick } else { Instant::NEVER }
    }

    /// Sends again whatever is due by `due`, and drops what has waited too long.
    pub fn fire_timers(&mut self, context: &mut Context<impl Storage, impl Post>, due: Instant) {
        self.next_tick = context.now + TICK;
        self.ask_for_reports(context, due);
        self.writes.drop_unlogged(|write| {
            matches!(write.stage, Stage::Staged) && write.since + PATIENCE <= due
        });
        self.reads.expire(context, due);
        self.queue.stir();
        for index in 0..self.writes.index_bound() {
            let Some(write) = self.writes.at_mut(index) else { continue };
            if matches!(write.stage, Stage::Logged(_)) && write.resend.at <= due {
                write.resend.back_off(context.now);
                let id = write.id;
                self.order_again(context, id);
                self.press(context, id);
            }
        }
    }

    /// The values of the entries that are logged and not committed.
    pub(crate) fn undecided_values(&self) -> impl Iterator<Item = &[u8]> {
        self.writes.logged().map(|(write, logged)| write.entry(logged).value)
    }

    pub(crate) fn lane(&self) -> Lane {
        self.lane
    }

    /// Adds to `sums` the gets and writes of each partition since the last call.
    pub(crate) fn take_requests(&mut self, sums: &mut Vec<u64>) {
        sums.resize(sums.len().max(self.requests.len()), 0);
        sums.iter_mut().zip(&mut self.requests).for_each(|(sum, it)| *sum += std::mem::take(it));
    }

    fn count_request(&mut self, partition: Partition) {
        self.requests.get_mut(usize::from(partition.0)).into_iter().for_each(|count| *count += 1);
    }

    /// Whether an entry waits for the device.
    pub(crate) fn awaits_flush(&self) -> bool {
        !self.unflushed.is_empty()
    }

    /// Does what this replica can for a logged write: commit it, or tell the primary of its flush.
    fn press(&mut self, context: &mut Context<impl Storage, impl Post>, id: WriteId) {
        match self.terms.get(id.partition) {
            Some(term) if term.lead.is_some() => self.commit_if_prepared(context, id),
            Some(_) => self.acknowledge(context, id),
            None => {}
        }
    }

    /// Logs an entry of `partition` that came whole from another replica, unless it is logged.
    fn log_entry(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        partition: Partition,
        entry: &Entry,
    ) -> Result<bool, StoreError> {
        let (id, address) = (WriteId { partition, request: entry.request }, entry.key.address());
        let belongs = context.map.partition(address) == partition
            && context.map.lane(address) == self.lane
            && entry.is_within_bounds();
        if !belongs || self.writes.get_logged(id).is_some() {
            return Ok(false);
        }
        if self.writes.is_full() {
            return Err(StoreError::Busy);
        }
        let entry = &Entry { epoch: context.map.epoch(), ..*entry };
        let position = prepare(context, entry)?;
        self.track(context.now, id, address, entry, position);
        Ok(true)
    }

    fn track(
        &mut self,
        now: Instant,
        id: WriteId,
        address: Address,
        entry: &Entry,
        position: LogPosition,
    ) {
        self.writes.insert(now, id, address, entry.key, entry.value, Stage::Staged);
        self.logged(now, id, writes::Logged::new(entry, position));
    }

    fn logged(&mut self, now: Instant, id: WriteId, logged: writes::Logged) {
        self.writes.mark_logged(now, id, logged);
        self.unflushed.push_back((logged.position, id));
    }

    fn is_flushed(&self, storage: &impl Storage, id: WriteId) -> bool {
        self.writes.get_logged(id).is_some_and(|(_, it)| it.position <= storage.durable())
    }

    /// Shows a write to readers, now that every seat has flushed it.
    fn commit(&mut self, context: &mut Context<impl Storage, impl Post>, id: WriteId) {
        let Some((write, logged)) = self.writes.get_logged(id) else { return };
        let entry = write.entry(logged);
        context.storage.commit(logged.position, &entry);
        context.counters.add(Event::RecordCommitted);
        if Bug::DropTombstoneEarly.is_planted() && entry.outcome.verdict == Verdict::Deleted {
            context.storage.learn(&Fact::Gone(entry.key, entry.outcome.version)).ok();
        }
        self.reads.decided(logged.position, entry.key);
        self.writes.remove(id);
        self.serve_ready_reads(context);
        self.queue.stir();
    }
}

/// Hashes all that decides what the replica does next, except its timers. The model checker
/// tells states apart by it.
impl Hash for Replica {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self {
            lane,
            terms,
            highest_reported,
            writes,
            unflushed,
            queue,
            reads,
            requests: _,
            scratch: _,
            next_tick: _,
        } = self;
        (lane, terms, highest_reported, writes, unflushed, queue, reads).hash(state);
    }
}

fn prepare<P>(
    context: &mut Context<impl Storage, P>,
    entry: &Entry,
) -> Result<LogPosition, StoreError> {
    let position = context.storage.prepare(entry)?;
    context.counters.add(Event::RecordPrepared);
    Ok(position)
}
