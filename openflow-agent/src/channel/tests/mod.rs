//! Channels on loopback.

mod plain;
mod tls;

use std::net::SocketAddr;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use super::{ConnectionId, Endpoint, Event, Handle, Limits, TlsFiles, spawn_with};

const PATIENCE: Duration = Duration::from_secs(20);

/// A caller that sleeps until its waker is called, so a missing call fails the test.
struct Caller {
    handle: Handle,
    wakes: Receiver<()>,
}

impl Caller {
    fn new(limits: Limits, endpoint: &str, tls: Option<&TlsFiles>) -> Self {
        let (wake, wakes) = channel();
        let waker = move || wake.send(()).unwrap_or_default();
        let handle = spawn_with(limits, vec![endpoint.parse().unwrap()], tls, waker).unwrap();
        Self { handle, wakes }
    }

    fn address(&self) -> SocketAddr {
        self.handle.listening()[0]
    }

    fn next(&mut self) -> Event {
        loop {
            match self.handle.poll() {
                Some(event) => return event,
                None => self.wakes.recv_timeout(PATIENCE).unwrap(),
            }
        }
    }

    fn connected(&mut self) -> ConnectionId {
        match self.next() {
            Event::Connected(id, _) => id,
            other => panic!("{other:?}"),
        }
    }
}

/// A packet-out of `length` bytes, as far as a channel looks.
fn message(xid: u32, length: u16) -> Vec<u8> {
    let mut message = [&[4, 13][..], &length.to_be_bytes(), &xid.to_be_bytes()].concat();
    message.resize(length.into(), xid.to_be_bytes()[3]);
    message
}

#[test]
fn endpoints_read_as_open_vswitch_writes_them() {
    for (text, full) in [
        ("tcp:10.0.0.1", "tcp:10.0.0.1:6653"),
        ("ssl:10.0.0.1:7", "ssl:10.0.0.1:7"),
        ("tcp:[::1]", "tcp:[::1]:6653"),
        ("tcp:[::1]:7", "tcp:[::1]:7"),
        ("ptcp:", "ptcp:6653:127.0.0.1"),
        ("ptcp:0", "ptcp:0:127.0.0.1"),
        ("pssl::0.0.0.0", "pssl:6653:0.0.0.0"),
        ("pssl:7:[::1]", "pssl:7:[::1]"),
    ] {
        let endpoint: Endpoint = text.parse().unwrap();
        assert_eq!((endpoint.to_string(), full.parse()), (full.into(), Ok(endpoint)));
    }
    for text in ["", "tcp:", "tcp:name", "tcp:::1", "tcp:1.2.3.4:0", "ptcp:65536", "unix:/a"] {
        assert!(text.parse::<Endpoint>().unwrap_err().to_string().contains(text));
    }
}
