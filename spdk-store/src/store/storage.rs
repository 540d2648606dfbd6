//! The store's side of the contract with the protocols.

use super::Store;
use crate::buffers::{Buffer, Purpose};
use crate::device::Device;
use crate::format::batch::{HEADER_BYTES, Item};
use crate::format::chunk::StoredChunk;
use crate::format::{BLOCK_BYTES, padded};
use bidcast_protocol::entry::Entry;
use bidcast_protocol::hash::{Address, ChunkId, RecordKey, checksum};
use bidcast_protocol::ids::{Boot, ShardSet, Version};
use bidcast_protocol::retry_memory::RetryMemory;
use bidcast_protocol::storage::{
    ChunkInfo, Completion, LogPosition, RecordInfo, Storage, StoreError, Token, Undecided, Usage,
};
use std::ops::ControlFlow;

/// No request for a chunk buffer or a read is taken while this many answers are owed or waiting.
const ANSWERS_MAX: usize = 4096;

impl<D: Device> Store<D> {
    fn has_room_for_answer(&self) -> bool {
        self.completions.len() + self.chunk_writer.requests() < ANSWERS_MAX
    }

    /// Finds room for a new chunk, and pads its buffer to whole blocks.
    fn place_chunk(
        &mut self,
        ChunkInfo { domain, length, .. }: ChunkInfo,
        buffer: &mut Buffer<D::Memory>,
    ) -> Result<StoredChunk, StoreError> {
        if self.failed {
            return Err(StoreError::Device);
        }
        if length == 0 || buffer.payload != (0..length as usize) {
            return Err(StoreError::Corrupt);
        }
        let padded_bytes = padded(length as usize);
        if padded_bytes as u64 > self.free_bytes() {
            return Err(StoreError::Full);
        }
        let span = self.space.take_span(padded_bytes as u64).ok_or(StoreError::Full)?;
        buffer.memory.as_mut()[length as usize..padded_bytes].fill(0);
        Ok(StoredChunk { domain, length, checksum: checksum(buffer.as_ref()), span })
    }
}

impl<D: Device> Storage for Store<D> {
    type Buffer = Buffer<D::Memory>;

    fn boot(&self) -> Boot {
        self.boot
    }

    fn usage(&self) -> Usage {
        let totals = self.index.totals();
        Usage {
            capacity_bytes: self.space.geometry().size_bytes(),
            free_bytes: self.free_bytes(),
            live_bytes: totals.live_bytes,
            records: totals.records,
            chunks: totals.chunks,
            errors: self.errors,
            failed: self.failed,
        }
    }

    fn highest_version(&self) -> Version {
        self.highest_version
    }

    fn take_undecided(&mut self) -> Vec<Undecided> {
        std::mem::take(&mut self.recovered_undecided)
    }

    fn retry_memory(&mut self) -> &mut RetryMemory {
        &mut self.retry_memory
    }

    fn prepare(&mut self, entry: &Entry) -> Result<LogPosition, StoreError> {
        if self.failed {
            return Err(StoreError::Device);
        }
        let position = self.log.next_position();
        let item = Item::Prepared(position, *entry);
        let length = item.length();
        let needed_bytes = (padded(HEADER_BYTES + length) + BLOCK_BYTES) as u64;
        let room_bytes = self.log.room_bytes(&self.space);
        if needed_bytes > room_bytes || !entry.is_within_bounds() {
            return Err(StoreError::Full);
        }
        // Marks go first: if this entry survives a crash, so must every earlier commit.
        self.needs_poll = true;
        self.ledger.log_marks(&mut self.log, &mut self.queue, &mut self.space)?;
        if needed_bytes + self.owed_bytes() > self.log.room_bytes(&self.space)
            || !self.ledger.has_room(length)
        {
            return Err(StoreError::Busy);
        }
        let place = self.log.append(&mut self.queue, &mut self.space, &item, length)?;
        self.ledger.prepare(position, place);
        self.highest_version = self.highest_version.max(entry.outcome.version);
        self.retry_memory.remember(entry.request, entry.outcome);
        Ok(position)
    }

    fn durable(&self) -> LogPosition {
        self.log.durable().position
    }

    fn commit(&mut self, position: LogPosition, entry: &Entry) {
        debug_assert!(position <= self.durable(), "only a durable entry may be committed");
        if let Some(place) = self.ledger.commit(position, self.now) {
            self.index.apply(entry, place);
        }
    }

    fn record(&self, address: Address, key: RecordKey) -> Option<RecordInfo> {
        self.index.record(address, key).map(|(info, _)| info)
    }

    fn scan(
        &self,
        shards: ShardSet,
        from: RecordKey,
        visit: &mut dyn FnMut(RecordKey, RecordInfo) -> ControlFlow<()>,
    ) {
        self.index.scan(shards, from, visit);
    }

    fn read_record(
        &mut self,
        address: Address,
        key: RecordKey,
        token: Token,
    ) -> Result<Option<&[u8]>, StoreError> {
        let (info, place) = self.index.record(address, key).ok_or(StoreError::Missing)?;
        if info.summary.is_none() {
            return Ok(Some(&[]));
        }
        if !self.has_room_for_answer() {
            return Err(StoreError::Busy);
        }
        self.reader.read_record(&mut self.queue, token, place)?;
        self.needs_poll = true;
        Ok(None)
    }

    fn chunk(&self, id: &ChunkId) -> Option<ChunkInfo> {
        let chunk = self.index.chunk(id)?;
        Some(ChunkInfo { id: *id, domain: chunk.domain, length: chunk.length })
    }

    fn chunk_buffer(&mut self, length: u32) -> Option<Self::Buffer> {
        self.has_room_for_answer()
            .then(|| self.queue.buffer(Purpose::ChunkWrite, length as usize))?
    }

    fn write_chunk(&mut self, info: ChunkInfo, mut buffer: Self::Buffer, token: Token) {
        self.needs_poll = true;
        if self.index.chunk(&info.id).is_some() {
            self.completions.push_back(Completion::ChunkWritten(token, Ok(())));
        } else if !self.chunk_writer.follow(info.id, token) {
            match self.place_chunk(info, &mut buffer) {
                Ok(chunk) => return self.chunk_writer.push(token, info.id, chunk, buffer),
                Err(error) => {
                    self.completions.push_back(Completion::ChunkWritten(token, Err(error)))
                }
            }
        }
        self.queue.release(buffer);
    }

    fn read_chunk(&mut self, id: &ChunkId, token: Token) -> Result<(), StoreError> {
        let chunk = self.index.chunk(id).ok_or(StoreError::Missing)?.clone();
        if !self.has_room_for_answer() {
            return Err(StoreError::Busy);
        }
        self.reader.read_chunk(&mut self.queue, token, *id, chunk)?;
        self.needs_poll = true;
        Ok(())
    }

    fn release(&mut self, buffer: Self::Buffer) {
        self.queue.release(buffer);
    }

    fn poll_completion(&mut self) -> Option<Completion<Self::Buffer>> {
        self.completions.pop_front()
    }
}
