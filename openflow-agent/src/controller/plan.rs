//! The rules that one switch should have.
//!
//! | Table | Priority | Matches | Does |
//! |---|---|---|---|
//! | 0 | 40,004 | The controller's probes | To the controller |
//! | 0 | 40,003 | A link that closes a loop | Drops |
//! | 0 | 40,002 | A block of a ring, or a multicast group | To table 1, or to a group |
//! | 0 | 40,001 | ARP, the nodes' addresses, the cluster's UDP ports | NORMAL; ARP also to the controller |
//! | 1 | By length | A partition and a prefix of clients | To one replica |
//!
//! Whatever has no rule of its own, for the budget or because a node hasn't been found, is flooded
//! by NORMAL, and still arrives.

use super::division::Division;
use super::rules::{Owner, Rules};
use super::topology::Topology;
use super::{Duty, Limits, frames};
use crate::codec::{Action, Bucket, Field, Group, GroupKind, Instruction, Match, port};
use bidcast_packet::{ethernet, ipv4};
use bidcast_protocol::ids::{NodeId, Partition};
use bidcast_protocol::limits::NODES_MAX;
use bidcast_protocol::map::{ClusterMap, Rings};
use bidcast_protocol::wire::switches::Purpose;
use ipnet::Ipv4Net;
use std::collections::{BTreeMap, BTreeSet};

const BASE: u16 = 40_001;
const ROUTE: u16 = 40_002;
const LOOP: u16 = 40_003;
const PROBE: u16 = 40_004;
const REPLICA_TABLE: u8 = 1;
/// The numbers of groups below this are those of partitions.
const FIRST_CHANNEL: u32 = 1 << 12;
const _: () = assert!(NODES_MAX <= FIRST_CHANNEL as usize);

#[derive(Clone, Copy)]
pub(super) struct Planner<'a> {
    pub(super) map: &'a ClusterMap,
    pub(super) limits: Limits,
    pub(super) owner: Owner,
    pub(super) duty: Duty,
    pub(super) topology: &'a Topology,
}

/// What a switch should have.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) rules: Rules,
    /// The routes that the budgets had no room for.
    pub(super) left_out: usize,
}

/// One switch's plan in the making.
struct Draft<'a> {
    planner: Planner<'a>,
    plan: Plan,
    /// For each node that is up and found, the actions that take a packet there or a hop nearer.
    ways: BTreeMap<NodeId, Way>,
    rules_left: usize,
}

#[derive(Clone)]
struct Way {
    port: u32,
    rewrite: Vec<Action>,
    /// The node is on that port, not behind another switch.
    is_last_hop: bool,
}

impl Planner<'_> {
    pub(super) fn plan(self, switch: u64, division: &mut Division) -> Plan {
        let rules_left = self.limits.rule_budget;
        let mut draft =
            Draft { planner: self, plan: Plan::default(), ways: BTreeMap::new(), rules_left };
        draft.add_base();
        let topology = self.topology;
        for (port, ..) in topology.links(switch).filter(|&(_, _, is_used)| !is_used) {
            draft.add(Purpose::Loop, 0, LOOP, Match::any().in_port(port), Vec::new());
        }
        if let (Duty::Lead(_), Some(rings)) = (self.duty, self.map.settings().rings) {
            draft.ways = self.ways(topology, switch);
            draft.add_rings(rings, division);
            draft.add_channels();
        }
        draft.plan
    }

    fn ways(&self, topology: &Topology, switch: u64) -> BTreeMap<NodeId, Way> {
        let directions = topology.directions(switch);
        let up = self.map.nodes().iter().filter(|it| self.map.is_up(it.id));
        up.filter_map(|node| {
            let host = topology.host(node.address)?;
            let is_last_hop = host.place.switch == switch;
            let port =
                if is_last_hop { host.place.port } else { *directions.get(&host.place.switch)? };
            let rewrite =
                [Action::set_eth_destination(host.mac), Action::set_ipv4_destination(node.address)];
            let rewrite = rewrite.into_iter().filter(|_| self.limits.rewrites).collect();
            Some((node.id, Way { port, rewrite, is_last_hop }))
        })
        .collect()
    }
}

impl Way {
    fn actions(&self, rewrites: bool) -> Vec<Action> {
        self.rewrite
            .iter()
            .filter(|_| rewrites)
            .cloned()
            .chain([Action::output(self.port)])
            .collect()
    }
}

impl Draft<'_> {
    fn add(
        &mut self,
        purpose: Purpose,
        table: u8,
        priority: u16,
        matching: Match,
        instructions: Vec<Instruction>,
    ) {
        let rule = (self.planner.owner.cookie(purpose), instructions);
        self.plan.rules.flows.insert((table, priority, matching), rule);
    }

    /// Takes room for a route, if the budgets have it.
    fn spend(&mut self, rules: usize, groups: usize) -> bool {
        let has_room = rules <= self.rules_left
            && self.plan.rules.groups.len() + groups <= self.planner.limits.group_budget;
        self.rules_left -= if has_room { rules } else { 0 };
        self.plan.left_out += usize::from(!has_room);
        has_room
    }

    fn add_base(&mut self) {
        let map = self.planner.map;
        let to = |ports: &[u32]| apply(ports.iter().copied().map(Action::output).collect());
        let probes = Match::any().eth_type(frames::LLDP).eth_source(frames::SOURCE);
        self.add(Purpose::Discovery, 0, PROBE, probes, to(&[port::CONTROLLER]));
        let arp = Match::any().eth_type(ethernet::ARP);
        self.add(Purpose::Discovery, 0, BASE, arp, to(&[port::NORMAL, port::CONTROLLER]));

        let mut nodes = Ipv4Net::from(map.nodes()[0].address);
        while !map.nodes().iter().all(|it| nodes.contains(&it.address)) {
            nodes = nodes.supernet().unwrap_or_default();
        }
        let from_nodes = Match::any().ipv4_source(nodes.network(), nodes.prefix_len());
        let udp = |lane| Match::any().ipv4_protocol(ipv4::UDP).udp_destination(map.udp_port(lane));
        for matching in [from_nodes, to_net(nodes)].into_iter().chain(map.lanes().map(udp)) {
            self.add(Purpose::Base, 0, BASE, matching, to(&[port::NORMAL]));
        }
    }

    /// The multicast ring comes first: a flooded write costs more than a flooded get.
    fn add_rings(&mut self, rings: Rings, division: &mut Division) {
        let map = self.planner.map;
        let blocks = |ring| {
            let mut blocks = BTreeMap::<Partition, Vec<_>>::new();
            map.ring_blocks(ring)
                .for_each(|(net, partition)| blocks.entry(partition).or_default().push(net));
            blocks
        };
        for (partition, blocks) in blocks(rings.multicast) {
            // The primary comes last, so that its order follows the value.
            let seats =
                map.view(partition).seats.iter().map(|it| it.node).filter(|&it| map.is_up(it));
            let mut seats: Vec<_> = seats.collect();
            seats.sort_by_key(|&it| Some(it) == map.view(partition).primary);
            self.add_group(Purpose::MulticastRing, partition.0.into(), &seats, &blocks);
        }
        for (partition, blocks) in blocks(rings.unicast) {
            self.add_replicas(partition, &blocks, division);
        }
    }

    fn add_replicas(&mut self, partition: Partition, blocks: &[Ipv4Net], division: &mut Division) {
        let readers =
            self.planner.map.readers(partition).map(|(_, node)| self.ways.get(&node).cloned());
        let Some(ways) = readers.collect::<Option<Vec<_>>>().filter(|it| !it.is_empty()) else {
            return;
        };
        let shares = division.shares(ways.len());
        if !self.spend(blocks.len() + shares.len(), 0) {
            return;
        }
        let tag = u64::from(self.planner.owner.group(partition.0.into()));
        for &block in blocks {
            let instructions = vec![
                Instruction::WriteMetadata { value: tag, mask: u64::MAX },
                Instruction::GotoTable(REPLICA_TABLE),
            ];
            self.add(Purpose::UnicastRing, 0, ROUTE, to_net(block), instructions);
        }
        for &(clients, share) in shares {
            let matching = Match::any()
                .with(Field::Metadata, tag)
                .ipv4_source(clients.network(), clients.prefix_len());
            // Each replica set starts at another node, so one busy client keeps all nodes busy.
            let way = &ways[share];
            self.add(
                Purpose::Replica,
                REPLICA_TABLE,
                ROUTE + u16::from(clients.prefix_len()),
                matching,
                apply(way.actions(true)),
            );
        }
    }

    /// The multicast groups of whole replica sets and negotiating groups, then of their subsets.
    fn add_channels(&mut self) {
        let map = self.planner.map;
        let sets = map.partitions().groups().iter().map(|it| (Purpose::ReplicaSet, it, it.all()));
        let groups = map.negotiating_groups().groups().iter();
        let whole = groups.clone().map(|it| (Purpose::NegotiatingGroup, it, it.all()));
        let mut subsets: Vec<_> = groups
            .flat_map(|it| (1..it.all()).map(move |mask| (Purpose::RendezvousGroup, it, mask)))
            .collect();
        subsets.sort_by_key(|(_, _, mask)| std::cmp::Reverse(mask.count_ones()));
        let mut done = BTreeSet::new();
        for (purpose, group, mask) in whole.chain(sets).chain(subsets) {
            if let Some(address) = map.multicast_address(group, mask).filter(|&it| done.insert(it))
            {
                let members: Vec<_> =
                    group.select(mask).map(|it| it.1).filter(|&it| map.is_up(it)).collect();
                let channel = address.to_bits() - map.settings().multicast_base.to_bits();
                self.add_group(purpose, FIRST_CHANNEL + channel, &members, &[address.into()]);
            }
        }
    }

    /// Copies what goes to `nets` to each of `nodes`. One copy crosses each link, and only the last
    /// switch rewrites it, if it is for a ring.
    fn add_group(&mut self, purpose: Purpose, number: u32, nodes: &[NodeId], nets: &[Ipv4Net]) {
        let Some(ways) = nodes.iter().map(|it| self.ways.get(it)).collect::<Option<Vec<_>>>()
        else {
            return;
        };
        let mut buckets = Vec::new();
        for way in ways {
            let bucket =
                Bucket::new(way.actions(way.is_last_hop && purpose == Purpose::MulticastRing));
            buckets.retain(|it| *it != bucket);
            buckets.push(bucket);
        }
        if buckets.is_empty() || !self.spend(nets.len(), 1) {
            return;
        }
        let id = self.planner.owner.group(number);
        self.plan.rules.groups.insert(id, Group { kind: GroupKind::All, id, buckets });
        for &net in nets {
            self.add(purpose, 0, ROUTE, to_net(net), apply(vec![Action::Group(id)]));
        }
    }
}

fn to_net(net: Ipv4Net) -> Match {
    Match::any().ipv4_destination(net.network(), net.prefix_len())
}

fn apply(actions: Vec<Action>) -> Vec<Instruction> {
    vec![Instruction::ApplyActions(actions)]
}
