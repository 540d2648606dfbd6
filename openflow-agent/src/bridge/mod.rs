//! The NORMAL port: a MAC-learning bridge for each VLAN, under one Rapid Spanning Tree.
//!
//! It lets appliances that are cabled in loops reach each other before any controller exists.
//! The bridge only decides: its owner moves the frames, reports links, and calls [`Bridge::poll`].

mod addresses;
mod bpdu;
mod rstp;
#[cfg(test)]
mod tests;

use bidcast_packet::MacAddress;
use bidcast_protocol::time::Instant;

use self::addresses::Addresses;
use self::bpdu::Bpdu;
use self::rstp::{State, Tree};

/// Where a frame goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forward {
    /// Nowhere.
    Drop,
    /// Out of this port.
    Port(u32),
    /// Out of every port that [is forwarding](Bridge::is_forwarding), but the one it came in by.
    Flood,
}

/// What the data path needs to know of a port.
#[derive(Clone, Copy, Debug)]
struct Port {
    number: u32,
    state: State,
}

/// A learning bridge.
#[derive(Debug)]
pub struct Bridge {
    mac: MacAddress,
    /// In the order of the tree's ports.
    ports: Vec<Port>,
    tree: Option<Tree>,
    addresses: Addresses,
    generation: u64,
}

impl Bridge {
    /// The most ports that a spanning tree can number.
    pub const PORTS_MAX: usize = 4095;

    /// A bridge with no ports. Of the bridges in a network, the one with the lowest `mac` becomes
    /// the root. Without `spanning_tree`, every port forwards while its link is up.
    pub fn new(mac: MacAddress, spanning_tree: bool) -> Self {
        Self {
            mac,
            ports: Vec::new(),
            tree: spanning_tree.then(|| Tree::new(mac)),
            addresses: Addresses::new(),
            generation: 0,
        }
    }

    /// Adds a port whose link is up. An edge port leads to hosts only, and forwards at once; any
    /// other becomes one after three seconds without a BPDU, and a BPDU ends that for both.
    ///
    /// A port that exists already, or is beyond [`Self::PORTS_MAX`], is not added.
    pub fn add_port(&mut self, now: Instant, port: u32, is_edge: bool) {
        if self.index(port).is_some() || self.ports.len() == Self::PORTS_MAX {
            return;
        }
        self.ports.push(Port { number: port, state: State::Discarding });
        if let Some(tree) = &mut self.tree {
            tree.add_port(is_edge);
        }
        self.set_link(now, port, true);
    }

    /// Reports the state of a port's link. Repeating a report changes nothing.
    pub fn set_link(&mut self, now: Instant, port: u32, is_up: bool) {
        let Some(index) = self.index(port) else { return };
        match &mut self.tree {
            Some(tree) => tree.set_link(now, index, is_up),
            None if is_up => self.set_state(index, State::Forwarding),
            None => self.set_state(index, State::Discarding),
        }
        self.follow_tree();
    }

    /// Whether a frame is addressed to the spanning tree, and so belongs to [`Self::handle_bpdu`].
    pub fn is_bpdu(frame: &[u8]) -> bool {
        frame.starts_with(&bpdu::GROUP.0)
    }

    /// Takes in a frame for the spanning tree, and ignores a malformed one. Any answer comes from
    /// the next [`Self::poll`], which is due at once.
    pub fn handle_bpdu(&mut self, now: Instant, port: u32, frame: &[u8]) {
        if let Some(index) = self.index(port)
            && let Some(tree) = &mut self.tree
            && let Some(bpdu) = Bpdu::parse(frame)
        {
            tree.receive(now, index, &bpdu);
            self.follow_tree();
        }
    }

    /// Runs the timers, and hands `send` each BPDU with its port, which must send it whether it is
    /// forwarding or not. Returns when to call again, unless a BPDU or a link's change comes first.
    /// An early call costs two comparisons.
    pub fn poll(&mut self, now: Instant, send: &mut dyn FnMut(u32, &[u8])) -> Instant {
        let sweep_at = self.addresses.sweep(now);
        let Some(tree) = &mut self.tree else { return sweep_at };
        if now < tree.due() {
            return tree.due().min(sweep_at);
        }
        tree.poll(now, &mut |index, bpdu| send(self.ports[index].number, &bpdu.frame(self.mac)));
        let due = tree.due();
        self.follow_tree();
        due.min(sweep_at)
    }

    /// Whether the port carries frames other than BPDUs.
    pub fn is_forwarding(&self, port: u32) -> bool {
        self.state(port) == State::Forwarding
    }

    /// A count that rises whenever a port starts or stops forwarding.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Learns where `source` is, and decides where its frame goes. `vlan` is 0 for an untagged frame.
    pub fn forward(
        &mut self,
        now: Instant,
        in_port: u32,
        vlan: u16,
        source: MacAddress,
        destination: MacAddress,
    ) -> Forward {
        if self.tree.as_mut().is_some_and(|tree| tree.recover_from_stall(now)) {
            self.follow_tree();
        }
        let state = self.state(in_port);
        if state == State::Discarding || !source.is_unicast() {
            return Forward::Drop;
        }
        self.addresses.learn(now, vlan, source, in_port);
        if state == State::Learning || is_link_local(destination) {
            return Forward::Drop;
        }
        match self.addresses.port_of(now, vlan, destination) {
            None => Forward::Flood,
            Some(port) if port != in_port && self.is_forwarding(port) => Forward::Port(port),
            Some(_) => Forward::Drop,
        }
    }

    fn index(&self, port: u32) -> Option<usize> {
        self.ports.iter().position(|known| known.number == port)
    }

    fn state(&self, port: u32) -> State {
        self.index(port).map_or(State::Discarding, |index| self.ports[index].state)
    }

    fn set_state(&mut self, index: usize, state: State) {
        let port = &mut self.ports[index];
        let old = std::mem::replace(&mut port.state, state);
        if (old == State::Forwarding) != (state == State::Forwarding) {
            self.generation += 1;
        }
        if old != state && state == State::Discarding {
            self.addresses.forget(port.number);
        }
    }

    /// Carries the tree's decisions over to the data path.
    fn follow_tree(&mut self) {
        for index in 0..self.ports.len() {
            let Some(tree) = &mut self.tree else { return };
            if tree.take_flush(index) {
                self.addresses.forget(self.ports[index].number);
            }
            let state = tree.state(index);
            self.set_state(index, state);
        }
    }
}

/// Whether this is one of the 16 addresses that 802.1D forbids a bridge to relay.
fn is_link_local(address: MacAddress) -> bool {
    matches!(address.0, [0x01, 0x80, 0xc2, 0, 0, 0..=0x0f])
}
