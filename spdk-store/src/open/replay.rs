//! Rebuilds the index from the log, and tells a torn tail from damage.

use super::OpenError;
use super::blocking::Blocking;
use crate::device::Device;
use crate::format::batch::{
    BATCH_BYTES_MAX, HEADER_BYTES, Header, Item, Place, Tail, UNDECIDED_BYTES_MAX,
    UNDECIDED_ENTRIES_MAX,
};
use crate::format::chunk::StoredChunk;
use crate::format::head::Anchor;
use crate::format::{BLOCK_BYTES, Geometry, Salt, Segment, narrow};
use crate::index::Index;
use crate::space::Use;
use bidcast_protocol::codec;
use bidcast_protocol::entry::Entry;
use bidcast_protocol::ids::{Boot, Version};
use bidcast_protocol::retry_memory::RetryMemory;
use bidcast_protocol::storage::LogPosition;
use std::collections::BTreeMap;

/// What the log amounts to.
pub struct Replayed {
    pub index: Index,
    pub retry_memory: RetryMemory,
    /// With each encoded entry.
    pub undecided: BTreeMap<LogPosition, (Place, Vec<u8>)>,
    pub highest_version: Version,
    pub last_position: LogPosition,
    pub tail: Tail,
    /// Of the last batch.
    pub boot: Boot,
    /// One for each segment.
    pub uses: Vec<Use>,
    undecided_bytes: usize,
    salt: Salt,
    geometry: Geometry,
}

pub fn replay(
    device: &mut Blocking<impl Device>,
    salt: Salt,
    geometry: Geometry,
    anchor: Anchor,
    retry_slots: usize,
) -> Result<Replayed, OpenError> {
    let mut log = Replayed::new(salt, geometry, retry_slots);
    let offset = loop {
        let (offset, room_bytes) = (log.tail.offset(geometry), log.tail.room_bytes(geometry));
        let length = narrow(room_bytes).min(BATCH_BYTES_MAX);
        if length == 0 {
            break offset;
        }
        let bytes = device.read(offset, length, offset + room_bytes)?;
        let batch = Header::parse(salt, offset, bytes)
            .filter(|header| header.sequence == log.tail.sequence && header.boot >= log.boot.0)
            .and_then(|header| Some((header, header.items(salt, offset, bytes)?)));
        let Some((header, items)) = batch else { break offset };
        log.apply_batch(offset, &header, items)
            .ok_or(OpenError::Damaged { offset, what: "a batch of its log makes no sense" })?;
    };
    if log.tail.sequence <= anchor.durable_sequence || log.has_later_batch(device)? {
        let what = "a batch of its log that was durable fails its checksum";
        return Err(OpenError::Damaged { offset, what });
    }
    Ok(log)
}

impl Replayed {
    fn new(salt: Salt, geometry: Geometry, retry_slots: usize) -> Self {
        let mut uses = vec![Use::Free; geometry.segment_count as usize];
        uses[0] = Use::Head;
        uses[Tail::FIRST.segment.0 as usize] = Use::Log;
        Self {
            index: Index::new(salt.0),
            retry_memory: RetryMemory::new(retry_slots),
            undecided: BTreeMap::new(),
            highest_version: Version(0),
            last_position: LogPosition(0),
            tail: Tail::FIRST,
            boot: Boot(0),
            uses,
            undecided_bytes: 0,
            salt,
            geometry,
        }
    }

    /// Whether a batch follows the one that is missing at the tail, which was then durable.
    fn has_later_batch(&self, device: &mut Blocking<impl Device>) -> Result<bool, OpenError> {
        let here = (self.tail.offset(self.geometry), self.tail.room_bytes(self.geometry));
        let next = self.tail.next_segment.map(|it| self.geometry.start(it));
        let next = next.map(|start| (start, self.geometry.segment_bytes));
        for (start, room_bytes) in [here].into_iter().chain(next).filter(|it| it.1 > 0) {
            let length = narrow(room_bytes).min(2 * BATCH_BYTES_MAX);
            let blocks = device.read(start, length, start + length as u64)?.chunks(BLOCK_BYTES);
            let mut headers = blocks
                .zip((start..).step_by(BLOCK_BYTES))
                .filter_map(|(block, offset)| Header::parse(self.salt, offset, block));
            if headers.any(|header| header.sequence > self.tail.sequence) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// `None`, here and below, means that no store would have written this.
    fn apply_batch(&mut self, offset: u64, header: &Header, mut items: &[u8]) -> Option<()> {
        if header.next_segment() != self.tail.next_segment {
            let next = header.next_segment().filter(|_| self.tail.next_segment.is_none())?;
            *self.use_of(next).filter(|it| **it == Use::Free)? = Use::Log;
            self.tail.next_segment = Some(next);
        }
        let mut offset = offset + HEADER_BYTES as u64;
        while !items.is_empty() {
            let (item, place) = Item::parse(self.salt, offset, items)?;
            match item {
                Item::Prepared(position, entry) => self.prepare(position, &entry, place)?,
                Item::Committed(positions) => {
                    positions.iter().try_for_each(|it| self.commit(LogPosition(it.get())))?;
                }
                Item::Chunk((id, chunk)) => {
                    self.claim(&chunk)?;
                    self.index.insert_chunk(id, chunk);
                }
            }
            items = &items[place.length()..];
            offset += place.length() as u64;
        }
        self.boot = Boot(header.boot.get());
        self.tail.advance(self.geometry, header.length());
        Some(())
    }

    fn prepare(&mut self, position: LogPosition, entry: &Entry, place: Place) -> Option<()> {
        self.undecided_bytes += place.length();
        if position.0 != self.last_position.0 + 1
            || self.undecided.len() >= UNDECIDED_ENTRIES_MAX
            || self.undecided_bytes > UNDECIDED_BYTES_MAX
        {
            return None;
        }
        let mut bytes = Vec::with_capacity(place.length());
        codec::append(entry, &mut bytes);
        self.undecided.insert(position, (place, bytes));
        self.last_position = position;
        self.highest_version = self.highest_version.max(entry.outcome.version);
        self.retry_memory.remember(entry.request, entry.outcome);
        Some(())
    }

    fn commit(&mut self, position: LogPosition) -> Option<()> {
        let (place, bytes) = self.undecided.remove(&position)?;
        self.undecided_bytes -= place.length();
        self.index.apply(&Entry::decode(&bytes).ok()?, place);
        Some(())
    }

    /// Notes the room that `chunk` takes.
    fn claim(&mut self, chunk: &StoredChunk) -> Option<()> {
        chunk.is_valid(self.geometry).then_some(())?;
        let mut rest_bytes = u64::from(chunk.span.skip_bytes) + chunk.padded_bytes() as u64;
        for &segment in &chunk.span.segments {
            let end = rest_bytes.min(self.geometry.segment_bytes);
            rest_bytes -= end;
            let segment_use = self.use_of(segment)?;
            *segment_use = match *segment_use {
                Use::Free => Use::Chunks { used_bytes: end },
                Use::Chunks { used_bytes } => Use::Chunks { used_bytes: used_bytes.max(end) },
                Use::Head | Use::Log => return None,
            };
        }
        Some(())
    }

    fn use_of(&mut self, segment: Segment) -> Option<&mut Use> {
        self.uses.get_mut(segment.0 as usize)
    }
}
