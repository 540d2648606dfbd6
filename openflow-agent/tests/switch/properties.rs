//! Seeded comparisons with plain models.

use fastrand::Rng;

use super::frames::{Frame, STRUCTURAL};
use super::*;

/// Few bits, in both halves of an IPv6 address, so that random rules and frames often meet.
const VARIETY: u128 = 0x11 | 1 << 100;

/// A match that `frame` passes.
fn match_of(frame: &Frame, random: &mut Rng) -> Match {
    let mut matching =
        if random.u8(..4) == 0 { Match::any().in_port(random.u32(1..3)) } else { Match::any() };
    for (&field, &value) in &frame.fields {
        let odds = if STRUCTURAL.contains(&field) { 80 } else { 30 };
        if random.u8(..100) < odds && matching.has_prerequisite_of(field) {
            let is_masked = field.is_maskable() && random.bool();
            let mask = if is_masked { random.u128(..) & (VARIETY | 0x1000) } else { u128::MAX };
            matching = matching.with_masked(field, value, mask);
        }
    }
    matching
}

fn passes(frame: &Frame, in_port: u32, matching: &Match) -> bool {
    let value = |field| match field {
        Field::InPort => in_port.into(),
        _ => frame.fields.get(&field).copied().unwrap_or(0),
    };
    matching.fields().iter().all(|oxm| value(oxm.field) & oxm.mask == oxm.value)
}

#[test]
fn the_classifier_and_the_cache_agree_with_a_linear_search() {
    let (mut hits, mut matched, mut unmatched) = (0, 0, 0);
    for seed in 0..24 {
        let random = &mut Rng::with_seed(seed);
        let mut bench = Bench::with(|it| it.sizes.cache_entries = 2 << (seed % 8));
        let frames: Vec<_> =
            (0..30).map(|_| Frame::random(random, VARIETY)).map(|it| (it.bytes(), it)).collect();
        let mut model: Vec<(u16, Match, u64)> = Vec::new();
        for cookie in 0..200 {
            let (mut priority, mut matching) =
                (random.u16(1..12), match_of(&frames[random.usize(..30)].1, random));
            if let Some(old) = random.choice(&model).filter(|_| random.bool()) {
                matching = old.1.clone();
                priority = if random.bool() { old.0 } else { priority };
            }
            let choice = random.u8(..10);
            model.retain(|it| {
                if choice == 0 {
                    !matching.covers(&it.1)
                } else {
                    (it.0, &it.1) != (priority, &matching)
                }
            });
            bench.change(match choice {
                0 => FlowMod::delete(0, matching),
                1..4 => FlowMod::delete_strict(0, priority, matching),
                _ => {
                    model.push((priority, matching.clone(), cookie));
                    FlowMod { cookie, ..forward(priority, matching, port::CONTROLLER) }
                }
            });
            for _ in 0..20 {
                let ((bytes, frame), in_port) = (&frames[random.usize(..30)], random.u32(1..3));
                let candidates = model.iter().filter(|it| passes(frame, in_port, &it.1));
                let best = candidates.clone().map(|it| it.0).max();
                bench.route(in_port, bytes);
                let chosen = match &bench.news()[..] {
                    [Message::PacketIn(packet)] => {
                        Some(candidates.clone().find(|it| it.2 == packet.cookie))
                    }
                    _ => None,
                };
                assert_eq!(
                    chosen.map(|it| it.map(|it| it.0)),
                    best.map(Some),
                    "seed {seed}: {frame:?}"
                );
                *(if best.is_some() { &mut matched } else { &mut unmatched }) += 1;
            }
        }
        assert_eq!(bench.rules().len(), model.len());
        hits += bench.switch.counters().cache_hits;
    }
    assert!(hits > 5000 && matched > 5000 && unmatched > 5000, "{hits} {matched} {unmatched}");
}

#[test]
fn every_copy_equals_a_frame_built_with_its_new_fields() {
    let mut bench = Bench::new();
    for seed in 0..4000 {
        let random = &mut Rng::with_seed(seed);
        let mut frame = Frame::random(random, u128::MAX);
        let original = frame.bytes();
        let matching =
            frame.fields.iter().fold(Match::any(), |all, (&field, &value)| all.with(field, value));
        let free: Vec<_> =
            frame.fields.keys().copied().filter(|it| !STRUCTURAL.contains(it)).collect();
        let (mut actions, mut expected) = (Vec::new(), Vec::new());
        for port in 2..5 {
            for _ in 0..random.u8(..4) {
                let field = free[random.usize(..free.len())];
                let value = [0, u128::MAX, random.u128(..)][random.usize(..3)] & field.full_mask();
                actions.push(Action::SetField(field, value));
                frame = frame.with(field, value);
            }
            if frame.fields.contains_key(&Field::IpProto) && random.bool() {
                actions.push(Action::DecrementIpTtl);
                frame.ttl -= 1;
            }
            if random.u8(..4) == 0 {
                actions.extend([Action::PushVlan(0x88a8), Action::PopVlan]);
            }
            actions.push(Action::output(port));
            expected.push((port, frame.bytes()));
        }
        bench.change(FlowMod::delete(0, Match::any()));
        bench.change(FlowMod::add(0, 1, matching, apply(actions.clone())));
        assert_eq!(bench.send(1, &original), expected, "seed {seed}: {}", List(&actions));
    }
}

#[test]
fn a_udp_checksum_stays_absent_and_never_becomes_zero() {
    let mut bench = Bench::new();
    let set_port = [Action::set_field(Field::UdpDst, 9u16), Action::output(2)];
    bench.change(FlowMod::add(0, 1, Match::any().ipv4_protocol(17), apply(set_port)));
    let checksum_after = |bench: &mut Bench, before: u16| {
        let mut frame = Frame::udp(8).bytes();
        frame[40..42].copy_from_slice(&before.to_be_bytes());
        bench.send(1, &frame)[0].1[40..42].to_vec()
    };
    assert_eq!(checksum_after(&mut bench, 0), [0, 0]);
    assert_eq!(checksum_after(&mut bench, 1), [0xff, 0xff]);
}

#[test]
fn a_later_fragment_has_no_ports_to_match_or_rewrite() {
    let mut bench = Bench::new();
    let rewrite = [Action::set_field(Field::UdpDst, 9u16), Action::output(2)];
    bench.change(FlowMod::add(0, 1, Match::any().ipv4_protocol(17), apply(rewrite)));
    bench.change(forward(2, Match::any().udp_destination(8), 3));
    let mut fragment = Frame::udp(8).bytes();
    fragment[21] = 1;
    assert_eq!(bench.send(1, &fragment), [(2, fragment.clone())]);
    bench.tell(&Message::SetConfig(SwitchConfig {
        flags: SwitchConfig::DROP_FRAGMENTS,
        miss_send_bytes: 0,
    }));
    assert_eq!(
        (bench.route(1, &fragment), bench.route(1, &Frame::udp(8).bytes())),
        (vec![], vec![3])
    );
}
