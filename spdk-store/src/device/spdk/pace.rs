//! A polled queue's time. No descriptor announces a completion, so the queue says when to look.

use std::time::{Duration, Instant};

/// How long after its last progress a queue is polled without a pause: most commands take less.
const SPIN: Duration = Duration::from_micros(200);
const NAP_MAX: Duration = Duration::from_millis(1);
/// A longer gap between polls is the process's own stall, and is not held against the controller.
const GAP_MAX: Duration = Duration::from_millis(100);

pub(super) struct Pace {
    looked_at: Instant,
    /// The time for which the queue has been watched.
    watched: Duration,
    progressed_at: Duration,
}

impl Pace {
    pub fn new() -> Self {
        Self { looked_at: Instant::now(), watched: Duration::ZERO, progressed_at: Duration::ZERO }
    }

    /// Reads the clock.
    pub fn look(&mut self) -> Duration {
        let before = std::mem::replace(&mut self.looked_at, Instant::now());
        self.watched += (self.looked_at - before).min(GAP_MAX);
        self.watched
    }

    pub fn note_progress(&mut self) {
        self.progressed_at = self.watched;
    }

    /// The pause before the next poll. It makes a completion late by a quarter at most.
    pub fn nap(&self) -> Duration {
        let silence = self.watched - self.progressed_at;
        if silence < SPIN { Duration::ZERO } else { (silence / 4).min(NAP_MAX) }
    }
}
