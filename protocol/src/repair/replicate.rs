//! Puts again the chunks that a survey has found short of copies or wants moved, by the same bidding as a client.

use super::pace::Pace;
use crate::hash::ChunkId;
use crate::ids::NodeId;
use crate::initiator::Operation;
use crate::node::{Context, Errands, Event, Job, Post};
use crate::storage::{ChunkInfo, Storage, StoreError};
use crate::time::{Duration, Instant};
use bytes::Bytes;
use slab::Slab;
use std::collections::VecDeque;

/// The most chunks that wait. Further ones are left to the next survey.
const QUEUE_MAX: usize = 1024;
/// The most that are being read or sent.
const ACTIVE_MAX: usize = 4;
const STORE_WAIT: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(crate) struct Replicator {
    /// Each with the one member that is to get it, if there is one.
    queue: VecDeque<(ChunkId, Option<NodeId>)>,
    /// `None` for a read whose chunk is no longer wanted.
    reading: Slab<Option<(ChunkInfo, Option<NodeId>)>>,
    sending: usize,
}

impl Replicator {
    /// Drops all work: under the new map a chunk may be garbage, or have its copies.
    pub(super) fn adopt(&mut self) {
        self.queue.clear();
        self.reading.iter_mut().for_each(|(_, chunk)| *chunk = None);
        self.sending = 0;
    }

    pub(crate) fn push(&mut self, id: ChunkId, target: Option<NodeId>) {
        if self.queue.len() < QUEUE_MAX {
            self.queue.push_back((id, target));
        }
    }

    pub(crate) fn backlog(&self) -> usize {
        self.queue.len() + self.reading.len() + self.sending
    }

    pub(super) fn poll(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        pace: &mut Pace,
    ) -> Instant {
        while let Some((id, target)) =
            self.queue.front().filter(|_| self.reading.len() + self.sending < ACTIVE_MAX)
        {
            if let Some(until) = pace.pause(context.now) {
                return until;
            }
            if let Some(chunk) = context.storage.chunk(id) {
                match context
                    .storage
                    .read_chunk(id, Job::Replicate.token(self.reading.vacant_key()))
                {
                    Ok(()) => _ = self.reading.insert(Some((chunk, *target))),
                    Err(StoreError::Busy) => return context.now + STORE_WAIT,
                    Err(_) => {}
                }
                pace.spend(context.now, chunk.length.into(), false);
            }
            self.queue.pop_front();
        }
        Instant::NEVER
    }

    pub(crate) fn read<S: Storage, P>(
        &mut self,
        context: &mut Context<S, P>,
        errands: &mut Errands,
        index: usize,
        result: Result<S::Buffer, StoreError>,
    ) {
        let (chunk, Ok(buffer)) = (self.reading.remove(index), result) else { return };
        if let Some((chunk, target)) = chunk {
            let bytes = Bytes::copy_from_slice(buffer.as_ref());
            let put = match target {
                Some(node) => Operation::CopyChunk(chunk, bytes, node),
                None => Operation::PutChunk(chunk, bytes, None),
            };
            errands.start(context.now, Job::Replicate, chunk.length as usize, put);
            self.sending += 1;
        }
        context.storage.release(buffer);
    }

    pub(crate) fn sent<S, P>(
        &mut self,
        context: &mut Context<S, P>,
        pace: &mut Pace,
        bytes: Option<usize>,
    ) {
        self.sending -= 1;
        if let Some(bytes) = bytes {
            context.counters.add(Event::ChunkReplicated);
            pace.repaired_bytes += bytes as u64;
        }
    }
}
