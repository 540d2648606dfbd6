//! Group commit: gathers items into batches and writes them durably, one batch at a time.
//!
//! Because a batch is written only when the one before it is durable, a power loss can tear only
//! the last, and a batch on the device vouches for all that precede it.

mod anchor;
mod ledger;
mod zeroing;

pub use anchor::AnchorWriter;
pub use ledger::Ledger;

use crate::buffers::{Buffer, Purpose};
use crate::device::Device;
use crate::format::batch::{
    BATCH_BYTES_MAX, HEADER_BYTES, Header, Item, Place, ROOM_BYTES_MIN, Tail,
};
use crate::format::{Salt, narrow, padded};
use crate::queue::{Job, Queue};
use crate::space::Space;
use bidcast_protocol::ids::Boot;
use bidcast_protocol::storage::{LogPosition, StoreError};
use std::collections::VecDeque;
use zeroing::Zeroing;

/// How far the log has come at the end of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub sequence: u64,
    /// Of the last entry in this batch or before it.
    pub position: LogPosition,
}

struct Sealed<Memory> {
    offset: u64,
    buffer: Buffer<Memory>,
    progress: Progress,
}

pub struct Log<Memory> {
    salt: Salt,
    boot: Boot,
    /// The place of the batch that is gathering.
    tail: Tail,
    /// Its payload is the header and the items so far.
    gathering: Option<Buffer<Memory>>,
    /// Batches that filled up while an earlier one was being written.
    sealed: VecDeque<Sealed<Memory>>,
    writing: Option<Progress>,
    durable: Progress,
    last_position: LogPosition,
    zeroing: Zeroing,
}

impl<Memory: AsRef<[u8]> + AsMut<[u8]>> Log<Memory> {
    /// Goes on with a log that is durable up to `tail`.
    pub fn new(
        salt: Salt,
        boot: Boot,
        mut tail: Tail,
        last_position: LogPosition,
        space: &mut Space,
    ) -> Self {
        tail.next_segment = tail.next_segment.or_else(|| space.take_segment());
        Self {
            salt,
            boot,
            tail,
            gathering: None,
            sealed: VecDeque::new(),
            writing: None,
            durable: Progress { sequence: tail.sequence - 1, position: last_position },
            last_position,
            zeroing: Zeroing::new(&tail),
        }
    }

    pub fn durable(&self) -> Progress {
        self.durable
    }

    /// The position for the next entry.
    pub fn next_position(&self) -> LogPosition {
        LogPosition(self.last_position.0 + 1)
    }

    /// The sequence number of the batch that took the last item.
    pub fn gathering_sequence(&self) -> u64 {
        self.tail.sequence
    }

    pub fn is_gathering(&self) -> bool {
        self.gathering.is_some()
    }

    /// How much of the tail's segment is taken.
    pub fn used_bytes(&self) -> u64 {
        self.tail.used_bytes + padded(self.gathered_bytes()) as u64
    }

    /// The bytes of batches that are sure to fit, the reserve included.
    pub fn room_bytes(&self, space: &Space) -> u64 {
        let usable_bytes = space.geometry().segment_bytes - ROOM_BYTES_MIN as u64;
        let segments = space.free_segments() + u64::from(self.tail.next_segment.is_some());
        segments * usable_bytes + usable_bytes.saturating_sub(self.used_bytes())
    }

    /// Adds `item`, of `length`, to the batch that is gathering.
    pub fn append<D: Device<Memory = Memory>>(
        &mut self,
        queue: &mut Queue<D>,
        space: &mut Space,
        item: &Item,
        length: usize,
    ) -> Result<Place, StoreError> {
        let geometry = space.geometry();
        let capacity = |tail: &Tail| narrow(tail.room_bytes(geometry)).min(BATCH_BYTES_MAX);
        if self.gathered_bytes() + length > capacity(&self.tail) {
            self.seal(space);
        }
        let buffer = match &mut self.gathering {
            Some(buffer) => buffer,
            None if HEADER_BYTES + length > capacity(&self.tail) => return Err(StoreError::Full),
            none => {
                none.insert(queue.buffer(Purpose::Batch, HEADER_BYTES).ok_or(StoreError::Busy)?)
            }
        };
        let start = buffer.payload.end;
        buffer.payload.end += length;
        if let Item::Prepared(position, _) = item {
            self.last_position = *position;
        }
        let offset = self.tail.offset(geometry) + start as u64;
        Ok(item.emit(self.salt, offset, &mut buffer.as_mut()[start..]))
    }

    /// Writes the next batch, unless one is being written.
    pub fn submit<D: Device<Memory = Memory>>(&mut self, queue: &mut Queue<D>, space: &mut Space) {
        if self.writing.is_some() {
            return;
        }
        if self.sealed.is_empty() {
            self.seal(space);
        }
        let is_clear = |batch: &mut Sealed<Memory>| {
            !self.zeroing.overlaps(batch.offset, padded(batch.buffer.payload.end))
        };
        if let Some(Sealed { offset, buffer, progress }) = self.sealed.pop_front_if(is_clear) {
            let range = 0..padded(buffer.payload.end);
            queue.transfer(Job::Batch, offset, buffer, range);
            self.writing = Some(progress);
            self.zeroing.submit(queue, space.geometry(), &self.tail);
        }
    }

    /// The batch that was being written is durable.
    pub fn handle_written(&mut self) {
        self.durable = self.writing.take().unwrap_or(self.durable);
    }

    pub fn handle_zeroed(&mut self) {
        self.zeroing.handle_written();
    }

    fn gathered_bytes(&self) -> usize {
        self.gathering.as_ref().map_or(0, |buffer| buffer.payload.end)
    }

    fn seal(&mut self, space: &mut Space) {
        let Some(mut buffer) = self.gathering.take() else { return };
        let (offset, length) = (self.tail.offset(space.geometry()), buffer.payload.end);
        Header::emit(self.salt, offset, &self.tail, self.boot.0, buffer.as_mut());
        buffer.memory.as_mut()[length..padded(length)].fill(0);
        let progress = Progress { sequence: self.tail.sequence, position: self.last_position };
        self.sealed.push_back(Sealed { offset, buffer, progress });
        self.tail.advance(space.geometry(), length);
        self.zeroing.follow(space.geometry(), &self.tail);
        self.tail.next_segment = self.tail.next_segment.or_else(|| space.take_segment());
    }
}
