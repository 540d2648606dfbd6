//! Frees emptied segments, once no recovery could need them.
//!
//! What emptied a segment (a commit, a move, a deletion, a checkpoint) must be durable, and known
//! to be so by both copies of the anchor, so that either copy alone leads to intact data.

use crate::device::Device;
use crate::format::Segment;
use crate::parts::Parts;
use std::collections::VecDeque;

const DEALLOCATIONS_MAX: usize = 2;

struct Emptied {
    segment: Segment,
    /// What the anchor must reach.
    edition: u64,
    sequence: u64,
}

#[derive(Default)]
pub struct Reclaimer {
    waiting: VecDeque<Emptied>,
    deallocating: usize,
}

impl Reclaimer {
    /// The segments that are on their way to the pool.
    pub fn segments(&self) -> usize {
        self.waiting.len() + self.deallocating
    }

    pub fn step<D: Device>(&mut self, parts: &mut Parts<D>) {
        if !parts.space.emptied().is_empty()
            && let Some(sequence) = parts.barrier()
        {
            let edition = parts.anchor.anchor().edition;
            let emptied = parts.space.drain_emptied();
            self.waiting.extend(emptied.map(|segment| Emptied { segment, edition, sequence }));
        }
        let Parts { anchor, log, space, queue, .. } = parts;
        let geometry = space.geometry();
        while self.deallocating < DEALLOCATIONS_MAX
            && let Some(Emptied { segment, .. }) = self.waiting.pop_front_if(|it| {
                anchor.reach(it.edition, it.sequence) && !log.is_zeroing(geometry, it.segment)
            })
        {
            if !space.leave(segment) {
                queue.deallocate(segment, geometry.start(segment), geometry.segment_bytes);
                self.deallocating += 1;
            }
        }
    }

    pub fn handle_deallocated<D: Device>(&mut self, parts: &mut Parts<D>, segment: Segment) {
        self.deallocating -= 1;
        parts.space.give_back(segment);
    }
}
