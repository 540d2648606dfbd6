//! The rules that each switch should have. These are those of table 0, from the highest priority
//! down; [`lookup`](super::lookup) has the other two tables.
//!
//! | Matches | Does |
//! |---|---|
//! | The controller's own probes and questions, and the answers | To the controller, or drops |
//! | A marked packet for a ring or a multicast group | To the lookup |
//! | A link that closes a loop | Drops |
//! | Any packet for a ring or a multicast group | To the lookup |
//! | Any other marked packet | Drops |
//! | ARP, the nodes' addresses, the cluster's UDP ports | NORMAL; ARP also to the controller |
//!
//! So only the tree's packets cross a shut link, and NORMAL never floods one that has.

use super::division::{Division, share_of};
use super::lookup::{self, Lookup};
use super::routes::{Routes, Share, Table};
use super::rules::{Owner, Rules, apply, to_net};
use super::topology::Topology;
use super::tree::Tree;
use super::{Limits, frames};
use crate::codec::{Action, Field, Instruction, Match, port};
use bidcast_packet::{MacAddress, arp, ethernet, ipv4};
use bidcast_protocol::map::{ClusterMap, Rings};
use bidcast_protocol::wire::switches::Purpose;
use ipnet::Ipv4Net;
use std::collections::BTreeSet;

const BASE: u16 = 40_001;
const STRAY: u16 = 40_002;
/// The length of a prefix of clients is added to this, and to `MARKED_ENTRY`.
const ENTRY: u16 = 40_010;
const LOOP: u16 = 40_050;
const MARKED_ENTRY: u16 = 40_060;
const PROBE: u16 = 40_100;

/// What a switch should have.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) rules: Rules,
    /// The leader is still looking for the nodes, and leaves the routes as it has found them.
    pub(super) keeps_routes: bool,
    /// The prefixes that the rule budget had no room for.
    pub(super) left_out: usize,
    /// The ports that lead up the tree.
    pub(super) uplinks: Vec<u32>,
}

/// What the plans of all switches share.
pub(super) struct Planner<'a> {
    limits: Limits,
    owner: Owner,
    topology: &'a Topology,
    /// The rules of table 0 that all switches have, and those that all in the tree have.
    base: Rules,
    entries: Rules,
    tree: Tree,
    /// One for each inner node.
    tables: Vec<Table>,
}

impl<'a> Planner<'a> {
    /// It plans the base rules, and shuts the loops of `topology`.
    pub(super) fn new(map: &ClusterMap, limits: Limits, topology: &'a Topology) -> Self {
        let (owner, (base, entries, tree, tables)) = (Owner::of(map), Default::default());
        let mut planner = Self { limits, owner, topology, base, entries, tree, tables };
        planner.add_base(map);
        planner
    }

    /// Makes it plan the lookup tree too, once a node has been found.
    pub(super) fn route(&mut self, map: &ClusterMap, division: &mut Division) {
        let Some(rings) = map.settings().rings else { return };
        // Hidden nodes count, so that a failure doesn't change the tree's shape.
        let hosts = map.nodes().iter().filter_map(|it| self.topology.host(it.address));
        let racks = hosts.map(|it| it.place.switch).collect();
        // A mark is a rewritten address.
        let tree = Tree::new(self.topology, &racks, self.limits.rewrites);
        let Some(routes) = Routes::new(map, rings, self.topology, &tree) else { return };
        self.tables = tree.inner.iter().map(|inner| routes.table(inner)).collect();
        self.tree = tree;

        for net in routes.copied() {
            self.add_entry(Purpose::Tree, 0, to_net(net), 0);
        }
        let counts = routes.reader_counts();
        let mut clients = BTreeSet::new();
        counts.iter().for_each(|&it| clients.extend(division.shares(it).iter().map(|it| it.0)));
        for net in clients {
            let share =
                |&count: &usize| Share { count, index: share_of(division.shares(count), net) };
            let shares = counts.iter().map(share).fold(0, |all, it| all | lookup::metadata(it).0);
            let matching = to_net(rings.unicast).ipv4_source(net.network(), net.prefix_len());
            self.add_entry(Purpose::Replica, net.prefix_len(), matching, shares);
        }
    }

    pub(super) fn plan(&self, switch: u64) -> Plan {
        let mut plan = Plan { rules: self.base.clone(), ..Plan::default() };
        for (port, ..) in self.topology.links(switch).filter(|&(_, _, is_used)| !is_used) {
            let slot = (0, LOOP, Match::any().in_port(port));
            plan.rules.add(self.owner, Purpose::Loop, slot, Vec::new());
        }
        if let Some(post) = self.tree.posts.get(&switch) {
            let lookup = Lookup {
                limits: self.limits,
                owner: self.owner,
                marks: self.tree.crosses_shut_links,
                switch,
                post,
                rules: self.entries.clone(),
            };
            let (mut routes, left_out) = lookup.plan(&self.tables[post.inner]);
            plan.rules.flows.append(&mut routes.flows);
            (plan.rules.groups, plan.left_out) = (routes.groups, left_out);
            plan.uplinks.clone_from(&post.uplinks);
        }
        plan
    }

    fn add_entry(&mut self, purpose: Purpose, length: u8, matching: Match, shares: u64) {
        let instructions = vec![
            Instruction::WriteMetadata { value: self.owner.tag() | shares, mask: u64::MAX },
            Instruction::GotoTable(lookup::DOWN),
        ];
        let marked = (MARKED_ENTRY, matching.clone().eth_destination(lookup::MARK));
        let marked = self.tree.crosses_shut_links.then_some(marked);
        for (priority, matching) in marked.into_iter().chain([(ENTRY, matching)]) {
            let slot = (0, priority + u16::from(length), matching);
            self.entries.add(self.owner, purpose, slot, instructions.clone());
        }
    }

    fn add_base(&mut self, map: &ClusterMap) {
        let mut add = |purpose, priority, matching, ports: &[u32]| {
            let outputs: Vec<_> = ports.iter().copied().map(Action::output).collect();
            let instructions = Vec::from_iter((!ports.is_empty()).then(|| apply(outputs)));
            self.base.add(self.owner, purpose, (0, priority, matching), instructions);
        };
        let probes = Match::any().eth_type(frames::LLDP).eth_source(frames::SOURCE);
        add(Purpose::Discovery, PROBE, probes, &[port::CONTROLLER]);
        // The controller asks on every switch itself, so NORMAL would only multiply these.
        let any_arp = Match::any().eth_type(ethernet::ARP);
        let questions = any_arp.clone().with(Field::ArpOp, arp::REQUEST);
        add(Purpose::Discovery, PROBE, questions.eth_source(frames::SOURCE), &[]);
        let answers = any_arp.clone().with(Field::ArpOp, arp::REPLY);
        let answers = answers.eth_destination(MacAddress(Rings::MAC));
        add(Purpose::Discovery, PROBE, answers, &[port::CONTROLLER]);
        add(Purpose::Discovery, BASE, any_arp, &[port::NORMAL, port::CONTROLLER]);
        add(Purpose::Base, STRAY, Match::any().eth_destination(lookup::MARK), &[]);

        let mut nodes = Ipv4Net::from(map.nodes()[0].address);
        while !map.nodes().iter().all(|it| nodes.contains(&it.address)) {
            nodes = nodes.supernet().unwrap_or_default();
        }
        let from_nodes = Match::any().ipv4_source(nodes.network(), nodes.prefix_len());
        let udp = |lane| Match::any().ipv4_protocol(ipv4::UDP).udp_destination(map.udp_port(lane));
        for matching in [from_nodes, to_net(nodes)].into_iter().chain(map.lanes().map(udp)) {
            add(Purpose::Base, BASE, matching, &[port::NORMAL]);
        }
    }
}
