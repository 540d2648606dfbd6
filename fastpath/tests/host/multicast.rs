//! Group filtering and IGMP.

use bidcast_fastpath::host::{HostError, MAX_GROUPS};
use bidcast_packet::Header;
use bidcast_packet::igmp::{self, GroupRecord, Igmp, QueryTail};

use super::*;

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 0);
const GENERAL: Ipv4Addr = Ipv4Addr::UNSPECIFIED;

fn groups(count: usize) -> Vec<Ipv4Addr> {
    (GROUP.to_bits()..).take(count).map(Ipv4Addr::from_bits).collect()
}

fn each(kind: u8, groups: &[Ipv4Addr]) -> Vec<(u8, Ipv4Addr)> {
    groups.iter().map(|&group| (kind, group)).collect()
}

/// The kind and group of every message, or of every record in a version 3 report.
fn said(frames: &[Vec<u8>]) -> Vec<(u8, Ipv4Addr)> {
    let mut said = vec![];
    for frame in frames {
        let (ip, message) = Ipv4::parse(&frame[Ethernet::BYTES..]).unwrap();
        assert!(frame.len() <= 1514 && ip.time_to_live == 1 && frame[34..38] == ipv4::ROUTER_ALERT);
        let (header, mut rest) = Igmp::parse(message).unwrap();
        if header.kind != igmp::REPORT_V3 {
            said.push((header.kind, header.group()));
            continue;
        }
        for _ in 0..header.record_count() {
            let record;
            (record, rest) = GroupRecord::parse(rest).unwrap();
            said.push((record.kind, record.group()));
        }
    }
    said
}

/// A query that allows one second.
fn query(version: u8, group: Ipv4Addr) -> Vec<u8> {
    let tail = QueryTail::new(2, 125);
    let tail = if version == 3 { tail.as_bytes() } else { &[] };
    let message = [Igmp::new(igmp::QUERY, 10, group, tail).as_bytes(), tail].concat();
    ip_from_peer(if group == GENERAL { igmp::ALL_HOSTS } else { group }, ipv4::IGMP, &message)
}

fn member_of(groups: &[Ipv4Addr]) -> Bench {
    let mut bench = Bench::new(CONFIG);
    bench.host.set_groups(groups, bench.now).unwrap();
    assert_eq!(said(&bench.run_ms(2000)), each(igmp::CHANGE_TO_EXCLUDE, groups).repeat(3));
    bench
}

#[test]
fn filters_on_the_ip_address_too() {
    let mut bench = member_of(&[GROUP]);
    assert!(bench.accepts(&udp_from_peer(GROUP, b"x")));
    let alias = Ipv4Addr::new(239, 129, 1, 0);
    assert_eq!(MacAddress::of_group(alias), MacAddress::of_group(GROUP));
    bench.assert_drops(&udp_from_peer(alias, b"x"), DropReason::OtherGroup);
    bench.host.set_groups(&[], bench.now).unwrap();
    bench.assert_drops(&udp_from_peer(GROUP, b"x"), DropReason::OtherGroup);
}

#[test]
fn reports_only_what_changed() {
    let all = groups(3);
    let mut bench = member_of(&all[..2]);
    bench.host.set_groups(&all[1..], bench.now).unwrap();
    let change = [(igmp::CHANGE_TO_INCLUDE, all[0]), (igmp::CHANGE_TO_EXCLUDE, all[2])];
    assert_eq!(said(&bench.run_ms(2000)), change.repeat(3));
    bench.host.set_groups(&all[1..], bench.now).unwrap();
    assert!(bench.run_ms(2000).is_empty());
}

#[test]
fn answers_queries_in_time_and_in_the_queriers_version() {
    let all = groups(MAX_GROUPS);
    let mut bench = member_of(&all);
    bench.accepts(&query(3, GENERAL));
    assert_eq!(said(&bench.run_ms(1000)), each(igmp::MODE_IS_EXCLUDE, &all));
    bench.accepts(&query(3, all[9]));
    assert_eq!(said(&bench.run_ms(1000)), [(igmp::MODE_IS_EXCLUDE, all[9])]);
    bench.accepts(&query(2, GENERAL));
    assert_eq!(said(&bench.run_ms(1100)), each(igmp::REPORT_V2, &all));
    bench.host.set_groups(&all[1..], bench.now).unwrap();
    assert_eq!(said(&bench.run_ms(2000)), [(igmp::LEAVE_V2, GROUP); 3]);
}

#[test]
fn refreshes_unasked_and_queries_only_while_nobody_else_does() {
    let mut bench = member_of(&[GROUP]);
    assert_eq!(said(&bench.run_ms(240_000)), [(igmp::MODE_IS_EXCLUDE, GROUP); 4]);
    let [own_query] = bench.run_ms(20_000).try_into().unwrap();
    assert_eq!(Ipv4::parse(&own_query[Ethernet::BYTES..]).unwrap().0.source(), GENERAL);
    assert_eq!(said(&[own_query]), [(igmp::QUERY, GENERAL)]);
    bench.run_ms(60_000);
    for _ in 0..5 {
        bench.accepts(&query(3, GENERAL));
        bench.run_ms(125_000);
    }
    assert_eq!(bench.host.counters().igmp_queries_sent, 2);
}

#[test]
fn a_report_that_found_no_buffer_is_still_owed() {
    let mut bench = Bench::new(CONFIG);
    bench.host.port_mut().free_frames = 0;
    bench.host.set_groups(&[GROUP], bench.now).unwrap();
    assert!(bench.run_ms(5000).is_empty());
    bench.host.port_mut().free_frames = 1000;
    assert_eq!(said(&bench.run_ms(5000)), [(igmp::CHANGE_TO_EXCLUDE, GROUP); 3]);
}

#[test]
fn a_refused_list_changes_nothing() {
    let mut bench = member_of(&[GROUP]);
    assert_eq!(bench.host.set_groups(&[PEER], bench.now), Err(HostError::NotAGroup(PEER)));
    let too_many = bench.host.set_groups(&groups(MAX_GROUPS + 1), bench.now);
    assert_eq!(too_many, Err(HostError::TooManyGroups(MAX_GROUPS + 1)));
    assert!(bench.accepts(&udp_from_peer(GROUP, b"x")));
}
