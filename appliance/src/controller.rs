//! Runs the OpenFlow controller on a thread of its own, beside the node.

use crate::random;
use anyhow::{Context, Result};
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::node::{Brief, EncodedReport, Node};
use bidcast_protocol::storage::Storage;
use bidcast_protocol::time::{Instant, nanos};
use openflow_agent::channel::{self, ConnectionId, Endpoint, Event, Handle, TlsFiles};
use openflow_agent::controller::{Controller, Limits};
use std::sync::mpsc::{Receiver, SyncSender, TryRecvError, TrySendError, sync_channel};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

/// The most briefs that wait for the thread.
const BRIEFS_MAX: usize = 64;
/// The most messages that are taken between two plans.
const BURST: usize = 1024;

/// The `[openflow]` table.
pub struct Config {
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

impl Link {
    pub fn start(config: Config, map: &ClusterMap) -> Result<Self> {
        let thread = Arc::new(OnceLock::<Thread>::new());
        let woken = thread.clone();
        let wake = move || woken.get().into_iter().for_each(Thread::unpark);
        let channels =
            channel::spawn(config.endpoints, config.tls.as_ref(), wake).context("[openflow]")?;
        let controller =
            Controller::new(Arc::new(map.clone()), config.limits, u64::from_le_bytes(random()?));
        let ((briefs, briefed), (reported, reports)) = (sync_channel(BRIEFS_MAX), sync_channel(1));
        let run = move || serve(controller, channels, &briefed, &reported);
        let spawned = std::thread::Builder::new().name("controller".into()).spawn(run)?;
        Ok(Self {
            briefs,
            held: None,
            reports,
            thread: thread.get_or_init(|| spawned.thread().clone()).clone(),
        })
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
    mut controller: Controller,
    mut channels: Handle,
    briefs: &Receiver<Brief>,
    reports: &SyncSender<EncodedReport>,
) {
    let started = std::time::Instant::now();
    loop {
        let now = Instant(nanos(started.elapsed()));
        match briefs.try_recv() {
            Ok(brief) => {
                controller.brief(now, brief);
                continue;
            }
            Err(TryRecvError::Empty) => {}
            Err(TryRecvError::Disconnected) => return,
        }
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
        if events < BURST {
            std::thread::park_timeout(deadline - now);
        }
    }
}
