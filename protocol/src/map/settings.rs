//! The settings that all nodes and clients of a cluster share.

use super::{MapError, Rings};
use crate::limits::{
    CHUNK_BYTES_MAX, CHUNK_BYTES_MIN, GROUP_SIZE_MAX, MTU_MAX, MTU_MIN, SHARD_COUNT,
};
use crate::time::Rate;
use serde::{Deserialize, Serialize};
use std::net::Ipv4Addr;

/// How a message reaches several nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Fabric {
    /// By IP multicast to groups that the nodes have joined.
    Multicast,
    /// By one unicast to each.
    Unicast,
    /// By the rules that the cluster puts into OpenFlow switches.
    Openflow,
}

/// Cluster-wide settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// How a message reaches several nodes.
    pub fabric: Fabric,
    /// The largest IP packet that every link carries.
    pub mtu: u16,
    /// The copies of each record and chunk. A smaller cluster keeps one on every node.
    pub replicas: u8,
    /// Any-k completion: a chunk's put ends once this many copies are flushed.
    pub chunk_acks: Option<u8>,
    /// The size of the chunks that objects are cut into.
    pub chunk_bytes: u32,
    /// The nodes in a negotiating group.
    pub group_size: u8,
    /// The speed of a link. Windows are sized, and transfers paced, by it.
    pub link_rate: Rate,
    /// The most chunk data that an initiator has on the wire unacknowledged. A node's receive
    /// ring should hold as much.
    pub window_bytes: u32,
    /// The most chunk data that a target lets wait for its device, if not nine chunks.
    pub device_queue_bytes: Option<u32>,
    /// The UDP port of lane 0.
    pub udp_port: u16,
    /// The number of UDP ports that shards are spread over.
    pub lanes: u8,
    /// The first multicast address.
    pub multicast_base: Ipv4Addr,
    /// The most multicast groups that the cluster asks of its switches.
    pub group_budget: u32,
    /// The virtual rings, in the `openflow` fabric.
    pub rings: Option<Rings>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            fabric: Fabric::Multicast,
            mtu: MTU_MIN,
            replicas: 3,
            chunk_acks: None,
            chunk_bytes: 1 << 20,
            group_size: 9,
            link_rate: Rate::from_megabits(25_000),
            window_bytes: 2 << 20,
            device_queue_bytes: None,
            udp_port: 7400,
            lanes: 1,
            multicast_base: Ipv4Addr::new(239, 64, 0, 0),
            group_budget: 1024,
            rings: None,
        }
    }
}

impl Settings {
    /// The bytes past which a target puts its bids off. By default they keep any device busy.
    pub(crate) fn device_queue(&self) -> u64 {
        self.device_queue_bytes.map_or(9 * u64::from(self.chunk_bytes), u64::from)
    }

    /// Checks each setting against its range. Errors use the configuration file's names.
    pub fn validate(&self) -> Result<(), MapError> {
        if self.rings.is_some() != (self.fabric == Fabric::Openflow) {
            return Err(MapError::RingsAndFabric);
        }
        self.rings.as_ref().map_or(Ok(()), Rings::validate)?;
        let members_max = GROUP_SIZE_MAX as u64;
        within("mtu", self.mtu, MTU_MIN.into(), MTU_MAX.into())?;
        within("replicas", self.replicas, 1, members_max)?;
        if let Some(acks) = self.chunk_acks {
            within("chunk_acks", acks, self.replicas.min(2).into(), self.replicas.into())?;
        }
        within("chunk_size", self.chunk_bytes, CHUNK_BYTES_MIN.into(), CHUNK_BYTES_MAX.into())?;
        within("group_size", self.group_size, self.replicas.into(), members_max)?;
        within("link_mbps", self.link_rate.0 / Rate::from_megabits(1).0, 100, 1_600_000)?;
        within("window", self.window_bytes, 64 << 10, 64 << 20)?;
        within("device_queue", self.device_queue(), CHUNK_BYTES_MIN.into(), 1 << 30)?;
        within("lanes", self.lanes, 1, SHARD_COUNT.into())?;
        within("udp_port", self.udp_port, 1, u64::from(u16::MAX) - u64::from(self.lanes))
    }
}

fn within(name: &'static str, value: impl Into<u64>, min: u64, max: u64) -> Result<(), MapError> {
    let value = value.into();
    if (min..=max).contains(&value) {
        Ok(())
    } else {
        Err(MapError::OutOfRange { name, value, min, max })
    }
}
