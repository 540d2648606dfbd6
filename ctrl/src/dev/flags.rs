//! The flags of `up`: the settings that they make, and where they differ from a cluster's.

use super::changes::Changes;
use super::settings::{FabricKind, PortKind, Settings, SwitchKind, name, size_text};
use super::{tree, usage};
use anyhow::Result;
use bidcast_protocol::limits::{GROUP_SIZE_MAX, MTU_MAX, MTU_MIN};
use bidcast_protocol::map;
use bidcast_protocol::units::parse_size;
use clap::Args;

const NODES_DEFAULT: u16 = 3;
const STORE_BYTES_DEFAULT: u64 = 16 << 30;

/// What the user asks of a cluster. One that exists must already match.
#[derive(Debug, Default, Args)]
pub struct Flags {
    /// The number of appliances that found the cluster [default: 3]
    #[arg(long, value_name = "N")]
    nodes: Option<u16>,
    /// The size of each appliance's sparse store file, or sizes to deal to them in turn [default: 16GiB]
    #[arg(long, value_name = "SIZE[,SIZE...]", value_parser = parse_size, value_delimiter = ',')]
    store_size: Option<Vec<u64>>,
    /// The cores of each appliance, and the cluster's lanes [default: 1]
    #[arg(long, value_name = "N")]
    cores: Option<u8>,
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
        let store_sizes = flags.store_size.clone().unwrap_or(vec![STORE_BYTES_DEFAULT]);
        let fewest = if switch == SwitchKind::Tree { tree::EDGES } else { NODES_DEFAULT };
        let sized = u16::try_from(store_sizes.len()).unwrap_or(u16::MAX);
        let settings = Self {
            id,
            nodes: flags.nodes.unwrap_or(fewest.max(replicas.into()).max(sized)),
            store_sizes,
            cores: flags.cores.unwrap_or(1),
            port,
            switch,
            fabric,
            output_only: flags.output_only,
            mtu: flags.mtu.unwrap_or(if port == PortKind::Tap { MTU_MIN } else { MTU_MAX }),
            replicas,
            chunk_acks: flags.chunk_acks,
            chunk_bytes: flags.chunk_size.unwrap_or(defaults.chunk_bytes.into()),
            changes: Changes::default(),
        };
        settings.validate().map_err(usage)?;
        Ok(settings)
    }

    /// Says, for each flag that differs from these settings, what the cluster has instead.
    pub fn contradictions(&self, flags: &Flags) -> Vec<String> {
        let acks = |acks: Option<u8>| acks.map_or("all".into(), |acks| acks.to_string());
        let on_off = |is_on| if is_on { "on" } else { "off" }.into();
        let sizes =
            |sizes: &Vec<u64>| Vec::from_iter(sizes.iter().copied().map(size_text)).join(",");
        // The number of nodes that it has now describes it as well as that of its founders.
        let nodes = flags.nodes.filter(|&count| usize::from(count) != self.members().count());
        let differences = [
            difference("nodes", nodes, self.nodes, |count| count.to_string()),
            difference("store-size", flags.store_size.as_ref(), &self.store_sizes, sizes),
            difference("cores", flags.cores, self.cores, |count| count.to_string()),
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

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::dev::settings::tests::settings;
    use crate::exit::UsageError;
    use bidcast_protocol::ids::NodeId;
    use clap::{Command, FromArgMatches};

    pub fn flags(line: &str) -> Flags {
        let command = Flags::augment_args(Command::new("up").no_binary_name(true));
        Flags::from_arg_matches(&command.try_get_matches_from(line.split_whitespace()).unwrap())
            .unwrap()
    }

    #[test]
    fn flags_left_out_fit_the_others() {
        let plain = settings("");
        assert_eq!((plain.nodes, plain.port, plain.mtu), (3, PortKind::AfPacket, 9000));
        assert_eq!((plain.store_bytes(NodeId(3)), plain.replicas), (16 << 30, 3));
        assert_eq!(plain.chunk_acks, None);
        assert_eq!(settings("--store-size 1g,1g,2g,2g,4g").nodes, 5);
        assert_eq!(settings("--switch tree").nodes, 4);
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
            "--store-size 1g,1k",
            "--store-size 1g,2g --nodes 1",
            "--port memif --switch tree",
            "--port memif --switch ovs",
            "--port tap --mtu 9000",
            "--port tap --switch ring",
            "--switch ring --nodes 2",
            "--switch bridge --fabric openflow",
            "--switch embedded --nodes 31",
            "--switch bridge --output-only",
            "--output-only --fabric unicast",
            "--cores 0",
            "--cores 17",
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
    fn a_grown_cluster_answers_to_its_first_size_and_its_present_one() {
        let mut kept = settings("--store-size 1g,2g");
        kept.changes.added = vec![1 << 30; 3];
        kept.changes.removed.insert(NodeId(1));
        for line in ["--nodes 3 --store-size 1g,2g", "--nodes 5"] {
            assert_eq!(kept.contradictions(&flags(line)), [""; 0], "{line}");
        }
        assert_eq!(
            kept.contradictions(&flags("--nodes 6 --store-size 1g")),
            ["--nodes 3, not 6", "--store-size 1GiB,2GiB, not 1GiB"]
        );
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
}
