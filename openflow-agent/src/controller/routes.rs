//! Where the map sends each address, and what that makes of an inner node's table.

use super::prefixes::{Range, aggregate};
use super::topology::{Host, Topology};
use super::tree::{Inner, Tree};
use bidcast_protocol::ids::{NodeId, Partition};
use bidcast_protocol::limits::GROUP_SIZE_MAX;
use bidcast_protocol::map::{ClusterMap, Group, Rings};
use bidcast_protocol::wire::switches::Purpose;
use ipnet::Ipv4Net;
use std::collections::BTreeMap;
use std::net::Ipv4Addr;

/// The most readers that a partition's gets are divided among.
pub(super) const READERS_MAX: usize = GROUP_SIZE_MAX;

/// A leaf of the tree.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Server {
    pub(super) host: Host,
    pub(super) address: Ipv4Addr,
}

/// A child of an inner node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Child {
    /// By its place in [`Inner::branches`].
    Branch(usize),
    Server(Server),
}

/// The clients that go to the reader at `index`, in the partitions that have `count` readers.
#[derive(Clone, Copy)]
pub(super) struct Share {
    pub(super) count: usize,
    pub(super) index: usize,
}

/// Where an inner node sends one share of the gets for a prefix.
pub(super) struct Get {
    pub(super) share: Share,
    pub(super) net: Ipv4Net,
    /// `None` for up.
    pub(super) child: Option<Child>,
    /// It is for partitions with an unusual number of readers, and overrides the others.
    pub(super) is_exception: bool,
}

/// What an inner node does with a packet for several servers.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Copies {
    pub(super) purpose: Purpose,
    pub(super) children: Vec<Child>,
    /// Some of the servers are in none of its subtrees.
    pub(super) goes_up: bool,
}

/// The aggregated prefixes of an inner node's subtrees, which all its switches hold. A prefix
/// comes after those that override it.
pub(super) struct Table {
    pub(super) writes: Vec<(Ipv4Net, Copies)>,
    pub(super) gets: Vec<Get>,
    pub(super) channels: Vec<(Ipv4Net, Copies)>,
    pub(super) children: Vec<Child>,
}

/// Addresses whose packets are for all of some servers.
struct Audience {
    range: Range,
    purpose: Purpose,
    /// `None` if one of them hasn't been found.
    servers: Option<Vec<Server>>,
}

pub(super) struct Routes {
    /// The nodes that are up, and have been found in the tree.
    servers: BTreeMap<NodeId, Server>,
    /// The partitions' addresses in the unicast ring, with their readers.
    gets: Vec<(Range, Vec<Server>)>,
    writes: Vec<Audience>,
    channels: Vec<Audience>,
}

impl Routes {
    /// `None` if no node that is up has been found.
    pub(super) fn new(
        map: &ClusterMap,
        rings: Rings,
        topology: &Topology,
        tree: &Tree,
    ) -> Option<Self> {
        let servers = map.nodes().iter().filter(|it| map.is_up(it.id)).filter_map(|node| {
            let mut sightings = topology.sightings(node.address);
            let host = sightings.find(|it| tree.posts.contains_key(&it.place.switch))?;
            Some((node.id, Server { host, address: node.address }))
        });
        let (gets, writes, channels) = Default::default();
        let mut routes = Self { servers: servers.collect(), gets, writes, channels };
        // Any node tells a client of the map, and why a partition has no reader.
        let stand_in = *routes.servers.values().next()?;
        for (index, set) in map.partitions().in_order() {
            let range =
                |ring| (Rings::place(ring, set.span.first), Rings::place(ring, set.span.last));
            let readers = map.readers(Partition(index)).filter_map(|it| routes.servers.get(&it.1));
            let mut readers: Vec<_> = readers.copied().take(READERS_MAX).collect();
            readers.extend(readers.is_empty().then_some(stand_in));
            routes.gets.push((range(rings.unicast), readers));

            // The primary comes last, so that its order follows the value.
            let view = map.view(Partition(index));
            let mut seats: Vec<_> = view.seats.iter().map(|it| it.node).collect();
            seats.sort_by_key(|&it| Some(it) == view.primary);
            let servers = routes.find(map, seats.into_iter());
            let purpose = Purpose::MulticastRing;
            routes.writes.push(Audience { range: range(rings.multicast), purpose, servers });
        }
        routes.add_channels(map);
        Some(routes)
    }

    /// The numbers of readers that partitions have, the most usual last.
    pub(super) fn reader_counts(&self) -> Vec<usize> {
        let partitions = |count| self.gets.iter().filter(|it| it.1.len() == count).count();
        let mut counts: Vec<_> = (1..=READERS_MAX).map(|it| (partitions(it), it)).collect();
        counts.sort_unstable();
        counts.into_iter().filter(|&(partitions, _)| partitions > 0).map(|it| it.1).collect()
    }

    /// The writes and multicasts that the tree takes. One for a node that hasn't been found is left
    /// to NORMAL, which floods it.
    pub(super) fn copied(&self) -> Vec<Ipv4Net> {
        let found = self.writes.iter().chain(&self.channels).filter(|it| it.servers.is_some());
        aggregate(found.map(|it| (it.range, ())), None).into_iter().map(|(net, ())| net).collect()
    }

    pub(super) fn table(&self, inner: &Inner) -> Table {
        let branches = inner.branches.iter().enumerate();
        let branches: BTreeMap<_, _> =
            branches.flat_map(|(at, racks)| racks.iter().map(move |&rack| (rack, at))).collect();
        let child = |server: &Server| match server.host.place.switch {
            rack if Some(rack) == inner.rack => Some(Child::Server(*server)),
            rack => branches.get(&rack).map(|&at| Child::Branch(at)),
        };
        let children = |servers: &mut dyn Iterator<Item = &Server>| {
            let mut children: Vec<_> = servers.filter_map(child).collect();
            children.sort_by_key(|it| if let &Child::Branch(at) = it { at } else { usize::MAX });
            children.dedup();
            children
        };
        let copies = |audiences: &[Audience]| {
            let purpose = audiences.first().map_or(Purpose::Tree, |it| it.purpose);
            let up = Copies { purpose, children: Vec::new(), goes_up: true };
            let ranges = audiences.iter().map(|&Audience { range, purpose, ref servers }| {
                let servers = servers.as_deref().unwrap_or_default();
                let children = children(&mut servers.iter());
                let goes_up = servers.iter().any(|it| child(it).is_none());
                let is_below = !children.is_empty();
                (range, if is_below { Copies { purpose, children, goes_up } } else { up.clone() })
            });
            aggregate(ranges, Some(&up))
        };
        Table {
            writes: copies(&self.writes),
            gets: self.gets(child),
            channels: copies(&self.channels),
            children: children(&mut self.servers.values()),
        }
    }

    /// Each share has prefixes of its own. Those for the usual number of readers run on across the
    /// other partitions, which would otherwise cut them up.
    fn gets(&self, child: impl Fn(&Server) -> Option<Child>) -> Vec<Get> {
        let (counts, mut gets) = (self.reader_counts(), Vec::new());
        let is_below = |readers: &[Server]| readers.iter().any(|it| child(it).is_some());
        for &count in &counts {
            let is_exception = Some(&count) != counts.last();
            for index in 0..count {
                let mut previous = None;
                let ranges = self.gets.iter().filter_map(|(range, readers)| {
                    let (is_own, is_below) = (readers.len() == count, is_below(readers));
                    if is_own || !is_below {
                        previous = readers.get(index).and_then(&child);
                    }
                    (!is_exception || is_own && is_below).then_some((*range, previous))
                });
                let prefixes = aggregate(ranges, (!is_exception).then_some(&None)).into_iter();
                let share = Share { count, index };
                gets.extend(prefixes.map(|(net, child)| Get { share, net, child, is_exception }));
            }
        }
        gets
    }

    /// The multicast groups of negotiating groups, of their subsets, and of replica sets.
    fn add_channels(&mut self, map: &ClusterMap) {
        let groups = map.negotiating_groups().groups().iter();
        let whole = groups.clone().map(|it| (Purpose::NegotiatingGroup, it, it.all()));
        let sets = map.partitions().groups().iter().map(|it| (Purpose::ReplicaSet, it, it.all()));
        let subsets = groups
            .flat_map(|it| (1..it.all()).map(move |mask| (Purpose::RendezvousGroup, it, mask)));
        let mut channels = BTreeMap::<_, (_, &Group, _)>::new();
        for (purpose, group, mask) in whole.chain(sets).chain(subsets) {
            if let Some(address) = map.multicast_address(group, mask) {
                channels.entry(address).or_insert((purpose, group, mask));
            }
        }
        for (address, (purpose, group, mask)) in channels {
            // Nothing is sent to the addresses between two channels, so they may go with either.
            if let Some(previous) = self.channels.last_mut() {
                previous.range.1 = (address.to_bits() - 1).into();
            }
            let servers = self.find(map, group.select(mask).map(|it| it.1));
            self.channels.push(Audience { range: (address, address), purpose, servers });
        }
    }

    /// Those of `nodes` that are up, if all of them have been found.
    fn find(&self, map: &ClusterMap, nodes: impl Iterator<Item = NodeId>) -> Option<Vec<Server>> {
        nodes.filter(|&it| map.is_up(it)).map(|it| self.servers.get(&it).copied()).collect()
    }
}
