//! Gets and listings. Each waits for the writes that were undecided here when it arrived: another
//! replica may already have committed and served them.

use super::writes::Body;
use super::{PATIENCE, Replica};
use crate::hash::{Address, RecordKey};
use crate::ids::{Lane, Version};
use crate::limits::KEY_BYTES_MAX;
use crate::node::{Caller, Context, Event, Post};
use crate::planted::Bug;
use crate::storage::{LogPosition, RecordInfo, Storage, StoreError, Token};
use crate::time::Instant;
use crate::wire::{ListQuery, Peer, Refusal, Reply};
use slab::Slab;
use std::hash::{Hash, Hasher};

/// The most gets and listings that wait for a commit.
const WAITERS_MAX: usize = 1024;

#[derive(Clone, Copy, Hash)]
enum Kind {
    Get(Address),
    /// The body holds the prefix as its key, and as its value the key to start after.
    List {
        has_after: bool,
        limit: u16,
    },
}

#[derive(Clone)]
struct Waiter {
    caller: Caller,
    kind: Kind,
    body: Body,
    /// It waits for this many entries, all logged at or before `horizon`.
    undecided: usize,
    horizon: LogPosition,
    since: Instant,
}

impl Kind {
    /// Whether a read of this kind, for `asked`, would show `key`.
    fn covers(self, asked: RecordKey, key: RecordKey) -> bool {
        match self {
            Self::Get(_) => key == asked,
            Self::List { .. } => key.bucket == asked.bucket && key.name.starts_with(asked.name),
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Reads {
    waiters: Vec<Waiter>,
    spare_bodies: Vec<Body>,
    /// Gets that wait for the device, which bounds them.
    on_device: Slab<(Caller, Version)>,
    pub(super) last_visited: String,
}

impl Reads {
    pub(super) fn is_waiting(&self) -> bool {
        !self.waiters.is_empty()
    }

    pub(super) fn drop_waiters(&mut self) {
        self.spare_bodies.extend(self.waiters.drain(..).map(|waiter| waiter.body));
    }

    pub(super) fn decided(&mut self, position: LogPosition, key: RecordKey) {
        for waiter in &mut self.waiters {
            if position <= waiter.horizon && waiter.kind.covers(waiter.body.key(), key) {
                waiter.undecided -= 1;
            }
        }
    }

    pub(super) fn expire<S>(&mut self, context: &mut Context<S, impl Post>, due: Instant) {
        for waiter in self.waiters.extract_if(.., |waiter| waiter.since + PATIENCE <= due) {
            context.refuse(&waiter.caller, Refusal::Undecided);
            self.spare_bodies.push(waiter.body);
        }
    }
}

impl Hash for Reads {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { waiters, on_device, spare_bodies: _, last_visited: _ } = self;
        (waiters.len(), on_device.len()).hash(state);
        for Waiter { caller, kind, body, undecided, horizon, since: _ } in waiters {
            (caller.request, kind, body, undecided, horizon).hash(state);
        }
        for (index, (caller, version)) in on_device {
            (index, caller.request, version).hash(state);
        }
    }
}

impl Replica {
    /// Serves a get, or passes it to the primary if this replica may lack the key's last write.
    pub fn read(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        caller: &Caller,
        key: RecordKey,
    ) {
        self.read_at(context, caller, key.address(), key);
    }

    /// The same, given what is claimed to be the key's hash.
    pub(crate) fn read_at(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        caller: &Caller,
        address: Address,
        key: RecordKey,
    ) {
        let info = context.storage.record(address, key);
        let is_valid = key.name.len() <= KEY_BYTES_MAX
            && info.map_or_else(|| key.address(), |it| it.address) == address;
        if !is_valid || context.map.lane(address) != self.lane {
            return context.refuse(caller, Refusal::Invalid);
        }
        if !context.tenure.is_leased(context.now) && !Bug::ReadWithoutLease.is_planted() {
            return context.refuse(caller, Refusal::NoLease(context.me));
        }
        let is_clear = !self.writes.has_undecided(address) || Bug::ReadPastPrepare.is_planted();
        let partition = context.map.partition(address);
        self.count_request(partition);
        let can_answer = self.terms.get(partition).is_some_and(|term| {
            let is_recent = |floor| info.is_some_and(|it| it.version > floor);
            term.seat.is_complete || is_clear && term.floor.is_some_and(is_recent)
        });
        if !can_answer {
            context.counters.add(Event::ReadForwarded);
            let reply_to = (caller.route.to, caller.route.key);
            let forward = Peer::Forward { request: caller.request, reply_to, key };
            return context.tell_primary(self.lane, partition, forward);
        }
        if is_clear || !self.hold(context, caller, Kind::Get(address), key, &[]) {
            self.get(context, caller, key, info);
        }
    }

    /// Serves a page of a listing, from the partitions that this node is the primary of.
    pub fn list(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        caller: &Caller,
        query: ListQuery,
    ) {
        let after = query.after.unwrap_or_default();
        if query.prefix.len().max(after.len()) > KEY_BYTES_MAX || query.limit == 0 {
            return context.refuse(caller, Refusal::Invalid);
        }
        if !context.tenure.is_leased(context.now) {
            return context.refuse(caller, Refusal::NoLease(context.me));
        }
        let kind = Kind::List { has_after: query.after.is_some(), limit: query.limit };
        let prefix = RecordKey { bucket: query.bucket, name: query.prefix };
        if !self.hold(context, caller, kind, prefix, after.as_bytes()) {
            self.page(context, caller, query);
        }
    }

    /// The lane whose replica made `token`.
    pub fn lane_of(token: Token) -> Lane {
        Lane(token.0.to_le_bytes()[0])
    }

    /// Ends a get that went to the device.
    pub fn record_read<S: Storage>(
        &mut self,
        context: &mut Context<S, impl Post>,
        token: Token,
        result: Result<S::Buffer, StoreError>,
    ) {
        let index = usize::try_from(token.0 >> 8).expect("it was an index");
        let (caller, version) = self.reads.on_device.remove(index);
        match result {
            Ok(buffer) => {
                context.post.reply(&caller, Reply::Value(version, buffer.as_ref()));
                context.storage.release(buffer);
            }
            Err(error) => context.report(&caller, error),
        }
    }

    pub(super) fn serve_ready_reads(&mut self, context: &mut Context<impl Storage, impl Post>) {
        while let Some(index) = self.reads.waiters.iter().position(|it| it.undecided == 0) {
            let Waiter { caller, kind, body, .. } = self.reads.waiters.swap_remove(index);
            let key = body.key();
            match kind {
                Kind::Get(address) => {
                    let info = context.storage.record(address, key);
                    self.get(context, &caller, key, info);
                }
                Kind::List { has_after, limit } => {
                    let after = str::from_utf8(&body.value).ok().filter(|_| has_after);
                    let query = ListQuery { bucket: key.bucket, prefix: key.name, after, limit };
                    self.page(context, &caller, query);
                }
            }
            self.reads.spare_bodies.push(body);
        }
    }

    /// Makes a read wait, or refuses it. Returns false if it can be served now.
    fn hold(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        caller: &Caller,
        kind: Kind,
        key: RecordKey,
        after: &[u8],
    ) -> bool {
        let covered = self.writes.logged().filter(|(write, _)| kind.covers(key, write.body.key()));
        let (undecided, horizon) = covered
            .fold((0, LogPosition(0)), |(count, last), (_, it)| (count + 1, last.max(it.position)));
        if undecided == 0 {
            return false;
        }
        let Reads { waiters, spare_bodies, .. } = &mut self.reads;
        if waiters.len() >= WAITERS_MAX {
            context.refuse(caller, Refusal::Busy);
        } else if waiters.iter().all(|waiter| waiter.caller.request != caller.request) {
            context.counters.add(Event::ReadWaited);
            let body = spare_bodies.pop().unwrap_or_default().filled(key, after);
            waiters.push(Waiter {
                caller: *caller,
                kind,
                body,
                undecided,
                horizon,
                since: context.now,
            });
        }
        true
    }

    fn get(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        caller: &Caller,
        key: RecordKey,
        info: Option<RecordInfo>,
    ) {
        context.counters.add(Event::RecordRead);
        let Some(info) = info.filter(|it| it.summary.is_some()) else {
            return context.post.reply(caller, Reply::Absent);
        };
        let slot = self.reads.on_device.vacant_entry();
        let token = Token((slot.key() as u64) << 8 | u64::from(self.lane.0));
        match context.storage.read_record(info.address, key, token) {
            Ok(Some(value)) => context.post.reply(caller, Reply::Value(info.version, value)),
            Ok(None) => _ = slot.insert((*caller, info.version)),
            Err(error) => context.report(caller, error),
        }
    }
}
