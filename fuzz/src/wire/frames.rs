//! Raw frames into the packet views and a host stack, and datagrams into an inbox.

use super::signing;
use crate::Reach;
use crate::cluster::{CLIENT_KEY, SECRET, settle};
use crate::input::steps;
use bidcast_fastpath::host::{Host, HostConfig};
use bidcast_fastpath::port::{Burst, Port};
use bidcast_packet::checksum::Sum;
use bidcast_packet::igmp::{GroupRecord, Igmp, QueryTail};
use bidcast_packet::{Header, MacAddress, arp::Arp, ethernet::Ethernet, icmp::Echo};
use bidcast_packet::{ipv4, ipv4::Ipv4, udp::Udp, vlan::Vlan};
use bidcast_protocol::auth::{Addressee, Keyring};
use bidcast_protocol::ids::Session;
use bidcast_protocol::time::{Duration, Instant};
use bidcast_protocol::wire::{self, Inbox};
use serde::{Deserialize, Serialize};
use std::hint::black_box;
use std::net::Ipv4Addr;

pub const MAC: MacAddress = MacAddress([2, 0, 0, 0, 0, 1]);
pub const ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
pub const GROUP: Ipv4Addr = Ipv4Addr::new(239, 64, 0, 0);
pub const VLAN: u16 = 5;

#[derive(Serialize, Deserialize)]
pub enum Step<'a> {
    /// Lets so many tenths of a second pass.
    Wait(u8),
    Frame(&'a [u8]),
    /// A frame whose IPv4, ICMP and IGMP checksums are put right.
    SummedFrame(&'a [u8]),
    /// A datagram with the right tag.
    Signed {
        session: u8,
        sequence: u64,
        body: &'a [u8],
    },
}

/// A port whose frames go nowhere.
struct Unplugged;

impl Port for Unplugged {
    type Frame = Vec<u8>;

    fn mac(&self) -> MacAddress {
        MAC
    }

    fn receive(&mut self, _: &mut Burst<Vec<u8>>) {}

    fn allocate(&mut self, bytes: usize) -> Option<Vec<u8>> {
        Some(vec![0; bytes])
    }

    fn transmit(&mut self, frames: &mut Burst<Vec<u8>>) {
        frames.clear();
    }
}

struct Receiver {
    host: Host<Unplugged>,
    inbox: Inbox,
    now: Instant,
}

/// The host is in a VLAN if `shape` is odd.
pub fn run(shape: u8, input: &[u8], reach: &mut Reach) {
    let (now, vlan) = (Instant(0), (shape % 2 == 1).then_some(VLAN));
    let config = HostConfig { address: ADDRESS, prefix_bits: 24, gateway: None, vlan, mtu: 1500 };
    let mut host = Host::new(Unplugged, config, now).expect("the settings are valid");
    host.set_groups(&[GROUP], now).expect("it is a group");
    let inbox = Inbox::new(Keyring::Node(SECRET), Addressee::NODES);
    let mut receiver = Receiver { host, inbox, now };
    for step in steps(input) {
        match step {
            Step::Wait(tenths) => {
                receiver.now = receiver.now + Duration::from_millis(100) * tenths.into();
            }
            Step::Frame(frame) => receiver.take_frame(frame, reach),
            Step::SummedFrame(frame) => {
                let mut frame = frame.to_vec();
                let start = Ethernet::BYTES + vlan.map_or(0, |_| Vlan::BYTES);
                frame.get_mut(start..).and_then(put_sums_right);
                receiver.take_frame(&frame, reach);
            }
            Step::Signed { session, sequence, body } => {
                let (key, session) = (CLIENT_KEY, Session([session; 16]));
                let (lane, epoch, node) = Default::default();
                let header = wire::Header { lane, key, epoch, session, sequence, node };
                receiver.take_datagram(&signing::sign(&header, body, None), reach);
            }
        }
        let Receiver { host, now, .. } = &mut receiver;
        settle("the host stack", *now, || host.poll_timers(*now));
        host.flush();
    }
    let counters = receiver.host.counters();
    reach.extend((counters.echo_replies_sent > 0).then_some("frame_echo"));
    reach.extend((counters.igmp_queries_received > 0).then_some("frame_query"));
}

impl Receiver {
    fn take_frame(&mut self, frame: &[u8], reach: &mut Reach) {
        view(frame);
        if let Some(datagram) = self.host.accept(self.now, frame) {
            reach.insert("frame_datagram");
            self.take_datagram(datagram.payload, reach);
            self.host.send_udp(self.now, 1, datagram.source, 1, |payload| payload.fill(0));
        }
    }

    fn take_datagram(&mut self, datagram: &[u8], reach: &mut Reach) {
        if let Ok((header, body)) = self.inbox.open(datagram) {
            self.inbox.deliver(&header, body, |_| _ = reach.insert("frame_message")).ok();
        }
    }
}

/// Reads `bytes` as each kind of header.
fn view(bytes: &[u8]) {
    black_box(Ethernet::parse(bytes).map(|(it, _)| it.source.is_unicast()).ok());
    black_box(Vlan::parse(bytes).map(|(it, _)| it.id()).ok());
    black_box(Arp::parse(bytes).map(|(it, _)| (it.sender(), it.target(), it.reply(MAC))).ok());
    black_box(Ipv4::parse(bytes).map(|(it, _)| (it.header_bytes(), it.is_fragment())).ok());
    black_box(Udp::parse(bytes).map(|(it, rest)| it.checksum_for(ADDRESS, GROUP, rest)).ok());
    black_box(Igmp::parse(bytes).map(|(it, rest)| (it.group(), it.response_time(rest))).ok());
    black_box(GroupRecord::parse(bytes).map(|(it, _)| it.group()).ok());
    black_box((Echo::parse(bytes).ok(), QueryTail::parse(bytes).ok()));
}

fn put_sums_right(packet: &mut [u8]) -> Option<()> {
    let put = |bytes: &mut [u8], at: usize| {
        bytes.get_mut(at..at + 2)?.fill(0);
        let sum = Sum::of(bytes).finish();
        bytes[at..at + 2].copy_from_slice(&sum.to_be_bytes());
        Some(())
    };
    let &[first, _, high, low, .., protocol] = packet.first_chunk::<10>()?;
    let length = packet.len().min(u16::from_be_bytes([high, low]).into());
    let (header, payload) = packet[..length].split_at_mut_checked(usize::from(first % 16) * 4)?;
    put(header, 10)?;
    if protocol == ipv4::UDP { Some(()) } else { put(payload, 2) }
}
