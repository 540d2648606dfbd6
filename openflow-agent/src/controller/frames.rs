//! The frames that the controller sends through switches, and reads back.

use super::topology::Place;
use bidcast_packet::arp::{self, Arp};
use bidcast_packet::ethernet::{self, Ethernet};
use bidcast_packet::{Header, MacAddress};
use bidcast_protocol::map::Rings;
use std::net::Ipv4Addr;
use zerocopy::IntoBytes;

pub(super) const LLDP: u16 = 0x88cc;
const REVERSE_ARP: u16 = 0x8035;
/// The source of all these frames. It isn't the rings' address, which no bridge may learn.
pub(super) const SOURCE: MacAddress = MacAddress([0x02, 0xbc, 0, 0, 0xff, 0xfe]);
const NEAREST_BRIDGE: MacAddress = MacAddress([0x01, 0x80, 0xc2, 0, 0, 0x0e]);
/// The subtype of a chassis or port id that means nothing to others.
const LOCALLY_ASSIGNED: u8 = 7;
const FRAME_BYTES_MIN: usize = 60;

pub(super) enum Frame {
    /// A probe of this controller's, sent from this port.
    Probe(Place),
    Arp(Arp),
}

/// An LLDP frame whose chassis id is the switch's, and whose port id is the port and a proof.
pub(super) fn lldp(from: Place, secret: u64) -> Vec<u8> {
    let Place { switch, port } = from;
    let mut key = [0; 32];
    key[..8].copy_from_slice(&secret.to_le_bytes());
    let proof = blake3::keyed_hash(&key, format!("{switch} {port}").as_bytes()).to_hex();
    let mut body = Vec::new();
    for (kind, text) in [(1, format!("{switch:016x}")), (2, format!("{port:08x}{}", &proof[..16]))]
    {
        body.extend([kind << 1, text.len().to_le_bytes()[0] + 1, LOCALLY_ASSIGNED]);
        body.extend(text.bytes());
    }
    // A time to live of 1 s, and the end.
    body.extend([3 << 1, 2, 0, 1, 0, 0]);
    frame(NEAREST_BRIDGE, LLDP, &body)
}

/// Asks where `node` is, in the name of the unicast ring.
pub(super) fn arp_request(rings: Rings, node: Ipv4Addr) -> Vec<u8> {
    let request = Arp::request(MacAddress(Rings::MAC), rings.unicast.network(), node);
    frame(MacAddress::BROADCAST, ethernet::ARP, request.as_bytes())
}

/// The answer to `request`, if it asks for an address of the rings.
pub(super) fn arp_reply(rings: Rings, request: &Arp) -> Option<Vec<u8>> {
    let is_for_ring = request.operation == arp::REQUEST && rings.contain(request.target());
    is_for_ring.then(|| {
        frame(request.sender_mac, ethernet::ARP, request.reply(MacAddress(Rings::MAC)).as_bytes())
    })
}

/// A frame that no host acts on, as virtual machines send when they have moved.
pub(super) fn announcement(host: MacAddress) -> Vec<u8> {
    let mut bytes = Ethernet::new(host, MacAddress::BROADCAST, REVERSE_ARP).as_bytes().to_vec();
    bytes.extend([0, 1, 8, 0, 6, 4, 0, 3]);
    bytes.extend([&host.0[..], &[0; 4]].concat().repeat(2));
    bytes.resize(FRAME_BYTES_MIN, 0);
    bytes
}

pub(super) fn parse(bytes: &[u8], secret: u64) -> Option<Frame> {
    let (header, body) = Ethernet::parse(bytes).ok()?;
    match header.ether_type.get() {
        LLDP => {
            let number =
                |range| u64::from_str_radix(str::from_utf8(body.get(range)?).ok()?, 16).ok();
            let from = Place { switch: number(3..19)?, port: number(22..30)?.try_into().ok()? };
            bytes.starts_with(&lldp(from, secret)).then_some(Frame::Probe(from))
        }
        ethernet::ARP if header.source != SOURCE => {
            Some(*Arp::parse(body).ok()?.0).filter(|it| it.sender_mac.is_unicast()).map(Frame::Arp)
        }
        _ => None,
    }
}

fn frame(to: MacAddress, ether_type: u16, body: &[u8]) -> Vec<u8> {
    let mut bytes = [Ethernet::new(SOURCE, to, ether_type).as_bytes(), body].concat();
    bytes.resize(bytes.len().max(FRAME_BYTES_MIN), 0);
    bytes
}
