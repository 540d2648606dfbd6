//! Traces the records that this node is the primary of, and on the leader what clients hold.

use super::posting::Posting;
use crate::hash::{ChunkId, OwnedKey};
use crate::ids::{Core, Epoch, NodeId, ShardSet};
use crate::initiator::{Answer, Failure, Operation};
use crate::manifest::{self, Reference};
use crate::map::ClusterMap;
use crate::nice::Replica;
use crate::node::{Context, Errands, Event, Job, Post};
use crate::record::Record;
use crate::storage::{Storage, StoreError};
use crate::time::{Duration, Instant};
use crate::wire::Obstacle;
use rustc_hash::FxHashSet;
use slab::Slab;
use std::ops::ControlFlow;

/// No more records are read while so many references wait, and no more holds are taken at the
/// second bound.
const REFERENCES_AHEAD: usize = 1 << 12;
const REFERENCES_MAX: usize = 1 << 20;
const READS_MAX: usize = 32;
const MANIFESTS_MAX: usize = 4;
/// The keys that one step of the scan looks at.
const STEP_KEYS: usize = 2048;
/// When to look again at a store that is busy, and at seals.
const STORE_WAIT: Duration = Duration::from_millis(5);
/// How long a record that can't be read is given to be mended.
const DAMAGE_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Marker {
    core: Core,
    trace: Option<Trace>,
    /// The records on the device, each with the round that wants it.
    reads: Slab<(Epoch, OwnedKey)>,
}

#[derive(Default)]
struct Trace {
    round: Epoch,
    scan: Scan,
    /// Records to read, the last first.
    keys: Vec<OwnedKey>,
    references: Vec<Reference>,
    /// The manifest chunks that have been asked for.
    expanded: FxHashSet<ChunkId>,
    fetching: Slab<Reference>,
    posting: Posting,
    /// No record is read before this.
    next_read: Instant,
    unreadable_since: Option<Instant>,
    next_seal: Instant,
    is_sealed: bool,
    /// How the tracing of records has ended. That of holds may still fail.
    outcome: Option<Result<(), Obstacle>>,
}

#[derive(Default, PartialEq)]
enum Scan {
    /// It waits until the secondaries have reported what only they have undecided.
    #[default]
    Unsettled,
    From(OwnedKey),
    Done,
}

impl Marker {
    pub(super) fn new(core: Core) -> Self {
        Self { core, trace: None, reads: Slab::new() }
    }

    pub(super) fn adopt<S, P>(&mut self, context: &Context<S, P>) {
        let marks = context.map.roster().is_marking() && context.tenure.is_admitted;
        self.trace = marks.then(|| Trace { round: context.map.epoch(), ..Trace::default() });
    }

    pub(crate) fn outcome(&self) -> Option<(Epoch, Result<(), Obstacle>)> {
        self.trace.as_ref().and_then(|trace| Some((trace.round, trace.outcome?)))
    }

    /// Whether all that it was given is marked everywhere.
    pub(super) fn is_idle(&self) -> bool {
        self.trace.as_ref().is_some_and(|it| it.outcome == Some(Ok(())) && it.is_idle())
    }

    /// Takes what a client holds. Returns false if there is no room for it now.
    pub(super) fn hold(&mut self, references: impl Iterator<Item = Reference>) -> bool {
        let trace = self.trace.as_mut().filter(|it| it.references.len() < REFERENCES_MAX);
        trace.map(|trace| trace.references.extend(references)).is_some()
    }

    pub(crate) fn acknowledged(&mut self, map: &ClusterMap, from: NodeId, serial: u64) {
        self.trace.iter_mut().for_each(|trace| trace.posting.acknowledged(map, from, serial));
    }

    pub(crate) fn read<S: Storage, P>(
        &mut self,
        context: &mut Context<S, P>,
        index: usize,
        result: Result<S::Buffer, StoreError>,
    ) {
        let (round, key) = self.reads.remove(index);
        if let Some(trace) = self.trace.as_mut().filter(|trace| trace.round == round) {
            match &result {
                Ok(buffer) => trace.follow(buffer.as_ref()),
                &Err(error) => trace.read_again(context.me, context.now, key, error),
            }
        }
        result.into_iter().for_each(|buffer| context.storage.release(buffer));
    }

    pub(crate) fn fetched<S, P>(
        &mut self,
        context: &mut Context<S, P>,
        index: usize,
        result: Result<Answer, Failure>,
    ) {
        let Some(trace) = &mut self.trace else { return };
        let parent = trace.fetching.remove(index);
        match result {
            Ok(Answer::Chunk(bytes)) => {
                context.counters.add(Event::ManifestTraced);
                let extents = manifest::decode(&bytes).into_iter().flatten();
                trace.references.extend(extents.map(Reference::from));
            }
            // Every member of its group has said that it has none, so it leads nowhere.
            Err(Failure::ChunkMissing(_)) => {}
            _ => trace.outcome = Some(Err(Obstacle::Manifest(parent.chunk))),
        }
    }

    pub(super) fn poll(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        replicas: &mut [Replica],
        errands: &mut Errands,
    ) -> Instant {
        let Some(trace) = self.trace.as_mut().filter(|it| !matches!(it.outcome, Some(Err(_))))
        else {
            return Instant::NEVER;
        };
        let now = context.now;
        if trace.scan == Scan::Unsettled {
            if !replicas.iter().all(Replica::is_settled) {
                return now + STORE_WAIT;
            }
            replicas.iter().flat_map(Replica::undecided_values).for_each(|it| trace.follow(it));
            trace.scan = Scan::From(OwnedKey::default());
        }
        if !trace.is_sealed && now >= trace.next_seal {
            trace.is_sealed =
                replicas.iter_mut().filter_map(|it| (!it.seal(context)).then_some(())).count() == 0;
            trace.next_seal = now + 2 * STORE_WAIT;
        }
        let mut deadline = if trace.is_sealed { Instant::NEVER } else { trace.next_seal };
        if trace.references.len() < REFERENCES_AHEAD && self.reads.len() < READS_MAX {
            deadline = deadline.min(trace.read_records(context, &mut self.reads));
        }
        trace.post_references(context, errands);
        let has_read_all =
            trace.scan == Scan::Done && trace.keys.is_empty() && self.reads.is_empty();
        if has_read_all && trace.references.is_empty() && trace.fetching.is_empty() {
            trace.posting.flush(context);
        }
        if has_read_all && trace.is_sealed && trace.is_idle() {
            trace.outcome.get_or_insert(Ok(()));
        }
        deadline.min(trace.posting.send(context, self.core.home()))
    }
}

impl Trace {
    fn is_idle(&self) -> bool {
        self.references.is_empty() && self.fetching.is_empty() && self.posting.is_idle()
    }

    fn follow(&mut self, value: &[u8]) {
        let extents = Record::decode(value).into_iter().flat_map(|record| record.extents());
        self.references.extend(extents.map(Reference::from));
    }

    fn read_again(&mut self, me: NodeId, now: Instant, key: OwnedKey, error: StoreError) {
        if error == StoreError::Missing {
            return;
        }
        self.keys.push(key);
        self.next_read = now + STORE_WAIT;
        if error != StoreError::Busy
            && *self.unreadable_since.get_or_insert(now) + DAMAGE_PATIENCE < now
        {
            self.outcome = Some(Err(Obstacle::Record(me)));
        }
    }

    /// Returns when to call again.
    fn read_records<P>(
        &mut self,
        context: &mut Context<impl Storage, P>,
        reads: &mut Slab<(Epoch, OwnedKey)>,
    ) -> Instant {
        if context.now < self.next_read {
            return self.next_read;
        }
        if self.keys.is_empty() {
            self.scan_keys(context);
        }
        for _ in reads.len()..READS_MAX {
            let Some(key) = self.keys.pop() else { break };
            let token = Job::Mark.token(reads.vacant_key());
            match context.storage.read_record(key.view().address(), key.view(), token) {
                Ok(Some(value)) => self.follow(value),
                Ok(None) => _ = reads.insert((self.round, key)),
                Err(error) => {
                    self.read_again(context.me, context.now, key, error);
                    return self.next_read;
                }
            }
        }
        if self.scan == Scan::Done && self.keys.is_empty() { Instant::NEVER } else { context.now }
    }

    fn scan_keys<P>(&mut self, context: &Context<impl Storage, P>) {
        let Scan::From(from) = std::mem::replace(&mut self.scan, Scan::Done) else { return };
        let (map, mut visits) = (context.map, 0);
        self.unreadable_since = None;
        context.storage.scan(ShardSet::ALL, from.view(), &mut |key, info| {
            visits += 1;
            if visits > STEP_KEYS {
                self.scan = Scan::From(key.into());
                return ControlFlow::Break(());
            }
            if info.has_extents && map.view(map.partition(info.address)).primary == Some(context.me)
            {
                self.keys.push(key.into());
            }
            ControlFlow::Continue(())
        });
    }

    fn post_references<S, P>(&mut self, context: &Context<S, P>, errands: &mut Errands) {
        while self.posting.has_room()
            && self.fetching.len() < MANIFESTS_MAX
            && let Some(reference) = self.references.pop()
        {
            self.posting.add(context, reference.chunk);
            if reference.height > 0 && self.expanded.insert(reference.chunk) {
                let (index, get) =
                    (self.fetching.insert(reference), Operation::GetChunk(None, reference.chunk));
                errands.start(context.now, Job::Mark, index, get);
            }
        }
    }
}
