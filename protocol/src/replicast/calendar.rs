//! The windows that a target has promised on one direction of its link.

use crate::time::{Duration, Instant};

struct Window {
    start: Instant,
    end: Instant,
    owner: usize,
}

/// Windows in the order of their starts. A transfer holds at most one, which bounds them.
#[derive(Default)]
pub(super) struct Calendar(Vec<Window>);

impl Calendar {
    /// The start of the first free window of `length` at or after `earliest`.
    pub(super) fn first_free(&self, earliest: Instant, length: Duration) -> Instant {
        let mut start = earliest;
        for window in &self.0 {
            if start + length <= window.start {
                break;
            }
            start = start.max(window.end);
        }
        start
    }

    /// Gives `owner` this window, in place of any that it had.
    pub(super) fn reserve(&mut self, owner: usize, start: Instant, length: Duration) {
        self.release(owner);
        let at = self.0.partition_point(|window| window.start <= start);
        self.0.insert(at, Window { start, end: start + length, owner });
    }

    pub(super) fn release(&mut self, owner: usize) {
        self.0.retain(|window| window.owner != owner);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trimming_and_releasing_open_the_calendar() {
        let nanos = Duration::from_nanos;
        let mut calendar = Calendar::default();
        calendar.reserve(1, Instant(0), nanos(140));
        calendar.reserve(2, Instant(140), nanos(140));
        assert_eq!(calendar.first_free(Instant(0), nanos(40)), Instant(280));
        calendar.reserve(1, Instant(0), nanos(100));
        assert_eq!(calendar.first_free(Instant(0), nanos(40)), Instant(100));
        assert_eq!(calendar.first_free(Instant(0), nanos(41)), Instant(280));
        calendar.release(2);
        assert_eq!(calendar.first_free(Instant(0), nanos(41)), Instant(100));
    }
}
