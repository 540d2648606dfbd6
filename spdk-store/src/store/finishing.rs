//! Hands each command that has finished to the part that submitted it.

use super::Store;
use crate::buffers::Buffer;
use crate::device::Device;
use crate::queue::{Done, Job};
use crate::reader::{Ended, Target};
use bidcast_protocol::storage::{Completion, StoreError};
use std::io;

impl<D: Device> Store<D> {
    pub(super) fn handle(&mut self, Done { job, mut buffer, result }: Done<D::Memory>) {
        let Self { parts, upkeep, .. } = self;
        let mut take = || buffer.take().expect("a transfer has a buffer");
        match (job, result) {
            (Job::Read(slot), result) => {
                let (queue, space) = (&mut parts.queue, &mut parts.space);
                if let Some(ended) = parts.reader.handle_read(queue, space, slot, take(), result) {
                    self.handle_read(ended);
                }
            }
            (Job::Window, Ok(())) => upkeep.compactor.handle_window(Some(take())),
            (Job::Window, Err(error)) => {
                tracing::error!(%error, "the device failed a read for compaction");
                parts.errors += 1;
                upkeep.compactor.handle_window(None);
            }
            // It is only a hint, so its failure loses nothing.
            (Job::Deallocate(segment), _) => upkeep.reclaimer.handle_deallocated(parts, segment),
            (_, Err(error)) => self.fail(&error),
            _ if self.failed => {}
            (Job::Batch, Ok(())) => {
                parts.log.handle_written();
                let sequence = parts.log.durable().sequence;
                parts.anchor.handle_durable(sequence, self.now);
                upkeep.compactor.handle_durable(parts);
                while let Some((id, chunk)) =
                    parts.chunk_writer.pop_durable(sequence, &mut self.completions)
                {
                    parts.add_chunk(id, chunk);
                }
            }
            (Job::ChunkWrite(slot), Ok(())) => {
                let geometry = parts.space.geometry();
                parts.chunk_writer.handle_written(&mut parts.queue, geometry, slot, take());
            }
            (Job::ChunkFlush, Ok(())) => parts.chunk_writer.handle_flushed(),
            (Job::Page(other_offset), Ok(())) => {
                upkeep.checkpointer.handle_written(&mut parts.queue, other_offset, take());
            }
            (Job::PageFlush, Ok(())) => upkeep.checkpointer.handle_flushed(),
            (Job::Zeros, Ok(())) => parts.log.handle_zeroed(),
            (Job::Anchor, Ok(())) => parts.anchor.handle_written(),
        }
        if let Some(buffer) = buffer {
            self.parts.queue.release(buffer);
        }
    }

    fn handle_read(&mut self, (target, result): Ended<D::Memory>) {
        let parts = &mut self.parts;
        parts.errors += u64::from(result.is_err());
        match target {
            Target::Record { token, handle, place, version } => {
                match &result {
                    Ok(value) => self.cache.insert(place, version, Buffer::as_ref(value)),
                    Err(StoreError::Corrupt) if parts.index.slot(handle).place == place => {
                        parts.findings.add_record(handle, place);
                    }
                    Err(_) => {}
                }
                self.completions.push_back(Completion::RecordRead(token, result));
            }
            Target::Chunk { token, id, chunk } => {
                match result {
                    _ if parts.index.chunk(&id) != Some(&chunk) => {}
                    Ok(_) => parts.findings.clear_chunk(&id),
                    Err(error) => parts.findings.add_chunk(id, chunk.clone(), error),
                }
                match token {
                    Some(token) => self.completions.push_back(Completion::ChunkRead(token, result)),
                    None if self.failed => {}
                    None => self.upkeep.compactor.handle_chunk(parts, (id, chunk), result.ok()),
                }
            }
        }
    }

    /// After a failed write or flush nobody knows what the device holds, so writing ends for good.
    fn fail(&mut self, cause: &io::Error) {
        self.parts.errors += 1;
        if !std::mem::replace(&mut self.failed, true) {
            tracing::error!(%cause, "a write failed, so the store takes no more");
            self.parts.chunk_writer.fail(&mut self.completions);
        }
    }
}
