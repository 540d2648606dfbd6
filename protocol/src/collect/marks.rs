//! What a node must keep in a round, and the sweep of the rest.

use crate::codec;
use crate::hash::ChunkId;
use crate::ids::{Epoch, ShardSet};
use crate::node::{Context, Event};
use crate::planted::Bug;
use crate::storage::{Storage, StoreError};
use crate::time::{Duration, Instant};
use rustc_hash::FxHashSet;
use std::ops::ControlFlow;

/// A node keeps this many marks, and so many more for each chunk that it holds. With more, it sits
/// the round out.
const MARKS_MIN: u64 = 1 << 22;
const MARKS_PER_CHUNK: u64 = 16;
/// The chunks that one step of the sweep looks at.
const STEP_CHUNKS: usize = 256;
const STORE_WAIT: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(crate) struct Marks {
    round: Option<Round>,
}

struct Round {
    started: Epoch,
    /// The places of live chunks. A dead chunk that shares one stays, which is all but impossible.
    kept: FxHashSet<u64>,
    /// Once the sweep is allowed, the place that it has come to.
    swept_to: Option<u64>,
}

impl Marks {
    pub(super) fn adopt<S, P>(&mut self, context: &Context<S, P>) {
        let roster = context.map.roster();
        if roster.is_marking() && context.tenure.is_admitted {
            self.round =
                Some(Round { started: roster.epoch, kept: Default::default(), swept_to: None });
            return;
        }
        let collection = roster.collection;
        self.round.take_if(|it| (it.started, it.started) != (collection.started, collection.swept));
        self.round.iter_mut().for_each(|round| _ = round.swept_to.get_or_insert(0));
    }

    pub(crate) fn is_marking(&self) -> bool {
        self.round.as_ref().is_some_and(|round| round.swept_to.is_none())
    }

    pub(crate) fn is_sweeping(&self) -> bool {
        self.round.as_ref().is_some_and(|round| round.swept_to.is_some())
    }

    /// Keeps a chunk that a client is about to count on.
    pub(crate) fn pin<P>(&mut self, context: &mut Context<impl Storage, P>, id: &ChunkId) {
        if self.round.is_none() {
            return;
        }
        if context.storage.chunk(id).is_some() {
            if Bug::NoPinOnDeduplication.is_planted() {
                return;
            }
            context.counters.add(Event::ChunkPinned);
        }
        self.keep(context.storage, [*id]);
    }

    /// Keeps the chunks with these packed ids.
    pub(crate) fn mark(&mut self, storage: &impl Storage, ids: &[u8]) {
        self.keep(storage, codec::unpack("marks", ids).flatten());
    }

    fn keep(&mut self, storage: &impl Storage, ids: impl IntoIterator<Item = ChunkId>) {
        let Some(round) = &mut self.round else { return };
        round.kept.extend(ids.into_iter().map(|id| id.place()));
        let count = round.kept.len() as u64;
        if count > MARKS_MIN && count > MARKS_MIN + MARKS_PER_CHUNK * storage.usage().chunks {
            self.round = None;
        }
    }

    /// Takes one step of the sweep. Returns when to take the next.
    pub(super) fn sweep<P>(&mut self, context: &mut Context<impl Storage, P>) -> Instant {
        let Some(Round { kept, swept_to: Some(place), .. }) = &mut self.round else {
            return Instant::NEVER;
        };
        let (mut dead, mut visits, mut next) = (Vec::new(), 0, None);
        context.storage.scan_chunks(ShardSet::ALL, &ChunkId::first_at(*place), &mut |chunk, _| {
            visits += 1;
            if visits > STEP_CHUNKS && chunk.id.place() > *place {
                next = Some(chunk.id.place());
                return ControlFlow::Break(());
            }
            dead.extend(Some(chunk.id).filter(|id| !kept.contains(&id.place())));
            ControlFlow::Continue(())
        });
        for id in dead {
            match context.storage.delete_chunk(&id) {
                Ok(()) => context.counters.add(Event::ChunkCollected),
                Err(StoreError::Busy) => {
                    *place = id.place();
                    return context.now + STORE_WAIT;
                }
                Err(_) => {}
            }
        }
        match next {
            Some(next) => *place = next,
            None => self.round = None,
        }
        context.now
    }
}
