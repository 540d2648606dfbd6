//! A switch on in-memory ports: who gets the LOCAL port's frames, and what slow ports cause.
#![cfg(test)]

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use bidcast_fastpath::port::{Burst, MacAddress, Port};
use bidcast_fastpath::switch::{Local, Member, QUEUE_FRAMES, SwitchPort};
use bidcast_packet::Header;
use bidcast_packet::ethernet::{self, Ethernet};
use bidcast_packet::ipv4::{self, Ipv4};
use bidcast_protocol::time::{Duration, Instant};
use openflow_agent::codec::port;
use openflow_agent::switch::Config;

const OWN: MacAddress = MacAddress([2, 0, 0, 0, 0, 1]);
const PEER: MacAddress = MacAddress([2, 0, 0, 0, 0, 2]);

#[derive(Default)]
struct Wire {
    inbound: VecDeque<Vec<u8>>,
    sent: Vec<Vec<u8>>,
    is_full: bool,
    is_cut: bool,
}

#[derive(Clone, Default)]
struct Plug(Rc<RefCell<Wire>>);

impl Port for Plug {
    type Frame = Vec<u8>;

    fn mac(&self) -> MacAddress {
        OWN
    }

    fn receive(&mut self, frames: &mut Burst<Vec<u8>>) {
        let inbound = &mut self.0.borrow_mut().inbound;
        frames.extend(inbound.drain(..inbound.len().min(frames.remaining_capacity())));
    }

    fn allocate(&mut self, bytes: usize) -> Option<Vec<u8>> {
        Some(vec![0; bytes])
    }

    fn transmit(&mut self, frames: &mut Burst<Vec<u8>>) {
        if !self.0.borrow().is_full {
            self.0.borrow_mut().sent.extend(frames.drain(..));
        }
    }

    fn link_is_up(&self) -> bool {
        !self.0.borrow().is_cut
    }
}

/// A standalone switch with a store, and the plugs of its two ports and of the kernel.
fn switch() -> (SwitchPort<Plug>, [Plug; 3]) {
    let plugs: [Plug; 3] = Default::default();
    let member = |plug: &Plug| Member { port: plug.clone(), name: "p".into(), is_edge: true };
    let local = Local { store: Some(7400..7401), kernel: Some(plugs[2].clone()) };
    (
        SwitchPort::new(
            Instant(0),
            Config::new(1, OWN),
            plugs[..2].iter().map(member).collect(),
            local,
        ),
        plugs,
    )
}

fn frame(source: MacAddress, ether_type: u16, packet: &[u8]) -> Vec<u8> {
    let mut frame = vec![0; Ethernet::BYTES + packet.len()];
    let header = Ethernet::new(source, MacAddress::BROADCAST, ether_type);
    header.emit(&mut frame).unwrap().copy_from_slice(packet);
    frame
}

fn ip(protocol: u8, message: [u8; 8]) -> Vec<u8> {
    let (mut packet, address) = ([0; 28], [10, 0, 0, 1].into());
    let header = Ipv4::new(address, address, protocol, 8).with_checksum();
    header.emit(&mut packet).unwrap().copy_from_slice(&message);
    frame(PEER, ethernet::IPV4, &packet)
}

fn received(switch: &mut SwitchPort<Plug>) -> Vec<Vec<u8>> {
    let mut frames = Burst::new();
    switch.receive(&mut frames);
    frames.to_vec()
}

#[test]
fn the_kernel_gets_what_the_store_does_not_serve() {
    let (mut switch, [first, _, kernel]) = switch();
    let arp = |operation| frame(PEER, ethernet::ARP, &[0, 1, 8, 0, 6, 4, 0, operation]);
    for (frame, expected) in [
        (ip(ipv4::UDP, [0, 9, 0x1c, 0xe8, 0, 8, 0, 0]), (1, 0)),
        (ip(ipv4::UDP, [0, 9, 0, 53, 0, 8, 0, 0]), (0, 1)),
        (ip(6, [0; 8]), (0, 1)),
        (ip(ipv4::ICMP, [8; 8]), (1, 0)),
        (ip(ipv4::ICMP, [0; 8]), (0, 1)),
        (arp(1), (1, 0)),
        (arp(2), (1, 1)),
    ] {
        first.0.borrow_mut().inbound.push_back(frame.clone());
        switch.turn(Instant(0));
        let taken = (received(&mut switch), std::mem::take(&mut kernel.0.borrow_mut().sent));
        assert_eq!(taken, (vec![frame.clone(); expected.0], vec![frame; expected.1]));
    }
    kernel.0.borrow_mut().inbound.push_back(frame(OWN, 0x88b5, &[1]));
    switch.turn(Instant(0));
    assert_eq!(
        (&first.0.borrow().sent, received(&mut switch)),
        (&vec![frame(OWN, 0x88b5, &[1])], vec![])
    );
}

#[test]
fn a_burst_from_all_ports_waits_for_the_store_and_none_is_lost() {
    let (mut switch, plugs) = switch();
    for plug in &plugs[..2] {
        plug.0.borrow_mut().inbound.extend(vec![ip(ipv4::ICMP, [8; 8]); 2000]);
    }
    let turn = |_| {
        switch.turn(Instant(0));
        received(&mut switch).len()
    };
    assert_eq!((0..200).map(turn).sum::<usize>(), 4000);
}

#[test]
fn a_slow_port_holds_the_store_back_but_a_stuck_one_does_not() {
    let (mut switch, [slow, other, _]) = switch();
    slow.0.borrow_mut().is_full = true;
    let offer = |switch: &mut SwitchPort<Plug>| {
        let mut frames = Burst::from_iter([frame(OWN, 0x88b5, &[1])]);
        switch.transmit(&mut frames);
        frames.is_empty()
    };
    let taken = (0..1000).filter(|_| offer(&mut switch)).count();
    assert!(taken < QUEUE_FRAMES && other.0.borrow().sent.len() == taken && switch.has_backlog());
    switch.turn(Instant(0) + Duration::from_millis(20));
    assert!((0..1000).all(|_| offer(&mut switch)));
    assert_eq!(switch.switch().ports().next().unwrap().send_drops, taken as u64 + 1000);
}

#[test]
fn a_cut_cable_becomes_the_state_of_its_port() {
    let (mut switch, [first, ..]) = switch();
    let deadline = switch.turn(Instant(0)).deadline;
    first.0.borrow_mut().is_cut = true;
    switch.turn(deadline);
    let states = switch.switch().ports().map(|it| it.description.state);
    assert!(states.eq([port::STATE_LINK_DOWN, port::STATE_LIVE, port::STATE_LIVE]));
}
