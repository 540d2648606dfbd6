//! A node's memory and its part in Raft, and the saving of both.

use super::memory::{Memory, ScrubRecord};
use crate::codec::FormatError;
use crate::consensus::{Consensus, Voter};
use crate::ids::{Epoch, Incarnation, NodeId};
use crate::map::Roster;
use crate::storage::Storage;

pub(super) struct Vote {
    /// It stays blank on a node that isn't a voter.
    pub(super) consensus: Consensus,
    me: Voter,
    rank: usize,
    memory: Memory,
    is_unsaved: bool,
    is_saving: bool,
    /// The consensus waits to hear that what it gave is saved.
    is_awaited: bool,
    /// The incarnation is on the device, so others may hear of it.
    pub(super) is_rooted: bool,
    /// The number of the consensus's value, and its epoch.
    durable: (u64, Epoch),
}

impl Vote {
    /// Takes up the `saved` state, or if that is empty starts an incarnation from `random`.
    pub(super) fn new(
        node: NodeId,
        rank: usize,
        saved: &[u8],
        random: u64,
    ) -> Result<Self, FormatError> {
        let mut vote = Self::blank(node, rank, random);
        if !saved.is_empty() {
            vote.memory = Memory::decode(saved)?;
            vote.me.incarnation = vote.memory.incarnation;
            if !vote.me.is_valid() {
                return Err(FormatError::Malformed("node state"));
            }
            vote.consensus = match &vote.memory.consensus[..] {
                [] => Consensus::blank(vote.me, rank),
                bytes => Consensus::restore(vote.me, rank, bytes)?,
            };
            (vote.is_unsaved, vote.is_rooted) = (false, true);
        }
        Ok(vote)
    }

    fn blank(node: NodeId, rank: usize, random: u64) -> Self {
        let memory = Memory::blank(random);
        let me = Voter { node, incarnation: memory.incarnation };
        Self {
            consensus: Consensus::blank(me, rank),
            me,
            rank,
            memory,
            is_unsaved: true,
            is_saving: false,
            is_awaited: false,
            is_rooted: false,
            durable: (0, Epoch(0)),
        }
    }

    /// Forgets everything, and becomes a new incarnation.
    pub(super) fn renew(&mut self, random: u64) {
        *self = Self::blank(self.me.node, self.rank, random);
    }

    pub(super) fn set_rank(&mut self, rank: usize) {
        self.rank = rank;
        self.consensus.set_rank(rank);
    }

    pub(super) fn incarnation(&self) -> Incarnation {
        self.me.incarnation
    }

    /// The epoch that this node would know after a restart, if it is one of Raft's voters.
    pub(super) fn durable_epoch(&self) -> Option<Epoch> {
        let (number, epoch) = self.durable;
        let is_current = self.consensus.value().is_some_and(|(it, _)| it == number);
        (is_current && self.consensus.voters().contains(&self.me)).then_some(epoch)
    }

    /// The committed roster, if it has changed since the last call.
    pub(super) fn poll_roster(&mut self) -> Option<Roster> {
        let (number, bytes) = self.consensus.value().filter(|&(it, _)| it != self.durable.0)?;
        let roster = Roster::decode(bytes).ok()?;
        self.durable = (number, roster.epoch);
        Some(roster)
    }

    pub(super) fn scrub_record(&self) -> ScrubRecord {
        self.memory.scrub
    }

    pub(super) fn set_scrub_record(&mut self, record: ScrubRecord) {
        self.is_unsaved |= std::mem::replace(&mut self.memory.scrub, record) != record;
    }

    /// Notes a save that has ended, and starts the next.
    pub(super) fn save(&mut self, storage: &mut impl Storage) {
        if !storage.is_state_saved() {
            return;
        }
        if std::mem::take(&mut self.is_saving) {
            self.is_rooted = true;
            if std::mem::take(&mut self.is_awaited) {
                self.consensus.saved();
            }
        }
        if let Some(state) = self.consensus.poll_save() {
            (self.memory.consensus, self.is_awaited, self.is_unsaved) = (state, true, true);
        }
        if self.is_unsaved && storage.save_state(&self.memory.encode()).is_ok() {
            (self.is_unsaved, self.is_saving) = (false, true);
        }
    }

    pub(super) fn is_saving(&self) -> bool {
        self.is_saving || self.is_unsaved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saved_incarnation_that_raft_cannot_name_is_refused() {
        let restore = |number| {
            let memory = Memory { incarnation: Incarnation(number), ..Memory::blank(0) };
            Vote::new(NodeId(1), 0, &memory.encode(), 0).map(|vote| vote.incarnation().0)
        };
        for number in [1, (1 << 48) - 1] {
            assert_eq!(restore(number), Ok(number));
        }
        for number in [0, 1 << 48, u64::MAX] {
            assert_eq!(restore(number), Err(FormatError::Malformed("node state")));
        }
    }
}
