//! Sleeping until a port has work.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use arrayvec::ArrayVec;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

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
pub(super) const MAX_DESCRIPTORS: usize = 40;

/// Sleeps until a descriptor is readable, a signal comes or `timeout` has passed.
/// Returns whether one of `ports` has a fault to report, and none has frames.
pub(super) fn until_readable(
    ports: &[BorrowedFd<'_>],
    also: &[BorrowedFd<'_>],
    timeout: Duration,
) -> bool {
    let all = ports.iter().chain(also).take(MAX_DESCRIPTORS);
    let mut descriptors: ArrayVec<_, MAX_DESCRIPTORS> =
        all.map(|it| PollFd::new(it, PollFlags::IN)).collect();
    // A timeout too long to express is none. EINTR is an early wake like any other.
    let _ = poll(&mut descriptors, Timespec::try_from(timeout).ok().as_ref());
    let events: PollFlags = descriptors.iter().take(ports.len()).map(PollFd::revents).collect();
    !events.is_empty() && !events.contains(PollFlags::IN)
}
