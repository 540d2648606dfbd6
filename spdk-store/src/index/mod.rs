//! What the store holds, in memory. Shards share nothing but the totals.

mod order;
mod records;

use crate::format::batch::Place;
use crate::format::chunk::StoredChunk;
use arrayvec::ArrayVec;
use bidcast_protocol::entry::Entry;
use bidcast_protocol::hash::{Address, ChunkId, RecordKey};
use bidcast_protocol::ids::ShardSet;
use bidcast_protocol::limits::SHARD_COUNT;
use bidcast_protocol::storage::RecordInfo;
use records::{Records, Slot};
use std::collections::BTreeMap;
use std::ops::ControlFlow;

const SHARDS: usize = SHARD_COUNT as usize;

struct ShardIndex {
    records: Records,
    chunks: BTreeMap<ChunkId, StoredChunk>,
}

/// The counts of `Usage`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub live_bytes: u64,
    pub records: u64,
    pub chunks: u64,
}

pub struct Index {
    shards: [ShardIndex; SHARDS],
    totals: Totals,
}

impl Index {
    /// An empty index. `seed` keeps users from choosing keys that crowd its hash tables.
    pub fn new(seed: u64) -> Self {
        let shard = |_| ShardIndex { records: Records::new(seed), chunks: BTreeMap::new() };
        Self { shards: std::array::from_fn(shard), totals: Totals::default() }
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// Shows `entry`, logged at `place`, unless it changes nothing or its key has a later version.
    pub fn apply(&mut self, entry: &Entry, place: Place) {
        if !entry.outcome.verdict.changes_key() {
            return;
        }
        let address = entry.key.address();
        let new = Slot::new(address, entry, place);
        let old = self.shard_mut(address).records.raise(entry.key, new);
        if old.is_some_and(|old| old.version() > new.version()) {
            return;
        }
        if let Some(bytes) = old.and_then(|old| old.live_bytes()) {
            self.totals.records -= 1;
            self.totals.live_bytes -= bytes;
        }
        if let Some(bytes) = new.live_bytes() {
            self.totals.records += 1;
            self.totals.live_bytes += bytes;
        }
    }

    pub fn record(&self, address: Address, key: RecordKey) -> Option<(RecordInfo, Place)> {
        self.shard(address).records.get(address, key).map(|slot| (slot.info(), slot.place))
    }

    /// Merges the orders of `shards`.
    pub fn scan(
        &self,
        shards: ShardSet,
        from: RecordKey,
        visit: &mut dyn FnMut(RecordKey, RecordInfo) -> ControlFlow<()>,
    ) {
        let mut cursors: ArrayVec<_, SHARDS> = shards
            .iter()
            .map(|shard| self.shards[usize::from(shard.0)].records.iter_from(from))
            .filter_map(|mut rest| Some((rest.next()?, rest)))
            .collect();
        while let Some(least) = (0..cursors.len()).min_by_key(|&index| cursors[index].0.0) {
            let ((key, slot), rest) = &mut cursors[least];
            if visit(*key, slot.info()).is_break() {
                return;
            }
            match rest.next() {
                Some(next) => cursors[least].0 = next,
                None => drop(cursors.swap_remove(least)),
            }
        }
    }

    pub fn chunk(&self, id: &ChunkId) -> Option<&StoredChunk> {
        self.shard(id.address()).chunks.get(id)
    }

    /// Adds a chunk, in place of any older copy.
    pub fn insert_chunk(&mut self, id: ChunkId, chunk: StoredChunk) {
        self.remove_chunk(&id);
        self.totals.chunks += 1;
        self.totals.live_bytes += u64::from(chunk.length);
        self.shard_mut(id.address()).chunks.insert(id, chunk);
    }

    pub fn remove_chunk(&mut self, id: &ChunkId) {
        if let Some(chunk) = self.shard_mut(id.address()).chunks.remove(id) {
            self.totals.chunks -= 1;
            self.totals.live_bytes -= u64::from(chunk.length);
        }
    }

    fn shard(&self, address: Address) -> &ShardIndex {
        &self.shards[usize::from(address.shard().0)]
    }

    fn shard_mut(&mut self, address: Address) -> &mut ShardIndex {
        &mut self.shards[usize::from(address.shard().0)]
    }
}
