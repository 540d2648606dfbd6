//! One shard's records: an arena of slots with their keys, found by hash and walked in order.

use super::order::{HANDLE_BITS, Keys, Order, handle_of};
use super::slot::{BUCKET_BYTES, Slot};
use arrayvec::ArrayVec;
use bidcast_protocol::hash::{Address, RecordKey};
use bidcast_protocol::limits::KEY_BYTES_MAX;
use hashbrown::HashTable;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use zerocopy::{FromBytes, IntoBytes};

/// A shard has many small hash tables, so that none takes long to grow.
const TABLES: usize = 64;
/// An arena is packed when three quarters of it, and at least this much, is vacant.
const VACANT_BYTES_MIN: usize = 4096;

/// Slots and names, end to end. A handle is the offset of a slot.
struct Arena(Vec<u8>);

impl Arena {
    fn get(&self, handle: usize) -> (&Slot, &[u8]) {
        let (slot, rest) = Slot::ref_from_prefix(&self.0[handle..]).expect("a handle has a slot");
        (slot, &rest[..slot.name_bytes()])
    }
}

impl Keys for Arena {
    fn key(&self, handle: usize) -> &[u8] {
        let name_start = handle + size_of::<Slot>();
        &self.0[name_start - BUCKET_BYTES..name_start + self.get(handle).1.len()]
    }
}

pub struct Records {
    arena: Arena,
    /// An item is a tag of the hash above a handle, so a table grows without visiting the arena.
    tables: Vec<HashTable<u64>>,
    order: Order,
    /// During replay, the keys that are not in the order yet.
    unordered: Option<Vec<usize>>,
    /// The keys whose values are lost.
    lost: BTreeSet<usize>,
    /// The slots of removed keys, by the length of the name that each has room for.
    vacancies: BTreeMap<usize, Vec<usize>>,
    vacant_bytes: usize,
    seed: u64,
}

impl Records {
    pub fn new(seed: u64) -> Self {
        let tables = vec![HashTable::new(); TABLES];
        let (arena, order) = (Arena(Vec::new()), Order::new());
        let (unordered, lost, vacancies, vacant_bytes) = Default::default();
        Self { arena, tables, order, unordered, lost, vacancies, vacant_bytes, seed }
    }

    /// The key of `address` whose slot and name are as `is_it` wants them.
    pub fn find(&self, address: Address, is_it: impl Fn(&Slot, &[u8]) -> bool) -> Option<usize> {
        let (table, tag) = self.table_and_tag(address);
        let is_key = |&item: &u64| {
            item >> HANDLE_BITS == tag && {
                let (slot, name) = self.arena.get(handle_of(item));
                is_it(slot, name)
            }
        };
        self.tables[table].find(spread(tag), is_key).copied().map(handle_of)
    }

    pub fn guess(&self, address: Address) -> Option<usize> {
        let (table, tag) = self.table_and_tag(address);
        self.tables[table]
            .find(spread(tag), |item| item >> HANDLE_BITS == tag)
            .copied()
            .map(handle_of)
    }

    pub fn slot(&self, handle: usize) -> &Slot {
        self.arena.get(handle).0
    }

    pub fn key(&self, handle: usize) -> RecordKey<'_> {
        let (slot, name) = self.arena.get(handle);
        RecordKey { bucket: slot.bucket(), name: str::from_utf8(name).expect("it was a str") }
    }

    /// The key as it sorts: the big-endian bucket, then the name.
    pub fn key_bytes(&self, handle: usize) -> &[u8] {
        self.arena.key(handle)
    }

    /// Gives a key another slot.
    pub fn replace(&mut self, handle: usize, slot: Slot) {
        if slot.is_lost() && !slot.is_vacant() {
            self.lost.insert(handle);
        } else {
            self.lost.remove(&handle);
        }
        self.arena.0[handle..][..size_of::<Slot>()].copy_from_slice(slot.as_bytes());
    }

    /// Adds a key that is new. `is_last` promises that it follows all others.
    pub fn insert(&mut self, name: &str, slot: Slot, is_last: bool) {
        let length = size_of::<Slot>() + name.len();
        // While the order is suspended, the list of unordered keys may still name a vacancy.
        let vacancies = self.vacancies.get_mut(&name.len()).filter(|_| self.unordered.is_none());
        let handle = if let Some(handle) = vacancies.and_then(Vec::pop) {
            self.vacant_bytes -= length;
            handle
        } else {
            self.arena.0.resize(self.arena.0.len() + length, 0);
            self.arena.0.len() - length
        };
        self.replace(handle, slot);
        self.arena.0[handle + size_of::<Slot>()..handle + length].copy_from_slice(name.as_bytes());
        let (table, tag) = self.table_and_tag(slot.address());
        let item = tag << HANDLE_BITS | handle as u64;
        self.tables[table].insert_unique(spread(tag), item, |item| spread(item >> HANDLE_BITS));
        if is_last {
            self.order.push(&self.arena, handle);
        } else if let Some(unordered) = &mut self.unordered {
            unordered.push(handle);
        } else {
            self.order.insert(&self.arena, handle);
        }
    }

    /// Forgets a key. That may change every handle.
    pub fn remove(&mut self, handle: usize) {
        let slot = *self.slot(handle);
        let (table, tag) = self.table_and_tag(slot.address());
        let entry = self.tables[table].find_entry(spread(tag), |&item| handle_of(item) == handle);
        entry.expect("every key is in its table").remove();
        self.order.remove(&self.arena, handle);
        self.replace(handle, slot.vacated());
        self.vacancies.entry(slot.name_bytes()).or_default().push(handle);
        self.vacant_bytes += size_of::<Slot>() + slot.name_bytes();
        self.pack_if_sparse();
    }

    /// Leaves new keys out of the order until [`Records::resume_order`], which is faster for many.
    pub fn suspend_order(&mut self) {
        self.unordered = Some(Vec::new());
    }

    pub fn resume_order(&mut self) {
        let mut handles = self.unordered.take().unwrap_or_default();
        handles.retain(|&handle| !self.slot(handle).is_vacant());
        handles.sort_unstable_by_key(|&handle| self.arena.key(handle));
        handles.into_iter().for_each(|handle| self.order.insert(&self.arena, handle));
        self.pack_if_sparse();
    }

    /// Every handle, in the order of the arena.
    pub fn handles(&self) -> impl Iterator<Item = usize> {
        let within = |handle: usize| (handle < self.arena.0.len()).then_some(handle);
        std::iter::successors(within(0), move |&handle| {
            within(handle + size_of::<Slot>() + self.slot(handle).name_bytes())
        })
        .filter(|&handle| !self.slot(handle).is_vacant())
    }

    /// The keys whose values are lost.
    pub fn lost(&self) -> impl Iterator<Item = usize> {
        self.lost.iter().copied()
    }

    /// The handles in key order from `from`, which is as [`Records::key_bytes`] has it.
    pub fn handles_from_bytes(&self, from: &[u8]) -> impl Iterator<Item = usize> + use<'_> {
        self.order.iter_from(&self.arena, from)
    }

    pub fn handles_from(&self, from: RecordKey) -> impl Iterator<Item = usize> + use<'_> {
        // One byte more than the longest key places any name among the keys.
        let name = &from.name.as_bytes()[..from.name.len().min(KEY_BYTES_MAX + 1)];
        let mut key = ArrayVec::<u8, { BUCKET_BYTES + KEY_BYTES_MAX + 1 }>::new();
        key.extend(from.bucket.0.to_be_bytes().into_iter().chain(name.iter().copied()));
        self.handles_from_bytes(&key)
    }

    fn pack_if_sparse(&mut self) {
        let is_sparse = self.vacant_bytes >= VACANT_BYTES_MIN.max(self.arena.0.len() / 4 * 3);
        if is_sparse && self.unordered.is_none() {
            let mut packed = Self::new(self.seed);
            for handle in self.handles_from_bytes(&[]) {
                packed.insert(self.key(handle).name, *self.slot(handle), true);
            }
            *self = packed;
        }
    }

    /// Mixes an address, whose high and low bits many of a shard's keys share.
    fn table_and_tag(&self, address: Address) -> (usize, u64) {
        let hasher = rustc_hash::FxBuildHasher;
        let hash = hasher.hash_one(hasher.hash_one(self.seed ^ u64::from(address.0)) ^ self.seed);
        (usize::from(hash.to_le_bytes()[0]) % TABLES, hash >> HANDLE_BITS)
    }
}

fn spread(tag: u64) -> u64 {
    tag.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::item::Place;
    use bidcast_protocol::ids::{BucketId, Version};
    use bidcast_protocol::storage::Content;

    #[test]
    fn the_memory_of_removed_keys_is_used_again_and_given_back() {
        let mut records = Records::new(1);
        let name = |number: usize| format!("{number:06}");
        for number in 0..25_000usize {
            if number < 20_000 {
                let key = RecordKey { bucket: BucketId(1), name: &name(number) };
                let content = Content::Lost(Default::default());
                let slot = Slot::for_content(key, Version(1), content, Place::NONE);
                records.insert(key.name, slot, false);
            }
            if let Some(oldest) = number.checked_sub(5000) {
                let key = RecordKey { bucket: BucketId(1), name: &name(oldest) };
                let handle = records.find(key.address(), |_, it| it == key.name.as_bytes());
                assert_eq!(handle, records.handles_from_bytes(&[]).next());
                records.remove(handle.unwrap());
            }
            assert!(records.arena.0.len() <= 5001 * (size_of::<Slot>() + 6));
        }
        assert_eq!((records.handles().count(), records.lost().count()), (0, 0));
        assert!(records.arena.0.capacity() < 4 * VACANT_BYTES_MIN);
        assert!(records.tables.iter().map(HashTable::capacity).sum::<usize>() < 500);
    }
}
