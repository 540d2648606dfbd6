//! Ethernet II.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{Error, Header, split};

/// The EtherType of IPv4.
pub const IPV4: u16 = 0x0800;
/// The EtherType of ARP.
pub const ARP: u16 = 0x0806;
/// The EtherType of an 802.1Q tag.
pub const VLAN: u16 = 0x8100;

/// A 48-bit hardware address, written as `02:00:5e:10:00:01`.
#[derive(
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(transparent)]
pub struct MacAddress(pub [u8; 6]);

impl MacAddress {
    /// The address of every station.
    pub const BROADCAST: Self = Self([0xff; 6]);
    /// The address of no station.
    pub const ZERO: Self = Self([0; 6]);

    /// The address that carries an IPv4 group. Groups that share their low 23 bits share it.
    pub const fn of_group(group: Ipv4Addr) -> Self {
        let [_, second, third, fourth] = group.octets();
        Self([0x01, 0x00, 0x5e, second & 0x7f, third, fourth])
    }

    /// Whether this can be the address of one station.
    pub fn is_unicast(self) -> bool {
        self.0[0] & 1 == 0 && self != Self::ZERO
    }
}

impl fmt::Display for MacAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [first, rest @ ..] = self.0;
        write!(formatter, "{first:02x}")?;
        rest.iter().try_for_each(|octet| write!(formatter, ":{octet:02x}"))
    }
}

impl fmt::Debug for MacAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// Text that is not a MAC address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a MAC address is six pairs of hexadecimal digits with colons between them")]
pub struct ParseMacError;

impl FromStr for MacAddress {
    type Err = ParseMacError;

    fn from_str(text: &str) -> Result<Self, ParseMacError> {
        let is_pair = |pair: &&str| pair.len() == 2 && pair.bytes().all(|b| b.is_ascii_hexdigit());
        let mut pairs = text.split(':');
        let mut octets = [0; 6];
        for octet in &mut octets {
            let pair = pairs.next().filter(is_pair).ok_or(ParseMacError)?;
            *octet = u8::from_str_radix(pair, 16).map_err(|_| ParseMacError)?;
        }
        pairs.next().map_or(Ok(Self(octets)), |_| Err(ParseMacError))
    }
}

/// The header of a frame. Its payload may end in padding.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Ethernet {
    /// The receiver.
    pub destination: MacAddress,
    /// The sender.
    pub source: MacAddress,
    /// What follows.
    pub ether_type: U16,
}

impl Ethernet {
    /// A header for a payload of `ether_type`.
    pub fn new(source: MacAddress, destination: MacAddress, ether_type: u16) -> Self {
        Self { destination, source, ether_type: ether_type.into() }
    }
}

impl Header for Ethernet {
    fn parse(bytes: &[u8]) -> Result<(&Self, &[u8]), Error> {
        split(bytes)
    }
}
