//! Hands each command that has finished to the part that submitted it.

use super::Store;
use crate::blocking::{STRAY_WRITES_MAX, stray_writes};
use crate::buffers::Buffer;
use crate::device::Device;
use crate::queue::{Done, HeadPart, Job};
use crate::reader::{Ended, Target};
use bidcast_protocol::hash::checksum;
use bidcast_protocol::storage::Completion;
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
            (Job::HeadCheck(part, written), result) => {
                // A read that fails says nothing against the write.
                parts.errors += u64::from(result.is_err());
                let found = take();
                let has_landed = result.is_err() || checksum(found.as_ref()) == written;
                parts.queue.release(found);
                self.handle_head_check(part, has_landed);
            }
            (_, Err(error)) => self.fail(&error),
            _ if self.failed => {}
            (Job::Batch, Ok(())) => {
                parts.log.handle_written(self.now);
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
            (Job::HeadWrite(part, offset), Ok(())) => {
                let written = take();
                let job = Job::HeadCheck(part, checksum(written.as_ref()));
                let range = written.payload.clone();
                parts.queue.transfer(job, offset, written, range);
            }
        }
        if let Some(buffer) = buffer {
            self.parts.queue.release(buffer);
        }
    }

    fn handle_head_check(&mut self, part: HeadPart, has_landed: bool) {
        match (part, &mut self.keeper) {
            (HeadPart::Keeper, Some(keeper)) => keeper.handle_checked(has_landed),
            _ => self.parts.anchor.handle_checked(has_landed, self.now),
        }
        self.stray_writes = if has_landed { 0 } else { self.stray_writes + 1 };
        if self.stray_writes >= STRAY_WRITES_MAX {
            self.fail(&stray_writes());
        } else if !has_landed {
            tracing::error!("a write to the head of a device went astray, and is repeated");
            self.parts.errors += 1;
        }
    }

    fn handle_read(&mut self, (target, result): Ended<D::Memory>) {
        let parts = &mut self.parts;
        let error = result.as_ref().err().copied();
        parts.errors += u64::from(error.is_some());
        match target {
            Target::Record { token, address, place, cached_as } => {
                if let (Ok(value), Some(version)) = (&result, cached_as) {
                    self.cache.insert(place, version, Buffer::as_ref(value));
                }
                if error.is_none() || parts.index.find_at(address, place).is_some() {
                    parts.findings.records.note((address, place), error);
                }
                self.completions.push_back(Completion::RecordRead(token, result));
            }
            Target::Chunk { token, id, chunk } => {
                if parts.index.chunk(&id) == Some(&chunk) {
                    parts.findings.chunks.note(id, error);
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
