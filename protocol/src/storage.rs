//! What the protocols need from a store. No call blocks: slow work ends in a [`Completion`].

use crate::entry::Entry;
use crate::hash::{Address, ChunkId, RecordKey};
use crate::ids::{Boot, BucketId, DedupDomain, ShardSet, Version};
use crate::record::Summary;
use crate::retry_memory::{Remembered, RetryMemory};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::ops::ControlFlow;

/// The most addresses that [`Storage::warm`] heeds.
pub const WARM_MAX: usize = 32;

/// The place of an entry or a fact in the order of logging. It rises with each one, from 1.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct LogPosition(pub u64);

/// The caller's name for an operation, returned with its completion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token(pub u64);

/// Why the store did not do something.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// There is no space.
    #[error("the store is full")]
    Full,
    /// Its queues or buffers are all in use. Later will do.
    #[error("the store is busy")]
    Busy,
    /// It doesn't hold what was asked for.
    #[error("not in the store")]
    Missing,
    /// What it read fails its checksum.
    #[error("stored data fails its checksum")]
    Corrupt,
    /// The device reported an error.
    #[error("the device failed")]
    Device,
}

/// What the index knows about a key's latest committed write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RecordInfo {
    /// The hash of the key.
    pub address: Address,
    /// The write's version.
    pub version: Version,
    /// The record's summary, or `None` for a tombstone.
    pub summary: Option<Summary>,
    /// The record refers to chunks. Of a lost value that is assumed, unless it is known not to.
    pub has_extents: bool,
    /// Its value is known to be damaged, and [`Storage::damage`] lists it.
    pub is_lost: bool,
}

/// What describes a chunk besides its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkInfo {
    /// Its name.
    pub id: ChunkId,
    /// The domain that its name is keyed by.
    pub domain: DedupDomain,
    /// Its length in bytes, at least 1.
    pub length: u32,
}

/// How full and how healthy a store is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// The size of the device.
    pub capacity_bytes: u64,
    /// The room for new data. A reserve beyond it takes deletes and writes already ordered.
    pub free_bytes: u64,
    /// The bytes of chunks, and of the keys and values of records that are current.
    pub live_bytes: u64,
    /// Current records, without tombstones.
    pub records: u64,
    /// Chunks.
    pub chunks: u64,
    /// Device errors and checksum failures since the store was opened.
    pub errors: u64,
    /// A write or a flush failed, so the store takes no more.
    pub failed: bool,
    /// Deleted keys that are not yet [`Fact::Gone`].
    pub tombstones: u64,
    /// The records and chunks that [`Storage::damage`] lists.
    pub damaged: u64,
}

impl std::ops::Add for Usage {
    type Output = Self;

    /// That of two cores together.
    fn add(self, other: Self) -> Self {
        Self {
            capacity_bytes: self.capacity_bytes + other.capacity_bytes,
            free_bytes: self.free_bytes + other.free_bytes,
            live_bytes: self.live_bytes + other.live_bytes,
            records: self.records + other.records,
            chunks: self.chunks + other.chunks,
            errors: self.errors + other.errors,
            failed: self.failed || other.failed,
            tombstones: self.tombstones + other.tombstones,
            damaged: self.damaged + other.damaged,
        }
    }
}

/// What a committed write left under its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content<'a> {
    /// An encoded [`crate::record::Record`].
    Value(#[serde(with = "serde_bytes")] &'a [u8]),
    /// The key is deleted.
    Tombstone,
    /// A value of which only the summary is left.
    Lost(Summary),
}

/// Something that is already decided, for [`Storage::learn`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fact<'a> {
    /// A write that is committed elsewhere. It is ignored if the key has a later version, or this
    /// version and not lost, so it mends a lost value. It raises the highest version, and leaves
    /// the retry memory alone. It may use the reserve, and may be `Full`, except for a tombstone
    /// or a lost value of a key that exists.
    Record(#[serde(borrow)] RecordKey<'a>, Version, #[serde(borrow)] Content<'a>),
    /// Forgets the key altogether (value, lost value or tombstone) if it has exactly this version.
    /// The highest version doesn't fall. Never `Full`.
    Gone(#[serde(borrow)] RecordKey<'a>, Version),
    /// Goes into the retry memory. Never `Full`.
    Outcome(Remembered),
    /// The highest version is at least this. Never `Full`. It always takes a new position, so it
    /// is also a barrier: once it is durable, so is every earlier commit and discard.
    Highest(Version),
}

/// Something that the store has acknowledged and can't return.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Damage {
    /// A key's latest value. Reads of it fail until this version or a later one is committed or
    /// learned.
    Record {
        /// The key's bucket.
        bucket: BucketId,
        /// The key's name.
        name: String,
        /// The version whose value is lost.
        version: Version,
    },
    /// A chunk. It counts as absent until it is put again.
    Chunk(ChunkInfo),
}

impl fmt::Display for Damage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Record { bucket, name, version } => {
                write!(formatter, "record {name:?} of bucket {bucket}, version {version}")
            }
            Self::Chunk(ChunkInfo { id, length, .. }) => {
                write!(formatter, "chunk {id} of {length} bytes")
            }
        }
    }
}

/// An entry that was prepared before the restart, and not known to be committed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Undecided {
    /// Where it was logged.
    pub position: LogPosition,
    /// The encoded [`Entry`].
    pub entry: Vec<u8>,
}

/// The end of a slow operation.
#[derive(Debug)]
pub enum Completion<Buffer> {
    /// A chunk is flushed and in the index, or could not be written.
    ChunkWritten(Token, Result<(), StoreError>),
    /// A chunk's bytes, checked. The buffer goes back by [`Storage::release`].
    ChunkRead(Token, Result<Buffer, StoreError>),
    /// A record's value, checked. The buffer goes back by [`Storage::release`].
    RecordRead(Token, Result<Buffer, StoreError>),
}

/// One core's store.
pub trait Storage {
    /// Memory that the device reads and writes directly. It derefs to the payload alone.
    type Buffer: AsRef<[u8]> + AsMut<[u8]>;

    /// Greater than at every earlier opening of this store.
    fn boot(&self) -> Boot;

    /// Space and health.
    fn usage(&self) -> Usage;

    /// The highest version of any entry ever prepared, or fact ever learned, and not lost.
    fn highest_version(&self) -> Version;

    /// Hands over, once and in log order, the entries that recovery found undecided. Each is
    /// durable, and waits for [`Storage::commit`] or [`Storage::discard`].
    fn take_undecided(&mut self) -> Vec<Undecided>;

    /// The outcomes of committed entries, and those that were learned. They survive a restart as
    /// the commits and the facts do.
    fn retry_memory(&mut self) -> &mut RetryMemory;

    /// Logs `entry` without showing it to readers. It may use the reserve.
    fn prepare(&mut self, entry: &Entry) -> Result<LogPosition, StoreError>;

    /// Every entry and fact up to and including this position would survive a power loss.
    fn durable(&self) -> LogPosition;

    /// Shows the durable `entry`, prepared at `position`, to readers, unless it changes nothing or
    /// its key has a later version, and puts its outcome into the retry memory. The commit is
    /// logged without a flush of its own: a restart may find the entry undecided again, but not if
    /// an entry or a fact that was logged after this call survives.
    fn commit(&mut self, position: LogPosition, entry: &Entry);

    /// Ends a prepared entry, durable or not, with no effect on its key or the retry memory. It is
    /// logged as a commit is, so a restart may find the entry undecided again.
    fn discard(&mut self, position: LogPosition);

    /// Logs `fact`. It shows at once, and survives a power loss once [`Storage::durable`] reaches
    /// the position that is returned. For a fact that is ignored, that may be an earlier one's,
    /// and what made the store ignore it survives. Any fact may be `Busy`.
    fn learn(&mut self, fact: &Fact) -> Result<LogPosition, StoreError>;

    /// The latest committed write to `key`, whose hash is `address`.
    fn record(&self, address: Address, key: RecordKey) -> Option<RecordInfo>;

    /// Hints that the records at up to [`WARM_MAX`] `addresses` are about to be read.
    fn warm(&self, _addresses: &[Address]) {}

    /// Visits the committed keys of `shards`, tombstones too, in order from `from` inclusive.
    fn scan(
        &self,
        shards: ShardSet,
        from: RecordKey,
        visit: &mut dyn FnMut(RecordKey, RecordInfo) -> ControlFlow<()>,
    );

    /// Reads the value that [`Storage::record`] describes now. It returns the value if that is in
    /// memory, and otherwise `None` with a [`Completion::RecordRead`] to follow. A learned value
    /// is `Busy` until it is on the device.
    fn read_record(
        &mut self,
        address: Address,
        key: RecordKey,
        token: Token,
    ) -> Result<Option<&[u8]>, StoreError>;

    /// Like [`Storage::read_record`], for scrubbing: always from the device, and without filling
    /// the cache. After `true` a [`Completion::RecordRead`] follows. `false` means that there is
    /// nothing to read: a tombstone, or a value that is not yet written.
    fn check_record(
        &mut self,
        address: Address,
        key: RecordKey,
        token: Token,
    ) -> Result<bool, StoreError>;

    /// The chunk, if it is durably stored and not known to be damaged.
    fn chunk(&self, id: &ChunkId) -> Option<ChunkInfo>;

    /// Visits the chunks of `shards` in the order of their ids, from `from` inclusive. The
    /// flag is set for one that is lost or doubted, which [`Storage::chunk`] hides.
    fn scan_chunks(
        &self,
        shards: ShardSet,
        from: &ChunkId,
        visit: &mut dyn FnMut(ChunkInfo, bool) -> ControlFlow<()>,
    );

    /// A buffer of `length` bytes to assemble a chunk in, or `None` if all are in use.
    fn chunk_buffer(&mut self, length: u32) -> Option<Self::Buffer>;

    /// Writes the chunk in `buffer` without copying it; a [`Completion::ChunkWritten`] follows,
    /// also for a refusal. A chunk that is already stored, or being written, is stored once.
    fn write_chunk(&mut self, chunk: ChunkInfo, buffer: Self::Buffer, token: Token);

    /// Starts to read a chunk; on success a [`Completion::ChunkRead`] follows.
    fn read_chunk(&mut self, id: &ChunkId, token: Token) -> Result<(), StoreError>;

    /// Forgets a chunk at once, whether it is stored, lost or absent. A crash soon after may bring
    /// it back. It is `Busy` while the chunk is being written or moved, and never `Full`.
    fn delete_chunk(&mut self, id: &ChunkId) -> Result<(), StoreError>;

    /// Visits what is lost, and what the device keeps failing to read, in a deterministic order
    /// and in time proportional to what is visited.
    fn damage(&self, visit: &mut dyn FnMut(Damage) -> ControlFlow<()>);

    /// Rewrites the store's own metadata in the background, so that latent damage to it is gone.
    fn refresh(&mut self);

    /// Hands over, once after opening, the node's state as it was last saved: one opaque blob,
    /// empty for a new store. Of several cores, only the first one's store has it.
    fn take_state(&mut self) -> Vec<u8>;

    /// Starts to replace the node's state, atomically. It is `Busy` while an earlier save is under
    /// way. It works on a full store, and is `Full` only above the store's limit for the state.
    fn save_state(&mut self, state: &[u8]) -> Result<(), StoreError>;

    /// No save is under way, and none has failed: the last one would survive a power loss.
    fn is_state_saved(&self) -> bool;

    /// Takes a buffer back.
    fn release(&mut self, buffer: Self::Buffer);

    /// The next operation that has ended.
    fn poll_completion(&mut self) -> Option<Completion<Self::Buffer>>;
}
