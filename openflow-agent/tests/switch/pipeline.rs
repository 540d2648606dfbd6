//! Instructions, groups, meters and reserved ports.

use openflow_agent::switch::FailMode;

use super::frames::Frame;
use super::*;

fn use_group(bench: &mut Bench, id: u32) {
    bench.change(FlowMod::add(0, 1, Match::any(), apply([Action::Group(id)])));
}

fn to_port(port: u32) -> Bucket {
    Bucket::new(vec![Action::output(port)])
}

#[test]
fn the_action_set_runs_last_and_in_its_own_order() {
    let (mut bench, frame) = (Bench::new(), Frame::udp(1));
    let set = vec![
        Action::output(2),
        Action::set_field(Field::VlanVid, 0x1005u16),
        Action::PushVlan(0x8100),
    ];
    let first = vec![
        Instruction::GotoTable(3),
        Instruction::WriteMetadata { value: 0xff, mask: 0x0f },
        Instruction::WriteActions(set),
        Instruction::ApplyActions(vec![Action::set_field(Field::UdpDst, 2u16)]),
    ];
    bench.change(FlowMod::add(0, 1, Match::any().udp_destination(1), first));
    assert_eq!(bench.route(1, &frame.bytes()), [], "a miss discards the set");

    let rewritten = Match::any().udp_destination(2).with(Field::Metadata, 0x0fu8);
    let to_three = Instruction::WriteActions(vec![Action::output(3)]);
    bench.change(FlowMod::add(3, 1, rewritten.clone(), vec![to_three.clone()]));
    let expected = frame.clone().with(Field::UdpDst, 2);
    assert_eq!(
        bench.send(1, &frame.bytes()),
        [(3, expected.clone().with(Field::VlanVid, 5).bytes())]
    );
    bench.change(FlowMod::add(3, 1, rewritten.clone(), vec![to_three, Instruction::ClearActions]));
    assert_eq!(bench.send(1, &frame.bytes()), [(3, expected.bytes())]);

    bench.tell(&group(1, GroupKind::Indirect, vec![to_port(4)]));
    bench.change(FlowMod::add(
        3,
        1,
        rewritten,
        vec![Instruction::WriteActions(vec![Action::Group(1)])],
    ));
    assert_eq!(bench.route(1, &frame.bytes()), [4], "a group overrides an output");
}

#[test]
fn copies_differ_only_in_their_heads_and_nothing_is_allocated() {
    let (mut bench, frame) = (Bench::new(), Frame::udp(1));
    let rewriting = |port: u32| {
        Bucket::new(vec![Action::output(port), Action::set_field(Field::Ipv4Dst, port)])
    };
    bench.tell(&group(1, GroupKind::All, vec![rewriting(2), to_port(3), rewriting(4), to_port(1)]));
    use_group(&mut bench, 1);
    bench.change(forward(2, Match::any().in_port(4), 1));
    let (bytes, for_host) =
        (frame.bytes(), |host| frame.clone().with(Field::Ipv4Dst, host).bytes());
    let counted = allocation_counter::measure(|| {
        let shapes = bench.switch.process(Instant(0), 1, &bytes).map(|it| (it.head.len(), it.tail));
        assert!(shapes.eq([(42, 42), (0, 0), (42, 42)]));
        bench.switch.poll(Instant(0));
    });
    assert_eq!(counted.count_total, 0);
    assert_eq!(bench.send(1, &bytes), [(2, for_host(2)), (3, bytes.clone()), (4, for_host(4))]);
}

#[test]
fn a_select_group_keeps_a_flow_together_and_shares_by_weight_among_live_buckets() {
    let mut bench = Bench::new();
    let bucket = |weight, port| Bucket { weight, watch_port: port, ..to_port(port) };
    bench.tell(&group(1, GroupKind::Select, vec![bucket(1, 2), bucket(3, 3), bucket(0, 4)]));
    use_group(&mut bench, 1);
    let routes = |bench: &mut Bench| -> Vec<u32> {
        (0..2000).flat_map(|port| bench.route(1, &Frame::udp(port).bytes())).collect()
    };
    let first = routes(&mut bench);
    assert!((420..580).contains(&first.iter().filter(|&&port| port == 2).count()));
    assert!(first.len() == 2000 && !first.contains(&4) && first == routes(&mut bench));
    bench.switch.set_link(bench.now, 3, false);
    assert_eq!(routes(&mut bench), [2; 2000]);
}

#[test]
fn fast_failover_follows_ports_and_groups() {
    let (mut bench, frame) = (Bench::new(), Frame::udp(1).bytes());
    let watching = |port| Bucket { watch_port: port, ..to_port(port) };
    bench.tell(&group(1, GroupKind::FastFailover, vec![watching(2), watching(3)]));
    let through_group = Bucket { watch_group: 1, ..Bucket::new(vec![Action::Group(1)]) };
    bench.tell(&group(2, GroupKind::FastFailover, vec![through_group, watching(4)]));
    use_group(&mut bench, 2);
    for port in 2..5 {
        assert_eq!(bench.route(1, &frame), [port]);
        bench.switch.set_link(bench.now, port, false);
        let [Message::PortStatus(status)] = &bench.news()[..] else { panic!() };
        assert_eq!((status.port.number, status.port.state), (port, port::STATE_LINK_DOWN));
    }
    assert_eq!(bench.route(1, &frame), []);
}

#[test]
fn a_meter_applies_the_highest_band_that_is_exceeded() {
    let mut bench = Bench::new();
    let remark = Band { kind: BandKind::DscpRemark(1), rate: 100, burst: 2 };
    let drop = Band { kind: BandKind::Drop, rate: 500, burst: 2 };
    bench.tell(&meter(1, Meter::PKTPS | Meter::BURST, vec![remark, drop]));
    let instructions = [vec![Instruction::Meter(1)], apply([Action::output(2)])].concat();
    bench.change(FlowMod::add(0, 1, Match::any(), instructions));
    let [low, raised] = [10, 12].map(|dscp| Frame::udp(1).with(Field::IpDscp, dscp).bytes());
    let mut sent = Vec::new();
    for _ in 0..1000 {
        sent.extend(bench.send(1, &low));
        bench.pass(1);
    }
    let count = |wanted| sent.iter().filter(|(_, frame)| frame == wanted).count();
    assert!((500..=502).contains(&sent.len()) && count(&low) + count(&raised) == sent.len());
    assert!((1..=102).contains(&count(&low)), "{}", count(&low));
    assert_eq!(bench.switch.counters().metered, 1000 - sent.len() as u64);
}

#[test]
fn reserved_ports_and_port_settings_are_honoured() {
    let (mut bench, frame) = (Bench::new(), Frame::udp(1).bytes());
    let change = |number, config| {
        Message::PortMod(PortMod { number, mac: MAC, config, mask: !0, advertise: 0 })
    };
    assert_eq!(bench.ask(&change(3, port::CONFIG_NO_FORWARD | port::CONFIG_NO_RECEIVE)).len(), 1);
    for (port, expected) in
        [(1, &[][..]), (port::IN_PORT, &[1]), (port::FLOOD, &[2, 4, port::LOCAL]), (3, &[])]
    {
        bench.change(forward(1, Match::any(), port));
        assert_eq!(bench.route(1, &frame), expected);
    }
    bench.change(forward(1, Match::any(), 2));
    assert_eq!(bench.route(3, &frame), []);
    let actions = vec![Action::output(port::TABLE), Action::output(4)];
    bench.tell(&Message::PacketOut(PacketOut { actions, ..PacketOut::to_port(0, frame.clone()) }));
    assert!(std::iter::from_fn(|| bench.switch.poll_frame()).eq([(2, frame.clone()), (4, frame)]));
}

#[test]
fn a_packet_in_says_why_it_was_sent() {
    let mut bench = Bench::new();
    bench.tell(&Message::SetAsync(AsyncConfig { packet_in: [7, 0], ..AsyncConfig::default() }));
    bench.change(forward(0, Match::any(), port::CONTROLLER));
    bench.change(forward(1, Match::any().in_port(2), port::CONTROLLER));
    bench.change(FlowMod::add(
        0,
        1,
        Match::any().in_port(3),
        apply([Action::DecrementIpTtl, Action::output(1)]),
    ));
    let frame = Frame { ttl: 1, ..Frame::udp(1) }.bytes();
    for (in_port, reason) in
        (1..).zip([PacketInReason::NoMatch, PacketInReason::Action, PacketInReason::InvalidTtl])
    {
        assert_eq!(bench.route(in_port, &frame), []);
        let [Message::PacketIn(packet)] = &bench.news()[..] else { panic!() };
        assert_eq!(
            (packet.in_port(), packet.reason, &packet.data),
            (Some(in_port), reason, &frame)
        );
    }
}

#[test]
fn with_no_controller_rules_go_on_and_only_a_standalone_switch_bridges() {
    let from = |source, destination| {
        Frame::udp(1).with(Field::EthSrc, source).with(Field::EthDst, destination).bytes()
    };
    for (fail_mode, expected) in [(FailMode::Standalone, &[1][..]), (FailMode::Secure, &[])] {
        let mut bench = Bench::with(|it| it.fail_mode = fail_mode);
        bench.change(forward(1, Match::any().in_port(4), 3));
        assert_eq!(bench.route(1, &from(5, 6)), []);
        bench.switch.disconnect(bench.controller);
        let tool = bench.switch.accept();
        bench.ask_as(tool, &Message::Hello(Hello::OURS));
        bench.route(1, &from(5, 6));
        assert_eq!(bench.route(2, &from(6, 5)), expected);
        assert_eq!(bench.route(4, &from(7, 5)), [3]);
        bench
            .ask_as(tool, &Message::RoleRequest(RoleMessage { role: Role::Master, generation: 1 }));
        assert_eq!(bench.route(2, &from(6, 5)), []);
    }
}

#[test]
fn spanning_tree_blocks_one_end_of_a_loop_for_rules_too() {
    let (mut bench, frame) = (Bench::with(|it| it.spanning_tree = true), Frame::udp(1).bytes());
    bench.change(forward(1, Match::any(), port::ALL));
    let mut news = Vec::new();
    for _ in 0..100 {
        news.extend(bench.pass(100));
        // A cable joins ports 3 and 4.
        while let Some((port, bpdu)) = bench.switch.poll_frame() {
            assert!(port < 3 || bench.route(7 - port, &bpdu).is_empty());
        }
    }
    assert!(
        news.iter().any(
            |it| matches!(it, Message::PortStatus(it) if it.port.state == port::STATE_BLOCKED)
        )
    );
    assert_eq!((bench.route(1, &frame), bench.route(4, &frame)), (vec![2, 3, port::LOCAL], vec![]));
}

#[test]
fn popping_a_tag_never_makes_a_runt() {
    let (mut bench, frame) = (Bench::new(), Frame { payload: vec![7; 12], ..Frame::udp(1) });
    bench.change(FlowMod::add(0, 1, Match::any(), apply([Action::PopVlan, Action::output(2)])));
    let padded = [frame.bytes(), vec![0; 3]].concat();
    assert_eq!(padded.len(), 60);
    assert_eq!(bench.send(1, &frame.with(Field::VlanVid, 5).bytes()), [(2, padded)]);
}
