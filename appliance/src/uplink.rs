//! What a storing node's host stack sits on: one port, or the LOCAL port of its own switch.

use crate::config::Attachment;
use crate::metrics::SwitchSnapshot;
use crate::switch::Embedded;
use anyhow::Result;
use bidcast_fastpath::dpdk::{DpdkPort, Eal, Mbuf, PortStatistics};
use bidcast_fastpath::engine::Turn;
use bidcast_fastpath::port::{Burst, MacAddress, Port};
use bidcast_protocol::time::{Duration, Instant};
use std::os::fd::BorrowedFd;

pub enum Uplink {
    Port(Box<DpdkPort>),
    Switch(Box<Embedded>),
}

impl Uplink {
    pub fn open(eal: Eal, attachment: Attachment) -> Result<Self> {
        Ok(match attachment {
            Attachment::Port(config) => Self::Port(DpdkPort::open(eal, &config)?.into()),
            Attachment::Switch(config) => Self::Switch(Embedded::open(eal, *config)?.into()),
        })
    }

    /// Turns the switch, if there is one.
    pub fn turn(&mut self, clock: impl FnOnce() -> Instant) -> Option<Turn> {
        match self {
            Self::Port(_) => None,
            Self::Switch(switch) => Some(switch.turn(clock())),
        }
    }

    pub fn wait(&mut self, also: Option<BorrowedFd<'_>>, timeout: Duration) {
        match self {
            Self::Port(port) => port.wait(also, timeout),
            Self::Switch(switch) => switch.wait(also, timeout),
        }
    }

    /// The depth of the shallowest receive ring.
    pub fn ring_bytes(&self) -> usize {
        match self {
            Self::Port(port) => port.ring_bytes(),
            Self::Switch(switch) => switch.ring_bytes,
        }
    }

    /// The totals of all ports, and the switch's numbers.
    pub fn statistics(&mut self) -> (PortStatistics, Option<SwitchSnapshot>) {
        match self {
            Self::Port(port) => (port.statistics(), None),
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
