//! What a storing node's host stack sits on: one port, the LOCAL port of its own switch, or on a
//! later core its part of either.

use crate::config::Attachment;
use crate::metrics::SwitchSnapshot;
use crate::switch::Embedded;
use anyhow::Result;
use bidcast_fastpath::dpdk::{CoreQueue, DpdkPort, Eal, Mbuf, PortStatistics};
use bidcast_fastpath::engine::Turn;
use bidcast_fastpath::port::{Burst, MacAddress, Port};
use bidcast_protocol::ids::Core;
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::time::{Duration, Instant};
use std::os::fd::BorrowedFd;

pub enum Uplink {
    Port(Box<DpdkPort>),
    Switch(Box<Embedded>),
    Queue(CoreQueue),
}

impl Uplink {
    pub fn open(eal: Eal, attachment: Attachment) -> Result<Self> {
        Ok(match attachment {
            Attachment::Port(config) => Self::Port(DpdkPort::open(eal, &config)?.into()),
            Attachment::Switch(config) => Self::Switch(Embedded::open(eal, *config)?.into()),
        })
    }

    /// The parts of the cores after the first. A switch runs on the first alone.
    pub fn share_out(&mut self, map: &ClusterMap, count: u8) -> Vec<CoreQueue> {
        let mac = self.mac();
        let port = match self {
            Self::Port(port) => Some(&mut **port),
            Self::Switch(switch) => switch.port.ports_mut().next(),
            Self::Queue(_) => None,
        };
        let Some(port) = port.filter(|_| count > 1) else { return Vec::new() };
        match port.steer(Core { index: 0, count }, map.udp_ports()) {
            Ok(()) => tracing::info!("the NIC steers frames to {count} cores"),
            Err(cause) => tracing::info!("steering frames to {count} cores in software: {cause}"),
        }
        let mut queues: Vec<_> = (1..count).map(|index| port.core_queue(index)).collect();
        queues.iter_mut().for_each(|queue| queue.mac = mac);
        queues
    }

    pub fn has_queue(&self) -> bool {
        !matches!(self, Self::Queue(queue) if !queue.has_queue())
    }

    /// Turns the switch, if there is one.
    pub fn turn(&mut self, clock: impl FnOnce() -> Instant) -> Option<Turn> {
        match self {
            Self::Port(_) | Self::Queue(_) => None,
            Self::Switch(switch) => Some(switch.turn(clock())),
        }
    }

    pub fn wait(&mut self, also: Option<BorrowedFd<'_>>, timeout: Duration) {
        match self {
            Self::Port(port) => port.wait(also, timeout),
            Self::Switch(switch) => switch.wait(also, timeout),
            Self::Queue(queue) => queue.wait(also, timeout),
        }
    }

    /// The depth of the shallowest receive ring.
    pub fn ring_bytes(&self) -> usize {
        match self {
            Self::Port(port) => port.ring_bytes(),
            Self::Switch(switch) => switch.ring_bytes,
            Self::Queue(_) => 0,
        }
    }

    /// The totals of all ports, and the switch's numbers.
    pub fn statistics(&mut self) -> (PortStatistics, Option<SwitchSnapshot>) {
        match self {
            Self::Port(port) => (port.statistics(), None),
            Self::Queue(_) => Default::default(),
            Self::Switch(switch) => {
                let snapshot = switch.snapshot();
                (snapshot.totals(), Some(snapshot))
            }
        }
    }
}

/// Calls a method of whichever port it is.
macro_rules! delegate {
    ($uplink:ident.$method:ident($($argument:expr),*)) => {
        match $uplink {
            Uplink::Port(port) => port.$method($($argument),*),
            Uplink::Switch(switch) => switch.port.$method($($argument),*),
            Uplink::Queue(queue) => queue.$method($($argument),*),
        }
    };
}

impl Port for Uplink {
    type Frame = Mbuf;

    fn mac(&self) -> MacAddress {
        delegate!(self.mac())
    }

    fn receive(&mut self, frames: &mut Burst<Mbuf>) {
        delegate!(self.receive(frames));
    }

    fn allocate(&mut self, bytes: usize) -> Option<Mbuf> {
        delegate!(self.allocate(bytes))
    }

    fn transmit(&mut self, frames: &mut Burst<Mbuf>) {
        delegate!(self.transmit(frames));
    }

    fn link_is_up(&self) -> bool {
        delegate!(self.link_is_up())
    }

    fn has_backlog(&self) -> bool {
        delegate!(self.has_backlog())
    }

    fn free_frames(&self) -> usize {
        delegate!(self.free_frames())
    }

    fn offloads_checksums(&self) -> bool {
        delegate!(self.offloads_checksums())
    }

    fn request_checksums(&mut self, frame: &mut Mbuf, ip_offset: usize) {
        delegate!(self.request_checksums(frame, ip_offset));
    }
}
