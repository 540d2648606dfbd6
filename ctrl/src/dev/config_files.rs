//! The secret and the configuration files. A file that exists keeps its owner's edits.

use super::fabric::{self, MULTICAST_RING, UNICAST_RING};
use super::folder::{self, BROKER_SOCKET, Folder, NODE_STORE, SECRET};
use super::settings::{FabricKind, PortKind, Settings, name, size_text};
use super::usage;
use super::wiring::{self, End, SWITCH};
use anyhow::{Result, anyhow};
use bidcast_protocol::auth::ClusterSecret;
use bidcast_protocol::ids::{KeyId, NodeId};
use bidcast_protocol::map;
use std::net::SocketAddr;
use std::path::PathBuf;

const CLIENT_KEY: KeyId = KeyId(1);

/// Bytes from the operating system's randomness, in hexadecimal.
pub fn random_hex<const BYTES: usize>() -> Result<String> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("can't get random bytes: {error}"))?;
    Ok(hex::encode(bytes))
}

/// Writes the cluster's secret and the client's configuration where they are absent.
pub fn prepare_client(folder: &Folder, settings: &Settings) -> Result<()> {
    let (secret_path, config_path) = (folder.file(SECRET), folder.file(folder::CLIENT_CONFIG));
    let kept = folder::read(&secret_path)?;
    let is_new = kept.is_none();
    let digits = kept.map_or_else(random_hex::<32>, Ok)?;
    let secret: ClusterSecret = (digits.trim().parse())
        .map_err(|error| usage(format!("{}: {error}", secret_path.display())))?;
    // The secret comes last, so that an interruption never leaves it beside an older one's key.
    if is_new || !config_path.exists() {
        folder::write(&config_path, &client_text(settings, &secret))?;
    }
    if is_new {
        folder::write(&secret_path, &format!("{digits}\n"))?;
    }
    Ok(())
}

/// Writes a station's configuration, or brings its metrics address up to date. Returns its path.
pub fn prepare_node(
    folder: &Folder,
    settings: &Settings,
    node: NodeId,
    metrics: SocketAddr,
) -> Result<PathBuf> {
    folder::create(&folder.node(node))?;
    let path = folder.node(node).join(folder::NODE_CONFIG);
    let Some(mut config) = folder::read_toml::<toml::Table>(&path)? else {
        let text = match node {
            SWITCH => lone_switch_text(settings, metrics),
            node => node_text(settings, node, metrics),
        };
        folder::write(&path, &text)?;
        return Ok(path);
    };
    let address = toml::Value::from(metrics.to_string());
    let listen = config.get_mut("metrics").and_then(|table| table.get_mut("listen"));
    if let Some(listen) = listen.filter(|listen| **listen != address) {
        *listen = address;
        folder::write(&path, &config.to_string())?;
    }
    Ok(path)
}

fn client_text(settings: &Settings, secret: &ClusterSecret) -> String {
    let port = map::Settings::default().udp_port;
    let seed = |node| format!("{}:{port}", fabric::address(node));
    let seeds: Vec<_> = settings.node_ids().map(seed).collect();
    let key = secret.key(CLIENT_KEY).to_text();
    let cluster = rings_text(settings).unwrap_or(format!("seeds = {seeds:?}\n"));
    format!("{cluster}key = \"{key}\"\nsocket_broker = \"{BROKER_SOCKET}\"\n")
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
        wiring::switches(settings).into_iter().map(wiring::openflow_target).collect();
    let rewrite = if settings.output_only { "rewrite = false\n" } else { "" };
    (settings.fabric == FabricKind::Openflow)
        .then(|| format!("\n[openflow]\nconnect = {switches:?}\n{rewrite}"))
}

/// The keys of one side of a node's memif. An appliance runs in its own folder, whose full path
/// may be too long for a socket's address.
fn memif_text(node: NodeId, is_server: bool) -> String {
    let socket = format!("/proc/self/cwd/../switch/node{node}.sock");
    format!("kind = \"memif\"\nsocket = \"{socket}\"\nserver = {is_server}")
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
    let memifs = settings.node_ids().filter(|_| settings.port == PortKind::Memif);
    let memif = |node| format!("\n[[switch.ports]]\n{}\nedge = true\n", memif_text(node, true));
    format!(
        r#"
[switch]
{own_keys}listen = ["{listen}"]
fail_mode = "{fail_mode}"
spanning_tree = {has_loops}
{memifs}{ports}"#,
        memifs = memifs.map(memif).collect::<String>(),
        listen = wiring::openflow_listener(station),
        fail_mode = settings.fail_mode(),
        has_loops = settings.switch.is_ring(),
        ports = wiring::ends(settings, station).iter().map(port).collect::<String>(),
    )
}

fn lone_switch_text(settings: &Settings, metrics: SocketAddr) -> String {
    let keys = format!("mac = \"{}\"\nmtu = {}\n", fabric::appliance_mac(SWITCH), settings.mtu);
    format!("[metrics]\nlisten = \"{metrics}\"\n{}", switch_text(settings, SWITCH, &keys))
}

fn node_text(settings: &Settings, node: NodeId, metrics: SocketAddr) -> String {
    let Settings { id, mtu, replicas, .. } = settings;
    let chunk_acks = settings.chunk_acks.map(|acks| format!("chunk_acks = {acks}\n"));
    let (device, switch) = if settings.switch.is_ring() {
        ("kind = \"switch\"".into(), switch_text(settings, node, ""))
    } else if settings.port == PortKind::Memif {
        (memif_text(node, false), String::new())
    } else {
        let (kind, interface) = (name(settings.port), End::of_node(settings, node).interface);
        (format!("kind = \"{kind}\"\ninterface = \"{interface}\""), String::new())
    };
    let member = |node| {
        let address = fabric::address(node);
        format!(
            r#"
[[cluster.nodes]]
id = {node}
address = "{address}"
failure_domain = "host{node}"
"#
        )
    };
    format!(
        r#"node = {node}
secret_file = "../{SECRET}"

[cluster]
id = "{id}"
fabric = "{fabric}"
{rings}mtu = {mtu}
replicas = {replicas}
{chunk_acks}chunk_size = "{chunk_size}"
{members}{controller}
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
        members = settings.node_ids().map(member).collect::<String>(),
        mac = fabric::appliance_mac(node),
        prefix_length = fabric::PREFIX_LENGTH,
        store_size = size_text(settings.store_bytes),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::settings::tests::settings;
    use std::fs;
    use std::os::unix::fs::PermissionsExt;
    use toml::Table;

    fn loopback(port: u16) -> SocketAddr {
        ([127, 0, 0, 1], port).into()
    }

    #[test]
    fn a_node_is_told_every_setting() {
        let flags = "--nodes 2 --fabric unicast --chunk-acks 2 --chunk-size 64k --store-size 1g";
        let text = node_text(&settings(flags), NodeId(2), loopback(40001));
        let expected = toml::toml! {
            node = 2
            secret_file = "../cluster.secret"
            [cluster]
            id = "abababababababababababababababab"
            fabric = "unicast"
            mtu = 9000
            replicas = 3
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
    fn a_node_in_a_ring_is_a_switch_and_knows_every_other() {
        let text = node_text(&settings("--switch ring --output-only"), NodeId(1), loopback(1));
        let config: Table = text.parse().unwrap();
        let expected = toml::toml! {
            [port]
            kind = "switch"
            mac = "02:bc:00:00:00:01"
            prefix_length = 16
            [openflow]
            connect = ["tcp:127.0.0.1:6654", "tcp:127.0.0.1:6655", "tcp:127.0.0.1:6656"]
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

    #[test]
    fn edits_outlive_a_new_metrics_port() {
        let root = tempfile::tempdir().unwrap();
        let (folder, settings) = (Folder::at(root.path()).unwrap(), settings("--port tap"));
        let path = prepare_node(&folder, &settings, NodeId(1), loopback(1)).unwrap();
        fs::write(&path, format!("poll = \"busy\"\n{}", fs::read_to_string(&path).unwrap()))
            .unwrap();
        prepare_node(&folder, &settings, NodeId(1), loopback(2)).unwrap();
        let config: Table = folder::read_toml(&path).unwrap().unwrap();
        assert_eq!(config["poll"].as_str(), Some("busy"));
        assert_eq!(config["port"]["interface"].as_str(), Some("node1"));
        assert_eq!(config["metrics"]["listen"].as_str(), Some("127.0.0.1:2"));
    }

    #[test]
    fn the_client_key_is_private_and_follows_the_secret() {
        let root = tempfile::tempdir().unwrap();
        let folder = Folder::at(root.path()).unwrap();
        let (secret_path, config_path) = (folder.file(SECRET), folder.file(folder::CLIENT_CONFIG));
        let prepare = || {
            prepare_client(&folder, &settings("--nodes 2")).unwrap();
            let secret: ClusterSecret =
                fs::read_to_string(&secret_path).unwrap().trim().parse().unwrap();
            let key = secret.key(KeyId(1)).to_text();
            let expected = toml::toml! {
                seeds = ["10.77.0.1:7400", "10.77.0.2:7400"]
                key = (key.as_str())
                socket_broker = "fabric.sock"
            };
            assert_eq!(folder::read_toml(&config_path).unwrap(), Some(expected));
            key
        };
        let first = prepare();
        for path in [&secret_path, &config_path] {
            assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
        }
        fs::remove_file(&config_path).unwrap();
        assert_eq!(prepare(), first);
        fs::remove_file(&secret_path).unwrap();
        assert_ne!(prepare(), first);
    }
}
