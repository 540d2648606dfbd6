//! One round of asking a negotiating group for bids, for a put or a get.

use super::Failure;
use super::network::Io;
use crate::hash::ChunkId;
use crate::ids::{Lane, NodeId};
use crate::limits::MEMBERS_MAX;
use crate::map::{ClusterMap, Group, Mask, Members};
use crate::replicast::selection::Candidate;
use crate::time::{Duration, Instant, Resend};
use crate::wire::{Bid, Offset, Refusal, Reply, Request, Sink};
use arrayvec::ArrayVec;

/// A member that leaves a negotiation waiting this long is not waited for until it is heard again.
const SUSPECT_AFTER: Duration = Duration::from_millis(250);
/// A target that is silent this long during a transfer is given up.
pub(super) const TRANSFER_PATIENCE: Duration = Duration::from_secs(1);

/// A chunk's negotiating group and lane.
#[derive(Clone, Copy)]
pub(super) struct Venue<'a> {
    pub(super) group: &'a Group,
    pub(super) lane: Lane,
}

impl<'a> Venue<'a> {
    pub(super) fn of(map: &'a ClusterMap, id: &ChunkId) -> Self {
        Self { group: map.negotiating_groups().group(id.address()), lane: map.lane(id.address()) }
    }

    pub(super) fn nodes(&self, mask: Mask) -> Members {
        self.group.select(mask).map(|(_, node)| node).collect()
    }

    /// Sends to every member that is up.
    pub(super) fn ask_all(&self, io: &mut Io<impl Sink>, request: Request) {
        let all = self.group.all();
        let has_group = io.map.multicast_address(self.group, all).is_some();
        let mask = if has_group { all } else { io.map.up_members(self.group) };
        io.ask_members(self.group, mask, self.lane, request);
    }

    /// The first member that is down.
    pub(super) fn absentee(&self, map: &ClusterMap) -> Option<Failure> {
        self.group.members.iter().copied().find(|&node| !map.is_up(node)).map(Failure::Silent)
    }

    /// Frees the reservations of the members in `mask`.
    pub(super) fn release(&self, io: &mut Io<impl Sink>, mask: Mask) {
        io.ask_members(self.group, mask, self.lane, Request::Accept(ArrayVec::new()));
    }
}

/// The members that have let an operation down, and the latest reason.
#[derive(Default)]
pub(super) struct Setbacks {
    /// Those that are not worth asking again.
    pub(super) barred: Mask,
    pub(super) cause: Option<Failure>,
    /// The rounds in a row that found the group busy.
    pauses: u32,
}

impl Setbacks {
    pub(super) fn refused(&mut self, member: usize, refusal: Refusal) {
        if !is_passing(refusal) {
            self.barred |= 1 << member;
        } else if self.barred != 0 {
            return;
        }
        self.cause = Some(Failure::Refused(refusal));
    }

    /// When to try again after finding the group busy. Initiators that collide part ways.
    pub(super) fn pause(&mut self, io: &Io<impl Sink>, id: &ChunkId) -> Instant {
        let wait = Duration::from_micros(500 << self.pauses.min(7));
        let jitter = id.0[8 + self.pauses as usize % 16];
        self.pauses += 1;
        io.now + (wait + wait * jitter.into() / 256)
    }
}

fn is_passing(refusal: Refusal) -> bool {
    matches!(
        refusal,
        Refusal::Busy | Refusal::WrongEpoch | Refusal::NoReservation | Refusal::NoLease(_)
    )
}

pub(super) struct Negotiation {
    request: Request<'static>,
    /// When the request was sent, which the bids' offsets count from.
    pub(super) asked: Instant,
    pub(super) earliest: Offset,
    pub(super) bids: [Option<Bid>; MEMBERS_MAX],
    pub(super) unanswered: Mask,
    /// The members that may bid if asked again later.
    pub(super) busy: Mask,
    /// Some members may bid unheeded.
    has_bystanders: bool,
}

impl Negotiation {
    /// Asks the group, under a new sequence number. `request` is given the earliest start:
    /// after `wait`, and not before the bids can be back.
    pub(super) fn open(
        io: &mut Io<impl Sink>,
        venue: Venue,
        wait: Duration,
        request: impl FnOnce(Offset) -> Request<'static>,
    ) -> Box<Self> {
        let earliest = wait.max(io.network.trip.least).into();
        let request = request(earliest);
        io.head.call.sequence = io.network.next_sequence();
        io.expect_answer();
        venue.ask_all(io, request.clone());
        Box::new(Self {
            request,
            asked: io.now,
            earliest,
            bids: [None; _],
            unanswered: io.map.up_members(venue.group),
            busy: 0,
            has_bystanders: false,
        })
    }

    /// Heeds only the members in `audience`.
    pub(super) fn narrow(&mut self, audience: Mask) {
        self.has_bystanders = self.unanswered & !audience != 0;
        self.unanswered &= audience;
    }

    /// Notes a member's first answer.
    pub(super) fn note(
        &mut self,
        io: &mut Io<impl Sink>,
        setbacks: &mut Setbacks,
        member: usize,
        reply: &Reply,
    ) {
        if self.unanswered >> member & 1 == 0 {
            return;
        }
        self.unanswered &= !(1 << member);
        let trip = &mut io.network.trip;
        trip.sample((io.now - self.asked).min(trip.timeout()));
        match *reply {
            Reply::Bid(bid) => self.bids[member] = Some(bid),
            Reply::Refused(refusal) => {
                self.busy |= Mask::from(is_passing(refusal)) << member;
                setbacks.refused(member, refusal);
            }
            _ => {}
        }
    }

    /// Asks the silent members again, and the bidders too once their bids need keeping alive.
    pub(super) fn remind(&mut self, io: &mut Io<impl Sink>, venue: Venue) {
        let mut mask = self.unanswered;
        if io.now - self.asked >= SUSPECT_AFTER {
            io.network.suspects.extend(venue.nodes(self.unanswered));
            mask |= self.bidders();
        }
        io.ask_members(venue.group, mask, venue.lane, self.request.clone());
    }

    /// Whether every member that is worth waiting for has answered.
    pub(super) fn is_complete(&self, io: &Io<impl Sink>, venue: Venue) -> bool {
        self.unanswered == 0 || self.unanswered & !io.suspects_in(venue.group) == 0
    }

    pub(super) fn bidders(&self) -> Mask {
        self.bids.iter().rev().fold(0, |mask, bid| mask << 1 | Mask::from(bid.is_some()))
    }

    /// The bids of the members in `mask`, in an order that the chunk's hash turns, so that equal
    /// bidders win equally often.
    pub(super) fn candidates(
        &self,
        map: &ClusterMap,
        id: &ChunkId,
        mask: Mask,
    ) -> ArrayVec<Candidate, MEMBERS_MAX> {
        let venue = Venue::of(map, id);
        let candidate = |(member, _): (usize, _)| {
            let bid = self.bids[member]?;
            Some(Candidate { member, domain: map.domains(venue.group, 1 << member), bid })
        };
        let mut candidates: ArrayVec<_, _> =
            venue.group.select(mask).filter_map(candidate).collect();
        candidates.sort_unstable_by_key(|it: &Candidate| id.0[16 + it.member]);
        candidates
    }

    /// Frees every reservation that this round has made or may yet make.
    pub(super) fn release(&self, io: &mut Io<impl Sink>, venue: Venue) {
        if self.bidders() | self.unanswered != 0 || self.has_bystanders {
            venue.ask_all(io, Request::Accept(ArrayVec::new()));
        }
    }

    /// The member to blame if time runs out now.
    pub(super) fn silent(&self, venue: Venue) -> Option<Failure> {
        venue.group.select(self.unanswered).next().map(|(_, node)| Failure::Silent(node))
    }
}

/// Holds an operation's timer off until `until`, while it has nothing to send again.
pub(super) fn rest(io: &mut Io<impl Sink>, until: Instant) {
    io.head.resend = Resend::after(io.now, until - io.now);
}

/// What the chunk operations of one direction share during one pass over them, oldest first.
pub(super) struct Budget {
    /// How long the link is busy with the operations passed so far.
    pub(super) ahead: Duration,
    /// The frames that may be in flight, in all.
    pub(super) window_frames: usize,
    /// The frames that may still be put in flight.
    pub(super) free_frames: usize,
    /// When to pass again.
    pub(super) wake: Instant,
    /// The laggards that have yet to get an operation passed so far.
    pub(super) occupied: Vec<NodeId>,
}

impl Budget {
    pub(super) fn new(window_frames: usize, free_frames: usize) -> Self {
        let (ahead, occupied) = Default::default();
        Self { ahead, window_frames, free_frames, wake: Instant::NEVER, occupied }
    }
}
