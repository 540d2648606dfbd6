//! The entries that the log still owes a mark.

use super::Log;
use crate::device::Device;
use crate::format::item::{DISCARDED, Item, Place};
use crate::queue::Queue;
use crate::space::Space;
use bidcast_protocol::storage::{LogPosition, StoreError};
use bidcast_protocol::time::{Duration, Instant};
use rustc_hash::FxHashMap;
use zerocopy::little_endian::U64;

/// The most entries that one core has prepared and not committed.
pub const UNDECIDED_ENTRIES_MAX: usize = 1 << 16;
/// The most bytes in the items of those entries.
pub const UNDECIDED_BYTES_MAX: u64 = 256 << 20;

/// How long a mark waits for a batch to ride in, before it gets its own.
const MARK_DELAY: Duration = Duration::from_millis(20);
const ITEM_MARKS_MAX: usize = 256;
/// The most that an entry adds to a checkpoint beyond its name, undecided or committed.
const ROW_BYTES_MAX: u64 = 64;

pub struct Ledger {
    /// With the bytes of each entry's name.
    undecided: FxHashMap<LogPosition, (Place, usize)>,
    item_bytes: u64,
    row_bytes: u64,
    /// Entries that are committed or discarded, and not yet marked so in the log.
    marks: Vec<U64>,
    marks_due: Instant,
}

impl Ledger {
    pub fn new() -> Self {
        let (undecided, item_bytes, row_bytes, marks) = Default::default();
        Self { undecided, item_bytes, row_bytes, marks, marks_due: Instant::NEVER }
    }

    pub fn marks_due(&self) -> Instant {
        self.marks_due
    }

    /// The number of undecided entries.
    pub fn entries(&self) -> usize {
        self.undecided.len()
    }

    /// The bytes of the undecided items.
    pub fn item_bytes(&self) -> u64 {
        self.item_bytes
    }

    /// The most that they add to a checkpoint.
    pub fn row_bytes(&self) -> u64 {
        self.row_bytes
    }

    pub fn undecided(&self) -> impl Iterator<Item = (LogPosition, Place)> {
        self.undecided.iter().map(|(&position, &(place, _))| (position, place))
    }

    /// Whether one more item of `length` may be undecided.
    pub fn has_room(&self, length: usize) -> bool {
        self.undecided.len() < UNDECIDED_ENTRIES_MAX
            && self.item_bytes + length as u64 <= UNDECIDED_BYTES_MAX
    }

    pub fn prepare(&mut self, position: LogPosition, place: Place, name_bytes: usize) {
        self.undecided.insert(position, (place, name_bytes));
        self.item_bytes += place.length() as u64;
        self.row_bytes += ROW_BYTES_MAX + name_bytes as u64;
    }

    /// Commits or discards an entry. Returns where it lies, if it was undecided.
    pub fn decide(
        &mut self,
        position: LogPosition,
        is_commit: bool,
        now: Instant,
    ) -> Option<Place> {
        let (place, name_bytes) = self.undecided.remove(&position)?;
        self.item_bytes -= place.length() as u64;
        self.row_bytes -= ROW_BYTES_MAX + name_bytes as u64;
        self.marks.push((position.0 | if is_commit { 0 } else { DISCARDED }).into());
        self.marks_due = self.marks_due.min(now + MARK_DELAY);
        Some(place)
    }

    /// Appends the marks that wait, in order. After an error, some still do.
    pub fn log_marks<D: Device>(
        &mut self,
        log: &mut Log<D::Memory>,
        queue: &mut Queue<D>,
        space: &mut Space,
    ) -> Result<(), StoreError> {
        while !self.marks.is_empty() {
            let count = self.marks.len().min(ITEM_MARKS_MAX);
            log.append(queue, space, &Item::Marks(&self.marks[..count]))?;
            log.hurry();
            self.marks.drain(..count);
        }
        self.marks_due = Instant::NEVER;
        Ok(())
    }
}
