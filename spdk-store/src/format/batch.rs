//! The log: a chain of batches, each a header and packed items, padded to whole blocks.

use super::item::ITEM_BYTES_MAX;
use super::{BLOCK_BYTES, Geometry, Salt, Segment, padded};
use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// The longest batch.
pub const BATCH_BYTES_MAX: usize = 256 << 10;
pub const HEADER_BYTES: usize = size_of::<Header>();

const MAGIC: [u8; 8] = *b"BIDCASTB";
const CHECKSUM_BYTES: usize = size_of::<U64>();

const _: () = assert!(HEADER_BYTES + ITEM_BYTES_MAX + BLOCK_BYTES <= BATCH_BYTES_MAX);

/// The start of a batch. It has its own checksum, so that it is known even if the items are not.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Header {
    checksum: U64,
    magic: [u8; 8],
    pub log: U64,
    /// One more than that of the batch before it.
    pub sequence: U64,
    /// The opening that wrote it.
    pub boot: U64,
    items_checksum: U64,
    /// Of the header and the items, without the padding.
    length: U32,
    /// Where the log goes on when this segment is used up, or 0 if none was free.
    next_segment: U32,
    /// 1 if no batch follows in this segment.
    is_last: u8,
}

impl Header {
    /// Fills in the header of `batch`, whose items are in place, for the place that `tail` names.
    pub fn emit(salt: Salt, offset: u64, tail: &Tail, boot: u64, is_last: bool, batch: &mut [u8]) {
        let mut header = Self {
            checksum: U64::ZERO,
            magic: MAGIC,
            log: tail.log.into(),
            is_last: is_last.into(),
            sequence: tail.sequence.into(),
            boot: boot.into(),
            items_checksum: salt.checksum(offset, &batch[HEADER_BYTES..]).into(),
            length: u32::try_from(batch.len()).expect("a batch is short").into(),
            next_segment: tail.next_segment.map_or(0, |segment| segment.0).into(),
        };
        header.checksum = salt.checksum(offset, &header.as_bytes()[CHECKSUM_BYTES..]).into();
        batch[..HEADER_BYTES].copy_from_slice(header.as_bytes());
    }

    /// The header at the start of `bytes`, if one was written for `offset`.
    pub fn parse(salt: Salt, offset: u64, bytes: &[u8]) -> Option<Self> {
        let (header, _) = Self::read_from_prefix(bytes).ok()?;
        let is_valid = header.magic == MAGIC
            && header.checksum == salt.checksum(offset, &header.as_bytes()[CHECKSUM_BYTES..])
            && (HEADER_BYTES..=BATCH_BYTES_MAX).contains(&header.length());
        is_valid.then_some(header)
    }

    /// The bytes of the items, if all of the batch is at the start of `bytes`.
    pub fn items<'a>(&self, salt: Salt, offset: u64, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let items = bytes.get(HEADER_BYTES..self.length())?;
        (self.items_checksum == salt.checksum(offset, items)).then_some(items)
    }

    pub fn is_last(&self) -> bool {
        self.is_last != 0
    }

    pub fn length(&self) -> usize {
        self.length.get() as usize
    }

    pub fn next_segment(&self) -> Option<Segment> {
        (self.next_segment != 0).then(|| Segment(self.next_segment.get()))
    }
}

/// Where a log's next batch goes. Writing and replaying move it by the same rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tail {
    /// Tells this log from every other that the store has or had.
    pub log: u64,
    pub sequence: u64,
    pub segment: Segment,
    pub used_bytes: u64,
    pub next_segment: Option<Segment>,
}

impl Tail {
    /// The tail of an empty log.
    pub fn first(log: u64, segment: Segment) -> Self {
        Self { log, sequence: 1, segment, used_bytes: 0, next_segment: None }
    }

    pub fn offset(&self, geometry: Geometry) -> u64 {
        geometry.start(self.segment) + self.used_bytes
    }

    /// What is left of the segment.
    pub fn room_bytes(&self, geometry: Geometry) -> u64 {
        geometry.segment_bytes - self.used_bytes
    }

    /// Passes a batch of `length`, which fits. Returns the segment that it left, if it did.
    pub fn advance(&mut self, length: usize, is_last: bool) -> Option<Segment> {
        self.sequence += 1;
        self.used_bytes += padded(length) as u64;
        let next = self.next_segment.take_if(|_| is_last)?;
        self.used_bytes = 0;
        Some(std::mem::replace(&mut self.segment, next))
    }
}
