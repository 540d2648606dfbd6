//! Zero-copy views of Ethernet, VLAN, ARP, IPv4, ICMP echo, IGMP and UDP headers.
//!
//! Every header follows one template, [`Header`]. It is a plain struct with the wire's layout:
//! `parse` checks bytes and borrows them as that struct, a constructor makes one from values, and
//! `emit` writes it. No input makes any of them panic or allocate.
//!
//! ```
//! use bidcast_packet::{Header, udp::Udp};
//!
//! let mut bytes = [0; 10];
//! Udp::new(7000, 7001, 2).emit(&mut bytes)?.copy_from_slice(b"hi");
//! let (udp, payload) = Udp::parse(&bytes)?;
//! assert_eq!((udp.destination_port.get(), payload), (7001, &b"hi"[..]));
//! # Ok::<(), bidcast_packet::Error>(())
//! ```

#![forbid(unsafe_code)]

pub mod arp;
pub mod checksum;
pub mod ethernet;
pub mod icmp;
pub mod igmp;
pub mod ipv4;
pub mod udp;
pub mod vlan;

pub use ethernet::MacAddress;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// Why bytes are not the header that was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The bytes end before the header does, or before the length that it states.
    #[error("the packet is cut short")]
    Truncated,
    /// A field has a value that the protocol forbids.
    #[error("a header field is invalid")]
    Malformed,
    /// The checksum does not match.
    #[error("the checksum is wrong")]
    Checksum,
    /// A message of a kind that this crate has no view for.
    #[error("the kind of message is not supported")]
    Unsupported,
}

/// A header with the layout that it has on the wire, at any alignment.
pub trait Header: FromBytes + IntoBytes + Immutable + KnownLayout + Unaligned + Sized {
    /// The size of the header's fixed part.
    const BYTES: usize = size_of::<Self>();

    /// Checks the header at the start of `bytes`, and returns it with its payload.
    fn parse(bytes: &[u8]) -> Result<(&Self, &[u8]), Error>;

    /// Writes the header at the start of `buffer`, and returns the rest of `buffer`.
    fn emit<'b>(&self, buffer: &'b mut [u8]) -> Result<&'b mut [u8], Error> {
        let (header, rest) = buffer.split_at_mut_checked(Self::BYTES).ok_or(Error::Truncated)?;
        header.copy_from_slice(self.as_bytes());
        Ok(rest)
    }
}

/// Borrows the start of `bytes` as a header, checking only that it is all there.
fn split<H: Header>(bytes: &[u8]) -> Result<(&H, &[u8]), Error> {
    H::ref_from_prefix(bytes).map_err(|_| Error::Truncated)
}
