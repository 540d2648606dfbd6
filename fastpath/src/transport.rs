//! A client's datagrams, on the same host stack as a node's.

#![forbid(unsafe_code)]

use std::net::SocketAddrV4;
use std::task::Waker;

use bidcast_protocol::ids::Lane;
use bidcast_protocol::initiator::Transport;
use bidcast_protocol::time::Instant;
use bidcast_protocol::wire::Sink;

use crate::host::Host;
use crate::port::{Burst, Port};

/// A client has its address to itself, so any port will do.
const UDP_PORT: u16 = 50_000;

/// A transport that is handed the time, and that nothing wakes.
pub struct HostTransport<P: Port> {
    /// The host stack.
    pub host: Host<P>,
    /// The time, which its owner sets before each turn.
    pub now: Instant,
    /// When the host stack's timers are next due.
    pub deadline: Instant,
    receive_window_bytes: usize,
}

impl<P: Port> HostTransport<P> {
    /// A transport whose port takes `receive_window_bytes` at once.
    pub fn new(host: Host<P>, now: Instant, receive_window_bytes: usize) -> Self {
        Self { host, now, deadline: now, receive_window_bytes }
    }
}

impl<P: Port> Sink for HostTransport<P> {
    fn emit(&mut self, _: Lane, to: SocketAddrV4, length: usize, fill: impl FnOnce(&mut [u8])) {
        self.host.send_udp(self.now, UDP_PORT, to, length, fill);
    }

    fn bulk_room(&mut self) -> usize {
        self.host.bulk_room()
    }
}

impl<P: Port> Transport for HostTransport<P> {
    type Sink = Self;

    fn now(&self) -> Instant {
        self.now
    }

    fn mtu(&self) -> usize {
        self.host.config().mtu.into()
    }

    fn receive_window_bytes(&self) -> usize {
        self.receive_window_bytes
    }

    fn receive(&mut self, mut handle: impl FnMut(&[u8], &mut Self)) {
        let mut frames = Burst::new();
        self.host.receive(&mut frames);
        for frame in frames {
            if let Some(datagram) = self.host.accept(self.now, frame.as_ref()) {
                handle(datagram.payload, self);
            }
        }
    }

    fn sink(&mut self) -> &mut Self {
        self
    }

    fn flush(&mut self) {
        self.deadline = self.host.poll_timers(self.now);
        self.host.flush();
    }

    fn waker(&self) -> Waker {
        Waker::noop().clone()
    }
}
