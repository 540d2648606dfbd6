//! The network: its addresses, the bridge, and the links of the client and the nodes.

use super::namespace::{Namespace, Tool};
use super::settings::PortKind;
use anyhow::{Context, Result};
use bidcast_protocol::ids::NodeId;
use serde::Deserialize;
use std::fs;
use std::net::Ipv4Addr;

pub const PREFIX_LENGTH: u8 = 16;
pub const CLIENT_INTERFACE: &str = "client0";
const CLIENT_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 77, 255, 254);
const CLIENT_MAC: &str = "02:bc:00:00:ff:fe";
const CLIENT_PORT: &str = "client";
const BRIDGE: &str = "switch0";
/// The frames that may wait for an appliance to read its tap.
const TAP_QUEUE_FRAMES: u32 = 16384;
/// What the client may send to a node while it waits for that node's ARP reply.
const UNRESOLVED_QUEUE_BYTES: &str = "16777216";

pub fn address(node: NodeId) -> Ipv4Addr {
    let [high, low] = node.0.to_be_bytes();
    Ipv4Addr::new(10, 77, high, low)
}

/// The same in every life of a node, so that nobody's ARP cache goes stale.
pub fn appliance_mac(node: NodeId) -> String {
    mac(0, node)
}

/// A bridge keeps for itself the frames that are sent to a port's own MAC, so this one differs.
fn port_mac(node: NodeId) -> String {
    mac(1, node)
}

fn mac(side: u8, node: NodeId) -> String {
    let [high, low] = node.0.to_be_bytes();
    format!("02:bc:00:{side:02x}:{high:02x}:{low:02x}")
}

/// The bridge's port that leads to a node.
pub fn port_name(node: NodeId) -> String {
    format!("node{node}")
}

/// The interface that a node's DPDK driver opens, or for a tap creates.
pub fn appliance_interface(kind: PortKind, node: NodeId) -> String {
    if kind == PortKind::Tap { port_name(node) } else { format!("eth{node}") }
}

/// Moves this process into a new namespace, and builds the bridge there.
pub fn create_switch(mtu: u16) -> Result<()> {
    let switch = Namespace::create()?;
    disable_ipv6();
    for family in ["iptables", "ip6tables", "arptables"] {
        tune(&format!("bridge/bridge-nf-call-{family}"), "0");
    }
    // A bridge floods multicast until there is a querier and its first answers are due. So this
    // one queries, allowing a second (the unit is 10 ms), and asks again on each port that comes
    // up. That allowance must be set before the querier starts.
    switch.ip(&format!(
        "link add {BRIDGE} mtu {mtu} type bridge stp_state 0 mcast_snooping 1 \
         mcast_igmp_version 3 mcast_query_response_interval 100 mcast_startup_query_interval 100
         link set {BRIDGE} type bridge mcast_querier 1
         link set {BRIDGE} up\n"
    ))
}

/// Moves this process into a new namespace, and links that to the bridge.
pub fn create_client(switch: Namespace, mtu: u16) -> Result<()> {
    switch.enter()?;
    // Sockets can keep an earlier client namespace alive, and with it its link.
    if Links::list(switch)?.get(CLIENT_PORT).is_some()
        && let Err(error) = switch.ip(&format!("link delete {CLIENT_PORT}\n"))
        && Links::list(switch)?.get(CLIENT_PORT).is_some()
    {
        return Err(error);
    }
    let client = Namespace::create()?;
    disable_ipv6();
    // A veth would pass a batch of datagrams on as one huge frame; `gso_max_segs` has it cut up.
    client.ip(&format!(
        "link add {CLIENT_INTERFACE} address {CLIENT_MAC} mtu {mtu} gso_max_segs 1 type veth \
         peer name {CLIENT_PORT} mtu {mtu} netns {keeper}
         address add {CLIENT_ADDRESS}/{PREFIX_LENGTH} dev {CLIENT_INTERFACE}
         link set {CLIENT_INTERFACE} up
         link set lo up\n",
        keeper = switch.keeper_pid,
    ))?;
    tune(&format!("ipv4/neigh/{CLIENT_INTERFACE}/unres_qlen_bytes"), UNRESOLVED_QUEUE_BYTES);
    switch.ip(&format!("link set {CLIENT_PORT} master {BRIDGE} up\n"))
}

/// Gives the node that this process is about to become a new veth pair to the bridge. The kernel
/// has no address on it, and stays silent.
pub fn connect_veth(switch: Namespace, node: NodeId, mtu: u16) -> Result<()> {
    let (port, interface) = (port_name(node), appliance_interface(PortKind::AfPacket, node));
    if Links::list(switch)?.get(&port).is_some() {
        switch.ip(&format!("link delete {port}\n"))?;
    }
    switch.ip(&format!(
        "link add {interface} index {} address {} mtu {mtu} type veth \
         peer name {port} address {} mtu {mtu}
         link set {interface} arp off up
         link set {port} master {BRIDGE} up\n",
        interface_index(node, std::process::id()),
        appliance_mac(node),
        port_mac(node),
    ))
}

/// DPDK's `af_packet` driver joins the fanout group whose id is the low 16 bits of its pid XOR its
/// interface's index, and fails if another interface of the namespace has that group. With this
/// index the id is the node's own.
fn interface_index(node: NodeId, pid: u32) -> u32 {
    let node = u32::from(node.0);
    node << 16 | (pid ^ node) & 0xffff
}

/// Puts the tap that a node's driver has made on the bridge.
pub fn connect_tap(switch: Namespace, node: NodeId) -> Result<()> {
    let (port, mac) = (port_name(node), port_mac(node));
    switch.ip(&format!(
        "link set {port} address {mac} txqueuelen {TAP_QUEUE_FRAMES}
         link set {port} master {BRIDGE}\n"
    ))
}

/// How far a node's tap has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TapState {
    /// The driver has not started it.
    Absent,
    /// It needs [`connect_tap`].
    Loose,
    Connected,
}

/// The interfaces of a namespace.
#[derive(Deserialize)]
pub struct Links(Vec<Link>);

#[derive(Default, Deserialize)]
#[serde(default)]
struct Link {
    ifname: String,
    flags: Vec<String>,
    address: String,
    master: String,
}

impl Links {
    pub fn list(namespace: Namespace) -> Result<Self> {
        let output = namespace.run(Tool::IP, &["-json", "link", "show"], "")?;
        serde_json::from_slice(&output).context("can't read the output of `ip -json link show`")
    }

    fn get(&self, name: &str) -> Option<&Link> {
        self.0.iter().find(|link| link.ifname == name)
    }

    pub fn tap_state(&self, node: NodeId) -> TapState {
        match self.get(&port_name(node)).filter(|link| link.flags.iter().any(|flag| flag == "UP")) {
            None => TapState::Absent,
            Some(link) if link.master == BRIDGE && link.address == port_mac(node) => {
                TapState::Connected
            }
            Some(_) => TapState::Loose,
        }
    }
}

fn disable_ipv6() {
    tune("ipv6/conf/all/disable_ipv6", "1");
    tune("ipv6/conf/default/disable_ipv6", "1");
}

/// Sets a parameter of this process's namespace, where the kernel has it and allows that.
fn tune(parameter: &str, value: &str) {
    let _ = fs::write(format!("/proc/sys/net/{parameter}"), value);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tap_is_connected_only_with_a_mac_of_its_own() {
        let links: Links = serde_json::from_value(serde_json::json!([
            {"ifname": "node1", "flags": ["UP"], "address": "02:bc:00:01:00:01", "master": BRIDGE},
            {"ifname": "node2", "flags": ["UP"], "address": "02:bc:00:00:00:02", "master": BRIDGE},
            {"ifname": "node3", "flags": ["UP"], "address": "02:bc:00:01:00:03"},
            {"ifname": "node4", "flags": ["BROADCAST"], "address": "02:bc:00:00:00:04"},
        ]))
        .unwrap();
        use TapState::{Absent, Connected, Loose};
        let states = [1, 2, 3, 4, 5].map(|node| links.tap_state(NodeId(node)));
        assert_eq!(states, [Connected, Loose, Loose, Absent, Absent]);
    }

    #[test]
    fn no_two_nodes_share_an_interface_index_or_a_fanout_group() {
        for (node, pid) in [(1, 5000), (2, 5003), (64, 4_000_000)] {
            let index = interface_index(NodeId(node), pid);
            assert_eq!([index >> 16, (index ^ pid) & 0xffff], [u32::from(node); 2]);
        }
    }
}
