//! One core's queue on an NVMe namespace.

use super::DmaMemory;
use super::cache::Cache;
use super::controller::Shared;
use super::pace::Pace;
use super::pair::{Pair, SLOTS};
use super::task::Task;
use crate::device::{Command, Device, Finished, Tag};
use bidcast_protocol::time::{Duration, Instant};
use slab::Slab;
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;

/// How often commands are checked for time-outs.
const REVIEW_EVERY: Duration = Duration::from_millis(50);

/// A [`Device`] on a queue pair of its own. It takes no lock, and has no descriptor: while it has
/// commands, [`Device::next_deadline`] says when to poll, and a reset of the controller waits for
/// that poll.
///
/// After a write that may have been lost or may yet arrive, it only reads.
pub struct SpdkDevice {
    shared: Arc<Shared>,
    berth: usize,
    /// Out of its berth only while there are tasks.
    pair: Option<Box<Pair>>,
    /// That of the pair that was last taken.
    session: u64,
    tasks: Slab<Task>,
    /// The slots of the tasks that are not sent.
    waiting: VecDeque<usize>,
    finished: VecDeque<Finished<DmaMemory>>,
    cache: Cache,
    pace: Pace,
    next_review: Duration,
    /// The caller's time at its last call.
    now: Instant,
    /// Whether a command has been submitted since the pair was last polled.
    has_news: bool,
    /// Whether the last poll returned a command.
    is_draining: bool,
}

impl SpdkDevice {
    pub(super) fn new(shared: Arc<Shared>, berth: usize) -> Self {
        Self {
            shared,
            berth,
            pair: None,
            session: 1,
            tasks: Slab::with_capacity(SLOTS),
            waiting: VecDeque::with_capacity(SLOTS),
            finished: VecDeque::with_capacity(SLOTS),
            cache: Cache::default(),
            pace: Pace::new(),
            next_review: Duration::ZERO,
            now: Instant(0),
            has_news: false,
            is_draining: false,
        }
    }

    /// Has the controller reset, as a time-out does, unless it has been since this queue's last
    /// command. Every queue's commands in flight fail.
    pub fn reset_controller(&mut self) {
        self.shared.break_session(self.session);
    }

    /// Sends what waits, takes the answers, and deals with faults.
    fn advance(&mut self) {
        if self.tasks.is_empty() {
            return;
        }
        let watched = self.pace.look();
        if std::mem::take(&mut self.has_news) {
            self.pace.note_progress();
            for &slot in &self.waiting {
                self.tasks[slot].deadline.get_or_insert(watched + self.shared.timeout);
            }
        }
        if let Some(mut pair) = self.pair.take().or_else(|| self.take_pair()) {
            let is_usable = !self.shared.exchange.is_broken(self.session) && self.drive(&mut pair);
            if is_usable && !self.tasks.is_empty() {
                self.pair = Some(pair);
            } else {
                self.shared.exchange.berths[self.berth].leave(pair);
            }
        }
        if watched >= self.next_review {
            self.next_review = watched + REVIEW_EVERY;
            self.review(watched);
        }
    }

    /// Takes the pair from its berth, once what an earlier session was sent has been settled.
    fn take_pair(&mut self) -> Option<Box<Pair>> {
        if self.tasks.len() > self.waiting.len() {
            if !self.shared.exchange.has_ended(self.session) {
                return None;
            }
            self.fail_sent();
        }
        if self.shared.exchange.is_lost() {
            while let Some(slot) = self.waiting.pop_front() {
                self.finish(slot, Err(io::Error::other("the NVMe device has been given up")));
            }
        }
        let pair = self.shared.exchange.berths[self.berth].take()?;
        if std::mem::replace(&mut self.session, pair.session) != pair.session {
            self.cache.note_reset();
        }
        Some(pair)
    }

    /// Returns whether the pair is still connected.
    fn drive(&mut self, pair: &mut Pair) -> bool {
        self.send_waiting(pair);
        let is_connected = pair.poll();
        while let Some((slot, status)) = pair.take_answer() {
            self.pace.note_progress();
            match self.tasks[slot].answer(status, &self.shared.namespace, &mut self.cache) {
                Some(result) => self.finish(slot, result),
                None => self.waiting.push_front(slot),
            }
        }
        if !is_connected {
            self.shared.break_session(self.session);
        }
        is_connected
    }

    fn send_waiting(&mut self, pair: &mut Pair) {
        while let Some(&slot) = self.waiting.front() {
            let is_alone = self.tasks.len() == self.waiting.len();
            let task = &mut self.tasks[slot];
            let sent = if self.cache.is_in_doubt() && !task.is_read() {
                Err(io::Error::other(
                    "an earlier write may have been lost, so the device only reads",
                ))
            } else {
                // SAFETY: the command fits its buffer, which the task keeps until it is answered
                // or its session has ended.
                let send = |request| unsafe { pair.send(slot, request) };
                task.request(&self.shared.namespace, &self.cache).and_then(send)
            };
            match sent {
                Ok(()) => task.is_sent = true,
                Err(error) if error.kind() == ErrorKind::OutOfMemory && !is_alone => return,
                Err(error) => self.finish(slot, Err(error)),
            }
            self.waiting.pop_front();
        }
    }

    /// A late task that was never sent just fails. One that was sent keeps its buffer until a reset
    /// has made sure that the controller is done with it.
    fn review(&mut self, watched: Duration) {
        let is_late = |task: &Task| task.deadline.is_some_and(|deadline| watched >= deadline);
        for _ in 0..self.waiting.len() {
            match self.waiting.pop_front() {
                Some(slot) if is_late(&self.tasks[slot]) => self.finish(slot, Err(timed_out())),
                slot => self.waiting.extend(slot),
            }
        }
        if self.pair.is_some() && self.tasks.iter().any(|(_, task)| is_late(task)) {
            tracing::warn!(timeout = ?self.shared.timeout, "an NVMe command has timed out");
            self.shared.break_session(self.session);
        }
        if let Some(pair) = self.pair.take_if(|_| self.tasks.is_empty()) {
            self.shared.exchange.berths[self.berth].leave(pair);
        }
    }

    fn fail_sent(&mut self) {
        for slot in 0..SLOTS {
            if let Some(task) = self.tasks.get(slot).filter(|task| task.is_sent) {
                if !task.is_read() {
                    self.cache.note_failure();
                }
                let cause = "the NVMe controller was reset before it answered";
                self.finish(slot, Err(io::Error::new(ErrorKind::TimedOut, cause)));
            }
        }
    }

    fn finish(&mut self, slot: usize, result: io::Result<()>) {
        let Task { tag, command, .. } = self.tasks.remove(slot);
        self.finished.push_back(command.finish(tag, result));
    }
}

fn timed_out() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "the NVMe controller did not take the command in time")
}

impl Device for SpdkDevice {
    type Memory = DmaMemory;

    fn size_bytes(&self) -> u64 {
        self.shared.namespace.size_bytes
    }

    fn sector_bytes(&self) -> u32 {
        self.shared.namespace.sector_bytes
    }

    fn queue_depth(&self) -> usize {
        SLOTS
    }

    fn first_write_is_slow(&self) -> bool {
        false
    }

    fn allocate(&mut self, bytes: usize) -> io::Result<DmaMemory> {
        DmaMemory::zeroed(self.shared.spdk, bytes)
    }

    fn submit(&mut self, tag: Tag, command: Command<DmaMemory>) {
        let is_hint = matches!(command, Command::Deallocate { .. });
        if !command.fits(self.size_bytes(), self.sector_bytes()) || self.tasks.len() == SLOTS {
            self.finished.push_back(command.finish(tag, Err(ErrorKind::InvalidInput.into())));
        } else if is_hint && !self.shared.namespace.can_deallocate {
            self.finished.push_back(command.finish(tag, Ok(())));
        } else {
            self.waiting.push_back(self.tasks.insert(Task::new(tag, command)));
            self.has_news = true;
        }
    }

    fn start(&mut self, now: Instant) {
        self.now = now;
        if self.has_news {
            self.advance();
        }
    }

    fn poll(&mut self, now: Instant) -> Option<Finished<DmaMemory>> {
        self.now = now;
        // A caller polls until there is nothing, and only then submits. If answers kept it here, the
        // controller would run out of work.
        if self.finished.is_empty() && !self.is_draining {
            self.advance();
        }
        self.is_draining = !self.finished.is_empty();
        self.finished.pop_front()
    }

    fn wait(&mut self) -> Option<Finished<DmaMemory>> {
        self.start(self.now);
        loop {
            match self.poll(self.now) {
                None if !self.tasks.is_empty() => std::thread::sleep(self.pace.nap()),
                finished => return finished,
            }
        }
    }

    fn next_deadline(&self) -> Instant {
        if self.has_news || !self.finished.is_empty() {
            Instant(0)
        } else if self.tasks.is_empty() {
            Instant::NEVER
        } else {
            self.now + self.pace.nap()
        }
    }
}

impl Drop for SpdkDevice {
    /// Waits for the controller to be done with every buffer, which also puts the pair back.
    fn drop(&mut self) {
        while self.wait().is_some() {}
    }
}
