//! Keeps the anchor close behind the log, so that recovery knows a lost end from a torn one.

use crate::buffers::Purpose;
use crate::device::Device;
use crate::format::head::Anchor;
use crate::format::{BLOCK_BYTES, Salt};
use crate::queue::{Job, Queue};
use bidcast_protocol::time::{Duration, Instant};

/// How long after a batch is durable the anchor says so.
const DELAY: Duration = Duration::from_millis(100);

pub struct AnchorWriter {
    salt: Salt,
    offsets: [usize; 2],
    anchor: Anchor,
    /// The age of each copy on the device, and of the one that is being written.
    ages: [(u64, u64); 2],
    writing: Option<(u64, u64)>,
    /// The copies take turns.
    next_copy: usize,
    due: Instant,
}

impl AnchorWriter {
    /// Goes on from `anchor`, which both copies hold.
    pub fn new(salt: Salt, offsets: [usize; 2], anchor: Anchor) -> Self {
        let ages = [anchor.age(); 2];
        Self { salt, offsets, anchor, ages, writing: None, next_copy: 0, due: Instant::NEVER }
    }

    pub fn anchor(&self) -> &Anchor {
        &self.anchor
    }

    /// The anchor's next edition, to point it at a new checkpoint.
    pub fn edit(&mut self) -> &mut Anchor {
        self.anchor.edition += 1;
        self.due = Instant(0);
        &mut self.anchor
    }

    pub fn due(&self) -> Instant {
        self.due
    }

    /// Whether both copies have reached an edition and a batch. If not, it hurries them.
    pub fn reach(&mut self, edition: u64, sequence: u64) -> bool {
        let has_reached = self.ages.iter().all(|age| age.0 >= edition && age.1 >= sequence);
        if !has_reached && self.writing.is_none() && self.anchor.durable_sequence >= sequence {
            self.due = Instant(0);
        }
        has_reached
    }

    pub fn handle_durable(&mut self, sequence: u64, now: Instant) {
        self.anchor.durable_sequence = sequence;
        self.due = self.due.min(now + DELAY);
    }

    /// Writes the anchor if that is due by `horizon`. Writes don't overlap.
    pub fn submit<D: Device>(&mut self, queue: &mut Queue<D>, horizon: Instant) {
        if self.due != Instant::NEVER
            && self.due <= horizon
            && self.writing.is_none()
            && let Some(mut buffer) = queue.buffer(Purpose::Anchor, BLOCK_BYTES)
        {
            let offset = self.offsets[self.next_copy];
            self.anchor.emit(self.salt, offset, buffer.as_mut());
            queue.transfer(Job::Anchor, offset as u64, buffer, 0..BLOCK_BYTES);
            self.writing = Some(self.anchor.age());
            self.due = Instant::NEVER;
        }
    }

    pub fn handle_written(&mut self) {
        if let Some(age) = self.writing.take() {
            self.ages[self.next_copy] = age;
            self.next_copy ^= 1;
        }
    }
}
