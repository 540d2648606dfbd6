//! Runs the OpenFlow controller on a thread of its own, beside the node. It is connected to the
//! switches only while the node takes part in Raft.

use crate::random;
use anyhow::{Context, Result};
use bidcast_protocol::ids::{Epoch, NodeId};
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::node::{Brief, EncodedReport, Node};
use bidcast_protocol::storage::Storage;
use bidcast_protocol::time::{Duration, Instant, nanos};
use openflow_agent::channel::{self, ConnectionId, Endpoint, Event, Handle, TlsFiles};
use openflow_agent::controller::{Controller, Limits};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, TryRecvError, TrySendError, sync_channel};
use std::thread::Thread;

/// The most switches that it connects to, and the most that connect to it.
pub const SWITCHES_MAX: usize = 4096;
/// The most briefs that wait for the thread.
const BRIEFS_MAX: usize = 64;
/// The most messages that are taken between two plans.
const BURST: usize = 1024;
/// How long it waits after it has failed to open its channels, and between looks when it has none.
const REST: Duration = Duration::from_secs(1);

/// The `[openflow]` table.
pub struct Config {
    pub node: NodeId,
    pub endpoints: Vec<Endpoint>,
    pub tls: Option<TlsFiles>,
    pub limits: Limits,
}

/// The loop's end of the thread, which stops when this is dropped.
pub struct Link {
    briefs: SyncSender<Brief>,
    /// One that found the queue full.
    held: Option<Brief>,
    reports: Receiver<EncodedReport>,
    thread: Thread,
}

/// A voter's controller, and its connections.
struct Office {
    controller: Controller,
    channels: Handle,
}

impl Link {
    /// The channels' thread is started from the controller's, and so may use the same CPUs.
    pub fn start(config: Config, map: &ClusterMap) -> Result<Self> {
        // A bad key or a port that is taken should stop the start, not a later election.
        let listeners = config.endpoints.iter().filter(|it| it.is_passive).copied().collect();
        channel::spawn(listeners, config.tls.as_ref(), || {}).context("[openflow]")?;
        let ((briefs, briefed), (reported, reports)) = (sync_channel(BRIEFS_MAX), sync_channel(1));
        let map = Arc::new(map.clone());
        let run = move || serve(&config, &map, &briefed, &reported);
        let spawned = std::thread::Builder::new().name("controller".into()).spawn(run)?;
        Ok(Self { briefs, held: None, reports, thread: spawned.thread().clone() })
    }

    /// Passes on the news of both. It never waits.
    pub fn exchange(&mut self, now: Instant, node: &mut Node<impl Storage>) {
        if let Some(brief) = self.held.take().or_else(|| node.poll_brief()) {
            if let Err(TrySendError::Full(brief)) = self.briefs.try_send(brief) {
                self.held = Some(brief);
            }
            self.thread.unpark();
        }
        if let Ok(report) = self.reports.try_recv() {
            node.set_switch_report(now, report);
        }
    }
}

fn serve(
    config: &Config,
    map: &Arc<ClusterMap>,
    briefs: &Receiver<Brief>,
    reports: &SyncSender<EncodedReport>,
) {
    let started = std::time::Instant::now();
    // Without an office, the latest brief waits for one.
    let (mut office, mut waiting, mut next_try) = (None::<Office>, None, Instant(0));
    loop {
        let now = Instant(nanos(started.elapsed()));
        match briefs.try_recv() {
            Ok(brief) if !votes(&brief.map, config.node) => {
                waiting = None;
                if office.take().is_some() {
                    tracing::info!("no longer a voter, so leaving the switches");
                }
            }
            Ok(brief) => match &mut office {
                Some(office) => office.controller.brief(now, brief),
                None => waiting = Some(brief),
            },
            Err(TryRecvError::Empty) => {
                if let Some(brief) = waiting.take_if(|_| now >= next_try) {
                    match Office::open(config, map) {
                        Ok(opened) => office.insert(opened).controller.brief(now, brief),
                        Err(error) => {
                            tracing::error!("can't reach the switches: {error:#}");
                            (waiting, next_try) = (Some(brief), now + REST);
                        }
                    }
                }
                std::thread::park_timeout(office.as_mut().map_or(REST, |it| it.turn(now, reports)));
            }
            Err(TryRecvError::Disconnected) => return,
        }
    }
}

/// A node that has yet to join has a map of epoch 0, of which it is the only voter.
fn votes(map: &ClusterMap, node: NodeId) -> bool {
    map.epoch() > Epoch(0) && map.roster().electors().any(|it| it == node)
}

impl Office {
    fn open(config: &Config, map: &Arc<ClusterMap>) -> Result<Self> {
        let controller = Controller::new(map.clone(), config.limits, u64::from_le_bytes(random()?));
        let limits = channel::Limits { accepted: SWITCHES_MAX, ..channel::Limits::default() };
        let thread = std::thread::current();
        let wake = move || thread.unpark();
        let channels =
            channel::spawn_with(limits, config.endpoints.clone(), config.tls.as_ref(), wake)?;
        Ok(Self { controller, channels })
    }

    /// Passes messages both ways. Returns how long it may then sleep.
    fn turn(&mut self, now: Instant, reports: &SyncSender<EncodedReport>) -> Duration {
        let Self { controller, channels } = self;
        let mut events = 0;
        for event in std::iter::from_fn(|| channels.poll()).take(BURST) {
            events += 1;
            match event {
                Event::Connected(id, address) => {
                    tracing::info!(%id, %address, "a switch has connected");
                    controller.connect(now, id.0, address.to_string());
                }
                Event::Message(id, message) => controller.handle_message(now, id.0, &message),
                Event::Closed(id) => {
                    tracing::warn!(%id, "a switch's connection has closed");
                    controller.disconnect(id.0);
                }
            }
        }
        let deadline = controller.poll(now);
        while let Some((id, message)) = controller.poll_message() {
            // A switch that doesn't keep up is reconciled anew when it has connected again.
            if message.is_none_or(|it| channels.send(ConnectionId(id), it).is_err()) {
                channels.close(ConnectionId(id));
                controller.disconnect(id);
            }
        }
        if let Some(switches) = controller.poll_report() {
            reports.try_send(EncodedReport::new(&switches)).ok();
        }
        if events < BURST { deadline - now } else { Duration::ZERO }
    }
}
