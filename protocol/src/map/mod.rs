//! The cluster map: the nodes, which of them each part of the hash space belongs to, and the
//! [`Roster`] of those that serve it now.

mod founding;
mod live;
mod rings;
mod roster;
mod settings;
#[cfg(test)]
mod tests;

pub use ipnet::Ipv4Net;
pub use rings::Rings;
pub use roster::{Collection, Life, Roster, SEATS_MAX, Seat, Standing, VOTERS_MAX, View};
pub use settings::{Fabric, Settings};

use crate::codec::{self, FormatError};
use crate::hash::{Address, checksum};
use crate::ids::{ClusterId, Epoch, Lane, NodeId, ShardSet};
use crate::limits::{MEMBERS_MAX, NODES_MAX};
use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, SocketAddrV4};

const FORMAT: u8 = 1;
/// The largest encoded map.
pub const MAP_BYTES_MAX: usize = 4 << 20;
/// The multicast channels that a negotiating group's subsets span: one for each mask.
const SUBSET_CHANNELS: u32 = 1 << MEMBERS_MAX;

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
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    /// Its id, from 1.
    pub id: NodeId,
    /// Its address on the fabric.
    pub address: Ipv4Addr,
    /// Nodes that may fail together have the same name here.
    pub failure_domain: String,
}

/// The members of a [`Group`].
pub type Members = ArrayVec<NodeId, MEMBERS_MAX>;

/// Some members of a group: bit `n` stands for the member at index `n`.
pub type Mask = u16;

/// A replica set, whose first member is the primary when it can be, or a negotiating group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// The nodes.
    pub members: Members,
    /// The multicast group of all members, counted from the base address.
    channel: Option<u32>,
    /// Where the rendezvous groups start; a subset's mask counts on from here.
    subset_channels: u32,
    /// Bit `n` is set if the subsets of `n` members have rendezvous groups.
    subset_sizes: u16,
}

impl Group {
    /// The index of `node` among the members.
    pub fn index_of(&self, node: NodeId) -> Option<usize> {
        self.members.iter().position(|&member| member == node)
    }

    /// The mask of all members.
    pub fn all(&self) -> Mask {
        (1 << self.members.len()) - 1
    }

    /// The members in `mask`, each with its index.
    pub fn select(&self, mask: Mask) -> impl DoubleEndedIterator<Item = (usize, NodeId)> + '_ {
        self.members.iter().copied().enumerate().filter(move |(index, _)| mask >> index & 1 == 1)
    }

    fn channel(&self, mask: Mask) -> Option<u32> {
        if mask == self.all() {
            return self.channel;
        }
        let has_channel = self.subset_sizes >> mask.count_ones() & 1 == 1;
        has_channel.then(|| self.subset_channels.saturating_add(mask.into()))
    }
}

/// A block of the hash space, written like a CIDR prefix, and the group that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Block {
    first: u32,
    prefix_length: u8,
    group: u16,
}

/// The hash space, tiled by blocks that each belong to a group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    blocks: Vec<Block>,
    groups: Vec<Group>,
}

impl Placement {
    /// The index in [`Self::groups`] of the group that holds `address`.
    pub fn index_of(&self, address: Address) -> usize {
        self.block(address).group.into()
    }

    /// The group that holds `address`.
    pub fn group(&self, address: Address) -> &Group {
        &self.groups[self.index_of(address)]
    }

    /// All groups.
    pub fn groups(&self) -> &[Group] {
        &self.groups
    }

    fn block(&self, address: Address) -> &Block {
        &self.blocks[self.blocks.partition_point(|block| block.first <= address.0) - 1]
    }

    fn is_sound(&self, map: &ClusterMap) -> bool {
        let end = self.blocks.iter().try_fold(0u64, |next, block| {
            let size = 1u64 << 32u8.checked_sub(block.prefix_length)?;
            let fits = u64::from(block.first) == next && next % size == 0;
            (fits && usize::from(block.group) < self.groups.len()).then_some(next + size)
        });
        let is_sound = |group: &Group| {
            let is_member = |(at, &node): (usize, &NodeId)| {
                map.node(node).is_some() && group.index_of(node) == Some(at)
            };
            !group.members.is_empty() && group.members.iter().enumerate().all(is_member)
        };
        end == Some(1 << 32) && self.groups.len() <= NODES_MAX && self.groups.iter().all(is_sound)
    }
}

/// The cluster map. One that exists has passed its checks, so look-ups can't fail.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    cluster: ClusterId,
    settings: Settings,
    /// Sorted by id.
    nodes: Vec<Member>,
    partitions: Placement,
    negotiating_groups: Placement,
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
        &self.nodes
    }

    /// The node with this id.
    pub fn node(&self, id: NodeId) -> Option<&Member> {
        self.index_of(id).map(|at| &self.nodes[at])
    }

    /// The place of a node in [`Self::nodes`].
    pub fn index_of(&self, id: NodeId) -> Option<usize> {
        self.nodes.binary_search_by_key(&id, |node| node.id).ok()
    }

    /// Where records live.
    pub fn partitions(&self) -> &Placement {
        &self.partitions
    }

    /// Where chunks live.
    pub fn negotiating_groups(&self) -> &Placement {
        &self.negotiating_groups
    }

    /// The copies that are kept of everything.
    pub fn copies(&self) -> usize {
        usize::from(self.settings.replicas).min(self.nodes.len())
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

    /// The UDP port of `lane`.
    pub fn udp_port(&self, lane: Lane) -> u16 {
        self.settings.udp_port.saturating_add(lane.0.into())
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
        let map: Self = codec::decode_versioned("cluster map", FORMAT, bytes)?;
        map.check()?;
        Ok(map)
    }

    /// A digest of where data lives, blind to addresses and tuning.
    pub fn placement_digest(&self) -> u64 {
        let mut bytes = Vec::new();
        for placement in [&self.partitions, &self.negotiating_groups] {
            codec::append(&placement.blocks, &mut bytes);
            placement.groups.iter().for_each(|group| codec::append(&group.members, &mut bytes));
        }
        checksum(&bytes)
    }

    fn groups(&self) -> impl Iterator<Item = &Group> {
        self.partitions.groups.iter().chain(&self.negotiating_groups.groups)
    }

    fn check(&self) -> Result<(), MapError> {
        self.settings.validate()?;
        check_nodes(&self.nodes)?;
        if !self.partitions.is_sound(self) || !self.negotiating_groups.is_sound(self) {
            return Err(FormatError::Malformed("cluster map").into());
        }
        let last_channel = |group: &Group| {
            let subsets = group.subset_channels.saturating_add(SUBSET_CHANNELS - 1);
            group.channel.unwrap_or(0).max(if group.subset_sizes == 0 { 0 } else { subsets })
        };
        // An Ethernet address keeps the low 23 bits of a group's, and the first 256 are flooded.
        let base = self.settings.multicast_base;
        let first = base.to_bits() % (1 << 23);
        let last = first.saturating_add(self.groups().map(last_channel).max().unwrap_or(0));
        if base.octets()[0] != 239 || first < 256 || last >= 1 << 23 {
            return Err(MapError::MulticastBase(base));
        }
        self.check_rings()?;
        self.check_roster()
    }
}

fn check_nodes(nodes: &[Member]) -> Result<(), MapError> {
    if !(1..=NODES_MAX).contains(&nodes.len()) {
        return Err(MapError::NodeCount(nodes.len()));
    }
    let mut addresses = rustc_hash::FxHashSet::default();
    let mut previous = NodeId(0);
    for &Member { id, address, .. } in nodes {
        let unicast =
            !(address.is_multicast() || address.is_broadcast() || address.is_unspecified());
        if id <= previous || !unicast || !addresses.insert(address) {
            return Err(MapError::Node(id));
        }
        previous = id;
    }
    Ok(())
}
