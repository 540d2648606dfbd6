//! What is plugged into the switch: nodes with their ports, and clients with their transports.

use crate::appliance::Appliance;
use crate::clock::Clock;
use bidcast_client::Driver;
use bidcast_fastpath::port::{Burst, MacAddress, Port};
use bidcast_fastpath::transport::HostTransport;
use bidcast_protocol::ids::Epoch;
use bidcast_protocol::time::Instant;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::rc::Rc;

pub(crate) const CLIENT_WINDOW_BYTES: usize = 1 << 20;
/// The frames that a station's ring holds while it is paused.
const PAUSED_FRAMES: usize = 256;

pub(crate) enum Program {
    Off,
    Node(Appliance),
    Client(Box<Driver<HostTransport<SimPort>>>),
    Guest(Box<dyn Guest>),
}

/// A program that no task stirs.
pub(crate) trait Guest {
    /// Does what is due, and returns when to call again.
    fn turn(&mut self, now: Instant) -> Instant;
}

pub(crate) struct Station {
    pub(crate) port: SimPort,
    pub(crate) program: Program,
    pub(crate) clock: Clock,
    pub(crate) is_paused: bool,
    /// In the world's time.
    pub(crate) deadline: Instant,
    /// The map whose multicast groups the switch has it in.
    pub(crate) joined: Option<Epoch>,
}

impl Station {
    /// The multicast groups of its node, if they may have changed since the last call.
    pub(crate) fn new_groups(&mut self) -> Option<Vec<Ipv4Addr>> {
        let Program::Node(engine) = &self.program else { return None };
        let (map, me) = (engine.node().map(), engine.node().id());
        (self.joined.replace(map.epoch()) != Some(map.epoch())).then(|| map.multicast_addresses(me))
    }

    pub(crate) fn is_running(&self) -> bool {
        !self.is_paused && !matches!(self.program, Program::Off)
    }

    pub(crate) fn deliver(&self, frame: Vec<u8>) {
        let inbound = &mut self.port.cable.borrow_mut().inbound;
        if self.is_running() || self.is_paused && inbound.len() < PAUSED_FRAMES {
            inbound.push_back(frame);
        }
    }

    /// Turns its program once if that has work, and says whether it did.
    pub(crate) fn turn(&mut self, world_now: Instant) -> bool {
        let is_due = self.deadline <= world_now || !self.port.cable.borrow().inbound.is_empty();
        let wait = match &mut self.program {
            _ if self.is_paused => return false,
            Program::Node(appliance) if is_due => {
                let (has_worked, wait) = appliance.turn(self.clock.read(world_now));
                let wait = if wait.is_zero() { wait } else { self.clock.world_time(wait) };
                self.deadline = world_now + wait;
                return has_worked;
            }
            Program::Client(driver) => {
                if !driver.take_news() && !is_due {
                    return false;
                }
                let now = self.clock.read(world_now);
                driver.transport_mut().now = now;
                self.clock.world_time(driver.turn().min(driver.transport_mut().deadline) - now)
            }
            Program::Guest(guest) if is_due => guest.turn(world_now) - world_now,
            Program::Node(_) | Program::Guest(_) | Program::Off => return false,
        };
        self.deadline = world_now + wait;
        true
    }
}

/// The frames between a station and the network.
#[derive(Default)]
pub(crate) struct Cable {
    pub(crate) inbound: VecDeque<Vec<u8>>,
    pub(crate) outbound: Vec<Vec<u8>>,
}

#[derive(Clone)]
pub(crate) struct SimPort {
    pub(crate) mac: MacAddress,
    pub(crate) cable: Rc<RefCell<Cable>>,
}

impl Port for SimPort {
    type Frame = Vec<u8>;

    fn mac(&self) -> MacAddress {
        self.mac
    }

    fn receive(&mut self, frames: &mut Burst<Vec<u8>>) {
        let inbound = &mut self.cable.borrow_mut().inbound;
        frames.extend(inbound.drain(..inbound.len().min(frames.remaining_capacity())));
    }

    fn allocate(&mut self, bytes: usize) -> Option<Vec<u8>> {
        Some(vec![0; bytes])
    }

    fn transmit(&mut self, frames: &mut Burst<Vec<u8>>) {
        self.cable.borrow_mut().outbound.extend(frames.drain(..));
    }
}
