//! What a node's state machines work with during one step.

use super::{Counters, Event};
use crate::auth::Addressee;
use crate::hash::Address;
use crate::ids::{Call, KeyId, Lane, NodeId, Partition, RequestId, Session};
use crate::map::ClusterMap;
use crate::membership::Tenure;
use crate::storage::StoreError;
use crate::time::Instant;
use crate::wire::{Message, Outbox, Peer, Refusal, Reply, Route, Sink};
use std::net::SocketAddrV4;

/// The initiator of a request, and the way back to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caller {
    /// The request.
    pub request: RequestId,
    /// The way back.
    pub route: Route,
}

impl Caller {
    /// The initiator of `request`, which came from `address`.
    pub fn new(request: RequestId, address: SocketAddrV4, lane: Lane, key: KeyId) -> Self {
        let addressee = Addressee::initiator(request.session);
        Self { request, route: Route { to: address, lane, key, addressee } }
    }

    pub(crate) fn call(&self) -> Call {
        self.request.call
    }

    pub(crate) fn slot(&self) -> (Session, u16) {
        (self.request.session, self.request.call.slot)
    }
}

/// Takes the messages that state machines send.
pub trait Post {
    /// Sends to one node.
    fn tell(&mut self, node: NodeId, lane: Lane, message: Message);
    /// Sends to the other seats of `partition`.
    fn tell_seats(&mut self, partition: Partition, lane: Lane, message: Peer);
    /// Answers an initiator.
    fn reply(&mut self, to: &Caller, reply: Reply);
    /// Sends a frame of a chunk to an initiator, unless the port has no room for it now.
    fn frame(&mut self, to: &Caller, index: u16, bytes: &[u8]) -> bool;
}

/// The surroundings of one step.
pub struct Context<'a, S, P> {
    /// This node.
    pub me: NodeId,
    /// The time.
    pub now: Instant,
    /// The cluster map.
    pub map: &'a ClusterMap,
    /// What the cluster allows this node.
    pub tenure: &'a Tenure,
    /// The store.
    pub storage: &'a mut S,
    /// The way out.
    pub post: P,
    /// The counters.
    pub counters: &'a mut Counters,
}

impl<S, P: Post> Context<'_, S, P> {
    /// Sends what belongs to no lane, to the first core of `node`.
    pub(crate) fn tell<'m>(&mut self, node: NodeId, message: impl Into<Message<'m>>) {
        self.post.tell(node, Lane(0), message.into());
    }

    /// Sends to the core of `node` that has `address`.
    pub(crate) fn tell_owner<'m>(
        &mut self,
        node: NodeId,
        address: Address,
        message: impl Into<Message<'m>>,
    ) {
        self.post.tell(node, self.map.lane(address), message.into());
    }

    pub(crate) fn tell_seat(
        &mut self,
        node: NodeId,
        lane: Lane,
        partition: Partition,
        message: Peer,
    ) {
        self.post.tell(node, lane, Message::Peer(partition, message));
    }

    pub(crate) fn tell_primary(&mut self, lane: Lane, partition: Partition, message: Peer) {
        if let Some(primary) = self.map.view(partition).primary.filter(|&it| it != self.me) {
            self.tell_seat(primary, lane, partition, message);
        }
    }

    pub(crate) fn refuse(&mut self, caller: &Caller, refusal: Refusal) {
        self.counters.add(Event::Refused);
        self.post.reply(caller, Reply::Refused(refusal));
    }

    /// Tells `caller` why the store did not serve it.
    pub(crate) fn report(&mut self, caller: &Caller, error: StoreError) {
        let refusal = match error {
            StoreError::Missing => return self.post.reply(caller, Reply::Absent),
            StoreError::Full => Refusal::Full(self.me),
            StoreError::Busy => Refusal::Busy,
            StoreError::Corrupt => Refusal::Corrupt(self.me),
            StoreError::Device => Refusal::DeviceFailed(self.me),
        };
        self.refuse(caller, refusal);
    }
}

/// The [`Post`] that puts messages on the wire.
pub(super) struct Wire<'a, K> {
    pub(super) me: NodeId,
    pub(super) map: &'a ClusterMap,
    pub(super) outbox: &'a mut Outbox,
    pub(super) sink: K,
}

impl<K: Sink> Post for Wire<'_, K> {
    fn tell(&mut self, node: NodeId, lane: Lane, message: Message) {
        if let Some(to) = self.map.socket_address(node, lane) {
            let route = Route::to_nodes(to, lane, KeyId::NODES);
            self.outbox.send(&mut self.sink, route, &message);
        }
    }

    fn tell_seats(&mut self, partition: Partition, lane: Lane, message: Peer) {
        let message = Message::Peer(partition, message);
        for route in Route::to_seats(self.map, partition, (self.me, true), lane, KeyId::NODES) {
            self.outbox.send(&mut self.sink, route, &message);
        }
    }

    fn reply(&mut self, to: &Caller, reply: Reply) {
        self.outbox.send(&mut self.sink, to.route, &Message::Reply(to.call(), reply));
    }

    fn frame(&mut self, to: &Caller, index: u16, bytes: &[u8]) -> bool {
        let has_room = self.sink.bulk_room() > 0;
        if has_room {
            let frame = Message::Frame { call: to.call(), index, bytes };
            self.outbox.send_alone(&mut self.sink, to.route, &frame);
        }
        has_room
    }
}
