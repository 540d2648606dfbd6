//! Two cores on one port.

use super::*;
use bidcast_fastpath::steering::{RING_FRAMES, Steered, Steering};
use bidcast_packet::arp::Arp;
use bidcast_protocol::ids::{ClusterId, NodeId};
use bidcast_protocol::map::{ClusterMap, Member, Settings};
use std::task::Waker;

fn cores(has_second_queue: bool) -> [Steered<MemoryPort>; 2] {
    let settings = Settings { udp_port: 1000, lanes: 4, ..Settings::default() };
    let member = Member { id: NodeId(1), address: ADDRESS, failure_domain: "a".into() };
    let map = ClusterMap::founding(ClusterId::default(), settings, vec![member]).unwrap();
    let mut places = Steering::for_cores(&map, &[Waker::noop().clone(), Waker::noop().clone()]);
    [true, has_second_queue].map(|it| Steered::new(MemoryPort::new(), it, places.remove(0)))
}

fn to_port(port: u16) -> Vec<u8> {
    ip_from_peer(ADDRESS, ipv4::UDP, Udp::new(2000, port, 0).as_bytes())
}

fn receive(core: &mut Steered<MemoryPort>) -> Vec<Vec<u8>> {
    let mut frames = Burst::new();
    core.receive(&mut frames);
    frames.to_vec()
}

#[test]
fn each_frame_reaches_the_core_of_its_lane_from_either_queue() {
    let arp = Arp::request(PEER_MAC, PEER, ADDRESS);
    let arp = from_peer(MacAddress::BROADCAST, ethernet::ARP, arp.as_bytes());
    let [even, odd] =
        [[1000, 1002, 1005, 999].map(to_port).to_vec(), [1001, 1003].map(to_port).to_vec()];
    for queue in 0..2 {
        let mut cores = cores(true);
        let all = [&odd[..], &even, &[vec![1, 2, 3], arp.clone()]].concat();
        cores[queue].port.arriving.extend(all);
        let mut taken = [vec![], vec![]];
        [queue, 1 - queue].into_iter().for_each(|core| taken[core] = receive(&mut cores[core]));
        assert_eq!(taken[0], [&even[..], &[vec![1, 2, 3], arp.clone()]].concat());
        assert_eq!(taken[1], [&odd[..], std::slice::from_ref(&arp)].concat());
    }
}

#[test]
fn frames_wait_in_the_port_while_a_core_is_behind() {
    let [mut first, mut second] = cores(false);
    first.port.arriving.extend(vec![to_port(1001); 3 * RING_FRAMES]);
    (0..100).for_each(|_| assert!(receive(&mut first).is_empty()));
    assert_eq!(first.port.arriving.len(), 2 * RING_FRAMES);
    let rounds = (0..100).map(|_| receive(&mut first).len() + receive(&mut second).len());
    assert_eq!(rounds.sum::<usize>(), 3 * RING_FRAMES);
}

#[test]
fn a_core_without_a_queue_sends_in_order_through_the_first_and_leaves_arp_to_it() {
    let [first, second] = cores(false);
    let [mut first, mut second] =
        [first, second].map(|it| Host::new(it, CONFIG, Instant(0)).unwrap());
    second.keep_quiet();
    let arp = Arp::request(PEER_MAC, PEER, ADDRESS);
    second.accept(Instant(0), &from_peer(MacAddress::BROADCAST, ethernet::ARP, arp.as_bytes()));
    second.poll_timers(Instant(0));
    let numbers = Vec::from_iter((0..400u16).map(u16::to_be_bytes));
    for number in &numbers {
        let to = SocketAddrV4::new(PEER, 2000);
        assert!(second.send_udp(Instant(0), 1001, to, 2, |it| it.copy_from_slice(number)));
    }
    for _ in 0..20 {
        first.port_mut().port.room = 50;
        second.flush();
        first.flush();
    }
    let sent = first.port().port.sent.iter().map(|frame| &frame[42..44]);
    assert!(sent.eq(numbers.iter()) && !first.has_backlog() && second.port().port.sent.is_empty());
}
