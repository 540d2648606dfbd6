//! One bridge's table of addresses.

use bidcast_packet::MacAddress;

use super::{at, mac};
use crate::bridge::addresses::{AGEING, CAPACITY};
use crate::bridge::{Bridge, Forward};

fn bridge() -> Bridge {
    let mut bridge = Bridge::new(mac(0), false);
    (1..=3).for_each(|port| bridge.add_port(at(0), port, false));
    bridge
}

#[test]
fn a_station_is_learned_in_its_vlan_and_followed_when_it_moves() {
    let mut bridge = bridge();
    assert_eq!(bridge.forward(at(0), 1, 7, mac(1), mac(2)), Forward::Flood);
    assert_eq!(bridge.forward(at(0), 2, 7, mac(2), mac(1)), Forward::Port(1));
    assert_eq!(bridge.forward(at(0), 2, 8, mac(2), mac(1)), Forward::Flood);
    assert_eq!(bridge.forward(at(0), 1, 7, mac(3), mac(1)), Forward::Drop);
    assert_eq!(bridge.forward(at(0), 3, 7, mac(1), MacAddress::BROADCAST), Forward::Flood);
    assert_eq!(bridge.forward(at(0), 2, 7, mac(2), mac(1)), Forward::Port(3));
    assert_eq!(bridge.forward(at(0) + AGEING, 2, 7, mac(2), mac(1)), Forward::Flood);
}

#[test]
fn frames_that_no_bridge_may_relay_are_dropped() {
    let mut bridge = bridge();
    let lldp = MacAddress([0x01, 0x80, 0xc2, 0, 0, 0x0e]);
    assert_eq!(bridge.forward(at(0), 1, 0, mac(1), lldp), Forward::Drop);
    assert_eq!(bridge.forward(at(0), 1, 0, MacAddress::BROADCAST, mac(2)), Forward::Drop);
    assert_eq!(bridge.forward(at(0), 9, 0, mac(1), mac(2)), Forward::Drop);
}

#[test]
fn a_link_that_goes_down_takes_its_stations_along() {
    let mut bridge = bridge();
    bridge.forward(at(0), 1, 0, mac(1), mac(2));
    let generation = bridge.generation();
    bridge.set_link(at(1), 1, true);
    assert_eq!(bridge.generation(), generation);
    bridge.set_link(at(1), 1, false);
    assert!(bridge.generation() > generation && !bridge.is_forwarding(1));
    assert_eq!(bridge.forward(at(1), 2, 0, mac(2), mac(1)), Forward::Flood);
}

#[test]
fn a_full_table_keeps_what_it_has_and_floods_the_rest_until_there_is_room() {
    let mut bridge = bridge();
    for station in 1..=CAPACITY + 1 {
        bridge.forward(at(0), 1, 0, mac(station), MacAddress::BROADCAST);
    }
    let (late, asker) = (mac(CAPACITY + 1), mac(CAPACITY + 2));
    assert_eq!(bridge.forward(at(0), 2, 0, asker, mac(CAPACITY)), Forward::Port(1));
    assert_eq!(bridge.forward(at(0), 2, 0, asker, late), Forward::Flood);

    let later = at(0) + AGEING;
    bridge.poll(later, &mut |_, _| panic!("a BPDU without a spanning tree"));
    bridge.forward(later, 1, 0, late, asker);
    assert_eq!(bridge.forward(later, 2, 0, asker, late), Forward::Port(1));
}
