//! One core's run-to-completion loop. It is generic over the port and the device and is handed the
//! time, so an appliance and the simulator turn the same code.

#![forbid(unsafe_code)]

use crate::host::{Host, HostError};
use crate::port::{Burst, Port};
use bidcast_protocol::ids::{Epoch, Lane};
use bidcast_protocol::node::Node;
use bidcast_protocol::time::Instant;
use bidcast_protocol::wire::Sink;
use spdk_store::{Device, Store};
use std::net::SocketAddrV4;
use std::ops::Range;

/// What one turn did.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    /// The time that it read.
    pub began: Instant,
    /// It moved frames or device commands, so more may be ready at once.
    pub was_busy: bool,
    /// When to turn again, unless a frame or a device completion comes first.
    pub deadline: Instant,
}

impl Turn {
    /// This turn and an `earlier` one, if there was one, as a single turn.
    #[must_use]
    pub fn after(self, earlier: Option<Self>) -> Self {
        earlier.map_or(self, |earlier| Self {
            began: earlier.began,
            was_busy: earlier.was_busy || self.was_busy,
            deadline: earlier.deadline.min(self.deadline),
        })
    }
}

/// One of a node's cores, on a port and a device.
pub struct Engine<P: Port, D: Device> {
    host: Host<P>,
    node: Node<Store<D>>,
    udp_ports: Range<u16>,
    stray_datagrams: u64,
    /// The map that the host's groups are those of.
    epoch: Epoch,
}

impl<P: Port, D: Device> Engine<P, D> {
    /// Joins the node's multicast groups.
    pub fn new(mut host: Host<P>, node: Node<Store<D>>, now: Instant) -> Result<Self, HostError> {
        let (udp_ports, epoch) = (node.map().udp_ports(), node.map().epoch());
        if node.core().index > 0 {
            host.keep_quiet();
        }
        let mut engine = Self { host, node, udp_ports, stray_datagrams: 0, epoch };
        engine.follow_map(now)?;
        Ok(engine)
    }

    /// Receives a burst, runs the protocols, drives the device, fires timers and transmits. It
    /// takes no lock and never blocks. It reads the `clock` once, after receiving: a request that
    /// came during a pause must not be judged by the time before it.
    pub fn turn(&mut self, clock: impl FnOnce() -> Instant) -> Turn {
        let sent_before = self.host.counters().datagrams_sent;
        let mut frames = Burst::new();
        self.host.receive(&mut frames);
        let now = clock();
        let has_received = !frames.is_empty();
        for frame in frames {
            self.serve(now, frame.as_ref());
        }
        // Orders leave before this node's own flush starts, so that all replicas flush at once.
        let mut deadline = self.transmit(now);
        let has_stored = self.node.storage_mut().poll(now);
        if has_stored {
            deadline = self.transmit(now);
        }
        Turn {
            began: now,
            was_busy: has_received
                || has_stored
                || self.host.counters().datagrams_sent > sent_before,
            deadline: deadline.min(self.node.storage().next_deadline()),
        }
    }

    /// The host stack.
    pub fn host(&self) -> &Host<P> {
        &self.host
    }

    /// The node.
    pub fn node(&self) -> &Node<Store<D>> {
        &self.node
    }

    /// The node, to exchange news with its controller.
    pub fn node_mut(&mut self) -> &mut Node<Store<D>> {
        &mut self.node
    }

    /// The datagrams that came to a UDP port that nothing serves.
    pub fn stray_datagrams(&self) -> u64 {
        self.stray_datagrams
    }

    /// The port and the store, to sleep on and to stop.
    pub fn parts_mut(&mut self) -> (&mut P, &mut Store<D>) {
        (self.host.port_mut(), self.node.storage_mut())
    }

    fn serve(&mut self, now: Instant, frame: &[u8]) {
        let Some(datagram) = self.host.accept(now, frame) else { return };
        if !self.udp_ports.contains(&datagram.destination.port()) {
            self.stray_datagrams += 1;
            return;
        }
        let sink = &mut HostSink { host: &mut self.host, now, first_port: self.udp_ports.start };
        self.node.handle_datagram(now, datagram.source, datagram.payload, sink, |sink| {
            sink.host.learn(*datagram.source.ip(), datagram.source_mac, now);
        });
    }

    fn follow_map(&mut self, now: Instant) -> Result<(), HostError> {
        let (map, me) = (self.node.map(), self.node.id());
        self.epoch = map.epoch();
        if let Some(rings) = map.settings().rings {
            self.host.serve_rings(rings, map.roster().voters.contains(&me));
        }
        self.host.set_groups(&map.multicast_addresses(me), now)
    }

    fn transmit(&mut self, now: Instant) -> Instant {
        let sink = &mut HostSink { host: &mut self.host, now, first_port: self.udp_ports.start };
        let deadline = self.node.poll(now, sink);
        if self.epoch != self.node.map().epoch() {
            // With too many groups it keeps the old ones, and gets what it misses by unicast.
            self.follow_map(now).ok();
        }
        let deadline = deadline.min(self.host.poll_timers(now));
        self.host.flush();
        deadline
    }
}

/// Lets the protocols write datagrams straight into a port's frames.
pub struct HostSink<'a, P: Port> {
    /// The host stack.
    pub host: &'a mut Host<P>,
    /// The time.
    pub now: Instant,
    /// The UDP port of lane 0.
    pub first_port: u16,
}

impl<P: Port> Sink for HostSink<'_, P> {
    fn emit(&mut self, lane: Lane, to: SocketAddrV4, length: usize, fill: impl FnOnce(&mut [u8])) {
        let port = self.first_port.saturating_add(lane.0.into());
        self.host.send_udp(self.now, port, to, length, fill);
    }

    fn bulk_room(&mut self) -> usize {
        self.host.bulk_room()
    }
}
