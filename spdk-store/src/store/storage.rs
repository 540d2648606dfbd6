//! The store's side of the contract with the protocols.

use super::Store;
use crate::buffers::{Buffer, Purpose};
use crate::device::Device;
use crate::format::item::{Item, Note};
use crate::format::padded;
use crate::index::Slot;
use crate::keeper::Keeper;
use crate::parts::Parts;
use crate::reader::Target;
use crate::space::Hold;
use bidcast_protocol::entry::{Entry, Verdict};
use bidcast_protocol::hash::{Address, ChunkId, RecordKey};
use bidcast_protocol::ids::{Boot, ShardSet, Version};
use bidcast_protocol::retry_memory::{Remembered, RetryMemory};
use bidcast_protocol::storage::{
    ChunkInfo, Completion, Damage, Fact, LogPosition, RecordInfo, Storage, StoreError, Token,
    Undecided, Usage,
};
use std::ops::ControlFlow;

/// The deletion of a chunk, to ask [`Store::is_durable`] about. Later ones are greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deletion(u64);

impl<D: Device> Store<D> {
    /// Stands for every deletion of a chunk so far.
    pub fn last_deletion(&self) -> Deletion {
        Deletion(self.parts.log.last_sequence())
    }

    /// Whether a deletion since this opening, and each before it, would survive a power loss.
    pub fn is_durable(&self, deletion: Deletion) -> bool {
        deletion.0 <= self.parts.log.durable().sequence
    }

    /// Whether even the reserve is used up.
    pub(super) fn is_exhausted(&self) -> bool {
        self.parts.budget.is_exhausted(&self.parts.space, self.parts.pending_bytes())
    }

    fn free_bytes(&self) -> u64 {
        let Parts { budget, space, .. } = &self.parts;
        if self.failed { 0 } else { budget.free_bytes(space, self.parts.pending_bytes()) }
    }

    pub(super) fn begin_write(
        &mut self,
        address: impl FnOnce() -> Option<Address>,
    ) -> Result<(), StoreError> {
        let shards = self.parts.shards;
        if self.failed {
            return Err(StoreError::Device);
        }
        if shards != ShardSet::ALL && address().is_some_and(|it| shards.0 >> it.shard().0 & 1 == 0)
        {
            return Err(StoreError::Missing);
        }
        self.needs_poll = true;
        self.upkeep.note_request();
        Ok(())
    }

    /// A write waits while upkeep needs the free segments. If upkeep has run out of garbage, one
    /// that only makes more may take some of them.
    pub(super) fn check_room(&self, only_frees: bool) -> Result<(), StoreError> {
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
            tombstones: totals.tombstones,
            damaged: self.parts.damaged(),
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
        self.begin_write(|| Some(entry.key.address()))?;
        if !entry.is_within_bounds() || self.is_exhausted() && self.would_grow(entry) {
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
        Ok(position)
    }

    fn durable(&self) -> LogPosition {
        self.parts.log.durable().position
    }

    fn commit(&mut self, position: LogPosition, entry: &Entry) {
        debug_assert!(position <= self.durable(), "only a durable entry may be committed");
        let parts = &mut self.parts;
        let Some(place) = parts.ledger.decide(position, true, self.now) else { return };
        let slot = Slot::for_entry(entry, place);
        slot.inspect(|&slot| parts.raise(entry.key, slot));
        if self.caches_writes && entry.outcome.verdict == Verdict::Stored {
            self.cache.insert(place, entry.outcome.version, entry.value);
        }
        let address = slot.map_or_else(|| entry.key.address(), |slot| slot.address());
        let Entry { request, outcome, .. } = *entry;
        parts.retry_memory.remember(Remembered { request, address, outcome });
        parts.space.release(parts.space.geometry().segment_at(place.offset()), Hold::Use);
        self.decided_after = Some(parts.log.last_position());
        self.upkeep.note_request();
    }

    fn discard(&mut self, position: LogPosition) {
        let Parts { ledger, space, log, .. } = &mut self.parts;
        let Some(place) = ledger.decide(position, false, self.now) else { return };
        self.decided_after = Some(log.last_position());
        space.release(space.geometry().segment_at(place.offset()), Hold::Use);
        self.upkeep.note_request();
    }

    fn learn(&mut self, fact: &Fact) -> Result<LogPosition, StoreError> {
        self.learn_fact(fact)
    }

    fn record(&self, address: Address, key: RecordKey) -> Option<RecordInfo> {
        let index = &self.parts.index;
        index.find(address, key).map(|handle| self.parts.record_info(index.slot(handle)))
    }

    fn warm(&self, addresses: &[Address]) {
        self.warm_records(addresses);
    }

    fn scan(
        &self,
        shards: ShardSet,
        from: RecordKey,
        visit: &mut dyn FnMut(RecordKey, RecordInfo) -> ControlFlow<()>,
    ) {
        self.parts
            .index
            .scan(shards, from, &mut |key, slot| visit(key, self.parts.record_info(slot)));
    }

    fn read_record(
        &mut self,
        address: Address,
        key: RecordKey,
        token: Token,
    ) -> Result<Option<&[u8]>, StoreError> {
        let Some(slot) = self.readable(address, key)? else { return Ok(Some(&[])) };
        let (place, version) = (slot.place, slot.version());
        if let Some(range) = self.cache.find(place, version) {
            return Ok(Some(self.cache.bytes(range)));
        }
        if self.is_unwritten(&slot) {
            return Err(if self.failed { StoreError::Device } else { StoreError::Busy });
        }
        self.start_read(Target::Record { token, address, place, cached_as: Some(version) })?;
        Ok(None)
    }

    fn check_record(
        &mut self,
        address: Address,
        key: RecordKey,
        token: Token,
    ) -> Result<bool, StoreError> {
        let slot = self.readable(address, key)?.filter(|slot| !self.is_unwritten(slot));
        let Some(Slot { place, .. }) = slot else { return Ok(false) };
        self.start_read(Target::Record { token, address, place, cached_as: None })?;
        Ok(true)
    }

    fn chunk(&self, id: &ChunkId) -> Option<ChunkInfo> {
        let chunk = self.parts.index.chunk(id).filter(|_| !self.parts.findings.chunks.has(id))?;
        Some(chunk.info(*id))
    }

    fn scan_chunks(
        &self,
        shards: ShardSet,
        from: &ChunkId,
        visit: &mut dyn FnMut(ChunkInfo, bool) -> ControlFlow<()>,
    ) {
        let Parts { index, findings, .. } = &self.parts;
        index.scan_chunks(shards, from, &mut |it, is_lost| {
            visit(it, is_lost || findings.chunks.has(&it.id))
        });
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
            let begun = self.begin_write(|| Some(info.id.address()));
            match begun.and_then(|()| self.check_chunk(info.length, &buffer)) {
                Ok(()) => return self.parts.chunk_writer.push(token, info, buffer),
                refusal => self.completions.push_back(Completion::ChunkWritten(token, refusal)),
            }
        }
        self.parts.queue.release(buffer);
    }

    fn read_chunk(&mut self, id: &ChunkId, token: Token) -> Result<(), StoreError> {
        let chunk = self.parts.index.chunk(id).ok_or(StoreError::Missing)?.clone();
        self.start_read(Target::Chunk { token: Some(token), id: *id, chunk })
    }

    fn delete_chunk(&mut self, id: &ChunkId) -> Result<(), StoreError> {
        self.begin_write(|| Some(id.address()))?;
        if self.parts.chunk_writer.has(id) {
            return Err(StoreError::Busy);
        }
        if self.parts.index.chunk(id).is_some() || self.parts.index.is_chunk_lost(id) {
            self.check_room(true)?;
            let parts = &mut self.parts;
            parts.append(&Item::Note(Note::ChunkDeleted(*id)))?;
            parts.findings.chunks.clear(id);
            parts.index.remove_chunk(id).inspect(|old| parts.space.remove_chunk(old));
        }
        self.parts.log.hurry();
        Ok(())
    }

    fn damage(&self, visit: &mut dyn FnMut(Damage) -> ControlFlow<()>) {
        _ = self.parts.damage().try_for_each(visit);
    }

    fn refresh(&mut self) {
        // Publishing the checkpoint rewrites both anchors.
        self.upkeep.checkpointer.is_wanted = true;
        self.keeper.iter_mut().for_each(Keeper::refresh);
        self.needs_poll = true;
    }

    fn take_state(&mut self) -> Vec<u8> {
        self.keeper.as_mut().map(Keeper::take_found).unwrap_or_default()
    }

    fn save_state(&mut self, state: &[u8]) -> Result<(), StoreError> {
        if self.failed {
            self.has_refused_save = true;
            return Err(StoreError::Device);
        }
        self.needs_poll = true;
        self.keeper.as_mut().ok_or(StoreError::Missing)?.save(state)
    }

    fn is_state_saved(&self) -> bool {
        !self.has_refused_save && !self.keeper.as_ref().is_some_and(Keeper::is_saving)
    }

    fn release(&mut self, buffer: Self::Buffer) {
        self.parts.queue.release(buffer);
    }

    fn poll_completion(&mut self) -> Option<Completion<Self::Buffer>> {
        self.completions.pop_front()
    }
}
