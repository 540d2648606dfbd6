//! A read cache for the values of records: a ring of bytes, and a table of places in it.
//!
//! A value is cached under its version and the place of its item, which name one value for good,
//! so nothing is ever invalidated. The oldest value is overwritten first, and one that is read
//! shortly before that is moved to the front. All memory is allocated at the start.

use crate::format::item::Place;
use crate::format::narrow;
use bidcast_protocol::ids::Version;
use memmap2::{Advice, MmapMut};
use std::hash::BuildHasher;
use std::ops::Range;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

const WAYS: usize = 6;
/// The table is this fraction of the memory.
const TABLE_SHARE: usize = 16;
const LINE_BYTES: usize = 64;
/// So much of a value is fetched ahead. The processor follows a longer one by itself.
const WARM_BYTES: usize = 512;
const LABEL_BYTES: usize = size_of::<Label>();

/// What precedes a value in the ring.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Label {
    place: Place,
    version: U64,
    value_bytes: U32,
}

/// One line of the processor's cache.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Row {
    /// Positions in the ring, which count on past its end. One that the front has lapped is void.
    positions: [U64; WAYS],
    /// Part of each place's hash, which spares looking at the labels of the others.
    tags: [U16; WAYS],
    padding: [u8; LINE_BYTES - 10 * WAYS],
}

pub struct Cache {
    /// The rows, and then the ring. There is none if it would be too small, or can't be had.
    memory: Option<MmapMut>,
    rows: usize,
    ring_bytes: u64,
    front: u64,
}

impl Cache {
    pub fn new(bytes: usize) -> Self {
        let rows = bytes / TABLE_SHARE / LINE_BYTES;
        let memory = (rows > 0).then(|| MmapMut::map_anon(bytes).ok()).flatten();
        // Reads are scattered, and would each miss the TLB. A kernel may refuse, which is harmless.
        memory.iter().for_each(|it| _ = it.advise(Advice::HugePage));
        let ring_bytes = (bytes - rows * LINE_BYTES) as u64;
        // The front starts beyond the first lap, so that the zeros in the table are void.
        Self { memory, rows, ring_bytes, front: 2 * ring_bytes }
    }

    /// Where the value is, for [`Cache::bytes`].
    pub fn find(&mut self, place: Place, version: Version) -> Option<Range<usize>> {
        let (way, position, mut entry) = self.candidates(place).find_map(|(way, position)| {
            let start = self.at(position);
            let (label, _) = Label::ref_from_prefix(&self.memory()[start..]).ok()?;
            let end = start + LABEL_BYTES + label.value_bytes.get() as usize;
            let is_it = label.place == place && label.version == version.0;
            is_it.then_some((way, position, start..end))
        })?;
        if self.front - position > self.ring_bytes / 4 * 3 {
            let start = self.advance(place, way, entry.len())?;
            self.memory.as_mut()?.copy_within(entry.clone(), start);
            entry = start..start + entry.len();
        }
        Some(entry.start + LABEL_BYTES..entry.end)
    }

    pub fn bytes(&self, range: Range<usize>) -> &[u8] {
        &self.memory()[range]
    }

    /// Touches what finding these places, each with a value of about so many bytes, would read.
    /// The short loops let the processor wait for many lines at once.
    pub fn warm(&self, places: &[(Place, usize)]) {
        let rows = places.iter().filter_map(|&(place, _)| self.row(place));
        let mut sum = rows.fold(0, |sum, (row, _)| sum ^ row.padding[0]);
        for &(place, bytes) in places {
            let Some((_, position)) = self.candidates(place).next() else { continue };
            let entry =
                self.memory()[self.at(position)..].iter().take(LABEL_BYTES + bytes.min(WARM_BYTES));
            sum = entry.step_by(LINE_BYTES).fold(sum, |sum, byte| sum ^ byte);
        }
        std::hint::black_box(sum);
    }

    /// Keeps a value, unless it would push out a large part of the rest.
    pub fn insert(&mut self, place: Place, version: Version, value: &[u8]) {
        let length = LABEL_BYTES + value.len();
        if length as u64 <= self.ring_bytes / 8
            && self.find(place, version).is_none()
            && let Some((row, _)) = self.row(place)
            && let Some(way) = (0..WAYS).min_by_key(|&way| row.positions[way].get())
            && let Ok(value_bytes) = u32::try_from(value.len())
            && let Some(start) = self.advance(place, way, length)
            && let Some(memory) = &mut self.memory
        {
            let label = Label { place, version: version.0.into(), value_bytes: value_bytes.into() };
            memory[start..][..LABEL_BYTES].copy_from_slice(label.as_bytes());
            memory[start + LABEL_BYTES..][..value.len()].copy_from_slice(value);
        }
    }

    fn memory(&self) -> &[u8] {
        self.memory.as_deref().unwrap_or_default()
    }

    /// Where the row of `place` starts, and its tag.
    fn locate(&self, place: Place) -> (usize, U16) {
        let hash = rustc_hash::FxBuildHasher.hash_one(place.as_bytes());
        let [.., high, highest] = hash.to_le_bytes();
        let row = ((hash & u64::from(u32::MAX)) * self.rows as u64) >> 32;
        (narrow(row) * LINE_BYTES, U16::from_bytes([high, highest]))
    }

    fn row(&self, place: Place) -> Option<(&Row, U16)> {
        let (start, tag) = self.locate(place);
        Some((Row::ref_from_prefix(self.memory().get(start..)?).ok()?.0, tag))
    }

    /// The ways that may hold `place`, each with its position.
    fn candidates(&self, place: Place) -> impl Iterator<Item = (usize, u64)> {
        let row = self.row(place);
        (0..WAYS).filter_map(move |way| {
            let position = row.filter(|(row, tag)| row.tags[way] == *tag)?.0.positions[way].get();
            (self.front - position <= self.ring_bytes).then_some((way, position))
        })
    }

    fn at(&self, position: u64) -> usize {
        self.rows * LINE_BYTES + narrow(position % self.ring_bytes)
    }

    /// Takes `length` contiguous bytes at the front for a way of `place`, and returns their start.
    fn advance(&mut self, place: Place, way: usize, length: usize) -> Option<usize> {
        if self.front % self.ring_bytes + length as u64 > self.ring_bytes {
            self.front = self.front.next_multiple_of(self.ring_bytes);
        }
        let ((start, tag), position) = (self.locate(place), self.front);
        let (row, _) = Row::mut_from_prefix(&mut self.memory.as_mut()?[start..]).ok()?;
        (row.positions[way], row.tags[way]) = (position.into(), tag);
        self.front += length as u64;
        Some(self.at(position))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_returns_the_right_value_or_none_and_keeps_what_is_read_often() {
        let (mut cache, mut random) = (Cache::new(64 << 10), fastrand::Rng::with_seed(1));
        let place = |number: u8| Place::from((u64::from(number) * 4096, 100, [number; 4]));
        let value = |number: u8| vec![number; usize::from(number) * 13];
        let mut hits = [0; 256];
        for step in 0..20_000 {
            let number = if step % 4 == 0 { 200 } else { random.u8(..) };
            assert!(cache.find(place(number), Version(2)).is_none());
            match cache.find(place(number), Version(1)) {
                Some(range) => {
                    assert_eq!(cache.bytes(range), value(number));
                    hits[usize::from(number)] += 1;
                }
                None => cache.insert(place(number), Version(1), &value(number)),
            }
        }
        assert!(hits[200] > 4990 && hits[100] < 30, "{hits:?}");
    }
}
