//! The shape of `--switch tree`. Switches are numbered as in a heap: 1 is the core, 2 and 3
//! aggregate, and 4 to 7 are the edges.

use bidcast_protocol::ids::NodeId;

/// A switch's station is this plus its number, which is above every node.
const STATIONS: u16 = 100;
const CORE: u16 = 1;
const FIRST_EDGE: u16 = 4;
pub const EDGES: u16 = 4;
/// Each tier below the core has both kinds of switch, and each kind is above and below the other.
const ON_OVS: [u16; 4] = [1, 3, 4, 6];
/// The edge that a node is last to come to.
pub const CLIENT_EDGE: NodeId = station(FIRST_EDGE + EDGES - 1);

const fn station(number: u16) -> NodeId {
    NodeId(STATIONS + number)
}

/// The number of a station that is a switch of the tree.
pub fn number(station: NodeId) -> Option<u16> {
    station.0.checked_sub(STATIONS)
}

pub fn switches() -> impl Iterator<Item = NodeId> {
    (CORE..FIRST_EDGE + EDGES).map(station)
}

pub fn is_ovs(switch: NodeId) -> bool {
    number(switch).is_some_and(|number| ON_OVS.contains(&number))
}

pub fn parent(switch: NodeId) -> Option<NodeId> {
    number(switch).filter(|&number| number > CORE).map(|number| station(number / 2))
}

/// Nodes are dealt to the edges in turn.
pub fn edge_of(node: NodeId) -> NodeId {
    station(FIRST_EDGE + (node.0 - 1) % EDGES)
}
