//! What the cores and the keeper share. None of it makes a core wait.
//!
//! A controller may be reset only while nobody uses its queue pairs. So a core holds its pair only
//! while it has commands, and otherwise leaves it in a berth, where the keeper can take it.

use super::pair::Pair;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};

/// A place for one pair. It has a cache line to itself, since its core writes it often.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Berth(AtomicPtr<Pair>);

impl Berth {
    pub fn take(&self) -> Option<Box<Pair>> {
        let pair = self.0.swap(ptr::null_mut(), AcqRel);
        // SAFETY: it came from `leave`, and the swap has made this its only owner.
        (!pair.is_null()).then(|| unsafe { Box::from_raw(pair) })
    }

    /// Each berth has one pair at a time, so whoever holds that finds the berth empty.
    pub fn leave(&self, pair: Box<Pair>) {
        self.0.store(Box::into_raw(pair), Release);
    }
}

/// Sessions count from 1.
#[derive(Default)]
pub(super) struct Exchange {
    pub berths: Vec<Berth>,
    broken_session: AtomicU64,
    ended_session: AtomicU64,
    is_lost: AtomicBool,
    is_closed: AtomicBool,
}

impl Exchange {
    pub fn new(queues: usize) -> Self {
        Self { berths: (0..queues).map(|_| Berth::default()).collect(), ..Self::default() }
    }

    /// Asks for a reset, and every core to give up its pair.
    pub fn break_session(&self, session: u64) {
        self.broken_session.fetch_max(session, AcqRel);
    }

    pub fn is_broken(&self, session: u64) -> bool {
        self.broken_session.load(Acquire) >= session
    }

    /// Promises that the controller will touch no buffer of the session again.
    pub fn end_session(&self, session: u64) {
        self.ended_session.store(session, Release);
    }

    pub fn has_ended(&self, session: u64) -> bool {
        self.ended_session.load(Acquire) >= session
    }

    /// Says that there will be no further session.
    pub fn lose(&self) {
        self.is_lost.store(true, Release);
    }

    pub fn is_lost(&self) -> bool {
        self.is_lost.load(Acquire)
    }

    /// Says that no core is left, and that every pair is in its berth.
    pub fn close(&self) {
        self.is_closed.store(true, Release);
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Acquire)
    }
}
