//! The store: owns the parts, and moves them on when the loop polls it.

mod storage;

use crate::chunk_writer::{ChunkWriter, Completions};
use crate::device::Device;
use crate::format::{BLOCK_BYTES, Identity};
use crate::index::Index;
use crate::log::{AnchorWriter, Ledger, Log};
use crate::open::{OpenError, Recovered, recover};
use crate::options::Options;
use crate::queue::{Done, Job, Queue};
use crate::reader::Reader;
use crate::space::Space;
use bidcast_protocol::ids::{Boot, Version};
use bidcast_protocol::retry_memory::RetryMemory;
use bidcast_protocol::storage::{Completion, StoreError, Undecided};
use bidcast_protocol::time::Instant;
use std::fmt::Display;

/// One core's store on one device. Requests come through its `Storage` implementation, and reach
/// the device at the next [`Store::poll`].
pub struct Store<D: Device> {
    queue: Queue<D>,
    space: Space,
    index: Index,
    log: Log<D::Memory>,
    ledger: Ledger,
    anchor: AnchorWriter,
    chunk_writer: ChunkWriter<D::Memory>,
    reader: Reader,
    completions: Completions<D::Memory>,
    retry_memory: RetryMemory,
    recovered_undecided: Vec<Undecided>,
    boot: Boot,
    highest_version: Version,
    errors: u64,
    failed: bool,
    /// The time of the last poll.
    now: Instant,
    /// A request has come since then.
    needs_poll: bool,
}

impl<D: Device> Store<D> {
    /// Opens the store on `device`, formatting it if it is blank. This blocks. All that the store
    /// then reports is durable.
    pub fn open(mut device: D, identity: Identity, options: Options) -> Result<Self, OpenError> {
        let Recovered { salt, geometry, anchor, log, errors } =
            recover(&mut device, identity, &options)?;
        let mut space = Space::new(geometry, &log.uses);
        let mut ledger = Ledger::new();
        let mut recovered_undecided = Vec::new();
        for (position, (place, entry)) in log.undecided {
            ledger.prepare(position, place);
            recovered_undecided.push(Undecided { position, entry });
        }
        Ok(Self {
            queue: Queue::new(device, &options),
            log: Log::new(salt, anchor.boot, log.tail, log.last_position, &mut space),
            space,
            index: log.index,
            ledger,
            anchor: AnchorWriter::new(salt, anchor),
            chunk_writer: ChunkWriter::new(),
            reader: Reader::new(salt, geometry),
            completions: Completions::new(),
            retry_memory: log.retry_memory,
            recovered_undecided,
            boot: anchor.boot,
            highest_version: log.highest_version,
            errors,
            failed: false,
            now: Instant(0),
            needs_poll: false,
        })
    }

    /// The device.
    pub fn device(&self) -> &D {
        self.queue.device()
    }

    /// Takes what the device has finished, and starts what has gathered. Tells whether there was
    /// any of either.
    pub fn poll(&mut self, now: Instant) -> bool {
        (self.now, self.needs_poll) = (now, false);
        let mut any_finished = false;
        while let Some(done) = self.queue.poll(now) {
            self.handle(done);
            any_finished = true;
        }
        self.submit(now);
        self.queue.start(now) || any_finished
    }

    /// When to poll again at the latest, if the device's descriptor doesn't ask for it sooner.
    pub fn next_deadline(&self) -> Instant {
        if self.needs_poll {
            return self.now;
        }
        // A timer that the last poll left overdue waits for a command to finish.
        let timers = [self.ledger.marks_due(), self.anchor.due()].into_iter();
        let timers = timers.filter(|&due| due > self.now && !self.failed);
        timers.fold(self.device().next_deadline(), Instant::min)
    }

    /// Whether no command is in flight or waiting, and no completion is left to take. Timers may
    /// still be set.
    pub fn is_idle(&self) -> bool {
        !self.needs_poll && self.queue.is_empty() && self.completions.is_empty()
    }

    /// Blocks until all that was asked is done and durable, commit marks too. A clean stop calls
    /// this; the store stays usable.
    pub fn sync(&mut self) -> Result<(), StoreError> {
        self.needs_poll = false;
        loop {
            self.submit(Instant::NEVER);
            match self.queue.wait() {
                Some(done) => self.handle(done),
                None if self.failed => return Err(StoreError::Device),
                None if self.ledger.marks_due() != Instant::NEVER => return Err(StoreError::Busy),
                None => return Ok(()),
            }
        }
    }

    /// Queues the commands that can start, with the timers that are due by `horizon`.
    fn submit(&mut self, horizon: Instant) {
        if self.failed {
            return;
        }
        let Self { log, queue, space, .. } = self;
        let mut appended = self.chunk_writer.submit(log, queue, space);
        if log.is_gathering() || self.ledger.marks_due() <= horizon {
            appended = appended.and(self.ledger.log_marks(log, queue, space));
        }
        if appended == Err(StoreError::Full) {
            return self.fail("the log has no room for what it owes");
        }
        log.submit(queue, space);
        self.anchor.submit(queue, horizon);
    }

    fn handle(&mut self, Done { job, mut buffer, result }: Done<D::Memory>) {
        let queue = &mut self.queue;
        match (job, result) {
            (Job::Read(slot), result) => {
                let buffer = buffer.take().expect("a read has a buffer");
                let read = self.reader.handle_read(queue, &mut self.index, slot, buffer, result);
                if let Some(Completion::RecordRead(_, Err(_)) | Completion::ChunkRead(_, Err(_))) =
                    read
                {
                    self.errors += 1;
                }
                self.completions.extend(read);
            }
            (_, Err(error)) => self.fail(error),
            _ if self.failed => {}
            (Job::Batch, Ok(())) => {
                self.log.handle_written();
                let sequence = self.log.durable().sequence;
                self.anchor.handle_durable(sequence, self.now);
                self.chunk_writer.handle_durable(sequence, &mut self.index, &mut self.completions);
            }
            (Job::ChunkWrite(slot), Ok(())) => {
                let buffer = buffer.take().expect("a write has a buffer");
                self.chunk_writer.handle_written(queue, self.space.geometry(), slot, buffer);
            }
            (Job::ChunkFlush, Ok(())) => self.chunk_writer.handle_flushed(),
            (Job::Zeros, Ok(())) => self.log.handle_zeroed(),
            (Job::Anchor, Ok(())) => {}
        }
        if let Some(buffer) = buffer {
            self.queue.release(buffer);
        }
    }

    /// After a failed write or flush nobody knows what the device holds, so writing ends for good.
    fn fail(&mut self, cause: impl Display) {
        self.errors += 1;
        if !std::mem::replace(&mut self.failed, true) {
            tracing::error!(%cause, "a write failed, so the store takes no more");
            self.chunk_writer.fail(&mut self.completions);
        }
    }

    /// The room in the log that is spoken for. At worst each mark, and the description of each
    /// chunk, is alone in its batch.
    fn owed_bytes(&self) -> u64 {
        ((self.ledger.marks_owed() + self.chunk_writer.items_owed()) * BLOCK_BYTES) as u64
    }

    /// Whole blocks that chunks may take. What the log owes counts twice, which more than covers
    /// the ends of the segments that it would fill.
    fn free_bytes(&self) -> u64 {
        let taken_bytes = self.log.used_bytes() + 2 * self.owed_bytes();
        if self.failed { 0 } else { self.space.unreserved_bytes().saturating_sub(taken_bytes) }
    }
}
