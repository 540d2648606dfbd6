//! Gets and listings. Each waits for the writes that were undecided here when it arrived: another
//! replica may already have committed and served them.

use super::writes::Body;
use super::{PATIENCE, Replica};
use crate::codec;
use crate::hash::{Address, RecordKey};
use crate::ids::Version;
use crate::limits::KEY_BYTES_MAX;
use crate::node::{Caller, Context, Event, Post};
use crate::storage::{LogPosition, Storage, StoreError, Token};
use crate::time::Instant;
use crate::wire::{Fitness, ListQuery, Listed, Refusal, Reply};
use slab::Slab;
use std::hash::{Hash, Hasher};
use std::ops::ControlFlow;

/// The most gets and listings that wait for a commit.
const WAITERS_MAX: usize = 1024;
/// A page ends once it is this long.
const PAGE_BYTES: usize = 32 << 10;
/// A page ends after looking at so many keys, which bounds the time that it takes from the loop.
const PAGE_VISITS: usize = 4096;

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
    last_visited: String,
}

impl Reads {
    pub(super) fn is_waiting(&self) -> bool {
        !self.waiters.is_empty()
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
    /// Serves a get.
    pub fn read(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        caller: &Caller,
        key: RecordKey,
    ) {
        let address = key.address();
        if key.name.len() > KEY_BYTES_MAX || self.replica_set(context, address).is_none() {
            return context.refuse(caller, Refusal::Invalid);
        }
        let is_clear = self.has_joined() && !self.writes.has_undecided(address);
        if is_clear || !self.hold(context, caller, Kind::Get(address), key, &[]) {
            self.get(context, caller, address, key);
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
        let kind = Kind::List { has_after: query.after.is_some(), limit: query.limit };
        let prefix = RecordKey { bucket: query.bucket, name: query.prefix };
        if !self.hold(context, caller, kind, prefix, after.as_bytes()) {
            self.page(context, caller, query);
        }
    }

    /// The index of the lane whose replica made `token`.
    pub fn lane_of(token: Token) -> usize {
        token.0.to_le_bytes()[0].into()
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
                Kind::Get(address) => self.get(context, &caller, address, key),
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
        if !self.has_joined() {
            let is_passing = self.fitness == Fitness::Joining;
            let refusal = if is_passing { Refusal::Busy } else { Refusal::Unavailable(context.me) };
            context.refuse(caller, refusal);
            return true;
        }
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
        address: Address,
        key: RecordKey,
    ) {
        context.counters.add(Event::RecordRead);
        let Some(info) = context.storage.record(address, key).filter(|it| it.summary.is_some())
        else {
            return context.post.reply(caller, Reply::Absent);
        };
        let slot = self.reads.on_device.vacant_entry();
        let token = Token((slot.key() as u64) << 8 | u64::from(self.lane.0));
        match context.storage.read_record(address, key, token) {
            Ok(Some(value)) => context.post.reply(caller, Reply::Value(info.version, value)),
            Ok(None) => _ = slot.insert((*caller, info.version)),
            Err(error) => context.report(caller, error),
        }
    }

    fn page(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        caller: &Caller,
        query: ListQuery,
    ) {
        let ListQuery { bucket, prefix, after, limit } = query;
        let from = RecordKey { bucket, name: prefix.max(after.unwrap_or_default()) };
        let (items, last_visited) = (&mut self.scratch, &mut self.reads.last_visited);
        let (mut listed, mut visits, mut has_more) = (0, 0, false);
        items.clear();
        context.storage.scan(context.map.shards(self.lane), from, &mut |key, info| {
            if key.bucket != bucket || !key.name.starts_with(prefix) {
                return ControlFlow::Break(());
            }
            let is_mine = context.map.partitions().group(info.address).primary() == context.me;
            if let Some(summary) = info.summary.filter(|_| is_mine && Some(key.name) != after) {
                codec::append(&Listed { name: key.name, version: info.version, summary }, items);
                listed += 1;
            }
            visits += 1;
            has_more = listed == limit || items.len() >= PAGE_BYTES || visits == PAGE_VISITS;
            if has_more {
                key.name.clone_into(last_visited);
                return ControlFlow::Break(());
            }
            ControlFlow::Continue(())
        });
        context.counters.add(Event::PageListed);
        let resume_after = has_more.then_some(last_visited.as_str());
        context.post.reply(caller, Reply::Page { items, resume_after });
    }
}
