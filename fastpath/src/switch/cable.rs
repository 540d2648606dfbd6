//! One of a switch's ports, with the frames that wait for it.

use std::collections::VecDeque;

use bidcast_protocol::time::{Duration, Instant};

use crate::port::{BURST, Burst, Port};

/// The most frames that wait for one port of a switch. More are dropped.
pub const QUEUE_FRAMES: usize = 512;
/// At this depth the LOCAL port is held back.
const CONGESTED_FRAMES: usize = 128;
/// A port that takes nothing for this long is stuck. It no longer holds the LOCAL port back, and
/// what waits for it is dropped, since those buffers belong to other ports.
const STUCK_AFTER: Duration = Duration::from_millis(20);

pub struct Cable<P: Port> {
    pub port: P,
    /// The oldest frames: those that the port is offered next.
    offered: Burst<P::Frame>,
    queue: VecDeque<P::Frame>,
    refusing_since: Option<Instant>,
    /// The frames dropped and not yet reported.
    pub drops: u64,
}

impl<P: Port> Cable<P> {
    pub fn new(port: P) -> Self {
        let queue = VecDeque::with_capacity(QUEUE_FRAMES);
        Self { port, offered: Burst::new(), queue, refusing_since: None, drops: 0 }
    }

    fn len(&self) -> usize {
        self.offered.len() + self.queue.len()
    }

    fn is_stuck(&self, now: Instant) -> bool {
        self.refusing_since.is_some_and(|since| now - since >= STUCK_AFTER)
    }

    pub fn is_congested(&self, now: Instant) -> bool {
        self.len() >= CONGESTED_FRAMES && !self.is_stuck(now)
    }

    pub fn has_backlog(&self) -> bool {
        !self.offered.is_empty() || !self.queue.is_empty() || self.port.has_backlog()
    }

    /// Queues a frame, or counts one that could not be made.
    #[inline]
    pub fn push(&mut self, now: Instant, frame: Option<P::Frame>) {
        match frame {
            Some(frame) if self.queue.is_empty() && !self.offered.is_full() => {
                self.offered.push(frame)
            }
            _ => self.push_behind(now, frame),
        }
    }

    fn push_behind(&mut self, now: Instant, frame: Option<P::Frame>) {
        if self.len() >= QUEUE_FRAMES && self.refusing_since.is_none() {
            self.flush(now);
        }
        match frame.filter(|_| self.len() < QUEUE_FRAMES) {
            Some(frame) => self.queue.push_back(frame),
            None => self.drops += 1,
        }
    }

    pub fn flush(&mut self, now: Instant) {
        if !self.has_backlog() {
            return;
        }
        let waiting = self.len();
        loop {
            let count = self.queue.len().min(BURST - self.offered.len());
            self.offered.extend(self.queue.drain(..count));
            self.port.transmit(&mut self.offered);
            if !self.offered.is_empty() || self.queue.is_empty() {
                break;
            }
        }
        if self.len() < waiting || waiting == 0 {
            self.refusing_since = None;
        } else if self.is_stuck(now) {
            self.drops += waiting as u64;
            self.offered.clear();
            self.queue.clear();
        } else {
            self.refusing_since.get_or_insert(now);
        }
    }
}
