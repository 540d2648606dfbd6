//! Takes a chunk through its stages: find room, write the bytes, flush them, then describe them
//! in the log.
//!
//! The log so never names bytes that a power loss could take, and batches never wait for chunks.

use crate::buffers::Buffer;
use crate::device::Device;
use crate::format::chunk::StoredChunk;
use crate::format::item::{Item, Note};
use crate::format::{Geometry, padded};
use crate::log::Log;
use crate::queue::{Job, Queue};
use crate::space::{Budget, Space};
use bidcast_protocol::hash::{ChunkId, checksum};
use bidcast_protocol::storage::{ChunkInfo, Completion, StoreError, Token};
use rustc_hash::FxHashSet;
use slab::Slab;
use std::collections::VecDeque;

pub type Completions<Memory> = VecDeque<Completion<Buffer<Memory>>>;

struct Write {
    /// `None` if compaction is moving it.
    token: Option<Token>,
    id: ChunkId,
    chunk: StoredChunk,
    submitted_bytes: usize,
}

/// The chunks on their way, by stage.
pub struct ChunkWriter<Memory> {
    waiting: VecDeque<(Token, ChunkInfo, Buffer<Memory>)>,
    writing: Slab<Write>,
    writing_bytes: usize,
    writing_bytes_max: usize,
    written: Vec<Write>,
    flushing: Vec<Write>,
    flushed: VecDeque<Write>,
    /// With the sequence number of the batch that describes each.
    logged: VecDeque<(u64, Write)>,
    /// The names of all of them.
    ids: FxHashSet<ChunkId>,
    /// Further requests for those chunks.
    followers: Vec<(ChunkId, Token)>,
    /// The room for those that are new.
    new_bytes: u64,
    /// How many of them are moves.
    moves: usize,
}

impl<Memory: AsRef<[u8]> + AsMut<[u8]>> ChunkWriter<Memory> {
    pub fn new(writing_bytes_max: usize) -> Self {
        Self {
            waiting: VecDeque::new(),
            writing: Slab::new(),
            writing_bytes: 0,
            writing_bytes_max,
            written: Vec::new(),
            flushing: Vec::new(),
            flushed: VecDeque::new(),
            logged: VecDeque::new(),
            ids: FxHashSet::default(),
            followers: Vec::new(),
            new_bytes: 0,
            moves: 0,
        }
    }

    /// The requests that have not been answered.
    pub fn requests(&self) -> usize {
        self.ids.len() + self.followers.len()
    }

    pub fn new_bytes(&self) -> u64 {
        self.new_bytes
    }

    pub fn is_moving(&self) -> bool {
        self.moves > 0
    }

    pub fn has(&self, id: &ChunkId) -> bool {
        self.ids.contains(id)
    }

    /// The room that the next chunk needs, if one waits.
    pub fn waiting_bytes(&self) -> u64 {
        self.waiting.front().map_or(0, |(_, info, _)| padded(info.length as usize) as u64)
    }

    /// Whether a chunk waits for nothing but room.
    pub fn is_starved(&self) -> bool {
        !self.waiting.is_empty() && self.writing_bytes < self.writing_bytes_max
    }

    /// Has `token` answered with a chunk that is on its way.
    pub fn follow(&mut self, id: ChunkId, token: Token) {
        self.followers.push((id, token));
    }

    /// Takes a new chunk, whose bytes start `buffer`.
    pub fn push(&mut self, token: Token, info: ChunkInfo, buffer: Buffer<Memory>) {
        self.ids.insert(info.id);
        self.new_bytes += padded(info.length as usize) as u64;
        self.waiting.push_back((token, info, buffer));
    }

    /// Writes a stored chunk to the new place that `chunk` has.
    pub fn push_move<D: Device<Memory = Memory>>(
        &mut self,
        queue: &mut Queue<D>,
        geometry: Geometry,
        (id, chunk): (ChunkId, StoredChunk),
        buffer: Buffer<Memory>,
    ) {
        self.ids.insert(id);
        self.moves += 1;
        self.start(queue, geometry, Write { token: None, id, chunk, submitted_bytes: 0 }, buffer);
    }

    /// Moves every chunk on that can be.
    pub fn submit<D: Device<Memory = Memory>>(
        &mut self,
        log: &mut Log<Memory>,
        queue: &mut Queue<D>,
        space: &mut Space,
        budget: &Budget,
    ) {
        if self.flushing.is_empty() && !self.written.is_empty() {
            std::mem::swap(&mut self.flushing, &mut self.written);
            queue.flush(Job::ChunkFlush);
        }
        while self.is_starved()
            && budget.has_room(space.pool(), self.waiting_bytes())
            && let Some(span) = space.take_span(self.waiting_bytes())
            && let Some((token, ChunkInfo { id, domain, length }, buffer)) =
                self.waiting.pop_front()
        {
            let chunk = StoredChunk { domain, length, checksum: checksum(buffer.as_ref()), span };
            let write = Write { token: Some(token), id, chunk, submitted_bytes: 0 };
            self.start(queue, space.geometry(), write, buffer);
        }
        while let Some(write) = self.flushed.front() {
            let item = Item::Note(Note::Chunk(write.id, write.chunk.clone()));
            if log.append(queue, space, &item).is_err() {
                return log.hurry();
            }
            if write.token.is_some() {
                log.hurry();
            }
            self.logged.extend(self.flushed.pop_front().map(|it| (log.last_sequence(), it)));
        }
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

    /// Acknowledges the next chunk that a batch up to `sequence` describes, and hands it over for
    /// the index, with the holds on its segments.
    pub fn pop_durable(
        &mut self,
        sequence: u64,
        completions: &mut Completions<Memory>,
    ) -> Option<(ChunkId, StoredChunk)> {
        let (_, write) = self.logged.pop_front_if(|(batch, _)| *batch <= sequence)?;
        match write.token {
            Some(_) => self.new_bytes -= write.chunk.padded_bytes() as u64,
            None => self.moves -= 1,
        }
        self.answer(write.id, write.token, Ok(()), completions);
        Some((write.id, write.chunk))
    }

    /// Refuses the chunks that have not been given room.
    pub fn refuse_waiting<D: Device<Memory = Memory>>(
        &mut self,
        queue: &mut Queue<D>,
        error: StoreError,
        completions: &mut Completions<Memory>,
    ) {
        while let Some((token, info, buffer)) = self.waiting.pop_front() {
            queue.release(buffer);
            self.new_bytes -= padded(info.length as usize) as u64;
            self.answer(info.id, Some(token), Err(error), completions);
        }
    }

    /// Refuses every request. Commands that are in flight must not be reported afterwards.
    pub fn fail(&mut self, completions: &mut Completions<Memory>) {
        let failed = std::mem::replace(self, Self::new(self.writing_bytes_max));
        let writes = (failed.writing.into_iter().map(|(_, write)| write))
            .chain(failed.written)
            .chain(failed.flushing)
            .chain(failed.flushed)
            .chain(failed.logged.into_iter().map(|(_, write)| write));
        let tokens = (failed.waiting.into_iter().map(|(token, ..)| token))
            .chain(writes.filter_map(|write| write.token))
            .chain(failed.followers.into_iter().map(|(_, token)| token));
        completions.extend(tokens.map(|it| Completion::ChunkWritten(it, Err(StoreError::Device))));
    }

    fn answer(
        &mut self,
        id: ChunkId,
        token: Option<Token>,
        result: Result<(), StoreError>,
        completions: &mut Completions<Memory>,
    ) {
        self.ids.remove(&id);
        let followers = self.followers.extract_if(.., |(other, _)| *other == id);
        let tokens = token.into_iter().chain(followers.map(|(_, token)| token));
        completions.extend(tokens.map(|token| Completion::ChunkWritten(token, result)));
    }

    fn start<D: Device<Memory = Memory>>(
        &mut self,
        queue: &mut Queue<D>,
        geometry: Geometry,
        write: Write,
        mut buffer: Buffer<Memory>,
    ) {
        let padded_bytes = write.chunk.padded_bytes();
        buffer.memory.as_mut()[write.chunk.length as usize..padded_bytes].fill(0);
        self.writing_bytes += padded_bytes;
        let slot = self.writing.insert(write);
        self.write_piece(queue, geometry, slot, buffer);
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
