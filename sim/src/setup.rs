//! What a simulated cluster is made of.

use crate::switches::Wiring;
use bidcast_protocol::map::{Fabric, Rings, Settings};
use bidcast_protocol::node::Tuning;
use bidcast_protocol::time::{Duration, Rate};
use spdk_store::{Options, Speed};

/// What a cluster is made of.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// The source of all chance.
    pub seed: u64,
    /// The number of founders. Their ids count from 1.
    pub nodes: u16,
    /// The machines that are cabled, and may be added later. Their ids follow the founders'.
    pub spares: u16,
    /// The number of failure domains, which the nodes are dealt to in turn.
    pub domains: u16,
    /// The cluster's settings.
    pub settings: Settings,
    /// The switches, in the `openflow` fabric.
    pub wiring: Wiring,
    /// The cores of each node, at most the cluster's lanes.
    pub cores: u8,
    /// At each start, a node takes any number of cores up to that.
    pub varies_cores: bool,
    /// The size of each founder's disk.
    pub disk_bytes: u64,
    /// The speed of each disk.
    pub disk_speed: Speed,
    /// The most chunk data that a store gives its disk at once.
    pub disk_queue_bytes: usize,
    /// A shorter frame takes as long on a link as one of this length.
    pub frame_bytes_min: u64,
    /// The plain switch takes an ARP request only to the station that it asks for. Flooding them
    /// takes most of the time in which a large cluster is simulated.
    pub suppresses_arp: bool,
    /// The stores have few buffers, and write checkpoints often.
    pub has_small_stores: bool,
    /// Each node's background work.
    pub tuning: Tuning,
    /// [`crate::World::log`] prints, and so does each new map.
    pub is_verbose: bool,
}

impl Setup {
    /// Nodes in a domain each, with the default settings and disks of 1 GB/s.
    pub fn new(seed: u64, nodes: u16) -> Self {
        let (latency, jitter) = (Duration::from_micros(50), Duration::from_micros(50));
        let disk_speed = Speed { latency, jitter, bandwidth: Rate(1_000_000_000) };
        Self {
            seed,
            nodes,
            spares: 0,
            domains: u16::MAX,
            settings: Settings::default(),
            wiring: Wiring::default(),
            cores: 1,
            varies_cores: false,
            disk_bytes: 1 << 30,
            disk_speed,
            disk_queue_bytes: Options::new(0).writing_bytes_max,
            frame_bytes_min: 0,
            suppresses_arp: false,
            has_small_stores: false,
            tuning: Tuning::default(),
            is_verbose: false,
        }
    }

    /// The same in the `openflow` fabric.
    pub fn on_switches(mut self, wiring: Wiring) -> Self {
        let [unicast, multicast] =
            ["10.0.64.0/20", "10.0.80.0/20"].map(|it| it.parse().expect("a prefix"));
        (self.settings.fabric, self.settings.rings) =
            (Fabric::Openflow, Some(Rings { unicast, multicast }));
        Self { wiring, ..self }
    }
}
