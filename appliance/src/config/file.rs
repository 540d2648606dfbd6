//! The configuration file's schema. `docs/configuration.md` describes each key.

use bidcast_protocol::ids::NodeId;
use bidcast_protocol::map::{Fabric, Ipv4Net, Member};
use bidcast_protocol::units::{parse_duration, parse_size};
use serde::{Deserialize, Deserializer, de};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub(super) node: NodeId,
    pub(super) address: Option<Ipv4Addr>,
    pub(super) secret_file: PathBuf,
    #[serde(default)]
    pub(super) poll: Poll,
    pub(super) cores: Option<u8>,
    pub(super) cpu: Option<toml::Value>,
    pub(super) cluster: Cluster,
    pub(super) port: Port,
    pub(super) store: crate::device::Tables,
    #[serde(default)]
    pub(super) healing: Healing,
    #[serde(default)]
    pub(super) placement: Placement,
    pub(super) openflow: Option<super::openflow::Table>,
    pub(super) metrics: Option<Metrics>,
    pub(super) switch: Option<super::switch::Table>,
}

/// What an idle core does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Poll {
    /// It backs off, then sleeps.
    #[default]
    Adaptive,
    /// It goes on polling.
    Busy,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Cluster {
    pub(super) id: String,
    #[serde(default)]
    pub(super) nodes: Vec<Member>,
    pub(super) fabric: Option<Fabric>,
    pub(super) mtu: Option<u16>,
    pub(super) replicas: Option<u8>,
    pub(super) chunk_acks: Option<u8>,
    pub(super) chunk_size: Option<Size>,
    pub(super) group_size: Option<u8>,
    pub(super) link_mbps: Option<u32>,
    pub(super) window: Option<Size>,
    pub(super) device_queue: Option<Size>,
    pub(super) udp_port: Option<u16>,
    pub(super) lanes: Option<u8>,
    pub(super) multicast_base: Option<Ipv4Addr>,
    pub(super) group_budget: Option<u32>,
    pub(super) unicast_ring: Option<Ipv4Net>,
    pub(super) multicast_ring: Option<Ipv4Net>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Port {
    pub(super) kind: Kind,
    pub(super) pci_address: Option<String>,
    pub(super) interface: Option<String>,
    pub(super) socket: Option<PathBuf>,
    pub(super) server: Option<bool>,
    pub(super) mac: Option<String>,
    pub(super) ring_frames: Option<u16>,
    pub(super) prefix_length: u8,
    pub(super) gateway: Option<Ipv4Addr>,
    pub(super) vlan: Option<u16>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Kind {
    Pci,
    #[serde(alias = "net_tap")]
    Tap,
    #[serde(alias = "net_af_packet")]
    AfPacket,
    #[serde(alias = "net_memif")]
    Memif,
    #[serde(alias = "net_null")]
    Null,
    /// The LOCAL port of the appliance's own switch.
    Switch,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Metrics {
    pub(super) listen: SocketAddr,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Healing {
    pub(super) repair_rate: Option<Size>,
    pub(super) repair_delay: Option<Span>,
    pub(super) scrub_interval: Option<Span>,
    pub(super) gc_interval: Option<Span>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Placement {
    pub(super) grace_period: Option<Span>,
    pub(super) partition_records: Option<u64>,
    pub(super) hot_rate: Option<u32>,
}

/// A number of bytes, bare or as text with a unit.
#[derive(Clone, Copy)]
pub struct Size(pub u64);

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse_size(&as_text(deserializer)?).map(Self).map_err(de::Error::custom)
    }
}

/// A duration, in seconds or as text with a unit.
#[derive(Clone, Copy)]
pub(super) struct Span(pub(super) Duration);

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse_duration(&as_text(deserializer)?).map(Self).map_err(de::Error::custom)
    }
}

fn as_text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    })
}
