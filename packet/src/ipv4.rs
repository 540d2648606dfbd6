//! IPv4 (RFC 791).

use std::net::Ipv4Addr;

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::checksum::Sum;
use crate::{Error, Header, split};

/// The protocol number of ICMP.
pub const ICMP: u8 = 1;
/// The protocol number of IGMP.
pub const IGMP: u8 = 2;
/// The protocol number of UDP.
pub const UDP: u8 = 17;

/// The option that IGMP messages carry (RFC 2113).
pub const ROUTER_ALERT: [u8; 4] = [0x94, 0x04, 0, 0];

const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS_AND_OFFSET: u16 = 0x3fff;
const INTERNETWORK_CONTROL: u8 = 0xc0;

/// The fixed part of a header. `parse` verifies the checksum, skips options and trims padding.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Ipv4 {
    version_and_words: u8,
    /// Differentiated services and congestion bits.
    pub service: u8,
    /// The length of header and payload.
    pub total_bytes: U16,
    /// Ties the fragments of one packet together.
    pub identification: U16,
    /// Flags and fragment offset.
    pub fragment: U16,
    /// The hops left.
    pub time_to_live: u8,
    /// What the payload is.
    pub protocol: u8,
    /// Covers the header and its options.
    pub checksum: U16,
    /// The sender.
    pub source_address: [u8; 4],
    /// The receiver or group.
    pub destination_address: [u8; 4],
}

impl Ipv4 {
    /// A header that forbids fragmenting. Its checksum is zero, for a NIC or
    /// [`Self::with_checksum`] to fill in.
    pub fn new(source: Ipv4Addr, destination: Ipv4Addr, protocol: u8, payload_bytes: u16) -> Self {
        Self {
            version_and_words: 0x45,
            service: 0,
            total_bytes: payload_bytes.saturating_add(20).into(),
            identification: U16::ZERO,
            fragment: DONT_FRAGMENT.into(),
            time_to_live: 64,
            protocol,
            checksum: U16::ZERO,
            source_address: source.octets(),
            destination_address: destination.octets(),
        }
    }

    /// The finished header of an IGMP message. [`ROUTER_ALERT`] must be written after it.
    pub fn for_igmp(source: Ipv4Addr, destination: Ipv4Addr, message_bytes: u16) -> Self {
        let mut header = Self {
            version_and_words: 0x46,
            service: INTERNETWORK_CONTROL,
            time_to_live: 1,
            ..Self::new(source, destination, IGMP, message_bytes.saturating_add(4))
        };
        header.checksum = Sum::of(header.as_bytes()).and(&ROUTER_ALERT).finish().into();
        header
    }

    /// This header, which has no options, with its checksum computed.
    #[must_use]
    pub fn with_checksum(mut self) -> Self {
        self.checksum = U16::ZERO;
        self.checksum = Sum::of(self.as_bytes()).finish().into();
        self
    }

    /// The length of the header with its options.
    pub fn header_bytes(&self) -> usize {
        usize::from(self.version_and_words & 0x0f) * 4
    }

    /// Whether the payload is only a piece of a packet.
    pub fn is_fragment(&self) -> bool {
        self.fragment.get() & MORE_FRAGMENTS_AND_OFFSET != 0
    }

    /// The sender.
    pub fn source(&self) -> Ipv4Addr {
        self.source_address.into()
    }

    /// The receiver or group.
    pub fn destination(&self) -> Ipv4Addr {
        self.destination_address.into()
    }
}

impl Header for Ipv4 {
    fn parse(bytes: &[u8]) -> Result<(&Self, &[u8]), Error> {
        let (header, _) = split::<Self>(bytes)?;
        if header.version_and_words >> 4 != 4 || header.header_bytes() < Self::BYTES {
            return Err(Error::Malformed);
        }
        let packet = bytes.get(..header.total_bytes.get().into()).ok_or(Error::Truncated)?;
        let (covered, payload) =
            packet.split_at_checked(header.header_bytes()).ok_or(Error::Malformed)?;
        if !Sum::of(covered).is_valid() {
            return Err(Error::Checksum);
        }
        Ok((header, payload))
    }
}
