//! Wires a DPDK port and a store to the engine, and turns it.

use crate::config::{Config, Poll};
use crate::controller::Link;
use crate::device::{self, AnyDevice};
use crate::metrics::{Scrapes, Snapshot};
use crate::random;
use crate::uplink::Uplink;
use anyhow::{Context, Result};
use bidcast_fastpath::dpdk::Eal;
use bidcast_fastpath::engine::Engine;
use bidcast_fastpath::host::Host;
use bidcast_protocol::ids::{NodeId, Session, ShardSet};
use bidcast_protocol::node::Node;
use bidcast_protocol::storage::Storage;
use bidcast_protocol::time::{Duration, Instant, nanos};
use bidcast_protocol::wire::NodeStatus;
use rustix::time::{ClockId, clock_gettime};
use spdk_store::{DeviceSet, Options, Store};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};

/// How long a core that has a CPU of its own goes on polling after its last work. One that shares
/// its CPU sleeps at once: its polling would only delay the process that it waits for.
const SPIN: Duration = Duration::from_micros(200);
/// How often the node's state is looked at, to log its changes.
const REVIEW_EVERY: Duration = Duration::from_millis(500);

pub struct Core {
    engine: Engine<Uplink, DeviceSet<AnyDevice>>,
    /// Readable while a device has a completion.
    completions: Option<OwnedFd>,
    controller: Option<Link>,
    started: Duration,
    spin: Duration,
    turns: u64,
    busy: Duration,
    reviewed: Option<NodeStatus>,
    next_review: Instant,
}

impl Core {
    pub fn start(config: Config) -> Result<Self> {
        let identity = config.identity();
        let Config { node, map, secret, port, host, devices, poll, cpu, tuning, openflow, .. } =
            config;
        // Its threads start before DPDK pins this one, which they would inherit.
        let controller = openflow.map(|it| Link::start(it, &map)).transpose()?;
        let mut options = Options::new(u64::from_le_bytes(random()?));
        options.chunk_bytes_max = map.settings().chunk_bytes;
        let mut needs = port.needs(cpu);
        devices.add_needs(&mut needs, &options);
        let eal = Eal::init(&needs)?;
        let stores = Store::open_cores(devices.open(true)?, &[ShardSet::ALL], identity, options);
        let store = stores.context("can't open the store")?.remove(0);
        let completions = device::watch(store.device().members())?;
        let usage = store.usage();
        tracing::info!(usage.records, usage.chunks, usage.free_bytes, "the store is open");

        let port = Uplink::open(eal, port)?;
        let (ring_bytes, window_bytes) = (port.ring_bytes(), map.settings().window_bytes);
        if ring_bytes < window_bytes as usize {
            tracing::warn!(
                ring_bytes,
                window_bytes,
                "the receive ring is smaller than the window, so bursts may be lost"
            );
        }
        let node = Node::new(node, map, tuning, (secret, Session(random()?)), store)
            .context("can't read the node's state")?;
        let engine = Engine::new(Host::new(port, host, Instant(0))?, node, Instant(0))?;
        let spin = spin(poll, cpu);
        let (started, busy, next_review) = (uptime(), Duration::ZERO, Instant(0));
        Ok(Self {
            engine,
            completions,
            controller,
            started,
            spin,
            turns: 0,
            busy,
            reviewed: None,
            next_review,
        })
    }

    /// Serves until `stop` is set, and then writes a checkpoint, for a quick next start.
    pub fn run(mut self, stop: &AtomicBool, scrapes: &Scrapes) -> Result<()> {
        tracing::info!("serving");
        let (mut last_work, started) = (Instant(0), self.started);
        let clock = move || Instant(nanos(uptime() - started));
        while !stop.load(Ordering::Relaxed) {
            let switched = self.engine.parts_mut().0.turn(clock);
            let turn = self.engine.turn(clock).after(switched);
            let now = if turn.was_busy { clock() } else { turn.began };
            self.turns += 1;
            scrapes.answer(|| self.snapshot(now));
            if let Some(controller) = &mut self.controller {
                controller.exchange(now, self.engine.node_mut());
            }
            if now >= self.next_review {
                self.review(now);
            }
            if turn.was_busy {
                self.busy += now - turn.began;
                last_work = now;
            } else if now - last_work >= self.spin && now < turn.deadline {
                let completions = self.completions.as_ref().map(AsFd::as_fd);
                self.engine.parts_mut().0.wait(completions, turn.deadline - now);
            }
        }
        self.engine.parts_mut().1.checkpoint().context("can't flush the store")
    }

    fn snapshot(&mut self, now: Instant) -> Snapshot {
        let (port, switch) = self.engine.parts_mut().0.statistics();
        let (host, node) = (self.engine.host(), self.engine.node());
        Snapshot {
            port,
            switch,
            host: host.counters(),
            stray_datagrams: self.engine.stray_datagrams(),
            node: *node.counters(),
            status: node.status(now),
            id: node.id(),
            turns: self.turns,
            busy: self.busy,
        }
    }

    fn review(&mut self, now: Instant) {
        self.next_review = now + REVIEW_EVERY;
        let status = self.engine.node().status(now);
        let NodeStatus { epoch, is_leased, fitness, unreachable, usage, progress, .. } = &status;
        if let Some(old) = &self.reviewed {
            if old.epoch != *epoch {
                let map = self.engine.node().map();
                let down: Vec<_> = map
                    .nodes()
                    .iter()
                    .map(|it| it.id.0)
                    .filter(|&it| !map.is_up(NodeId(it)))
                    .collect();
                let leader = status.leader.map(|it| it.0);
                tracing::info!(%epoch, ?down, leader, progress.partitions_behind, "the cluster map has changed");
                if map.node(self.engine.node().id()).is_none() {
                    tracing::warn!("this node is no longer in the cluster, and may be stopped");
                }
            }
            if (old.is_leased, old.fitness, &old.unreachable) != (*is_leased, *fitness, unreachable)
            {
                tracing::info!(is_leased, ?fitness, ?unreachable, "the node's state has changed");
            }
            if old.usage.errors != usage.errors {
                tracing::error!(usage.errors, "the store has met device or checksum errors");
            }
        }
        self.reviewed = Some(status);
    }
}

/// How long an idle core goes on polling.
pub fn spin(poll: Poll, cpu: Option<usize>) -> Duration {
    match (poll, cpu) {
        (Poll::Busy, _) => Duration::MAX,
        (Poll::Adaptive, Some(_)) => SPIN,
        (Poll::Adaptive, None) => Duration::ZERO,
    }
}

/// A monotonic clock that also runs while the machine is suspended, as leases need.
pub fn uptime() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}
