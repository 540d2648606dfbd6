//! Puts a chunk: negotiate, then one rendezvous transfer, until all copies are flushed.

use super::negotiation::{Budget, Negotiation, Setbacks, Venue, rest};
use super::network::{Io, Step};
use super::rendezvous::Rendezvous;
use super::{Answer, Failure, HoldId};
use crate::ids::NodeId;
use crate::map::{ClusterMap, Fabric, Mask};
use crate::replicast::selection::{choose, choose_in_turn};
use crate::storage::ChunkInfo;
use crate::time::{Duration, Instant};
use crate::wire::{Refusal, Reply, Request, Sink};
use bytes::Bytes;

/// The most transfers for one chunk. Each further one means that a target dropped out.
const TRANSFERS_MAX: u32 = 16;

enum Phase {
    /// It negotiates at this time.
    Waiting(Instant),
    Negotiating(Box<Negotiation>),
    Sending(Box<Rendezvous>),
}

pub(super) struct Upload {
    chunk: ChunkInfo,
    bytes: Bytes,
    hold: Option<HoldId>,
    /// The one member that is to have it, if not any that stay.
    target: Option<NodeId>,
    phase: Phase,
    /// The members that have the chunk flushed.
    stored: Mask,
    setbacks: Setbacks,
    transfers: u32,
    /// The bids had no common window once. The next ones are taken even if they have none.
    has_asked_twice: bool,
}

impl Upload {
    pub(super) fn new(
        chunk: ChunkInfo,
        bytes: Bytes,
        hold: Option<HoldId>,
        target: Option<NodeId>,
    ) -> Self {
        let (phase, setbacks) = (Phase::Waiting(Instant(0)), Setbacks::default());
        Self {
            chunk,
            bytes,
            hold,
            target,
            phase,
            stored: 0,
            setbacks,
            transfers: 0,
            has_asked_twice: false,
        }
    }

    pub(super) fn chunk(&self) -> &ChunkInfo {
        &self.chunk
    }

    /// Starts over, under a new map.
    pub(super) fn restart(&mut self) {
        *self = Self::new(self.chunk, self.bytes.clone(), self.hold, self.target);
    }

    pub(super) fn frames_in_flight(&self) -> usize {
        if let Phase::Sending(rendezvous) = &self.phase { rendezvous.frames_in_flight() } else { 0 }
    }

    /// Negotiates or sends, as far as the time and the budget allow.
    pub(super) fn pump(&mut self, io: &mut Io<impl Sink>, budget: &mut Budget) {
        match &mut self.phase {
            &mut Phase::Waiting(until) if io.now < until => budget.wake = budget.wake.min(until),
            Phase::Waiting(_) => self.negotiate(io, budget.ahead),
            Phase::Negotiating(_) => {}
            Phase::Sending(rendezvous) => {
                return rendezvous.send(io, &self.chunk.id, &self.bytes, budget);
            }
        }
        budget.ahead += self.transfer_time(io.map) * turns(io.map).into();
    }

    pub(super) fn reply(&mut self, io: &mut Io<impl Sink>, from: NodeId, reply: Reply) -> Step {
        let venue = Venue::of(io.map, &self.chunk.id);
        let Some(member) = venue.group.index_of(from) else { return Step::Continue };
        if self.audience(venue) >> member & 1 == 0 {
            return Step::Continue;
        }
        if reply == Reply::Stored {
            self.stored |= 1 << member;
        }
        match (&mut self.phase, reply) {
            (Phase::Negotiating(round), reply) => {
                round.note(io, &mut self.setbacks, member, &reply)
            }
            (Phase::Sending(rendezvous), reply) if rendezvous.awaits(member) => match reply {
                Reply::Receipt(seen, gaps) => rendezvous.receipt(io, (member, from), seen, &gaps),
                Reply::Stored => rendezvous.finish(member),
                Reply::Refused(refusal) => {
                    self.setbacks.refused(member, refusal);
                    rendezvous.finish(member);
                }
                _ => {}
            },
            (_, Reply::Bid(_)) => venue.release(io, 1 << member),
            _ => {}
        }
        self.review(io)
    }

    pub(super) fn timed_out(&mut self, io: &mut Io<impl Sink>) -> Step {
        let venue = Venue::of(io.map, &self.chunk.id);
        match &mut self.phase {
            Phase::Waiting(_) => {}
            Phase::Negotiating(round) => round.remind(io, venue),
            Phase::Sending(rendezvous) => {
                if let Some(node) = rendezvous.probe(io, &self.chunk.id) {
                    self.setbacks.cause = Some(Failure::Silent(node));
                }
            }
        }
        self.review(io)
    }

    pub(super) fn failure(&self, map: &ClusterMap) -> Failure {
        let venue = Venue::of(map, &self.chunk.id);
        let silent = match &self.phase {
            Phase::Waiting(_) => None,
            Phase::Negotiating(round) => round.silent(venue),
            Phase::Sending(it) => venue.nodes(it.awaited()).first().copied().map(Failure::Silent),
        };
        silent
            .or(self.setbacks.cause.clone())
            .or(venue.absentee(map))
            .unwrap_or(Failure::Refused(Refusal::Busy))
    }

    fn transfer_time(&self, map: &ClusterMap) -> Duration {
        map.settings().link_rate.time_for(self.chunk.length.into())
    }

    fn negotiate(&mut self, io: &mut Io<impl Sink>, wait: Duration) {
        let (chunk, turns) = (self.chunk, turns(io.map));
        let offer = |earliest| Request::Offer { chunk, earliest, turns };
        let venue = Venue::of(io.map, &chunk.id);
        let mut round = Negotiation::open(io, venue, wait, offer);
        round.narrow(self.audience(venue));
        self.phase = Phase::Negotiating(round);
    }

    /// The members whose answers count. The accept frees what others have reserved.
    fn audience(&self, venue: Venue) -> Mask {
        venue.group.staying() & self.target.map_or(Mask::MAX, |node| venue.group.mask_of(node))
    }

    /// The copies at which the caller goes on, and those that are wanted in the end.
    fn goals(&self, map: &ClusterMap, venue: Venue) -> (usize, usize) {
        match self.target {
            Some(_) => (1, 1),
            None => (map.chunk_acks(venue.group), map.copies_in(venue.group).max(map.copies_min())),
        }
    }

    /// Moves on if the answers so far allow it.
    fn review(&mut self, io: &mut Io<impl Sink>) -> Step {
        let venue = Venue::of(io.map, &self.chunk.id);
        let copies = io.map.count_domains(venue.group, self.stored);
        let (enough, wanted) = self.goals(io.map, venue);
        let is_enough = copies >= enough;
        if let Some(hold) = self.hold.filter(|_| is_enough) {
            io.network.holds.stored(hold, io.map);
        }
        let can_go_on = match &self.phase {
            Phase::Negotiating(round) if copies >= wanted => {
                round.release(io, venue);
                false
            }
            Phase::Negotiating(round) if round.is_complete(io, venue) => {
                self.decide(io, copies, wanted - copies)
            }
            Phase::Sending(rendezvous) if rendezvous.awaited() == 0 => {
                let has_dropouts = rendezvous.targets() & !self.stored != 0;
                self.phase = Phase::Waiting(io.now);
                has_dropouts && copies < wanted && self.transfers < TRANSFERS_MAX
            }
            _ => true,
        };
        match (can_go_on, is_enough) {
            (true, false) => Step::Continue,
            (true, true) => Step::Early(Answer::Holders(venue.nodes(self.stored))),
            (false, true) => Step::End(Ok(Answer::Holders(venue.nodes(self.stored)))),
            (false, false) => Step::End(Err(self.failure(io.map))),
        }
    }

    /// Acts on the bids. Returns false if no further copy can be had.
    fn decide(&mut self, io: &mut Io<impl Sink>, copies: usize, wanted: usize) -> bool {
        let Phase::Negotiating(round) = &self.phase else { return true };
        let (map, id) = (io.map, self.chunk.id);
        let venue = Venue::of(map, &id);
        let eligible =
            round.bidders() & !self.setbacks.barred & !map.domains(venue.group, self.stored);
        let count = map.count_domains(venue.group, eligible).min(wanted);
        if count < wanted && round.busy != 0 {
            round.release(io, venue);
            let until = self.setbacks.pause(io, &id);
            rest(io, until);
            self.phase = Phase::Waiting(until);
            return true;
        }
        let is_short = copies + count < self.goals(map, venue).0;
        // With too few members up, it waits for a better map.
        if is_short && (round.unanswered != 0 || map.copies_in(venue.group) < map.copies_min()) {
            return true;
        }
        let length = self.transfer_time(map);
        let choose = if turns(map) == 1 { choose } else { choose_in_turn };
        let choice = choose(&round.candidates(map, &id, eligible), count, length.into());
        match choice.filter(|_| !is_short) {
            None => {
                round.release(io, venue);
                return false;
            }
            Some(choice) if !choice.is_common && !self.has_asked_twice => {
                // The new request frees the reservations of this one.
                self.has_asked_twice = true;
                self.negotiate(io, round.asked + choice.start.into() - io.now);
            }
            Some(choice) => {
                self.transfers += 1;
                let rendezvous = Rendezvous::accept(io, &self.chunk, round, choice, length);
                self.phase = Phase::Sending(Box::new(rendezvous));
            }
        }
        true
    }
}

/// The transmissions that make all copies.
fn turns(map: &ClusterMap) -> u8 {
    match map.settings().fabric {
        Fabric::Multicast | Fabric::Openflow => 1,
        Fabric::Unicast => u8::try_from(map.copies()).expect("at most nine"),
    }
}
