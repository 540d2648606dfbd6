//! Reads records and chunks, and checks every byte before it is handed over.

use crate::buffers::{Buffer, Purpose};
use crate::device::Device;
use crate::format::batch::{Item, Place};
use crate::format::chunk::StoredChunk;
use crate::format::{BLOCK_BYTES, Geometry, Salt, narrow, padded};
use crate::index::Index;
use crate::queue::{Job, Queue};
use bidcast_protocol::hash::{ChunkId, checksum};
use bidcast_protocol::storage::{Completion, StoreError, Token};
use slab::Slab;
use std::io;

enum Target {
    Record(Place),
    Chunk { id: ChunkId, chunk: StoredChunk, submitted_bytes: usize },
}

/// The reads in flight. Each holds a buffer, which bounds them.
pub struct Reader {
    salt: Salt,
    geometry: Geometry,
    reads: Slab<(Token, Target)>,
}

impl Reader {
    pub fn new(salt: Salt, geometry: Geometry) -> Self {
        Self { salt, geometry, reads: Slab::new() }
    }

    pub fn read_record<D: Device>(
        &mut self,
        queue: &mut Queue<D>,
        token: Token,
        place: Place,
    ) -> Result<(), StoreError> {
        let skip_bytes = narrow(place.offset() % BLOCK_BYTES as u64);
        let end = skip_bytes + place.length();
        let mut buffer = queue.buffer(Purpose::RecordRead, end).ok_or(StoreError::Busy)?;
        buffer.payload.start = skip_bytes;
        let job = Job::Read(self.reads.insert((token, Target::Record(place))));
        queue.transfer(job, place.offset() - skip_bytes as u64, buffer, 0..padded(end));
        Ok(())
    }

    pub fn read_chunk<D: Device>(
        &mut self,
        queue: &mut Queue<D>,
        token: Token,
        id: ChunkId,
        chunk: StoredChunk,
    ) -> Result<(), StoreError> {
        let buffer =
            queue.buffer(Purpose::ChunkRead, chunk.length as usize).ok_or(StoreError::Busy)?;
        let (offset, length) = chunk.piece(self.geometry, 0);
        let slot = self.reads.insert((token, Target::Chunk { id, chunk, submitted_bytes: length }));
        queue.transfer(Job::Read(slot), offset, buffer, 0..length);
        Ok(())
    }

    /// Ends the read in `slot`, unless it has another piece. A damaged chunk leaves the index.
    pub fn handle_read<D: Device>(
        &mut self,
        queue: &mut Queue<D>,
        index: &mut Index,
        slot: usize,
        mut buffer: Buffer<D::Memory>,
        result: io::Result<()>,
    ) -> Option<Completion<Buffer<D::Memory>>> {
        if let (_, Target::Chunk { chunk, submitted_bytes, .. }) = &mut self.reads[slot]
            && *submitted_bytes < chunk.padded_bytes()
            && result.is_ok()
        {
            let start = *submitted_bytes;
            let (offset, length) = chunk.piece(self.geometry, start);
            *submitted_bytes += length;
            queue.transfer(Job::Read(slot), offset, buffer, start..start + length);
            return None;
        }
        let (token, target) = self.reads.remove(slot);
        let checked = match (result, &target) {
            (Err(error), _) => {
                tracing::error!(%error, "the device failed a read");
                Err(StoreError::Device)
            }
            (Ok(()), Target::Record(place)) => self.check_record(*place, &mut buffer),
            (Ok(()), Target::Chunk { id, chunk, .. }) => {
                check_chunk(index, id, chunk, buffer.as_ref())
            }
        };
        let result = match checked {
            Ok(()) => Ok(buffer),
            Err(error) => {
                queue.release(buffer);
                Err(error)
            }
        };
        Some(match target {
            Target::Record(_) => Completion::RecordRead(token, result),
            Target::Chunk { .. } => Completion::ChunkRead(token, result),
        })
    }

    /// Narrows the payload from the item to its value, which is its last field.
    fn check_record<Memory: AsRef<[u8]>>(
        &self,
        place: Place,
        buffer: &mut Buffer<Memory>,
    ) -> Result<(), StoreError> {
        match Item::parse(self.salt, place.offset(), buffer.as_ref()) {
            Some((Item::Prepared(_, entry), found)) if found == place => {
                buffer.payload.start = buffer.payload.end - entry.value.len();
                Ok(())
            }
            _ => {
                tracing::error!(offset = place.offset(), "a record fails its checksum");
                Err(StoreError::Corrupt)
            }
        }
    }
}

fn check_chunk(
    index: &mut Index,
    id: &ChunkId,
    chunk: &StoredChunk,
    bytes: &[u8],
) -> Result<(), StoreError> {
    if checksum(bytes) == chunk.checksum {
        return Ok(());
    }
    tracing::error!(%id, "a chunk fails its checksum");
    // A good copy may have replaced it while it was being read.
    if index.chunk(id) == Some(chunk) {
        index.remove_chunk(id);
    }
    Err(StoreError::Corrupt)
}
