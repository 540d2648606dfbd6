//! Who gets what a switch sends to its LOCAL port.

use std::ops::Range;

use bidcast_packet::ethernet::{self, Ethernet};
use bidcast_packet::ipv4::{self, Ipv4};
use bidcast_packet::{Header, icmp, udp::Udp};

const ARP_REPLY: [u8; 2] = [0, 2];

/// What is behind the LOCAL port. The two share one Ethernet address and one IP address.
pub struct Local<P> {
    /// The UDP ports that a host stack serves, if one receives from the switch.
    pub store: Option<Range<u16>>,
    /// A port to the kernel, which gets whatever the host stack doesn't serve.
    pub kernel: Option<P>,
}

impl<P> Local<P> {
    /// A host stack that gets every frame.
    pub fn store_only() -> Self {
        Self { store: Some(0..u16::MAX), kernel: None }
    }

    /// Nothing: frames for the LOCAL port are discarded.
    pub fn none() -> Self {
        Self { store: None, kernel: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Taker {
    Store,
    Kernel,
    Both,
}

/// Chooses between a host stack that serves `udp_ports` and the kernel.
pub(super) fn taker(frame: &[u8], udp_ports: &Range<u16>) -> Taker {
    let Ok((ethernet, packet)) = Ethernet::parse(frame) else { return Taker::Kernel };
    let ip = match ethernet.ether_type.get() {
        // Either may have asked, but only one should answer.
        ethernet::ARP if packet.get(6..8) == Some(&ARP_REPLY) => return Taker::Both,
        ethernet::ARP => return Taker::Store,
        ethernet::IPV4 => Ipv4::parse(packet).ok().filter(|(ip, _)| !ip.is_fragment()),
        _ => None,
    };
    let Some((ip, payload)) = ip else { return Taker::Kernel };
    let is_served = |(udp, _): (&Udp, _)| udp_ports.contains(&udp.destination_port.get());
    match ip.protocol {
        ipv4::UDP if Udp::parse(payload).is_ok_and(is_served) => Taker::Store,
        ipv4::ICMP if payload.first() == Some(&icmp::ECHO_REQUEST) => Taker::Store,
        ipv4::IGMP => Taker::Both,
        _ => Taker::Kernel,
    }
}
