//! Reads a frame's headers into a key. A header that is cut short or invalid ends the reading.

use bidcast_packet::ethernet::{ARP, IPV4, VLAN};

use super::{Key, be16};
use crate::codec::Field::*;
use crate::codec::VLAN_PRESENT;

pub const SERVICE_VLAN: u16 = 0x88a8;
pub const IPV6: u16 = 0x86dd;
pub const MPLS: u16 = 0x8847;
pub const MPLS_MULTICAST: u16 = 0x8848;

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
pub const SCTP: u8 = 132;
pub const NEIGHBOUR_SOLICITATION: u8 = 135;
pub const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

/// The bits of `ipv6_exthdr`.
mod extension {
    pub const NO_NEXT: u16 = 1;
    pub const ESP: u16 = 1 << 1;
    pub const AUTHENTICATION: u16 = 1 << 2;
    pub const DESTINATION: u16 = 1 << 3;
    pub const FRAGMENT: u16 = 1 << 4;
    pub const ROUTING: u16 = 1 << 5;
    pub const HOP_BY_HOP: u16 = 1 << 6;
    pub const REPEATED: u16 = 1 << 7;
    pub const OUT_OF_ORDER: u16 = 1 << 8;
}

/// The whole, valid header that follows the tags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Network {
    #[default]
    Other,
    Mpls,
    Arp,
    Ipv4,
    Ipv6,
}

/// Where a packet's headers are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Layout {
    pub kind: Network,
    /// What follows the Ethernet header and its tags.
    pub network: usize,
    /// The byte that names the protocol in an IP packet.
    pub protocol_at: usize,
    /// The protocol of the header at `transport`, or 0 if there is no whole one that is known.
    pub protocol: u8,
    pub transport: usize,
    /// The end of the IP packet.
    pub packet_end: usize,
    /// The address in a neighbour discovery message's option, or 0.
    pub link_address: usize,
    /// Nothing from here on is read or edited.
    pub end: usize,
    pub is_fragment: bool,
    /// A routing header holds the destination that the transport's checksum covers.
    pub is_routed: bool,
}

impl Layout {
    pub fn has_vlan(&self) -> bool {
        self.network > 14
    }
}

#[inline(always)]
fn number<const N: usize>(bytes: &[u8], at: usize) -> u128 {
    let mut wide = [0; 16];
    wide[16 - N..].copy_from_slice(&bytes[at..at + N]);
    u128::from_be_bytes(wide)
}

/// Reads a frame of `total` bytes, given its start up to at least the layout's `end`.
#[inline]
pub fn parse(bytes: &[u8], total: usize, key: &mut Key) -> Layout {
    let mut layout = Layout { network: 14, end: bytes.len(), ..Layout::default() };
    let Some(ethernet) = bytes.first_chunk::<14>() else { return layout };
    key.set(EthDst, number::<8>(ethernet, 0) >> 16);
    key.set(EthSrc, number::<8>(ethernet, 4) & EthSrc.full_mask());
    let mut ether_type = be16(ethernet, 12);
    while matches!(ether_type, VLAN | SERVICE_VLAN) {
        let Some(tag) = bytes[layout.network..].first_chunk::<4>() else { break };
        if !layout.has_vlan() {
            key.set(VlanVid, be16(tag, 0) & 0xfff | VLAN_PRESENT);
            key.set(VlanPcp, tag[0] >> 5);
        }
        ether_type = be16(tag, 2);
        layout.network += 4;
    }
    key.set(EthType, ether_type);
    match ether_type {
        IPV4 => ipv4(bytes, total, key, &mut layout),
        IPV6 => ipv6(bytes, total, key, &mut layout),
        ARP => arp(bytes, key, &mut layout),
        MPLS | MPLS_MULTICAST => mpls(bytes, key, &mut layout),
        _ => {}
    }
    layout
}

fn mpls(bytes: &[u8], key: &mut Key, layout: &mut Layout) {
    let Some(entry) = bytes[layout.network..].first_chunk::<4>() else { return };
    layout.kind = Network::Mpls;
    key.set(MplsLabel, number::<3>(entry, 0) >> 4);
    key.set(MplsTc, entry[2] >> 1 & 7);
    key.set(MplsBos, entry[2] & 1);
}

fn arp(bytes: &[u8], key: &mut Key, layout: &mut Layout) {
    const ETHERNET_AND_IPV4: [u8; 6] = [0, 1, 8, 0, 6, 4];
    let message = bytes[layout.network..].first_chunk::<28>();
    let Some(message) = message.filter(|it| it.starts_with(&ETHERNET_AND_IPV4)) else { return };
    layout.kind = Network::Arp;
    key.set(ArpOp, be16(message, 6));
    key.set(ArpSha, number::<6>(message, 8));
    key.set(ArpSpa, number::<4>(message, 14));
    key.set(ArpTha, number::<6>(message, 18));
    key.set(ArpTpa, number::<4>(message, 24));
}

#[inline(always)]
fn ipv4(bytes: &[u8], total: usize, key: &mut Key, layout: &mut Layout) {
    let Some(header) = bytes[layout.network..].first_chunk::<20>() else { return };
    let transport_at = layout.network + usize::from(header[0] & 0xf) * 4;
    let packet_end = layout.network + usize::from(be16(header, 2));
    if !matches!(header[0], 0x45..=0x4f) || !(transport_at..=total).contains(&packet_end) {
        return;
    }
    key.set(IpDscp, header[1] >> 2);
    key.set(IpEcn, header[1] & 3);
    key.set(IpProto, header[9]);
    key.set(Ipv4Src, number::<4>(header, 12));
    key.set(Ipv4Dst, number::<4>(header, 16));
    let fragment = be16(header, 6);
    layout.kind = Network::Ipv4;
    layout.protocol_at = layout.network + 9;
    layout.transport = transport_at;
    layout.packet_end = packet_end;
    layout.is_fragment = fragment & 0x3fff != 0;
    if fragment & 0x1fff == 0 {
        transport(bytes, header[9], key, layout);
    }
}

fn ipv6(bytes: &[u8], total: usize, key: &mut Key, layout: &mut Layout) {
    let Some(header) = bytes[layout.network..].first_chunk::<40>() else { return };
    let packet_end = layout.network + 40 + usize::from(be16(header, 4));
    if header[0] >> 4 != 6 || packet_end > total {
        return;
    }
    key.set(IpDscp, be16(header, 0) >> 6 & 0x3f);
    key.set(IpEcn, header[1] >> 4 & 3);
    key.set(Ipv6Flabel, number::<3>(header, 1) & Ipv6Flabel.full_mask());
    key.set(Ipv6Src, number::<16>(header, 8));
    key.set(Ipv6Dst, number::<16>(header, 24));
    layout.kind = Network::Ipv6;
    layout.protocol_at = layout.network + 6;
    layout.transport = layout.network + 40;
    layout.packet_end = packet_end;
    let (found, has_transport) = extensions(&bytes[..packet_end.min(bytes.len())], layout);
    key.set(Ipv6Exthdr, found);
    key.set(IpProto, bytes[layout.protocol_at]);
    if has_transport {
        transport(bytes, bytes[layout.protocol_at], key, layout);
    }
}

/// Steps over IPv6's extension headers. Returns `ipv6_exthdr`, and whether a transport header may
/// follow.
fn extensions(packet: &[u8], layout: &mut Layout) -> (u16, bool) {
    use extension::*;
    let (mut found, mut reached, mut destinations) = (0, 0, 0);
    loop {
        // Its bit, and its place in the order that RFC 8200 recommends.
        let (bit, rank) = match packet[layout.protocol_at] {
            0 => (HOP_BY_HOP, 1),
            60 => (DESTINATION, if reached < 2 { 2 } else { 7 }),
            43 => (ROUTING, 3),
            44 => (FRAGMENT, 4),
            51 => (AUTHENTICATION, 5),
            50 => (ESP, 6),
            59 => return (found | NO_NEXT, false),
            _ => return (found, true),
        };
        destinations += u32::from(bit == DESTINATION);
        let is_repeated = if bit == DESTINATION { destinations > 2 } else { found & bit != 0 };
        found |= bit | if is_repeated { REPEATED } else { 0 };
        found |= if rank < reached { OUT_OF_ORDER } else { 0 };
        reached = reached.max(rank);

        let header = packet.get(layout.transport..).and_then(<[u8]>::first_chunk::<8>);
        let Some(header) = header.filter(|_| bit != ESP) else { return (found, false) };
        layout.protocol_at = layout.transport;
        layout.transport += match bit {
            FRAGMENT => 8,
            AUTHENTICATION => (usize::from(header[1]) + 2) * 4,
            _ => (usize::from(header[1]) + 1) * 8,
        };
        layout.is_routed |= bit == ROUTING && header[3] > 0;
        layout.is_fragment |= bit == FRAGMENT && be16(header, 2) & 0xfff9 != 0;
        if bit == FRAGMENT && be16(header, 2) >> 3 != 0 {
            return (found, false);
        }
    }
}

#[inline(always)]
fn transport(bytes: &[u8], protocol: u8, key: &mut Key, layout: &mut Layout) {
    let header_bytes = match protocol {
        TCP => 20,
        UDP => 8,
        SCTP => 12,
        ICMP | ICMPV6 => 4,
        _ => return,
    };
    let message = bytes.get(layout.transport..layout.packet_end.min(bytes.len()));
    let Some(message) = message.filter(|it| it.len() >= header_bytes) else { return };
    layout.protocol = protocol;
    if matches!(protocol, ICMP | ICMPV6) {
        key.set(Icmpv4Type, message[0]);
        key.set(Icmpv4Code, message[1]);
        if protocol == ICMPV6 {
            neighbour_discovery(message, key, layout);
        }
    } else {
        key.set(TcpSrc, be16(message, 0));
        key.set(TcpDst, be16(message, 2));
        // SCTP's checksum can't be mended without the whole packet.
        if protocol != SCTP {
            layout.end = layout.transport + header_bytes;
        }
    }
}

fn neighbour_discovery(message: &[u8], key: &mut Key, layout: &mut Layout) {
    let wanted_option = match message[0] {
        NEIGHBOUR_SOLICITATION if message.len() >= 24 => 1,
        NEIGHBOUR_ADVERTISEMENT if message.len() >= 24 => 2,
        _ => return,
    };
    key.set(Ipv6NdTarget, number::<16>(message, 8));
    let mut at = 24;
    while let Some(&[kind, units @ 1..=u8::MAX, ..]) = message.get(at..at + 8) {
        if (kind, units) == (wanted_option, 1) {
            key.set(Ipv6NdSll, number::<6>(message, at + 2));
            layout.link_address = layout.transport + at + 2;
            return;
        }
        at += usize::from(units) * 8;
    }
}
