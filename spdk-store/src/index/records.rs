//! One shard's records: an arena of slots with their keys, found by hash and walked in order.

use super::order::{Keys, Order};
use crate::format::batch::Place;
use arrayvec::ArrayVec;
use bidcast_protocol::entry::{Entry, Verdict};
use bidcast_protocol::hash::{Address, RecordKey};
use bidcast_protocol::ids::{BucketId, Version};
use bidcast_protocol::limits::KEY_BYTES_MAX;
use bidcast_protocol::record::Summary;
use bidcast_protocol::storage::RecordInfo;
use hashbrown::HashTable;
use std::hash::BuildHasher;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

const TOMBSTONE: u32 = u32::MAX;
const BUCKET_BYTES: usize = size_of::<BucketId>();

/// A key's latest committed write. In the arena, the key's name follows it.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Slot {
    pub place: Place,
    version: U64,
    size: U64,
    modified_ms: U64,
    /// Or [`TOMBSTONE`].
    value_bytes: U32,
    address: U32,
    name_bytes: U16,
    /// Big-endian and last, so that with the name it sorts as the key does.
    bucket: [u8; BUCKET_BYTES],
}

impl Slot {
    /// The slot for an entry that is within bounds and changes its key.
    pub fn new(address: Address, entry: &Entry, place: Place) -> Self {
        let summary = Summary::of(entry.value);
        let value_bytes = match entry.outcome.verdict {
            Verdict::Stored => u32::try_from(entry.value.len()).expect("values are bounded"),
            _ => TOMBSTONE,
        };
        Self {
            place,
            version: entry.outcome.version.0.into(),
            size: summary.size.into(),
            modified_ms: summary.modified_ms.into(),
            value_bytes: value_bytes.into(),
            address: address.0.into(),
            bucket: entry.key.bucket.0.to_be_bytes(),
            name_bytes: u16::try_from(entry.key.name.len()).expect("keys are bounded").into(),
        }
    }

    pub fn version(&self) -> Version {
        Version(self.version.get())
    }

    /// The bytes of the key and the value, unless it is a tombstone.
    pub fn live_bytes(&self) -> Option<u64> {
        (self.value_bytes != TOMBSTONE)
            .then(|| u64::from(self.name_bytes.get()) + u64::from(self.value_bytes.get()))
    }

    pub fn info(&self) -> RecordInfo {
        let summary = Summary { size: self.size.get(), modified_ms: self.modified_ms.get() };
        let summary = (self.value_bytes != TOMBSTONE).then_some(summary);
        RecordInfo { address: Address(self.address.get()), version: self.version(), summary }
    }
}

/// Slots and names, end to end. A handle is the offset of a slot.
struct Arena(Vec<u8>);

impl Arena {
    fn get(&self, handle: usize) -> (&Slot, &[u8]) {
        let (slot, rest) = Slot::ref_from_prefix(&self.0[handle..]).expect("a handle has a slot");
        (slot, &rest[..slot.name_bytes.get().into()])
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
    table: HashTable<usize>,
    order: Order,
    seed: u64,
}

impl Records {
    pub fn new(seed: u64) -> Self {
        Self { arena: Arena(Vec::new()), table: HashTable::new(), order: Order::new(), seed }
    }

    pub fn get(&self, address: Address, key: RecordKey) -> Option<&Slot> {
        self.find(address.0, key).map(|handle| self.arena.get(handle).0)
    }

    /// Gives `key` the slot `new`, unless it has a later version. Returns the slot that it had.
    pub fn raise(&mut self, key: RecordKey, new: Slot) -> Option<Slot> {
        if let Some(handle) = self.find(new.address.get(), key) {
            let old = *self.arena.get(handle).0;
            if old.version() <= new.version() {
                self.arena.0[handle..][..size_of::<Slot>()].copy_from_slice(new.as_bytes());
            }
            return Some(old);
        }
        let Self { arena, table, order, seed } = self;
        let handle = arena.0.len();
        arena.0.extend_from_slice(new.as_bytes());
        arena.0.extend_from_slice(key.name.as_bytes());
        let hash_of = |&handle: &usize| hash(*seed, arena.get(handle).0.address.get());
        table.insert_unique(hash_of(&handle), handle, hash_of);
        order.insert(arena, handle);
        None
    }

    pub fn iter_from(
        &self,
        from: RecordKey,
    ) -> impl Iterator<Item = (RecordKey<'_>, &Slot)> + use<'_> {
        // One byte more than the longest key places any name among the keys.
        let name = &from.name.as_bytes()[..from.name.len().min(KEY_BYTES_MAX + 1)];
        let mut key = ArrayVec::<u8, { BUCKET_BYTES + KEY_BYTES_MAX + 1 }>::new();
        key.extend(from.bucket.0.to_be_bytes().into_iter().chain(name.iter().copied()));
        self.order.iter_from(&self.arena, &key).map(|handle| {
            let (slot, name) = self.arena.get(handle);
            let name = str::from_utf8(name).expect("it was a str");
            (RecordKey { bucket: BucketId(u64::from_be_bytes(slot.bucket)), name }, slot)
        })
    }

    fn find(&self, address: u32, key: RecordKey) -> Option<usize> {
        let is_key = |&handle: &usize| {
            let (slot, name) = self.arena.get(handle);
            slot.bucket == key.bucket.0.to_be_bytes() && name == key.name.as_bytes()
        };
        self.table.find(hash(self.seed, address), is_key).copied()
    }
}

/// Spreads an address, whose high and low bits many of a shard's keys share, over 64 bits.
fn hash(seed: u64, address: u32) -> u64 {
    let hasher = rustc_hash::FxBuildHasher;
    hasher.hash_one(hasher.hash_one(seed ^ u64::from(address)) ^ seed)
}
