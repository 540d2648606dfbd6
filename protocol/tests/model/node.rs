//! One node: the shipping [`Replica`] on the model's store, and all that can happen to it.

use crate::scenario::{KEY, Sabotage, Scenario, Start, write_of};
use crate::store::{Store, Survival};
use bidcast_protocol::codec;
use bidcast_protocol::entry::Outcome;
use bidcast_protocol::ids::{KeyId, Lane, NodeId, RequestId, Session, Version};
use bidcast_protocol::map::{ClusterMap, Group};
use bidcast_protocol::nice::Replica;
use bidcast_protocol::node::{Caller, Context, Counters, Post};
use bidcast_protocol::storage::Storage;
use bidcast_protocol::time::{Duration, Instant};
use bidcast_protocol::wire::{Peer, Reply, Route};
use std::fmt;
use std::net::{Ipv4Addr, SocketAddrV4};

/// Nodes are numbered by their place in the key's replica set.
pub const PRIMARY: usize = 0;

pub const LANE: Lane = Lane(0);
/// The clock stands still, so a timer's state never tells two replicas apart.
pub const NOW: Instant = Instant(0);
const READER: Session = Session([u8::MAX; 16]);

/// An encoded [`Peer`] message.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Encoded(Vec<u8>);

impl Encoded {
    pub fn new(message: &Peer) -> Self {
        let mut bytes = Vec::new();
        codec::append(message, &mut bytes);
        Self(bytes)
    }

    pub fn decode(&self) -> Peer<'_> {
        codec::decode("message", &self.0).expect("a replica encoded it")
    }
}

impl fmt::Debug for Encoded {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:.300}", format!("{:?}", self.decode()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Input {
    Deliver(NodeId, Encoded),
    /// A copy of the scenario's write of this index arrives.
    Write(usize),
    /// A write arrives, and right after it this order for it.
    WriteThenOrder(usize, NodeId, Encoded),
    Get,
    Flush,
    Poll,
    /// The timers for heartbeats and resends fire.
    Resend,
    /// Staged writes and waiting gets expire as well.
    Expire,
    Restart(Survival),
}

impl Input {
    pub fn message(&self) -> Option<Peer<'_>> {
        if let Self::Deliver(_, message) = self { Some(message.decode()) } else { None }
    }
}

/// What a client is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Written(usize, Outcome),
    /// A get's version, and the write whose bytes it returned: `None` for the first value.
    Value(Version, Option<usize>),
    Absent,
    GetRefused,
}

/// All that leaves a node in one step.
#[derive(Default)]
pub struct Output {
    pub messages: Vec<(usize, Input)>,
    pub answers: Vec<Answer>,
    pub counters: Counters,
}

#[derive(Clone, Hash)]
pub struct Node {
    pub place: usize,
    replica: Replica,
    pub store: Store,
}

impl Node {
    pub fn new(scenario: &Scenario, map: &ClusterMap, place: usize) -> Self {
        let store = Store::new(scenario);
        let replica = Replica::new(members(map)[place], LANE, map, &store, &[]);
        let mut node = Self { place, replica, store };
        node.take(scenario, map, &Input::Poll);
        node
    }

    pub fn take(&mut self, scenario: &Scenario, map: &ClusterMap, input: &Input) -> Output {
        let Input::WriteThenOrder(write, from, order) = input else {
            return self.take_one(scenario, map, input);
        };
        let (mut staged, order) = (self.clone(), Input::Deliver(*from, order.clone()));
        staged.take_one(scenario, map, &Input::Write(*write));
        let output = staged.take_one(scenario, map, &order);
        // If the order is not heeded, the write counts as lost.
        if staged.store.log().len() == self.store.log().len() {
            return Output::default();
        }
        *self = staged;
        output
    }

    fn take_one(&mut self, scenario: &Scenario, map: &ClusterMap, input: &Input) -> Output {
        let Self { place, replica, store } = self;
        let me = members(map)[*place];
        let mut counters = Counters::default();
        let post = Mail { scenario, map, me, output: Output::default() };
        let mut context =
            Context { me, now: NOW, map, storage: store, post, counters: &mut counters };
        match *input {
            Input::Deliver(from, ref message) => {
                replica.handle_peer(&mut context, from, message.decode());
            }
            Input::Write(index) => {
                let (write, value) = (scenario.writes[index], scenario.value(Some(index)));
                let value = (!write.is_delete).then_some(&value[..]);
                let caller = caller(scenario.request(index));
                replica.write(&mut context, &caller, KEY, write.condition, value);
            }
            Input::WriteThenOrder(..) => unreachable!("that is two inputs"),
            Input::Get => {
                let request = RequestId { session: READER, ..RequestId::default() };
                replica.read(&mut context, &caller(request), KEY);
            }
            Input::Flush => context.storage.flush(),
            Input::Poll => {}
            Input::Resend => replica.fire_timers(&mut context, NOW + Duration::from_secs(1)),
            Input::Expire => replica.fire_timers(&mut context, NOW + Duration::from_secs(4)),
            Input::Restart(survival) => {
                context.storage.restart(survival);
                let undecided = context.storage.take_undecided();
                *replica = Replica::new(me, LANE, map, context.storage, &undecided);
            }
        }
        if !scenario.has_bursts || matches!(input, Input::Poll | Input::Restart(_)) {
            replica.poll(&mut context);
        }
        let output = context.post.output;
        Output { counters, ..output }
    }
}

fn members(map: &ClusterMap) -> &[NodeId] {
    &map.partitions().group(KEY.address()).members
}

pub fn caller(request: RequestId) -> Caller {
    let nowhere = SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0);
    Caller { request, route: Route::to_nodes(nowhere, LANE, KeyId(1)) }
}

struct Mail<'a> {
    scenario: &'a Scenario,
    map: &'a ClusterMap,
    me: NodeId,
    output: Output,
}

impl Post for Mail<'_> {
    fn tell(&mut self, node: NodeId, _: Lane, mut message: Peer) {
        let members = members(self.map);
        let is_between_secondaries = ![self.me, node].contains(&members[PRIMARY]);
        match (&mut message, self.scenario.sabotage) {
            // The key's secondaries settle only the other partitions, which they lead.
            (Peer::Settle(..), _) if self.me != members[PRIMARY] => return,
            // They need to hear of each other only in order to join.
            (Peer::Heartbeat(_), _)
                if is_between_secondaries && self.scenario.start != Start::Blank =>
            {
                return;
            }
            (Peer::Report { entries, .. }, Some(Sabotage::EmptyReports)) => *entries = &[],
            (Peer::Commit(_), Some(Sabotage::CommitsNeverArrive)) => return,
            _ => {}
        }
        let encoded = Encoded::new(&message);
        let place = members.iter().position(|&member| member == node).expect("a member");
        if let (Peer::Order { request, .. }, false) = (message, self.scenario.has_early_staging) {
            let both = Input::WriteThenOrder(write_of(request), self.me, encoded.clone());
            self.output.messages.push((place, both));
        }
        self.output.messages.push((place, Input::Deliver(self.me, encoded)));
    }

    fn tell_secondaries(&mut self, set: &Group, lane: Lane, message: Peer) {
        for &node in &set.members[1..] {
            self.tell(node, lane, message.clone());
        }
    }

    fn reply(&mut self, to: &Caller, reply: Reply) {
        let answer = match reply {
            Reply::Written(outcome) => Answer::Written(write_of(to.request), outcome),
            Reply::Value(version, value) => {
                let mut writers = (0..self.scenario.writes.len()).map(Some).chain([None]);
                let writer = writers.find(|&write| self.scenario.value(write) == value);
                Answer::Value(version, writer.expect("a get returns bytes that were put"))
            }
            Reply::Absent => Answer::Absent,
            Reply::Refused(_) if to.request.session == READER => Answer::GetRefused,
            // A refusal promises nothing: another copy of the write may still be applied.
            Reply::Refused(_) => return,
            _ => panic!("{reply:?} answers neither a write nor a get"),
        };
        self.output.answers.push(answer);
    }

    fn frame(&mut self, _: &Caller, _: u16, _: &[u8]) -> bool {
        unreachable!("records have no frames")
    }
}
