//! Reads the configuration, and checks all of it before anything is touched.

mod channels;
mod cores;
mod file;
mod openflow;
mod switch;
#[cfg(test)]
mod tests;

pub use file::{Poll, Size};
pub use switch::{Attachment, SwitchAlone, SwitchConfig};

use crate::device::Devices;
use anyhow::{Context, Result, anyhow, bail, ensure};
use bidcast_fastpath::dpdk::{PortConfig, PortKind};
use bidcast_fastpath::host::HostConfig;
use bidcast_fastpath::port::MacAddress;
use bidcast_protocol::auth::ClusterSecret;
use bidcast_protocol::ids::{ClusterId, KeyId, Lane, NodeId};
use bidcast_protocol::map::{ClusterMap, MapError, Member, ROSTER_BYTES_MAX, Rings, Settings};
use bidcast_protocol::node::Tuning;
use bidcast_protocol::text;
use bidcast_protocol::time::{Duration, Rate};
use file::{File, Kind};
use spdk_store::Identity;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

const METRICS_PORT: u16 = 9740;

pub struct Config {
    pub node: NodeId,
    pub map: ClusterMap,
    pub secret: ClusterSecret,
    pub port: Attachment,
    pub host: HostConfig,
    pub devices: Devices,
    /// Only in the `openflow` fabric.
    pub openflow: Option<crate::controller::Config>,
    pub tuning: Tuning,
    pub poll: Poll,
    pub cores: u8,
    /// One for each core, or none.
    pub cpus: Vec<usize>,
    pub metrics_listen: SocketAddr,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let file: File = toml::from_str(&read_text(path)?)?;
        let absolute = std::path::absolute(path)?;
        let folder = absolute.parent().unwrap_or(&absolute);

        ensure!(
            file.address.is_some() == file.cluster.nodes.is_empty(),
            "a founder needs [[cluster.nodes]], and a node that joins needs `address`; neither takes both"
        );
        let joiner = file.address.map(|address| Member {
            id: file.node,
            address,
            failure_domain: "unknown".into(),
        });
        let map = first_map(file.cluster, joiner).context("[cluster]")?;
        let (node, mtu) = (file.node, map.settings().mtu);
        let me =
            map.node(node).with_context(|| format!("node {node} is not in [[cluster.nodes]]"))?;
        let file::Port { prefix_length: prefix_bits, gateway, vlan, .. } = file.port;
        let host = HostConfig { address: me.address, prefix_bits, gateway, vlan, mtu };
        host.validate().context("[port]")?;
        let mut port = Attachment::new(file.port, file.switch, &host, &map, folder)?;
        let (cores, cpus) = cores::check(file.cores, file.cpu, map.settings().lanes)?;
        match &mut port {
            Attachment::Port(port) => {
                (port.is_promiscuous, port.cores) = (map.settings().rings.is_some(), cores);
            }
            // A switch's LOCAL port takes its buffers from the first one.
            Attachment::Switch(switch) => switch.ports[0].cores = cores,
        }
        let openflow = openflow::check(file.openflow, &map, node, folder).context("[openflow]")?;

        let devices = Devices::new(file.store, folder).context("[store]")?;
        let secret_path = folder.join(file.secret_file);
        let secret = read_text(&secret_path).and_then(|text| Ok(text.parse()?));
        Ok(Self {
            secret: secret.with_context(|| format!("secret_file {secret_path:?}"))?,
            metrics_listen: file
                .metrics
                .map_or((Ipv4Addr::LOCALHOST, METRICS_PORT).into(), |it| it.listen),
            tuning: with_placement(tuning(&file.healing).context("[healing]")?, &file.placement)
                .context("[placement]")?,
            openflow,
            poll: file.poll,
            cores,
            cpus,
            node,
            map,
            port,
            host,
            devices,
        })
    }

    /// What the node's store must say of itself.
    pub fn identity(&self) -> Identity {
        let Self { node, map, .. } = self;
        Identity { cluster: map.cluster(), node: *node, founding_map: map.placement_digest() }
    }

    /// A configuration file for the cluster's clients.
    pub fn for_client(&self) -> String {
        let (settings, key) = (self.map.settings(), self.secret.key(KeyId(1)).to_text());
        if let Some(Rings { unicast, multicast }) = settings.rings {
            let port = Some(settings.udp_port).filter(|&port| port != Settings::default().udp_port);
            let port = port.map(|port| format!("udp_port = {port}\n")).unwrap_or_default();
            return format!(
                "unicast_ring = \"{unicast}\"\nmulticast_ring = \"{multicast}\"\n{port}key = {key:?}"
            );
        }
        let addresses =
            self.map.nodes().iter().filter_map(|it| self.map.socket_address(it.id, Lane(0)));
        let seeds: Vec<_> = addresses.map(|address| address.to_string()).collect();
        format!("seeds = {seeds:?}\nkey = {key:?}")
    }
}

impl fmt::Display for Config {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { node, map, host, port, .. } = self;
        let joins = map.epoch().0 == 0;
        let place = if joins { "joining".into() } else { format!("of {} in", map.nodes().len()) };
        let copies = if joins { map.settings().replicas.into() } else { map.copies() };
        write!(formatter, "node {node} {place} cluster {}: ", map.cluster())?;
        write!(formatter, "{}/{} on {port}, ", host.address, host.prefix_bits)?;
        write!(formatter, "MTU {}, {:?} fabric, {copies} copies", host.mtu, map.settings().fabric)
    }
}

fn read_text(path: &Path) -> Result<String> {
    Ok(text::decode(&std::fs::read(path)?)?)
}

fn first_map(cluster: file::Cluster, joiner: Option<Member>) -> Result<ClusterMap> {
    let mut id = ClusterId::default();
    hex::decode_to_slice(cluster.id.trim(), &mut id.0)
        .map_err(|_| anyhow!("id must be 32 hexadecimal digits"))?;
    let bytes = |Size(bytes)| u32::try_from(bytes).unwrap_or(u32::MAX);
    let default = Settings::default();
    let settings = Settings {
        fabric: cluster.fabric.unwrap_or(default.fabric),
        mtu: cluster.mtu.unwrap_or(default.mtu),
        replicas: cluster.replicas.unwrap_or(default.replicas),
        chunk_acks: cluster.chunk_acks,
        chunk_bytes: cluster.chunk_size.map_or(default.chunk_bytes, bytes),
        group_size: cluster.group_size.unwrap_or(default.group_size),
        link_rate: cluster.link_mbps.map_or(default.link_rate, Rate::from_megabits),
        window_bytes: cluster.window.map_or(default.window_bytes, bytes),
        device_queue_bytes: cluster.device_queue.map(bytes),
        udp_port: cluster.udp_port.unwrap_or(default.udp_port),
        lanes: cluster.lanes.unwrap_or(default.lanes),
        multicast_base: cluster.multicast_base.unwrap_or(default.multicast_base),
        group_budget: cluster.group_budget.unwrap_or(default.group_budget),
        rings: match (cluster.unicast_ring, cluster.multicast_ring) {
            (Some(unicast), Some(multicast)) => Some(Rings { unicast, multicast }),
            (None, None) => None,
            _ => return Err(MapError::RingsAndFabric.into()),
        },
    };
    let map = match joiner {
        Some(me) => ClusterMap::joining(id, settings, me)?,
        None => ClusterMap::founding(id, settings, cluster.nodes)?,
    };
    let fits = map.roster().encode().len() <= ROSTER_BYTES_MAX;
    ensure!(fits, "the map of {} nodes is larger than {ROSTER_BYTES_MAX} bytes", map.nodes().len());
    Ok(map)
}

fn tuning(healing: &file::Healing) -> Result<Tuning> {
    let default = Tuning::default();
    let tuning = Tuning {
        repair_rate: healing.repair_rate.map_or(default.repair_rate, |it| Rate(it.0)),
        repair_delay: healing.repair_delay.map_or(default.repair_delay, |it| it.0),
        scrub_interval: healing.scrub_interval.map_or(default.scrub_interval, |it| it.0),
        collect_interval: healing.gc_interval.map_or(default.collect_interval, |it| it.0),
        ..default
    };
    ensure!(tuning.repair_rate.0 >= 1 << 20, "repair_rate must be at least 1 MiB, for each second");
    for (key, interval) in
        [("scrub_interval", tuning.scrub_interval), ("gc_interval", tuning.collect_interval)]
    {
        ensure!(interval >= Duration::from_secs(1), "{key} must be at least 1s");
    }
    Ok(tuning)
}

fn with_placement(default: Tuning, placement: &file::Placement) -> Result<Tuning> {
    let tuning = Tuning {
        grace_period: placement.grace_period.map_or(default.grace_period, |it| it.0),
        partition_records: placement.partition_records.unwrap_or(default.partition_records),
        hot_rate: placement.hot_rate.unwrap_or(default.hot_rate),
        ..default
    };
    ensure!(tuning.grace_period >= Duration::from_secs(1), "grace_period must be at least 1s");
    ensure!(tuning.partition_records >= 16, "partition_records must be at least 16");
    ensure!(tuning.hot_rate >= 1, "hot_rate must be at least 1");
    Ok(tuning)
}

fn port(mut port: file::Port, mtu: u16, folder: &Path) -> Result<PortConfig> {
    let needs = |key: &str| format!("a port of this kind needs `{key}`");
    let mut interface = || port.interface.take().with_context(|| needs("interface"));
    let kind = match port.kind {
        Kind::Pci => PortKind::Pci {
            address: port.pci_address.take().with_context(|| needs("pci_address"))?,
        },
        Kind::Tap => PortKind::Tap { interface: interface()? },
        Kind::AfPacket => PortKind::AfPacket { interface: interface()? },
        Kind::Memif => PortKind::Memif {
            socket: folder.join(port.socket.take().with_context(|| needs("socket"))?),
            server: port.server.take().unwrap_or(false),
        },
        Kind::Null => PortKind::Null,
        Kind::Switch => bail!("a switch can't be one of its own ports"),
    };
    for (key, is_left) in [
        ("pci_address", port.pci_address.is_some()),
        ("interface", port.interface.is_some()),
        ("socket", port.socket.is_some()),
        ("server", port.server.is_some()),
    ] {
        ensure!(!is_left, "a port of this kind takes no `{key}`");
    }
    let config = PortConfig {
        mac: mac(port.mac)?,
        ring_frames: port.ring_frames,
        ..PortConfig::new(kind, mtu)
    };
    config.validate()?;
    Ok(config)
}

fn mac(text: Option<String>) -> Result<Option<MacAddress>> {
    text.map(|mac| mac.trim().parse().map_err(|_| anyhow!("{mac:?} is not a MAC address")))
        .transpose()
}
