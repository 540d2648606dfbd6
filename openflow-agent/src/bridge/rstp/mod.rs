//! Rapid Spanning Tree (802.1D-2004, clause 17), on point-to-point links.
//!
//! The standard's state machines run to completion after each event, and its variables keep their
//! names. Its timers count whole seconds, which is too slow for a cluster that gives up on a node
//! in less than one. So timers are deadlines here, and four things differ, none of which another
//! bridge has to know about:
//!
//! - An unanswered proposal is repeated within milliseconds, and a worse claim is answered at once.
//! - A port may send 100 BPDUs a second, not 6.
//! - Two of these bridges recognise each other and say hello at a quick pace, so that one which
//!   dies with its links up is noticed in [`QUICK_TIMEOUT`].
//! - A bridge that was itself stopped asks its neighbours to agree again before it forwards.

mod change;
mod port;
mod receive;
mod roles;
mod transmit;

use bidcast_packet::MacAddress;
use bidcast_protocol::time::{Duration, Instant};

use self::port::{Info, Port, Role};
use super::bpdu::{Bpdu, Priority, Times};

const HELLO: Duration = Duration::from_secs(2);
/// The standard's default values, which this bridge hands down when it is the root.
const BRIDGE_TIMES: Times = Times {
    message_age: Duration::ZERO,
    max_age: Duration::from_secs(20),
    hello: HELLO,
    forward_delay: Duration::from_secs(15),
};
/// How long a port keeps to a protocol version, and proposes unanswered before it is an edge.
const MIGRATE: Duration = Duration::from_secs(3);
const QUICK_HELLO: Duration = Duration::from_millis(40);
const QUICK_TIMEOUT: Duration = Duration::from_millis(200);
/// Each bridge on the way from the root adds this to a message's age.
const HOP_AGE: Duration = Duration::from_secs(1);
/// A poll this late means that the neighbours may have begun to take this bridge for a host.
const LONG_STALL: Duration = Duration::from_secs(1);
const BRIDGE_PRIORITY: u64 = 0x8000 << 48;
const PORT_PRIORITY: u16 = 0x8000;
/// The recommended cost of a 10 Gb/s link.
const PATH_COST: u32 = 2000;

/// What a port does with frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Discarding,
    Learning,
    Forwarding,
}

/// One bridge's part in the tree. Ports are known by the order in which they were added.
#[derive(Debug)]
pub(super) struct Tree {
    id: u64,
    ports: Vec<Port>,
    reselect: bool,
    due: Instant,
}

/// The address in a bridge's identifier, without the priority.
fn address_of(bridge: u64) -> u64 {
    bridge & 0xffff_ffff_ffff
}

impl Tree {
    pub fn new(MacAddress([a, b, c, d, e, f]): MacAddress) -> Self {
        let id = BRIDGE_PRIORITY | u64::from_be_bytes([0, 0, a, b, c, d, e, f]);
        Self { id, ports: Vec::new(), reselect: false, due: Instant::NEVER }
    }

    /// Adds a port whose link is down.
    pub fn add_port(&mut self, is_edge: bool) {
        let id = self.ports.last().map_or(PORT_PRIORITY, |last| last.id) + 1;
        self.ports.push(Port::new(id, is_edge));
    }

    pub fn set_link(&mut self, now: Instant, index: usize, is_up: bool) {
        if (self.ports[index].info != Info::Disabled) != is_up {
            self.recover_from_stall(now);
            self.ports[index].reset(now, is_up);
            self.reselect = true;
            self.settle(now);
        }
    }

    pub fn receive(&mut self, now: Instant, index: usize, bpdu: &Bpdu) {
        self.recover_from_stall(now);
        self.reselect |= self.ports[index].receive(now, bpdu);
        self.settle(now);
        self.receive_change(now, index, bpdu);
    }

    /// Runs the timers and sends what is due.
    pub fn poll(&mut self, now: Instant, send: &mut dyn FnMut(usize, &Bpdu)) {
        self.recover_from_stall(now);
        self.settle(now);
        self.due = Instant::NEVER;
        for (index, port) in self.ports.iter_mut().enumerate() {
            if let Some(bpdu) = port.transmit(now) {
                send(index, &bpdu);
            }
            self.due = self.due.min(port.next_deadline(now));
        }
    }

    /// When [`Self::poll`] next has work.
    pub fn due(&self) -> Instant {
        self.due
    }

    pub fn state(&self, index: usize) -> State {
        self.ports[index].state
    }

    /// Whether the addresses learned on a port must be forgotten. Asking clears it.
    pub fn take_flush(&mut self, index: usize) -> bool {
        std::mem::take(&mut self.ports[index].flush)
    }

    /// Makes up for a time in which this bridge didn't run, and says whether there was one.
    pub fn recover_from_stall(&mut self, now: Instant) -> bool {
        if now <= self.due + QUICK_HELLO {
            return false;
        }
        let stall = now - self.due;
        for port in &mut self.ports {
            // The silence was our own: the neighbour's hellos may be waiting in a queue, or
            // a change may have gone unheard.
            port.info_until = port.info_until.max(now + 2 * QUICK_HELLO);
            port.flush |= port.is_active && stall >= QUICK_TIMEOUT / 2;
            if stall >= LONG_STALL && port.send_rstp && port.role == Role::Designated {
                (port.agreed, port.synced, port.sync) = (false, false, true);
                (port.proposing, port.forward_at) = (false, now + port.forward_delay());
            }
        }
        self.settle(now);
        true
    }

    /// Runs every state machine but the transmitter until none can move.
    fn settle(&mut self, now: Instant) {
        for port in &mut self.ports {
            if port.info == Info::Received && now >= port.info_until {
                // The link has left the tree, and its return will be a change to tell of.
                (port.info, port.state, port.is_active) = (Info::Aged, State::Discarding, false);
                port.forward_at = now + port.forward_delay();
                self.reselect = true;
            }
            port.hold_timers(now);
        }
        if std::mem::take(&mut self.reselect) {
            self.select_roles(now);
        }
        while (0..self.ports.len()).fold(false, |moved, index| self.step(now, index) | moved) {}
        self.detect_changes(now);
        self.due = now;
    }

    /// Finds the best way to the root, and gives each port its role (17.21.25).
    fn select_roles(&mut self, now: Instant) {
        let id = self.id;
        let is_own = |port: &Port| address_of(port.priority.bridge) == address_of(id);
        let best = (self.ports.iter())
            .filter(|port| port.info == Info::Received && !is_own(port))
            .map(|port| {
                let cost = port.priority.cost.saturating_add(PATH_COST);
                (Priority { cost, ..port.priority }, port.id, port.times)
            })
            .filter(|(path, ..)| path.root < id)
            .min_by_key(|&(path, port, _)| (path, port));
        let (root, cost, times) = best.map_or((id, 0, BRIDGE_TIMES), |(path, _, times)| {
            let message_age = times.message_age + HOP_AGE;
            (path.root, path.cost, Times { message_age, hello: HELLO, ..times })
        });

        for port in &mut self.ports {
            port.designated = Priority { root, cost, bridge: id, port: port.id };
            port.designated_times = times;
            let role = match port.info {
                Info::Disabled => Role::Disabled,
                Info::Aged | Info::Mine => Role::Designated,
                Info::Received if best.is_some_and(|best| best.1 == port.id) => Role::Root,
                Info::Received if port.designated < port.priority => Role::Designated,
                Info::Received if is_own(port) => Role::Backup,
                Info::Received => Role::Alternate,
            };
            port.take_role(now, role);
        }
    }
}
