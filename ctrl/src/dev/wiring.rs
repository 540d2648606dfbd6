//! What is cabled to what.
//!
//! With `--switch bridge`, everything is plugged into one Linux bridge. The other switches read
//! their ports through packet sockets and taps, which no nftables hook comes before. So there each
//! cable is a Linux bridge of its own, with two plugs: a hub that passes everything, where faults
//! can be made.

use super::settings::{PortKind, Settings, SwitchKind};
use super::tree;
use bidcast_protocol::ids::NodeId;
use serde::{Deserialize, Serialize};

/// A *station* is a node, a switch of the [tree], or this: the one switch that stores nothing.
pub const SWITCH: NodeId = NodeId(0);
/// The bridge of `--switch bridge`.
pub const BRIDGE: &str = "switch0";
pub const CLIENT_PLUG: &str = "client";
/// The plug at the switch's end of the client's cable.
pub const CLIENT_UPLINK: &str = "up-client";
/// How the plugs that lead to a switch's port, and not to a host or round the ring, are named.
pub const UPLINKS: &str = "up*";
const CLIENT_CABLE: &str = "cable-client";
/// A station's switch listens on this port plus its number, on the switch namespace's loopback.
const OPENFLOW_PORT: u16 = 6653;

/// Where a station meets a cable.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct End {
    /// The veth that an appliance opens. A tap has none: it is the plug itself.
    pub interface: String,
    /// The interface on the cable.
    pub plug: String,
    pub cable: String,
    /// Differs for every end of a cluster, and gives its MAC addresses. A node's own is its id.
    pub tag: u16,
}

impl End {
    /// A node's only end, where it is not in a ring.
    pub fn of_node(settings: &Settings, node: NodeId) -> Self {
        let is_bridged = settings.switch == SwitchKind::Bridge;
        let kind = if settings.port == PortKind::Tap { "node" } else { "eth" };
        Self {
            interface: format!("{kind}{node}"),
            plug: format!("node{node}"),
            cable: if is_bridged { BRIDGE.into() } else { format!("cable{node}") },
            tag: node.0,
        }
    }

    /// A switch's end of the cable to a node.
    pub fn to_node(node: NodeId) -> Self {
        let [interface, plug, cable] = ["port", "up", "cable"].map(|it| format!("{it}{node}"));
        Self { interface, plug, cable, tag: 0x100 + node.0 }
    }

    fn to_client() -> Self {
        let [interface, plug, cable] = ["port-client", CLIENT_UPLINK, CLIENT_CABLE].map(Into::into);
        Self { interface, plug, cable, tag: 0x100 }
    }

    /// A ring's cable is named after the station whose east end it has.
    pub fn in_ring(station: NodeId, cable: NodeId) -> Self {
        let (side, tag) = if station == cable { ("east", 0x200) } else { ("west", 0x300) };
        Self {
            interface: format!("{side}{station}"),
            plug: format!("node{station}-{side}"),
            cable: format!("cable{cable}"),
            tag: tag + station.0,
        }
    }

    /// A tree's cable is named after the switch at its lower end.
    fn in_tree(switch: NodeId, lower: NodeId) -> Self {
        let number = tree::number(lower).unwrap_or_default();
        let (side, tag) = if switch == lower { ("low", 0x600) } else { ("high", 0x700) };
        Self {
            interface: format!("{side}{number}"),
            plug: format!("trunk{number}-{side}"),
            cable: format!("trunk{number}"),
            tag: tag + number,
        }
    }

    /// Whether it leads to a host, so that no spanning tree need wait for it.
    pub fn is_edge(&self) -> bool {
        self.tag < 0x200
    }
}

/// Whether a station stores data.
pub fn is_node(station: NodeId) -> bool {
    station != SWITCH && tree::number(station).is_none()
}

/// How messages name a station.
pub fn label(station: NodeId) -> String {
    match tree::number(station) {
        Some(number) => format!("switch {number}"),
        None if station == SWITCH => "the switch".into(),
        None => format!("node {station}"),
    }
}

/// The stations that are switches, which is also their order in a ring.
pub fn switches(settings: &Settings) -> Vec<NodeId> {
    match settings.switch {
        SwitchKind::Bridge => Vec::new(),
        SwitchKind::Ovs | SwitchKind::Embedded => vec![SWITCH],
        SwitchKind::Ring => settings.node_ids().collect(),
        SwitchKind::Mixed => [SWITCH].into_iter().chain(settings.node_ids()).collect(),
        SwitchKind::Tree => tree::switches().collect(),
    }
}

/// Whether a station is a bridge of Open vSwitch.
pub fn is_ovs(settings: &Settings, station: NodeId) -> bool {
    settings.switch.has_ovs() && (station == SWITCH || tree::is_ovs(station))
}

/// The switches that are appliances and store nothing.
pub fn lone_switches(settings: &Settings) -> Vec<NodeId> {
    let mut switches = switches(settings);
    switches.retain(|&station| !is_node(station) && !is_ovs(settings, station));
    switches
}

/// The switches that a controller calls. In a ring, these include the nodes that may be added.
pub fn controlled(settings: &Settings) -> Vec<NodeId> {
    let spares = (settings.last_node() + 1..=settings.room()).map(NodeId);
    switches(settings).into_iter().chain(spares.filter(|_| settings.switch.is_ring())).collect()
}

/// The nodes that the switches have ports for, whether or not they exist yet.
pub fn wired_nodes(settings: &Settings) -> impl Iterator<Item = NodeId> + use<> {
    (1..=settings.room()).map(NodeId)
}

/// Where a station's switch waits for controllers.
pub fn openflow_listener(station: NodeId) -> String {
    format!("ptcp:{}:127.0.0.1", OPENFLOW_PORT + station.0)
}

/// How a controller names that listener.
pub fn openflow_target(station: NodeId) -> String {
    format!("tcp:127.0.0.1:{}", OPENFLOW_PORT + station.0)
}

/// The ring's cables, as the stations that have each on their east and on their west.
pub fn ring(settings: &Settings) -> Vec<(NodeId, NodeId)> {
    let stations = if settings.switch.is_ring() { switches(settings) } else { Vec::new() };
    stations.iter().copied().zip(stations.iter().copied().cycle().skip(1)).collect()
}

/// The two plugs of one of the [`ring`]'s cables.
pub fn ring_plugs((from, to): (NodeId, NodeId)) -> [String; 2] {
    [from, to].map(|station| End::in_ring(station, from).plug)
}

/// A station's ends. On a switch, these are its OpenFlow ports in order, after any of memif.
pub fn ends(settings: &Settings, station: NodeId) -> Vec<End> {
    let is_tree = settings.switch == SwitchKind::Tree;
    let switches = switches(settings);
    let (mut ends, mut nodes) = (Vec::new(), Vec::new());
    if settings.switch.is_ring() {
        let ring = ring(settings);
        let west = ring.iter().find(|cable| cable.1 == station);
        ends.extend(
            west.into_iter()
                .flat_map(|west| [west.0, station].map(|cable| End::in_ring(station, cable))),
        );
    } else if settings.port == PortKind::Memif {
        // Shared memory needs no cable.
    } else if is_node(station) {
        ends.push(End::of_node(settings, station));
    } else if switches.contains(&station) {
        let touches = |&it: &NodeId| tree::parent(it).is_some_and(|up| [it, up].contains(&station));
        ends.extend(tree::switches().filter(touches).map(|lower| End::in_tree(station, lower)));
        nodes.extend(wired_nodes(settings).filter(|&it| !is_tree || tree::edge_of(it) == station));
    }
    let client_switch = if is_tree { Some(&tree::CLIENT_EDGE) } else { switches.first() };
    // The client comes before the nodes that are added, so that no port changes its number.
    let added = nodes.split_off(nodes.partition_point(|node| node.0 <= settings.nodes));
    ends.extend(nodes.into_iter().map(End::to_node));
    ends.extend((client_switch == Some(&station)).then(End::to_client));
    ends.extend(added.into_iter().map(End::to_node));
    ends
}

/// What the client's link is plugged into.
pub fn client_cable(settings: &Settings) -> &'static str {
    if settings.switch == SwitchKind::Bridge { BRIDGE } else { CLIENT_CABLE }
}

/// Every cable that is a hub of its own.
pub fn cables(settings: &Settings) -> Vec<String> {
    let ends = switches(settings).into_iter().flat_map(|station| ends(settings, station));
    let mut cables: Vec<_> = ends.map(|end| end.cable).collect();
    cables.sort();
    cables.dedup();
    cables
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::settings::tests::settings;
    use std::collections::BTreeSet;

    #[test]
    fn every_cable_has_two_plugs_and_every_end_its_own_names() {
        for switch in ["ovs", "embedded", "ring", "mixed", "tree"] {
            let mut settings = settings(&format!("--nodes 25 --switch {switch}"));
            settings.changes.added = vec![1 << 30; 5];
            let stations = BTreeSet::from_iter(settings.node_ids().chain(switches(&settings)));
            let all: Vec<_> = stations.into_iter().flat_map(|it| ends(&settings, it)).collect();
            for cable in cables(&settings) {
                let plugs = all.iter().filter(|end| end.cable == cable).count();
                assert_eq!(plugs + usize::from(cable == client_cable(&settings)), 2, "{cable}");
            }
            let names: BTreeSet<_> =
                all.iter().flat_map(|end| [&end.interface, &end.plug]).collect();
            assert!(names.len() == 2 * all.len() && names.iter().all(|name| name.len() < 16));
            assert_eq!(all.iter().map(|end| end.tag).collect::<BTreeSet<_>>().len(), all.len());
        }
    }

    #[test]
    fn a_tree_has_its_hosts_on_the_edges() {
        let settings = settings("--switch tree");
        let cables =
            |switch| Vec::from_iter(ends(&settings, switch).into_iter().map(|it| it.cable));
        assert_eq!(
            Vec::from_iter(tree::switches().map(|switch| cables(switch).join(" "))),
            [
                "trunk2 trunk3",
                "trunk2 trunk4 trunk5",
                "trunk3 trunk6 trunk7",
                "trunk4 cable1 cable5 cable9",
                "trunk5 cable2 cable6",
                "trunk6 cable3 cable7",
                "trunk7 cable4 cable-client cable8",
            ]
        );
    }
}
