//! Group commit: gathers items into batches and writes them durably, one batch at a time.
//!
//! Because a batch is written only when the one before it is durable, a power loss can tear only
//! the last, and a batch on the device vouches for all that precede it.

mod anchor;
mod ledger;
mod muster;
mod zeroing;

pub use anchor::AnchorWriter;
pub use ledger::{Ledger, UNDECIDED_BYTES_MAX, UNDECIDED_ENTRIES_MAX};

use crate::buffers::{Buffer, Purpose};
use crate::device::Device;
use crate::format::batch::{BATCH_BYTES_MAX, HEADER_BYTES, Header, Tail};
use crate::format::item::{Item, Place};
use crate::format::{BLOCK_BYTES, Geometry, Salt, Segment, narrow, padded};
use crate::queue::{Job, Queue};
use crate::space::{Hold, Kind, Space};
use bidcast_protocol::ids::Boot;
use bidcast_protocol::storage::{LogPosition, StoreError};
use bidcast_protocol::time::Instant;
use muster::Muster;
use std::collections::VecDeque;
use std::ops::Range;
use zeroing::Zeroing;

/// Replaying an item takes about as long as reading this much.
const ITEM_WEIGHT_BYTES: u64 = 1024;

/// How far the log has come at the end of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub sequence: u64,
    /// Of the last entry or fact in this batch or before it.
    pub position: LogPosition,
}

/// The part of the log that has been written since the last checkpoint began.
#[derive(Debug, Default)]
pub struct Stretch {
    /// The segments that it has left. Each has a hold for replay.
    pub segments: Vec<Segment>,
    pub bytes: u64,
    pub items: u64,
}

impl Stretch {
    /// So that no write waits for the list to grow. A store has about this many segments.
    fn with_room(mut self) -> Self {
        self.segments.reserve(1024);
        self
    }
}

impl Stretch {
    /// A measure of the time that replaying it takes.
    pub fn weight_bytes(&self) -> u64 {
        self.bytes + self.items * ITEM_WEIGHT_BYTES
    }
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
    /// Somebody waits for that batch, so it is written before it is full.
    is_urgent: bool,
    /// Batches that filled up while an earlier one was being written.
    sealed: VecDeque<Sealed<Memory>>,
    /// With the place of that batch.
    writing: Option<(Progress, Range<u64>)>,
    durable: Progress,
    last_position: LogPosition,
    stretch: Stretch,
    zeroing: Zeroing,
    muster: Muster,
}

impl<Memory: AsRef<[u8]> + AsMut<[u8]>> Log<Memory> {
    /// Goes on with a log that is durable up to `tail`.
    pub fn new(
        salt: Salt,
        boot: Boot,
        tail: Tail,
        last_position: LogPosition,
        stretch: Stretch,
    ) -> Self {
        Self {
            salt,
            boot,
            tail,
            gathering: None,
            is_urgent: false,
            sealed: VecDeque::new(),
            writing: None,
            durable: Progress { sequence: tail.sequence - 1, position: last_position },
            last_position,
            stretch: stretch.with_room(),
            zeroing: Zeroing::new(&tail),
            muster: Muster::default(),
        }
    }

    pub fn durable(&self) -> Progress {
        self.durable
    }

    pub fn last_position(&self) -> LogPosition {
        self.last_position
    }

    /// The sequence number of the batch that took the last item.
    pub fn last_sequence(&self) -> u64 {
        self.tail.sequence - u64::from(self.gathering.is_none())
    }

    pub fn stretch(&self) -> &Stretch {
        &self.stretch
    }

    pub fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    /// Whether a full batch waits for its turn.
    pub fn has_backlog(&self) -> bool {
        !self.sealed.is_empty()
    }

    /// Whether the item at `place` is in a batch that is not yet on the device.
    pub fn is_unwritten(&self, geometry: Geometry, place: Place) -> bool {
        let range = |offset, buffer: &Buffer<Memory>| offset..offset + buffer.payload.end as u64;
        (self.gathering.iter().map(|buffer| range(self.tail.offset(geometry), buffer)))
            .chain(self.sealed.iter().map(|it| range(it.offset, &it.buffer)))
            .chain(self.writing.iter().map(|(_, range)| range.clone()))
            .any(|range| range.contains(&place.offset()))
    }

    /// Whether zeros are on their way to `segment`.
    pub fn is_zeroing(&self, geometry: Geometry, segment: Segment) -> bool {
        self.zeroing.overlaps(geometry.start(segment), narrow(geometry.segment_bytes))
    }

    /// Adds `item` to the batch that is gathering, which waits until it is full or is hurried.
    pub fn append<D: Device<Memory = Memory>>(
        &mut self,
        queue: &mut Queue<D>,
        space: &mut Space,
        item: &Item,
    ) -> Result<Place, StoreError> {
        let (geometry, length) = (space.geometry(), item.length());
        self.tail.next_segment = self.tail.next_segment.or_else(|| space.take(Kind::Log));
        // The last block of a segment is kept for a batch that can say where the log goes on.
        let kept_bytes = if self.tail.next_segment.is_none() { BLOCK_BYTES } else { 0 };
        let room_bytes = narrow(self.tail.room_bytes(geometry)) - kept_bytes;
        let gathered_bytes = self.gathering.as_ref().map_or(0, |buffer| buffer.payload.end);
        if gathered_bytes.max(HEADER_BYTES) + length > room_bytes.min(BATCH_BYTES_MAX) {
            let is_last = padded(gathered_bytes) + HEADER_BYTES + length > room_bytes;
            if is_last && self.tail.next_segment.is_none() {
                return Err(StoreError::Busy);
            }
            self.gather(queue)?;
            self.seal(space, is_last);
        }
        let (salt, offset) = (self.salt, self.tail.offset(geometry));
        let buffer = self.gather(queue)?;
        let start = buffer.payload.end;
        buffer.payload.end += length;
        let place = item.emit(salt, offset + start as u64, &mut buffer.as_mut()[start..]);
        if let Item::Prepared(position, _) | Item::Learned(position, _) = item {
            self.last_position = *position;
        }
        self.stretch.items += 1;
        Ok(place)
    }

    /// Has all that was appended written as soon as can be.
    pub fn hurry(&mut self) {
        self.is_urgent = self.gathering.is_some();
    }

    /// Ends the stretch, for a checkpoint. Returns it, and where the next one starts.
    pub fn cut(&mut self, space: &mut Space) -> (Stretch, Tail) {
        self.seal(space, false);
        (std::mem::replace(&mut self.stretch, Stretch::default().with_room()), self.tail)
    }

    /// When to submit again, if a batch is held back.
    pub fn deadline(&self) -> Instant {
        self.muster.deadline()
    }

    /// Writes the next batch, unless one is being written. It may wait for more entries to join
    /// those that are `undecided`.
    pub fn submit<D: Device<Memory = Memory>>(
        &mut self,
        queue: &mut Queue<D>,
        space: &mut Space,
        now: Instant,
        undecided: usize,
    ) {
        if self.writing.is_some() {
            return;
        }
        if self.sealed.is_empty() && self.is_urgent && !self.muster.holds(now, undecided) {
            self.seal(space, false);
        }
        let is_clear = |batch: &mut Sealed<Memory>| {
            !self.zeroing.overlaps(batch.offset, padded(batch.buffer.payload.end))
        };
        if let Some(Sealed { offset, buffer, progress }) = self.sealed.pop_front_if(is_clear) {
            let range = 0..padded(buffer.payload.end);
            self.writing = Some((progress, offset..offset + range.end as u64));
            self.muster.handle_started(now);
            queue.transfer(Job::Batch, offset, buffer, range);
            self.zeroing.submit(queue, space.geometry(), &self.tail);
        }
    }

    /// The batch that was being written is durable.
    pub fn handle_written(&mut self, now: Instant) {
        self.muster.handle_written(now);
        self.durable = self.writing.take().map_or(self.durable, |(progress, _)| progress);
    }

    pub fn handle_zeroed(&mut self) {
        self.zeroing.handle_written();
    }

    /// The batch that is gathering, which it starts if need be.
    fn gather<D: Device<Memory = Memory>>(
        &mut self,
        queue: &mut Queue<D>,
    ) -> Result<&mut Buffer<Memory>, StoreError> {
        if self.gathering.is_none() {
            self.gathering = queue.buffer(Purpose::Batch, HEADER_BYTES);
        }
        self.gathering.as_mut().ok_or(StoreError::Busy)
    }

    fn seal(&mut self, space: &mut Space, is_last: bool) {
        let Some(mut buffer) = self.gathering.take() else { return };
        let geometry = space.geometry();
        let (offset, length) = (self.tail.offset(geometry), buffer.payload.end);
        let is_last = is_last || padded(length) as u64 == self.tail.room_bytes(geometry);
        Header::emit(self.salt, offset, &self.tail, self.boot.0, is_last, buffer.as_mut());
        buffer.memory.as_mut()[length..padded(length)].fill(0);
        let progress = Progress { sequence: self.tail.sequence, position: self.last_position };
        self.sealed.push_back(Sealed { offset, buffer, progress });
        self.is_urgent = false;
        self.stretch.bytes += padded(length) as u64;
        if let Some(left) = self.tail.advance(length, is_last) {
            space.hold(left, Hold::Replay);
            space.release(left, Hold::Use);
            self.stretch.segments.push(left);
            self.zeroing.follow(geometry, &self.tail);
        }
    }
}
