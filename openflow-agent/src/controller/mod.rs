//! The controller: it puts NICE's virtual rings and Replicast's groups into switches.
//!
//! Every voter runs one, and keeps the base rules in each switch, which hand the cluster's traffic
//! to NORMAL. That is all that Raft needs, once loops are shut. The leader's controller learns the
//! network, shuts its loops (which all do while there is no leader), and adds MetaFlow's lookup
//! tree, which routes and replicates requests. That only saves work: nodes check every request's
//! epoch, and a client that gets no answer goes to them directly.
//!
//! Like the switch, it has no I/O, clock or thread, and deals in whole messages.

mod discovery;
mod division;
mod frames;
mod lookup;
mod plan;
mod prefixes;
mod report;
mod routes;
mod rules;
mod search;
mod session;
mod topology;
mod tree;

use crate::codec;
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::membership::Attention;
use bidcast_protocol::node::Brief;
use bidcast_protocol::time::{Duration, Instant};
use bidcast_protocol::wire::switches::{Purpose, SwitchReport};
use division::Division;
use plan::{Plan, Planner};
use rules::Owner;
use search::Search;
use session::{Notice, Session};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::sync::Arc;
use topology::{Place, Topology};

/// How often timers are looked at. It is below a step of [`Attention`].
const TICK: Duration = Duration::from_millis(50);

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
    /// The addresses of its nodes.
    nodes: BTreeSet<Ipv4Addr>,
    duty: Duty,
    sessions: BTreeMap<u64, Session>,
    /// The connection of each switch.
    connections: BTreeMap<u64, u64>,
    outbox: VecDeque<(u64, Option<Vec<u8>>)>,
    topology: Topology,
    search: Search,
    /// It is a new leader, or has a new switch, and has yet to ask for every node.
    is_searching: bool,
    division: Division,
    /// Proves that a probe is this controller's.
    secret: u64,
    attention: Attention,
    /// The time of attention, which all times here are in.
    now: Instant,
    next_probe: Instant,
    next_search: Instant,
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
        let (now, next_probe, next_search, discovers_until, next_announcement) = Default::default();
        let (connections, search, is_searching) = Default::default();
        Self {
            owner: Owner::of(&map),
            nodes: addresses(&map),
            limits,
            map,
            duty,
            sessions,
            connections,
            outbox,
            topology,
            search,
            is_searching,
            division,
            secret,
            attention,
            now,
            next_probe,
            next_search,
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
            self.next_search = now;
        }
        if self.map.epoch() != brief.map.epoch() {
            (self.nodes, self.is_stirred) = (addresses(&brief.map), true);
        }
        self.is_stirred |= self.division.add(now, &brief.loads);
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
        self.connections.retain(|_, it| *it != connection);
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
                let old =
                    self.connections.insert(switch, connection).filter(|&it| it != connection);
                old.and_then(|it| self.sessions.get_mut(&it))
                    .into_iter()
                    .for_each(Session::abandon);
                self.discover();
            }
            Some(Notice::Port(port)) => {
                self.topology.forget_port(Place { switch, port });
                (self.next_probe, self.next_search, self.is_stirred) = (now, now, true);
            }
            Some(Notice::Packet(packet)) if self.duty != Duty::Base => {
                self.inspect(switch, &packet)
            }
            Some(Notice::Packet(_)) | None => {}
        }
    }

    /// Probes, plans, and brings the switches in line. Returns when to call again.
    pub fn poll(&mut self, clock: Instant) -> Instant {
        let now = self.look(clock);
        if self.duty != Duty::Base {
            self.look_around();
        }
        if self.is_stirred && (self.duty == Duty::Base || now >= self.discovers_until) {
            self.is_stirred = false;
            if self.topology.grow_tree() {
                self.next_announcement = Some(now + TICK);
            }
            self.plan();
        }
        if self.next_announcement.take_if(|at| now >= *at).is_some() {
            self.announce_hosts();
        }
        let switches = self.sessions.len();
        for (&connection, session) in &mut self.sessions {
            let is_open = session.poll(now, switches);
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

    fn plan(&mut self) {
        let mut planner = Planner::new(&self.map, self.limits, &self.topology);
        if matches!(self.duty, Duty::Lead(_)) && !self.is_searching {
            planner.route(&self.map, &mut self.division);
        }
        for session in self.sessions.values_mut() {
            if let Some(switch) = session.datapath {
                session.want(Plan { keeps_routes: self.is_searching, ..planner.plan(switch) });
            }
        }
    }
}

fn addresses(map: &ClusterMap) -> BTreeSet<Ipv4Addr> {
    map.nodes().iter().map(|it| it.address).collect()
}
