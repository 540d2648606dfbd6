//! Any bytes as a frame, into the parser and then any edits, groups and later tables.
//!
//! An input is a count, three bytes for each of that many actions, and the frame.

use super::{connect, encoded, samples, switch};
use crate::{Reach, Target};
use bidcast_packet::checksum::Sum;
use bidcast_protocol::time::Instant;
use openflow_agent::codec::*;

/// The target for frames.
pub const FRAME: Target = Target { name: "frame", seeds, exercise };

const ETHER_TYPES: [u16; 6] = [0x800, 0x86dd, 0x806, 0x8847, 0x8100, 0x88a8];

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for frame in samples::frames() {
        for first in (0..54).step_by(6) {
            let actions: Vec<_> = (first..first + 6).flat_map(|kind| [kind, 0, 1]).collect();
            seeds.push([&[6][..], &actions, &frame].concat());
        }
    }
    seeds
}

fn action(&[kind, high, low]: &[u8; 3]) -> Action {
    let ether_type = ETHER_TYPES[usize::from(high) % ETHER_TYPES.len()];
    match kind % 54 {
        0 => Action::PushVlan(0x8100),
        1 => Action::PopVlan,
        2 => Action::PushMpls(0x8847),
        37 => Action::PopMpls(ether_type),
        39 => Action::CopyTtlIn,
        40 => Action::CopyTtlOut,
        41 => Action::DecrementMplsTtl,
        42 => Action::SetMplsTtl(low),
        43 => Action::DecrementIpTtl,
        44 => Action::SetIpTtl(low),
        45 => Action::set_field(Field::EthType, ether_type),
        46 => Action::Group(1),
        47 => Action::output(port::NORMAL),
        48..51 => Action::output(port::TABLE),
        51.. => Action::output(2),
        field => {
            let field = Field::ALL[usize::from(field)];
            Action::SetField(field, u128::from(u16::from_be_bytes([high, low])) & field.full_mask())
        }
    }
}

fn has_sound_ipv4_header(frame: &[u8]) -> bool {
    let Some([8, 0, first @ 0x45..=0x4f]) = frame.get(12..15) else { return false };
    frame[14..].get(..usize::from(first & 0xf) * 4).is_some_and(|it| Sum::of(it).is_valid())
}

fn exercise(input: &[u8], reach: &mut Reach) {
    let Some((count, rest)) = input.split_first() else { return };
    let Some((actions, frame)) = rest.split_at_checked(usize::from(count % 32) * 3) else { return };
    let actions: Vec<_> = actions.as_chunks().0.iter().map(action).collect();
    let is_edit = |it: &&Action| !matches!(it, Action::Output { .. } | Action::Group(_));
    let edits: Vec<_> = actions.iter().filter(is_edit).cloned().collect();
    let keeps_headers = edits.iter().all(|it| {
        !matches!(
            it,
            Action::SetField(Field::EthType, _)
                | Action::PopMpls(_)
                | Action::PushMpls(_)
                | Action::PushVlan(_)
        )
    });
    let (mut switch, now) = (switch(*count >= 128), Instant(0));
    let id = connect(&mut switch);

    // A bucket, a set and a packet-out may hold any edit, whatever the frame is.
    let bucket = Bucket { weight: 1, ..Bucket::new([&edits[..], &[Action::output(3)]].concat()) };
    let group = Group { kind: GroupKind::Select, id: 1, buckets: vec![bucket] };
    let bands = vec![Band { kind: BandKind::DscpRemark(1), rate: 1, burst: 1 }];
    let first = vec![
        Instruction::ApplyActions(vec![Action::output(2), Action::Group(1)]),
        Instruction::Meter(1),
        Instruction::GotoTable(1),
    ];
    let second =
        vec![Instruction::WriteActions([&edits[..], &[Action::output(port::NORMAL)]].concat())];
    let actions = [&actions[..], &[Action::output(1)]].concat();
    for message in [
        Message::GroupMod(GroupMod::new(GroupCommand::Add, group)),
        Message::MeterMod(MeterMod {
            command: MeterCommand::Add,
            flags: Meter::BURST,
            id: 1,
            bands,
        }),
        Message::FlowMod(FlowMod::add(0, 1, Match::any(), first)),
        Message::FlowMod(FlowMod::add(1, 1, Match::any(), second.clone())),
        Message::FlowMod(FlowMod::add(1, 2, Match::any().udp_destination(1), second)),
        Message::PacketOut(PacketOut { actions, ..PacketOut::to_port(0, frame.into()) }),
    ] {
        switch.handle_message(now, id, &encoded(&message));
    }
    let mut copies: Vec<_> = switch.process(now, 1, frame).map(|it| it.to_vec(frame)).collect();
    copies.extend(std::iter::from_fn(|| switch.poll_frame()).map(|(_, copy)| copy));
    for copy in copies {
        if keeps_headers {
            assert!(has_sound_ipv4_header(&copy) || !has_sound_ipv4_header(frame));
        }
        reach.insert(match copy.len().cmp(&frame.len()) {
            std::cmp::Ordering::Less => "shortened",
            std::cmp::Ordering::Greater => "lengthened",
            std::cmp::Ordering::Equal if copy == frame => "forwarded",
            std::cmp::Ordering::Equal => "rewritten",
        });
    }
    switch.poll(now);
}
