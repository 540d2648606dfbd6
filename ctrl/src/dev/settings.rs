//! The flags of `up`, and the settings that a cluster keeps for life.

use super::{usage, wiring};
use anyhow::Result;
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::limits::{GROUP_SIZE_MAX, MTU_MAX, MTU_MIN};
use bidcast_protocol::map;
use bidcast_protocol::units::parse_size;
use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};

const NODES_DEFAULT: u16 = 3;
const NODES_MAX: u16 = 64;
/// An appliance has 31 ports at most, and the client takes one.
const EMBEDDED_NODES_MAX: u16 = 30;
const RING_MIN: usize = 3;
const STORE_BYTES_DEFAULT: u64 = 16 << 30;
const STORE_BYTES_MIN: u64 = 16 << 20;
const STORE_BYTES_MAX: u64 = 1 << 50;

/// How an appliance is attached to the switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum PortKind {
    AfPacket,
    Tap,
    Memif,
}

/// What joins the appliances and the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SwitchKind {
    /// A Linux bridge
    Bridge,
    /// Open vSwitch's userspace datapath
    Ovs,
    /// An appliance that stores nothing
    Embedded,
    /// None: each node is a switch, cabled to its two neighbours
    Ring,
    /// Such a ring, with Open vSwitch in it
    Mixed,
}

impl SwitchKind {
    /// Whether the nodes are switches.
    pub fn is_ring(self) -> bool {
        matches!(self, Self::Ring | Self::Mixed)
    }

    pub fn has_ovs(self) -> bool {
        matches!(self, Self::Ovs | Self::Mixed)
    }
}

/// How a message reaches several nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FabricKind {
    Multicast,
    Unicast,
    Openflow,
}

/// What the user asks of a cluster. One that exists must already match.
#[derive(Debug, Default, Args)]
pub struct Flags {
    /// The number of appliances [default: 3]
    #[arg(long, value_name = "N")]
    nodes: Option<u16>,
    /// The size of each appliance's sparse store file [default: 16GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    store_size: Option<u64>,
    /// The appliances' DPDK driver [default: af_packet]
    #[arg(long)]
    port: Option<PortKind>,
    /// What joins the appliances and the client [default: bridge, or embedded for openflow or memif]
    #[arg(long)]
    switch: Option<SwitchKind>,
    /// How a message reaches several nodes [default: multicast on a bridge, or else openflow]
    #[arg(long)]
    fabric: Option<FabricKind>,
    /// Have the openflow fabric's rules rewrite no address
    #[arg(long)]
    output_only: bool,
    /// The largest IP packet [default: 9000, or 1500 with tap]
    #[arg(long, value_name = "BYTES")]
    mtu: Option<u16>,
    /// The copies of each record and chunk, at most one on each node [default: 3]
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// Finish a chunk's put once this many copies are flushed [default: all]
    #[arg(long, value_name = "K")]
    chunk_acks: Option<u8>,
    /// The size of the chunks that objects are cut into [default: 1MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    chunk_size: Option<u64>,
}

/// The flags of a cluster's first `up`, with the gaps filled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// The cluster's identity, in hexadecimal.
    pub id: String,
    pub nodes: u16,
    pub store_bytes: u64,
    pub port: PortKind,
    pub switch: SwitchKind,
    pub fabric: FabricKind,
    #[serde(default)]
    pub output_only: bool,
    pub mtu: u16,
    pub replicas: u8,
    pub chunk_acks: Option<u8>,
    pub chunk_bytes: u64,
}

impl Settings {
    /// Gives each flag that was left out a value that fits the others.
    pub fn new(id: String, flags: &Flags) -> Result<Self> {
        let defaults = map::Settings::default();
        let port = flags.port.unwrap_or(PortKind::AfPacket);
        let acks = flags.chunk_acks.filter(|&acks| usize::from(acks) <= GROUP_SIZE_MAX);
        let replicas = flags.replicas.unwrap_or(defaults.replicas.max(acks.unwrap_or(0)));
        let asked_fabric = flags.fabric.or(flags.output_only.then_some(FabricKind::Openflow));
        let switch = flags.switch.unwrap_or(match asked_fabric {
            Some(FabricKind::Openflow) => SwitchKind::Embedded,
            _ if port == PortKind::Memif => SwitchKind::Embedded,
            _ => SwitchKind::Bridge,
        });
        let fabric = asked_fabric.unwrap_or(match switch {
            SwitchKind::Bridge => FabricKind::Multicast,
            _ => FabricKind::Openflow,
        });
        let settings = Self {
            id,
            nodes: flags.nodes.unwrap_or(NODES_DEFAULT.max(replicas.into())),
            store_bytes: flags.store_size.unwrap_or(STORE_BYTES_DEFAULT),
            port,
            switch,
            fabric,
            output_only: flags.output_only,
            mtu: flags.mtu.unwrap_or(if port == PortKind::Tap { MTU_MIN } else { MTU_MAX }),
            replicas,
            chunk_acks: flags.chunk_acks,
            chunk_bytes: flags.chunk_size.unwrap_or(defaults.chunk_bytes.into()),
        };
        settings.validate().map_err(usage)?;
        Ok(settings)
    }

    /// Refuses what no appliance would start with.
    pub fn validate(&self) -> Result<(), String> {
        if self.port == PortKind::Memif && self.switch != SwitchKind::Embedded {
            return Err("--port memif shares memory with its switch, which must be embedded".into());
        }
        let (switch, is_openflow) = (name(self.switch), self.fabric == FabricKind::Openflow);
        if is_openflow && self.switch == SwitchKind::Bridge {
            return Err("--switch bridge speaks no OpenFlow, which the openflow fabric needs; \
                        use ovs, embedded or ring"
                .into());
        }
        if self.output_only && !is_openflow {
            return Err(format!(
                "--output-only is for --fabric openflow, not {}",
                name(self.fabric)
            ));
        }
        if self.switch.is_ring() && self.port != PortKind::AfPacket {
            return Err(format!("--port must be af_packet with --switch {switch}"));
        }
        if self.switch.is_ring() && wiring::switches(self).len() < RING_MIN {
            return Err(format!("--switch {switch} needs {RING_MIN} switches, so more --nodes"));
        }
        if self.port == PortKind::Tap && self.mtu > MTU_MIN {
            return Err(format!("--port tap carries an MTU of {MTU_MIN} only, not {}", self.mtu));
        }
        let chunk_size = size_text(self.chunk_bytes);
        let shared = map::Settings {
            mtu: self.mtu,
            replicas: self.replicas,
            chunk_acks: self.chunk_acks,
            chunk_bytes: u32::try_from(self.chunk_bytes)
                .map_err(|_| format!("--chunk-size {chunk_size} is too large"))?,
            ..map::Settings::default()
        };
        shared.validate().map_err(|error| format!("--{}", error.to_string().replace('_', "-")))?;
        if !(1..=NODES_MAX).contains(&self.nodes) {
            return Err(format!("--nodes is {}, but must be from 1 to {NODES_MAX}", self.nodes));
        }
        if self.switch == SwitchKind::Embedded && self.nodes > EMBEDDED_NODES_MAX {
            return Err(format!("--switch embedded has ports for {EMBEDDED_NODES_MAX} nodes only"));
        }
        if !(STORE_BYTES_MIN..=STORE_BYTES_MAX).contains(&self.store_bytes) {
            let [size, min, max] =
                [self.store_bytes, STORE_BYTES_MIN, STORE_BYTES_MAX].map(size_text);
            return Err(format!("--store-size is {size}, but must be from {min} to {max}"));
        }
        Ok(())
    }

    /// Says, for each flag that differs from these settings, what the cluster has instead.
    pub fn contradictions(&self, flags: &Flags) -> Vec<String> {
        let acks = |acks: Option<u8>| acks.map_or("all".into(), |acks| acks.to_string());
        let on_off = |is_on| if is_on { "on" } else { "off" }.into();
        let differences = [
            difference("nodes", flags.nodes, self.nodes, |count| count.to_string()),
            difference("store-size", flags.store_size, self.store_bytes, size_text),
            difference("port", flags.port, self.port, name),
            difference("switch", flags.switch, self.switch, name),
            difference("fabric", flags.fabric, self.fabric, name),
            difference("output-only", flags.output_only.then_some(true), self.output_only, on_off),
            difference("mtu", flags.mtu, self.mtu, |mtu| mtu.to_string()),
            difference("replicas", flags.replicas, self.replicas, |count| count.to_string()),
            difference("chunk-acks", flags.chunk_acks.map(Some), self.chunk_acks, acks),
            difference("chunk-size", flags.chunk_size, self.chunk_bytes, size_text),
        ];
        differences.into_iter().flatten().collect()
    }

    /// A standalone switch is a learning bridge, and a secure one does only what its rules say.
    pub fn fail_mode(&self) -> &'static str {
        if self.fabric == FabricKind::Openflow { "secure" } else { "standalone" }
    }

    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (1..=self.nodes).map(NodeId)
    }
}

fn difference<T: PartialEq>(
    flag: &str,
    asked: Option<T>,
    kept: T,
    show: impl Fn(T) -> String,
) -> Option<String> {
    let asked = asked.filter(|asked| *asked != kept)?;
    Some(format!("--{flag} {}, not {}", show(kept), show(asked)))
}

/// A value as its flag spells it.
pub fn name(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

/// A size in the largest unit that keeps it exact.
pub fn size_text(bytes: u64) -> String {
    let units = [(50, "PiB"), (40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    match units.iter().find(|(shift, _)| bytes != 0 && bytes.trailing_zeros() >= *shift) {
        Some((shift, unit)) => format!("{}{unit}", bytes >> shift),
        None => bytes.to_string(),
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::exit::UsageError;
    use clap::{Command, FromArgMatches};

    fn flags(line: &str) -> Flags {
        let command = Flags::augment_args(Command::new("up").no_binary_name(true));
        Flags::from_arg_matches(&command.try_get_matches_from(line.split_whitespace()).unwrap())
            .unwrap()
    }

    pub fn settings(line: &str) -> Settings {
        Settings::new("ab".repeat(16), &flags(line)).unwrap()
    }

    #[test]
    fn flags_left_out_fit_the_others() {
        let plain = settings("");
        assert_eq!((plain.nodes, plain.port, plain.mtu), (3, PortKind::AfPacket, 9000));
        assert_eq!((plain.store_bytes, plain.replicas, plain.chunk_acks), (16 << 30, 3, None));
        assert_eq!(settings("--port tap").mtu, 1500);
        assert_eq!(settings("--replicas 5").nodes, 5);
        assert_eq!(settings("--nodes 1").replicas, 3);
        let any_four = settings("--chunk-acks 4");
        assert_eq!((any_four.nodes, any_four.replicas), (4, 4));
        for (line, switch, fabric) in [
            ("", SwitchKind::Bridge, FabricKind::Multicast),
            ("--fabric unicast", SwitchKind::Bridge, FabricKind::Unicast),
            ("--fabric openflow", SwitchKind::Embedded, FabricKind::Openflow),
            ("--output-only", SwitchKind::Embedded, FabricKind::Openflow),
            ("--port memif", SwitchKind::Embedded, FabricKind::Openflow),
            ("--switch ovs", SwitchKind::Ovs, FabricKind::Openflow),
            ("--switch ring --fabric multicast", SwitchKind::Ring, FabricKind::Multicast),
        ] {
            assert_eq!((settings(line).switch, settings(line).fabric), (switch, fabric), "{line}");
        }
    }

    #[test]
    fn bad_flags_are_refused_by_name() {
        for line in [
            "--nodes 0",
            "--nodes 65",
            "--store-size 15MiB",
            "--store-size 9000P",
            "--port memif --switch ovs",
            "--port tap --mtu 9000",
            "--port tap --switch ring",
            "--switch ring --nodes 2",
            "--switch bridge --fabric openflow",
            "--switch embedded --nodes 31",
            "--switch bridge --output-only",
            "--output-only --fabric unicast",
            "--mtu 1499",
            "--mtu 9001",
            "--replicas 0",
            "--replicas 200",
            "--chunk-acks 1",
            "--chunk-acks 200",
            "--chunk-acks 3 --replicas 2",
            "--chunk-size 1k",
            "--chunk-size 4097MiB",
        ] {
            let error = Settings::new(String::new(), &flags(line)).unwrap_err();
            assert!(error.is::<UsageError>(), "{line}");
            assert!(error.to_string().starts_with(line.split(' ').next().unwrap()), "{error}");
        }
    }

    #[test]
    fn only_flags_that_differ_contradict() {
        let kept = settings("--nodes 5 --port tap");
        for line in ["", "--nodes 5", "--mtu 1500 --store-size 16384m --fabric multicast"] {
            assert_eq!(kept.contradictions(&flags(line)), [""; 0], "{line}");
        }
        assert_eq!(
            kept.contradictions(&flags("--nodes 3 --port af_packet --chunk-acks 2")),
            ["--nodes 5, not 3", "--port tap, not af_packet", "--chunk-acks all, not 2"]
        );
    }

    #[test]
    fn sizes_are_written_exactly() {
        assert_eq!(size_text(16 << 30), "16GiB");
        for bytes in [0, 1, 1536, 3 << 19, 20_000_000, (1 << 30) + 1, 1 << 50] {
            assert_eq!(parse_size(&size_text(bytes)), Ok(bytes));
        }
    }
}
