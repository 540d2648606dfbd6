//! The network: its addresses, and the interfaces that carry out the [wiring](super::wiring).

use super::namespace::{Namespace, Tool};
use super::tree;
use super::wiring::{BRIDGE, CLIENT_PLUG, CLIENT_UPLINK, End, SWITCH};
use anyhow::{Context, Result};
use bidcast_protocol::ids::NodeId;
use serde::Deserialize;
use std::fs;
use std::net::Ipv4Addr;

pub const PREFIX_LENGTH: u8 = 16;
pub const CLIENT_INTERFACE: &str = "client0";
const CLIENT_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 77, 255, 254);
/// Not `…:ff:fe`, from which the controller sends its probes: bridges would learn the wrong port.
const CLIENT_MAC: &str = "02:bc:00:00:05:00";
/// The client's namespace has all of these addresses too.
pub const CLIENT_ADDRESSES: &str = "10.77.128.0/17";
const MEMIF_CLIENTS: Ipv4Addr = Ipv4Addr::new(10, 77, 127, 0);
pub const UNICAST_RING: &str = "10.77.64.0/20";
pub const MULTICAST_RING: &str = "10.77.80.0/20";
/// Above every end's, so that the switch is not the root of a spanning tree.
const SWITCH_TAG: u16 = 0x400;
/// The bit of a bridge's `group_fwd_mask` that lets LLDP through.
const PASS_LLDP: u16 = 1 << 0x0e;
/// The frames that may wait for a tap to be read.
const TAP_QUEUE_FRAMES: u32 = 16384;
/// What the client may send to a node while it waits for that node's ARP reply.
const UNRESOLVED_QUEUE_BYTES: &str = "16777216";

pub fn address(node: NodeId) -> Ipv4Addr {
    let [high, low] = node.0.to_be_bytes();
    Ipv4Addr::new(10, 77, high, low)
}

/// The address of whoever has one of the switch's memif ports for clients.
pub fn memif_client_address(number: u16) -> Ipv4Addr {
    Ipv4Addr::from_bits(MEMIF_CLIENTS.to_bits() + u32::from(number))
}

/// The same in every life of a station, so that nobody's ARP cache goes stale.
pub fn appliance_mac(station: NodeId) -> String {
    match tree::number(station) {
        Some(number) => mac(0, SWITCH_TAG + number),
        None => mac(0, if station == SWITCH { SWITCH_TAG } else { station.0 }),
    }
}

/// The address of the interface at an end.
pub fn interface_mac(end: &End) -> String {
    mac(0, end.tag)
}

/// A bridge keeps for itself the frames that are sent to a port's own MAC, so this one differs.
fn plug_mac(end: &End) -> String {
    mac(1, end.tag)
}

fn mac(side: u8, tag: u16) -> String {
    let [high, low] = tag.to_be_bytes();
    format!("02:bc:00:{side:02x}:{high:02x}:{low:02x}")
}

/// Moves this process into a new namespace, and builds the cables there, or with none, the bridge.
pub fn create_switch(mtu: u16, cables: &[String]) -> Result<()> {
    let switch = Namespace::create()?;
    disable_ipv6();
    for family in ["iptables", "ip6tables", "arptables"] {
        tune(&format!("bridge/bridge-nf-call-{family}"), "0");
    }
    if !cables.is_empty() {
        create_cables(switch, cables, mtu)?;
        return switch.ip("link set lo up\n");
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

/// Makes a hub for each cable. With no spanning tree of its own, a bridge passes BPDUs.
pub fn create_cables(switch: Namespace, cables: &[String], mtu: u16) -> Result<()> {
    let hub = |cable| {
        format!(
            "link add {cable} mtu {mtu} up type bridge stp_state 0 mcast_snooping 0 \
             group_fwd_mask {PASS_LLDP}\n"
        )
    };
    switch.ip(&cables.iter().map(hub).collect::<String>())
}

/// Puts a plug that exists on its end's cable, and leaves it without a carrier.
pub fn move_plug(switch: Namespace, End { plug, cable, .. }: &End) -> Result<()> {
    switch.ip(&format!("link set {plug} down\n{}", plug_in(plug, cable)))
}

/// Moves this process into a new namespace, and plugs that into `cable`.
pub fn create_client(switch: Namespace, mtu: u16, cable: &str) -> Result<()> {
    switch.enter()?;
    // Sockets can keep an earlier client namespace alive, and with it its link.
    if Links::list(switch)?.has(CLIENT_PLUG)
        && let Err(error) = switch.ip(&format!("link delete {CLIENT_PLUG}\n"))
        && Links::list(switch)?.has(CLIENT_PLUG)
    {
        return Err(error);
    }
    let client = Namespace::create()?;
    disable_ipv6();
    // A veth would pass a batch of datagrams on as one huge frame; `gso_max_segs` has it cut up.
    client.ip(&format!(
        "link add {CLIENT_INTERFACE} address {CLIENT_MAC} mtu {mtu} gso_max_segs 1 type veth \
         peer name {CLIENT_PLUG} mtu {mtu} netns {keeper}
         address add {CLIENT_ADDRESS}/{PREFIX_LENGTH} dev {CLIENT_INTERFACE}
         link set {CLIENT_INTERFACE} up
         route add local {CLIENT_ADDRESSES} dev {CLIENT_INTERFACE}
         link set lo up\n",
        keeper = switch.keeper_pid,
    ))?;
    tune(&format!("ipv4/neigh/{CLIENT_INTERFACE}/unres_qlen_bytes"), UNRESOLVED_QUEUE_BYTES);
    switch.ip(&format!("{}link set {CLIENT_PLUG} up\n", plug_in(CLIENT_PLUG, cable)))
}

/// The `ip` commands that put an interface on a cable. A hub learns nothing, since a station in a
/// ring may turn up on its other side.
fn plug_in(plug: &str, cable: &str) -> String {
    let learning = if cable == BRIDGE { "on" } else { "off" };
    format!(
        "link set {plug} master {cable}\nlink set {plug} type bridge_slave learning {learning}\n"
    )
}

/// Gives the appliance that this process is about to become a new veth pair for each end, with a
/// carrier or without. The kernel has no address on them, and stays silent.
pub fn connect_veths(switch: Namespace, ends: &[(End, bool)], mtu: u16) -> Result<()> {
    let links = Links::list(switch)?;
    let mut script = String::new();
    for (end @ End { interface, plug, cable, tag }, has_carrier) in ends {
        if links.has(plug) {
            script += &format!("link delete {plug}\n");
        }
        script += &format!(
            "link add {interface} index {} address {} mtu {mtu} type veth \
             peer name {plug} address {} mtu {mtu}
             link set {interface} arp off up
             {}link set {plug} {}\n",
            interface_index(*tag, std::process::id()),
            interface_mac(end),
            plug_mac(end),
            plug_in(plug, cable),
            if *has_carrier { "up" } else { "down" },
        );
    }
    switch.ip(&script)?;
    // A veth passes the client's frames on with their checksums unfinished, which a switch that
    // rewrites them or hands them to a kernel can't make good. Bidcast's own datagrams don't care.
    if ends.iter().any(|(end, _)| end.plug == CLIENT_UPLINK) && Tool::ETHTOOL.find().is_ok() {
        switch.run(Tool::ETHTOOL, &["--offload", CLIENT_UPLINK, "tx", "off"], "")?;
    }
    Ok(())
}

/// DPDK's `af_packet` driver joins the fanout group whose id is the low 16 bits of its pid XOR its
/// interface's index, and fails if another interface of the namespace has that group. With this
/// index the id is the end's own tag.
fn interface_index(tag: u16, pid: u32) -> u32 {
    let tag = u32::from(tag);
    tag << 16 | (pid ^ tag) & 0xffff
}

/// Makes a tap for Open vSwitch to open. It offers no offloads, so the kernel finishes each frame.
pub fn create_tap(switch: Namespace, end: &End, mtu: u16) -> Result<()> {
    let plug = &end.plug;
    switch.ip(&format!("tuntap add {plug} mode tap\nlink set {plug} mtu {mtu} arp off up\n"))?;
    connect_tap(switch, end)
}

/// Puts a tap on its cable.
pub fn connect_tap(switch: Namespace, end: &End) -> Result<()> {
    let (plug, mac) = (&end.plug, plug_mac(end));
    let plug_in = plug_in(plug, &end.cable);
    switch.ip(&format!("link set {plug} address {mac} txqueuelen {TAP_QUEUE_FRAMES}\n{plug_in}"))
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

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    pub fn tap_state(&self, end: &End) -> TapState {
        match self.get(&end.plug).filter(|link| link.flags.iter().any(|flag| flag == "UP")) {
            None => TapState::Absent,
            Some(link) if link.master == end.cable && link.address == plug_mac(end) => {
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
    use crate::dev::settings::tests::settings;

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
        let end = |node| End::of_node(&settings("--port tap"), NodeId(node));
        let states = [1, 2, 3, 4, 5].map(|node| links.tap_state(&end(node)));
        assert_eq!(states, [Connected, Loose, Loose, Absent, Absent]);
    }

    #[test]
    fn no_two_nodes_share_an_interface_index_or_a_fanout_group() {
        for (node, pid) in [(1, 5000), (2, 5003), (64, 4_000_000)] {
            let index = interface_index(node, pid);
            assert_eq!([index >> 16, (index ^ pid) & 0xffff], [u32::from(node); 2]);
        }
    }
}
