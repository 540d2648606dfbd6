//! Full tables, long tasks, slow peers and runaway groups.

use openflow_agent::switch::{MAX_CONNECTIONS, Sizes};

use super::frames::Frame;
use super::*;

fn fill(bench: &mut Bench, rules: u16) {
    (0..rules).for_each(|port| bench.change(forward(1, Match::any().udp_destination(port), 2)));
}

#[test]
fn a_full_table_says_so() {
    let mut bench =
        Bench::with(|it| it.sizes = Sizes { rules: 3, groups: 1, meters: 1, ..it.sizes });
    fill(&mut bench, 3);
    bench.assert_refuses(&Message::FlowMod(forward(1, Match::any(), 1)), Error::FLOW_TABLE_FULL);
    fill(&mut bench, 3);
    bench.tell(&group(1, GroupKind::All, vec![]));
    bench.assert_refuses(&group(2, GroupKind::All, vec![]), Error::GROUP_OUT_OF_GROUPS);
    bench.tell(&meter(1, 0, vec![]));
    bench.assert_refuses(&meter(2, 0, vec![]), Error::METER_OUT_OF_METERS);

    let mut bench = Bench::new();
    let masked = |mask: u16| forward(1, Match::any().with_masked(Field::Metadata, 0, mask), 1);
    (1..=1024).for_each(|mask| bench.change(masked(mask)));
    bench.assert_refuses(&Message::FlowMod(masked(1025)), Error::FLOW_TABLE_FULL);
}

#[test]
fn a_big_delete_goes_in_steps_and_a_barrier_waits_for_it() {
    let mut bench = Bench::new();
    fill(&mut bench, 2000);
    for message in
        [Message::FlowMod(FlowMod::delete(ALL_TABLES, Match::any())), Message::BarrierRequest]
    {
        bench.switch.handle_message(bench.now, bench.controller, &bytes(&message));
    }
    let mut left = 2000;
    while left > 0 {
        assert_eq!(bench.switch.poll_message(), None);
        assert_eq!(bench.route(1, &Frame::udp(1999).bytes()), [2]);
        assert_eq!(bench.switch.poll(bench.now), bench.now);
        let before = std::mem::replace(&mut left, bench.switch.counters().rules);
        assert!((1..=128).contains(&(before - left)));
    }
    assert_eq!(bench.news(), [Message::BarrierReply]);
}

#[test]
fn what_a_peer_asked_for_is_done_after_it_has_gone() {
    let mut bench = Bench::new();
    fill(&mut bench, 500);
    for change in [FlowMod::delete(0, Match::any()), forward(1, Match::any(), 3)] {
        bench.switch.handle_message(bench.now, bench.controller, &bytes(&Message::FlowMod(change)));
    }
    bench.switch.disconnect(bench.controller);
    assert_eq!((bench.news(), bench.route(1, &Frame::udp(499).bytes())), (vec![], vec![3]));
}

#[test]
fn the_largest_rules_and_groups_can_be_dumped() {
    let mut bench = Bench::new();
    let long = |count| vec![Action::set_field(Field::Ipv6Src, 1u8); count];
    for id in 0..100u16 {
        bench.change(FlowMod::add(0, id, Match::any().eth_type(0x86dd), apply(long(128))));
        bench.tell(&group(
            id.into(),
            GroupKind::All,
            vec![Bucket::new(long(8)); if id < 3 { 256 } else { 1 }],
        ));
    }
    let groups =
        |it: &MultipartReply| if let MultipartReply::Groups(it) = it { it.len() } else { 0 };
    assert_eq!(bench.query(MultipartRequest::Groups).iter().map(groups).sum::<usize>(), 100);
    assert_eq!(bench.rules().len(), 100);
}

#[test]
fn a_peer_that_does_not_read_loses_packet_ins_and_holds_up_nobody() {
    let (mut bench, frame) = (Bench::new(), Frame::udp(60_000).bytes());
    fill(&mut bench, 5000);
    bench.change(forward(0, Match::any(), port::CONTROLLER));
    let slow = bench.connect();
    bench.switch.set_paused(slow, true);
    let dump = Message::MultipartRequest(MultipartRequest::Flows(FlowFilter::ALL));
    assert_eq!(bench.ask_as(slow, &dump), []);
    bench.route(1, &frame);
    assert_eq!((bench.news().len(), bench.switch.counters().packet_ins_dropped), (1, 1));
    bench.switch.set_paused(slow, false);
    assert!(matches!(bench.news().last(), Some(Message::MultipartReply { more: false, .. })));

    bench.switch.set_paused(slow, true);
    let echo = bytes(&Message::EchoRequest(vec![0; 60_000]));
    for _ in 0..300 {
        assert!(bench.switch.wants_messages());
        bench.switch.handle_message(bench.now, slow, &echo);
    }
    assert_eq!(bench.switch.poll_closed(), Some(slow));
    assert_eq!(bench.ask(&Message::BarrierRequest), [Message::BarrierReply]);
}

#[test]
fn one_connection_too_many_is_closed() {
    let mut bench = Bench::new();
    (1..MAX_CONNECTIONS).for_each(|_| _ = bench.connect());
    let extra = bench.switch.connect();
    assert_eq!((bench.news(), bench.switch.poll_closed()), (vec![], Some(extra)));
}

#[test]
fn groups_that_multiply_a_frame_are_cut_short() {
    let mut bench = Bench::new();
    bench.tell(&group(0, GroupKind::All, vec![Bucket::new(vec![Action::output(2)])]));
    for id in 1..10 {
        bench.tell(&group(id, GroupKind::All, vec![Bucket::new(vec![Action::Group(id - 1)]); 50]));
    }
    bench.change(FlowMod::add(0, 1, Match::any(), apply([Action::Group(9)])));
    assert_eq!(bench.route(1, &Frame::udp(1).bytes()).len(), 1024);
    assert_eq!(bench.switch.counters().over_budget, 1);
}

#[test]
fn preparing_a_burst_changes_nothing_even_when_the_cache_names_deleted_rules() {
    let mut bench = Bench::new();
    fill(&mut bench, 600);
    let mut frames: Vec<_> = (580..620).map(|port| Frame::udp(port).bytes()).collect();
    frames.insert(0, vec![0; 5]);
    let last = Match::any().udp_destination(599);
    for change in
        [forward(0, Match::any(), 3), FlowMod::delete(0, last), FlowMod::delete(0, Match::any())]
    {
        let (rules, counters) = (bench.rules(), bench.switch.counters());
        bench.switch.prepare(1, frames.iter().map(Vec::as_slice));
        assert_eq!((bench.switch.counters(), bench.rules()), (counters, rules));
        bench.route(1, &frames[20]);
        bench.change(change);
    }
}
