//! Framing, bounds and reconnecting.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use super::{Caller, PATIENCE, message};
use crate::channel::connection::PROBE;
use crate::channel::{ConnectionId, Event, Limits, SendError, spawn};

fn dial(caller: &Caller) -> TcpStream {
    let peer = TcpStream::connect(caller.address()).unwrap();
    peer.set_read_timeout(Some(PATIENCE)).unwrap();
    peer.set_nodelay(true).unwrap();
    peer
}

fn pair(limits: Limits) -> (Caller, ConnectionId, TcpStream) {
    let mut caller = Caller::new(limits, "ptcp:0", None);
    let peer = dial(&caller);
    let id = caller.connected();
    (caller, id, peer)
}

fn rest(peer: &mut TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    peer.read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn messages_arrive_whole_however_they_are_cut() {
    let (mut caller, id, mut peer) = pair(Limits::default());
    assert!(caller.address().ip().is_loopback());
    let messages = [message(1, 8), message(2, u16::MAX), message(3, 9), message(4, 100)];
    for size in [3, 1000, 100_000] {
        messages.concat().chunks(size).for_each(|part| peer.write_all(part).unwrap());
        for message in &messages {
            assert_eq!(caller.next(), Event::Message(id, message.clone()));
        }
    }
}

#[test]
fn a_length_under_eight_closes_the_connection() {
    let (mut caller, id, mut peer) = pair(Limits::default());
    peer.write_all(&[message(1, 8), vec![4, 0, 0, 7, 0, 0, 0, 0]].concat()).unwrap();
    assert_eq!(caller.next(), Event::Message(id, message(1, 8)));
    assert_eq!(caller.next(), Event::Closed(id));
    assert_eq!(caller.handle.send(id, message(2, 8)), Err(SendError::Closed));
    assert_eq!(rest(&mut peer), []);
}

#[test]
fn closing_sends_what_is_queued_and_delivers_nothing_more() {
    let (mut caller, id, mut peer) = pair(Limits::default());
    peer.write_all(&message(1, 8).repeat(1000)).unwrap();
    caller.handle.send(id, message(2, 5000)).unwrap();
    caller.handle.close(id);
    assert_eq!(rest(&mut peer), message(2, 5000));
    assert_eq!(caller.next(), Event::Closed(id));
}

#[test]
fn a_caller_that_does_not_poll_holds_up_that_peer_and_loses_nothing() {
    let (mut caller, id, mut peer) = pair(Limits::default());
    peer.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    let sent = (0..100_000).take_while(|&xid| peer.write_all(&message(xid, 1000)).is_ok()).count();
    assert!(sent < 100_000, "100 MB went in unread");
    for xid in (0..).take(sent) {
        assert_eq!(caller.next(), Event::Message(id, message(xid, 1000)));
    }
}

#[test]
fn a_full_queue_gives_the_message_back_and_wakes_the_caller_when_it_has_room() {
    let (mut caller, id, mut peer) = pair(Limits { send_bytes: 100_000, ..Limits::default() });
    let reader = std::thread::spawn(move || rest(&mut peer));
    let (mut expected, mut refusals) = (Vec::new(), 0);
    for xid in 0..500 {
        let mut next = message(xid, 60_000);
        expected.extend_from_slice(&next);
        while let Err(SendError::Full(back)) = caller.handle.send(id, next) {
            (next, refusals) = (back, refusals + 1);
            caller.wakes.recv_timeout(PATIENCE).unwrap();
        }
    }
    caller.handle.close(id);
    assert!(reader.join().unwrap() == expected && refusals > 0);
}

#[test]
fn an_idle_peer_is_probed_and_dropped_when_it_stops_answering() {
    let idle = Duration::from_millis(400);
    let (mut caller, id, mut peer) = pair(Limits { idle, ..Limits::default() });
    for _ in 0..3 {
        let mut echo = [0; PROBE.len()];
        peer.read_exact(&mut echo).unwrap();
        assert_eq!(echo[..2], [4, 2]);
        echo[1] = 3;
        peer.write_all(&echo).unwrap();
    }
    let callers_own_reply = vec![4, 3, 0, 8, 0xff, 0xff, 0xff, 0xff];
    peer.write_all(&callers_own_reply).unwrap();
    assert_eq!(caller.next(), Event::Message(id, callers_own_reply));
    assert_eq!(caller.next(), Event::Closed(id));
    assert_eq!(rest(&mut peer), PROBE);
}

#[test]
fn a_connection_beyond_the_limit_is_closed_until_a_place_is_free() {
    let (mut caller, id, first) = pair(Limits { accepted: 1, ..Limits::default() });
    assert_eq!(rest(&mut dial(&caller)), []);
    drop(first);
    assert_eq!(caller.next(), Event::Closed(id));
    let _third = dial(&caller);
    assert_ne!(caller.connected(), id);
}

#[test]
fn an_active_endpoint_connects_again_and_backs_off() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let mut caller = Caller::new(Limits::default(), &format!("tcp:{address}"), None);
    let started = Instant::now();
    for id in (1..=5).map(ConnectionId) {
        drop(listener.accept().unwrap());
        assert_eq!(caller.next(), Event::Connected(id, address));
        assert_eq!(caller.next(), Event::Closed(id));
    }
    assert!(started.elapsed() >= Duration::from_millis(20 + 40 + 80 + 160));
}

#[test]
fn a_taken_port_is_named_and_a_dropped_handle_frees_its_own() {
    let caller = Caller::new(Limits::default(), "ptcp:0", None);
    let endpoint = format!("ptcp:{}:127.0.0.1", caller.address().port());
    let again = || spawn(vec![endpoint.parse().unwrap()], None, || ());
    assert!(again().unwrap_err().to_string().contains(&endpoint));
    drop(caller);
    again().unwrap();
}
