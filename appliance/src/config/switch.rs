//! The `[switch]` table, alone or beside a store. `docs/switch.md` describes each key.

use super::channels::{TlsTable, endpoints};
use super::file::{self, Kind, Metrics, Poll};
use super::{METRICS_PORT, mac, port, read_text};
use anyhow::{Context, Result, anyhow, bail, ensure};
use bidcast_fastpath::dpdk::{EalConfig, PortConfig, PortKind};
use bidcast_fastpath::host::HostConfig;
use bidcast_fastpath::port::MacAddress;
use bidcast_protocol::map::ClusterMap;
use openflow_agent::channel::{Endpoint, TlsFiles};
use openflow_agent::switch::{FailMode, Sizes};
use serde::Deserialize;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};

/// DPDK is commonly built for 32 ports, and the kernel's tap takes one.
const PORTS_MAX: usize = 31;
const ENDPOINTS_MAX: usize = 16;
const TAP_MTU: u16 = 1500;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LoneFile {
    #[serde(default)]
    poll: Poll,
    cpu: Option<usize>,
    faults: Option<PathBuf>,
    switch: Table,
    metrics: Option<Metrics>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    datapath_id: Option<toml::Value>,
    ports: Vec<PortTable>,
    #[serde(default)]
    listen: Vec<String>,
    #[serde(default)]
    connect: Vec<String>,
    tls: Option<TlsTable>,
    fail_mode: Option<String>,
    #[serde(default)]
    spanning_tree: bool,
    tables: Option<u8>,
    rules: Option<u32>,
    groups: Option<u32>,
    meters: Option<u32>,
    cache_entries: Option<u32>,
    kernel_tap: Option<String>,
    // Beside a store, `[cluster]` and `[port]` give these three.
    mtu: Option<u16>,
    mac: Option<String>,
    address: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PortTable {
    kind: Kind,
    pci_address: Option<String>,
    interface: Option<String>,
    socket: Option<PathBuf>,
    server: Option<bool>,
    mac: Option<String>,
    ring_frames: Option<u16>,
    name: Option<String>,
    #[serde(default)]
    edge: bool,
}

/// What a storing node's host stack sits on.
pub enum Attachment {
    Port(PortConfig),
    Switch(Box<SwitchConfig>),
}

pub struct SwitchConfig {
    /// By default, the MAC address.
    pub datapath_id: Option<u64>,
    /// By default, the first port's.
    pub mac: Option<MacAddress>,
    /// The members' ports, and then the kernel's tap if there is one.
    pub ports: Vec<PortConfig>,
    /// Each member's name, and whether it is an edge port.
    pub members: Vec<(String, bool)>,
    pub endpoints: Vec<Endpoint>,
    pub tls: Option<TlsFiles>,
    pub fail_mode: FailMode,
    pub spanning_tree: bool,
    pub sizes: Sizes,
    /// The address of the kernel's tap, and the length of its prefix.
    pub address: Option<(Ipv4Addr, u8)>,
    /// The UDP ports that the store serves, if there is one.
    pub udp_ports: Option<Range<u16>>,
}

/// An appliance that stores nothing.
pub struct SwitchAlone {
    pub switch: SwitchConfig,
    pub poll: Poll,
    pub cpu: Option<usize>,
    /// The file of the faults to make.
    pub faults: Option<PathBuf>,
    pub metrics_listen: SocketAddr,
}

impl SwitchAlone {
    /// Returns nothing unless the file has a `[switch]` and no part of a storing node.
    pub fn load(path: &Path) -> Result<Option<Self>> {
        let text = read_text(path)?;
        let keys: toml::Table = toml::from_str(&text)?;
        let stores = ["node", "cluster", "store"].iter().any(|&key| keys.contains_key(key));
        if stores || !keys.contains_key("switch") {
            return Ok(None);
        }
        let LoneFile { poll, cpu, faults, switch, metrics } = toml::from_str(&text)?;
        let absolute = std::path::absolute(path)?;
        let folder = absolute.parent().unwrap_or(&absolute);
        let switch = switch.check(folder).context("[switch]")?;
        let faults = faults.map(|path| folder.join(path));
        let metrics_listen =
            metrics.map_or((Ipv4Addr::LOCALHOST, METRICS_PORT).into(), |it| it.listen);
        Ok(Some(Self { switch, poll, cpu, faults, metrics_listen }))
    }
}

impl Attachment {
    pub(super) fn new(
        local: file::Port,
        switch: Option<Table>,
        host: &HostConfig,
        map: &ClusterMap,
        folder: &Path,
    ) -> Result<Self> {
        let mut table = match (local.kind, switch) {
            (Kind::Switch, Some(table)) => table,
            (Kind::Switch, None) => bail!("[port]: a port of this kind needs a [switch] table"),
            (_, Some(_)) => bail!("[port]: beside a [switch], `kind` must be \"switch\""),
            (_, None) => return port(local, host.mtu, folder).map(Self::Port).context("[port]"),
        };
        ensure!(
            table.mtu.is_none() && table.mac.is_none() && table.address.is_none(),
            "[switch]: beside a store, `mtu`, `mac` and `address` come from [cluster] and [port]"
        );
        ensure!(
            table.kernel_tap.is_none() || host.vlan.is_none(),
            "[switch]: `kernel_tap` can't be used with a `vlan` in [port]"
        );
        ensure!(local.ring_frames.is_none(), "[port]: a port of this kind takes no `ring_frames`");
        (table.mtu, table.mac) = (Some(host.mtu), local.mac.clone());
        // Like a null port, it takes none of the keys that name a device.
        port(file::Port { kind: Kind::Null, ..local }, host.mtu, folder).context("[port]")?;
        let mut switch = table.check(folder).context("[switch]")?;
        switch.address = Some((host.address, host.prefix_bits));
        switch.udp_ports = Some(map.udp_ports());
        Ok(Self::Switch(switch.into()))
    }

    /// What DPDK must start with.
    pub fn needs(&self, cpu: Option<usize>) -> EalConfig {
        match self {
            Self::Port(port) => EalConfig::for_port(port, cpu),
            Self::Switch(switch) => EalConfig::for_ports(&switch.ports, cpu),
        }
    }
}

impl Table {
    fn check(self, folder: &Path) -> Result<SwitchConfig> {
        let (sizes, endpoints) = (self.sizes()?, self.endpoints()?);
        ensure!((1..=PORTS_MAX).contains(&self.ports.len()), "a switch has 1 to {PORTS_MAX} ports");
        let (mut ports, mut members) = (Vec::<PortConfig>::new(), Vec::new());
        for (table, number) in self.ports.into_iter().zip(1..) {
            let (port, name, is_edge) = table
                .check(number, self.mtu.unwrap_or(1500), folder)
                .with_context(|| format!("port {number}"))?;
            let is_repeated = ports.iter().any(|other| other.kind == port.kind);
            ensure!(!is_repeated || port.kind == PortKind::Null, "port {number} is listed twice");
            ports.push(port);
            members.push((name, is_edge));
        }
        ensure!(
            self.address.is_none() || self.kernel_tap.is_some(),
            "`address` needs `kernel_tap`"
        );
        if let Some(interface) = self.kernel_tap {
            let tap = PortConfig::new(PortKind::Tap { interface }, TAP_MTU);
            tap.validate().context("kernel_tap")?;
            ensure!(ports.iter().all(|port| port.kind != tap.kind), "kernel_tap is also a port");
            ports.push(tap);
        }
        PortConfig::join(&mut ports);
        let mac = mac(self.mac)?;
        ensure!(mac.is_none_or(MacAddress::is_unicast), "`mac` must be a unicast address");
        Ok(SwitchConfig {
            datapath_id: self.datapath_id.as_ref().map(datapath_id).transpose()?,
            mac,
            ports,
            members,
            endpoints,
            tls: self.tls.map(|files| files.within(folder)),
            fail_mode: match self.fail_mode.as_deref() {
                None | Some("standalone") => FailMode::Standalone,
                Some("secure") => FailMode::Secure,
                Some(other) => bail!("fail_mode is \"standalone\" or \"secure\", not {other:?}"),
            },
            spanning_tree: self.spanning_tree,
            sizes,
            address: self.address.as_deref().map(address).transpose()?,
            udp_ports: None,
        })
    }

    fn sizes(&self) -> Result<Sizes> {
        fn within<T: PartialOrd + fmt::Display>(
            key: &str,
            value: T,
            range: RangeInclusive<T>,
        ) -> Result<T> {
            let (least, most) = (range.start(), range.end());
            ensure!(range.contains(&value), "{key} is {value}, but must be from {least} to {most}");
            Ok(value)
        }
        let default = Sizes::default();
        let cache_entries = self.cache_entries.unwrap_or(default.cache_entries);
        Ok(Sizes {
            tables: within("tables", self.tables.unwrap_or(default.tables), 1..=254)?,
            rules: within("rules", self.rules.unwrap_or(default.rules), 1..=1 << 20)?,
            groups: within("groups", self.groups.unwrap_or(default.groups), 0..=1 << 16)?,
            meters: within("meters", self.meters.unwrap_or(default.meters), 0..=1 << 16)?,
            cache_entries: within("cache_entries", cache_entries, 2..=1 << 22)?,
        })
    }

    fn endpoints(&self) -> Result<Vec<Endpoint>> {
        endpoints(
            &self.listen,
            &self.connect,
            ENDPOINTS_MAX,
            self.tls.is_none().then_some("[switch.tls]"),
        )
    }
}

impl PortTable {
    fn check(self, number: u32, mtu: u16, folder: &Path) -> Result<(PortConfig, String, bool)> {
        let Self { kind, pci_address, interface, socket, server, mac, ring_frames, name, edge } =
            self;
        let fits = |name: &String| {
            (1..=15).contains(&name.len()) && name.bytes().all(|it| it.is_ascii_graphic())
        };
        ensure!(
            name.as_ref().is_none_or(fits),
            "a name is 1 to 15 ASCII characters, with no spaces"
        );
        let name =
            name.or(interface.clone()).or(pci_address.clone()).unwrap_or(format!("port{number}"));
        let (prefix_length, gateway, vlan) = (0, None, None);
        let keys = file::Port {
            kind,
            pci_address,
            interface,
            socket,
            server,
            mac,
            ring_frames,
            prefix_length,
            gateway,
            vlan,
        };
        Ok((port(keys, mtu, folder)?, name, edge))
    }
}

fn datapath_id(value: &toml::Value) -> Result<u64> {
    let id = match value {
        toml::Value::Integer(id) => u64::try_from(*id).ok(),
        toml::Value::String(text) => {
            u64::from_str_radix(text.trim().trim_start_matches("0x"), 16).ok()
        }
        _ => None,
    };
    id.filter(|&id| id != 0)
        .context("datapath_id is a number from 1, or up to 16 hexadecimal digits in quotes")
}

fn address(text: &str) -> Result<(Ipv4Addr, u8)> {
    let parts = text
        .split_once('/')
        .and_then(|(address, bits)| Some((address.parse().ok()?, bits.parse().ok()?)));
    let (address, prefix_bits) =
        parts.ok_or_else(|| anyhow!("address is like \"10.1.0.9/24\", not {text:?}"))?;
    HostConfig { address, prefix_bits, gateway: None, vlan: None, mtu: TAP_MTU }
        .validate()
        .context("address")?;
    Ok((address, prefix_bits))
}

impl fmt::Display for SwitchConfig {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.members.iter().map(|(name, _)| name.as_str()).collect();
        write!(formatter, "a switch of {}", names.join(" + "))
    }
}

impl fmt::Display for Attachment {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Port(port) => write!(formatter, "{:?}", port.kind),
            Self::Switch(switch) => switch.fmt(formatter),
        }
    }
}
