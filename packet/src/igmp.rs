//! IGMP versions 2 (RFC 2236) and 3 (RFC 3376).

use std::net::Ipv4Addr;
use std::time::Duration;

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::checksum::Sum;
use crate::{Error, Header, split};

/// The kind of a query, in every version.
pub const QUERY: u8 = 0x11;
/// The kind of a version 2 report, sent to its group.
pub const REPORT_V2: u8 = 0x16;
/// The kind of a version 2 leave, sent to [`ALL_ROUTERS`].
pub const LEAVE_V2: u8 = 0x17;
/// The kind of a version 3 report, sent to [`ALL_V3_ROUTERS`].
pub const REPORT_V3: u8 = 0x22;

/// The kind of record that, with no sources, says "still a member".
pub const MODE_IS_EXCLUDE: u8 = 2;
/// The kind of record that, with no sources, leaves.
pub const CHANGE_TO_INCLUDE: u8 = 3;
/// The kind of record that, with no sources, joins.
pub const CHANGE_TO_EXCLUDE: u8 = 4;

/// Where general queries go.
pub const ALL_HOSTS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);
/// Where version 2 leaves go.
pub const ALL_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 2);
/// Where version 3 reports go.
pub const ALL_V3_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 22);

/// The start of every message. `parse` verifies the checksum.
///
/// In version 2 it is the whole message. In version 3 a query goes on with a [`QueryTail`], and a
/// report with [`GroupRecord`]s.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Igmp {
    /// What the message is.
    pub kind: u8,
    /// In a query, the encoded time that members have to answer.
    pub response_code: u8,
    /// Covers the whole message.
    pub checksum: U16,
    group_or_count: [u8; 4],
}

impl Igmp {
    /// The finished header of a query, or of a version 2 report or leave, that `tail` follows.
    pub fn new(kind: u8, response_code: u8, group: Ipv4Addr, tail: &[u8]) -> Self {
        Self { kind, response_code, checksum: U16::ZERO, group_or_count: group.octets() }.seal(tail)
    }

    /// The finished header of a version 3 report of `count` encoded `records`.
    pub fn report_v3(count: u16, records: &[u8]) -> Self {
        let group_or_count = u32::from(count).to_be_bytes();
        Self { kind: REPORT_V3, response_code: 0, checksum: U16::ZERO, group_or_count }
            .seal(records)
    }

    fn seal(mut self, tail: &[u8]) -> Self {
        self.checksum = Sum::of(self.as_bytes()).and(tail).finish().into();
        self
    }

    /// The group, in any message but a version 3 report. A general query has 0.0.0.0.
    pub fn group(&self) -> Ipv4Addr {
        self.group_or_count.into()
    }

    /// The number of records in a version 3 report.
    pub fn record_count(&self) -> u16 {
        let [_, _, high, low] = self.group_or_count;
        u16::from_be_bytes([high, low])
    }

    /// The time that members have to answer this query, which `tail` follows.
    pub fn response_time(&self, tail: &[u8]) -> Duration {
        let tenths = match (u64::from(self.response_code), tail.is_empty()) {
            // Version 1 has no such field, and a fixed time.
            (0, true) => 100,
            // Version 3 writes large values as an exponent and a mantissa.
            (code @ 128.., false) => (code & 0x0f | 0x10) << ((code >> 4 & 0x07) + 3),
            (code, _) => code,
        };
        Duration::from_millis(tenths * 100)
    }
}

impl Header for Igmp {
    fn parse(bytes: &[u8]) -> Result<(&Self, &[u8]), Error> {
        let (igmp, tail) = split::<Self>(bytes)?;
        if !Sum::of(bytes).is_valid() {
            return Err(Error::Checksum);
        }
        if igmp.kind == QUERY && !tail.is_empty() {
            QueryTail::parse(tail)?;
        }
        Ok((igmp, tail))
    }
}

/// What version 3 adds to a query. Its payload is the source addresses.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct QueryTail {
    /// The suppress flag and the querier's robustness variable.
    pub flags: u8,
    /// The encoded time between queries: seconds, if below 128.
    pub interval_code: u8,
    /// The number of source addresses.
    pub source_count: U16,
}

impl QueryTail {
    /// The tail of a query that names no sources.
    pub fn new(robustness: u8, interval_code: u8) -> Self {
        Self { flags: robustness & 0x07, interval_code, source_count: U16::ZERO }
    }
}

impl Header for QueryTail {
    fn parse(bytes: &[u8]) -> Result<(&Self, &[u8]), Error> {
        let (tail, rest) = split::<Self>(bytes)?;
        let sources = rest.get(..usize::from(tail.source_count.get()) * 4);
        Ok((tail, sources.ok_or(Error::Truncated)?))
    }
}

/// One group in a version 3 report. `parse` skips its sources and returns the records after it.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct GroupRecord {
    /// What the record says about the group.
    pub kind: u8,
    auxiliary_words: u8,
    /// The number of source addresses.
    pub source_count: U16,
    /// The group.
    pub group_address: [u8; 4],
}

impl GroupRecord {
    /// A record that names no sources.
    pub fn new(kind: u8, group: Ipv4Addr) -> Self {
        Self { kind, auxiliary_words: 0, source_count: U16::ZERO, group_address: group.octets() }
    }

    /// The group.
    pub fn group(&self) -> Ipv4Addr {
        self.group_address.into()
    }
}

impl Header for GroupRecord {
    fn parse(bytes: &[u8]) -> Result<(&Self, &[u8]), Error> {
        let (record, rest) = split::<Self>(bytes)?;
        let words = usize::from(record.source_count.get()) + usize::from(record.auxiliary_words);
        Ok((record, rest.get(words * 4..).ok_or(Error::Truncated)?))
    }
}
