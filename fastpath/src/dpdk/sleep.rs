//! Sleeping until a port has work.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use arrayvec::ArrayVec;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::device::Driver;

const SHORTEST_NAP: Duration = Duration::from_micros(20);
const LONGEST_NAP: Duration = Duration::from_millis(2);

/// The length of a nap, for when there is nothing to be woken by. It grows with the time spent
/// idle, so a frame is late by at most a quarter of the silence before it.
pub(super) struct BackOff(Duration);

impl BackOff {
    pub fn new() -> Self {
        Self(SHORTEST_NAP)
    }

    pub fn next_nap(&mut self) -> Duration {
        let nap = self.0;
        self.0 = (nap + nap / 4).min(LONGEST_NAP);
        nap
    }
}

/// The most descriptors that one sleep watches.
const MAX_DESCRIPTORS: usize = 40;

/// One sleep on several ports.
pub(super) struct Sleep<'p> {
    watched: ArrayVec<(&'p Driver, BorrowedFd<'p>), MAX_DESCRIPTORS>,
    limit: Duration,
    shortest_nap: Duration,
}

impl<'p> Sleep<'p> {
    pub fn new(timeout: Duration) -> Self {
        Self { watched: ArrayVec::new(), limit: timeout, shortest_nap: timeout }
    }

    /// A port that has a backlog, or may not be woken, cuts the sleep to its `nap`.
    pub fn watch(&mut self, driver: &'p Driver, nap: Duration, has_backlog: bool) {
        let (descriptor, is_sure) = match driver {
            Driver::Null => return self.limit = Duration::ZERO,
            Driver::Polled => (None, false),
            Driver::Memif(memif) => (Some(memif.bell()), memif.is_bell_sure()),
            Driver::Tap { queue } => (Some(queue.as_fd()), true),
            Driver::AfPacket { socket, .. } => (Some(socket.as_fd()), true),
        };
        let is_watched = descriptor.is_some_and(|it| self.watched.try_push((driver, it)).is_ok());
        if has_backlog || !is_watched || !is_sure {
            self.limit = self.limit.min(nap);
        }
        self.shortest_nap = self.shortest_nap.min(nap);
    }

    /// Sleeps until a port or one of `also` is readable, a signal comes or the time has passed.
    pub fn run(self, also: &[BorrowedFd<'_>]) {
        let memifs = || {
            self.watched.iter().enumerate().filter_map(|(index, (driver, _))| match driver {
                Driver::Memif(memif) => Some((index, memif)),
                _ => None,
            })
        };
        let ports = self.watched.iter().map(|(_, descriptor)| descriptor);
        let mut polled = readable(ports.clone().chain(also));
        if !self.limit.is_zero() && memifs().all(|(_, memif)| memif.doze()) {
            wait(&mut polled, self.limit);
        }
        memifs().for_each(|(index, it)| it.wake(polled[index].revents().contains(PollFlags::IN)));
        let events: PollFlags = polled.iter().take(ports.len()).map(PollFd::revents).collect();
        if !events.is_empty() && !events.contains(PollFlags::IN) {
            // A socket reports its link going down until the error is read. A tap whose interface
            // was deleted reports that for ever, so the nap is what keeps the loop from spinning.
            ports.for_each(|descriptor| _ = rustix::net::sockopt::socket_error(descriptor));
            wait(&mut readable(also.iter()), self.shortest_nap);
        }
    }
}

fn readable<'a>(
    descriptors: impl Iterator<Item = &'a BorrowedFd<'a>>,
) -> ArrayVec<PollFd<'a>, MAX_DESCRIPTORS> {
    descriptors.take(MAX_DESCRIPTORS).map(|it| PollFd::new(it, PollFlags::IN)).collect()
}

/// A timeout too long to express is none. EINTR is an early wake like any other.
fn wait(descriptors: &mut [PollFd<'_>], timeout: Duration) {
    let _ = poll(descriptors, Timespec::try_from(timeout).ok().as_ref());
}
