//! Turns one core's engine, and lets it sleep.

use crate::bell::Bell;
use crate::config::Poll;
use crate::controller::Link;
use crate::device::{self, AnyDevice};
use crate::metrics::{Scrapes, Snapshot, Tally};
use crate::uplink::Uplink;
use anyhow::{Context, Result};
use bidcast_fastpath::dpdk::Mbuf;
use bidcast_fastpath::engine::Engine;
use bidcast_fastpath::host::{Host, HostConfig};
use bidcast_fastpath::steering::{Steered, Steering};
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::node::Node;
use bidcast_protocol::time::{Duration, Instant, nanos};
use bidcast_protocol::wire::NodeStatus;
use crossbeam_queue::ArrayQueue;
use rustix::time::{ClockId, clock_gettime};
use spdk_store::{DeviceSet, Store};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// How long a core that has a CPU of its own goes on polling after its last work. One that shares
/// its CPU sleeps at once: its polling would only delay the process that it waits for.
const SPIN: Duration = Duration::from_micros(200);
/// How often the node's state is looked at, to log its changes.
const REVIEW_EVERY: Duration = Duration::from_millis(500);
/// How often a core after the first posts its numbers.
const TALLY_EVERY: Duration = Duration::from_millis(10);

/// What a core is made of, besides its port. It can be sent to the core's thread.
pub struct Outfit {
    pub node: Node<Store<DeviceSet<AnyDevice>>>,
    pub steering: Steering<Mbuf>,
    pub bell: Arc<Bell>,
    pub host: HostConfig,
    pub spin: Duration,
    /// The [`uptime`] that all cores count their time from.
    pub started: Duration,
}

/// What a core does between its turns.
pub enum Duties<'a> {
    First(Box<First<'a>>),
    /// It posts its numbers here.
    Later(&'a ArrayQueue<Tally>),
}

pub struct First<'a> {
    scrapes: &'a Scrapes,
    controller: Option<Link>,
    /// Where each later core posts its numbers, and the latest that were taken.
    tallies: Vec<(&'a ArrayQueue<Tally>, Tally)>,
    reviewed: Option<NodeStatus>,
}

impl<'a> Duties<'a> {
    pub fn first(
        scrapes: &'a Scrapes,
        controller: Option<Link>,
        tallies: &'a [ArrayQueue<Tally>],
    ) -> Self {
        let tallies = tallies.iter().map(|it| (it, Tally::default())).collect();
        Self::First(Box::new(First { scrapes, controller, tallies, reviewed: None }))
    }
}

pub struct Core {
    engine: Engine<Steered<Uplink>, DeviceSet<AnyDevice>>,
    /// Only where there are other cores.
    bell: Option<Arc<Bell>>,
    /// Readable while a device has a completion, or the bell rings.
    alarms: Option<OwnedFd>,
    started: Duration,
    spin: Duration,
    turns: u64,
    busy: Duration,
    next_chore: Instant,
}

impl Core {
    pub fn new(outfit: Outfit, port: Uplink) -> Result<Self> {
        let Outfit { node, steering, bell, host, spin, started } = outfit;
        let bell = (node.core().count > 1).then_some(bell);
        let alarms =
            device::watch(node.storage().device().members(), bell.as_deref().map(AsFd::as_fd))?;
        let has_queue = port.has_queue();
        let host = Host::new(Steered::new(port, has_queue, steering), host, Instant(0))?;
        let (engine, (turns, busy, next_chore)) =
            (Engine::new(host, node, Instant(0))?, Default::default());
        Ok(Self { engine, bell, alarms, started, spin, turns, busy, next_chore })
    }

    /// Serves until `stop` is set, and then writes a checkpoint, for a quick next start.
    pub fn run(mut self, stop: &AtomicBool, mut duties: Duties) -> Result<()> {
        let (mut last_work, started) = (Instant(0), self.started);
        let clock = move || Instant(nanos(uptime() - started));
        while !stop.load(Ordering::Relaxed) {
            let has_rung = self.bell.as_ref().is_some_and(|bell| bell.has_rung());
            let switched = self.engine.parts_mut().0.port.turn(clock);
            let turn = self.engine.turn(clock).after(switched);
            let was_busy = turn.was_busy || has_rung;
            let now = if was_busy { clock() } else { turn.began };
            self.turns += 1;
            self.attend(now, &mut duties);
            if was_busy {
                self.busy += now - turn.began;
                last_work = now;
            } else if now - last_work >= self.spin && now < turn.deadline {
                self.sleep(turn.deadline - now);
            }
        }
        self.engine.parts_mut().1.checkpoint().context("can't flush the store")
    }

    fn sleep(&mut self, timeout: Duration) {
        let Self { engine, bell, alarms, .. } = self;
        let mut sleep =
            || engine.parts_mut().0.port.wait(alarms.as_ref().map(AsFd::as_fd), timeout);
        match bell {
            Some(bell) => bell.sleep(sleep),
            None => sleep(),
        }
    }

    fn attend(&mut self, now: Instant, duties: &mut Duties) {
        match duties {
            Duties::First(first) => {
                first.scrapes.answer(|| self.snapshot(now, &mut first.tallies));
                if let Some(controller) = &mut first.controller {
                    controller.exchange(now, self.engine.node_mut());
                }
                if now >= self.next_chore {
                    self.next_chore = now + REVIEW_EVERY;
                    self.review(now, &mut first.reviewed);
                }
            }
            Duties::Later(tallies) if now >= self.next_chore => {
                self.next_chore = now + TALLY_EVERY;
                tallies.force_push(self.tally());
            }
            Duties::Later(_) => {}
        }
    }

    fn tally(&self) -> Tally {
        Tally {
            host: self.engine.host().counters(),
            stray_datagrams: self.engine.stray_datagrams(),
            passed_frames: self.engine.host().port().passed_frames,
            node: *self.engine.node().counters(),
            turns: self.turns,
            busy: self.busy,
        }
    }

    fn snapshot(&mut self, now: Instant, others: &mut [(&ArrayQueue<Tally>, Tally)]) -> Snapshot {
        let (port, switch) = self.engine.parts_mut().0.port.statistics();
        let (node, mut tally) = (self.engine.node(), self.tally());
        for (posted, known) in others {
            *known = posted.pop().unwrap_or(*known);
            tally.include(known);
        }
        let (status, id, cores) = (node.status(now), node.id(), node.core().count);
        Snapshot { port, switch, tally, status, id, cores }
    }

    fn review(&self, now: Instant, reviewed: &mut Option<NodeStatus>) {
        let status = self.engine.node().status(now);
        let NodeStatus { epoch, is_leased, fitness, unreachable, usage, progress, .. } = &status;
        if let Some(old) = reviewed {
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
        *reviewed = Some(status);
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
