//! Sends the current chunks of a segment through the chunk writer again.

use super::Step;
use crate::buffers::Buffer;
use crate::device::Device;
use crate::format::Segment;
use crate::format::chunk::StoredChunk;
use crate::parts::Parts;
use crate::reader::Target;
use bidcast_protocol::hash::ChunkId;

#[derive(Default)]
pub struct ChunkMover {
    /// How many of the segment's chunks it has dealt with.
    passed: usize,
    is_reading: bool,
    has_failed_read: bool,
}

impl ChunkMover {
    pub(super) fn step<D: Device>(
        &mut self,
        parts: &mut Parts<D>,
        segment: Segment,
        may_read: bool,
    ) -> Step {
        let Parts { queue, space, index, reader, chunk_writer, log, .. } = parts;
        if self.is_reading {
            return Step::Waiting;
        }
        while let Some(&id) = space.chunks_in(segment).get(self.passed) {
            let chunk = index.chunk(&id).filter(|chunk| chunk.span.segments.contains(&segment));
            if let Some(chunk) = chunk.filter(|_| !chunk_writer.has(&id)) {
                let target = Target::Chunk { token: None, id, chunk: chunk.clone() };
                self.is_reading = may_read && reader.start(queue, space, target).is_ok();
                self.passed += usize::from(self.is_reading);
                let bytes = chunk.padded_bytes() as u64;
                return if self.is_reading { Step::Reading(bytes) } else { Step::Waiting };
            }
            self.passed += 1;
        }
        if chunk_writer.is_moving() {
            log.hurry();
            return Step::Waiting;
        }
        Step::Finished { is_stuck: self.has_failed_read }
    }

    pub fn handle_read<D: Device>(
        &mut self,
        parts: &mut Parts<D>,
        (id, chunk): (ChunkId, StoredChunk),
        bytes: Option<Buffer<D::Memory>>,
    ) {
        let Parts { queue, space, index, chunk_writer, .. } = parts;
        self.is_reading = false;
        self.has_failed_read |= bytes.is_none();
        let Some(buffer) = bytes else { return };
        // It may have been deleted, or put again, while it was being read.
        if index.chunk(&id) == Some(&chunk)
            && !chunk_writer.has(&id)
            && let Some(span) = space.take_span(chunk.padded_bytes() as u64)
        {
            let moved = (id, StoredChunk { span, ..chunk });
            chunk_writer.push_move(queue, space.geometry(), moved, buffer);
        } else {
            queue.release(buffer);
        }
    }
}
