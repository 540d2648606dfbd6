//! What a new configuration file says.

use super::fabric::{self, MULTICAST_RING, UNICAST_RING};
use super::folder::{BROKER_SOCKET, NODE_STORE, SECRET};
use super::memif;
use super::settings::{FabricKind, PortKind, Settings, name, size_text};
use super::wiring::{self, End};
use bidcast_protocol::auth::ClusterSecret;
use bidcast_protocol::ids::{KeyId, NodeId};
use bidcast_protocol::map::{self, Member};
use std::net::SocketAddr;

const CLIENT_KEY: KeyId = KeyId(1);

/// A node as the cluster's map has it.
pub fn member(id: NodeId) -> Member {
    Member { id, address: fabric::address(id), failure_domain: format!("host{id}") }
}

pub fn seeds(settings: &Settings) -> Vec<String> {
    let port = map::Settings::default().udp_port;
    settings.members().map(|node| format!("{}:{port}", fabric::address(node))).collect()
}

/// The configuration of a station's appliance.
pub fn station_text(settings: &Settings, station: NodeId, metrics: SocketAddr) -> String {
    let text = if wiring::is_node(station) { node_text } else { lone_switch_text };
    text(settings, station, metrics)
}

pub fn client_text(settings: &Settings, secret: &ClusterSecret) -> String {
    let (seeds, key) = (seeds(settings), secret.key(CLIENT_KEY).to_text());
    let cluster = rings_text(settings).unwrap_or(format!("seeds = {seeds:?}\n"));
    let ports = memif::client_text(settings);
    format!("{cluster}key = \"{key}\"\nsocket_broker = \"{BROKER_SOCKET}\"\n{ports}")
}

/// The virtual rings, if the fabric has them.
fn rings_text(settings: &Settings) -> Option<String> {
    (settings.fabric == FabricKind::Openflow).then(|| {
        format!("unicast_ring = \"{UNICAST_RING}\"\nmulticast_ring = \"{MULTICAST_RING}\"\n")
    })
}

/// The controller's table, if the fabric has one.
fn controller_text(settings: &Settings) -> Option<String> {
    let switches: Vec<_> =
        wiring::controlled(settings).into_iter().map(wiring::openflow_target).collect();
    let rewrite = if settings.output_only { "rewrite = false\n" } else { "" };
    (settings.fabric == FabricKind::Openflow)
        .then(|| format!("\n[openflow]\nconnect = {switches:?}\n{rewrite}"))
}

/// A station's `[switch]` table, with `own_keys` in it.
fn switch_text(settings: &Settings, station: NodeId, own_keys: &str) -> String {
    let port = |end: &End| {
        format!(
            "\n[[switch.ports]]\nkind = \"af_packet\"\ninterface = \"{}\"\nedge = {}\n",
            end.interface,
            end.is_edge()
        )
    };
    format!(
        r#"
[switch]
{own_keys}listen = ["{listen}"]
fail_mode = "{fail_mode}"
spanning_tree = {has_loops}
{memifs}{ports}"#,
        memifs = memif::switch_text(settings).1,
        listen = wiring::openflow_listener(station),
        fail_mode = settings.fail_mode(),
        has_loops = settings.switch.is_ring(),
        ports = wiring::ends(settings, station).iter().map(port).collect::<String>(),
    )
}

fn lone_switch_text(settings: &Settings, station: NodeId, metrics: SocketAddr) -> String {
    let keys = format!("mac = \"{}\"\nmtu = {}\n", fabric::appliance_mac(station), settings.mtu);
    let faults = memif::switch_text(settings).0;
    format!("{faults}[metrics]\nlisten = \"{metrics}\"\n{}", switch_text(settings, station, &keys))
}

fn node_text(settings: &Settings, node: NodeId, metrics: SocketAddr) -> String {
    let Settings { id, cores, mtu, replicas, .. } = settings;
    let chunk_acks = settings.chunk_acks.map(|acks| format!("chunk_acks = {acks}\n"));
    let (device, switch) = if settings.switch.is_ring() {
        ("kind = \"switch\"".into(), switch_text(settings, node, ""))
    } else if settings.port == PortKind::Memif {
        (memif::node_text(node), String::new())
    } else {
        let (kind, interface) = (name(settings.port), End::of_node(settings, node).interface);
        (format!("kind = \"{kind}\"\ninterface = \"{interface}\""), String::new())
    };
    let founder = |Member { id, address, failure_domain }| {
        format!(
            r#"
[[cluster.nodes]]
id = {id}
address = "{address}"
failure_domain = "{failure_domain}"
"#
        )
    };
    let (address, founders) = match settings.changes.is_empty() {
        true => (String::new(), settings.node_ids().map(member).map(founder).collect()),
        false => (format!("address = \"{}\"\n", fabric::address(node)), String::new()),
    };
    format!(
        r#"node = {node}
{address}secret_file = "../{SECRET}"
cores = {cores}

[cluster]
id = "{id}"
fabric = "{fabric}"
{rings}mtu = {mtu}
replicas = {replicas}
lanes = {cores}
{chunk_acks}chunk_size = "{chunk_size}"
{founders}{controller}
[port]
{device}
mac = "{mac}"
prefix_length = {prefix_length}
{switch}
[store]
path = "{NODE_STORE}"
size = "{store_size}"

[healing]
repair_delay = "5s"

[metrics]
listen = "{metrics}"
"#,
        fabric = name(settings.fabric),
        rings = rings_text(settings).unwrap_or_default(),
        controller = controller_text(settings).unwrap_or_default(),
        chunk_acks = chunk_acks.unwrap_or_default(),
        chunk_size = size_text(settings.chunk_bytes),
        mac = fabric::appliance_mac(node),
        prefix_length = fabric::PREFIX_LENGTH,
        store_size = size_text(settings.store_bytes(node)),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::settings::tests::settings;
    use toml::Table;

    fn loopback(port: u16) -> SocketAddr {
        ([127, 0, 0, 1], port).into()
    }

    #[test]
    fn a_node_is_told_every_setting() {
        let flags =
            "--nodes 2 --cores 4 --fabric unicast --chunk-acks 2 --chunk-size 64k --store-size 1g";
        let text = node_text(&settings(flags), NodeId(2), loopback(40001));
        let expected = toml::toml! {
            node = 2
            secret_file = "../cluster.secret"
            cores = 4
            [cluster]
            id = "abababababababababababababababab"
            fabric = "unicast"
            mtu = 9000
            replicas = 3
            lanes = 4
            chunk_acks = 2
            chunk_size = "64KiB"
            nodes = [
                { id = 1, address = "10.77.0.1", failure_domain = "host1" },
                { id = 2, address = "10.77.0.2", failure_domain = "host2" },
            ]
            [port]
            kind = "af_packet"
            interface = "eth2"
            mac = "02:bc:00:00:00:02"
            prefix_length = 16
            [store]
            path = "store"
            size = "1GiB"
            [healing]
            repair_delay = "5s"
            [metrics]
            listen = "127.0.0.1:40001"
        };
        assert_eq!(text.parse::<Table>().unwrap(), expected);
    }

    #[test]
    fn a_node_in_a_ring_is_a_switch_and_knows_the_others_and_the_spares() {
        let text = node_text(&settings("--switch ring --output-only"), NodeId(1), loopback(1));
        let config: Table = text.parse().unwrap();
        let expected = toml::toml! {
            [port]
            kind = "switch"
            mac = "02:bc:00:00:00:01"
            prefix_length = 16
            [openflow]
            connect = (Vec::from_iter((6654..=6661).map(|port| format!("tcp:127.0.0.1:{port}"))))
            rewrite = false
            [switch]
            listen = ["ptcp:6654:127.0.0.1"]
            fail_mode = "secure"
            spanning_tree = true
            ports = [
                { kind = "af_packet", interface = "west1", edge = false },
                { kind = "af_packet", interface = "east1", edge = false },
                { kind = "af_packet", interface = "port-client", edge = true },
            ]
        };
        expected.iter().for_each(|(table, keys)| assert_eq!(&config[table], keys));
        assert_eq!(config["cluster"]["unicast_ring"].as_str(), Some("10.77.64.0/20"));
    }
}
