//! The client's configuration file, and where to find it.

use crate::Error;
use bidcast_protocol::auth::Key;
use bidcast_protocol::hash::Address;
use bidcast_protocol::initiator::TIMEOUT_MAX;
use bidcast_protocol::map::{Ipv4Net, Rings, Settings};
use bidcast_protocol::{text, units};
use serde::Deserialize;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The places in the unicast ring that are asked for the cluster map.
const RING_SEEDS: u32 = 7;

/// How to reach a cluster.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Nodes, or places in the unicast ring, to ask for the cluster map.
    pub seeds: Vec<SocketAddrV4>,
    /// The key that authenticates every datagram.
    pub key: Key,
    /// How long an operation may go without progress.
    pub timeout: Duration,
    /// A Unix socket that hands out UDP sockets inside a dev cluster's network namespace.
    pub socket_broker: Option<PathBuf>,
    /// Which of this machine's addresses to send from, if not the one that its routes choose.
    pub local_address: Option<Ipv4Addr>,
    /// Ports of the cluster's switch, for a program that brings a transport for them.
    pub memif_ports: Vec<MemifPort>,
}

/// A port of shared memory, which one client at a time can have.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MemifPort {
    /// The Unix socket where the switch listens.
    pub socket: PathBuf,
    /// The address of whoever has the port, with its subnet.
    pub address: Ipv4Net,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    seeds: Vec<String>,
    unicast_ring: Option<Ipv4Net>,
    multicast_ring: Option<Ipv4Net>,
    udp_port: Option<u16>,
    key: String,
    timeout: Option<String>,
    socket_broker: Option<PathBuf>,
    local_address: Option<Ipv4Addr>,
    #[serde(default)]
    memif_ports: Vec<MemifPort>,
}

impl Config {
    /// A configuration with the default time-out of 10 s.
    pub fn new(seeds: Vec<SocketAddrV4>, key: Key) -> Self {
        Self {
            seeds,
            key,
            timeout: Duration::from_secs(10),
            socket_broker: None,
            local_address: None,
            memif_ports: Vec::new(),
        }
    }

    /// A configuration for the `openflow` fabric, which needs the address of no node.
    pub fn for_rings(rings: Rings, udp_port: u16, key: Key) -> Self {
        let place =
            |step| Rings::place(rings.unicast, Address((u32::MAX / (RING_SEEDS + 2)) * step));
        Self::new(
            (1..=RING_SEEDS).map(|step| SocketAddrV4::new(place(step), udp_port)).collect(),
            key,
        )
    }

    /// Loads `explicit`, or else the file that `BIDCAST_CONFIG` names, `bidcast/client.toml` in
    /// the user's configuration folder, or that of the default dev cluster.
    pub fn find(explicit: Option<&Path>) -> Result<Self, Error> {
        if let Some(path) = explicit.map(PathBuf::from).or_else(|| variable("BIDCAST_CONFIG")) {
            return Self::load(&path);
        }
        let personal = user_folder("XDG_CONFIG_HOME", ".config");
        let mut usual = [personal, Self::default_dev_dir()].into_iter().flatten();
        match usual.find_map(|it| Some(it.join("client.toml")).filter(|path| path.exists())) {
            Some(path) => Self::load(&path),
            None => Err(Error::Config(
                "no cluster is configured: pass --config, set BIDCAST_CONFIG, or start one with \
                 `ctrl dev up`"
                    .into(),
            )),
        }
    }

    /// The folder of the default dev cluster, if the user has a home.
    pub fn default_dev_dir() -> Option<PathBuf> {
        user_folder("XDG_STATE_HOME", ".local/state").map(|folder| folder.join("dev"))
    }

    /// Reads a configuration file.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let parsed = std::fs::read(path).map_err(|error| error.to_string()).and_then(|bytes| {
            let text = text::decode(&bytes).map_err(|error| error.to_string())?;
            Self::parse(&text, path.parent().unwrap_or(path))
        });
        parsed.map_err(|cause| Error::Config(format!("{}: {cause}", path.display())))
    }

    fn parse(text: &str, folder: &Path) -> Result<Self, String> {
        // The parser's own report quotes the line, which may hold the key.
        let file: File = toml::from_str(text).map_err(|error| {
            let line =
                text.bytes().take(error.span().map_or(0, |it| it.start)).filter(|&it| it == b'\n');
            format!("line {}: {}", line.count() + 1, error.message())
        })?;
        let port = file.udp_port.unwrap_or(Settings::default().udp_port);
        let seeds =
            file.seeds.iter().map(|it| seed(it.trim(), port)).collect::<Result<Vec<_>, _>>()?;
        let key = file.key.parse().map_err(|error| format!("{error}"))?;
        let mut config = match (file.unicast_ring, file.multicast_ring) {
            (None, None) if seeds.is_empty() => {
                return Err("seeds must name at least one node".into());
            }
            (None, None) => Self::new(seeds, key),
            (Some(unicast), Some(multicast)) if seeds.is_empty() => {
                let rings = Rings { unicast, multicast };
                rings.validate().map_err(|error| error.to_string())?;
                Self::for_rings(rings, port, key)
            }
            _ => return Err("give either seeds, or both unicast_ring and multicast_ring".into()),
        };
        config.socket_broker = file.socket_broker.map(|path| folder.join(path));
        config.local_address = file.local_address;
        config.memif_ports = file.memif_ports;
        config.memif_ports.iter_mut().for_each(|port| port.socket = folder.join(&port.socket));
        if let Some(timeout) = file.timeout {
            config.timeout =
                units::parse_duration(&timeout).map_err(|it| format!("timeout: {it}"))?;
            if config.timeout.is_zero() || config.timeout > TIMEOUT_MAX {
                return Err(format!("timeout must be above 0 and at most {TIMEOUT_MAX:?}"));
            }
        }
        Ok(config)
    }
}

fn seed(text: &str, port: u16) -> Result<SocketAddrV4, String> {
    let with_default_port = |ip| SocketAddrV4::new(ip, port);
    let parsed = text.parse().or_else(|_| text.parse().map(with_default_port));
    parsed.map_err(|_| format!("seed {text:?} is not an IPv4 address with an optional port"))
}

fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn user_folder(name: &str, within_home: &str) -> Option<PathBuf> {
    let base = variable(name).or_else(|| Some(variable("HOME")?.join(within_home)))?;
    Some(base.join("bidcast"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(rest: &str) -> Result<Config, String> {
        Config::parse(&format!("key = \"1:{}\"\r\n{rest}", "ab".repeat(32)), Path::new("/etc"))
    }

    #[test]
    fn a_file_is_read() {
        let rest = "seeds = ['10.0.0.1', '10.0.0.2:9']\ntimeout = '2s'\nsocket_broker = 's'";
        let config = parse(rest).unwrap();
        assert_eq!(config.seeds, ["10.0.0.1:7400", "10.0.0.2:9"].map(|it| it.parse().unwrap()));
        assert_eq!(config.timeout, Duration::from_secs(2));
        assert_eq!(config.socket_broker, Some("/etc/s".into()));
    }

    #[test]
    fn the_rings_stand_for_all_nodes() {
        let config = parse("unicast_ring = '10.8.0.0/16'\nmulticast_ring = '10.9.0.0/16'").unwrap();
        assert_eq!(
            config.seeds[..2],
            ["10.8.28.113:7400", "10.8.56.227:7400"].map(|it| it.parse().unwrap())
        );
        assert!(
            parse("unicast_ring = '10.8.0.0/16'").unwrap_err().starts_with("give either seeds")
        );
        let overlap = parse("unicast_ring = '10.8.0.0/16'\nmulticast_ring = '10.8.1.0/24'");
        assert_eq!(overlap.unwrap_err(), "the ring 10.8.1.0/24 overlaps the other ring");
    }

    #[test]
    fn errors_name_the_cause_and_never_the_key() {
        assert!(parse("seed = []").unwrap_err().starts_with("line 2: unknown field `seed`"));
        assert_eq!(parse("seeds = []").unwrap_err(), "seeds must name at least one node");
        assert!(parse("seeds = ['host']").unwrap_err().starts_with("seed \"host\" is not"));
        assert!(parse("seeds = ['10.0.0.1']\ntimeout = '2m'").unwrap_err().contains("at most 60s"));
        assert!(!Config::parse("key = \"1:abab", Path::new("")).unwrap_err().contains("abab"));
    }
}
