//! Bugs that the simulator's tests plant one at a time, to show that its checks can fail. Without
//! the feature `planted-bugs`, which only those tests turn on, none of them is compiled.

/// A rule of the protocols to break.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A write is acknowledged once it is logged, before it is flushed.
    AcknowledgeBeforeFlush,
    /// A replica serves gets after its lease has run out.
    ReadWithoutLease,
    /// A get doesn't wait for the undecided writes to its key.
    ReadPastPrepare,
    /// A tombstone is dropped as soon as it is committed.
    DropTombstoneEarly,
    /// A chunk that is found stored during a collection isn't pinned.
    NoPinOnDeduplication,
    /// A primary doesn't recognise a write that it has committed.
    NoRetryMemory,
    /// A returning node says that it has caught up without having compared anything.
    SkipCatchUp,
    /// A node keeps its seats over the loss of its disk.
    TrustBlankDisk,
    /// The collector ignores what uploads and reads in progress hold.
    IgnoreHolds,
    /// A leaving member is taken out of its negotiating group while it still has chunks.
    LeaveWithChunks,
    /// After a split, undecided writes stay filed under the old partition.
    IgnoreSplits,
}

#[cfg(feature = "planted-bugs")]
thread_local!(static PLANTED: std::cell::Cell<Option<Bug>> = const { std::cell::Cell::new(None) });

/// Plants `bug` in all that runs on this thread, in place of any other.
#[cfg(feature = "planted-bugs")]
pub fn plant(bug: Option<Bug>) {
    PLANTED.set(bug);
}

impl Bug {
    #[cfg(feature = "planted-bugs")]
    pub(crate) fn is_planted(self) -> bool {
        PLANTED.get() == Some(self)
    }

    #[cfg(not(feature = "planted-bugs"))]
    pub(crate) const fn is_planted(self) -> bool {
        false
    }
}
