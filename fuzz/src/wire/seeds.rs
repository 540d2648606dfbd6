//! Stories that make a cluster send every kind of message, and valid frames.

use super::frames::{self, ADDRESS, GROUP, MAC, VLAN};
use super::operations::Task;
use super::script::{Envelope, Step};
use super::tap::{Ambush, Kind, Storm};
use super::{FRAMES, signing};
use crate::input::{Edit, encoded};
use crate::samples;
use bidcast_packet::ethernet::{self, Ethernet};
use bidcast_packet::icmp::{self, Echo};
use bidcast_packet::igmp::{self, Igmp};
use bidcast_packet::ipv4::{self, Ipv4};
use bidcast_packet::{Header, MacAddress, arp::Arp, udp::Udp, vlan::Vlan};
use bidcast_protocol::entry::{Entry, Outcome, Verdict};
use bidcast_protocol::hash::Address;
use bidcast_protocol::ids::{Call, Epoch, KeyId, NodeId, Partition, RequestId, Version};
use bidcast_protocol::map::{Member, NodeChange, Role, Span};
use bidcast_protocol::record::pack;
use bidcast_protocol::storage::{Content, LogPosition};
use bidcast_protocol::wire::{
    Chunks, Condition, ListQuery, Membership, Message, Offset, Peer, Records, Request, Slot,
};
use std::net::Ipv4Addr;

type Story = Vec<Step<'static>>;

/// Shapes for [`crate::cluster::founding_map`].
const ONE: u8 = 0;
const TWO: u8 = 1;
const THREE: u8 = 2;
const THREE_BY_UNICAST_ON_TWO_LANES: u8 = 0b00_1110;
const THREE_WITH_TWO_REPLICAS: u8 = 0b01_0010;
const FOUR_WITH_ANY_K: u8 = 0b10_0011;

pub fn all() -> Vec<Vec<u8>> {
    let seed = |shape: u8, steps: &[Step]| [vec![shape], pack(steps)].concat();
    let mut random = fastrand::Rng::with_seed(1);
    let mut seeds = vec![frame_seed(false), frame_seed(true)];
    for (shape, story) in [
        (ONE, [writes(), reads()].concat()),
        (ONE, [writes(), collection()].concat()),
        (TWO, [writes(), reads()].concat()),
        (TWO, [writes(), absence(Step::Wipe(0), 0)].concat()),
        (THREE, [writes(), collection()].concat()),
        (THREE, [writes(), damage()].concat()),
        (THREE, [writes(), disaster()].concat()),
        (THREE_BY_UNICAST_ON_TWO_LANES, [writes(), reads()].concat()),
        (THREE_WITH_TWO_REPLICAS, [writes(), absence(Step::Stop(0), 0)].concat()),
        (FOUR_WITH_ANY_K, [writes(), absence(Step::Stop(1), 1)].concat()),
    ] {
        seeds.push(seed(shape, &story));
        for (variants, chance) in [(0b0000_1111, 100), (0b0010_0000, 20), (0b1100_0000, 150)] {
            let storm = Step::Storm(Storm { variants, chance, seed: random.u8(..) });
            seeds.push(seed(shape, &[&[storm], &story[..]].concat()));
        }
        let ambush = |variant| {
            let (kind, edits) = (Kind(variant, random.u8(..2)), vec![Edit::random(&mut random)]);
            Step::Ambush(Ambush { kind, spared: 1, flags: 0, edits })
        };
        let mut steps: Story = (0..8).map(ambush).chain(story).collect();
        steps.extend((0..8).map(|it| Step::Repeat(it * 3, None, vec![Edit::random(&mut random)])));
        seeds.push(seed(shape, &steps));
    }
    for message in messages() {
        let key = u8::from(message[0] == 0);
        let send =
            |to| Step::Send(Envelope { to, sender: 2 - to, key, lane: 0, epoch: 0 }, &message);
        seeds.push(seed(TWO, &[send(0), send(1), Step::Unsigned(0, &[0xbc; 60])]));
    }
    seeds
}

fn submit(tasks: impl IntoIterator<Item = Task>, wait: u8) -> Story {
    tasks.into_iter().map(Step::Submit).chain([Step::Wait(wait)]).collect()
}

fn writes() -> Story {
    let puts = (0..6).map(|key| Task::Put { key, record: key });
    let changes = [Task::PutIf { key: 0, version: 1 }, Task::Delete(1), Task::Get(0)];
    let tasks = (0..5).map(Task::PutChunk).chain(puts).chain(changes);
    [submit([Task::Map], 10), submit(tasks, 70)].concat()
}

fn reads() -> Story {
    let chunks = [Task::GetChunk(2), Task::GetChunk(4), Task::LocateChunk(1), Task::PutChunk(1)];
    let others = [Task::List { node: 1, limit: 2 }, Task::Status(1), Task::Damage(1)];
    submit((0..4).map(Task::Get).chain(chunks).chain(others), 30)
}

fn collection() -> Story {
    let start = submit([Task::Hold(0), Task::PutHeldChunk(5), Task::Collect], 90);
    [start, submit([Task::PutChunk(2)], 230), submit([Task::EndHold], 80)].concat()
}

fn damage() -> Story {
    [vec![Step::Corrupt(1); 24], submit([Task::Scrub], 160), reads()].concat()
}

/// Two of three nodes lose their disks, and an operator accepts that.
fn disaster() -> Story {
    let loss = [1, 2].map(|node| [Step::Wipe(node), Step::Start(node)]).concat();
    [loss, vec![Step::Wait(200)], submit([Task::Recover(1)], 240)].concat()
}

/// A node leaves with writes under way, misses more of them, and catches up.
fn absence(leave: Step<'static>, node: u8) -> Story {
    let puts = |record| (2..8).map(move |key| Task::Put { key, record });
    let missed = submit(puts(2).chain([Task::Delete(0), Task::PutChunk(6)]), 100);
    let back = vec![Step::Start(node), Step::Wait(240)];
    [submit(puts(0), 5), vec![leave, Step::Wait(230)], missed, reads(), back].concat()
}

/// Messages that mean something without an earlier one, for the fuzzer to work on byte by byte.
fn messages() -> Vec<Vec<u8>> {
    let (key, value, (chunk, _)) = (samples::key(0), &samples::record(0), samples::chunk(1));
    let (request, version, partition) = (RequestId::default(), Version(9), Partition(0));
    let outcome = Outcome { version, verdict: Verdict::Stored };
    let entry = Entry { request, epoch: Epoch(2), outcome, key, value };
    let requests = [
        Request::Write { key, condition: Condition::Absent, value: Some(value) },
        Request::List(ListQuery { bucket: key.bucket, prefix: "d", after: Some("a"), limit: 9 }),
        Request::Offer { chunk, earliest: Offset(0), turns: 1 },
        Request::Collect(Some(Epoch(1))),
        Request::Change(NodeChange::Add(Member {
            id: NodeId(9),
            address: Ipv4Addr::new(10, 0, 0, 9),
            failure_domain: "9".into(),
        })),
        Request::Change(NodeChange::Assign {
            node: NodeId(1),
            role: Role::Removing,
            accepts_fewer_copies: true,
        }),
    ];
    let peers = [
        Peer::Supply(entry),
        Peer::Settle(LogPosition(0), version),
        Peer::Forward { request, reply_to: (crate::cluster::CLIENT, KeyId(1)), key },
        Peer::Seal(version),
    ];
    let summary = (1, 1);
    let records = [
        Records::Compare { serial: 1, partition, after: None, through: Some(key), summary },
        Records::Recall(partition, Some(request)),
        Records::Want(key),
        Records::Copy(key, Some((version, Content::Value(value)))),
    ];
    let chunks = [
        Chunks::Survey(Slot {
            serial: 1,
            group: 0,
            first: 0,
            last: u64::MAX,
            wants_list: true,
            awaits_copies: true,
        }),
        Chunks::Replicate(chunk.id, None),
        Chunks::Replicate(chunk.id, Some(NodeId(1))),
        Chunks::Trim(1, chunk.id),
    ];
    let span = Span { first: Address(0), last: Address(u32::MAX / 2) };
    let cuts = [Membership::Measure(span), Membership::Measured(span, Some(Address(1 << 30)))];
    (requests.into_iter().map(|it| Message::Request(Call::default(), it)))
        .chain(peers.map(|it| Message::Peer(partition, it)))
        .chain(records.map(Message::from))
        .chain(chunks.map(Message::from))
        .chain(cuts.map(Message::from))
        .map(|it| encoded(&it))
        .collect()
}

fn frame_seed(has_vlan: bool) -> Vec<u8> {
    fn wrap(header: impl Header, payload: &[u8]) -> Vec<u8> {
        [header.as_bytes(), payload].concat()
    }
    let (peer_mac, peer) = (MacAddress([2, 0, 0, 0, 0, 2]), Ipv4Addr::new(10, 0, 0, 2));
    let frame = |ether_type, packet: Vec<u8>| {
        if has_vlan {
            let tagged = wrap(Vlan::new(VLAN, ether_type), &packet);
            wrap(Ethernet::new(peer_mac, MAC, ethernet::VLAN), &tagged)
        } else {
            wrap(Ethernet::new(peer_mac, MAC, ether_type), &packet)
        }
    };
    let ip = |to, protocol, payload: Vec<u8>| {
        let length = payload.len().try_into().expect("it is short");
        frame(ethernet::IPV4, wrap(Ipv4::new(peer, to, protocol, length), &payload))
    };
    let tail = [2, 125, 0, 0];
    let frames = [
        ip(GROUP, ipv4::UDP, wrap(Udp::new(1, 7400, 60), &[0xbc; 60])),
        frame(ethernet::ARP, wrap(Arp::request(peer_mac, peer, ADDRESS), &[])),
        ip(ADDRESS, ipv4::ICMP, wrap(Echo::new(icmp::ECHO_REQUEST, 1, 2, b"hi"), b"hi")),
        ip(GROUP, ipv4::IGMP, wrap(Igmp::new(igmp::QUERY, 10, GROUP, &tail), &tail)),
    ];
    let long = Message::Request(Call::default(), Request::Hold(&[0; 1500]));
    let bodies = signing::bodies(&encoded(&long));
    let signed = bodies.iter().zip(1..);
    let steps = (frames.iter().map(|it| frames::Step::SummedFrame(it)))
        .chain([frames::Step::Frame(&frames[1]), frames::Step::Wait(20)])
        .chain(signed.map(|(body, sequence)| frames::Step::Signed { session: 1, sequence, body }));
    [vec![FRAMES + u8::from(has_vlan)], pack(steps)].concat()
}
