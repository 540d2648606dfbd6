//! ARP, ICMP, UDP, and the bounds on queues and tables.

use bidcast_fastpath::host::{
    BULK_FRAMES, HostError, MAX_NEIGHBOURS, QUEUE_FRAMES, WAITING_FRAMES,
    WAITING_FRAMES_PER_NEIGHBOUR,
};
use bidcast_packet::icmp::{self, Echo};
use bidcast_packet::{Header, arp::Arp};

use super::*;

fn arp_in(frame: &[u8]) -> Arp {
    *Arp::parse(&frame[Ethernet::BYTES..]).unwrap().0
}

fn arp_frame(arp: Arp) -> Vec<u8> {
    from_peer(MacAddress::BROADCAST, ethernet::ARP, arp.as_bytes())
}

fn ping(payload: &[u8]) -> Vec<u8> {
    let echo = Echo::new(icmp::ECHO_REQUEST, 7, 9, payload);
    ip_from_peer(ADDRESS, ipv4::ICMP, &[echo.as_bytes(), payload].concat())
}

fn neighbour(number: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(PEER.to_bits() + u32::try_from(number).unwrap())
}

#[test]
fn announces_itself_and_answers_arp() {
    let mut bench = Bench::fresh(CONFIG);
    let announced: Vec<_> = bench.run_ms(10_000).iter().map(|frame| arp_in(frame)).collect();
    assert_eq!(announced, [Arp::request(MAC, ADDRESS, ADDRESS); 3]);

    let request = Arp::request(PEER_MAC, PEER, ADDRESS);
    bench.accepts(&arp_frame(Arp::request(PEER_MAC, PEER, neighbour(1))));
    bench.accepts(&arp_frame(request));
    let [reply] = bench.sent().try_into().unwrap();
    assert_eq!((&reply[..6], arp_in(&reply)), (&PEER_MAC.0[..], request.reply(MAC)));
}

#[test]
fn datagrams_wait_for_arp_in_order() {
    let mut bench = Bench::new(CONFIG);
    assert!(bench.send(PEER, b"one") && bench.send(PEER, b"two"));
    let [request] = bench.sent().try_into().unwrap();
    assert!(!bench.host.has_backlog());
    bench.accepts(&arp_frame(arp_in(&request).reply(PEER_MAC)));

    let [one, two] = bench.sent().try_into().unwrap();
    let (ip, _) = Ipv4::parse(&one[Ethernet::BYTES..]).unwrap();
    assert_eq!((&one[..6], ip.destination(), ip.fragment.get()), (&PEER_MAC.0[..], PEER, 0x4000));
    assert!(one.ends_with(b"\0\0one") && two.ends_with(b"\0\0two"));
    assert!(bench.run_ms(5000).is_empty());
}

#[test]
fn silent_neighbours_hold_a_bounded_number_of_frames_for_a_bounded_time() {
    let mut bench = Bench::new(CONFIG);
    let taken = (0..100).filter(|_| bench.send(PEER, b"x")).count();
    assert_eq!(taken, WAITING_FRAMES_PER_NEIGHBOUR);
    assert_eq!(bench.run_ms(2000).len(), 4);
    assert_eq!(bench.dropped(DropReason::Unresolved), 100);
    assert_eq!((0..1000).filter(|&n| bench.send(neighbour(n), b"x")).count(), WAITING_FRAMES);
}

#[test]
fn an_old_entry_is_used_while_it_is_checked() {
    let mut bench = Bench::new(CONFIG);
    bench.host.learn(PEER, PEER_MAC, bench.now);
    bench.run_ms(31_000);
    bench.send(PEER, b"x");
    let [request, datagram] = bench.sent().try_into().unwrap();
    assert_eq!((arp_in(&request).target(), &datagram[..6]), (PEER, &PEER_MAC.0[..]));

    let moved = MacAddress([2, 0, 0, 0, 0, 3]);
    bench.accepts(&arp_frame(Arp::request(moved, PEER, PEER)));
    bench.send(PEER, b"x");
    let [datagram] = bench.run_ms(2000).try_into().unwrap();
    assert_eq!(datagram[..6], moved.0);
}

#[test]
fn a_full_table_forgets_its_oldest_entry() {
    let mut bench = Bench::new(CONFIG);
    for number in 0..=MAX_NEIGHBOURS {
        bench.now = bench.now + Duration::from_micros(1);
        bench.host.learn(neighbour(number), PEER_MAC, bench.now);
    }
    for number in 1..=MAX_NEIGHBOURS {
        bench.send(neighbour(number), b"x");
    }
    assert!(bench.sent().iter().all(|frame| frame[..6] == PEER_MAC.0));
    bench.send(PEER, b"x");
    assert_eq!(arp_in(&bench.sent()[0]).target(), PEER);
}

#[test]
fn other_subnets_are_reached_through_the_gateway() {
    let far = Ipv4Addr::new(10, 1, 0, 1);
    let mut bench = Bench::new(CONFIG);
    for to in [far, ADDRESS, Ipv4Addr::new(10, 0, 255, 255), Ipv4Addr::BROADCAST] {
        assert!(!bench.send(to, b"x"));
    }
    assert_eq!(bench.dropped(DropReason::NoRoute), 4);

    let mut bench = Bench::new(HostConfig { gateway: Some(PEER), ..CONFIG });
    assert!(bench.send(far, b"x"));
    assert_eq!(arp_in(&bench.sent()[0]).target(), PEER);
}

#[test]
fn answers_a_ping_and_a_datagram_of_exactly_the_mtu() {
    let mut bench = Bench::new(CONFIG);
    let payload = [0x5a; 1472];
    bench.accepts(&ping(&payload));
    let [reply] = bench.sent().try_into().unwrap();
    let (_, message) = Ipv4::parse(&reply[Ethernet::BYTES..]).unwrap();
    assert_eq!(Echo::parse(message), Ok((&Echo::new(0, 7, 9, &payload), &payload[..])));

    let frame = udp_from_peer(ADDRESS, &payload);
    let datagram = bench.host.accept(bench.now, &frame).unwrap();
    assert_eq!(datagram.source, SocketAddrV4::new(PEER, 2000));
    assert_eq!(datagram.destination, SocketAddrV4::new(ADDRESS, 1000));
    bench.host.learn(PEER, datagram.source_mac, bench.now);
    assert!(bench.send(PEER, datagram.payload));
    assert_eq!(bench.sent()[0].len(), 1514);
    assert!(!bench.send(PEER, &[0; 1473]));
    assert_eq!(bench.dropped(DropReason::TooLarge), 1);
}

#[test]
fn drops_are_counted_by_reason() {
    let mut bench = Bench::new(CONFIG);
    let good = udp_from_peer(ADDRESS, b"x");
    let edited = |at: usize, bytes: &[u8]| {
        let mut frame = good.clone();
        frame[at..at + bytes.len()].copy_from_slice(bytes);
        frame
    };
    let mut fragment = Ipv4::new(PEER, ADDRESS, ipv4::UDP, 9);
    fragment.fragment.set(0x2000);
    let from_group = Ipv4::new(Ipv4Addr::new(239, 1, 1, 1), ADDRESS, ipv4::UDP, 9);
    for (frame, reason) in [
        (good[..40].to_vec(), DropReason::Malformed),
        (edited(14, from_group.with_checksum().as_bytes()), DropReason::Malformed),
        (edited(22, &[1]), DropReason::Checksum),
        (edited(12, &[0x86, 0xdd]), DropReason::Unsupported),
        (edited(14, fragment.with_checksum().as_bytes()), DropReason::Fragment),
        (udp_from_peer(ADDRESS, &[0; 1473]), DropReason::OverMtu),
        (edited(12, &[0x81, 0, 0, 5]), DropReason::OtherVlan),
        (edited(5, &[9]), DropReason::OtherHost),
        (udp_from_peer(neighbour(1), b"x"), DropReason::OtherHost),
        (edited(6, &MAC.0), DropReason::OwnFrame),
        (arp_frame(Arp::request(PEER_MAC, ADDRESS, ADDRESS)), DropReason::AddressConflict),
    ] {
        bench.assert_drops(&frame, reason);
    }
    assert!(bench.accepts(&edited(40, &[0xab, 0xcd])), "UDP checksums are not verified");
}

#[test]
fn damaged_frames_never_panic_or_draw_more_than_one_answer() {
    let mut bench = Bench::new(CONFIG);
    let mut random = fastrand::Rng::with_seed(1);
    let arp = arp_frame(Arp::request(PEER_MAC, PEER, ADDRESS));
    let frames = [arp, ping(b"abc"), udp_from_peer(ADDRESS, b"abc")];
    for _ in 0..50_000 {
        let mut frame = random.choice(&frames).unwrap().clone();
        let at = random.usize(..frame.len());
        frame[at] = random.u8(..);
        frame.resize(random.usize(..80), 0);
        bench.accepts(&frame);
        assert!(bench.sent().len() <= 1);
    }
}

#[test]
fn a_vlan_is_tagged_and_required_and_moves_the_offloaded_header() {
    let mut bench = Bench::new(HostConfig { vlan: Some(7), ..CONFIG });
    let untagged = udp_from_peer(ADDRESS, b"x");
    bench.assert_drops(&untagged, DropReason::OtherVlan);
    assert!(bench.accepts(&[&untagged[..12], &[0x81, 0, 0, 7], &untagged[12..]].concat()));

    bench.host.port_mut().offloads = Some(vec![]);
    bench.host.learn(PEER, PEER_MAC, bench.now);
    bench.send(PEER, b"x");
    let [frame] = bench.sent().try_into().unwrap();
    assert_eq!(frame[12..18], [0x81, 0, 0, 7, 0x08, 0]);
    assert_eq!(bench.host.port().offloads, Some(vec![18]));
    assert_eq!((&frame[28..30], &frame[44..46]), (&[0, 0][..], &[0x14, 0x1d][..]));
}

#[test]
fn a_stalled_port_stops_bulk_data_first_and_keeps_order() {
    let mut bench = Bench::new(CONFIG);
    bench.host.learn(PEER, PEER_MAC, bench.now);
    bench.host.port_mut().room = 0;
    for number in 0..QUEUE_FRAMES {
        assert_eq!(bench.host.bulk_room(), BULK_FRAMES.saturating_sub(number));
        assert!(bench.send(PEER, &number.to_be_bytes()));
    }
    assert!(!bench.send(PEER, b"x") && bench.host.has_backlog());
    assert_eq!(bench.dropped(DropReason::QueueFull), 1);
    for number in 0..QUEUE_FRAMES {
        bench.host.port_mut().room = 1;
        assert!(bench.sent()[0].ends_with(&number.to_be_bytes()));
    }
    assert!(!bench.host.has_backlog());

    bench.host.port_mut().free_frames = 100;
    assert!(bench.host.bulk_room() == 0 && bench.send(PEER, b"control"));
    bench.host.port_mut().free_frames = 0;
    assert!(!bench.send(PEER, b"x"));
    assert_eq!(bench.dropped(DropReason::NoBuffer), 1);
}

#[test]
fn bad_settings_are_refused() {
    let (far, broadcast) = (Ipv4Addr::new(10, 1, 0, 1), Ipv4Addr::new(10, 0, 255, 255));
    for (config, error) in [
        (HostConfig { prefix_bits: 33, ..CONFIG }, HostError::Prefix(33)),
        (HostConfig { address: broadcast, ..CONFIG }, HostError::Address(broadcast)),
        (HostConfig { gateway: Some(far), ..CONFIG }, HostError::Gateway(far)),
        (HostConfig { vlan: Some(4095), ..CONFIG }, HostError::Vlan(4095)),
        (HostConfig { mtu: 9001, ..CONFIG }, HostError::Mtu(9001)),
    ] {
        assert_eq!(config.validate(), Err(error));
    }
}
