//! ICMP echo (RFC 792).

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::checksum::Sum;
use crate::{Error, Header, split};

/// The kind of an answer to a ping.
pub const ECHO_REPLY: u8 = 0;
/// The kind of a ping.
pub const ECHO_REQUEST: u8 = 8;

/// A ping or its answer. `parse` verifies the checksum.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Echo {
    /// [`ECHO_REQUEST`] or [`ECHO_REPLY`].
    pub kind: u8,
    code: u8,
    /// Covers header and payload.
    pub checksum: U16,
    /// Chosen by the asker and sent back.
    pub identifier: U16,
    /// Chosen by the asker and sent back.
    pub sequence: U16,
}

impl Echo {
    /// The finished header for `payload`.
    pub fn new(kind: u8, identifier: u16, sequence: u16, payload: &[u8]) -> Self {
        let (identifier, sequence) = (identifier.into(), sequence.into());
        let mut echo = Self { kind, code: 0, checksum: U16::ZERO, identifier, sequence };
        echo.checksum = Sum::of(echo.as_bytes()).and(payload).finish().into();
        echo
    }
}

impl Header for Echo {
    fn parse(bytes: &[u8]) -> Result<(&Self, &[u8]), Error> {
        let (echo, payload) = split::<Self>(bytes)?;
        if !matches!(echo.kind, ECHO_REQUEST | ECHO_REPLY) || echo.code != 0 {
            return Err(Error::Unsupported);
        }
        if !Sum::of(bytes).is_valid() {
            return Err(Error::Checksum);
        }
        Ok((echo, payload))
    }
}
