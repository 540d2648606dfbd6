//! Well-formed frames and messages, for seeds.

use bidcast_packet::checksum::Sum;
use openflow_agent::codec::*;

fn ethernet(ether_type: u16, packet: &[u8]) -> Vec<u8> {
    [&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2][..], &ether_type.to_be_bytes(), packet].concat()
}

fn ipv4(protocol: u8) -> Vec<u8> {
    let mut header = [0x45, 40, 0, 52, 0, 0, 0, 0, 9, protocol, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2];
    let checksum = Sum::of(&header).finish();
    header[10..12].copy_from_slice(&checksum.to_be_bytes());
    [&header[..], &[7; 32]].concat()
}

fn ipv6(next: u8, payload: &[u8]) -> Vec<u8> {
    let length = u8::try_from(payload.len()).unwrap_or(0);
    [&[0x60, 0, 0, 0, 0, length, next, 9][..], &[3; 32], payload].concat()
}

pub fn frames() -> Vec<Vec<u8>> {
    let discovery = |kind, option| [&[kind, 0][..], &[5; 22], &[option, 1], &[6; 6]].concat();
    let extension = |next| [next, 0, 0, 1, 0, 0, 0, 0];
    let chain = [43, 44, 51, 60, 17, 0].map(extension).concat();
    let mut frames: Vec<_> = [1, 6, 17, 132].map(|it| ethernet(0x800, &ipv4(it))).into();
    let packets = [
        (6, vec![7; 24]),
        (132, vec![7; 16]),
        (0, chain),
        (58, discovery(135, 1)),
        (58, discovery(136, 2)),
    ];
    frames.extend(packets.map(|(next, payload)| ethernet(0x86dd, &ipv6(next, &payload))));
    frames.extend([
        ethernet(0x806, &[&[0, 1, 8, 0, 6, 4][..], &[1; 22]].concat()),
        ethernet(0x88a8, &[&[0, 5, 0x81, 0, 0, 6, 8, 0][..], &ipv4(17)].concat()),
        ethernet(0x8847, &[&[0, 1, 0, 9, 0, 2, 1, 9][..], &ipv4(6)].concat()),
    ]);
    frames
}

/// Every kind of message that a controller sends, in an order in which each is accepted.
pub fn messages() -> Vec<Message> {
    use MultipartRequest::*;
    let bucket =
        |weight, watch_port, action| Bucket { weight, watch_port, ..Bucket::new(vec![action]) };
    let group = |id, kind, buckets| {
        Message::GroupMod(GroupMod { command: GroupCommand::Add, kind, id, buckets })
    };
    let bands =
        [BandKind::Drop, BandKind::DscpRemark(1)].map(|kind| Band { kind, rate: 1, burst: 2 });
    let meter =
        |command| Message::MeterMod(MeterMod { command, flags: 6, id: 1, bands: bands.into() });
    let first = vec![
        Instruction::Meter(1),
        Instruction::ApplyActions(vec![Action::set_field(Field::Ipv4Dst, 5u8), Action::Group(3)]),
        Instruction::WriteActions(vec![Action::PushVlan(0x8100), Action::output(port::NORMAL)]),
        Instruction::WriteMetadata { value: 1, mask: 3 },
        Instruction::GotoTable(1),
    ];
    let first = FlowMod {
        flags: 3,
        ..FlowMod::add(0, 5, Match::any().ipv4_source([10, 0, 0, 0].into(), 8), first)
    };
    let to_controller = vec![Instruction::ApplyActions(vec![Action::output(port::CONTROLLER)])];
    let second =
        FlowMod { flags: 1, idle_timeout: 1, ..FlowMod::add(1, 0, Match::any(), to_controller) };
    let mut messages = vec![
        Message::RoleRequest(RoleMessage { role: Role::Master, generation: 1 }),
        meter(MeterCommand::Add),
        group(1, GroupKind::FastFailover, vec![bucket(0, 2, Action::output(2))]),
        group(
            2,
            GroupKind::Select,
            vec![bucket(1, 3, Action::output(3)), bucket(2, port::ANY, Action::Group(1))],
        ),
        group(
            3,
            GroupKind::All,
            vec![bucket(0, 0, Action::Group(2)), bucket(0, 0, Action::DecrementIpTtl)],
        ),
        Message::FlowMod(first.clone()),
        Message::FlowMod(second.clone()),
        Message::FlowMod(FlowMod {
            priority: 1,
            matching: Match::any().udp_destination(9),
            ..second
        }),
        Message::PacketOut(PacketOut::to_port(port::TABLE, frames().remove(2))),
        Message::EchoRequest(vec![1]),
        Message::FeaturesRequest,
        Message::SetConfig(SwitchConfig { flags: 1, miss_send_bytes: 9 }),
        Message::GetConfigRequest,
        Message::SetAsync(AsyncConfig { packet_in: [7, 7], ..AsyncConfig::default() }),
        Message::GetAsyncRequest,
        Message::QueueConfigRequest(1),
        Message::TableMod(TableMod { table: 0, config: 0 }),
        Message::PortMod(PortMod { number: 3, mac: super::MAC, config: 1, mask: 1, advertise: 0 }),
    ];
    let queries = [
        Description,
        Flows(FlowFilter::ALL),
        Aggregate(FlowFilter::ALL),
        Tables,
        PortStats(port::ANY),
        Queues { port: 1, queue: 0 },
        GroupStats(Group::ALL),
        Groups,
        GroupFeatures,
        MeterStats(Meter::ALL),
        Meters(1),
        MeterFeatures,
        TableFeatures(Vec::new()),
        Ports,
    ];
    messages.extend(queries.map(Message::MultipartRequest));
    messages.extend([
        Message::FlowMod(FlowMod { command: FlowCommand::Modify, ..first }),
        Message::FlowMod(FlowMod::delete_strict(1, 0, Match::any())),
        Message::GroupMod(GroupMod::delete(Group::ALL)),
        meter(MeterCommand::Delete),
        Message::BarrierRequest,
    ]);
    messages
}
