//! One core's part of a node's state, and how the parts add up.

use crate::ids::{Epoch, Partition};
use crate::membership::ScrubRecord;
use crate::storage::Usage;
use crate::wire::{Fitness, Obstacle, Progress};

#[derive(Clone, Default)]
pub(super) struct Share {
    pub(super) epoch: Epoch,
    pub(super) usage: Usage,
    pub(super) fitness: Fitness,
    /// The seats that it has caught up in, each with the epoch since which the node has had it.
    pub(super) caught_up: Vec<(Partition, Epoch)>,
    pub(super) marked: Option<(Epoch, Result<(), Obstacle>)>,
    /// Without the survey, which is the first core's.
    pub(super) progress: Progress,
    pub(super) scrub: ScrubRecord,
}

/// What a later core tells the first.
#[derive(Default)]
pub(super) struct Report {
    pub(super) share: Share,
    /// The gets and writes of each partition since the last report.
    pub(super) requests: Vec<u64>,
    /// The first of what its store has lost, packed.
    pub(super) damage: Vec<u8>,
}

impl Share {
    /// The state of both cores together. Nothing is finished until it is on both, under one map.
    pub(super) fn and(mut self, other: &Self) -> Self {
        let is_level = self.epoch == other.epoch;
        self.caught_up.retain(|it| is_level && other.caught_up.contains(it));
        let rank = |fitness| match fitness {
            Fitness::Fit => 0,
            Fitness::Crowded => 1,
            Fitness::Full => 2,
            Fitness::Failed => 3,
        };
        let marked = self.marked.zip(other.marked).filter(|(a, b)| a.0 == b.0);
        let (mine, theirs) = (self.progress, other.progress);
        Self {
            epoch: self.epoch.min(other.epoch),
            usage: self.usage + other.usage,
            fitness: std::cmp::max_by_key(self.fitness, other.fitness, |&it| rank(it)),
            caught_up: self.caught_up,
            marked: marked.map(|((round, a), (_, b))| (round, a.and(b))),
            progress: Progress {
                partitions_behind: mine.partitions_behind.max(theirs.partitions_behind),
                repaired_bytes: mine.repaired_bytes + theirs.repaired_bytes,
                is_mending: mine.is_mending || theirs.is_mending,
                scrub_percent: mine.scrub_percent.into_iter().chain(theirs.scrub_percent).min(),
                scrubbed: mine.scrubbed.min(theirs.scrubbed),
                is_sweeping: mine.is_sweeping || theirs.is_sweeping || !is_level,
                ..mine
            },
            scrub: ScrubRecord {
                epoch: self.scrub.epoch.min(other.scrub.epoch),
                hours_since: self.scrub.hours_since.max(other.scrub.hours_since),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::NodeId;

    #[test]
    fn a_node_has_finished_only_what_all_its_cores_have() {
        let (epoch, seats) = (Epoch(7), [1, 2].map(|it| (Partition(it), Epoch(5))));
        let marked = Some((epoch, Ok(())));
        let done = Share { epoch, caught_up: seats.into(), marked, ..Share::default() };
        let with = |other: Share| done.clone().and(&other);

        let both = with(Share { caught_up: seats[1..].into(), marked: None, ..done.clone() });
        assert_eq!((&both.caught_up[..], both.marked), (&seats[1..], None));

        let failed = Some((epoch, Err(Obstacle::Record(NodeId(1)))));
        let both = with(Share { marked: failed, fitness: Fitness::Full, ..done.clone() });
        assert_eq!((both.marked, both.fitness), (failed, Fitness::Full));

        let both = with(Share { epoch: Epoch(6), ..done.clone() });
        assert!(both.epoch == Epoch(6) && both.caught_up.is_empty() && both.progress.is_sweeping);
    }
}
