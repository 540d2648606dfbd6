//! BPDUs byte by byte, from and to one bridge.

use super::{at, mac};
use crate::bridge::Bridge;
use crate::bridge::bpdu::{Bpdu, Kind, flag};

fn bytes(text: &str) -> Vec<u8> {
    let digits: Vec<u32> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| u8::try_from(pair[0] * 16 + pair[1]).unwrap()).collect()
}

/// A proposal from a root of priority 0x1000, unpadded as Open vSwitch sends it.
const PROPOSAL: &str = "0180c2000000 0a0000000001 0027 424203 0000 02 02 0e
    10000a0000000001 00000000 10000a0000000001 8003 0000 1400 0200 0f00 00";
/// The original protocol's configuration message, from a bridge worse than ours.
const CONFIGURATION: &str = "0180c2000000 0a0000000001 0026 424203 0000 00 00 00
    90000a0000000001 00000000 90000a0000000001 8001 0000 1400 0200 0f00";
const NOTIFICATION: &str = "0180c2000000 0a0000000001 0007 424203 0000 00 80";

fn bridge() -> Bridge {
    let mut bridge = Bridge::new(mac(5), true);
    bridge.add_port(at(0), 1, false);
    bridge
}

fn sent(bridge: &mut Bridge, milliseconds: u64) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    let next = bridge.poll(at(milliseconds), &mut |_, frame| frames.push(frame.to_vec()));
    assert!(next > at(milliseconds));
    frames
}

#[test]
fn a_new_bridge_proposes_itself_and_agrees_to_a_better_root() {
    let mut bridge = bridge();
    let proposal = "0180c2000000 020000000005 0027 424203 0000 02 02 0e
        8000020000000005 00000000 8000020000000005 8001 0000 1400 0200 0f00 00 62696463 01 0000";
    assert_eq!(sent(&mut bridge, 0), [bytes(proposal)]);
    assert!(Bridge::is_bpdu(&bytes(proposal)) && !bridge.is_forwarding(1));

    bridge.handle_bpdu(at(1), 1, &bytes(PROPOSAL));
    let agreement = "0180c2000000 020000000005 0027 424203 0000 02 02 79
        10000a0000000001 000007d0 8000020000000005 8001 0100 1400 0200 0f00 00 62696463 01 0000";
    assert_eq!(sent(&mut bridge, 1), [bytes(agreement)]);
    assert!(bridge.is_forwarding(1));
}

#[test]
fn a_port_that_hears_nothing_becomes_an_edge() {
    let mut bridge = bridge();
    bridge.add_port(at(0), 2, true);
    assert!(bridge.is_forwarding(2));
    let proposals: usize = (0..3000).map(|time| sent(&mut bridge, time).len()).sum();
    assert!(!bridge.is_forwarding(1) && proposals < 15, "{proposals} proposals");
    sent(&mut bridge, 3000);
    assert!(bridge.is_forwarding(1));
}

#[test]
fn a_neighbour_with_the_original_protocol_is_answered_in_it_and_waited_for() {
    let mut bridge = bridge();
    let mut last = Vec::new();
    for second in 0..=35 {
        assert!(!bridge.is_forwarding(1), "forwarding after {second} s");
        if second < 6 {
            bridge.handle_bpdu(at(second * 1000), 1, &bytes(CONFIGURATION));
        }
        last = sent(&mut bridge, second * 1000).pop().unwrap_or(last);
    }
    assert!(bridge.is_forwarding(1));
    assert_eq!(Bpdu::parse(&last).unwrap().kind, Kind::Configuration);

    bridge.handle_bpdu(at(35_001), 1, &bytes(NOTIFICATION));
    let answer = Bpdu::parse(&sent(&mut bridge, 35_001)[0]).unwrap();
    assert_eq!(answer.flags, flag::CHANGE | flag::CHANGE_ACK);
}

#[test]
fn malformed_bpdus_are_ignored() {
    let good = bytes(PROPOSAL);
    let changed = |offset: usize, value: u8| {
        let mut frame = good.clone();
        frame[offset] = value;
        frame
    };
    // The address, the length three ways, LLC, the protocol, the version and the type.
    let edits = [(5, 1), (12, 8), (13, 0x26), (13, 0x28), (14, 0xaa), (18, 1), (19, 1), (20, 3)];
    let edited = edits.map(|(offset, value)| changed(offset, value));
    let mut bridge = bridge();
    for frame in (0..good.len()).map(|length| good[..length].to_vec()).chain(edited) {
        assert_eq!(Bpdu::parse(&frame), None, "{frame:02x?}");
        bridge.handle_bpdu(at(0), 1, &frame);
    }
    // This one is well formed, but as old as its maximum age.
    bridge.handle_bpdu(at(0), 1, &changed(44, 0x14));
    assert!(!bridge.is_forwarding(1));
}

#[test]
fn a_flood_of_random_bpdus_gets_a_bounded_answer_and_is_forgotten() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut bridge = bridge();
    (2..=3).for_each(|port| bridge.add_port(at(0), port, false));
    let mut answers = 0;
    for step in 0..100_000 {
        let mut frame = bytes([PROPOSAL, PROPOSAL, CONFIGURATION, NOTIFICATION][random.usize(..4)]);
        frame.resize(60, 0);
        frame[21] = random.u8(..);
        for _ in 0..random.usize(..4) {
            frame[random.usize(12..60)] = [0, 0xff, random.u8(..)][random.usize(..3)];
        }
        bridge.handle_bpdu(at(step / 10), random.u32(0..5), &frame);
        answers += sent(&mut bridge, step / 10).len();
    }
    assert!(answers <= 3 * 1010, "{answers} BPDUs in 10 s");
    (10..120).for_each(|second| drop(sent(&mut bridge, second * 1000)));
    assert!((1..=3).all(|port| bridge.is_forwarding(port)));
}
