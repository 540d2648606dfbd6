//! Takes a chunk through its stages: write the bytes, flush them, then describe them in the log.
//!
//! The log so never names bytes that a power loss could take, and batches never wait for chunks.

use crate::buffers::Buffer;
use crate::device::Device;
use crate::format::Geometry;
use crate::format::batch::Item;
use crate::format::chunk::StoredChunk;
use crate::index::Index;
use crate::log::Log;
use crate::queue::{Job, Queue};
use crate::space::Space;
use bidcast_protocol::hash::ChunkId;
use bidcast_protocol::storage::{Completion, StoreError, Token};
use rustc_hash::FxHashSet;
use slab::Slab;
use std::collections::VecDeque;

/// No chunk starts while this much is being written: enough to keep a device busy, and all that a
/// batch can find queued before it.
const WRITING_BYTES_MAX: usize = 4 << 20;

pub type Completions<Memory> = VecDeque<Completion<Buffer<Memory>>>;

struct Write {
    token: Token,
    id: ChunkId,
    chunk: StoredChunk,
    submitted_bytes: usize,
}

/// The chunks on their way, by stage.
pub struct ChunkWriter<Memory> {
    waiting: VecDeque<(Write, Buffer<Memory>)>,
    writing: Slab<Write>,
    writing_bytes: usize,
    written: Vec<Write>,
    flushing: Vec<Write>,
    flushed: VecDeque<Write>,
    /// With the sequence number of the batch that describes each.
    logged: VecDeque<(u64, Write)>,
    /// The names of all of them.
    ids: FxHashSet<ChunkId>,
    /// Further requests for those chunks.
    followers: Vec<(ChunkId, Token)>,
}

impl<Memory: AsRef<[u8]> + AsMut<[u8]>> ChunkWriter<Memory> {
    pub fn new() -> Self {
        let (waiting, writing, writing_bytes, written, flushing) = Default::default();
        let (flushed, logged, ids, followers) = Default::default();
        Self { waiting, writing, writing_bytes, written, flushing, flushed, logged, ids, followers }
    }

    /// The requests that have not been answered.
    pub fn requests(&self) -> usize {
        self.ids.len() + self.followers.len()
    }

    /// The chunks that the log has yet to describe.
    pub fn items_owed(&self) -> usize {
        self.ids.len() - self.logged.len()
    }

    /// If the chunk is on its way, has `token` answered with it.
    pub fn follow(&mut self, id: ChunkId, token: Token) -> bool {
        let is_on_its_way = self.ids.contains(&id);
        if is_on_its_way {
            self.followers.push((id, token));
        }
        is_on_its_way
    }

    /// Takes a chunk whose padded bytes start `buffer`.
    pub fn push(&mut self, token: Token, id: ChunkId, chunk: StoredChunk, buffer: Buffer<Memory>) {
        self.ids.insert(id);
        self.waiting.push_back((Write { token, id, chunk, submitted_bytes: 0 }, buffer));
    }

    /// Moves every chunk on that can be.
    pub fn submit<D: Device<Memory = Memory>>(
        &mut self,
        log: &mut Log<Memory>,
        queue: &mut Queue<D>,
        space: &mut Space,
    ) -> Result<(), StoreError> {
        if self.flushing.is_empty() && !self.written.is_empty() {
            std::mem::swap(&mut self.flushing, &mut self.written);
            queue.flush(Job::ChunkFlush);
        }
        while self.writing_bytes < WRITING_BYTES_MAX
            && let Some((write, buffer)) = self.waiting.pop_front()
        {
            self.writing_bytes += write.chunk.padded_bytes();
            let slot = self.writing.insert(write);
            self.write_piece(queue, space.geometry(), slot, buffer);
        }
        while let Some(write) = self.flushed.front() {
            let item = Item::Chunk((write.id, write.chunk.clone()));
            log.append(queue, space, &item, item.length())?;
            self.logged.extend(self.flushed.pop_front().map(|it| (log.gathering_sequence(), it)));
        }
        Ok(())
    }

    pub fn handle_written<D: Device<Memory = Memory>>(
        &mut self,
        queue: &mut Queue<D>,
        geometry: Geometry,
        slot: usize,
        buffer: Buffer<Memory>,
    ) {
        let padded_bytes = self.writing[slot].chunk.padded_bytes();
        if self.writing[slot].submitted_bytes < padded_bytes {
            return self.write_piece(queue, geometry, slot, buffer);
        }
        queue.release(buffer);
        self.writing_bytes -= padded_bytes;
        self.written.push(self.writing.remove(slot));
    }

    pub fn handle_flushed(&mut self) {
        self.flushed.extend(self.flushing.drain(..));
    }

    /// Indexes and acknowledges the chunks that the batches up to `sequence` describe.
    pub fn handle_durable(
        &mut self,
        sequence: u64,
        index: &mut Index,
        completions: &mut Completions<Memory>,
    ) {
        while let Some((_, write)) = self.logged.pop_front_if(|(batch, _)| *batch <= sequence) {
            self.ids.remove(&write.id);
            let followers = self.followers.extract_if(.., |(id, _)| *id == write.id);
            let tokens = [write.token].into_iter().chain(followers.map(|(_, token)| token));
            completions.extend(tokens.map(|token| Completion::ChunkWritten(token, Ok(()))));
            index.insert_chunk(write.id, write.chunk);
        }
    }

    /// Refuses every request. Commands that are in flight must not be reported afterwards.
    pub fn fail(&mut self, completions: &mut Completions<Memory>) {
        let failed = std::mem::replace(self, Self::new());
        let writes = (failed.waiting.into_iter().map(|(write, _)| write))
            .chain(failed.writing.into_iter().map(|(_, write)| write))
            .chain(failed.written)
            .chain(failed.flushing)
            .chain(failed.flushed)
            .chain(failed.logged.into_iter().map(|(_, write)| write));
        let followers = failed.followers.into_iter().map(|(_, token)| token);
        for token in writes.map(|write| write.token).chain(followers) {
            completions.push_back(Completion::ChunkWritten(token, Err(StoreError::Device)));
        }
    }

    fn write_piece<D: Device<Memory = Memory>>(
        &mut self,
        queue: &mut Queue<D>,
        geometry: Geometry,
        slot: usize,
        buffer: Buffer<Memory>,
    ) {
        let write = &mut self.writing[slot];
        let start = write.submitted_bytes;
        let (offset, length) = write.chunk.piece(geometry, start);
        write.submitted_bytes += length;
        queue.transfer(Job::ChunkWrite(slot), offset, buffer, start..start + length);
    }
}
