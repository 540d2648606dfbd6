//! When each of many parties is next due.

use bidcast_protocol::time::Instant;
use std::collections::BTreeSet;

/// Parties are numbered from 0, and each has at most one entry.
#[derive(Default)]
pub(crate) struct Agenda {
    entries: BTreeSet<(Instant, usize)>,
    times: Vec<Instant>,
    /// Those that are due now, whatever their entries say.
    woken: Vec<usize>,
}

impl Agenda {
    pub(crate) fn set(&mut self, party: usize, time: Instant) {
        self.times.resize(self.times.len().max(party + 1), Instant::NEVER);
        let before = std::mem::replace(&mut self.times[party], time);
        if before != time {
            self.entries.remove(&(before, party));
            self.entries.extend((time != Instant::NEVER).then_some((time, party)));
        }
    }

    pub(crate) fn wake(&mut self, party: usize) {
        self.woken.push(party);
    }

    /// The time of the first entry.
    pub(crate) fn next(&self) -> Instant {
        self.entries.first().map_or(Instant::NEVER, |&(time, _)| time)
    }

    /// The parties that are woken or due, in the order of their numbers. Their entries stay.
    pub(crate) fn take_due(&mut self, now: Instant) -> Vec<usize> {
        let mut due = std::mem::take(&mut self.woken);
        due.extend(self.entries.iter().take_while(|it| it.0 <= now).map(|it| it.1));
        due.sort_unstable();
        due.dedup();
        due
    }
}
