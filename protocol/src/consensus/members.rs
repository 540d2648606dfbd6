//! Who takes part, and the single steps by which that changes.

use crate::ids::{Incarnation, NodeId};
use arrayvec::ArrayVec;
use raft::eraftpb::{ConfChange, ConfChangeType, ConfState};
use serde::{Deserialize, Serialize};

/// The most voters and learners together.
pub(super) const MAX_MEMBERS: usize = 16;
const INCARNATION_BITS: u32 = 48;
const INCARNATION_MASK: u64 = (1 << INCARNATION_BITS) - 1;

/// A node with one unbroken memory. A node that lost its disk is a different voter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Voter {
    /// The node.
    pub node: NodeId,
    /// Its memory: above 0 and below 2^48.
    pub incarnation: Incarnation,
}

impl Voter {
    pub(crate) fn is_valid(self) -> bool {
        (1..=INCARNATION_MASK).contains(&self.incarnation.0)
    }

    pub(super) fn raft_id(self) -> u64 {
        u64::from(self.node.0) << INCARNATION_BITS | self.incarnation.0
    }

    pub(super) fn from_raft_id(id: u64) -> Self {
        let [high, low, ..] = id.to_be_bytes();
        Self {
            node: NodeId(u16::from_be_bytes([high, low])),
            incarnation: Incarnation(id & INCARNATION_MASK),
        }
    }
}

/// A change of one member, so that any quorums before and after it overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Step {
    AddLearner(Voter),
    Promote(Voter),
    Remove(Voter),
}

impl Step {
    pub fn to_raft(self) -> ConfChange {
        let (change_type, member) = match self {
            Self::AddLearner(member) => (ConfChangeType::AddLearnerNode, member),
            Self::Promote(member) => (ConfChangeType::AddNode, member),
            Self::Remove(member) => (ConfChangeType::RemoveNode, member),
        };
        ConfChange { change_type, node_id: member.raft_id(), ..ConfChange::default() }
    }
}

/// The voters, and the learners, which are sent the log but count for no quorum.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Members {
    pub voters: ArrayVec<Voter, MAX_MEMBERS>,
    pub learners: ArrayVec<Voter, MAX_MEMBERS>,
}

impl Members {
    pub fn only(voter: Voter) -> Self {
        Self { voters: [voter].into_iter().collect(), learners: ArrayVec::new() }
    }

    fn all(&self) -> impl Iterator<Item = Voter> {
        self.voters.iter().chain(&self.learners).copied()
    }

    pub fn contains(&self, member: Voter) -> bool {
        self.all().any(|other| other == member)
    }

    pub fn find(&self, node: NodeId) -> Option<Voter> {
        self.all().find(|member| member.node == node)
    }

    pub fn is_valid(&self) -> bool {
        let is_unique = |member| self.all().filter(|&other| other == member).count() == 1;
        !self.voters.is_empty()
            && self.all().count() <= MAX_MEMBERS
            && self.all().all(|member| member.is_valid() && is_unique(member))
    }

    fn has_room(&self) -> bool {
        self.all().count() < MAX_MEMBERS
    }

    /// Takes `step` if it leaves the members valid. Every node refuses the same steps.
    pub fn take(&mut self, step: Step) -> bool {
        match step {
            Step::AddLearner(new) if new.is_valid() && self.has_room() && !self.contains(new) => {
                self.learners.push(new);
            }
            Step::Promote(learner) if self.learners.contains(&learner) => {
                self.learners.retain(|other| *other != learner);
                self.voters.push(learner);
            }
            Step::Remove(old) if self.contains(old) && self.voters[..] != [old] => {
                self.learners.retain(|other| *other != old);
                self.voters.retain(|other| *other != old);
            }
            _ => return false,
        }
        true
    }

    /// The next step that `leader` can take towards `wanted`, in which a node's first mention
    /// counts.
    ///
    /// An old incarnation keeps its vote until the new one has caught up, so a wish for one that
    /// never answers costs nothing. It leaves before the new one is promoted, because a dead voter
    /// beside its successor would enlarge the quorum.
    pub fn next_step(
        &self,
        leader: Voter,
        wanted: &[Voter],
        is_caught_up: impl Fn(Voter) -> bool,
    ) -> Option<Step> {
        let named = |node| wanted.iter().copied().find(|voter| voter.node == node);
        let others = wanted.iter().copied().filter(|voter| voter.node != leader.node);
        others.filter(|&new| new.is_valid() && named(new.node) == Some(new)).find_map(|new| {
            let is_rival = |other: &Voter| other.node == new.node && *other != new;
            if let Some(old) = self.learners.iter().copied().find(is_rival) {
                return Some(Step::Remove(old));
            }
            let removal = self.voters.iter().copied().find(is_rival).map(Step::Remove);
            if self.voters.contains(&new) {
                removal
            } else if self.learners.contains(&new) {
                is_caught_up(new).then(|| removal.unwrap_or(Step::Promote(new)))
            } else if self.has_room() {
                Some(Step::AddLearner(new))
            } else {
                let mut learners = self.learners.iter().copied();
                learners.find(|learner| named(learner.node).is_none()).map(Step::Remove)
            }
        })
    }

    pub fn to_raft(&self) -> ConfState {
        let id = |member: &Voter| member.raft_id();
        ConfState::from((self.voters.iter().map(id), self.learners.iter().map(id)))
    }
}
