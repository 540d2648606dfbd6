//! What can be done to a [`World`].

use crate::World;
use crate::station::Program;
use crate::world::index;
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::node::Event;
use bidcast_protocol::time::Duration;
use openflow_agent::switch::Switch;

/// A machine on the switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Machine {
    /// A node.
    Node(NodeId),
    /// A client. They count from 0, in the order of connecting.
    Client(usize),
}

impl World {
    /// Ends a node as SIGKILL would: what its disk has cached survives.
    pub fn kill(&mut self, node: NodeId) {
        let program = std::mem::replace(&mut self.stations[index(node)].program, Program::Off);
        self.network.switches.iter_mut().for_each(|switches| switches.kill(node));
        let Program::Node(appliance) = program else { return };
        for core in appliance.cores() {
            for &event in Event::ALL {
                self.past_events[event as usize] += core.counters().get(event);
            }
        }
    }

    /// Ends a client without a word to anyone.
    pub fn kill_client(&mut self, client: usize) {
        let station = self.station(Machine::Client(client));
        self.stations[station].program = Program::Off;
    }

    /// Ends a node, and drops, tears and reorders what its disk had not flushed.
    pub fn cut_power(&mut self, node: NodeId) {
        self.disk(node).power_loss();
        self.kill(node);
    }

    /// Ends a node and gives it a blank disk.
    pub fn replace_disk(&mut self, node: NodeId) {
        self.kill(node);
        self.disks[index(node)].0 = self.blank_disk(self.disks[index(node)].1);
    }

    /// Stops a machine as SIGSTOP would, or lets it go on. Its clock runs, and frames queue up.
    pub fn set_paused(&mut self, machine: Machine, is_paused: bool) {
        let (station, now) = (self.station(machine), self.now());
        (self.stations[station].is_paused, self.stations[station].deadline) = (is_paused, now);
    }

    /// Stops the last of a node's cores for `duration`, while the first goes on. 0 lets it go on.
    pub fn stall_core(&mut self, node: NodeId, duration: Duration) {
        let now = self.now();
        let station = &mut self.stations[index(node)];
        if let Program::Node(appliance) = &mut station.program {
            appliance.stall_last_core(station.clock.read(now) + duration);
            station.deadline = now;
        }
    }

    /// Moves a machine's clock forward by `jump`, and sets its rate.
    pub fn disturb_clock(&mut self, machine: Machine, jump: Duration, parts_per_million: u32) {
        let (station, now) = (self.station(machine), self.now());
        self.stations[station].clock.disturb(now, jump, parts_per_million);
        self.stations[station].deadline = now;
    }

    /// Drops all frames that go from one machine to the other, or lets them pass again.
    pub fn set_cut(&mut self, from: Machine, to: Machine, is_cut: bool) {
        let path = (self.station(from), self.station(to));
        if is_cut {
            self.network.cuts.insert(path);
        } else {
            self.network.cuts.remove(&path);
        }
    }

    /// Makes the controllers' messages take `lag`, so that rules are late.
    pub fn set_control_lag(&mut self, lag: Duration) {
        self.network.switches.iter_mut().for_each(|switches| switches.lag = lag);
    }

    /// Parts the controllers from the switches, so that rules go stale, or joins them again.
    pub fn set_control_cut(&mut self, is_cut: bool) {
        self.network.switches.iter_mut().for_each(|switches| switches.is_cut_off = is_cut);
    }

    /// Starts a switch again with empty tables. They count from 0.
    pub fn restart_switch(&mut self, switch: u8) {
        let now = self.now();
        self.network.switches.iter_mut().for_each(|switches| switches.restart(now, switch));
    }

    /// Unplugs the cable from this switch to the next, and plugs in any other.
    pub fn unplug(&mut self, after: Option<u8>) {
        let now = self.now();
        self.network
            .switches
            .iter_mut()
            .for_each(|switches| switches.unplug(now, after.map(usize::from)));
    }

    /// An OpenFlow switch, to look at or to meddle with.
    pub fn switch(&mut self, switch: u8) -> Option<&mut Switch> {
        Some(self.network.switches.as_mut()?.switch(switch.into()))
    }

    /// The frames that have gone in circles among the switches.
    pub fn looped_frames(&self) -> u64 {
        self.network.switches.as_ref().map_or(0, |switches| switches.looped)
    }

    pub(crate) fn station(&self, machine: Machine) -> usize {
        match machine {
            Machine::Node(node) => index(node),
            Machine::Client(client) => {
                usize::from(self.setup().nodes + self.setup().spares) + client
            }
        }
    }
}
