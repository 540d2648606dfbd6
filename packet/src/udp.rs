//! UDP (RFC 768).

use std::net::Ipv4Addr;

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::checksum::Sum;
use crate::{Error, Header, ipv4, split};

/// A datagram's header. `parse` trims the payload to the stated length and does not verify the
/// checksum, which needs the IP addresses: compare it with [`Self::checksum_for`].
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Udp {
    /// The sender's port.
    pub source_port: U16,
    /// The receiver's port.
    pub destination_port: U16,
    /// The length of header and payload.
    pub total_bytes: U16,
    /// Zero if the sender computed none.
    pub checksum: U16,
}

impl Udp {
    /// A header with no checksum.
    pub fn new(source_port: u16, destination_port: u16, payload_bytes: u16) -> Self {
        Self {
            source_port: source_port.into(),
            destination_port: destination_port.into(),
            total_bytes: payload_bytes.saturating_add(8).into(),
            checksum: U16::ZERO,
        }
    }

    /// The sum of this datagram's pseudo-header.
    pub fn pseudo_header(&self, source: Ipv4Addr, destination: Ipv4Addr) -> Sum {
        Sum::pseudo_header(source, destination, ipv4::UDP, self.total_bytes.get())
    }

    /// The checksum that this datagram should carry. It is never zero.
    pub fn checksum_for(&self, source: Ipv4Addr, destination: Ipv4Addr, payload: &[u8]) -> u16 {
        let blank = Self { checksum: U16::ZERO, ..*self };
        match self.pseudo_header(source, destination).and(blank.as_bytes()).and(payload).finish() {
            0 => 0xffff,
            checksum => checksum,
        }
    }
}

impl Header for Udp {
    fn parse(bytes: &[u8]) -> Result<(&Self, &[u8]), Error> {
        let (udp, rest) = split::<Self>(bytes)?;
        let total_bytes = usize::from(udp.total_bytes.get());
        let payload_bytes = total_bytes.checked_sub(Self::BYTES).ok_or(Error::Malformed)?;
        Ok((udp, rest.get(..payload_bytes).ok_or(Error::Truncated)?))
    }
}
