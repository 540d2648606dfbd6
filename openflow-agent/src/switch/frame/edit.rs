//! Overwriting fields, with checksums kept right. A field that the packet lacks is left alone.

use crc_fast::CrcAlgorithm::Crc32Iscsi;

use super::parse::{
    ICMP, ICMPV6, Layout, NEIGHBOUR_ADVERTISEMENT, NEIGHBOUR_SOLICITATION, Network, SCTP, TCP, UDP,
};
use super::{Bytes, Halt, Packet, be16};
use crate::codec::Field::{self, *};

/// What an edit adds to a ones' complement sum (RFC 1624).
#[derive(Clone, Copy)]
pub(super) struct Change(u32);

/// Writes the low `N` bytes of `value`. For the change to count, `N` and `at` must be even.
#[inline(always)]
fn put<const N: usize>(head: &mut [u8], at: usize, value: u128) -> Change {
    let (old, new) = (&mut head[at..at + N], &value.to_be_bytes()[16 - N..]);
    let word = |at| u32::from(!be16(old, at)) + u32::from(be16(new, at));
    let change = (0..N / 2).map(|index| word(2 * index)).sum();
    old.copy_from_slice(new);
    Change(change)
}

/// Writes `value` to the bits that `mask` has in a 16-bit word.
#[inline(always)]
pub(super) fn put_bits(head: &mut [u8], at: usize, mask: u16, value: impl Into<u128>) -> Change {
    let bits = value.into() << mask.trailing_zeros() & u128::from(mask);
    put::<2>(head, at, u128::from(be16(head, at) & !mask) | bits)
}

impl Change {
    #[inline(always)]
    fn applied_to(self, checksum: u16) -> u16 {
        let sum = u32::from(!checksum) + self.0;
        let sum = (sum & 0xffff) + (sum >> 16);
        !(((sum + (sum >> 16)) & 0xffff) as u16)
    }

    /// Mends the checksum at `at`.
    #[inline(always)]
    pub(super) fn mend(self, head: &mut [u8], at: usize) -> Self {
        put::<2>(head, at, self.applied_to(be16(head, at)).into());
        self
    }

    /// Mends a checksum that covers the pseudo-header, and the transport's own header.
    #[inline(always)]
    fn mend_transport(self, head: &mut [u8], layout: &Layout) {
        let at = layout.transport;
        match layout.protocol {
            TCP => _ = self.mend(head, at + 16),
            ICMPV6 => _ = self.mend(head, at + 2),
            // Zero means that there is no checksum, so a checksum of zero is sent as all ones.
            UDP if be16(head, at + 6) != 0 => {
                let checksum = self.applied_to(be16(head, at + 6));
                put::<2>(head, at + 6, if checksum == 0 { 0xffff } else { checksum.into() });
            }
            _ => {}
        }
    }
}

/// Changes the checksum by as much as the right one changes, so that damage stays detectable.
fn set_sctp_port(packet: &mut [u8], at: usize, port: u128) {
    let stated = u32::from_le_bytes([packet[8], packet[9], packet[10], packet[11]]);
    let before = crc_fast::checksum(Crc32Iscsi, packet);
    put::<2>(packet, at, port);
    let mended = u64::from(stated) ^ before ^ crc_fast::checksum(Crc32Iscsi, packet);
    packet[8..12].copy_from_slice(&mended.to_le_bytes()[..4]);
}

impl Packet {
    #[inline]
    pub fn set_field(
        &mut self,
        bytes: &mut Bytes<'_>,
        field: Field,
        value: u128,
    ) -> Result<(), Halt> {
        let head = match field {
            TunnelId => {
                self.tunnel_id = u64::try_from(value).unwrap_or(0);
                self.is_changed = true;
                return Ok(());
            }
            EthType | IpProto => self.own_all(bytes)?,
            _ => self.own_headers(bytes)?,
        };
        let layout = &self.layout;
        let (at, transport) = (layout.network, layout.transport);
        match (field, layout.kind) {
            (EthDst, _) => _ = put::<6>(head, 0, value),
            (EthSrc, _) => _ = put::<6>(head, 6, value),
            (Ipv4Src, Network::Ipv4) => {
                put::<4>(head, at + 12, value).mend(head, at + 10).mend_transport(head, layout);
            }
            (Ipv4Dst, Network::Ipv4) => {
                put::<4>(head, at + 16, value).mend(head, at + 10).mend_transport(head, layout);
            }
            (TcpSrc | TcpDst, _) if layout.protocol == TCP => {
                let at = transport + if field == TcpSrc { 0 } else { 2 };
                put::<2>(head, at, value).mend_transport(head, layout);
            }
            (UdpSrc | UdpDst, _) if layout.protocol == UDP => {
                let at = transport + if field == UdpSrc { 0 } else { 2 };
                put::<2>(head, at, value).mend_transport(head, layout);
            }
            _ => {
                set_rare_field(head, layout, field, value);
                if matches!(field, EthType | IpProto | Icmpv6Type) {
                    self.reparse(bytes);
                }
            }
        }
        Ok(())
    }

    /// Raises the drop precedence of a packet in one of the assured forwarding classes.
    pub fn remark(&mut self, bytes: &mut Bytes<'_>, levels: u8) -> Result<(), Halt> {
        let (headers, at) = (self.headers(bytes), self.layout.network);
        let dscp = match self.layout.kind {
            Network::Ipv4 => headers[at + 1] >> 2,
            Network::Ipv6 => (headers[at] & 0xf) << 2 | headers[at + 1] >> 6,
            _ => return Ok(()),
        };
        let (class, precedence) = (dscp >> 3, dscp >> 1 & 3);
        if !(1..=4).contains(&class) || precedence == 0 || dscp & 1 != 0 {
            return Ok(());
        }
        let raised = class << 3 | precedence.saturating_add(levels).min(3) << 1;
        self.set_field(bytes, IpDscp, raised.into())
    }
}

#[inline(never)]
fn set_rare_field(head: &mut [u8], layout: &Layout, field: Field, value: u128) {
    let at = layout.network;
    match (field, layout.kind) {
        (EthType, _) => put::<2>(head, at - 2, value),
        (VlanVid, _) if layout.has_vlan() => put_bits(head, 14, 0x0fff, value),
        (VlanPcp, _) if layout.has_vlan() => put_bits(head, 14, 0xe000, value),
        (MplsLabel, Network::Mpls) => {
            put::<2>(head, at, value >> 4);
            put_bits(head, at + 2, 0xf000, value)
        }
        (MplsTc, Network::Mpls) => put_bits(head, at + 2, 0x0e00, value),
        (MplsBos, Network::Mpls) => put_bits(head, at + 2, 0x0100, value),
        (ArpOp, Network::Arp) => put::<2>(head, at + 6, value),
        (ArpSha, Network::Arp) => put::<6>(head, at + 8, value),
        (ArpSpa, Network::Arp) => put::<4>(head, at + 14, value),
        (ArpTha, Network::Arp) => put::<6>(head, at + 18, value),
        (ArpTpa, Network::Arp) => put::<4>(head, at + 24, value),
        (IpDscp, Network::Ipv4) => put_bits(head, at, 0x00fc, value).mend(head, at + 10),
        (IpEcn, Network::Ipv4) => put_bits(head, at, 0x0003, value).mend(head, at + 10),
        (IpDscp, Network::Ipv6) => put_bits(head, at, 0x0fc0, value),
        (IpEcn, Network::Ipv6) => put_bits(head, at, 0x0030, value),
        (Ipv6Flabel, Network::Ipv6) => {
            put_bits(head, at, 0x000f, value >> 16);
            put::<2>(head, at + 2, value)
        }
        (_, Network::Ipv4 | Network::Ipv6) => set_covered_field(head, layout, field, value),
        _ => return,
    };
}

/// Sets a field that the transport's checksum covers.
fn set_covered_field(head: &mut [u8], layout: &Layout, field: Field, value: u128) {
    let (at, transport) = (layout.network, layout.transport);
    let discovery = (layout.protocol == ICMPV6 && layout.packet_end >= transport + 24)
        .then(|| head[transport])
        .filter(|kind| matches!(*kind, NEIGHBOUR_SOLICITATION | NEIGHBOUR_ADVERTISEMENT));
    let with_address = discovery.filter(|_| layout.link_address != 0);
    let change = match (field, layout.protocol) {
        (IpProto, _) if layout.kind == Network::Ipv4 => {
            put_bits(head, at + 8, 0x00ff, value).mend(head, at + 10)
        }
        (IpProto, _) => {
            let new = value.to_be_bytes()[15];
            let old = std::mem::replace(&mut head[layout.protocol_at], new);
            Change(u32::from(!u16::from(old)) + u32::from(new))
        }
        (Ipv6Src, _) if layout.kind == Network::Ipv6 => put::<16>(head, at + 8, value),
        (Ipv6Dst, _) if layout.kind == Network::Ipv6 => {
            let change = put::<16>(head, at + 24, value);
            if layout.is_routed {
                return;
            }
            change
        }
        (SctpSrc | SctpDst, SCTP) if !layout.is_fragment => {
            let packet = &mut head[transport..layout.packet_end];
            return set_sctp_port(packet, if field == SctpSrc { 0 } else { 2 }, value);
        }
        (Icmpv4Type, ICMP) => put_bits(head, transport, 0xff00, value).mend(head, transport + 2),
        (Icmpv4Code, ICMP) => put_bits(head, transport, 0x00ff, value).mend(head, transport + 2),
        (Icmpv6Type, ICMPV6) => put_bits(head, transport, 0xff00, value),
        (Icmpv6Code, ICMPV6) => put_bits(head, transport, 0x00ff, value),
        (Ipv6NdTarget, _) if discovery.is_some() => put::<16>(head, transport + 8, value),
        (Ipv6NdSll, _) if with_address == Some(NEIGHBOUR_SOLICITATION) => {
            put::<6>(head, layout.link_address, value)
        }
        (Ipv6NdTll, _) if with_address == Some(NEIGHBOUR_ADVERTISEMENT) => {
            put::<6>(head, layout.link_address, value)
        }
        _ => return,
    };
    change.mend_transport(head, layout);
}
