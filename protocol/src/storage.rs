//! What the protocols need from a store. No call blocks: slow work ends in a [`Completion`].

use crate::entry::Entry;
use crate::hash::{Address, ChunkId, RecordKey};
use crate::ids::{Boot, DedupDomain, ShardSet, Version};
use crate::record::Summary;
use crate::retry_memory::RetryMemory;
use serde::{Deserialize, Serialize};
use std::ops::ControlFlow;

/// A prepared entry's place in the order of logging. It rises with each one, from 1.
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

    /// The highest version of any entry ever prepared and not lost.
    fn highest_version(&self) -> Version;

    /// Hands over, once and in log order, the entries that recovery found undecided. Each is
    /// durable, and waits for [`Storage::commit`].
    fn take_undecided(&mut self) -> Vec<Undecided>;

    /// The outcomes of prepared entries. They survive a restart as the entries do.
    fn retry_memory(&mut self) -> &mut RetryMemory;

    /// Logs `entry` without showing it to readers. It may use the reserve.
    fn prepare(&mut self, entry: &Entry) -> Result<LogPosition, StoreError>;

    /// Every entry up to and including this position would survive a power loss.
    fn durable(&self) -> LogPosition;

    /// Shows the durable `entry`, prepared at `position`, to readers, unless it changes nothing or
    /// its key has a later version. The commit is logged without a flush of its own: a restart
    /// may find the entry undecided again, but not if an entry prepared after this call survives.
    fn commit(&mut self, position: LogPosition, entry: &Entry);

    /// The latest committed write to `key`, whose hash is `address`.
    fn record(&self, address: Address, key: RecordKey) -> Option<RecordInfo>;

    /// Visits the committed keys of `shards`, tombstones too, in order from `from` inclusive.
    fn scan(
        &self,
        shards: ShardSet,
        from: RecordKey,
        visit: &mut dyn FnMut(RecordKey, RecordInfo) -> ControlFlow<()>,
    );

    /// Reads the value that [`Storage::record`] describes now. It returns the value if that is in
    /// memory, and otherwise `None` with a [`Completion::RecordRead`] to follow.
    fn read_record(
        &mut self,
        address: Address,
        key: RecordKey,
        token: Token,
    ) -> Result<Option<&[u8]>, StoreError>;

    /// The chunk, if it is durably stored and not known to be damaged.
    fn chunk(&self, id: &ChunkId) -> Option<ChunkInfo>;

    /// A buffer of `length` bytes to assemble a chunk in, or `None` if all are in use.
    fn chunk_buffer(&mut self, length: u32) -> Option<Self::Buffer>;

    /// Writes the chunk in `buffer` without copying it; a [`Completion::ChunkWritten`] follows,
    /// also for a refusal. A chunk that is already stored, or being written, is stored once.
    fn write_chunk(&mut self, chunk: ChunkInfo, buffer: Self::Buffer, token: Token);

    /// Starts to read a chunk; on success a [`Completion::ChunkRead`] follows.
    fn read_chunk(&mut self, id: &ChunkId, token: Token) -> Result<(), StoreError>;

    /// Takes a buffer back.
    fn release(&mut self, buffer: Self::Buffer);

    /// The next operation that has ended.
    fn poll_completion(&mut self) -> Option<Completion<Self::Buffer>>;
}
