//! The embedded switch's series.

use super::Render;
use bidcast_fastpath::dpdk::PortStatistics;
use openflow_agent::codec::port;
use openflow_agent::switch::{Counters, PortReport};
use prometheus::{
    Counter, Gauge, GaugeVec, IntCounter, IntCounterVec, Opts, Registry, Result, TextEncoder,
};
use std::time::Duration;

/// A switch's numbers at one moment.
pub struct SwitchSnapshot {
    pub counters: Counters,
    /// LOCAL last.
    pub ports: Vec<PortReport>,
    /// In the same order. For LOCAL it is the kernel's tap, if there is one.
    pub drivers: Vec<PortStatistics>,
}

/// The numbers of an appliance that stores nothing.
pub struct LoneSwitchSnapshot {
    pub switch: SwitchSnapshot,
    pub turns: u64,
    pub busy: Duration,
}

impl Render for LoneSwitchSnapshot {
    fn render(&self) -> Result<String> {
        let registry = Registry::new_custom(Some("bidcast".into()), None)?;
        let busy =
            Counter::new("loop_busy_seconds_total", "Time in turns of the loop that did work")?;
        busy.inc_by(self.busy.as_secs_f64());
        registry.register(Box::new(busy))?;
        count(&registry, "loop_turns_total", "Turns of the loop", self.turns)?;
        self.switch.register(&registry)?;
        TextEncoder::new().encode_to_string(&registry.gather())
    }
}

fn count(registry: &Registry, name: &str, help: &str, value: u64) -> Result<()> {
    let counter = IntCounter::new(name, help)?;
    counter.inc_by(value);
    registry.register(Box::new(counter))
}

impl SwitchSnapshot {
    /// The sums over the real ports.
    pub fn totals(&self) -> PortStatistics {
        let real = self.drivers.iter().take(self.ports.len().saturating_sub(1));
        let sum = |field: fn(&PortStatistics) -> u64| real.clone().map(field).sum();
        PortStatistics {
            received_frames: sum(|it| it.received_frames),
            received_bytes: sum(|it| it.received_bytes),
            sent_frames: sum(|it| it.sent_frames),
            sent_bytes: sum(|it| it.sent_bytes),
            missed_frames: sum(|it| it.missed_frames),
            receive_errors: sum(|it| it.receive_errors),
            send_errors: sum(|it| it.send_errors),
            buffer_shortages: sum(|it| it.buffer_shortages),
        }
    }

    pub(super) fn register(&self, registry: &Registry) -> Result<()> {
        let it = &self.counters;
        for (name, help, value) in [
            ("cache_hits", "Lookups that the flow cache answered", it.cache_hits),
            ("cache_misses", "Lookups that the flow cache could not answer", it.cache_misses),
            ("packet_ins", "Packet-ins queued for a controller", it.packet_ins),
            (
                "packet_ins_dropped",
                "Packet-ins that a controller was too slow for",
                it.packet_ins_dropped,
            ),
            ("messages", "OpenFlow messages received", it.messages),
            ("refusals", "OpenFlow messages answered with an error", it.refusals),
        ] {
            count(registry, &format!("switch_{name}_total"), help, value)?;
        }
        for (name, help, value) in [
            ("rules", "Rules in all tables", it.rules),
            ("groups", "Groups", it.groups),
            ("meters", "Meters", it.meters),
            ("connections", "Open OpenFlow connections", it.connections),
            ("has_controller", "1 while a controller is connected", it.has_controller.into()),
        ] {
            let gauge = Gauge::new(format!("switch_{name}"), help)?;
            gauge.set(value as f64);
            registry.register(Box::new(gauge))?;
        }
        let options =
            Opts::new("switch_packets_dropped_total", "Packets that the pipeline dropped");
        let drops = IntCounterVec::new(options, &["reason"])?;
        for (reason, value) in [
            ("unmatched", it.unmatched),
            ("metered", it.metered),
            ("ttl", it.expired),
            ("over_budget", it.over_budget),
        ] {
            drops.get_metric_with_label_values(&[reason])?.inc_by(value);
        }
        registry.register(Box::new(drops))?;
        self.register_ports(registry)
    }

    fn register_ports(&self, registry: &Registry) -> Result<()> {
        type Read = fn(&PortReport, &PortStatistics) -> u64;
        let counters: [(&str, &str, Read); 6] = [
            ("received_frames", "Frames received", |it, _| it.received.packets),
            ("received_bytes", "Bytes of frames received", |it, _| it.received.bytes),
            ("sent_frames", "Frames handed over for sending", |it, _| it.sent.packets),
            ("sent_bytes", "Bytes of frames handed over for sending", |it, _| it.sent.bytes),
            (
                "receive_drops",
                "Frames lost to a full ring, or refused by the port's state",
                |it, driver| it.receive_drops + driver.missed_frames + driver.receive_errors,
            ),
            ("send_drops", "Frames that could not be sent", |it, driver| {
                it.send_drops + driver.send_errors
            }),
        ];
        let labels = |it: &PortReport| match it.description.number {
            port::LOCAL => ["LOCAL".into(), it.description.name.clone()],
            number => [number.to_string(), it.description.name.clone()],
        };
        for (name, help, read) in counters {
            let options = Opts::new(format!("switch_port_{name}_total"), help);
            let series = IntCounterVec::new(options, &["port", "name"])?;
            for (index, port) in self.ports.iter().enumerate() {
                let driver = self.drivers.get(index).copied().unwrap_or_default();
                series.get_metric_with_label_values(&labels(port))?.inc_by(read(port, &driver));
            }
            registry.register(Box::new(series))?;
        }
        for (name, help, bit) in [
            ("live", "1 while the port has a link and forwards", port::STATE_LIVE),
            ("blocked", "1 while spanning tree blocks the port", port::STATE_BLOCKED),
        ] {
            let series =
                GaugeVec::new(Opts::new(format!("switch_port_{name}"), help), &["port", "name"])?;
            for port in &self.ports {
                let is_set = port.description.state & bit != 0;
                series.get_metric_with_label_values(&labels(port))?.set(u8::from(is_set).into());
            }
            registry.register(Box::new(series))?;
        }
        Ok(())
    }
}
