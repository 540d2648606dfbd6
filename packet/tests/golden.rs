//! Every header against bytes laid out from its RFC.

use std::net::Ipv4Addr;
use std::time::Duration;

use bidcast_packet::arp::Arp;
use bidcast_packet::checksum::Sum;
use bidcast_packet::ethernet::{self, Ethernet};
use bidcast_packet::icmp::{self, Echo};
use bidcast_packet::igmp::{self, GroupRecord, Igmp, QueryTail};
use bidcast_packet::ipv4::{self, Ipv4};
use bidcast_packet::udp::Udp;
use bidcast_packet::vlan::Vlan;
use bidcast_packet::{Error, Header, MacAddress};

const MAC_A: MacAddress = MacAddress([2, 0, 0, 0, 0, 0x0a]);
const MAC_B: MacAddress = MacAddress([2, 0, 0, 0, 0, 0x0b]);
const A: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const B: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
const GROUP: Ipv4Addr = Ipv4Addr::new(239, 129, 2, 3);

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// `header` and `payload` emit as `golden` and parse back, and a cut header does neither.
#[track_caller]
fn check<H: Header + PartialEq + std::fmt::Debug>(header: H, payload: &[u8], golden: &str) {
    let golden = bytes(golden);
    let mut emitted = vec![0xee; H::BYTES + payload.len()];
    header.emit(&mut emitted).unwrap().copy_from_slice(payload);
    assert_eq!(hex::encode(&emitted), hex::encode(&golden));
    assert_eq!(H::parse(&golden), Ok((&header, payload)));
    assert_eq!(H::parse(&golden[..H::BYTES - 1]), Err(Error::Truncated));
    assert_eq!(header.emit(&mut emitted[..H::BYTES - 1]), Err(Error::Truncated));
}

#[test]
fn checksum() {
    assert_eq!(Sum::of(&bytes("0001 f203 f4f5 f6f7")).fold(), 0xddf2);
    assert_eq!(Sum::of(&bytes("0001")).and(&bytes("f203 f4")).fold(), 0xe605);
}

#[test]
fn ethernet_and_vlan() {
    check(Ethernet::new(MAC_A, MAC_B, ethernet::VLAN), b"x", "02000000000b 02000000000a 8100 78");
    check(Vlan::new(100, ethernet::IPV4), b"x", "0064 0800 78");
    assert_eq!(Vlan::parse(&bytes("e064 0800")).unwrap().0.id(), 100);
}

#[test]
fn mac_addresses() {
    assert_eq!(MacAddress::of_group(GROUP).to_string(), "01:00:5e:01:02:03");
    assert_eq!("02:00:00:00:00:0A".parse(), Ok(MAC_A));
    for text in ["", "02:00:00:00:00", "02:00:00:00:00:0a:00", "+2:00:00:00:00:0a"] {
        assert!(text.parse::<MacAddress>().is_err(), "{text}");
    }
}

#[test]
fn arp() {
    let request = Arp::request(MAC_A, A, B);
    check(request, b"", "0001 0800 06 04 0001 02000000000a 0a000001 000000000000 0a000002");
    let reply = "0001 0800 06 04 0002 02000000000b 0a000002 02000000000a 0a000001";
    check(request.reply(MAC_B), b"", reply);
    assert_eq!(Arp::parse(&bytes(&reply.replace("0800", "86dd"))), Err(Error::Unsupported));
}

#[test]
fn ipv4() {
    let golden = "4500 0016 0000 4000 4011 26d5 0a000001 0a000002 6869";
    check(Ipv4::new(A, B, ipv4::UDP, 2).with_checksum(), b"hi", golden);
    assert_eq!(Ipv4::parse(&bytes(&format!("{golden} 0000"))).unwrap().1, b"hi");
    for (from, to, error) in [
        ("26d5", "26d4", Error::Checksum),
        ("4500", "6500", Error::Malformed),
        ("4500", "4400", Error::Malformed),
        ("0016", "0013", Error::Malformed),
        ("0016", "0017", Error::Truncated),
    ] {
        assert_eq!(Ipv4::parse(&bytes(&golden.replace(from, to))), Err(error), "{to}");
    }
}

#[test]
fn ipv4_options_and_fragments() {
    let golden = bytes("46c0 001a 0000 4000 0102 fa06 0a000001 e0000016 94040000 6869");
    let header = Ipv4::for_igmp(A, igmp::ALL_V3_ROUTERS, 2);
    assert_eq!(Ipv4::parse(&golden), Ok((&header, &b"hi"[..])));
    for (field, is_fragment) in [(0x4000, false), (0, false), (0x2000, true), (0x00b9, true)] {
        let mut header = header;
        header.fragment.set(field);
        assert_eq!(header.is_fragment(), is_fragment);
    }
}

#[test]
fn icmp_echo() {
    check(Echo::new(icmp::ECHO_REQUEST, 1, 2, b"abc"), b"abc", "0800 339a 0001 0002 616263");
    assert_eq!(Echo::parse(&bytes("0800 339a 0001 0002 616264")), Err(Error::Checksum));
    assert_eq!(Echo::parse(&bytes("0303 fcfc 0000 0000")), Err(Error::Unsupported));
}

#[test]
fn udp() {
    let udp = Udp::new(7000, 53, 2);
    check(udp, b"hi", "1b58 0035 000a 0000 6869");
    assert_eq!(udp.checksum_for(A, B, b"hi"), 0x67e1);
    assert_eq!(udp.checksum_for(A, B, &bytes("d04a")), 0xffff);
    assert_eq!(Udp::parse(&bytes("1b58 0035 0007 0000")), Err(Error::Malformed));
    assert_eq!(Udp::parse(&bytes("1b58 0035 0009 0000")), Err(Error::Truncated));
}

#[test]
fn igmp_reports() {
    check(Igmp::new(igmp::REPORT_V2, 0, GROUP, &[]), b"", "1600 f87a ef810203");
    check(GroupRecord::new(igmp::CHANGE_TO_EXCLUDE, GROUP), b"", "0400 0000 ef810203");
    let record = bytes("0400 0000 ef810203");
    check(Igmp::report_v3(1, &record), &record, "2200 e879 0000 0001 0400 0000 ef810203");
    let with_source = bytes("0100 0001 ef810203 0a000001 ff");
    assert_eq!(GroupRecord::parse(&with_source).unwrap().1, [0xff]);
}

#[test]
fn igmp_queries() {
    let query = |code, tail: &[u8]| Igmp::new(igmp::QUERY, code, Ipv4Addr::UNSPECIFIED, tail);
    let tail = bytes("027d 0000");
    check(QueryTail::new(2, 125), b"", "027d 0000");
    check(query(100, &[]), b"", "1164 ee9b 00000000");
    check(query(100, &tail), &tail, "1164 ec1e 00000000 027d 0000");
    assert_eq!(Igmp::parse(&bytes("1164 ee9b 00000000 0000")), Err(Error::Truncated));
    for (code, tail, tenths) in [(0, &[][..], 100), (255, &[], 255), (255, &tail, 31_744)] {
        assert_eq!(query(code, tail).response_time(tail), Duration::from_millis(tenths * 100));
    }
}
