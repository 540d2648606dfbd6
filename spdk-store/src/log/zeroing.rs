//! Writes zeros ahead of the log, so that a batch never waits for a file system to allocate
//! blocks and flush its own records of that. Correctness doesn't depend on it.

use crate::buffers::Purpose;
use crate::device::Device;
use crate::format::batch::{BATCH_BYTES_MAX, Tail};
use crate::format::{Geometry, Segment, narrow};
use crate::queue::{Job, Queue};
use std::ops::Range;

const STEP_BYTES: u64 = BATCH_BYTES_MAX as u64;
const LEAD_BYTES: u64 = 3 * STEP_BYTES;

pub struct Zeroing {
    /// The tail's segment.
    segment: Segment,
    /// Where to go on, from the start of `segment`. Past its end lies the log's next segment.
    cursor: u64,
    writing: Option<Range<u64>>,
}

impl Zeroing {
    pub fn new(tail: &Tail) -> Self {
        Self { segment: tail.segment, cursor: 0, writing: None }
    }

    /// Notes that the tail has moved.
    pub fn follow(&mut self, geometry: Geometry, tail: &Tail) {
        if self.segment != tail.segment {
            self.segment = tail.segment;
            self.cursor = self.cursor.saturating_sub(geometry.segment_bytes);
        }
    }

    /// Whether a batch there must wait, lest the zeros land on top of it.
    pub fn overlaps(&self, offset: u64, length: usize) -> bool {
        self.writing.as_ref().is_some_and(|it| it.start < offset + length as u64 && offset < it.end)
    }

    /// Zeroes one more step, if the log is getting close.
    pub fn submit<D: Device>(&mut self, queue: &mut Queue<D>, geometry: Geometry, tail: &Tail) {
        if self.writing.is_some() || !queue.device().first_write_is_slow() {
            return;
        }
        // What the next batch may cover is left alone, so that it seldom has to wait.
        self.cursor = self.cursor.max(tail.used_bytes + STEP_BYTES);
        let segment = if self.cursor < geometry.segment_bytes {
            Some(tail.segment)
        } else {
            tail.next_segment
        };
        let within = self.cursor % geometry.segment_bytes;
        let length = STEP_BYTES.min(geometry.segment_bytes - within);
        if self.cursor < (tail.used_bytes + LEAD_BYTES).min(2 * geometry.segment_bytes)
            && let Some(segment) = segment
            && let Some(zeros) = queue.buffer(Purpose::Zeros, narrow(length))
        {
            let offset = geometry.start(segment) + within;
            queue.transfer(Job::Zeros, offset, zeros, 0..narrow(length));
            self.writing = Some(offset..offset + length);
            self.cursor += length;
        }
    }

    pub fn handle_written(&mut self) {
        self.writing = None;
    }
}
