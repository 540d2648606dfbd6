//! The series of `/metrics`. All of them are there from the start.

use super::{Render, SwitchSnapshot};
use bidcast_fastpath::dpdk::PortStatistics;
use bidcast_fastpath::host;
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::node::{self, Event};
use bidcast_protocol::wire::{Fitness, NodeStatus};
use prometheus::{Counter, Gauge, IntCounterVec, Opts, Registry, Result, TextEncoder};
use std::time::Duration;

/// What each core counts.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub host: host::Counters,
    pub stray_datagrams: u64,
    pub passed_frames: u64,
    pub node: node::Counters,
    pub turns: u64,
    pub busy: Duration,
}

impl Tally {
    /// Adds another core's.
    pub fn include(&mut self, other: &Self) {
        self.host.include_drops(&other.host);
        self.stray_datagrams += other.stray_datagrams;
        self.passed_frames += other.passed_frames;
        self.node.include(&other.node);
        self.turns += other.turns;
        self.busy += other.busy;
    }
}

/// A node's numbers at one moment.
pub struct Snapshot {
    pub port: PortStatistics,
    pub switch: Option<SwitchSnapshot>,
    pub tally: Tally,
    pub status: NodeStatus,
    pub id: NodeId,
    pub cores: u8,
}

impl Render for Snapshot {
    fn render(&self) -> Result<String> {
        let registry = Registry::new_custom(Some("bidcast".into()), None)?;
        let count = |name: &str, help: &str, value: f64| {
            let counter = Counter::new(format!("{name}_total"), help)?;
            counter.inc_by(value);
            registry.register(Box::new(counter))
        };
        count(
            "loop_busy_seconds",
            "Time in turns of the loop that did work, on all cores",
            self.tally.busy.as_secs_f64(),
        )?;
        let events = Event::ALL.iter().map(|&event| (event.describe(), self.tally.node.get(event)));
        for ((name, help), value) in events.chain(self.counters()) {
            count(name, help, value as f64)?;
        }
        for ((name, help), value) in self.gauges() {
            let gauge = Gauge::new(name, help)?;
            gauge.set(value as f64);
            registry.register(Box::new(gauge))?;
        }
        let options = Opts::new("frames_dropped_total", "Frames that the host stack dropped");
        let drops = IntCounterVec::new(options, &["reason"])?;
        let reasons = self.tally.host.drops().map(|(reason, count)| (reason.name(), count));
        for (reason, count) in reasons.chain([("other_port", self.tally.stray_datagrams)]) {
            drops.get_metric_with_label_values(&[reason])?.inc_by(count);
        }
        registry.register(Box::new(drops))?;
        self.switch.iter().try_for_each(|switch| switch.register(&registry))?;
        TextEncoder::new().encode_to_string(&registry.gather())
    }
}

impl Snapshot {
    fn counters(&self) -> impl Iterator<Item = ((&'static str, &'static str), u64)> {
        let Self { port, tally: Tally { host, passed_frames, .. }, status, .. } = self;
        [
            (("loop_turns", "Turns of the loop"), self.tally.turns),
            (("frames_steered", "Frames that one core passed to another"), *passed_frames),
            (("port_received_frames", "Frames received"), port.received_frames),
            (("port_received_bytes", "Bytes of frames received"), port.received_bytes),
            (("port_sent_frames", "Frames sent"), port.sent_frames),
            (("port_sent_bytes", "Bytes of frames sent"), port.sent_bytes),
            (("port_missed_frames", "Frames lost to a full receive ring"), port.missed_frames),
            (("port_receive_errors", "Damaged frames"), port.receive_errors),
            (("port_send_errors", "Frames that could not be sent"), port.send_errors),
            (
                ("port_buffer_shortages", "Times that receiving found no buffer"),
                port.buffer_shortages,
            ),
            (("igmp_reports_sent", "IGMP reports and leaves"), host.igmp_reports_sent),
            (("igmp_queries_received", "IGMP queries from others"), host.igmp_queries_received),
            (("store_errors", "Device errors and checksum failures"), status.usage.errors),
            (
                ("repaired_bytes", "Bytes of records and chunks copied for repair"),
                status.progress.repaired_bytes,
            ),
        ]
        .into_iter()
    }

    fn gauges(&self) -> impl Iterator<Item = ((&'static str, &'static str), u64)> {
        let NodeStatus { usage, fitness, epoch, is_leased, leader, unreachable, progress, .. } =
            &self.status;
        let takes_puts = *fitness == Fitness::Fit && *is_leased;
        [
            (("cores", "The cores of the fast path"), self.cores.into()),
            (("epoch", "The number of the cluster map"), epoch.0.into()),
            (("takes_puts", "1 if this node can take puts"), takes_puts.into()),
            (("leased", "1 while this node is admitted and has a lease"), (*is_leased).into()),
            (("leader", "1 on Raft's leader"), (*leader == Some(self.id)).into()),
            (
                ("peers_unreachable", "Peers that are out of touch, up to 9"),
                unreachable.len() as u64,
            ),
            (
                ("partitions_behind", "Partitions that this node is catching up in"),
                progress.partitions_behind.into(),
            ),
            (
                ("chunks_short", "Chunks that this node's survey found short of copies"),
                progress.chunks_short,
            ),
            (("scrubbing", "1 during a scrub"), progress.scrub_percent.is_some().into()),
            (("store_failed", "1 if a write or a flush has failed"), usage.failed.into()),
            (("store_capacity_bytes", "The size of the device"), usage.capacity_bytes),
            (("store_free_bytes", "Room for new data"), usage.free_bytes),
            (("store_live_bytes", "Bytes of chunks and of current records"), usage.live_bytes),
            (("store_records", "Current records"), usage.records),
            (("store_chunks", "Chunks"), usage.chunks),
            (("store_tombstones", "Deleted keys that are still remembered"), usage.tombstones),
            (
                ("store_damaged", "Records and chunks that are lost here and not mended"),
                usage.damaged,
            ),
        ]
        .into_iter()
    }
}
