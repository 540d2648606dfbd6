//! Shares a port among a node's cores.
//!
//! A datagram belongs to the core of its UDP port's lane. Where the NIC has put it on another core's
//! queue, or there is only one queue, it crosses a ring. ARP goes to every core, since each has its
//! own neighbours, and all else to the first. A core without a queue sends through the first.

#![forbid(unsafe_code)]

use crate::port::{BURST, Burst, MacAddress, Port, joined};
use bidcast_packet::ethernet::{self, Ethernet};
use bidcast_packet::ipv4::{self, Ipv4};
use bidcast_packet::{Header, udp::Udp, vlan::Vlan};
use bidcast_protocol::ids::{Core, Lane};
use bidcast_protocol::map::ClusterMap;
use crossbeam_queue::ArrayQueue;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;

/// The most frames that wait for a core, and the most that it has waiting to be sent.
pub const RING_FRAMES: usize = 256;

struct Rings<Frame> {
    inbound: ArrayQueue<Frame>,
    outbound: ArrayQueue<Frame>,
    /// The core has more to send than `outbound` took.
    is_held_up: AtomicBool,
    waker: Waker,
}

/// One core's place at the rings. It can be sent to that core.
pub struct Steering<Frame> {
    core: Core,
    udp_ports: Range<u16>,
    rings: Arc<[Rings<Frame>]>,
}

impl<Frame> Steering<Frame> {
    /// A place for each core, given the wakers that have them turn soon.
    pub fn for_cores(map: &ClusterMap, wakers: &[Waker]) -> Vec<Self> {
        let count = u8::try_from(wakers.len()).unwrap_or(u8::MAX);
        let frames = if count == 1 { 1 } else { RING_FRAMES };
        let rings = |waker: &Waker| Rings {
            inbound: ArrayQueue::new(frames),
            outbound: ArrayQueue::new(frames),
            is_held_up: AtomicBool::new(false),
            waker: waker.clone(),
        };
        let rings: Arc<[_]> = wakers.iter().map(rings).collect();
        let place = |core| Self { core, udp_ports: map.udp_ports(), rings: rings.clone() };
        Core::all(count).map(place).collect()
    }

    /// The core that `frame` is for, or `None` if it is for all.
    fn taker(&self, frame: &[u8]) -> Option<usize> {
        let inner = |(outer, rest): (&Ethernet, _)| match outer.ether_type.get() {
            ethernet::VLAN => Vlan::parse(rest).ok().map(|(tag, it)| (tag.ether_type.get(), it)),
            ether_type => Some((ether_type, rest)),
        };
        let udp = match Ethernet::parse(frame).ok().and_then(inner) {
            Some((ethernet::ARP, _)) => return None,
            Some((ethernet::IPV4, packet)) => Ipv4::parse(packet).ok(),
            _ => None,
        };
        let udp = udp.filter(|(ip, _)| ip.protocol == ipv4::UDP && !ip.is_fragment());
        let port = udp.and_then(|(_, it)| Some(Udp::parse(it).ok()?.0.destination_port.get()));
        let lane =
            port.filter(|it| self.udp_ports.contains(it)).map(|it| it - self.udp_ports.start);
        Some(self.core.owner_of(Lane(lane.unwrap_or(0).to_le_bytes()[0])))
    }
}

/// One core's view of the port.
pub struct Steered<P: Port> {
    /// Its queue. For a core that has none, this only makes frames.
    pub port: P,
    has_queue: bool,
    steering: Steering<P::Frame>,
    /// On the first core: the frames of others that the port is offered next.
    relayed: Burst<P::Frame>,
    /// The frames that it has passed to other cores.
    pub passed_frames: u64,
}

impl<P: Port> Steered<P> {
    /// The first core always has a queue.
    pub fn new(port: P, has_queue: bool, steering: Steering<P::Frame>) -> Self {
        let has_queue = has_queue || steering.core.index == 0;
        Self { port, has_queue, steering, relayed: Burst::new(), passed_frames: 0 }
    }

    fn own(&self) -> &Rings<P::Frame> {
        &self.steering.rings[usize::from(self.steering.core.index)]
    }

    /// The cores that send through this one.
    fn dependants(&self) -> &[Rings<P::Frame>] {
        if self.steering.core.index == 0 { &self.steering.rings[1..] } else { &[] }
    }

    /// Keeps in `frames` what is this core's, from `start` on, and passes the rest to its cores.
    fn deal(&mut self, frames: &mut Burst<P::Frame>, start: usize) {
        let Self { port, steering, passed_frames, .. } = self;
        let (me, mut stirred) = (usize::from(steering.core.index), 0u16);
        let mut pass = |core: usize, frame| {
            *passed_frames += u64::from(steering.rings[core].inbound.push(frame).is_ok());
            // This core too, since there may be more.
            stirred |= 1 << core | 1 << me;
        };
        for frame in frames.drain(start..).collect::<Burst<_>>() {
            match steering.taker(frame.as_ref()) {
                Some(core) if core != me => pass(core, frame),
                Some(_) => frames.push(frame),
                None => {
                    for core in (0..steering.rings.len()).filter(|&core| core != me) {
                        joined(port, &[], frame.as_ref()).into_iter().for_each(|it| pass(core, it));
                    }
                    frames.push(frame);
                }
            }
        }
        let stirred =
            steering.rings.iter().enumerate().filter(|(core, _)| stirred >> core & 1 == 1);
        stirred.for_each(|(_, it)| it.waker.wake_by_ref());
    }

    /// Sends what the other cores have left for the port, a burst of each in turn.
    fn relay(&mut self) {
        let Self { port, steering, relayed, .. } = self;
        for _ in 0..RING_FRAMES / BURST {
            let mut has_sent = false;
            for ring in &steering.rings[1..] {
                let room = relayed.remaining_capacity();
                relayed.extend(std::iter::from_fn(|| ring.outbound.pop()).take(room));
                if ring.is_held_up.load(Ordering::SeqCst) && !ring.outbound.is_full() {
                    ring.is_held_up.store(false, Ordering::SeqCst);
                    ring.waker.wake_by_ref();
                }
                if !relayed.is_empty() {
                    port.transmit(relayed);
                    has_sent |= relayed.is_empty();
                }
            }
            if !has_sent {
                return;
            }
        }
        steering.rings[0].waker.wake_by_ref();
    }
}

impl<P: Port> Port for Steered<P> {
    type Frame = P::Frame;

    fn mac(&self) -> MacAddress {
        self.port.mac()
    }

    fn receive(&mut self, frames: &mut Burst<P::Frame>) {
        if self.steering.core.count == 1 {
            return self.port.receive(frames);
        }
        // While a core is behind, frames wait in the port's ring, which is deeper.
        let is_behind = |it: &Rings<_>| it.inbound.len() + BURST > RING_FRAMES;
        let (was_behind, room) = (is_behind(self.own()), frames.remaining_capacity());
        frames.extend(std::iter::from_fn(|| self.own().inbound.pop()).take(room));
        if was_behind {
            self.steering.rings.iter().for_each(|it| it.waker.wake_by_ref());
        }
        if self.has_queue && self.steering.rings.iter().any(is_behind) {
            return;
        }
        let start = frames.len();
        self.port.receive(frames);
        self.deal(frames, start);
    }

    fn allocate(&mut self, bytes: usize) -> Option<P::Frame> {
        self.port.allocate(bytes)
    }

    fn transmit(&mut self, frames: &mut Burst<P::Frame>) {
        if self.has_queue {
            self.port.transmit(frames);
            if !self.dependants().is_empty() {
                self.relay();
            }
            return;
        }
        // Nobody else fills this ring, so the room can only grow.
        let ring = self.own();
        let room = frames.len().min(RING_FRAMES - ring.outbound.len());
        frames.drain(..room).for_each(|frame| _ = ring.outbound.push(frame));
        ring.is_held_up.store(!frames.is_empty(), Ordering::SeqCst);
        self.steering.rings[0].waker.wake_by_ref();
    }

    fn link_is_up(&self) -> bool {
        self.port.link_is_up()
    }

    fn has_backlog(&self) -> bool {
        let waits = |it: &Rings<_>| !it.outbound.is_empty() || it.is_held_up.load(Ordering::SeqCst);
        self.port.has_backlog() || !self.relayed.is_empty() || self.dependants().iter().any(waits)
    }

    fn free_frames(&self) -> usize {
        self.port.free_frames()
    }

    fn offloads_checksums(&self) -> bool {
        self.port.offloads_checksums()
    }

    fn request_checksums(&mut self, frame: &mut P::Frame, ip_offset: usize) {
        self.port.request_checksums(frame, ip_offset);
    }
}
