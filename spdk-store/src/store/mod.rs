//! The store: owns the parts, and moves them on when the loop polls it.

mod assembly;
mod finishing;
mod learning;
mod reading;
mod storage;
mod upkeep;

pub use storage::Deletion;

use crate::cache::Cache;
use crate::chunk_writer::Completions;
use crate::device::Device;
use crate::keeper::Keeper;
use crate::parts::Parts;
use bidcast_protocol::ids::{Boot, ShardSet};
use bidcast_protocol::storage::{LogPosition, StoreError, Undecided};
use bidcast_protocol::time::{Duration, Instant};
use upkeep::Upkeep;

/// How long a chunk waits for room that this core's upkeep can't make, before it is refused.
const STARVING_MAX: Duration = Duration::from_secs(2);

/// What a round of submitting is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    Polling,
    /// Every timer counts as due.
    Syncing,
    /// The same, and no compaction starts, so that the log ends at the checkpoint.
    Checkpointing,
}

/// One core's store. Requests come through its `Storage` implementation, and reach the device at
/// the next [`Store::poll`].
pub struct Store<D: Device> {
    parts: Parts<D>,
    upkeep: Upkeep<D::Memory>,
    /// Only the first core's store has one.
    keeper: Option<Keeper>,
    cache: Cache,
    caches_writes: bool,
    completions: Completions<D::Memory>,
    recovered_undecided: Vec<Undecided>,
    boot: Boot,
    failed: bool,
    /// A state came to be saved after it had failed.
    has_refused_save: bool,
    /// The writes to the head in a row that were not there when they were read back.
    stray_writes: u8,
    /// The last position that had been given out when an entry was last committed or discarded.
    decided_after: Option<LogPosition>,
    /// The time of the last poll.
    now: Instant,
    /// A request has come since then, or upkeep has more to do.
    needs_poll: bool,
    /// When to refuse the chunks that wait for room.
    starved_at: Instant,
}

impl<D: Device> Store<D> {
    /// The device.
    pub fn device(&self) -> &D {
        self.parts.queue.device()
    }

    /// The shards that it serves. It refuses writes to any other as `Missing`.
    pub fn shards(&self) -> ShardSet {
        self.parts.shards
    }

    /// Whether both anchors cover every durable batch. Until they do, a crash makes damage to the
    /// last batches look like a tear. It takes about 200 ms of polling after the last batch.
    pub fn is_anchored(&self) -> bool {
        self.parts.anchor.covers(self.parts.log.durable().sequence)
    }

    /// Takes what the device has finished, and starts what has gathered. Tells whether there was
    /// any of either.
    pub fn poll(&mut self, now: Instant) -> bool {
        self.now = now;
        let mut any_finished = false;
        while let Some(done) = self.parts.queue.poll(now) {
            self.handle(done);
            any_finished = true;
        }
        self.submit(Mode::Polling);
        self.parts.queue.start(now) || any_finished || self.needs_poll
    }

    /// When to poll again at the latest, if the device's descriptor doesn't ask for it sooner.
    pub fn next_deadline(&self) -> Instant {
        if self.needs_poll {
            return self.now;
        }
        let Parts { ledger, anchor, log, .. } = &self.parts;
        let upkeep = self.upkeep.next_deadline(self.now);
        // A timer that the last poll left overdue waits for a command to finish.
        let timers = [ledger.marks_due(), anchor.due(), log.deadline(), upkeep, self.starved_at];
        let timers = timers.into_iter().filter(|&due| due > self.now && !self.failed);
        timers.fold(self.device().next_deadline(), Instant::min)
    }

    /// Whether no command is in flight or waiting, and no completion is left to take. Timers may
    /// still be set.
    pub fn is_idle(&self) -> bool {
        !self.needs_poll && self.parts.queue.is_empty() && self.completions.is_empty()
    }

    /// Blocks until all that was asked is done and durable, commit marks too, and until upkeep
    /// that has begun or can't wait is done. A clean stop calls this; the store stays usable.
    pub fn sync(&mut self) -> Result<(), StoreError> {
        self.run(Mode::Syncing)
    }

    /// Like [`Store::sync`], and then writes a checkpoint, so that the next opening has no log to
    /// replay.
    pub fn checkpoint(&mut self) -> Result<(), StoreError> {
        self.sync()?;
        self.upkeep.checkpointer.is_wanted = true;
        self.run(Mode::Checkpointing)?;
        let checkpointer = &self.upkeep.checkpointer;
        if checkpointer.is_wanted || checkpointer.is_running() {
            Err(StoreError::Full)
        } else {
            Ok(())
        }
    }

    fn run(&mut self, mode: Mode) -> Result<(), StoreError> {
        loop {
            self.submit(mode);
            if self.needs_poll {
                continue;
            }
            match self.parts.queue.wait() {
                Some(done) => self.handle(done),
                None if self.failed => return Err(StoreError::Device),
                None if self.parts.chunk_writer.is_starved() => self.refuse_starved(),
                None if self.parts.ledger.marks_due() != Instant::NEVER
                    || self.parts.chunk_writer.requests() > 0 =>
                {
                    return Err(StoreError::Busy);
                }
                None => return Ok(()),
            }
        }
    }

    /// Queues the commands that can start. What finds the log busy is tried again next time.
    fn submit(&mut self, mode: Mode) {
        self.needs_poll = false;
        if self.failed {
            return;
        }
        let Self { parts, upkeep, keeper, now, .. } = self;
        if let Some(keeper) = keeper {
            keeper.submit(&mut parts.queue);
        }
        let is_syncing = mode != Mode::Polling;
        let horizon = if is_syncing { Instant::NEVER } else { *now };
        parts.chunk_writer.submit(
            &mut parts.log,
            &mut parts.queue,
            &mut parts.space,
            &parts.budget,
        );
        self.needs_poll = upkeep.step(parts, *now, is_syncing, mode != Mode::Checkpointing);
        if parts.findings.has_unlogged() && parts.log_findings().is_ok() {
            self.needs_poll = true;
        }
        // Marks that would take a block of their own wait while room is short.
        let has_room = || is_syncing || parts.budget.has_last_room(parts.space.pool());
        if parts.log.is_urgent() || parts.ledger.marks_due() <= horizon && has_room() {
            parts.log_marks().unwrap_or_else(|_| parts.log.hurry());
        }
        let undecided = if is_syncing { 0 } else { parts.ledger.entries() };
        parts.log.submit(&mut parts.queue, &mut parts.space, *now, undecided);
        parts.anchor.submit(&mut parts.queue, horizon);

        if !parts.chunk_writer.is_starved() || !upkeep.is_idle(&parts.space) {
            self.starved_at = Instant::NEVER;
        } else if self.starved_at <= *now {
            self.refuse_starved();
        } else {
            self.starved_at = self.starved_at.min(*now + STARVING_MAX);
        }
    }

    fn refuse_starved(&mut self) {
        let Parts { chunk_writer, queue, .. } = &mut self.parts;
        chunk_writer.refuse_waiting(queue, StoreError::Busy, &mut self.completions);
        self.starved_at = Instant::NEVER;
    }
}
