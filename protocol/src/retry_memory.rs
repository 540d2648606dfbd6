//! What became of each initiator slot's latest write, so that a retry is never applied twice.

use crate::entry::Outcome;
use crate::ids::{Call, RequestId, Session};
use crate::time::{Duration, Instant};
use rustc_hash::FxHashMap;

/// No slot is forgotten sooner than this after its last write. Initiators stop retrying earlier.
pub const RETENTION: Duration = Duration::from_secs(120);
/// The slots in one generation on an appliance.
pub const GENERATION_SLOTS: usize = 1 << 17;

type Generation = FxHashMap<(Session, u16), (u64, Outcome)>;

/// What is known about a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recall {
    /// It has not been logged.
    New,
    /// It has been logged, with this outcome.
    Logged(Outcome),
    /// Its slot has moved on: nobody waits for it.
    Superseded,
}

/// Two generations of slots. When the young one is full, the old one is forgotten.
#[derive(Clone, Debug)]
pub struct RetryMemory {
    young: Generation,
    old: Generation,
    generation_slots: usize,
    forget_after: Instant,
}

impl RetryMemory {
    /// A memory that always holds the latest `generation_slots` slots, and at most twice as many.
    pub fn new(generation_slots: usize) -> Self {
        let (young, old) = Default::default();
        Self { young, old, generation_slots, forget_after: Instant(0) }
    }

    /// Looks `request` up.
    pub fn recall(&self, request: RequestId) -> Recall {
        let slot = (request.session, request.call.slot);
        match self.young.get(&slot).or_else(|| self.old.get(&slot)) {
            Some(&(sequence, outcome)) if sequence == request.call.sequence => {
                Recall::Logged(outcome)
            }
            Some(&(sequence, _)) if sequence > request.call.sequence => Recall::Superseded,
            _ => Recall::New,
        }
    }

    /// Whether `request` can be remembered without forgetting a slot before [`RETENTION`].
    pub fn make_room(&mut self, request: RequestId, now: Instant) -> bool {
        if self.is_full_for(request) {
            if now < self.forget_after {
                return false;
            }
            self.forget_old();
            self.forget_after = now + RETENTION;
        }
        true
    }

    /// Notes a logged write. A store calls this for each entry that it logs or replays.
    pub fn remember(&mut self, request: RequestId, outcome: Outcome) {
        if self.recall(request) == Recall::Superseded {
            return;
        }
        if self.is_full_for(request) {
            self.forget_old();
        }
        self.young.insert((request.session, request.call.slot), (request.call.sequence, outcome));
    }

    /// Everything remembered, the old generation first, as [`Self::remember`] takes it back.
    pub fn iter(&self) -> impl Iterator<Item = (RequestId, Outcome)> + '_ {
        self.old.iter().chain(&self.young).map(|(&(session, slot), &(sequence, outcome))| {
            (RequestId { session, call: Call { slot, sequence } }, outcome)
        })
    }

    fn is_full_for(&self, request: RequestId) -> bool {
        self.young.len() >= self.generation_slots
            && !self.young.contains_key(&(request.session, request.call.slot))
    }

    fn forget_old(&mut self) {
        std::mem::swap(&mut self.young, &mut self.old);
        self.young.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::entry::Verdict;
    use crate::ids::Version;

    const OUTCOME: Outcome = Outcome { version: Version(7), verdict: Verdict::Stored };

    fn request(slot: u16, sequence: u64) -> RequestId {
        RequestId { session: Session([1; 16]), call: Call { slot, sequence } }
    }

    #[test]
    fn a_slot_remembers_its_latest_write() {
        let mut memory = RetryMemory::new(4);
        memory.remember(request(0, 5), OUTCOME);
        memory.remember(request(0, 3), OUTCOME);
        assert_eq!(memory.recall(request(0, 5)), Recall::Logged(OUTCOME));
        assert_eq!(memory.recall(request(0, 3)), Recall::Superseded);
        assert_eq!(memory.recall(request(0, 6)), Recall::New);
        assert_eq!(memory.recall(request(1, 5)), Recall::New);
    }

    #[test]
    fn a_full_memory_refuses_rather_than_forgets_early() {
        let mut memory = RetryMemory::new(2);
        for slot in 0..4 {
            assert!(memory.make_room(request(slot, 1), Instant(0)));
            memory.remember(request(slot, 1), OUTCOME);
        }
        assert!(!memory.make_room(request(4, 1), Instant(1)));
        assert_eq!(memory.recall(request(0, 1)), Recall::Logged(OUTCOME));
        assert!(memory.make_room(request(4, 1), Instant(0) + RETENTION));
        assert_eq!(memory.recall(request(0, 1)), Recall::New);
        assert_eq!(memory.recall(request(3, 1)), Recall::Logged(OUTCOME));
    }
}
