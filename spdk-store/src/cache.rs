//! A read cache for the values of records: a ring of bytes, and a table of places in it.
//!
//! A value is cached under its version and the place of its item, which name one value for good,
//! so nothing is ever invalidated. The oldest value is overwritten first, and one that is read
//! shortly before that is moved to the front. All memory is allocated at the start.

use crate::format::item::Place;
use crate::format::narrow;
use bidcast_protocol::ids::Version;
use std::hash::BuildHasher;
use std::ops::Range;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

const WAYS: usize = 4;
/// The table is this fraction of the memory.
const TABLE_SHARE: usize = 16;
const LABEL_BYTES: usize = size_of::<Label>();

/// What precedes a value in the ring.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Label {
    place: Place,
    version: U64,
    value_bytes: U32,
}

pub struct Cache {
    ring: Vec<u8>,
    /// Positions in the ring, which count on past its end. One that the front has lapped is void.
    table: Vec<u64>,
    front: u64,
}

impl Cache {
    pub fn new(bytes: usize) -> Self {
        let rows = bytes / TABLE_SHARE / size_of::<[u64; WAYS]>();
        let ring = vec![0; if rows == 0 { 0 } else { bytes - bytes / TABLE_SHARE }];
        // The front starts beyond the first lap, so that the zeros in the table are void.
        Self { front: 2 * ring.len() as u64, ring, table: vec![0; rows * WAYS] }
    }

    /// Where the value is, for [`Cache::bytes`].
    pub fn find(&mut self, place: Place, version: Version) -> Option<Range<usize>> {
        let (way, mut entry) = self.ways(place).find_map(|way| {
            let age_bytes = self.front - self.table[way];
            let start = (age_bytes <= self.ring.len() as u64).then(|| self.at(self.table[way]))?;
            let (label, _) = Label::ref_from_prefix(&self.ring[start..]).ok()?;
            let end = start + LABEL_BYTES + label.value_bytes.get() as usize;
            (label.place == place && label.version == version.0).then_some((way, start..end))
        })?;
        if self.front - self.table[way] > self.ring.len() as u64 / 4 * 3 {
            let start = self.advance(way, entry.len());
            self.ring.copy_within(entry.clone(), start);
            entry = start..start + entry.len();
        }
        Some(entry.start + LABEL_BYTES..entry.end)
    }

    pub fn bytes(&self, range: Range<usize>) -> &[u8] {
        &self.ring[range]
    }

    /// Keeps a value, unless it would push out a large part of the rest.
    pub fn insert(&mut self, place: Place, version: Version, value: &[u8]) {
        let length = LABEL_BYTES + value.len();
        if length <= self.ring.len() / 8
            && self.find(place, version).is_none()
            && let Some(way) = self.ways(place).min_by_key(|&way| self.table[way])
            && let Ok(value_bytes) = u32::try_from(value.len())
        {
            let start = self.advance(way, length);
            let label = Label { place, version: version.0.into(), value_bytes: value_bytes.into() };
            self.ring[start..][..LABEL_BYTES].copy_from_slice(label.as_bytes());
            self.ring[start + LABEL_BYTES..][..value.len()].copy_from_slice(value);
        }
    }

    fn ways(&self, place: Place) -> Range<usize> {
        let hash = rustc_hash::FxBuildHasher.hash_one(place.as_bytes());
        let row = hash.checked_rem((self.table.len() / WAYS) as u64).map(narrow);
        row.map_or(0..0, |row| row * WAYS..(row + 1) * WAYS)
    }

    fn at(&self, position: u64) -> usize {
        narrow(position % self.ring.len() as u64)
    }

    /// Takes `length` contiguous bytes at the front for `way`, and returns their start.
    fn advance(&mut self, way: usize, length: usize) -> usize {
        if self.at(self.front) + length > self.ring.len() {
            self.front = self.front.next_multiple_of(self.ring.len() as u64);
        }
        self.table[way] = self.front;
        self.front += length as u64;
        self.at(self.table[way])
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
