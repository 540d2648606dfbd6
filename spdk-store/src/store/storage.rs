//! The store's side of the contract with the protocols, and the deletion of chunks.

use super::Store;
use crate::buffers::{Buffer, Purpose};
use crate::device::Device;
use crate::format::item::{Item, Note};
use crate::format::padded;
use crate::index::Slot;
use crate::parts::Parts;
use crate::reader::Target;
use crate::space::Hold;
use bidcast_protocol::entry::{Entry, Verdict};
use bidcast_protocol::hash::{Address, ChunkId, RecordKey};
use bidcast_protocol::ids::{Boot, ShardSet, Version};
use bidcast_protocol::retry_memory::RetryMemory;
use bidcast_protocol::storage::{
    ChunkInfo, Completion, LogPosition, RecordInfo, Storage, StoreError, Token, Undecided, Usage,
};
use std::ops::ControlFlow;

/// No request for a chunk buffer or a read is taken while this many answers are owed or waiting.
const ANSWERS_MAX: usize = 4096;

/// The deletion of a chunk, to ask [`Store::is_durable`] about. Later ones are greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deletion(u64);

impl<D: Device> Store<D> {
    /// Forgets a chunk at once, whether it is stored, lost or absent. A crash may bring it back
    /// until the deletion is durable. It is `Busy` while the chunk is being written or moved, and
    /// never `Full`.
    pub fn delete_chunk(&mut self, id: &ChunkId) -> Result<Deletion, StoreError> {
        self.begin_write(|| id.address())?;
        if self.parts.chunk_writer.has(id) {
            return Err(StoreError::Busy);
        }
        if self.parts.index.chunk(id).is_some() || self.parts.index.is_chunk_lost(id) {
            self.check_room(true)?;
            let parts = &mut self.parts;
            parts.append(&Item::Note(Note::ChunkDeleted(*id)))?;
            parts.findings.clear_chunk(id);
            parts.index.remove_chunk(id).inspect(|old| parts.space.remove_chunk(old));
        }
        self.parts.log.hurry();
        Ok(Deletion(self.parts.log.last_sequence()))
    }

    /// Whether a deletion since this opening, and each before it, would survive a power loss.
    pub fn is_durable(&self, deletion: Deletion) -> bool {
        deletion.0 <= self.parts.log.durable().sequence
    }

    fn has_room_for_answer(&self) -> bool {
        self.completions.len() + self.parts.chunk_writer.requests() < ANSWERS_MAX
    }

    fn free_bytes(&self) -> u64 {
        let Parts { budget, space, .. } = &self.parts;
        if self.failed { 0 } else { budget.free_bytes(space, self.parts.pending_bytes()) }
    }

    fn begin_write(&mut self, address: impl FnOnce() -> Address) -> Result<(), StoreError> {
        let shards = self.parts.shards;
        if self.failed {
            return Err(StoreError::Device);
        }
        if shards != ShardSet::ALL && shards.0 >> address().shard().0 & 1 == 0 {
            return Err(StoreError::Missing);
        }
        self.needs_poll = true;
        self.upkeep.note_request();
        Ok(())
    }

    /// A write waits while upkeep needs the free segments. If upkeep has run out of garbage, one
    /// that only makes more may take some of them.
    fn check_room(&self, only_frees: bool) -> Result<(), StoreError> {
        let Parts { budget, space, .. } = &self.parts;
        let has_room = budget.has_room(space.pool(), 0)
            || only_frees && self.upkeep.is_idle(space) && budget.has_last_room(space.pool());
        if has_room { Ok(()) } else { Err(StoreError::Busy) }
    }

    /// Whether committing `entry` would add to the contents of the store.
    fn would_grow(&self, entry: &Entry) -> bool {
        match entry.outcome.verdict {
            Verdict::Stored => true,
            Verdict::Deleted => self.record(entry.key.address(), entry.key).is_none(),
            Verdict::ConditionFailed | Verdict::NotFound => false,
        }
    }

    /// Whether a new chunk can be taken.
    fn check_chunk(&self, length: u32, buffer: &Buffer<D::Memory>) -> Result<(), StoreError> {
        if length == 0 || buffer.payload != (0..length as usize) {
            Err(StoreError::Corrupt)
        } else if padded(length as usize) as u64 > self.free_bytes() {
            Err(StoreError::Full)
        } else {
            Ok(())
        }
    }
}

impl<D: Device> Storage for Store<D> {
    type Buffer = Buffer<D::Memory>;

    fn boot(&self) -> Boot {
        self.boot
    }

    fn usage(&self) -> Usage {
        let Parts { index, budget, space, errors, .. } = &self.parts;
        let totals = index.totals();
        Usage {
            capacity_bytes: budget.share(space.geometry().size_bytes()),
            free_bytes: self.free_bytes(),
            live_bytes: totals.live_bytes,
            records: totals.records,
            chunks: totals.chunks,
            errors: *errors,
            failed: self.failed,
        }
    }

    fn highest_version(&self) -> Version {
        self.parts.highest_version
    }

    fn take_undecided(&mut self) -> Vec<Undecided> {
        std::mem::take(&mut self.recovered_undecided)
    }

    fn retry_memory(&mut self) -> &mut RetryMemory {
        &mut self.parts.retry_memory
    }

    fn prepare(&mut self, entry: &Entry) -> Result<LogPosition, StoreError> {
        self.begin_write(|| entry.key.address())?;
        let is_exhausted =
            self.parts.budget.is_exhausted(&self.parts.space, self.parts.pending_bytes());
        if !entry.is_within_bounds() || is_exhausted && self.would_grow(entry) {
            return Err(StoreError::Full);
        }
        self.check_room(entry.outcome.verdict != Verdict::Stored)?;
        let parts = &mut self.parts;
        let position = LogPosition(parts.log.last_position().0 + 1);
        let item = Item::Prepared(position, *entry);
        if !parts.ledger.has_room(item.length()) {
            return Err(StoreError::Busy);
        }
        let appended = parts.append(&item);
        parts.log.hurry();
        let place = appended?;
        parts.ledger.prepare(position, place, entry.key.name.len());
        parts.space.hold(parts.space.geometry().segment_at(place.offset()), Hold::Use);
        parts.highest_version = parts.highest_version.max(entry.outcome.version);
        parts.retry_memory.remember(entry.request, entry.outcome);
        Ok(position)
    }

    fn durable(&self) -> LogPosition {
        self.parts.log.durable().position
    }

    fn commit(&mut self, position: LogPosition, entry: &Entry) {
        debug_assert!(position <= self.durable(), "only a durable entry may be committed");
        let Parts { ledger, index, space, .. } = &mut self.parts;
        let Some(place) = ledger.commit(position, self.now) else { return };
        if let Some(new) = Slot::for_entry(entry, place)
            && let Some(old) = index.raise(entry.key, new)
        {
            space.add_record(&new);
            old.inspect(|old| space.remove_record(old));
        }
        space.release(space.geometry().segment_at(place.offset()), Hold::Use);
        self.upkeep.note_request();
    }

    fn record(&self, address: Address, key: RecordKey) -> Option<RecordInfo> {
        let index = &self.parts.index;
        index.find(address, key).map(|handle| index.slot(handle).info())
    }

    fn scan(
        &self,
        shards: ShardSet,
        from: RecordKey,
        visit: &mut dyn FnMut(RecordKey, RecordInfo) -> ControlFlow<()>,
    ) {
        self.parts.index.scan(shards, from, visit);
    }

    fn read_record(
        &mut self,
        address: Address,
        key: RecordKey,
        token: Token,
    ) -> Result<Option<&[u8]>, StoreError> {
        let handle = self.parts.index.find(address, key).ok_or(StoreError::Missing)?;
        let slot = self.parts.index.slot(handle);
        let (place, version) = (slot.place, slot.version());
        if slot.is_lost() {
            return Err(StoreError::Corrupt);
        }
        if slot.live_bytes().is_none() {
            return Ok(Some(&[]));
        }
        if let Some(range) = self.cache.find(place, version) {
            return Ok(Some(self.cache.bytes(range)));
        }
        if !self.has_room_for_answer() {
            return Err(StoreError::Busy);
        }
        let Parts { reader, queue, space, .. } = &mut self.parts;
        reader.start(queue, space, Target::Record { token, handle, place, version })?;
        self.needs_poll = true;
        Ok(None)
    }

    fn chunk(&self, id: &ChunkId) -> Option<ChunkInfo> {
        let chunk = self.parts.index.chunk(id).filter(|_| !self.parts.findings.doubts(id))?;
        Some(chunk.info(*id))
    }

    fn chunk_buffer(&mut self, length: u32) -> Option<Self::Buffer> {
        self.has_room_for_answer()
            .then(|| self.parts.queue.buffer(Purpose::ChunkWrite, length as usize))?
    }

    fn write_chunk(&mut self, info: ChunkInfo, buffer: Self::Buffer, token: Token) {
        self.needs_poll = true;
        if self.chunk(&info.id).is_some() {
            self.completions.push_back(Completion::ChunkWritten(token, Ok(())));
        } else if self.parts.chunk_writer.has(&info.id) {
            self.parts.chunk_writer.follow(info.id, token);
        } else {
            let begun = self.begin_write(|| info.id.address());
            match begun.and_then(|()| self.check_chunk(info.length, &buffer)) {
                Ok(()) => return self.parts.chunk_writer.push(token, info, buffer),
                refusal => self.completions.push_back(Completion::ChunkWritten(token, refusal)),
            }
        }
        self.parts.queue.release(buffer);
    }

    fn read_chunk(&mut self, id: &ChunkId, token: Token) -> Result<(), StoreError> {
        let chunk = self.parts.index.chunk(id).ok_or(StoreError::Missing)?.clone();
        if !self.has_room_for_answer() {
            return Err(StoreError::Busy);
        }
        let Parts { reader, queue, space, .. } = &mut self.parts;
        reader.start(queue, space, Target::Chunk { token: Some(token), id: *id, chunk })?;
        self.needs_poll = true;
        Ok(())
    }

    fn release(&mut self, buffer: Self::Buffer) {
        self.parts.queue.release(buffer);
    }

    fn poll_completion(&mut self) -> Option<Completion<Self::Buffer>> {
        self.completions.pop_front()
    }
}
