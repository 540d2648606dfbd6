//! The cluster map: the settings, and the [`Roster`] of the nodes, of what belongs to each, and of
//! those that serve it now.

mod change;
mod channels;
mod founding;
mod live;
mod packed;
mod placement;
mod rings;
mod roster;
mod settings;
#[cfg(test)]
mod tests;

pub use change::{NodeChange, Objection};
pub use ipnet::Ipv4Net;
pub use placement::{Group, Mask, Members, Placement, Span};
pub use rings::Rings;
pub use roster::{
    Collection, Life, Role, Roster, SEATS_MAX, Seat, Standing, Transit, VOTERS_MAX, View,
};
pub use settings::{Fabric, Settings};

use crate::codec::{self, FormatError};
use crate::hash::{Address, checksum};
use crate::ids::{ClusterId, Core, Epoch, Lane, NodeId, ShardSet};
use crate::limits::{MEMBERS_MAX, NODES_MAX};
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, SocketAddrV4};

const FORMAT: u8 = 1;
/// The largest encoded map.
pub const MAP_BYTES_MAX: usize = 4 << 20;
/// No node is added and nothing is split past this size of the roster. A voter's state has room for
/// two, and for the seats and epochs that they may yet gain.
pub const ROSTER_BYTES_MAX: usize = 92 << 10;
const DOMAIN_BYTES_MAX: usize = 64;

/// Why a map can't be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MapError {
    /// A setting is too small or too large.
    #[error("{name} is {value}, but must be from {min} to {max}")]
    OutOfRange {
        /// The setting.
        name: &'static str,
        /// Its value.
        value: u64,
        /// The least that is allowed.
        min: u64,
        /// The most that is allowed.
        max: u64,
    },
    /// There are no nodes, or too many.
    #[error("a cluster has from 1 to {NODES_MAX} nodes, not {0}")]
    NodeCount(usize),
    /// A node's id is 0, or its id or address is not its own.
    #[error("node {0} needs an id of 1 or more and a unicast address, neither shared with another")]
    Node(NodeId),
    /// A node's failure domain has no name, or too long a one.
    #[error("the failure domain of node {0} must have from 1 to {DOMAIN_BYTES_MAX} bytes")]
    Domain(NodeId),
    /// Copies could not be kept apart.
    #[error("{copies} replicas need as many failure domains, but the nodes are in {domains}")]
    TooFewDomains {
        /// The copies to keep.
        copies: usize,
        /// The domains there are.
        domains: usize,
    },
    /// The multicast addresses would be flooded, or would share Ethernet addresses.
    #[error(
        "multicast_base {0} must be in 239.0.0.0/8, with its groups clear of 239.0.0.x and \
         239.128.0.x, which switches flood"
    )]
    MulticastBase(Ipv4Addr),
    /// A ring can't be used.
    #[error("the ring {0} {1}")]
    Ring(Ipv4Net, &'static str),
    /// The fabric and the rings don't go together.
    #[error("the openflow fabric, and no other, takes both unicast_ring and multicast_ring")]
    RingsAndFabric,
    /// The bytes are not a map.
    #[error(transparent)]
    Format(#[from] FormatError),
}

/// An appliance, as the map knows it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    /// Its id, from 1.
    pub id: NodeId,
    /// Its address on the fabric.
    pub address: Ipv4Addr,
    /// Nodes that may fail together have the same name here.
    pub failure_domain: String,
}

/// The cluster map. One that exists has passed its checks, so look-ups can't fail.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    cluster: ClusterId,
    settings: Settings,
    roster: Roster,
}

impl ClusterMap {
    /// The cluster that it describes.
    pub fn cluster(&self) -> ClusterId {
        self.cluster
    }

    /// Its number.
    pub fn epoch(&self) -> Epoch {
        self.roster.epoch
    }

    /// The cluster-wide settings.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The nodes, in the order of their ids.
    pub fn nodes(&self) -> &[Member] {
        &self.roster.nodes
    }

    /// The node with this id.
    pub fn node(&self, id: NodeId) -> Option<&Member> {
        self.index_of(id).map(|at| &self.roster.nodes[at])
    }

    /// The place of a node in [`Self::nodes`].
    pub fn index_of(&self, id: NodeId) -> Option<usize> {
        self.roster.nodes.binary_search_by_key(&id, |node| node.id).ok()
    }

    /// Where records live.
    pub fn partitions(&self) -> &Placement {
        &self.roster.partitions
    }

    /// Where chunks live.
    pub fn negotiating_groups(&self) -> &Placement {
        &self.roster.negotiating_groups
    }

    /// The copies that are kept of everything.
    pub fn copies(&self) -> usize {
        self.roster.copies.into()
    }

    /// The flushed copies at which the put of a chunk into `group` ends.
    pub fn chunk_acks(&self, group: &Group) -> usize {
        let acks = self.settings.chunk_acks.map_or(MEMBERS_MAX, usize::from);
        acks.min(self.copies_in(group)).max(self.copies_min())
    }

    /// The lane of `address`.
    pub fn lane(&self, address: Address) -> Lane {
        Lane(address.shard().0 % self.settings.lanes)
    }

    /// All lanes.
    pub fn lanes(&self) -> impl Iterator<Item = Lane> + use<> {
        (0..self.settings.lanes).map(Lane)
    }

    /// The shards of `lane`.
    pub fn shards(&self, lane: Lane) -> ShardSet {
        let shards = ShardSet::ALL.iter().filter(|shard| shard.0 % self.settings.lanes == lane.0);
        ShardSet(shards.fold(0, |set, shard| set | 1 << shard.0))
    }

    /// The shards of all of the lanes of `core`.
    pub fn shards_of(&self, core: Core) -> ShardSet {
        let lanes = self.lanes().filter(|&lane| core.owns(lane));
        ShardSet(lanes.fold(0, |set, lane| set | self.shards(lane).0))
    }

    /// The UDP port of `lane`.
    pub fn udp_port(&self, lane: Lane) -> u16 {
        self.settings.udp_port.saturating_add(lane.0.into())
    }

    /// The UDP ports of all lanes.
    pub fn udp_ports(&self) -> std::ops::Range<u16> {
        self.udp_port(Lane(0))..self.udp_port(Lane(self.settings.lanes))
    }

    /// Where `node` listens for `lane`.
    pub fn socket_address(&self, node: NodeId, lane: Lane) -> Option<SocketAddrV4> {
        Some(SocketAddrV4::new(self.node(node)?.address, self.udp_port(lane)))
    }

    /// The multicast address that reaches just the members in `mask`, if there is one.
    pub fn multicast_address(&self, group: &Group, mask: Mask) -> Option<Ipv4Addr> {
        let base = self.settings.multicast_base.to_bits();
        group.channel(mask).map(|channel| Ipv4Addr::from_bits(base.saturating_add(channel)))
    }

    /// The multicast addresses that `node` joins.
    pub fn multicast_addresses(&self, node: NodeId) -> Vec<Ipv4Addr> {
        let mut addresses = Vec::new();
        for group in self.groups() {
            let Some(index) = group.index_of(node) else { continue };
            let masks = (1..=group.all()).filter(|mask| mask >> index & 1 == 1);
            addresses.extend(masks.filter_map(|mask| self.multicast_address(group, mask)));
        }
        addresses.sort_unstable();
        addresses.dedup();
        addresses
    }

    /// The map's bytes.
    pub fn encode(&self) -> Vec<u8> {
        codec::encode_versioned(FORMAT, self)
    }

    /// Reads a map and checks it.
    pub fn decode(bytes: &[u8]) -> Result<Self, MapError> {
        let Self { cluster, settings, roster } =
            codec::decode_versioned("cluster map", FORMAT, bytes)?;
        Self::checked(cluster, settings, roster)
    }

    /// A digest of the settings that a store is bound to, lest a slip in a file drop copies.
    pub fn placement_digest(&self) -> u64 {
        checksum(&[self.settings.replicas])
    }

    /// A digest of the cluster's id and settings, which nodes must agree on.
    pub fn configuration_digest(&self) -> u64 {
        let mut bytes = Vec::new();
        codec::append(&(self.cluster, self.settings), &mut bytes);
        checksum(&bytes)
    }

    fn groups(&self) -> impl Iterator<Item = &Group> {
        self.partitions().groups().iter().chain(self.negotiating_groups().groups())
    }

    fn checked(cluster: ClusterId, settings: Settings, roster: Roster) -> Result<Self, MapError> {
        settings.validate()?;
        check_nodes(&roster.nodes)?;
        let map = Self { cluster, settings, roster };
        if !map.partitions().is_sound(&map) || !map.negotiating_groups().is_sound(&map) {
            return Err(FormatError::Malformed("cluster map").into());
        }
        map.check_channels()?;
        map.check_rings()?;
        map.check_roster()?;
        Ok(map)
    }
}

fn check_nodes(nodes: &[Member]) -> Result<(), MapError> {
    if !(1..=NODES_MAX).contains(&nodes.len()) {
        return Err(MapError::NodeCount(nodes.len()));
    }
    let mut addresses = rustc_hash::FxHashSet::default();
    let mut previous = NodeId(0);
    for &Member { id, address, ref failure_domain } in nodes {
        let unicast =
            !(address.is_multicast() || address.is_broadcast() || address.is_unspecified());
        if id <= previous || !unicast || !addresses.insert(address) {
            return Err(MapError::Node(id));
        }
        if !(1..=DOMAIN_BYTES_MAX).contains(&failure_domain.len()) {
            return Err(MapError::Domain(id));
        }
        previous = id;
    }
    Ok(())
}
