//! Damage to acknowledged data: from a failed check to the log, and from the index to repair.

use crate::device::Device;
use crate::format::chunk::StoredChunk;
use crate::format::item::{Item, Note, Place};
use crate::index::{Handle, Index};
use crate::parts::Parts;
use bidcast_protocol::hash::ChunkId;
use bidcast_protocol::ids::{BucketId, Version};
use bidcast_protocol::storage::{ChunkInfo, StoreError};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt;

/// A chunk that the device fails to read this often in a row needs a new copy.
const FAILED_READS_MAX: u8 = 3;

/// Something that the store has acknowledged and can't return.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Damage {
    /// A key's latest value. Reads of it fail until this version or a later one is committed.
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

impl Damage {
    pub(crate) fn of_record(index: &Index, handle: Handle) -> Self {
        let (key, version) = (index.key(handle), index.slot(handle).version());
        Self::Record { bucket: key.bucket, name: key.name.into(), version }
    }

    /// All that `index` has as lost. If there is any, this walks the whole index.
    pub(crate) fn all(index: &Index) -> impl Iterator<Item = Self> {
        let chunks = index.shards().iter().flat_map(|shard| shard.lost_chunks.values());
        let records = index.handles().filter(|&handle| index.slot(handle).is_lost());
        (chunks.copied().map(Self::Chunk))
            .chain(records.map(|handle| Self::of_record(index, handle)))
            .take(crate::format::narrow(index.totals().lost))
    }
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

/// What failed reads have shown. The index bounds all of it.
#[derive(Default)]
pub struct Findings {
    /// Copies that failed their checksums, and wait to be logged as lost.
    records: BTreeMap<Handle, Place>,
    chunks: BTreeMap<ChunkId, StoredChunk>,
    /// Chunks whose last reads the device failed, and how many. That may pass, so it isn't logged.
    failed_reads: BTreeMap<ChunkId, u8>,
}

impl Findings {
    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.chunks.is_empty()
    }

    pub fn add_record(&mut self, handle: Handle, place: Place) {
        self.records.insert(handle, place);
    }

    pub fn add_chunk(&mut self, id: ChunkId, chunk: StoredChunk, error: StoreError) {
        if error == StoreError::Corrupt {
            self.chunks.insert(id, chunk);
        } else {
            let count = self.failed_reads.entry(id).or_default();
            *count = count.saturating_add(1);
        }
    }

    /// The chunk has been read, replaced or deleted.
    pub fn clear_chunk(&mut self, id: &ChunkId) {
        self.failed_reads.remove(id);
        self.chunks.remove(id);
    }

    /// Whether the stored copy of a chunk must not be counted on.
    pub fn doubts(&self, id: &ChunkId) -> bool {
        self.chunks.contains_key(id)
            || self.failed_reads.get(id).is_some_and(|&count| count >= FAILED_READS_MAX)
    }

    /// The chunks that the device keeps failing to read.
    pub fn unreadable_chunks(&self) -> impl Iterator<Item = &ChunkId> {
        self.failed_reads.iter().filter(|(_, count)| **count >= FAILED_READS_MAX).map(|(id, _)| id)
    }
}

impl<D: Device> Parts<D> {
    /// Logs each finding that is still true as a loss, and only then changes the index.
    pub fn log_findings(&mut self) -> Result<(), StoreError> {
        while let Some((&handle, &place)) = self.findings.records.first_key_value() {
            if self.index.slot(handle).place == place {
                self.log_marks()?;
                let note =
                    Note::RecordLost(self.index.key(handle), self.index.slot(handle).version());
                self.log.append(&mut self.queue, &mut self.space, &Item::Note(note))?;
                self.log.hurry();
                self.set_place(handle, Place::NONE);
                tracing::error!("{} fails its checksum", Damage::of_record(&self.index, handle));
            }
            self.findings.records.pop_first();
        }
        while let Some((&id, chunk)) = self.findings.chunks.first_key_value() {
            // A good copy that is on its way replaces it anyway.
            if self.index.chunk(&id) == Some(chunk) && !self.chunk_writer.has(&id) {
                let info = chunk.info(id);
                self.append(&Item::Note(Note::ChunkLost(id)))?;
                self.log.hurry();
                self.index.lose_chunk(info).inspect(|old| self.space.remove_chunk(old));
                tracing::error!("{} fails its checksum", Damage::Chunk(info));
            }
            self.findings.clear_chunk(&id);
        }
        Ok(())
    }
}
