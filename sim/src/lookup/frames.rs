//! The addresses of the stand-in servers and clients, and the frames that they send and take.

use bidcast_packet::arp::{self, Arp};
use bidcast_packet::ethernet::{self, Ethernet};
use bidcast_packet::ipv4::{self, Ipv4};
use bidcast_packet::udp::Udp;
use bidcast_packet::{Header, MacAddress};
use bidcast_protocol::map::{Ipv4Net, Rings};
use std::net::Ipv4Addr;
use zerocopy::IntoBytes;

pub(super) const RINGS: Rings = Rings {
    unicast: Ipv4Net::new_assert(Ipv4Addr::new(10, 16, 0, 0), 12),
    multicast: Ipv4Net::new_assert(Ipv4Addr::new(10, 32, 0, 0), 12),
};

/// A server or a client.
#[derive(Clone, Copy)]
pub(super) struct Host(pub(super) Ipv4Addr);

impl Host {
    pub(super) fn server(index: usize) -> Self {
        Self::after(Ipv4Addr::new(10, 0, 0, 1), index)
    }

    /// The client on `switch`.
    pub(super) fn client(switch: usize) -> Self {
        Self::after(Ipv4Addr::new(10, 1, 0, 1), switch)
    }

    fn after(first: Ipv4Addr, index: usize) -> Self {
        Self((first.to_bits() + u32::try_from(index).expect("few hosts")).into())
    }

    fn mac(self) -> MacAddress {
        let [a, b, c, d] = self.0.octets();
        MacAddress([2, 0, a, b, c, d])
    }

    /// An empty datagram to `port` of another host, a ring or a multicast group.
    pub(super) fn datagram(self, to: Ipv4Addr, port: u16) -> Vec<u8> {
        let mac = match to {
            _ if to.is_multicast() => MacAddress::of_group(to),
            _ if RINGS.contain(to) => MacAddress(Rings::MAC),
            _ => Self(to).mac(),
        };
        let ip = Ipv4::new(self.0, to, ipv4::UDP, 8).with_checksum();
        let ethernet = Ethernet::new(self.mac(), mac, ethernet::IPV4);
        [ethernet.as_bytes(), ip.as_bytes(), Udp::new(port, port, 0).as_bytes()].concat()
    }

    /// The broadcast with which it asks for `target`.
    pub(super) fn question(self, target: Ipv4Addr) -> Vec<u8> {
        self.arp(MacAddress::BROADCAST, Arp::request(self.mac(), self.0, target))
    }

    /// Its answer, if `frame` asks for it by ARP.
    pub(super) fn answer(self, frame: &[u8]) -> Option<Vec<u8>> {
        let (ethernet, body) = Ethernet::parse(frame).ok()?;
        let (question, _) =
            Arp::parse(body).ok().filter(|_| ethernet.ether_type == ethernet::ARP)?;
        (question.operation == arp::REQUEST && question.target() == self.0)
            .then(|| self.arp(question.sender_mac, question.reply(self.mac())))
    }

    /// Whether `frame` is a datagram that a node in its place would take.
    pub(super) fn takes(self, frame: &[u8]) -> bool {
        let Ok((ethernet, body)) = Ethernet::parse(frame) else { return false };
        let (mac, is_own) = (ethernet.destination, ethernet.destination == self.mac());
        ethernet.ether_type == ethernet::IPV4
            && Ipv4::parse(body).is_ok_and(|(ip, _)| match ip.destination() {
                to if to.is_multicast() => is_own || mac == MacAddress::of_group(to),
                to if RINGS.contain(to) => is_own || mac.0 == Rings::MAC,
                to => is_own && to == self.0,
            })
    }

    fn arp(self, to: MacAddress, message: Arp) -> Vec<u8> {
        [Ethernet::new(self.mac(), to, ethernet::ARP).as_bytes(), message.as_bytes()].concat()
    }
}
