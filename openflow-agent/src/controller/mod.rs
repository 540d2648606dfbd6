//! The controller: it puts NICE's virtual rings and Replicast's groups into switches.
//!
//! Every voter runs one, and keeps the base rules in each switch, which hand the cluster's traffic
//! to NORMAL. That is all that Raft needs, once loops are shut. The leader's controller learns the
//! network, shuts its loops (which all do while there is no leader), and adds the rules that route and replicate requests. Those only save work: nodes check every
//! request's epoch, and a client that gets no answer goes to them directly.
//!
//! Like the switch, it has no I/O, clock or thread, and deals in whole messages.

mod division;
mod frames;
mod plan;
mod report;
mod rules;
mod session;
mod topology;

use crate::codec::{self, Message, PacketIn, PacketOut};
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::membership::Attention;
use bidcast_protocol::node::Brief;
use bidcast_protocol::time::{Duration, Instant};
use bidcast_protocol::wire::switches::{Purpose, SwitchReport};
use division::Division;
use frames::Frame;
use rules::Owner;
use session::{Notice, Session};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use topology::{Place, Topology};

/// How often timers are looked at. It is below a step of [`Attention`].
const TICK: Duration = Duration::from_millis(50);
/// How often links are probed.
const PROBE_EVERY: Duration = Duration::from_millis(200);
/// A new leader, or one with a new switch, looks around this long before it changes a rule.
const DISCOVERY: Duration = Duration::from_millis(120);

/// What the switches can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// They can change a packet's destination. If not, nodes get packets with ring addresses.
    pub rewrites: bool,
    /// The most rules in each, besides those that the cluster can't do without.
    pub rule_budget: usize,
    /// The most groups in each.
    pub group_budget: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { rewrites: true, rule_budget: 4096, group_budget: 1024 }
    }
}

/// What a controller sees to.
#[derive(Clone, Copy, Default, PartialEq)]
enum Duty {
    /// The base rules, while another node leads.
    #[default]
    Base,
    /// The loops too, while there is no leader, since a loop may be why.
    Loops,
    /// Everything, as the leader in this Raft term.
    Lead(u64),
}

impl Duty {
    fn covers(self, purpose: Purpose) -> bool {
        match self {
            Self::Base => purpose < Purpose::Loop,
            Self::Loops => purpose <= Purpose::Loop,
            Self::Lead(_) => true,
        }
    }
}

/// One node's controller. The caller names each connection by a number of its own choice.
pub struct Controller {
    limits: Limits,
    owner: Owner,
    map: Arc<ClusterMap>,
    duty: Duty,
    sessions: BTreeMap<u64, Session>,
    outbox: VecDeque<(u64, Option<Vec<u8>>)>,
    topology: Topology,
    division: Division,
    /// Proves that a probe is this controller's.
    secret: u64,
    attention: Attention,
    /// The time of attention, which all times here are in.
    now: Instant,
    next_probe: Instant,
    discovers_until: Instant,
    next_announcement: Option<Instant>,
    /// The rules that are wanted may have changed.
    is_stirred: bool,
    /// An operator waits for counters from after this.
    report_wanted: Option<Instant>,
}

impl Controller {
    /// A controller that doesn't lead yet. `secret` must be random.
    pub fn new(map: Arc<ClusterMap>, limits: Limits, secret: u64) -> Self {
        let (duty, sessions, outbox, topology, division, attention, report_wanted) =
            Default::default();
        let (now, next_probe, discovers_until, next_announcement) = Default::default();
        Self {
            owner: Owner::of(&map),
            limits,
            map,
            duty,
            sessions,
            outbox,
            topology,
            division,
            secret,
            attention,
            now,
            next_probe,
            discovers_until,
            next_announcement,
            is_stirred: true,
            report_wanted,
        }
    }

    /// Takes the node's news.
    pub fn brief(&mut self, clock: Instant, brief: Brief) {
        let now = self.look(clock);
        let duty =
            brief.term.map_or(if brief.has_leader { Duty::Base } else { Duty::Loops }, Duty::Lead);
        if std::mem::replace(&mut self.duty, duty) != duty {
            if duty == Duty::Base {
                self.topology = Topology::default();
            }
            self.sessions.values_mut().for_each(|session| session.set_duty(duty));
            self.discover();
        }
        if self.map.roster().standings != brief.map.roster().standings {
            self.next_probe = now;
        }
        self.is_stirred |=
            self.division.add(now, &brief.loads) || self.map.epoch() != brief.map.epoch();
        self.map = brief.map;
        if brief.wants_report && self.report_wanted.is_none() {
            self.report_wanted = Some(now);
            self.sessions.values_mut().for_each(Session::hurry);
        }
    }

    /// Greets a switch at `address`.
    pub fn connect(&mut self, clock: Instant, connection: u64, address: String) {
        let now = self.look(clock);
        self.sessions.insert(connection, Session::new(now, address, self.owner, self.duty));
    }

    /// Forgets a connection that has closed. The switch keeps its rules.
    pub fn disconnect(&mut self, connection: u64) {
        if let Some(switch) = self.sessions.remove(&connection).and_then(|it| it.datapath) {
            self.topology.forget_switch(switch);
            self.is_stirred = true;
        }
    }

    /// Takes one whole message. What it can't read, it passes over.
    pub fn handle_message(&mut self, clock: Instant, connection: u64, bytes: &[u8]) {
        let now = self.look(clock);
        let (Some(session), Ok((xid, message))) =
            (self.sessions.get_mut(&connection), codec::decode(bytes))
        else {
            return;
        };
        let (notice, Some(switch)) = (session.handle(now, xid, message), session.datapath) else {
            return;
        };
        match notice {
            Some(Notice::Ready) => {
                // A switch that has come back before its old connection was missed.
                let others = self.sessions.iter_mut().filter(|(it, _)| **it != connection);
                others
                    .filter(|(_, it)| it.datapath == Some(switch))
                    .for_each(|(_, it)| it.abandon());
                self.discover();
            }
            Some(Notice::Port(port)) => {
                self.topology.forget_port(Place { switch, port });
                (self.next_probe, self.is_stirred) = (now, true);
            }
            Some(Notice::Packet(packet)) if self.duty != Duty::Base => {
                self.inspect(connection, switch, &packet)
            }
            Some(Notice::Packet(_)) | None => {}
        }
    }

    /// Probes, plans, and brings the switches in line. Returns when to call again.
    pub fn poll(&mut self, clock: Instant) -> Instant {
        let now = self.look(clock);
        if self.duty != Duty::Base && now >= self.next_probe {
            self.next_probe = now + if now < self.discovers_until { TICK } else { PROBE_EVERY };
            self.is_stirred |= self.topology.expire(now);
            self.probe();
        }
        if self.is_stirred && (self.duty == Duty::Base || now >= self.discovers_until) {
            self.is_stirred = false;
            if self.topology.grow_tree() {
                self.next_announcement = Some(now + TICK);
            }
            let (duty, topology) = (self.duty, &self.topology);
            let planner = plan::Planner {
                map: &self.map,
                limits: self.limits,
                owner: self.owner,
                duty,
                topology,
            };
            for session in self.sessions.values_mut() {
                if let Some(switch) = session.datapath {
                    session.want(planner.plan(switch, &mut self.division));
                }
            }
        }
        if self.next_announcement.take_if(|at| now >= *at).is_some() {
            self.announce_hosts();
        }
        for (&connection, session) in &mut self.sessions {
            let is_open = session.poll(now);
            self.outbox.extend(session.take_messages().map(|bytes| (connection, Some(bytes))));
            self.outbox.extend((!is_open).then_some((connection, None)));
        }
        let closed: Vec<_> =
            self.outbox.iter().filter(|it| it.1.is_none()).map(|it| it.0).collect();
        closed.into_iter().for_each(|connection| self.disconnect(connection));
        clock + TICK
    }

    /// The next message for a connection, or with `None` the word to close it.
    pub fn poll_message(&mut self) -> Option<(u64, Option<Vec<u8>>)> {
        self.outbox.pop_front()
    }

    /// What an operator has asked for, once every switch has given its counters.
    pub fn poll_report(&mut self) -> Option<Vec<SwitchReport>> {
        let sessions = || self.sessions.values().filter(|it| it.datapath.is_some());
        self.report_wanted
            .take_if(|&mut asked| sessions().all(|it| it.has_counted_since(asked)))?;
        let mut reports: Vec<_> =
            sessions().map(|it| report::describe(it, &self.map, &self.topology)).collect();
        reports.sort_by_key(|it| it.datapath_id);
        Some(reports)
    }

    fn look(&mut self, clock: Instant) -> Instant {
        self.now = self.attention.look(clock);
        self.now
    }

    fn discover(&mut self) {
        (self.next_probe, self.discovers_until, self.is_stirred) =
            (self.now, self.now + DISCOVERY, true);
    }

    /// Sends LLDP from every port, and asks by ARP for the nodes that it hasn't lately seen.
    fn probe(&mut self) {
        let Some(rings) = self.map.settings().rings else { return };
        let nodes = self.map.nodes().iter();
        let sought: Vec<_> = nodes
            .map(|it| it.address)
            .filter(|&it| !self.topology.has_seen(it, self.now))
            .collect();
        for session in self.sessions.values_mut() {
            let Some(switch) = session.datapath else { continue };
            let mut edges = Vec::new();
            for port in session.live_ports() {
                let place = Place { switch, port };
                if port != codec::port::LOCAL {
                    session.send(&Message::PacketOut(PacketOut::to_port(
                        port,
                        frames::lldp(place, self.secret),
                    )));
                }
                edges.extend(
                    (!self.topology.is_linked(place)).then_some(codec::Action::output(port)),
                );
            }
            for &node in sought.iter().filter(|_| !edges.is_empty()) {
                let request = PacketOut::to_port(0, frames::arp_request(rings, node));
                session.send(&Message::PacketOut(PacketOut { actions: edges.clone(), ..request }));
            }
        }
    }

    /// Broadcasts a frame in each host's name, so that NORMAL learns the way to it in the new tree.
    fn announce_hosts(&mut self) {
        for (_, host) in self.topology.hosts() {
            let frame = PacketOut::to_port(codec::port::NORMAL, frames::announcement(host.mac));
            let session =
                self.sessions.values_mut().find(|it| it.datapath == Some(host.place.switch));
            session.into_iter().for_each(|it| {
                it.send(&Message::PacketOut(PacketOut {
                    in_port: host.place.port,
                    ..frame.clone()
                }))
            });
        }
    }

    fn inspect(&mut self, connection: u64, switch: u64, packet: &PacketIn) {
        let Some(place) = packet.in_port().map(|port| Place { switch, port }) else { return };
        let is_known =
            |far: Place| self.sessions.values().any(|it| it.datapath == Some(far.switch));
        match frames::parse(&packet.data, self.secret) {
            Some(Frame::Probe(far)) if is_known(far) => {
                self.is_stirred |= self.topology.saw_link(self.now, place, far);
            }
            Some(Frame::Arp(arp)) if !self.topology.is_linked(place) => {
                let is_node = self.map.nodes().iter().any(|it| it.address == arp.sender());
                self.is_stirred |=
                    self.topology.saw_host(self.now, &arp, place, is_node) && is_node;
                let reply =
                    self.map.settings().rings.and_then(|rings| frames::arp_reply(rings, &arp));
                if let Some((reply, session)) = reply.zip(self.sessions.get_mut(&connection)) {
                    session.send(&Message::PacketOut(PacketOut::to_port(place.port, reply)));
                }
            }
            _ => {}
        }
    }
}
