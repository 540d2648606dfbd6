//! Carries messages between the switch, on the core's thread, and the channels, on theirs.

use anyhow::{Context, Result};
use bidcast_protocol::time::Instant;
use openflow_agent::channel::{self, Endpoint, Event, Handle, SendError, TlsFiles};
use openflow_agent::switch::{ConnectionId, Switch};
use rustix::event::{EventfdFlags, eventfd};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// The most messages that move each way in one turn.
const TURN_MESSAGES: usize = 16;

/// Wakes the core. Until the core has slept, it costs neither side a second system call.
struct Bell {
    descriptor: OwnedFd,
    has_rung: AtomicBool,
}

struct Connection {
    channel: channel::ConnectionId,
    session: ConnectionId,
    peer: SocketAddr,
    /// The message that found the channel's queue full.
    held: Option<Vec<u8>>,
}

pub struct Channels {
    handle: Handle,
    bell: Arc<Bell>,
    controllers: Vec<SocketAddr>,
    connections: Vec<Connection>,
}

impl Channels {
    pub fn open(endpoints: Vec<Endpoint>, tls: Option<&TlsFiles>) -> Result<Self> {
        let descriptor = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let bell = Arc::new(Bell { descriptor, has_rung: AtomicBool::new(false) });
        let controllers =
            endpoints.iter().filter(|it| !it.is_passive).map(|it| it.address).collect();
        let ringer = bell.clone();
        let ring = move || {
            if !ringer.has_rung.swap(true, Ordering::SeqCst) {
                rustix::io::write(&ringer.descriptor, &1u64.to_ne_bytes()).ok();
            }
        };
        let handle = off_the_core(|| channel::spawn(endpoints, tls, ring))?.context("[switch]")?;
        for address in handle.listening() {
            tracing::info!("the switch listens for OpenFlow on {address}");
        }
        Ok(Self { handle, bell, controllers, connections: Vec::new() })
    }

    /// Readable once the channels have news.
    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.descriptor.as_fd()
    }

    /// For after a sleep, and before the turn that takes the news.
    pub fn silence_bell(&self) {
        let Bell { descriptor, has_rung } = &*self.bell;
        if has_rung.load(Ordering::SeqCst) && rustix::io::read(descriptor, &mut [0; 8]).is_ok() {
            has_rung.swap(false, Ordering::SeqCst);
        }
    }

    /// Hands the switch some of what has come, and returns whether anything has.
    pub fn receive(&mut self, now: Instant, switch: &mut Switch) -> bool {
        if !self.handle.has_events() {
            return false;
        }
        for _ in 0..TURN_MESSAGES {
            let Some(event) = switch.wants_messages().then(|| self.handle.poll()).flatten() else {
                break;
            };
            match event {
                Event::Connected(channel, peer) => {
                    let is_controller = self.controllers.contains(&peer);
                    let session = if is_controller { switch.connect() } else { switch.accept() };
                    tracing::info!(%peer, "an OpenFlow connection has opened");
                    self.connections.push(Connection { channel, session, peer, held: None });
                }
                Event::Message(channel, message) => {
                    if let Some(it) = self.connections.iter().find(|it| it.channel == channel) {
                        switch.handle_message(now, it.session, &message);
                    }
                }
                Event::Closed(channel) => {
                    for it in self.connections.extract_if(.., |it| it.channel == channel) {
                        tracing::info!(peer = %it.peer, "an OpenFlow connection has closed");
                        switch.disconnect(it.session);
                    }
                }
            }
        }
        true
    }

    /// Hands the channels some of what the switch has to say, and returns whether they took any.
    pub fn send(&mut self, switch: &mut Switch) -> bool {
        let mut has_sent = false;
        for connection in &mut self.connections {
            if let Some(message) = connection.held.take() {
                has_sent |= connection.offer(&mut self.handle, switch, message);
            }
        }
        for _ in 0..TURN_MESSAGES {
            let Some((session, message)) = switch.poll_message() else { break };
            if let Some(it) = self.connections.iter_mut().find(|it| it.session == session) {
                it.offer(&mut self.handle, switch, message);
            }
            has_sent = true;
        }
        while let Some(session) = switch.poll_closed() {
            if let Some(it) = self.connections.iter().find(|it| it.session == session) {
                tracing::warn!(peer = %it.peer, "closing an OpenFlow connection that can't be served");
                self.handle.close(it.channel);
            }
        }
        has_sent
    }
}

impl Connection {
    /// Returns false if the message has to wait.
    fn offer(&mut self, handle: &mut Handle, switch: &mut Switch, message: Vec<u8>) -> bool {
        if let Err(SendError::Full(message)) = handle.send(self.channel, message) {
            self.held = Some(message);
        }
        switch.set_paused(self.session, self.held.is_some());
        self.held.is_none()
    }
}

/// Runs `start` so that the threads that it starts are not pinned to the core's CPU.
fn off_the_core<T>(start: impl FnOnce() -> T) -> Result<T> {
    let pinned = rustix::thread::sched_getaffinity(None)?;
    rustix::thread::sched_setaffinity(None, crate::INITIAL_CPUS.as_ref().unwrap_or(&pinned))?;
    let started = start();
    rustix::thread::sched_setaffinity(None, &pinned)?;
    Ok(started)
}
