//! What a queue knows about the controller's write cache, so that no flush vouches for too much.

/// Counts one queue's writes. Once any of them is in doubt, it stays so: the queue's user has been
/// told that the write finished, or it may yet land on top of a later one.
#[derive(Default)]
pub(super) struct Cache {
    written: u64,
    flushed: u64,
    is_in_doubt: bool,
}

/// The writes that had finished when a flush was sent.
#[derive(Clone, Copy)]
pub(super) struct Mark(u64);

impl Cache {
    /// A write has finished, perhaps only in the cache.
    pub fn note_write(&mut self) {
        self.written += 1;
    }

    pub fn mark(&self) -> Mark {
        Mark(self.written)
    }

    pub fn note_flush(&mut self, Mark(written): Mark) {
        self.flushed = self.flushed.max(written);
    }

    /// The controller was reset, and may have lost its cache.
    pub fn note_reset(&mut self) {
        self.is_in_doubt |= self.written > self.flushed;
    }

    /// A command that changes the device was sent, and has not succeeded.
    pub fn note_failure(&mut self) {
        self.is_in_doubt = true;
    }

    pub fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flush_does_not_cover_a_write_that_finishes_while_it_runs() {
        for is_overtaken in [false, true] {
            let mut cache = Cache::default();
            cache.note_write();
            let mark = cache.mark();
            if is_overtaken {
                cache.note_write();
            }
            cache.note_flush(mark);
            cache.note_reset();
            assert_eq!(cache.is_in_doubt(), is_overtaken);
        }
    }
}
