//! Gets a chunk: negotiate, pull the frames as there is room for them, verify.

use super::negotiation::{Budget, Negotiation, Setbacks, TRANSFER_PATIENCE, Venue, rest};
use super::network::{Io, Step};
use super::{Answer, Failure};
use crate::hash::ChunkId;
use crate::ids::{DedupDomain, NodeId};
use crate::limits::CHUNK_BYTES_MAX;
use crate::map::ClusterMap;
use crate::replicast::frames::{Incoming, frame_count};
use crate::replicast::selection::choose;
use crate::time::Instant;
use crate::wire::{self, Gaps, Offset, Refusal, Reply, Request, Sink};

/// Credit is granted in steps of this share of the window, to keep the pulls few.
const STEPS_PER_WINDOW: usize = 4;

enum Phase {
    /// It negotiates at this time.
    Waiting(Instant),
    Negotiating(Box<Negotiation>),
    Receiving(Box<Reception>),
}

struct Reception {
    member: usize,
    source: NodeId,
    domain: DedupDomain,
    length: usize,
    /// Up to the end of the last frame that has come.
    bytes: Vec<u8>,
    frames: Incoming,
    /// The source may send the frames below this one.
    credit: u16,
    heard: Instant,
}

#[derive(Clone, Copy)]
pub(super) enum Goal {
    Holders,
    /// Verified within this domain, or else within the one that the holder names.
    Bytes(Option<DedupDomain>),
}

pub(super) struct Download {
    id: ChunkId,
    goal: Goal,
    phase: Phase,
    setbacks: Setbacks,
    /// No member had it once. It may have moved between their answers.
    was_absent: bool,
}

impl Download {
    pub(super) fn new(id: ChunkId, goal: Goal) -> Self {
        Self {
            id,
            goal,
            phase: Phase::Waiting(Instant(0)),
            setbacks: Setbacks::default(),
            was_absent: false,
        }
    }

    /// Starts over, under a new map.
    pub(super) fn restart(&mut self) {
        *self = Self::new(self.id, self.goal);
    }

    pub(super) fn frames_in_flight(&self) -> usize {
        let Phase::Receiving(it) = &self.phase else { return 0 };
        it.credit.saturating_sub(it.frames.sent).into()
    }

    /// Negotiates or grants credit, as far as the time and the budget allow.
    pub(super) fn pump(&mut self, io: &mut Io<impl Sink>, budget: &mut Budget) {
        let (id, venue) = (self.id, Venue::of(io.map, &self.id));
        match &mut self.phase {
            &mut Phase::Waiting(until) if io.now < until => budget.wake = budget.wake.min(until),
            Phase::Waiting(_) => {
                let seek = |earliest| Request::Seek(id, earliest);
                self.phase = Phase::Negotiating(Negotiation::open(io, venue, budget.ahead, seek));
            }
            Phase::Negotiating(_) => {}
            Phase::Receiving(it) => {
                let (count, settings) = (it.frames.count(), io.map.settings());
                let wanted = usize::from(count - it.credit);
                let granted = wanted.min(budget.free_frames);
                if granted > 0 && granted >= wanted.min(budget.window_frames / STEPS_PER_WINDOW) {
                    it.credit += u16::try_from(granted).expect("at most the count");
                    io.ask(it.source, venue.lane, Request::Pull(it.credit, Gaps::new()));
                    io.expect_answer();
                }
                // What is too little for this chunk is kept for it, not given to a later one.
                budget.free_frames -= granted;
                let to_come = usize::from(count - it.frames.sent) * wire::frame_bytes(settings.mtu);
                budget.ahead += settings.link_rate.time_for(to_come as u64);
            }
        }
    }

    pub(super) fn reply(&mut self, io: &mut Io<impl Sink>, from: NodeId, reply: Reply) -> Step {
        let venue = Venue::of(io.map, &self.id);
        let Some(member) = venue.group.index_of(from) else { return Step::Continue };
        match (&mut self.phase, reply) {
            (Phase::Negotiating(round), reply) => {
                let reply = match reply {
                    Reply::Bid(bid) if !(1..=CHUNK_BYTES_MAX).contains(&bid.length) => {
                        Reply::Refused(Refusal::Corrupt(from))
                    }
                    reply => reply,
                };
                round.note(io, &mut self.setbacks, member, &reply);
                return self.decide(io, false);
            }
            (Phase::Receiving(it), reply) if it.member == member => match reply {
                Reply::Receipt(sent, _) => {
                    it.heard = io.now;
                    let gaps = it.frames.gaps(sent);
                    it.nack(io, venue, gaps);
                }
                Reply::Refused(refusal) => self.start_over(io, member, refusal),
                Reply::Stored | Reply::Absent => {
                    self.start_over(io, member, Refusal::NoReservation)
                }
                _ => {}
            },
            (_, Reply::Bid(_)) => venue.release(io, 1 << member),
            _ => {}
        }
        Step::Continue
    }

    pub(super) fn frame(
        &mut self,
        io: &mut Io<impl Sink>,
        from: NodeId,
        index: u16,
        bytes: &[u8],
    ) -> Step {
        let Phase::Receiving(it) = &mut self.phase else {
            return Step::Continue;
        };
        let frame_bytes = wire::frame_bytes(io.map.settings().mtu);
        let added = (from == it.source).then(|| it.add(frame_bytes, index, bytes));
        let Some(gaps) = added.flatten() else { return Step::Continue };
        let venue = Venue::of(io.map, &self.id);
        it.heard = io.now;
        io.note_progress();
        io.expect_answer();
        it.nack(io, venue, gaps);
        if !it.frames.is_complete() {
            return Step::Continue;
        }
        let member = it.member;
        venue.release(io, 1 << member);
        if ChunkId::of(it.domain, &it.bytes) == self.id {
            return Step::End(Ok(Answer::Chunk(std::mem::take(&mut it.bytes).into())));
        }
        self.start_over(io, member, Refusal::Corrupt(from));
        Step::Continue
    }

    pub(super) fn timed_out(&mut self, io: &mut Io<impl Sink>) -> Step {
        let venue = Venue::of(io.map, &self.id);
        match &mut self.phase {
            Phase::Waiting(_) => {}
            Phase::Negotiating(round) => {
                round.remind(io, venue);
                return self.decide(io, true);
            }
            Phase::Receiving(it) if io.now - it.heard > TRANSFER_PATIENCE => {
                self.setbacks.cause = Some(Failure::Silent(it.source));
                self.phase = Phase::Waiting(io.now);
            }
            Phase::Receiving(it) => {
                io.ask(it.source, venue.lane, Request::Probe(self.id, it.credit))
            }
        }
        Step::Continue
    }

    pub(super) fn failure(&self, map: &ClusterMap) -> Failure {
        let silent = match &self.phase {
            Phase::Waiting(_) => None,
            Phase::Negotiating(round) => round.silent(Venue::of(map, &self.id)),
            Phase::Receiving(it) => Some(Failure::Silent(it.source)),
        };
        let absentee = Venue::of(map, &self.id).absentee(map);
        silent
            .or(self.setbacks.cause.clone())
            .or(absentee)
            .unwrap_or(Failure::ChunkMissing(self.id))
    }

    fn start_over(&mut self, io: &mut Io<impl Sink>, member: usize, refusal: Refusal) {
        self.setbacks.refused(member, refusal);
        let until = self.setbacks.pause(io, &self.id);
        rest(io, until);
        self.phase = Phase::Waiting(until);
    }

    /// Takes a bid at once if no other can beat it, and else when all are in or time is up.
    fn decide(&mut self, io: &mut Io<impl Sink>, is_overdue: bool) -> Step {
        let Phase::Negotiating(round) = &self.phase else { return Step::Continue };
        let venue = Venue::of(io.map, &self.id);
        let is_complete = round.is_complete(io, venue);
        let holders = round.bidders() & !self.setbacks.barred;
        let Goal::Bytes(domain) = self.goal else {
            if !is_complete {
                return Step::Continue;
            }
            round.release(io, venue);
            return Step::End(Ok(Answer::Holders(venue.nodes(holders))));
        };
        match choose(&round.candidates(io.map, &self.id, holders), 1, Offset(0)) {
            Some(choice) if is_complete || is_overdue || choice.start <= round.earliest => {
                let member = choice.targets.trailing_zeros() as usize;
                let source = venue.group.members[member];
                let Some(bid) = round.bids[member] else { return Step::Continue };
                let (length, domain) = (bid.length as usize, domain.unwrap_or(bid.domain));
                let accept = Request::Accept([(source, choice.start)].into_iter().collect());
                venue.ask_all(io, accept);
                io.expect_answer();
                let frames =
                    Incoming::new(frame_count(length, wire::frame_bytes(io.map.settings().mtu)));
                let (bytes, heard) = (Vec::with_capacity(length), io.now);
                let reception =
                    Reception { member, source, domain, length, bytes, frames, credit: 0, heard };
                self.phase = Phase::Receiving(Box::new(reception));
            }
            None if is_complete && round.busy != 0 => {
                round.release(io, venue);
                self.start_over(io, 0, Refusal::Busy);
            }
            // While a member is down, it waits for a map in which that one is back.
            None if round.unanswered == 0 && venue.absentee(io.map).is_none() => {
                round.release(io, venue);
                if std::mem::replace(&mut self.was_absent, true) {
                    return Step::End(Err(self.failure(io.map)));
                }
                let until = self.setbacks.pause(io, &self.id);
                rest(io, until);
                self.phase = Phase::Waiting(until);
            }
            _ => {}
        }
        Step::Continue
    }
}

impl Reception {
    /// Zeroing the whole buffer at the start would be one more pass over cold memory.
    fn add(&mut self, frame_bytes: usize, index: u16, bytes: &[u8]) -> Option<Gaps> {
        let end = ((usize::from(index) + 1) * frame_bytes).min(self.length);
        self.bytes.resize(end.max(self.bytes.len()), 0);
        self.frames.add(&mut self.bytes, frame_bytes, index, bytes)
    }

    fn nack(&self, io: &mut Io<impl Sink>, venue: Venue, gaps: Gaps) {
        if !gaps.is_empty() {
            io.ask(self.source, venue.lane, Request::Pull(self.credit, gaps));
        }
    }
}
