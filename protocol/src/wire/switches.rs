//! What the controller tells an operator of the switches.

use crate::ids::NodeId;
use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use std::net::Ipv4Addr;

/// The format of an encoded list of [`SwitchReport`]s.
pub const FORMAT: u8 = 1;
/// The longest such list.
pub const REPORT_BYTES_MAX: usize = 64 << 20;

/// What a rule is for. Its place here is the low byte of the rule's cookie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Purpose {
    /// It lets the nodes reach each other and their clients with no controller.
    Base,
    /// It shows the controller ARP and its own probes.
    Discovery,
    /// It shuts a link that closes a loop.
    Loop,
    /// It names the partition of a block of the unicast ring.
    UnicastRing,
    /// It sends a partition's gets from some clients to one replica.
    Replica,
    /// It copies the writes to a block of the multicast ring to the partition's seats.
    MulticastRing,
    /// It copies a primary's orders to its replica set.
    ReplicaSet,
    /// It copies offers to a negotiating group.
    NegotiatingGroup,
    /// It copies a chunk to the targets that have won it.
    RendezvousGroup,
}

impl Purpose {
    /// All, in order.
    pub const ALL: [Self; 9] = [
        Self::Base,
        Self::Discovery,
        Self::Loop,
        Self::UnicastRing,
        Self::Replica,
        Self::MulticastRing,
        Self::ReplicaSet,
        Self::NegotiatingGroup,
        Self::RendezvousGroup,
    ];
}

/// A switch that the controller is connected to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SwitchReport {
    /// Its id.
    pub datapath_id: u64,
    /// The far end of the connection.
    pub address: String,
    /// What it says it is.
    pub description: String,
    /// Why it lacks some of the rules that it should have.
    pub problem: Option<String>,
    /// Its cables to other switches.
    pub links: Vec<LinkReport>,
    /// The hosts on its other ports.
    pub hosts: Vec<HostReport>,
    /// The cluster's groups in it.
    pub groups: Vec<GroupReport>,
    /// The cluster's rules in it.
    pub flows: Vec<FlowReport>,
}

/// A cable to another switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkReport {
    /// The near port.
    pub port: u32,
    /// The far switch.
    pub switch: u64,
    /// Its port.
    pub far_port: u32,
    /// It is in the tree that traffic follows.
    pub is_used: bool,
}

/// A host on a switch's port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostReport {
    /// The port.
    pub port: u32,
    /// Its address.
    pub address: Ipv4Addr,
    /// The node that it is, if any.
    pub node: Option<NodeId>,
}

/// A group, as the switch lists it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupReport {
    /// Its id.
    pub id: u32,
    /// That of the rules which use it.
    pub purpose: Option<Purpose>,
    /// The actions for each copy.
    pub buckets: Vec<String>,
    /// The packets that it has taken.
    pub packets: u64,
}

/// A rule, as the switch lists it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowReport {
    /// What it is for.
    pub purpose: Purpose,
    /// Its table.
    pub table: u8,
    /// Its priority.
    pub priority: u16,
    /// Its match, in words.
    pub matching: String,
    /// Its instructions, in words.
    pub actions: String,
    /// The packets that it has matched.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// The destinations that it matches.
    pub destination: Option<Ipv4Net>,
    /// The metadata that it writes or matches, which joins a block to its partition's replicas.
    pub tag: Option<u64>,
    /// The group that it leads to.
    pub group: Option<u32>,
}
