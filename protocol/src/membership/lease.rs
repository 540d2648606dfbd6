//! Leases, which keep a node that is cut off from serving stale data.
//!
//! A heartbeat asks each voter for a lease, and a voter grants one unless its own map is newer than
//! the asker's. A node serves only while a majority has granted. A new view commits nothing until
//! a majority says that no lease under an older map is left: that epoch is then *fenced*. The two
//! majorities share a voter, so no write commits behind the back of a node that serves.
//!
//! The holder counts from before it asked, and the voter counts longer, from after it heard. A
//! dead node's lease has run out by the time it is declared dead, so failover doesn't wait for it.

use crate::ids::{Epoch, NodeId};
use crate::map::VOTERS_MAX;
use crate::time::{Duration, Instant};
use std::collections::BTreeMap;

/// How long a lease lasts for its holder.
pub const LEASE: Duration = Duration::from_millis(400);
/// How long a voter takes it to last. The margin covers clocks whose rates differ by a tenth, and
/// one [`STEP_MAX`].
pub const PROMISE: Duration = Duration::from_millis(550);
/// The most that [`Attention`] counts between two looks at the clock.
pub const STEP_MAX: Duration = Duration::from_millis(75);

/// The time for which a node has been paying attention. A pause, or a jump of the clock, counts as
/// one short step: it neither ends a promise early nor makes everyone else look dead.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attention {
    looked: Option<Instant>,
    now: Instant,
}

impl Attention {
    /// Takes a look at the clock, and returns the time of attention, which starts at 0.
    pub fn look(&mut self, clock: Instant) -> Instant {
        let step = self.looked.replace(clock).map_or(Duration::ZERO, |last| clock - last);
        self.now = self.now + step.min(STEP_MAX);
        self.now
    }
}

/// A voter's promises, on the time of its [`Attention`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Grantor {
    /// For each node, when its lease ends and the epoch that it had when it asked.
    promises: BTreeMap<NodeId, (Instant, Epoch)>,
}

impl Grantor {
    /// A voter that has just started. It may have promised anything before, to nodes that it doesn't
    /// know of yet.
    pub fn new(now: Instant) -> Self {
        Self { promises: [(NodeId(0), (now + PROMISE, Epoch(0)))].into() }
    }

    /// Answers the latest heartbeat of `node`, which has the epoch `theirs`. `durable` is the
    /// epoch that this voter would still know after a restart.
    pub fn grant(&mut self, now: Instant, node: NodeId, theirs: Epoch, durable: Epoch) -> bool {
        if theirs >= durable {
            self.promises.insert(node, (now + PROMISE, theirs));
        }
        theirs >= durable
    }

    /// The epoch below which this voter's leases have ended, and no more will be granted.
    pub fn fenced(&self, now: Instant, durable: Epoch) -> Epoch {
        let running = self.promises.values().filter(|&&(until, _)| now < until);
        running.map(|&(_, epoch)| epoch).fold(durable, Epoch::min)
    }
}

/// What one life of a node has heard from the voters, each by its index among them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Tenant {
    majority: usize,
    leases: [Instant; VOTERS_MAX],
    fences: [Epoch; VOTERS_MAX],
}

impl Tenant {
    /// One that has heard nothing.
    pub fn new(majority: usize) -> Self {
        Self { majority, leases: [Instant(0); _], fences: [Epoch(0); _] }
    }

    /// Follows a change of the voters. Each of the new ones has its old index, if it had one.
    pub fn follow(&mut self, majority: usize, voters: impl Iterator<Item = Option<usize>>) {
        let old = std::mem::replace(self, Self::new(majority));
        for (index, before) in voters.enumerate().filter_map(|(index, it)| Some((index, it?))) {
            (self.leases[index], self.fences[index]) = (old.leases[before], old.fences[before]);
        }
    }

    /// Notes that `voter` has granted the heartbeat that was sent at `asked`.
    pub fn granted(&mut self, voter: usize, asked: Instant) {
        self.leases[voter] = self.leases[voter].max(asked + LEASE);
    }

    /// Notes what [`Grantor::fenced`] of `voter` has been.
    pub fn fenced_by(&mut self, voter: usize, epoch: Epoch) {
        self.fences[voter] = self.fences[voter].max(epoch);
    }

    /// When the lease ends.
    pub fn lease_end(&self) -> Instant {
        reached_by(self.majority, self.leases)
    }

    /// No node holds a lease under an epoch before this.
    pub fn fenced(&self) -> Epoch {
        reached_by(self.majority, self.fences)
    }
}

/// The greatest value that `count` of `values` reach.
fn reached_by<T: Copy + Ord>(count: usize, mut values: [T; VOTERS_MAX]) -> T {
    values.sort_unstable();
    values[VOTERS_MAX - count]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_promise_outlasts_its_lease_under_drift_and_a_jump() {
        assert!(LEASE * 11 / 10 + STEP_MAX < PROMISE);
        let mut attention = Attention::default();
        assert_eq!(attention.look(Instant(7_000)), Instant(0));
        assert_eq!(attention.look(Instant(7_500)), Instant(500));
        assert_eq!(attention.look(Instant(u64::MAX)), Instant(500) + STEP_MAX);
    }

    #[test]
    fn an_epoch_is_fenced_when_each_holder_has_it_or_has_timed_out() {
        let (start, [old, new]) = (Instant(0) + PROMISE, [Epoch(4), Epoch(5)]);
        let mut grantor = Grantor::new(Instant(0));
        assert_eq!(grantor.fenced(Instant(1), old), Epoch(0));
        assert!(
            grantor.grant(start, NodeId(1), old, old) && grantor.grant(start, NodeId(2), old, old)
        );
        assert!(
            grantor.grant(start, NodeId(1), new, new)
                && !grantor.grant(start + LEASE, NodeId(2), old, new)
        );
        assert_eq!(grantor.fenced(start + LEASE, new), old);
        assert_eq!(grantor.fenced(start + PROMISE, new), new);
    }

    #[test]
    fn it_takes_a_majority() {
        let mut tenant = Tenant::new(2);
        tenant.granted(0, Instant(9));
        tenant.fenced_by(0, Epoch(3));
        assert_eq!((tenant.lease_end(), tenant.fenced()), (Instant(0), Epoch(0)));
        tenant.granted(2, Instant(5));
        tenant.fenced_by(1, Epoch(2));
        assert_eq!((tenant.lease_end(), tenant.fenced()), (Instant(5) + LEASE, Epoch(2)));
    }
}
