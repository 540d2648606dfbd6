//! What a node's state machines work with during one step.

use super::{Counters, Event};
use crate::ids::{Call, KeyId, Lane, NodeId, RequestId, Session};
use crate::map::{ClusterMap, Group};
use crate::storage::StoreError;
use crate::time::Instant;
use crate::wire::{Message, Outbox, Peer, Refusal, Reply, Route, Sink};

/// The initiator of a request, and the way back to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caller {
    /// The request.
    pub request: RequestId,
    /// The way back.
    pub route: Route,
}

impl Caller {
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
    fn tell(&mut self, node: NodeId, lane: Lane, message: Peer);
    /// Sends from the primary of `set` to its secondaries.
    fn tell_secondaries(&mut self, set: &Group, lane: Lane, message: Peer);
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
    /// The store.
    pub storage: &'a mut S,
    /// The way out.
    pub post: P,
    /// The counters.
    pub counters: &'a mut Counters,
}

impl<S, P: Post> Context<'_, S, P> {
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
    pub(super) map: &'a ClusterMap,
    pub(super) outbox: &'a mut Outbox,
    pub(super) sink: &'a mut K,
}

impl<K: Sink> Post for Wire<'_, K> {
    fn tell(&mut self, node: NodeId, lane: Lane, message: Peer) {
        if let Some(to) = self.map.socket_address(node, lane) {
            let route = Route::to_nodes(to, lane, KeyId::NODES);
            self.outbox.send(self.sink, route, &Message::Peer(message));
        }
    }

    fn tell_secondaries(&mut self, set: &Group, lane: Lane, message: Peer) {
        let has_group = self.map.multicast_address(set, set.all()).is_some();
        let mask = if has_group { set.all() } else { set.all() & !1 };
        let message = Message::Peer(message);
        for route in Route::to_members(self.map, set, mask, lane, KeyId::NODES) {
            self.outbox.send(self.sink, route, &message);
        }
    }

    fn reply(&mut self, to: &Caller, reply: Reply) {
        self.outbox.send(self.sink, to.route, &Message::Reply(to.call(), reply));
    }

    fn frame(&mut self, to: &Caller, index: u16, bytes: &[u8]) -> bool {
        let has_room = self.sink.bulk_room() > 0;
        if has_room {
            let frame = Message::Frame { call: to.call(), index, bytes };
            self.outbox.send_alone(self.sink, to.route, &frame);
        }
        has_room
    }
}
