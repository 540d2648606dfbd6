//! The host stack against Linux's own, through a bridge that snoops IGMP.

use std::net::UdpSocket;
use std::process::Stdio;

use super::*;

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 77, 1, 1);

/// Makes a bridge with Linux at host number 1 on it.
fn bridge(members: &[&str], options: &str) {
    run(&format!("ip link add br0 type bridge mcast_snooping 1 {options}"));
    for member in members {
        run(&format!("ip link set {member} master br0"));
        run(&format!("bridge link set dev {member} fastleave on"));
    }
    run("ip address add 10.77.0.1/24 dev br0");
    run("ip link set br0 up");
    run("ip route add 239.0.0.0/8 dev br0");
    until("the bridge to forward", || {
        run("bridge link").matches("state forwarding").count() == members.len()
    });
}

fn talk_to_linux(port: DpdkPort, member: &str, mtu: u16, igmp_version: u8) {
    let options = format!("mcast_igmp_version {igmp_version} mcast_query_response_interval 10");
    bridge(&[member], &options);
    // The bridge floods for one response interval from now, so that had to be shortened first.
    run("ip link set br0 type bridge mcast_querier 1");
    let mut node = Node::new(port, 2, mtu, None);
    let payload = pattern(node.host.config().max_payload_bytes());
    let linux = UdpSocket::bind((address(1), 7001)).unwrap();
    linux.set_nonblocking(true).unwrap();
    let mut buffer = [0; 10_000];

    node.send(SocketAddrV4::new(address(1), 7001), &payload);
    node.turn_until("our datagram", |_| linux.peek_from(&mut buffer).is_ok());
    let (bytes, from) = linux.recv_from(&mut buffer).unwrap();
    assert_eq!((&buffer[..bytes], from), (&payload[..], (address(2), 7000).into()));

    run("ip neighbour flush dev br0");
    linux.send_to(&payload, from).unwrap();
    node.turn_until("Linux's datagram", |node| !node.inbox.is_empty());
    assert_eq!(node.inbox.pop().unwrap(), (SocketAddrV4::new(address(2), 7000), payload.clone()));
    assert!(node.host.counters().arp_replies_sent > 0);

    let mut ping = Command::new("ping")
        .args(["-c1", "-W5", "-Mdo", &format!("-s{}", payload.len()), "10.77.0.2"])
        .stdout(Stdio::null())
        .spawn()
        .expect("these tests need ping");
    node.turn_until("ping to end", |_| ping.try_wait().unwrap().is_some());
    assert!(ping.wait().unwrap().success());

    // Once the bridge has stopped flooding, only a report can bring the group here.
    let mut reaches_port = |node: &mut Node| {
        let before = node.host.port_mut().statistics().received_bytes;
        linux.send_to(&payload, (GROUP, 7000)).unwrap();
        (0..10).for_each(|_| node.turn());
        node.host.port_mut().statistics().received_bytes - before >= mtu.into()
    };
    node.turn_until("the bridge to stop flooding", |node| !reaches_port(node));
    node.host.set_groups(&[GROUP], node.now()).unwrap();
    node.turn_until("the join", &mut reaches_port);
    assert_eq!(node.inbox.pop().unwrap(), (SocketAddrV4::new(GROUP, 7000), payload.clone()));
    assert!(run("bridge mdb").contains(&format!("port {member} grp {GROUP}")));
    assert!(node.host.counters().igmp_queries_received > 0);
    node.host.set_groups(&[], node.now()).unwrap();
    node.turn_until("the leave", |node| !reaches_port(node));

    let listener = UdpSocket::bind((GROUP, 7002)).unwrap();
    listener.join_multicast_v4(&GROUP, &address(1)).unwrap();
    listener.set_nonblocking(true).unwrap();
    node.turn_until("our multicast", |node| {
        node.send(SocketAddrV4::new(GROUP, 7002), &payload);
        listener.recv(&mut buffer).is_ok_and(|bytes| buffer[..bytes] == payload)
    });
}

#[test]
fn tap_with_igmp_v2() {
    isolated(|eal| talk_to_linux(tap(eal, "tap0"), "tap0", 1500, 2));
}

#[test]
fn af_packet_with_igmp_v2() {
    isolated(|eal| {
        veth("near", "far", 1500);
        talk_to_linux(af_packet(eal, "near", 1500), "far", 1500, 2);
    });
}

#[test]
fn jumbo_af_packet_with_its_own_mac_and_igmp_v3() {
    isolated(|eal| {
        veth("near", "far", 9000);
        let mut config = PortConfig::new(PortKind::AfPacket { interface: "near".into() }, 9000);
        config.mac = Some("02:00:00:00:77:02".parse().unwrap());
        let port = DpdkPort::open(eal, &config).unwrap();
        assert_eq!(Some(port.mac()), config.mac);
        talk_to_linux(port, "far", 9000, 3);
    });
}

#[test]
fn a_bridge_with_no_querier_takes_ours() {
    isolated(|eal| {
        let mut node = Node::new(tap(eal, "tap0"), 2, 1500, None);
        bridge(&["tap0"], "mcast_stats_enabled 1");
        node.host.set_groups(&[GROUP], node.now()).unwrap();
        node.skipped = Duration::from_secs(260);
        node.turn_until("the bridge to count a query", |_| {
            let counts = run("ip -json link xstats type bridge_slave dev tap0");
            counts.contains(r#""igmp_queries":{"rx_v1":0,"rx_v2":0,"rx_v3":1"#)
        });
        assert!(run("bridge -details mdb").contains("router ports on br0: tap0"));
    });
}

/// Not every kernel has VLAN interfaces, but every one takes a tag off and puts it back.
#[test]
fn full_tagged_frames_cross_the_kernel() {
    isolated(|eal| {
        veth("near", "far", 1500);
        let mut on_tap = Node::new(tap(eal, "tap0"), 2, 1500, Some(7));
        let mut on_veth = Node::new(af_packet(eal, "near", 1500), 3, 1500, Some(7));
        bridge(&["tap0", "far"], "mcast_querier 0");
        exchange(&mut on_tap, &mut on_veth);

        veth("left", "right", 9000);
        let mut left = Node::new(af_packet(eal, "left", 9000), 4, 9000, Some(7));
        exchange(&mut left, &mut Node::new(af_packet(eal, "right", 9000), 5, 9000, Some(7)));
    });
}
