//! One small value, replicated by Raft.
//!
//! [`Consensus`] does no I/O and has no clock. Its caller ticks it every [`TICK`] and hands it
//! packets. After any input, the caller polls for packets to send and for a state to save.
//!
//! A packet passes through `parts`, `message` and `guard` to `engine`, which runs Raft on `state`.
//! The answers wait in `outbox` until that state is durable.

mod engine;
mod guard;
mod members;
mod message;
mod outbox;
mod parts;
mod state;
#[cfg(test)]
mod tests;

pub use members::Voter;

use crate::codec::{self, FormatError};
use crate::ids::NodeId;
use crate::time::Duration;
use engine::Engine;
use members::{Members, Step};
use message::{Body, Message};
use outbox::{Outbox, Revision};
use parts::{Assembler, Part};
use raft::StateRole;
use state::{Change, Position, Promise, Snapshot, State};

/// The time between calls of [`Consensus::tick`].
pub const TICK: Duration = Duration::from_millis(50);
/// The longest value.
pub const MAX_VALUE_BYTES: usize = 1 << 20;
/// The longest packet from [`Consensus::poll_packet`].
pub const MAX_PACKET_BYTES: usize = 32 << 10;
/// How far a take-over moves the term and the index: past any that a surviving learner, or a
/// packet still on its way, has from the voters that are gone.
const TAKE_OVER_LEAP: u64 = 1 << 24;

/// A state that is on disk, or on its way there.
struct Save {
    revision: Revision,
    state: State,
}

/// One node's part in replicating the value. Equal inputs give equal outputs.
pub struct Consensus {
    me: Voter,
    /// The engine's rank, and the one that it is to have.
    rank: usize,
    next_rank: usize,
    engine: Engine,
    promise: Promise,
    revision: Revision,
    saving: Option<Save>,
    durable: Save,
    outbox: Outbox,
    assembler: Assembler,
    /// How much longer than its time-out a candidate waits: as long as its own vote took to save.
    patience_ticks: u32,
    /// The members took a step, and the caller has had no chance to propose since.
    owes_a_turn: bool,
    dropped: u64,
}

impl Consensus {
    /// A node that knows nothing, votes for nobody, and waits for a leader's snapshot or for
    /// [`Self::found`]. `rank` (0..5, distinct per voter) sets its election time-out to 6 + `rank`
    /// ticks.
    ///
    /// # Panics
    /// If the incarnation is 0 or not below 2^48.
    pub fn blank(me: Voter, rank: usize) -> Self {
        Self::start(me, rank, State::default())
    }

    /// Carries on from what [`Self::poll_save`] gave. The rest is as for [`Self::blank`].
    pub fn restore(me: Voter, rank: usize, saved: &[u8]) -> Result<Self, FormatError> {
        Ok(Self::start(me, rank, State::decode(saved)?))
    }

    fn start(me: Voter, rank: usize, state: State) -> Self {
        let mut consensus = Self {
            me,
            rank,
            next_rank: rank,
            engine: Engine::new(me, rank, state.clone()),
            promise: state.promise(),
            revision: Revision::default(),
            saving: None,
            durable: Save { revision: Revision::default(), state },
            outbox: Outbox::default(),
            assembler: Assembler::default(),
            patience_ticks: 0,
            owes_a_turn: false,
            dropped: 0,
        };
        consensus.settle();
        consensus
    }

    /// Whether this node has never held a value, not even one that is still to be saved.
    pub fn is_blank(&self) -> bool {
        self.engine.state().applied.is_blank()
    }

    /// Makes a blank node the only voter, and the leader. Only one node may ever do this.
    ///
    /// Does nothing if the node isn't blank or `value` is longer than [`MAX_VALUE_BYTES`].
    pub fn found(&mut self, value: Vec<u8>) {
        if self.is_blank() && value.len() <= MAX_VALUE_BYTES {
            let term = self.engine.state().term + 1;
            self.lead_alone(Position { index: 1, term }, value.into());
        }
    }

    /// Recovers from a disaster: makes this node the only voter, in a higher term, with everything
    /// in its log taken as committed. The other voters' memories must be gone for good.
    ///
    /// The value gets a new number. A blank node has nothing to take over, and stays as it is.
    pub fn take_over(&mut self) {
        if !self.is_blank() {
            let mut state = self.engine.state().clone();
            let index = state.last().index;
            state.apply_through(index);
            let position =
                Position { index: index + TAKE_OVER_LEAP, term: state.term + TAKE_OVER_LEAP };
            self.lead_alone(position, state.applied.value);
        }
    }

    fn lead_alone(&mut self, position: Position, value: bytes::Bytes) {
        let members = Members::only(self.me);
        let applied = Snapshot { position, members, value_index: position.index, value };
        let state = State { term: position.term, applied, ..State::default() };
        self.engine = Engine::new(self.me, self.rank, state);
        self.settle();
    }

    /// Whether this node is one of just two voters, and so has all that was ever committed.
    pub fn is_one_of_two(&self) -> bool {
        let state = self.engine.state();
        let voters = &state.applied.members.voters;
        let is_steady = state.entries.iter().all(|it| !matches!(it.change, Change::Members(_)));
        voters.len() == 2 && voters.contains(&self.me) && is_steady
    }

    /// Takes another rank, once this node is a follower.
    pub fn set_rank(&mut self, rank: usize) {
        self.next_rank = rank;
    }

    /// Gives up any lead, as a restart would.
    pub fn step_down(&mut self) {
        self.rank = self.next_rank;
        self.engine = Engine::new(self.me, self.rank, self.engine.state().clone());
        self.settle();
    }

    /// Lets one [`TICK`] pass.
    pub fn tick(&mut self) {
        self.assembler.tick();
        if self.rank != self.next_rank && self.engine.role() == StateRole::Follower {
            self.step_down();
        }
        if !self.waits_for_disks() {
            self.engine.tick();
            self.settle();
        }
    }

    /// Whether this tick is left out of an election's time, so that slow disks can finish one.
    fn waits_for_disks(&mut self) -> bool {
        let (state, durable) = (self.engine.state(), &self.durable.state);
        let is_saving_vote = (state.term, state.vote) != (durable.term, durable.vote);
        if self.engine.role() != StateRole::Candidate {
            self.patience_ticks = 0;
            is_saving_vote && self.engine.leader().is_none()
        } else if is_saving_vote {
            self.patience_ticks = self.patience_ticks.saturating_add(1);
            true
        } else {
            let is_patient = self.patience_ticks > 0;
            self.patience_ticks -= u32::from(is_patient);
            is_patient
        }
    }

    /// Takes in an authenticated packet, which may be a duplicate, late, or from or for an earlier
    /// incarnation.
    pub fn handle(&mut self, from: NodeId, packet: &[u8]) {
        if self.receive(from, packet).is_none() {
            self.dropped += 1;
        }
    }

    fn receive(&mut self, node: NodeId, packet: &[u8]) -> Option<()> {
        let part = Part::decode(packet).ok()?;
        let from = Voter { node, incarnation: part.from };
        if part.to != self.me.incarnation || node == self.me.node || !from.is_valid() {
            return None;
        }
        let Some(bytes) = self.assembler.add(node, &part).ok()? else { return Some(()) };
        let message = codec::decode("consensus message", &bytes).ok()?;
        let is_taken = guard::admits(self.me, self.engine.state(), &message)
            && self.engine.step(from, message);
        self.settle();
        is_taken.then_some(())
    }

    /// Runs Raft to rest after an input, and queues what it sends.
    fn settle(&mut self) {
        let messages = self.engine.settle();
        let promise = self.engine.state().promise();
        if std::mem::replace(&mut self.promise, promise) != promise {
            self.revision.0 += 1;
        }
        for (to, message) in messages {
            if self.revision == self.durable.revision || self.needs_no_save(&message) {
                self.outbox.send(to, message);
            } else {
                self.outbox.hold(self.revision, to, message);
            }
        }
    }

    /// Heartbeats and their answers vouch only for the term. A heartbeat commits no more than the
    /// follower has accepted, all of which was durable here before it was sent.
    fn needs_no_save(&self, message: &Message) -> bool {
        matches!(message.body, Body::Heartbeat { .. } | Body::HeartbeatAnswer)
            && message.term == self.durable.state.term
    }

    /// The next packet to send, of at most [`MAX_PACKET_BYTES`].
    pub fn poll_packet(&mut self) -> Option<(NodeId, Vec<u8>)> {
        self.outbox.poll_packet(self.me)
    }

    /// The whole durable state, if it has changed and no save is outstanding. It must replace the
    /// one before it atomically, and carries no checksum.
    pub fn poll_save(&mut self) -> Option<Vec<u8>> {
        let state = self.engine.state();
        let is_unchanged = self.revision == self.durable.revision
            && state.applied.position == self.durable.state.applied.position;
        if is_unchanged || self.saving.is_some() {
            return None;
        }
        self.saving = Some(Save { revision: self.revision, state: state.clone() });
        Some(state.encode())
    }

    /// Reports that the latest state from [`Self::poll_save`] is durable.
    pub fn saved(&mut self) {
        if let Some(save) = self.saving.take() {
            self.outbox.release(save.revision);
            self.durable = save;
        }
    }

    /// The latest value that this node durably knows to be committed, so it never goes back over a
    /// restart. Its number is the same on every node and rises with every proposal, with gaps.
    pub fn value(&self) -> Option<(u64, &[u8])> {
        let applied = &self.durable.state.applied;
        (!applied.is_blank()).then_some((applied.value_index, &applied.value))
    }

    /// The voters as of the same durable point as [`Self::value`].
    pub fn voters(&self) -> &[Voter] {
        &self.durable.state.applied.members.voters
    }

    /// Whether `node` is a voter or a learner, as of the same point.
    pub fn has_member(&self, node: NodeId) -> bool {
        self.durable.state.applied.members.find(node).is_some()
    }

    /// The node that this one believes to lead.
    pub fn leader(&self) -> Option<NodeId> {
        self.engine.leader().map(|leader| leader.node)
    }

    /// The term, while this node leads and has durably committed an entry of it. [`Self::value`]
    /// then includes all that earlier leaders committed.
    pub fn leadership(&self) -> Option<u64> {
        let term = self.engine.state().term;
        let has_committed = self.durable.state.applied.position.term == term;
        (self.engine.role() == StateRole::Leader && has_committed).then_some(term)
    }

    /// Whether this node leads and every entry in its log is reflected in [`Self::value`].
    pub fn can_propose(&self) -> bool {
        self.leadership().is_some()
            && self.engine.state().last() == self.durable.state.applied.position
    }

    /// Proposes `value`. If it is ever committed, it directly follows the current [`Self::value`].
    ///
    /// Refuses unless [`Self::can_propose`] holds and `value` is within [`MAX_VALUE_BYTES`].
    pub fn propose(&mut self, value: Vec<u8>) -> bool {
        let is_proposed = self.can_propose()
            && value.len() <= MAX_VALUE_BYTES
            && self.engine.propose(&Change::Value(value.into()));
        self.owes_a_turn &= !is_proposed;
        self.settle();
        is_proposed
    }

    /// On the leader, takes one safe step towards having each of `wanted` as a voter, and no other
    /// incarnation of those nodes; and then towards being without `leaver`. Other voters stay, and so
    /// does the leader.
    ///
    /// Call it on every tick. Between two steps there is a call after which [`Self::can_propose`]
    /// holds, or a proposal.
    pub fn want_voters(&mut self, wanted: &[Voter], leaver: Option<NodeId>) {
        if self.leadership().is_none() || self.engine.is_changing_members() {
            return;
        }
        if self.owes_a_turn {
            self.owes_a_turn = !self.can_propose();
            return;
        }
        let members = &self.engine.state().applied.members;
        let is_caught_up = |learner| self.engine.is_caught_up(learner);
        let removal = || members.find(leaver.filter(|&it| it != self.me.node)?).map(Step::Remove);
        if let Some(step) = members.next_step(self.me, wanted, is_caught_up).or_else(removal) {
            self.owes_a_turn = self.engine.propose(&Change::Members(step));
            self.settle();
        }
    }

    /// How many packets were malformed, meant for another incarnation, or didn't fit the state.
    pub fn dropped(&self) -> u64 {
        self.dropped
    }
}
