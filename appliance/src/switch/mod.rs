//! Wires DPDK ports and OpenFlow channels to the embedded switch.

mod channels;
mod faults;

use crate::config::{SwitchAlone, SwitchConfig};
use crate::core::{spin, uptime};
use crate::metrics::{LoneSwitchSnapshot, Scrapes, SwitchSnapshot};
use anyhow::{Context, Result};
use bidcast_fastpath::dpdk::{DpdkPort, Eal, EalConfig};
use bidcast_fastpath::engine::Turn;
use bidcast_fastpath::port::Port;
use bidcast_fastpath::switch::{Local, Member, SwitchPort};
use bidcast_protocol::time::{Duration, Instant, nanos};
use channels::Channels;
use faults::FaultFile;
use openflow_agent::switch::Config;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, Ordering};

pub struct Embedded {
    pub port: SwitchPort<DpdkPort>,
    pub ring_bytes: usize,
    channels: Channels,
}

impl Embedded {
    pub fn open(eal: Eal, config: SwitchConfig) -> Result<Self> {
        let SwitchConfig { fail_mode, spanning_tree, sizes, address, .. } = config;
        let mut members = Vec::new();
        for (port, (name, is_edge)) in config.ports.iter().zip(config.members) {
            let port = DpdkPort::open(eal, port).with_context(|| format!("switch port {name}"))?;
            members.push(Member { port, name, is_edge });
        }
        let mac = config.mac.or(members.first().map(|it| it.port.mac())).unwrap_or_default();
        let tap = config.ports.get(members.len());
        let kernel = tap.map(|tap| DpdkPort::open_kernel_tap(eal, tap, mac, address));
        let local =
            Local { store: config.udp_ports, kernel: kernel.transpose().context("kernel_tap")? };
        let of_mac = mac.0.iter().fold(0, |id, &octet| id << 8 | u64::from(octet));
        let datapath_id = config.datapath_id.unwrap_or(of_mac);
        tracing::info!(%mac, "the switch's datapath id is {datapath_id:016x}");
        let settings = Config { datapath_id, mac, fail_mode, spanning_tree, sizes };
        Ok(Self {
            ring_bytes: members.iter().map(|it| it.port.ring_bytes()).min().unwrap_or(0),
            port: SwitchPort::new(Instant(0), settings, members, local),
            channels: Channels::open(config.endpoints, config.tls.as_ref())?,
        })
    }

    pub fn turn(&mut self, now: Instant) -> Turn {
        let has_heard = self.channels.receive(now, self.port.switch_mut());
        let turn = self.port.turn(now);
        let has_spoken = self.channels.send(self.port.switch_mut());
        Turn { was_busy: turn.was_busy || has_heard || has_spoken, ..turn }
    }

    /// Sleeps until a frame or a message arrives, `also` is readable, or `timeout` has passed.
    pub fn wait(&mut self, also: Option<BorrowedFd<'_>>, timeout: Duration) {
        // What the host stack has sent since the last turn may have come back, or made a packet-in.
        if self.channels.send(self.port.switch_mut()) || self.port.has_local_frames() {
            return;
        }
        let bell = self.channels.bell();
        let descriptors = [bell, also.unwrap_or(bell)];
        DpdkPort::wait_for_any(self.port.ports_mut(), &descriptors, timeout);
        self.channels.silence_bell();
    }

    pub fn snapshot(&mut self) -> SwitchSnapshot {
        let drivers = self.port.ports_mut().map(DpdkPort::statistics).collect();
        let switch = self.port.switch();
        SwitchSnapshot { counters: switch.counters(), ports: switch.ports().collect(), drivers }
    }
}

/// Runs an appliance that stores nothing, until `stop` is set.
pub fn run_alone(config: SwitchAlone, stop: &AtomicBool, scrapes: &Scrapes) -> Result<()> {
    let names = config.switch.members.iter().map(|(name, _)| name.clone()).collect();
    let fault_file = config.faults.map(|path| FaultFile::watch(path, names)).transpose()?;
    let eal = Eal::init(&EalConfig::for_ports(&config.switch.ports, config.cpu))?;
    let mut switch = Embedded::open(eal, config.switch)?;
    tracing::info!("serving");
    let (spin, started) = (spin(config.poll, config.cpu), uptime());
    let clock = || Instant(nanos(uptime() - started));
    let (mut now, mut last_work, mut turns, mut busy) = (clock(), Instant(0), 0, Duration::ZERO);
    while !stop.load(Ordering::Relaxed) {
        if let Some(faults) = fault_file.as_ref().and_then(FaultFile::poll) {
            switch.port.set_faults(faults);
        }
        let turn = switch.turn(now);
        turns += 1;
        scrapes.answer(|| LoneSwitchSnapshot { switch: switch.snapshot(), turns, busy });
        if !turn.was_busy && now - last_work >= spin && now < turn.deadline {
            switch.wait(None, turn.deadline - now);
        }
        now = clock();
        if turn.was_busy {
            busy += now - turn.began;
            last_work = now;
        }
    }
    Ok(())
}
