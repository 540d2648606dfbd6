//! What the controller tells an operator of the switches.

use crate::ids::NodeId;
use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use std::net::Ipv4Addr;

/// The format of an encoded list of [`SwitchReport`]s.
pub const FORMAT: u8 = 2;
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
    /// It sends one share of the gets for a prefix of the unicast ring towards their replica.
    UnicastRing,
    /// It gives a prefix of clients its share, and so its replica in every partition.
    Replica,
    /// It copies the writes to a prefix of the multicast ring towards their seats.
    MulticastRing,
    /// It copies a primary's orders to its replica set.
    ReplicaSet,
    /// It copies offers to a negotiating group.
    NegotiatingGroup,
    /// It copies a chunk to the targets that have won it.
    RendezvousGroup,
    /// It lets writes and multicasts into the lookup tree, or is part of the way up.
    Tree,
}

impl Purpose {
    /// All, in order.
    pub const ALL: [Self; 10] = [
        Self::Base,
        Self::Discovery,
        Self::Loop,
        Self::UnicastRing,
        Self::Replica,
        Self::MulticastRing,
        Self::ReplicaSet,
        Self::NegotiatingGroup,
        Self::RendezvousGroup,
        Self::Tree,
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
    /// The ports of those that lead up the lookup tree. The root has none.
    pub uplinks: Vec<u32>,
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
    /// It is in the spanning tree, which NORMAL follows.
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
    /// The mask and the value of the metadata that it matches, which name a share of the gets.
    pub share: (u64, u64),
    /// The group that it leads to.
    pub group: Option<u32>,
}
