//! The operations that are one request and one reply: records, listings and status.

use super::network::{Io, Step};
use super::{Answer, Failure, PageRequest};
use crate::hash::{Address, RecordKey};
use crate::ids::{BucketId, Lane, NodeId};
use crate::map::{ClusterMap, Mask};
use crate::time::{Duration, Instant, Resend};
use crate::wire::{self, Condition, ListQuery, Refusal, Reply, Request, Sink};
use bytes::Bytes;

/// A status request is a question of whether the node is there, so it gives up early.
const STATUS_PATIENCE: Duration = Duration::from_secs(1);
/// The least wait before a write of several datagrams is sent again, which is costly.
const LONG_WRITE_WAIT: Duration = Duration::from_millis(50);

/// A key, with its hash.
pub(super) struct Key {
    bucket: BucketId,
    name: String,
    address: Address,
}

impl Key {
    pub(super) fn new(bucket: BucketId, name: String) -> Self {
        Self { address: RecordKey { bucket, name: &name }.address(), bucket, name }
    }

    fn view(&self) -> RecordKey<'_> {
        RecordKey { bucket: self.bucket, name: &self.name }
    }
}

pub(super) enum Question {
    Status(NodeId),
    Write(Key, Condition, Option<Vec<u8>>),
    Read(Key),
    List(PageRequest),
}

pub(super) struct Exchange {
    question: Question,
    sent: Instant,
    /// The node whose answer is awaited.
    asked: NodeId,
    /// The replicas that have said they can't serve a read.
    unable: Mask,
    refusal: Option<Refusal>,
    /// Its share of the bytes that may be in flight.
    pub(super) charge: usize,
}

impl Exchange {
    pub(super) fn new(question: Question, charge: usize) -> Self {
        Self { question, sent: Instant(0), asked: NodeId(0), unable: 0, refusal: None, charge }
    }

    pub(super) fn is_write(&self) -> bool {
        matches!(self.question, Question::Write(..))
    }

    /// Forgets what held only under the old map.
    pub(super) fn restart(&mut self) {
        self.unable = 0;
    }

    pub(super) fn start(&mut self, io: &mut Io<impl Sink>) {
        self.sent = io.now;
        io.expect_answer();
        match &self.question {
            Question::Status(_) => {
                io.head.deadline = io.head.deadline.min(io.now + STATUS_PATIENCE)
            }
            Question::Write(_, _, value) => {
                let is_long = value.as_ref().map_or(0, Vec::len) > frame_bytes(io.map);
                let floor = if is_long { LONG_WRITE_WAIT } else { Duration::ZERO };
                io.head.resend = Resend::after(io.now, io.network.commit.timeout().max(floor));
            }
            Question::Read(_) | Question::List(_) => {}
        }
        self.send(io);
    }

    pub(super) fn send(&mut self, io: &mut Io<impl Sink>) {
        match &self.question {
            &Question::Status(node) => {
                self.asked = node;
                io.ask(node, Lane(0), Request::Status);
            }
            Question::Write(key, condition, value) => {
                let set = io.map.partitions().group(key.address);
                let (condition, value) = (*condition, value.as_deref());
                let request = Request::Write { key: key.view(), condition, value };
                self.asked = set.primary();
                io.ask_members(set, set.all(), io.map.lane(key.address), request);
            }
            Question::Read(key) => {
                // Gets take turns among the replicas, and so do the tries of one get.
                let set = io.map.partitions().group(key.address);
                let able = set.all() & !self.unable;
                let trusted = able & !io.suspects_in(set);
                let choices = if trusted == 0 || io.head.resend.tries > 0 { able } else { trusted };
                let turn = io.head.call.sequence + u64::from(io.head.resend.tries);
                let turn = u8::try_from(turn % u64::from(choices.count_ones().max(1)));
                let chosen = set.select(choices).nth(turn.unwrap_or(0).into());
                self.asked = chosen.map_or(set.primary(), |(_, node)| node);
                io.ask(self.asked, io.map.lane(key.address), Request::Read(key.view()));
            }
            &Question::List(PageRequest { node, lane, bucket, ref prefix, ref after, limit }) => {
                self.asked = node;
                let query = ListQuery { bucket, prefix, after: after.as_deref(), limit };
                io.ask(node, lane, Request::List(query));
            }
        }
    }

    pub(super) fn reply(&mut self, io: &mut Io<impl Sink>, from: NodeId, reply: Reply) -> Step {
        let answer = match (&self.question, reply) {
            (_, Reply::Refused(refusal)) => return self.refused(io, from, refusal),
            (Question::Status(_), Reply::Status(status)) => Answer::Status(status),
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
        let failure = self.refusal.map_or(Failure::Silent(self.asked), Failure::Refused);
        if self.is_write() { Failure::Unsettled(Box::new(failure)) } else { failure }
    }

    fn refused(&mut self, io: &mut Io<impl Sink>, from: NodeId, refusal: Refusal) -> Step {
        self.refusal = Some(refusal);
        if matches!(refusal, Refusal::Busy | Refusal::WrongEpoch) {
            return Step::Continue;
        }
        if let Question::Read(key) = &self.question {
            let set = io.map.partitions().group(key.address);
            self.unable |= set.index_of(from).map_or(0, |index| 1 << index);
            if self.unable != set.all() {
                self.send(io);
                return Step::Continue;
            }
        }
        // These come before a write is ordered. Unless another copy is on its way, they are final.
        match refusal {
            Refusal::Invalid | Refusal::Full(_) if io.head.resend.tries == 0 => {
                Step::End(Err(Failure::Refused(refusal)))
            }
            _ => Step::End(Err(self.failure())),
        }
    }
}

fn frame_bytes(map: &ClusterMap) -> usize {
    wire::frame_bytes(map.settings().mtu)
}
