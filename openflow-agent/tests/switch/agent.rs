//! Sessions, changes to rules, and refusals.

use super::frames::Frame;
use super::*;

fn reasons(news: &[Message]) -> Vec<(u64, RemovedReason)> {
    let reason = |it: &Message| {
        if let Message::FlowRemoved(it) = it { (it.cookie, it.reason) } else { panic!("{it:?}") }
    };
    news.iter().map(reason).collect()
}

fn reported(cookie: u8, instructions: Vec<Instruction>) -> FlowMod {
    let rule = FlowMod::add(0, 1, Match::any().udp_destination(cookie.into()), instructions);
    FlowMod { cookie: cookie.into(), flags: FlowMod::SEND_FLOW_REMOVED, ..rule }
}

#[test]
fn a_peer_without_openflow_1_3_is_told_so_and_closed() {
    let mut bench = Bench::new();
    let hellos =
        [Hello { version: 1, bitmap: None }, Hello { version: 6, bitmap: Some(0b110_0000) }];
    for first in hellos.map(Message::Hello).into_iter().chain([Message::FeaturesRequest]) {
        let id = bench.switch.connect();
        let said = bench.ask_as(id, &first);
        assert!(matches!(
            said[..],
            [Message::Hello(_), Message::Error { error: Error::HELLO_INCOMPATIBLE, .. }]
        ));
        assert_eq!((bench.switch.poll_closed(), bench.switch.poll_closed()), (Some(id), None));
    }
}

#[test]
fn a_malformed_message_gets_its_error_and_forwarding_goes_on() {
    let mut bench = Bench::new();
    let rule = forward(1, Match::any().eth_type(0x800).with_masked(Field::EthSrc, 1u8, 1), 2);
    let good = bytes(&Message::FlowMod(rule.clone()));
    bench.change(rule);
    // The match starts at 48, its fields at 52 and 68, the instruction at 80 and its action at 88.
    for (at, value, error) in [
        (0, 5, Error::REQUEST_BAD_VERSION),
        (1, 99, Error::REQUEST_BAD_TYPE),
        (1, 4, Error::REQUEST_BAD_EXPERIMENTER),
        (1, 20, Error::REQUEST_BAD_LEN),
        (25, 9, Error::FLOW_BAD_COMMAND),
        (49, 0, Error::MATCH_BAD_TYPE),
        (51, 200, Error::MATCH_BAD_LEN),
        (52, 0, Error::MATCH_BAD_FIELD),
        (60, 1, Error::MATCH_BAD_WILDCARDS),
        (81, 77, Error::INSTRUCTION_UNKNOWN_INST),
        (83, 0, Error::INSTRUCTION_BAD_LEN),
        (89, 77, Error::ACTION_BAD_TYPE),
        (91, 12, Error::ACTION_BAD_LEN),
    ] {
        let mut data = good.clone();
        data[at] = value;
        bench.switch.handle_message(bench.now, bench.controller, &data);
        assert_eq!(bench.news(), [Message::Error { error, data }]);
        assert_eq!(bench.route(1, &Frame::udp(1).bytes()), [2]);
    }
}

#[test]
fn what_the_switch_can_not_do_is_refused_by_name() {
    let mut bench = Bench::new();
    let doing = |action| FlowMod::add(0, 1, Match::any(), apply([action]));
    let pbb = Match::any().eth_type(0x88e7).with(Field::PbbIsid, 1u8);
    for (rule, error) in [
        (forward(1, Match::any().with(Field::TcpDst, 1u8), 1), Error::MATCH_BAD_PREREQ),
        (forward(1, pbb, 1), Error::MATCH_BAD_FIELD),
        (FlowMod { table: 16, ..forward(1, Match::any(), 1) }, Error::FLOW_BAD_TABLE_ID),
        (FlowMod { flags: 64, ..forward(1, Match::any(), 1) }, Error::FLOW_BAD_FLAGS),
        (FlowMod { buffer_id: 1, ..forward(1, Match::any(), 1) }, Error::REQUEST_BUFFER_UNKNOWN),
        (
            FlowMod::add(2, 1, Match::any(), vec![Instruction::GotoTable(2)]),
            Error::INSTRUCTION_BAD_TABLE_ID,
        ),
        (FlowMod::add(0, 1, Match::any(), vec![Instruction::Meter(1)]), Error::METER_UNKNOWN_METER),
        (
            FlowMod::add(0, 1, Match::any(), apply(vec![Action::PopVlan; 129])),
            Error::ACTION_TOO_MANY,
        ),
        (doing(Action::PopPbb), Error::ACTION_BAD_TYPE),
        (doing(Action::output(5)), Error::ACTION_BAD_OUT_PORT),
        (doing(Action::output(port::TABLE)), Error::ACTION_BAD_OUT_PORT),
        (doing(Action::Group(1)), Error::ACTION_BAD_OUT_GROUP),
        (doing(Action::PushVlan(0x800)), Error::ACTION_BAD_ARGUMENT),
        (doing(Action::SetQueue(1)), Error::ACTION_BAD_QUEUE),
        (doing(Action::set_field(Field::InPort, 1u8)), Error::ACTION_BAD_SET_TYPE),
        (doing(Action::set_field(Field::UdpDst, 1u8)), Error::ACTION_MATCH_INCONSISTENT),
        (doing(Action::Experimenter(0x2320, vec![0; 8])), Error::ACTION_BAD_EXPERIMENTER),
    ] {
        bench.assert_refuses(&Message::FlowMod(rule), error);
    }
    let chain = |id| vec![Bucket::new(vec![Action::Group(id)])];
    bench.tell(&group(1, GroupKind::All, vec![]));
    bench.tell(&group(2, GroupKind::All, chain(1)));
    let looping =
        GroupMod { command: GroupCommand::Modify, buckets: chain(2), ..GroupMod::delete(1) };
    for (message, error) in [
        (Message::GroupMod(looping), Error::GROUP_LOOP),
        (Message::GroupMod(GroupMod::delete(1)), Error::GROUP_CHAINED_GROUP),
        (group(3, GroupKind::Indirect, vec![]), Error::GROUP_INVALID_GROUP),
        (group(3, GroupKind::FastFailover, chain(1)), Error::GROUP_BAD_WATCH),
        (meter(0, 0, vec![]), Error::METER_INVALID_METER),
        (
            meter(1, 0, vec![Band { kind: BandKind::Drop, rate: 0, burst: 0 }]),
            Error::METER_BAD_RATE,
        ),
        (Message::PacketOut(PacketOut::to_port(1, vec![0; 13])), Error::REQUEST_BAD_PACKET),
        (
            Message::SetConfig(SwitchConfig { flags: 2, miss_send_bytes: 0 }),
            Error::CONFIG_BAD_FLAGS,
        ),
        (Message::BarrierReply, Error::REQUEST_BAD_TYPE),
    ] {
        bench.assert_refuses(&message, error);
    }
    assert_eq!(bench.rules(), []);
}

#[test]
fn a_new_master_makes_the_old_one_a_slave() {
    let mut bench = Bench::new();
    let (new, master) =
        (bench.connect(), |generation| RoleMessage { role: Role::Master, generation });
    assert_eq!(
        bench.ask(&Message::RoleRequest(master(u64::MAX))),
        [Message::RoleReply(master(u64::MAX))]
    );
    assert_eq!(
        bench.ask_as(new, &Message::RoleRequest(master(1))),
        [Message::RoleReply(master(1))]
    );
    bench.assert_refuses(&Message::RoleRequest(master(0)), Error::ROLE_STALE);
    let rule = Message::FlowMod(forward(1, Match::any(), port::CONTROLLER));
    bench.assert_refuses(&rule, Error::REQUEST_IS_SLAVE);
    assert_eq!(bench.ask_as(new, &rule), []);
    assert_eq!(bench.rules().len(), 1);
    bench.route(1, &Frame::udp(1).bytes());
    assert!(matches!(bench.settle()[..], [(to, Message::PacketIn(_))] if to == new));
    bench.switch.set_link(bench.now, 1, false);
    assert_eq!(bench.news().len(), 2, "both hear of ports");
}

#[test]
fn rules_time_out_and_go_with_their_group_or_meter() {
    let mut bench = Bench::new();
    bench.tell(&group(1, GroupKind::All, vec![]));
    bench.tell(&meter(1, 0, vec![]));
    bench.change(FlowMod { idle_timeout: 2, ..reported(1, vec![]) });
    bench.change(FlowMod { idle_timeout: 2, hard_timeout: 3, ..reported(2, vec![]) });
    bench.change(reported(3, apply([Action::Group(1)])));
    bench.change(reported(4, vec![Instruction::Meter(1)]));
    bench.pass(1500);
    for port in [1, 2] {
        bench.route(1, &Frame::udp(port).bytes());
    }
    assert_eq!(bench.pass(1499), []);
    assert_eq!(reasons(&bench.pass(1)), [(2, RemovedReason::HardTimeout)]);
    assert_eq!(reasons(&bench.pass(500)), [(1, RemovedReason::IdleTimeout)]);
    assert_eq!(
        reasons(&bench.ask(&Message::GroupMod(GroupMod::delete(1)))),
        [(3, RemovedReason::GroupDelete)]
    );
    let all_meters =
        MeterMod { command: MeterCommand::Delete, flags: 0, id: Meter::ALL, bands: vec![] };
    assert_eq!(reasons(&bench.ask(&Message::MeterMod(all_meters))), [(4, RemovedReason::Delete)]);
}

#[test]
fn changes_respect_their_filters_and_keep_counters_unless_told() {
    let (mut bench, frame) = (Bench::new(), Frame::udp(1).bytes());
    for cookie in 1..4 {
        bench.change(reported(cookie, apply([Action::output(cookie.into())])));
    }
    bench.route(4, &frame);
    bench.change(reported(1, apply([Action::output(2)])));
    let modify = FlowMod {
        command: FlowCommand::Modify,
        cookie: 1,
        cookie_mask: 1,
        ..forward(9, Match::any(), 3)
    };
    bench.change(modify.clone());
    assert_eq!((bench.route(4, &frame), bench.rules()[0].packets), (vec![3], 2));
    bench.change(FlowMod { flags: FlowMod::RESET_COUNTS, ..modify });
    assert_eq!(bench.rules()[0].packets, 0);
    let checked = |matching| {
        Message::FlowMod(FlowMod { flags: FlowMod::CHECK_OVERLAP, ..forward(1, matching, 1) })
    };
    bench.assert_refuses(&checked(Match::any().in_port(1)), Error::FLOW_OVERLAP);
    bench.tell(&checked(Match::any().udp_destination(9)));
    let by_port = FlowMod { out_port: 2, ..FlowMod::delete(ALL_TABLES, Match::any()) };
    assert_eq!(reasons(&bench.ask(&Message::FlowMod(by_port))), [(2, RemovedReason::Delete)]);
    assert_eq!(bench.rules().len(), 3);
}
