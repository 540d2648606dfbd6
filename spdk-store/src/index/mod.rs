//! What the store holds, in memory. Shards share nothing but the totals.

mod order;
mod records;
mod slot;

pub use slot::{BUCKET_BYTES, Slot};

use crate::format::chunk::StoredChunk;
use crate::format::item::Place;
use arrayvec::ArrayVec;
use bidcast_protocol::hash::{Address, ChunkId, RecordKey};
use bidcast_protocol::ids::ShardSet;
use bidcast_protocol::limits::SHARD_COUNT;
use bidcast_protocol::storage::ChunkInfo;
use records::Records;
use std::collections::BTreeMap;
use std::ops::ControlFlow;

const SHARDS: usize = SHARD_COUNT as usize;
/// The most that a chunk takes in a checkpoint, beyond its list of segments.
const CHUNK_ROW_BYTES: u64 = 64;

/// Names a key until any key is removed, so nothing keeps one beyond a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle {
    shard: usize,
    within: usize,
}

pub struct ShardIndex {
    pub records: Records,
    pub chunks: BTreeMap<ChunkId, StoredChunk>,
    /// Chunks that were damaged, and have been neither put again nor deleted.
    pub lost_chunks: BTreeMap<ChunkId, ChunkInfo>,
    /// The most that its rows take in a checkpoint if no two keys share a start.
    row_bytes: u64,
    /// What shared starts saved in its last checkpoint. More keys never make that less, and
    /// removing one takes at most its length off.
    saved_bytes: u64,
    /// The length of the keys that were removed since a checkpoint began to write it.
    removed_bytes: u64,
}

/// The counts of `Usage`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub live_bytes: u64,
    pub records: u64,
    pub tombstones: u64,
    pub chunks: u64,
    /// Records and chunks that wait for repair.
    pub lost: u64,
}

pub struct Index {
    shards: Vec<ShardIndex>,
    totals: Totals,
}

impl Index {
    /// An empty index. `seed` keeps users from choosing keys that crowd its hash tables.
    pub fn new(seed: u64) -> Self {
        let shard = |_| {
            let (chunks, lost_chunks, row_bytes, saved_bytes, removed_bytes) = Default::default();
            let records = Records::new(seed);
            ShardIndex { records, chunks, lost_chunks, row_bytes, saved_bytes, removed_bytes }
        };
        Self { shards: (0..SHARDS).map(shard).collect(), totals: Totals::default() }
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn shards(&self) -> &[ShardIndex] {
        &self.shards
    }

    /// The most that the rows of `shard` take in a checkpoint.
    pub fn section_bytes(&self, shard: usize) -> u64 {
        self.shards[shard].row_bytes.saturating_sub(self.shards[shard].saved_bytes)
    }

    /// A checkpoint is about to write the first key of `shard`.
    pub fn begin_section(&mut self, shard: usize) {
        self.shards[shard].removed_bytes = 0;
    }

    /// Takes what shared starts saved in the section that was written or loaded.
    pub fn set_saved_bytes(&mut self, shard: usize, saved_bytes: u64) {
        let shard = &mut self.shards[shard];
        shard.saved_bytes = saved_bytes.saturating_sub(shard.removed_bytes);
    }

    /// Speeds up many changes, during which nothing may scan.
    pub fn suspend_order(&mut self) {
        self.shards.iter_mut().for_each(|shard| shard.records.suspend_order());
    }

    pub fn resume_order(&mut self) {
        self.shards.iter_mut().for_each(|shard| shard.records.resume_order());
    }

    /// Gives `key` the slot `new`, unless it has a later version. Then it returns `None`, and
    /// otherwise the slot that the key had.
    pub fn raise(&mut self, key: RecordKey, new: Slot) -> Option<Option<Slot>> {
        let Some(handle) = self.find(new.address(), key) else {
            self.insert(key.name, new, false);
            return Some(None);
        };
        (self.slot(handle).version() <= new.version()).then(|| Some(self.replace(handle, new)))
    }

    /// Adds a key that is new. `is_last` promises that it follows all others of its shard.
    pub fn insert(&mut self, name: &str, slot: Slot, is_last: bool) {
        self.shard_mut(slot.address()).records.insert(name, slot, is_last);
        self.count(&slot, u64::wrapping_add);
    }

    /// Notes where a key's value is now. Returns the slot that it had.
    pub fn set_place(&mut self, handle: Handle, place: Place) -> Slot {
        self.replace(handle, self.slot(handle).with_place(place))
    }

    /// Forgets a key. Returns the slot that it had.
    pub fn remove(&mut self, handle: Handle) -> Slot {
        let old = *self.slot(handle);
        self.count(&old, u64::wrapping_sub);
        let shard = &mut self.shards[handle.shard];
        let key_bytes = (BUCKET_BYTES + old.name_bytes()) as u64;
        shard.saved_bytes = shard.saved_bytes.saturating_sub(key_bytes);
        shard.removed_bytes += key_bytes;
        shard.records.remove(handle.within);
        old
    }

    /// What is probably the key of `address`, found without looking at any key.
    pub fn guess(&self, address: Address) -> Option<Handle> {
        let shard = usize::from(address.shard().0);
        Some(Handle { shard, within: self.shards[shard].records.guess(address)? })
    }

    pub fn find(&self, address: Address, key: RecordKey) -> Option<Handle> {
        self.find_by(address, |slot, name| {
            slot.bucket() == key.bucket && name == key.name.as_bytes()
        })
    }

    /// The key of `address` whose value is at `place`, if it still is.
    pub fn find_at(&self, address: Address, place: Place) -> Option<Handle> {
        self.find_by(address, |slot, _| slot.place == place)
    }

    fn find_by(&self, address: Address, is_it: impl Fn(&Slot, &[u8]) -> bool) -> Option<Handle> {
        let shard = usize::from(address.shard().0);
        Some(Handle { shard, within: self.shards[shard].records.find(address, is_it)? })
    }

    pub fn slot(&self, handle: Handle) -> &Slot {
        self.shards[handle.shard].records.slot(handle.within)
    }

    pub fn key(&self, handle: Handle) -> RecordKey<'_> {
        self.shards[handle.shard].records.key(handle.within)
    }

    /// Every key, in no useful order.
    pub fn handles(&self) -> impl Iterator<Item = Handle> {
        self.shards.iter().enumerate().flat_map(|(shard, index)| {
            index.records.handles().map(move |within| Handle { shard, within })
        })
    }

    /// The keys whose values are lost.
    pub fn lost_handles(&self) -> impl Iterator<Item = Handle> {
        self.shards.iter().enumerate().flat_map(|(shard, index)| {
            index.records.lost().map(move |within| Handle { shard, within })
        })
    }

    /// Merges the orders of `shards`.
    pub fn scan(
        &self,
        shards: ShardSet,
        from: RecordKey,
        visit: &mut dyn FnMut(RecordKey, &Slot) -> ControlFlow<()>,
    ) {
        let mut cursors: ArrayVec<_, SHARDS> = shards
            .iter()
            .map(|shard| {
                let records = &self.shards[usize::from(shard.0)].records;
                records.handles_from(from).map(move |it| (records.key(it), records.slot(it)))
            })
            .filter_map(|mut rest| Some((rest.next()?, rest)))
            .collect();
        while let Some(least) = (0..cursors.len()).min_by_key(|&index| cursors[index].0.0) {
            let ((key, slot), rest) = &mut cursors[least];
            if visit(*key, slot).is_break() {
                return;
            }
            match rest.next() {
                Some(next) => cursors[least].0 = next,
                None => drop(cursors.swap_remove(least)),
            }
        }
    }

    /// Merges the chunks of all shards, and tells of each whether it is lost.
    pub fn scan_chunks(
        &self,
        shards: ShardSet,
        from: &ChunkId,
        visit: &mut dyn FnMut(ChunkInfo, bool) -> ControlFlow<()>,
    ) {
        let cursor = |shard: usize| {
            let mut stored = self.shards[shard].chunks.range(*from..).peekable();
            let mut lost = self.shards[shard].lost_chunks.range(*from..).peekable();
            let mut rest = std::iter::from_fn(move || {
                match lost.next_if(|it| stored.peek().is_none_or(|other| it.0 < other.0)) {
                    Some((_, &info)) => Some((info, true)),
                    None => stored.next().map(|(&id, chunk)| (chunk.info(id), false)),
                }
            });
            Some((rest.next()?, rest))
        };
        let mut cursors: ArrayVec<_, SHARDS> =
            shards.iter().filter_map(|shard| cursor(shard.0.into())).collect();
        while let Some(least) = (0..cursors.len()).min_by_key(|&index| cursors[index].0.0.id) {
            let ((info, is_lost), rest) = &mut cursors[least];
            if visit(*info, *is_lost).is_break() {
                return;
            }
            match rest.next() {
                Some(next) => cursors[least].0 = next,
                None => drop(cursors.swap_remove(least)),
            }
        }
    }

    pub fn chunk(&self, id: &ChunkId) -> Option<&StoredChunk> {
        self.shards[usize::from(id.address().shard().0)].chunks.get(id)
    }

    pub fn chunks(&self) -> impl Iterator<Item = (&ChunkId, &StoredChunk)> {
        self.shards.iter().flat_map(|shard| &shard.chunks)
    }

    pub fn is_chunk_lost(&self, id: &ChunkId) -> bool {
        self.shards[usize::from(id.address().shard().0)].lost_chunks.contains_key(id)
    }

    /// Adds a chunk. Returns the older copy that it replaces.
    pub fn insert_chunk(&mut self, id: ChunkId, chunk: StoredChunk) -> Option<StoredChunk> {
        let old = self.remove_chunk(&id);
        self.totals.chunks += 1;
        self.totals.live_bytes += u64::from(chunk.length);
        let shard = self.shard_mut(id.address());
        shard.row_bytes += chunk_row_bytes(&chunk);
        shard.chunks.insert(id, chunk);
        old
    }

    /// Notes that a chunk is lost. Returns the copy that it had.
    pub fn lose_chunk(&mut self, info: ChunkInfo) -> Option<StoredChunk> {
        let old = self.remove_chunk(&info.id);
        self.totals.lost += 1;
        let shard = self.shard_mut(info.id.address());
        shard.row_bytes += CHUNK_ROW_BYTES;
        shard.lost_chunks.insert(info.id, info);
        old
    }

    /// Forgets a chunk, stored or lost. Returns the copy that it had.
    pub fn remove_chunk(&mut self, id: &ChunkId) -> Option<StoredChunk> {
        let shard = &mut self.shards[usize::from(id.address().shard().0)];
        if shard.lost_chunks.remove(id).is_some() {
            shard.row_bytes -= CHUNK_ROW_BYTES;
            self.totals.lost -= 1;
        }
        let chunk = shard.chunks.remove(id)?;
        shard.row_bytes -= chunk_row_bytes(&chunk);
        self.totals.chunks -= 1;
        self.totals.live_bytes -= u64::from(chunk.length);
        Some(chunk)
    }

    fn replace(&mut self, handle: Handle, new: Slot) -> Slot {
        let old = *self.slot(handle);
        self.shards[handle.shard].records.replace(handle.within, new);
        self.count(&old, u64::wrapping_sub);
        self.count(&new, u64::wrapping_add);
        old
    }

    /// Adds a slot to the totals, or takes it out of them.
    fn count(&mut self, slot: &Slot, change: impl Fn(u64, u64) -> u64) {
        let Totals { live_bytes, records, tombstones, lost, .. } = &mut self.totals;
        *live_bytes = change(*live_bytes, slot.live_bytes().unwrap_or(0));
        *records = change(*records, slot.live_bytes().is_some().into());
        *tombstones = change(*tombstones, slot.live_bytes().is_none().into());
        *lost = change(*lost, slot.is_lost().into());
        let shard = self.shard_mut(slot.address());
        shard.row_bytes = change(shard.row_bytes, slot.row_bytes());
    }

    fn shard_mut(&mut self, address: Address) -> &mut ShardIndex {
        &mut self.shards[usize::from(address.shard().0)]
    }
}

fn chunk_row_bytes(chunk: &StoredChunk) -> u64 {
    CHUNK_ROW_BYTES + 5 * chunk.span.segments.len() as u64
}
