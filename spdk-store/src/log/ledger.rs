//! The entries that the log still owes a commit mark.

use super::Log;
use crate::device::Device;
use crate::format::batch::{Item, Place, UNDECIDED_BYTES_MAX, UNDECIDED_ENTRIES_MAX};
use crate::queue::Queue;
use crate::space::Space;
use bidcast_protocol::storage::{LogPosition, StoreError};
use bidcast_protocol::time::{Duration, Instant};
use rustc_hash::FxHashMap;
use zerocopy::little_endian::U64;

/// How long a mark waits for a batch to ride in, before it gets its own.
const MARK_DELAY: Duration = Duration::from_millis(20);
const ITEM_MARKS_MAX: usize = 256;

pub struct Ledger {
    undecided: FxHashMap<LogPosition, Place>,
    undecided_bytes: usize,
    /// Entries that are committed, and not yet marked so in the log.
    marks: Vec<U64>,
    marks_due: Instant,
}

impl Ledger {
    pub fn new() -> Self {
        let (undecided, undecided_bytes, marks) = Default::default();
        Self { undecided, undecided_bytes, marks, marks_due: Instant::NEVER }
    }

    /// The marks that are still to be logged, now or later.
    pub fn marks_owed(&self) -> usize {
        self.undecided.len() + self.marks.len()
    }

    pub fn marks_due(&self) -> Instant {
        self.marks_due
    }

    /// Whether one more item of `length` may be undecided.
    pub fn has_room(&self, length: usize) -> bool {
        self.undecided.len() < UNDECIDED_ENTRIES_MAX
            && self.undecided_bytes + length <= UNDECIDED_BYTES_MAX
    }

    pub fn prepare(&mut self, position: LogPosition, place: Place) {
        self.undecided.insert(position, place);
        self.undecided_bytes += place.length();
    }

    /// Where the entry lies, if it was undecided.
    pub fn commit(&mut self, position: LogPosition, now: Instant) -> Option<Place> {
        let place = self.undecided.remove(&position)?;
        self.undecided_bytes -= place.length();
        self.marks.push(position.0.into());
        self.marks_due = self.marks_due.min(now + MARK_DELAY);
        Some(place)
    }

    /// Appends the marks that wait. After an error, some still do.
    pub fn log_marks<D: Device>(
        &mut self,
        log: &mut Log<D::Memory>,
        queue: &mut Queue<D>,
        space: &mut Space,
    ) -> Result<(), StoreError> {
        while !self.marks.is_empty() {
            let rest = self.marks.len().saturating_sub(ITEM_MARKS_MAX);
            let item = Item::Committed(&self.marks[rest..]);
            log.append(queue, space, &item, item.length())?;
            self.marks.truncate(rest);
        }
        self.marks_due = Instant::NEVER;
        Ok(())
    }
}
