//! ARP for IPv4 over Ethernet (RFC 826).

use std::net::Ipv4Addr;

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{Error, Header, MacAddress, split};

/// The operation that asks who has an address.
pub const REQUEST: u16 = 1;
/// The operation that answers.
pub const REPLY: u16 = 2;

/// Hardware type Ethernet, protocol type IPv4, and the lengths of their addresses.
const IPV4_OVER_ETHERNET: [u8; 6] = [0, 1, 0x08, 0x00, 6, 4];

/// A request or a reply.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Arp {
    address_kinds: [u8; 6],
    /// [`REQUEST`] or [`REPLY`].
    pub operation: U16,
    /// The sender's hardware address.
    pub sender_mac: MacAddress,
    /// The sender's IPv4 address, or zero in a probe.
    pub sender_address: [u8; 4],
    /// The asker's hardware address, in a reply.
    pub target_mac: MacAddress,
    /// The address asked for, or the asker's in a reply.
    pub target_address: [u8; 4],
}

impl Arp {
    /// Asks who has `target`. Asking for one's own address announces it.
    pub fn request(sender_mac: MacAddress, sender: Ipv4Addr, target: Ipv4Addr) -> Self {
        Self {
            address_kinds: IPV4_OVER_ETHERNET,
            operation: REQUEST.into(),
            sender_mac,
            sender_address: sender.octets(),
            target_mac: MacAddress::ZERO,
            target_address: target.octets(),
        }
    }

    /// The answer to this request from the station at `mac`.
    pub fn reply(&self, mac: MacAddress) -> Self {
        Self {
            operation: REPLY.into(),
            target_mac: self.sender_mac,
            ..Self::request(mac, self.target(), self.sender())
        }
    }

    /// The sender's IPv4 address.
    pub fn sender(&self) -> Ipv4Addr {
        self.sender_address.into()
    }

    /// The target's IPv4 address.
    pub fn target(&self) -> Ipv4Addr {
        self.target_address.into()
    }
}

impl Header for Arp {
    fn parse(bytes: &[u8]) -> Result<(&Self, &[u8]), Error> {
        let (arp, padding) = split::<Self>(bytes)?;
        let known = matches!(arp.operation.get(), REQUEST | REPLY);
        if !known || arp.address_kinds != IPV4_OVER_ETHERNET {
            return Err(Error::Unsupported);
        }
        Ok((arp, padding))
    }
}
