//! The settings that a cluster keeps for life.

use super::changes::Changes;
use super::{memif, wiring};
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::limits::{MTU_MIN, SHARD_COUNT};
use bidcast_protocol::map;
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

const NODES_MAX: u16 = 64;
/// An appliance has 31 ports at most, and the client takes one.
const EMBEDDED_NODES_MAX: u16 = 30;
const RING_MIN: usize = 3;
/// The nodes that can be added between two starts, where their ports must be made in advance.
const SPARES: u16 = 5;
const STORE_BYTES_MIN: u64 = 16 << 20;
const STORE_BYTES_MAX: u64 = 1 << 50;

/// How an appliance is attached to the switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum PortKind {
    AfPacket,
    Tap,
    Memif,
}

/// What joins the appliances and the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SwitchKind {
    /// A Linux bridge
    Bridge,
    /// Open vSwitch's userspace datapath
    Ovs,
    /// An appliance that stores nothing
    Embedded,
    /// None: each node is a switch, cabled to its two neighbours
    Ring,
    /// Such a ring, with Open vSwitch in it
    Mixed,
    /// Seven switches of both kinds, in three tiers
    Tree,
}

impl SwitchKind {
    /// Whether the nodes are switches.
    pub fn is_ring(self) -> bool {
        matches!(self, Self::Ring | Self::Mixed)
    }

    pub fn has_ovs(self) -> bool {
        matches!(self, Self::Ovs | Self::Mixed | Self::Tree)
    }
}

/// How a message reaches several nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FabricKind {
    Multicast,
    Unicast,
    Openflow,
}

/// The flags of a cluster's first `up`, with the gaps filled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// The cluster's identity, in hexadecimal.
    pub id: String,
    /// The number of founders.
    pub nodes: u16,
    /// Dealt to the nodes in turn.
    pub store_sizes: Vec<u64>,
    pub cores: u8,
    pub port: PortKind,
    pub switch: SwitchKind,
    pub fabric: FabricKind,
    #[serde(default)]
    pub output_only: bool,
    pub mtu: u16,
    pub replicas: u8,
    pub chunk_acks: Option<u8>,
    pub chunk_bytes: u64,
    #[serde(default, skip_serializing_if = "Changes::is_empty")]
    pub changes: Changes,
}

impl Settings {
    /// Refuses what no appliance would start with.
    pub fn validate(&self) -> Result<(), String> {
        if self.port == PortKind::Memif && self.switch != SwitchKind::Embedded {
            return Err("--port memif shares memory with its switch, which must be embedded".into());
        }
        let (switch, is_openflow) = (name(self.switch), self.fabric == FabricKind::Openflow);
        if is_openflow && self.switch == SwitchKind::Bridge {
            return Err("--switch bridge speaks no OpenFlow, which the openflow fabric needs; \
                        use ovs, embedded, ring or tree"
                .into());
        }
        if self.output_only && !is_openflow {
            return Err(format!(
                "--output-only is for --fabric openflow, not {}",
                name(self.fabric)
            ));
        }
        if self.switch.is_ring() && self.port != PortKind::AfPacket {
            return Err(format!("--port must be af_packet with --switch {switch}"));
        }
        if self.port == PortKind::Tap && self.mtu > MTU_MIN {
            return Err(format!("--port tap carries an MTU of {MTU_MIN} only, not {}", self.mtu));
        }
        let chunk_size = size_text(self.chunk_bytes);
        let shared = map::Settings {
            mtu: self.mtu,
            replicas: self.replicas,
            chunk_acks: self.chunk_acks,
            chunk_bytes: u32::try_from(self.chunk_bytes)
                .map_err(|_| format!("--chunk-size {chunk_size} is too large"))?,
            ..map::Settings::default()
        };
        shared.validate().map_err(|error| format!("--{}", error.to_string().replace('_', "-")))?;
        if !(1..=NODES_MAX).contains(&self.nodes) {
            return Err(format!("--nodes is {}, but must be from 1 to {NODES_MAX}", self.nodes));
        }
        if !(1..=SHARD_COUNT).contains(&self.cores) {
            return Err(format!("--cores is {}, but must be from 1 to {SHARD_COUNT}", self.cores));
        }
        if self.last_node().max(self.room()) > self.nodes_max() {
            return Err(format!("--switch {switch} has ports for {} nodes only", self.nodes_max()));
        }
        if self.switch.is_ring() && wiring::switches(self).len() < RING_MIN {
            return Err(format!("--switch {switch} needs {RING_MIN} switches, so more --nodes"));
        }
        let (count, nodes) = (self.store_sizes.len(), self.nodes);
        if !(1..=nodes.into()).contains(&count) {
            return Err(format!("--store-size has {count} sizes, but --nodes is {nodes}"));
        }
        let mut sizes = self.store_sizes.iter().chain(&self.changes.added);
        if let Some(&size) = sizes.find(|it| !(STORE_BYTES_MIN..=STORE_BYTES_MAX).contains(it)) {
            let [size, min, max] = [size, STORE_BYTES_MIN, STORE_BYTES_MAX].map(size_text);
            return Err(format!("--store-size is {size}, but must be from {min} to {max}"));
        }
        Ok(())
    }

    /// A standalone switch is a learning bridge, and a secure one does only what its rules say.
    pub fn fail_mode(&self) -> &'static str {
        if self.fabric == FabricKind::Openflow { "secure" } else { "standalone" }
    }

    /// The highest number that a node has been given. None is given twice.
    pub fn last_node(&self) -> u16 {
        self.nodes.saturating_add(u16::try_from(self.changes.added.len()).unwrap_or(u16::MAX))
    }

    /// Every node that the cluster has had.
    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (1..=self.last_node()).map(NodeId)
    }

    /// Those that are not known to be removed.
    pub fn members(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.node_ids().filter(|node| !self.changes.removed.contains(node))
    }

    /// Whether a node is to run. In a ring, a removed one is still a switch.
    pub fn is_needed(&self, node: NodeId) -> bool {
        self.switch.is_ring() || !self.changes.removed.contains(&node)
    }

    pub fn store_bytes(&self, node: NodeId) -> u64 {
        let index = usize::from(node.0 - 1);
        let own = index.checked_sub(self.nodes.into()).and_then(|at| self.changes.added.get(at));
        *own.unwrap_or(&self.store_sizes[index % self.store_sizes.len()])
    }

    pub fn nodes_max(&self) -> u16 {
        match (self.switch, self.port) {
            (_, PortKind::Memif) => EMBEDDED_NODES_MAX - memif::CLIENT_PORTS,
            (SwitchKind::Embedded, _) => EMBEDDED_NODES_MAX,
            _ => NODES_MAX,
        }
    }

    /// Whether a node must be provided for before it is added: a running appliance gains neither a
    /// port nor a switch to control.
    pub fn needs_spares(&self) -> bool {
        match self.switch {
            SwitchKind::Bridge | SwitchKind::Ovs => false,
            SwitchKind::Embedded | SwitchKind::Tree => true,
            SwitchKind::Ring | SwitchKind::Mixed => self.fabric == FabricKind::Openflow,
        }
    }

    /// The highest node that is provided for.
    pub fn room(&self) -> u16 {
        match self.needs_spares() {
            true => self.changes.room.unwrap_or(self.room_after(self.nodes)),
            false => self.last_node(),
        }
    }

    /// The room that leaves spares after node `last`.
    pub fn room_after(&self, last: u16) -> u16 {
        last.saturating_add(SPARES).min(self.nodes_max())
    }
}

/// A value as its flag spells it.
pub fn name(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

/// A size in the largest unit that keeps it exact.
pub fn size_text(bytes: u64) -> String {
    let units = [(50, "PiB"), (40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    match units.iter().find(|(shift, _)| bytes != 0 && bytes.trailing_zeros() >= *shift) {
        Some((shift, unit)) => format!("{}{unit}", bytes >> shift),
        None => bytes.to_string(),
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::dev::flags::tests::flags;
    use bidcast_protocol::units::parse_size;

    pub fn settings(line: &str) -> Settings {
        Settings::new("ab".repeat(16), &flags(line)).unwrap()
    }

    #[test]
    fn sizes_are_written_exactly() {
        assert_eq!(size_text(16 << 30), "16GiB");
        for bytes in [0, 1, 1536, 3 << 19, 20_000_000, (1 << 30) + 1, 1 << 50] {
            assert_eq!(parse_size(&size_text(bytes)), Ok(bytes));
        }
    }
}
