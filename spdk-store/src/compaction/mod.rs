//! Empties one segment at a time, by copying what is live in it.

mod chunks;
mod reclaimer;
mod records;

pub use reclaimer::Reclaimer;

use crate::buffers::Buffer;
use crate::device::Device;
use crate::format::Segment;
use crate::format::chunk::StoredChunk;
use crate::index::Index;
use crate::parts::Parts;
use crate::space::{Kind, Space, Victim};
use bidcast_protocol::hash::ChunkId;
use chunks::ChunkMover;
use records::RecordMover;

/// How a step has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    /// It could do more without waiting.
    More,
    Waiting,
    /// It has asked the device for this many bytes.
    Reading(u64),
    Finished {
        is_stuck: bool,
    },
}

enum Mover<Memory> {
    Records(RecordMover<Memory>),
    Chunks(ChunkMover),
}

pub struct Compactor<Memory> {
    victim: Option<(Segment, Mover<Memory>)>,
    /// What it has read since this was last taken.
    pub read_bytes: u64,
}

impl<Memory: AsRef<[u8]> + AsMut<[u8]>> Compactor<Memory> {
    pub fn new() -> Self {
        Self { victim: None, read_bytes: 0 }
    }

    pub fn is_running(&self) -> bool {
        self.victim.is_some()
    }

    pub fn begin<D: Device<Memory = Memory>>(&mut self, parts: &mut Parts<D>, victim: Victim) {
        let Victim { segment, kind, .. } = victim;
        parts.space.begin_compacting(segment);
        let mover = match kind {
            Kind::Chunks => Mover::Chunks(ChunkMover::default()),
            _ => Mover::Records(RecordMover::new(parts.space.geometry().start(segment))),
        };
        self.victim = Some((segment, mover));
    }

    /// Does a bounded amount of work, and reads on only if `may_read`. Tells whether it could do
    /// more without waiting.
    pub fn step<D: Device<Memory = Memory>>(
        &mut self,
        parts: &mut Parts<D>,
        may_read: bool,
    ) -> bool {
        let Some((segment, mover)) = &mut self.victim else { return false };
        let step = match mover {
            Mover::Records(mover) => mover.step(parts, *segment, may_read),
            Mover::Chunks(mover) => mover.step(parts, *segment, may_read),
        };
        match step {
            Step::Reading(bytes) => self.read_bytes += bytes,
            Step::Finished { is_stuck } => {
                parts.space.end_compacting(*segment, is_stuck);
                self.victim = None;
            }
            Step::More | Step::Waiting => {}
        }
        matches!(step, Step::More | Step::Finished { .. })
    }

    /// Points the index at the records that the log has made durable in their new places.
    pub fn handle_durable<D: Device<Memory = Memory>>(&mut self, parts: &mut Parts<D>) {
        if let Some((_, Mover::Records(mover))) = &mut self.victim {
            mover.handle_durable(parts);
        }
    }

    /// Takes the part of a log segment that it asked for, or `None` if the read failed.
    pub fn handle_window(&mut self, window: Option<Buffer<Memory>>) {
        if let Some((_, Mover::Records(mover))) = &mut self.victim {
            mover.handle_window(window);
        }
    }

    /// Takes the chunk that it asked for, with no bytes if the read failed.
    pub fn handle_chunk<D: Device<Memory = Memory>>(
        &mut self,
        parts: &mut Parts<D>,
        chunk: (ChunkId, StoredChunk),
        bytes: Option<Buffer<Memory>>,
    ) {
        if let Some((_, Mover::Chunks(mover))) = &mut self.victim {
            mover.handle_read(parts, chunk, bytes);
        }
    }
}

/// The free room that compacting `victim` takes before it gives any back.
pub fn moved_bytes(index: &Index, space: &Space, victim: Victim) -> u64 {
    let chunks = space.chunks_in(victim.segment).iter().filter_map(|id| index.chunk(id));
    let chunks = chunks.filter(|chunk| chunk.span.segments.contains(&victim.segment));
    match victim.kind {
        Kind::Chunks => chunks.map(|chunk| chunk.padded_bytes() as u64).sum(),
        _ => space.live_bytes_in(victim.segment),
    }
}
