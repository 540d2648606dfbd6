//! Keeps the anchor close behind the log, so that recovery knows a lost end from a torn one.

use crate::buffers::Purpose;
use crate::device::Device;
use crate::format::head::{ANCHOR_OFFSETS, Anchor};
use crate::format::{BLOCK_BYTES, Salt};
use crate::queue::{Job, Queue};
use bidcast_protocol::time::{Duration, Instant};

/// How long after a batch is durable the anchor says so.
const DELAY: Duration = Duration::from_millis(100);

pub struct AnchorWriter {
    salt: Salt,
    anchor: Anchor,
    /// The copies take turns.
    next_copy: usize,
    due: Instant,
}

impl AnchorWriter {
    /// Goes on from `anchor`, which both copies hold.
    pub fn new(salt: Salt, anchor: Anchor) -> Self {
        Self { salt, anchor, next_copy: 0, due: Instant::NEVER }
    }

    pub fn due(&self) -> Instant {
        self.due
    }

    pub fn handle_durable(&mut self, sequence: u64, now: Instant) {
        self.anchor.durable_sequence = sequence;
        self.due = self.due.min(now + DELAY);
    }

    /// Writes the anchor if that is due by `horizon`. It has one buffer, so writes don't overlap.
    pub fn submit<D: Device>(&mut self, queue: &mut Queue<D>, horizon: Instant) {
        if self.due != Instant::NEVER
            && self.due <= horizon
            && let Some(mut buffer) = queue.buffer(Purpose::Anchor, BLOCK_BYTES)
        {
            let offset = ANCHOR_OFFSETS[self.next_copy];
            self.anchor.emit(self.salt, offset, buffer.as_mut());
            queue.transfer(Job::Anchor, offset as u64, buffer, 0..BLOCK_BYTES);
            self.next_copy ^= 1;
            self.due = Instant::NEVER;
        }
    }
}
