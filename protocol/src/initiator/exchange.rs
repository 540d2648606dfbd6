//! The operations that are one request and one reply: records, listings and an operator's.

use super::holds::{Cover, HoldId};
use super::network::{Io, Step};
use super::{Answer, Failure, PageRequest};
use crate::codec;
use crate::hash::{Address, OwnedKey};
use crate::ids::{BucketId, Lane, NodeId};
use crate::map::{ClusterMap, Mask, Seat};
use crate::time::{Duration, Instant, Resend};
use crate::wire::{self, Condition, ListQuery, Refusal, Reply, Request, Sink};
use bytes::Bytes;

/// A question to one node is also whether that node is there, so it gives up early.
const NODE_PATIENCE: Duration = Duration::from_secs(1);
/// The least wait before a write of several datagrams is sent again, which is costly.
const LONG_WRITE_WAIT: Duration = Duration::from_millis(50);

/// A key, with its hash.
pub(super) struct Key(OwnedKey, Address);

impl Key {
    pub(super) fn new(bucket: BucketId, name: String) -> Self {
        let key = OwnedKey { bucket, name };
        let address = key.view().address();
        Self(key, address)
    }
}

pub(super) enum Question {
    Node(NodeId, Request<'static>),
    /// It goes to all voters, and the leader answers.
    Leader(Request<'static>),
    Write(Key, Condition, Option<Vec<u8>>, Option<HoldId>),
    Read(Key),
    List(PageRequest),
}

pub(super) struct Exchange {
    question: Question,
    sent: Instant,
    transmissions: u32,
    /// The node whose answer is awaited.
    asked: NodeId,
    /// The seats whose copies can't be read.
    unable: Mask,
    /// The latest answer of that node, under this map.
    refusal: Option<Refusal>,
    /// Its share of the bytes that may be in flight.
    pub(super) charge: usize,
}

impl Exchange {
    pub(super) fn new(question: Question, charge: usize) -> Self {
        let (sent, transmissions, asked, unable, refusal) = Default::default();
        Self { question, sent, transmissions, asked, unable, refusal, charge }
    }

    pub(super) fn is_write(&self) -> bool {
        matches!(self.question, Question::Write(..))
    }

    /// Whether a newer map might get it an answer.
    pub(super) fn follows_map(&self) -> bool {
        !matches!(self.question, Question::Node(..))
    }

    /// Sends it, for the first time or under a new map.
    pub(super) fn start(&mut self, io: &mut Io<impl Sink>) -> Step {
        (self.sent, self.unable, self.refusal) = (io.now, 0, None);
        io.expect_answer();
        match &self.question {
            Question::Node(..) => io.head.deadline = io.head.deadline.min(io.now + NODE_PATIENCE),
            Question::Write(_, _, value, _) => {
                let is_long =
                    value.as_ref().map_or(0, Vec::len) > wire::frame_bytes(io.map.settings().mtu);
                let floor = if is_long { LONG_WRITE_WAIT } else { Duration::ZERO };
                io.head.resend = Resend::after(io.now, io.network.commit.timeout().max(floor));
            }
            Question::Leader(_) | Question::Read(_) | Question::List(_) => {}
        }
        self.send(io)
    }

    pub(super) fn send(&mut self, io: &mut Io<impl Sink>) -> Step {
        let map = io.map;
        // A switch's rules may be late or stale, so only the first try relies on them.
        let rings = map.settings().rings.filter(|_| io.head.resend.tries == 0);
        match &self.question {
            Question::Node(node, request) => {
                self.asked = *node;
                io.ask(*node, Lane(0), request.clone());
            }
            Question::Leader(request) => {
                map.roster().electors().for_each(|voter| io.ask(voter, Lane(0), request.clone()));
            }
            Question::Write(Key(key, address), condition, value, hold) => {
                let partition = map.partition(*address);
                self.asked = map.view(partition).primary.unwrap_or_else(|| map.absentee(partition));
                match hold.map_or(Cover::Safe, |hold| io.network.holds.cover(hold, map)) {
                    Cover::Safe => {}
                    Cover::Undeclared => return Step::Continue,
                    Cover::Lapsed => return Step::End(Err(self.unsettled(Failure::HoldLapsed))),
                }
                let (condition, value) = (*condition, value.as_deref());
                let write = Request::Write { key: key.view(), condition, value };
                match rings {
                    Some(rings) => io.ask_ring(rings.multicast, *address, write),
                    None => io.ask_seats(partition, map.lane(*address), write),
                }
            }
            Question::Read(Key(key, address))
                if let Some(rings) = rings.filter(|_| self.unable == 0) =>
            {
                let partition = map.partition(*address);
                self.asked = map.view(partition).primary.unwrap_or_else(|| map.absentee(partition));
                io.ask_ring(rings.unicast, *address, Request::Read(*address, key.view()));
            }
            Question::Read(Key(key, address)) => {
                // Gets take turns among the replicas, and so do the tries of one get.
                let partition = map.partition(*address);
                let (seats, able) =
                    (&map.view(partition).seats, readers(map, *address) & !self.unable);
                let trusted =
                    able & mask_of(seats, |seat| !io.network.suspects.contains(&seat.node));
                let choices = if trusted == 0 || io.head.resend.tries > 0 { able } else { trusted };
                let turn = io.head.call.sequence + u64::from(io.head.resend.tries);
                let turn = u8::try_from(turn % u64::from(choices.count_ones().max(1)));
                let mut chosen =
                    seats.iter().enumerate().filter(|(index, _)| choices >> index & 1 == 1);
                let chosen = chosen.nth(turn.unwrap_or(0).into());
                self.asked = chosen.map_or_else(|| map.absentee(partition), |(_, seat)| seat.node);
                if chosen.is_some() {
                    io.ask(self.asked, map.lane(*address), Request::Read(*address, key.view()));
                }
            }
            Question::List(page) if page.epoch != map.epoch() => {
                return Step::End(Err(Failure::MapChanged));
            }
            &Question::List(PageRequest {
                node,
                lane,
                bucket,
                ref prefix,
                ref after,
                limit,
                ..
            }) => {
                self.asked = node;
                let query = ListQuery { bucket, prefix, after: after.as_deref(), limit };
                // A node that is down stands for a partition that has no primary.
                if map.is_up(node) {
                    io.ask(node, lane, Request::List(query));
                }
            }
        }
        self.transmissions += 1;
        Step::Continue
    }

    pub(super) fn reply(&mut self, io: &mut Io<impl Sink>, from: NodeId, reply: Reply) -> Step {
        let answer = match (&self.question, reply) {
            (_, Reply::Refused(refusal)) => return self.refused(io, from, refusal),
            (Question::Node(..), Reply::Status(status)) => Answer::Status(status),
            (Question::Node(..), Reply::Damage(items)) => {
                Answer::Damage(codec::unpack("damage", items).flatten().collect())
            }
            (Question::Leader(_), Reply::Scheduled(after)) => Answer::Scheduled(after),
            (Question::Leader(_), Reply::Hindered(obstacle)) => {
                return Step::End(Err(Failure::Hindered(obstacle)));
            }
            (Question::Leader(_), Reply::Objected(objection)) => {
                return Step::End(Err(Failure::Objected(objection)));
            }
            (Question::Leader(_), Reply::Map { checksum, length, bytes, .. }) => {
                Answer::Part { checksum, length, part: bytes.to_vec() }
            }
            (Question::Write(..), Reply::Written(outcome)) => Answer::Written(outcome),
            (Question::Read(_), Reply::Absent) => Answer::Value(None),
            (Question::Read(_), Reply::Value(version, bytes)) => {
                Answer::Value(Some((version, Bytes::copy_from_slice(bytes))))
            }
            (Question::List(_), Reply::Page { items, resume_after }) => {
                Answer::Page(items.to_vec(), resume_after.map(String::from))
            }
            _ => return Step::Continue,
        };
        // After a resend this overstates the trip, but the estimate could otherwise never grow.
        let trip = if self.is_write() { &mut io.network.commit } else { &mut io.network.trip };
        trip.sample((io.now - self.sent).min(trip.timeout()));
        Step::End(Ok(answer))
    }

    pub(super) fn failure(&self) -> Failure {
        self.unsettled(match (&self.question, self.refusal) {
            (Question::Leader(_), _) => Failure::NoLeader,
            (_, Some(refusal)) => Failure::Refused(refusal),
            (_, None) => Failure::Silent(self.asked),
        })
    }

    /// A write that has been sent may take effect, whatever was heard of it.
    fn unsettled(&self, failure: Failure) -> Failure {
        if self.is_write() && self.transmissions > 0 {
            Failure::Unsettled(Box::new(failure))
        } else {
            failure
        }
    }

    fn refused(&mut self, io: &mut Io<impl Sink>, from: NodeId, refusal: Refusal) -> Step {
        if self.is_write() && from != self.asked {
            return Step::Continue;
        }
        self.refusal = Some(refusal);
        match (&self.question, refusal) {
            // These come before a write is ordered. Unless another copy is on its way, they are final.
            (_, Refusal::Invalid | Refusal::Full(_)) if self.transmissions == 1 => {
                Step::End(Err(Failure::Refused(refusal)))
            }
            (_, Refusal::Invalid | Refusal::Full(_)) => Step::End(Err(self.failure())),
            (&Question::Read(Key(_, address)), Refusal::Corrupt(_) | Refusal::DeviceFailed(_)) => {
                let seats = &io.map.view(io.map.partition(address)).seats;
                // A handoff node would only pass the get back to the primary.
                self.unable |= mask_of(seats, |seat| seat.node == from || !seat.is_complete);
                match readers(io.map, address) & !self.unable {
                    0 => Step::End(Err(self.failure())),
                    _ => self.send(io),
                }
            }
            // The cluster may yet get over anything else.
            _ => Step::Continue,
        }
    }
}

fn readers(map: &ClusterMap, address: Address) -> Mask {
    map.readers(map.partition(address)).fold(0, |mask, (index, _)| mask | 1 << index)
}

fn mask_of(seats: &[Seat], is_in: impl Fn(&Seat) -> bool) -> Mask {
    seats.iter().rev().fold(0, |mask, seat| mask << 1 | Mask::from(is_in(seat)))
}
