//! Packets and saved states that no sound node would produce.

use super::cluster::{Cluster, voter};
use crate::codec::{self, FormatError};
use crate::consensus::members::{Members, Step};
use crate::consensus::message::{Body, Message};
use crate::consensus::parts::{self, Part};
use crate::consensus::state::{Change, Entry, Position, Snapshot, State};
use crate::consensus::{Consensus, MAX_VALUE_BYTES, Voter};
use fastrand::Rng;
use proptest::prelude::*;

/// Makes up structures that are close enough to a node's state to get past the first checks.
struct Inventor<'a> {
    random: &'a mut Rng,
    state: State,
}

impl Inventor<'_> {
    fn near(&mut self, number: u64) -> u64 {
        match self.random.u32(..60) {
            0 => [0, 1, 1 << 60, 1 << 62, u64::MAX - 1, u64::MAX][self.random.usize(..6)],
            1..40 => number,
            _ => number.saturating_add_signed(self.random.i64(-2..=2)),
        }
    }

    fn position(&mut self) -> Position {
        let index = self.random.u64(self.state.applied.position.index..=self.state.last().index);
        let term = self.state.position_at(index).unwrap().term;
        Position { index: self.near(index), term: self.near(term) }
    }

    fn voter(&mut self) -> Voter {
        voter(self.random.usize(..4), self.near(1))
    }

    fn entries(&mut self, term: u64) -> Vec<Entry> {
        let entries = (0..self.random.usize(..4)).map(|_| {
            let change = match self.random.u32(..5) {
                0 => Change::Nothing,
                1 => Change::Value(vec![self.random.u8(..)].into()),
                2 => Change::Members(Step::AddLearner(self.voter())),
                3 => Change::Members(Step::Promote(self.voter())),
                _ => Change::Members(Step::Remove(self.voter())),
            };
            Entry { term: self.near(term), change }
        });
        entries.collect()
    }

    fn snapshot(&mut self) -> Snapshot {
        let voters = (0..self.random.usize(..4)).map(|_| self.voter()).collect();
        let learners = (0..self.random.usize(..2)).map(|_| self.voter()).collect();
        let mut position = self.position();
        position.index = position.index.saturating_add(self.random.u64(..3));
        let (members, value_index) = (Members { voters, learners }, self.near(position.index));
        Snapshot { position, members, value_index, value: vec![7].into() }
    }

    fn message(&mut self) -> Message {
        let term = self.near(self.state.term);
        let (position, commit, pre_vote) = (self.position(), self.position(), self.random.bool());
        let body = match self.random.u32(..12) {
            0 => Body::Heartbeat { commit },
            1 => Body::HeartbeatAnswer,
            2 | 3 => {
                let commit_index = commit.index.saturating_add(self.random.u64(..3));
                Body::Append { previous: position, entries: self.entries(term), commit_index }
            }
            4 => Body::Snapshot(Box::new(self.snapshot())),
            5 | 6 => Body::Accepted { index: position.index },
            7 => Body::Rejected { index: position.index, hint: commit },
            8 => Body::VoteRequest { pre_vote, last: position, commit },
            _ => Body::VoteAnswer { pre_vote, granted: self.random.u32(..5) > 0, commit },
        };
        Message { term, body }
    }

    fn saved(&mut self) -> Vec<u8> {
        let term = self.near(self.state.term);
        let (applied, entries) = (self.snapshot(), self.entries(term));
        State { term, vote: self.near(0), applied, entries }.encode()
    }

    fn mutate_sometimes(&mut self, bytes: &mut Vec<u8>) {
        let place = self.random.usize(..bytes.len());
        match self.random.u32(..30) {
            0 => bytes[place] = self.random.u8(..),
            1 => bytes[place] ^= 1 << self.random.u32(..8),
            2 => bytes.insert(place, 0xff),
            3 => bytes.truncate(place),
            _ => {}
        }
    }
}

fn encode(message: &Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    codec::append(message, &mut bytes);
    bytes
}

fn deliver(node: &mut Consensus, from: Voter, message: &Message) {
    for packet in parts::cut(from, node.me, &encode(message)) {
        node.handle(from.node, &packet);
    }
}

fn feed(node: &mut Consensus, random: &mut Rng) {
    let mut inventor = Inventor { random, state: node.engine.state().clone() };
    match inventor.random.u32(..100) {
        0..8 => (0..inventor.random.u32(1..10)).for_each(|_| node.tick()),
        8..12 => _ = node.propose(vec![1]),
        12..18 => node.want_voters(&[inventor.voter(), inventor.voter()], None),
        18 if inventor.random.u32(..10) == 0 => node.take_over(),
        _ => {
            let (from, mut message) = (inventor.voter(), encode(&inventor.message()));
            inventor.mutate_sometimes(&mut message);
            for mut packet in parts::cut(from, node.me, &message) {
                inventor.mutate_sometimes(&mut packet);
                node.handle(from.node, &packet);
            }
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded(1000))]

    #[test]
    fn no_message_causes_a_panic_or_a_state_that_cannot_be_restored(seed: u64, index in 0..4usize) {
        let mut random = Rng::with_seed(seed);
        let formed = Cluster::formed(3, 1).nodes.into_iter().nth(index);
        let mut node = formed.map_or_else(|| Consensus::blank(voter(3, 1), 3), |node| node.consensus);
        for _ in 0..400 {
            let number = node.value().map(|(number, _)| number);
            feed(&mut node, &mut random);
            if let Some(saved) = node.poll_save() {
                prop_assert_eq!(&State::decode(&saved).unwrap(), node.engine.state());
            }
            if random.bool() {
                node.saved();
                while node.poll_packet().is_some() {}
            }
            prop_assert!(node.value().map(|(number, _)| number) >= number);
        }
        prop_assert!(node.dropped() > 0);
    }

    #[test]
    fn a_saved_state_is_refused_or_runs(seed: u64) {
        let mut random = Rng::with_seed(seed);
        let state = Cluster::formed(3, 1).nodes[0].consensus.engine.state().clone();
        for _ in 0..20 {
            let mut inventor = Inventor { random: &mut random, state: state.clone() };
            let mut saved = inventor.saved();
            inventor.mutate_sometimes(&mut saved);
            if let Ok(mut node) = Consensus::restore(voter(0, 1), 0, &saved) {
                (0..50).for_each(|_| feed(&mut node, &mut random));
                node.take_over();
                node.poll_save();
                node.saved();
                prop_assert!(node.is_blank() || node.can_propose());
            }
        }
    }
}

#[test]
fn the_saved_format_is_fixed_and_versioned() {
    let mut node = Consensus::blank(voter(0, 5), 0);
    node.found(vec![9]);
    let mut saved = node.poll_save().unwrap();
    assert_eq!(saved, [1, 2, 5, 2, 2, 1, 0, 5, 0, 1, 1, 9, 0]);
    assert!((0..saved.len()).all(|len| State::decode(&saved[..len]).is_err()));
    saved[0] = 2;
    assert!(matches!(State::decode(&saved), Err(FormatError::UnknownVersion { found: 2, .. })));
}

#[test]
fn a_blank_node_votes_for_nobody() {
    let mut node = Consensus::blank(voter(0, 1), 0);
    for pre_vote in [true, false] {
        let last = Position { index: 1, term: 1 };
        let body = Body::VoteRequest { pre_vote, last, commit: last };
        deliver(&mut node, voter(1, 1), &Message { term: 2, body });
    }
    assert_eq!((node.dropped(), node.poll_save(), node.poll_packet()), (2, None, None));
}

#[test]
fn uncommitted_entries_are_bounded() {
    let mut node = Cluster::formed(2, 1).nodes.remove(1).consensus;
    let term = node.engine.state().term;
    for _ in 0..8 {
        let entries = vec![Entry { term, change: Change::Value(vec![0; MAX_VALUE_BYTES].into()) }];
        let body = Body::Append { previous: node.engine.state().last(), entries, commit_index: 0 };
        deliver(&mut node, voter(0, 1), &Message { term, body });
    }
    assert_eq!((node.engine.state().entries.len(), node.dropped()), (3, 5));
}

#[test]
fn unfinished_messages_are_bounded_and_expire() {
    let mut node = Consensus::blank(voter(0, 1), 0);
    let first = parts::cut(voter(1, 1), node.me, &vec![0; MAX_VALUE_BYTES]).next().unwrap();
    for message_checksum in 0..50 {
        let part = Part { message_checksum, ..Part::decode(&first).unwrap() };
        node.handle(voter(1, 1).node, &part.encode());
    }
    assert_eq!(node.assembler.held_bytes(), 8 * MAX_VALUE_BYTES);
    (0..100).for_each(|_| node.tick());
    assert_eq!(node.assembler.held_bytes(), 0);
}
