//! What all of an initiator's operations share: the way out, and what is known of the network.

use super::holds::Holds;
use super::laggards::Laggards;
use super::{Answer, Failure};
use crate::hash::Address;
use crate::ids::{Call, KeyId, Lane, NodeId, Partition};
use crate::map::{ClusterMap, Group, Ipv4Net, Mask};
use crate::replicast::frames::Pacer;
use crate::time::{Duration, Instant, Resend};
use crate::wire::{Message, Outbox, Request, Route, Sink};
use rustc_hash::FxHashSet;
use std::net::SocketAddrV4;

/// A smoothed round-trip time.
pub(super) struct RoundTrip {
    mean: Duration,
    deviation: Duration,
    /// The shortest seen: the trip without queues.
    pub(super) least: Duration,
    floor: Duration,
}

impl RoundTrip {
    /// `floor` is the least time-out. It rides out a thread that is not scheduled for a moment.
    fn new(floor: Duration) -> Self {
        Self { mean: Duration::ZERO, deviation: floor, least: floor, floor }
    }

    pub(super) fn sample(&mut self, trip: Duration) {
        self.deviation = (self.deviation * 7 + trip.abs_diff(self.mean)) / 8;
        self.mean = (self.mean * 7 + trip) / 8;
        self.least = self.least.min(trip);
    }

    pub(super) fn timeout(&self) -> Duration {
        (self.mean + self.deviation * 4).clamp(self.floor, Resend::WAIT_MAX)
    }
}

pub(super) struct Network {
    pub(super) outbox: Outbox,
    pub(super) key: KeyId,
    /// How long an operation may go without progress.
    pub(super) timeout: Duration,
    /// Of requests that a node answers from memory or with one read.
    pub(super) trip: RoundTrip,
    /// Of writes, which wait for flushes.
    pub(super) commit: RoundTrip,
    /// Nodes that let a negotiation wait in vain, and have not been heard since.
    pub(super) suspects: FxHashSet<NodeId>,
    pub(super) laggards: Laggards,
    pub(super) pacer: Pacer,
    pub(super) holds: Holds,
    sequence: u64,
}

impl Network {
    pub(super) fn new(outbox: Outbox, key: KeyId, timeout: Duration) -> Self {
        let trip = RoundTrip::new(Duration::from_millis(4));
        let commit = RoundTrip::new(Duration::from_millis(10));
        let (suspects, laggards, pacer, holds) = Default::default();
        Self { outbox, key, timeout, trip, commit, suspects, laggards, pacer, holds, sequence: 0 }
    }

    pub(super) fn next_sequence(&mut self) -> u64 {
        self.sequence += 1;
        self.sequence
    }
}

/// What every operation has.
pub(super) struct Head {
    pub(super) call: Call,
    /// When it fails, unless it makes progress.
    pub(super) deadline: Instant,
    pub(super) resend: Resend,
}

/// Where an operation stands after an event.
pub(super) enum Step {
    Continue,
    /// The caller has its answer, but there is work left.
    Early(Answer),
    End(Result<Answer, Failure>),
}

/// The surroundings of one operation during one event.
pub(super) struct Io<'a, K> {
    pub(super) now: Instant,
    pub(super) map: &'a ClusterMap,
    pub(super) network: &'a mut Network,
    pub(super) head: &'a mut Head,
    pub(super) sink: &'a mut K,
}

impl<K: Sink> Io<'_, K> {
    pub(super) fn ask(&mut self, node: NodeId, lane: Lane, request: Request) {
        if let Some(to) = self.map.socket_address(node, lane) {
            let route = Route::to_nodes(to, lane, self.network.key);
            self.network.outbox.send(self.sink, route, &Message::Request(self.head.call, request));
        }
    }

    pub(super) fn ask_members(&mut self, group: &Group, mask: Mask, lane: Lane, request: Request) {
        let message = Message::Request(self.head.call, request);
        for route in Route::to_members(self.map, group, mask, lane, self.network.key) {
            self.network.outbox.send(self.sink, route, &message);
        }
    }

    /// Sends to the place of `address` in `ring`.
    pub(super) fn ask_ring(&mut self, ring: Ipv4Net, address: Address, request: Request) {
        let lane = self.map.lane(address);
        let to = SocketAddrV4::new(self.map.ring_address(ring, address), self.map.udp_port(lane));
        let route = Route::to_nodes(to, lane, self.network.key);
        self.network.outbox.send(self.sink, route, &Message::Request(self.head.call, request));
    }

    pub(super) fn ask_seats(&mut self, partition: Partition, lane: Lane, request: Request) {
        let message = Message::Request(self.head.call, request);
        // Where there are rings, this is the way around the switches' rules.
        let sender = (NodeId(0), self.map.settings().rings.is_none());
        for route in Route::to_seats(self.map, partition, sender, lane, self.network.key) {
            self.network.outbox.send(self.sink, route, &message);
        }
    }

    /// Starts the resend timer afresh, for an answer that should take one round trip.
    pub(super) fn expect_answer(&mut self) {
        self.head.resend = Resend::after(self.now, self.network.trip.timeout());
    }

    pub(super) fn note_progress(&mut self) {
        self.head.deadline = self.now + self.network.timeout;
    }

    pub(super) fn suspects_in(&self, group: &Group) -> Mask {
        let suspects = group.select(Mask::MAX).filter(|(_, it)| self.network.suspects.contains(it));
        suspects.fold(0, |mask, (index, _)| mask | 1 << index)
    }
}
