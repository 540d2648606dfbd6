//! Starts the reads that the protocols ask for.

use super::Store;
use crate::device::Device;
use crate::format::narrow;
use crate::index::Slot;
use crate::parts::Parts;
use crate::reader::Target;
use arrayvec::ArrayVec;
use bidcast_protocol::hash::{Address, RecordKey};
use bidcast_protocol::storage::{StoreError, WARM_MAX};

/// No request for a chunk buffer or a read is taken while this many answers are owed or waiting.
const ANSWERS_MAX: usize = 4096;

impl<D: Device> Store<D> {
    pub(super) fn has_room_for_answer(&self) -> bool {
        self.completions.len() + self.parts.chunk_writer.requests() < ANSWERS_MAX
    }

    /// The slot of a key whose value can be read, or `None` for a tombstone.
    pub(super) fn readable(
        &self,
        address: Address,
        key: RecordKey,
    ) -> Result<Option<Slot>, StoreError> {
        let index = &self.parts.index;
        let slot = index.slot(index.find(address, key).ok_or(StoreError::Missing)?);
        if slot.is_lost() { Err(StoreError::Corrupt) } else { Ok(slot.live_bytes().map(|_| *slot)) }
    }

    /// Goes through the tables, the slots and the cache one after the other, each for all of
    /// `addresses`, so that their misses in the processor's cache overlap.
    pub(super) fn warm_records(&self, addresses: &[Address]) {
        let index = &self.parts.index;
        let handles = addresses.iter().take(WARM_MAX).filter_map(|&it| index.guess(it));
        let handles: ArrayVec<_, WARM_MAX> = handles.collect();
        let slots = handles.iter().map(|&handle| index.slot(handle));
        let places = slots.map(|slot| (slot.place, narrow(slot.live_bytes().unwrap_or(0))));
        self.cache.warm(&places.collect::<ArrayVec<_, WARM_MAX>>());
    }

    /// Whether the value was learned, and is not yet on the device.
    pub(super) fn is_unwritten(&self, slot: &Slot) -> bool {
        self.parts.log.is_unwritten(self.parts.space.geometry(), slot.place)
    }

    pub(super) fn start_read(&mut self, target: Target) -> Result<(), StoreError> {
        if !self.has_room_for_answer() {
            return Err(StoreError::Busy);
        }
        let Parts { reader, queue, space, .. } = &mut self.parts;
        reader.start(queue, space, target)?;
        self.needs_poll = true;
        Ok(())
    }
}
