//! The embedded OpenFlow 1.3 switch. It has no I/O, clock or thread of its own.
//!
//! Its owner hands it frames ([`Switch::process`]), links ([`Switch::set_link`]) and whole messages
//! ([`Switch::handle_message`]). On every turn the owner calls [`Switch::poll`], and takes what
//! [`Switch::poll_frame`], [`Switch::poll_message`] and [`Switch::poll_closed`] have.
//!
//! ```
//! use bidcast_packet::MacAddress;
//! use bidcast_protocol::time::Instant;
//! use openflow_agent::codec::port;
//! use openflow_agent::switch::{Config, PortConfig, Switch};
//!
//! let mac = MacAddress([2, 0, 0, 0, 0, 1]);
//! let ports = ["a", "b"].map(|name| PortConfig { name: name.into(), mac, is_edge: true });
//! let mut switch = Switch::new(Instant(0), Config::new(1, mac), &ports);
//! // With no controller it is a learning bridge, which floods a broadcast.
//! let frame = [[0xff; 6], [2; 6], [0; 6]].concat();
//! let copies = switch.process(Instant(0), 1, &frame);
//! assert!(copies.map(|copy| copy.port).eq([2, port::LOCAL]));
//! ```

mod action_set;
mod agent;
mod config;
mod frame;
mod groups;
mod meters;
mod pipeline;
mod ports;
mod table;

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};

use bidcast_protocol::time::Instant;

pub use self::agent::{ConnectionId, MAX_CONNECTIONS};
pub use self::config::{Config, FailMode, PortConfig, Sizes};
use self::frame::{Heads, Key, MAX_FRAME_BYTES, MIN_FRAME_BYTES, Packet};
use self::groups::Groups;
use self::meters::Meters;
use self::pipeline::{Departure, Program, Run, State};
use self::ports::Ports;
use self::table::{Cache, Tables};
use crate::bridge::Bridge;
use crate::codec::{Counts, PortDescription, port};

/// The most frames of the switch's own that wait for [`Switch::poll_frame`].
const MAX_OWN_FRAMES: usize = 2048;
/// The most rules, groups or meters that one step of a long task looks at.
const STEP_ITEMS: usize = 64;

/// Totals since the start, and what the switch holds now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Packets dropped because no rule matched.
    pub unmatched: u64,
    /// Packets that a meter dropped.
    pub metered: u64,
    /// Packets whose TTL ran out.
    pub expired: u64,
    /// Packets that needed too many copies, buckets or tags.
    pub over_budget: u64,
    /// Lookups that the flow cache answered.
    pub cache_hits: u64,
    /// Lookups that it could not.
    pub cache_misses: u64,
    /// Packet-ins queued for a controller.
    pub packet_ins: u64,
    /// Packet-ins dropped because a controller was not keeping up.
    pub packet_ins_dropped: u64,
    /// Messages received.
    pub messages: u64,
    /// Messages answered with an error.
    pub refusals: u64,
    /// Rules now.
    pub rules: u64,
    /// Groups now.
    pub groups: u64,
    /// Meters now.
    pub meters: u64,
    /// Connections now.
    pub connections: u64,
    /// Whether one of them is a controller's.
    pub has_controller: bool,
}

/// A port's state and totals.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortReport {
    /// Its number, name and state.
    pub description: PortDescription,
    /// What has come in.
    pub received: Counts,
    /// What was handed over for sending.
    pub sent: Counts,
    /// Frames that came in while it was not taking any, or were of an impossible size.
    pub receive_drops: u64,
    /// Frames that it could not send.
    pub send_drops: u64,
}

/// One copy of a frame: `head`, and then the frame from `tail` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Output<'a> {
    /// A port's number, or [`port::LOCAL`].
    pub port: u32,
    /// The rewritten headers. Empty if the copy is the frame as it came.
    pub head: &'a [u8],
    /// How many of the frame's bytes the head replaces.
    pub tail: usize,
}

impl Output<'_> {
    /// The copy's bytes, given those of the frame.
    pub fn to_vec(&self, frame: &[u8]) -> Vec<u8> {
        [self.head, &frame[self.tail..]].concat()
    }
}

/// The copies of one frame, in order.
#[derive(Clone)]
pub struct Outputs<'a> {
    departures: std::slice::Iter<'a, Departure>,
    heads: &'a [u8],
}

impl<'a> Iterator for Outputs<'a> {
    type Item = Output<'a>;

    #[inline]
    fn next(&mut self) -> Option<Output<'a>> {
        let Departure { port, head, tail } = self.departures.next()?;
        Some(Output { port: *port, head: &self.heads[head.clone()], tail: *tail })
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.departures.size_hint()
    }
}

impl ExactSizeIterator for Outputs<'_> {}

/// A switch and its OpenFlow agent.
pub struct Switch {
    config: Config,
    program: Program,
    state: State,
    heads: Heads,
    /// Packet-outs and BPDUs.
    own_frames: VecDeque<(u32, Vec<u8>)>,
}

impl Switch {
    /// A switch with empty tables. Its `ports` are numbered from 1, and their links are up.
    pub fn new(now: Instant, mut config: Config, ports: &[PortConfig]) -> Self {
        config.sizes.tables = config.sizes.tables.max(1);
        let Sizes { tables, rules, groups, meters, cache_entries } = config.sizes;
        let program = Program {
            tables: Tables::new(tables, rules as usize),
            groups: Groups::new(groups as usize),
            meters: Meters::new(meters as usize),
        };
        let (ports, cache) = (Ports::new(now, &config, ports), Cache::new(cache_entries as usize));
        let state = State::new(ports, cache, config.fail_mode == FailMode::Standalone);
        Self { config, program, state, heads: Heads::new(), own_frames: VecDeque::new() }
    }

    /// What it was made with.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Makes [`Self::process`] faster for a burst of frames, if table 0 is large. It has no other
    /// effect.
    #[inline]
    pub fn prepare<'f>(&self, in_port: u32, frames: impl Iterator<Item = &'f [u8]>) {
        let key = |frame| {
            let mut key = Key::default();
            Packet::new(frame, in_port, &mut key);
            key
        };
        self.program.tables.warm(&self.state.cache, frames.map(key));
    }

    /// Runs a frame through the pipeline, and returns the copies to send. It allocates only for
    /// a packet-in.
    #[inline]
    pub fn process(&mut self, now: Instant, in_port: u32, frame: &[u8]) -> Outputs<'_> {
        self.state.departures.clear();
        if self.admit(now, in_port, frame) {
            Run::new(&self.program, &mut self.state, &mut self.heads, now, frame).receive(in_port);
        }
        Outputs { departures: self.state.departures.iter(), heads: &self.heads.0 }
    }

    #[inline]
    fn admit(&mut self, now: Instant, in_port: u32, frame: &[u8]) -> bool {
        let Some(port) = self.state.ports.get_mut(in_port) else { return false };
        port.received.add(frame.len());
        if self.config.spanning_tree && Bridge::is_bpdu(frame) {
            if in_port != port::LOCAL {
                self.state.ports.bridge.handle_bpdu(now, in_port, frame);
                self.follow_bridge();
            }
            return false;
        }
        let is_fit = port.can_receive && (MIN_FRAME_BYTES..=MAX_FRAME_BYTES).contains(&frame.len());
        port.receive_drops += u64::from(!is_fit);
        is_fit
    }

    /// Fires timers, and takes one bounded step of each long task. Returns when to call again,
    /// unless a frame or a message comes first.
    pub fn poll(&mut self, now: Instant) -> Instant {
        let own_frames = &mut self.own_frames;
        let bridge_at = self.state.ports.bridge.poll(now, &mut |port, bpdu| {
            if port != port::LOCAL && own_frames.len() < MAX_OWN_FRAMES {
                own_frames.push_back((port, bpdu.to_vec()));
            }
        });
        self.follow_bridge();
        for _ in 0..STEP_ITEMS {
            if self.program.tables.next_review() > now {
                break;
            }
            if let Some((rule, reason)) = self.program.tables.review(now) {
                self.state.sessions.flow_removed(rule.into_notice(now, reason));
            }
        }
        self.poll_sessions(now).min(bridge_at).min(self.program.tables.next_review())
    }

    /// The next frame that the switch sends by itself, with its port: a packet-out or a BPDU.
    pub fn poll_frame(&mut self) -> Option<(u32, Vec<u8>)> {
        self.own_frames.pop_front()
    }

    /// Reports a port's link. Repeating a report changes nothing.
    pub fn set_link(&mut self, now: Instant, port: u32, is_up: bool) {
        if self.state.ports.set_link(now, port, is_up) {
            self.refresh_ports();
        }
    }

    /// Reports that a port has had to drop `frames`.
    pub fn count_send_drops(&mut self, port: u32, frames: u64) {
        if let Some(port) = self.state.ports.get_mut(port) {
            port.send_drops += frames;
        }
    }

    /// Every port, LOCAL last.
    pub fn ports(&self) -> impl Iterator<Item = PortReport> {
        self.state.ports.all.iter().map(|port| PortReport {
            description: port.description.clone(),
            received: port.received,
            sent: port.sent,
            receive_drops: port.receive_drops,
            send_drops: port.send_drops,
        })
    }

    /// Its totals and what it holds.
    pub fn counters(&self) -> Counters {
        Counters {
            cache_hits: self.state.cache.hits,
            cache_misses: self.state.cache.misses,
            rules: self.program.tables.len() as u64,
            groups: self.program.groups.entries.len() as u64,
            meters: self.program.meters.entries.len() as u64,
            connections: self.state.sessions.open() as u64,
            has_controller: self.state.sessions.has_controller(),
            ..self.state.counters
        }
    }

    fn follow_bridge(&mut self) {
        if self.state.ports.is_stale() {
            self.refresh_ports();
        }
    }

    fn refresh_ports(&mut self) {
        self.state.ports.refresh(|port| self.state.sessions.port_changed(port));
    }
}

#[inline]
fn count(counts: &Cell<Counts>, bytes: usize) {
    let mut sum = counts.get();
    sum.add(bytes);
    counts.set(sum);
}

/// How often each group or meter is used.
#[derive(Default)]
struct References(BTreeMap<u32, u32>);

impl References {
    fn get(&self, id: u32) -> u32 {
        self.0.get(&id).copied().unwrap_or(0)
    }

    fn add(&mut self, id: u32) {
        *self.0.entry(id).or_default() += 1;
    }

    fn remove(&mut self, id: u32) {
        match self.0.get_mut(&id) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.0.remove(&id),
        }
    }
}
