//! The log: a chain of batches, each a header and packed items, padded to whole blocks.

use super::chunk::ChunkItem;
use super::{Geometry, Salt, Segment, padded};
use bidcast_protocol::codec;
use bidcast_protocol::entry::Entry;
use bidcast_protocol::limits::ENTRY_BYTES_MAX;
use bidcast_protocol::storage::LogPosition;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// The longest batch.
pub const BATCH_BYTES_MAX: usize = 256 << 10;
/// The log leaves a segment that has less room than this, which holds any one item.
pub const ROOM_BYTES_MIN: usize = 76 << 10;
pub const HEADER_BYTES: usize = size_of::<Header>();
pub const ITEM_BYTES_MAX: usize = ITEM_HEADER_BYTES + size_of::<U64>() + ENTRY_BYTES_MAX;
/// The most entries that are prepared and not committed, at any point of the log.
pub const UNDECIDED_ENTRIES_MAX: usize = 1 << 16;
/// The most bytes in the items of those entries.
pub const UNDECIDED_BYTES_MAX: usize = 256 << 20;

const MAGIC: [u8; 8] = *b"BIDCASTB";
const CHECKSUM_BYTES: usize = size_of::<U64>();
const ITEM_HEADER_BYTES: usize = size_of::<ItemHeader>();
const PREPARED: u8 = 1;
const COMMITTED: u8 = 2;
const CHUNK: u8 = 3;

const _: () = assert!(HEADER_BYTES + ITEM_BYTES_MAX <= ROOM_BYTES_MIN);

/// The start of a batch. It has its own checksum, so that it is known even if the items are not.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Header {
    checksum: U64,
    magic: [u8; 8],
    /// One more than that of the batch before it.
    pub sequence: U64,
    /// The opening that wrote it.
    pub boot: U64,
    items_checksum: U64,
    /// Of the header and the items, without the padding.
    length: U32,
    /// Where the log goes on when this segment is used up, or 0 if none was free.
    next_segment: U32,
}

impl Header {
    /// Fills in the header of `batch`, whose items are in place, for the place that `tail` names.
    pub fn emit(salt: Salt, offset: u64, tail: &Tail, boot: u64, batch: &mut [u8]) {
        let mut header = Self {
            checksum: U64::ZERO,
            magic: MAGIC,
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

    pub fn length(&self) -> usize {
        self.length.get() as usize
    }

    pub fn next_segment(&self) -> Option<Segment> {
        (self.next_segment != 0).then(|| Segment(self.next_segment.get()))
    }
}

/// Where the next batch goes. Writing and replaying move it by the same rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tail {
    pub sequence: u64,
    pub segment: Segment,
    pub used_bytes: u64,
    pub next_segment: Option<Segment>,
}

impl Tail {
    /// The tail of an empty log.
    pub const FIRST: Self =
        Self { sequence: 1, segment: Segment(1), used_bytes: 0, next_segment: None };

    pub fn offset(&self, geometry: Geometry) -> u64 {
        geometry.start(self.segment) + self.used_bytes
    }

    /// What is left of the segment.
    pub fn room_bytes(&self, geometry: Geometry) -> u64 {
        geometry.segment_bytes - self.used_bytes
    }

    /// Passes a batch of `length`, which fits.
    pub fn advance(&mut self, geometry: Geometry, length: usize) {
        self.sequence += 1;
        self.used_bytes += padded(length) as u64;
        if self.room_bytes(geometry) < ROOM_BYTES_MIN as u64
            && let Some(next) = self.next_segment.take()
        {
            (self.segment, self.used_bytes) = (next, 0);
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct ItemHeader {
    /// Of the rest of the item, so that one record can be read and checked without its batch.
    checksum: U64,
    kind: u8,
    /// Of the whole item, little-endian.
    length: [u8; 3],
}

/// Where an item lies, and enough of its checksum to tell it from an older one in its place.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Place {
    offset: U64,
    length: U32,
    check: [u8; 4],
}

impl Place {
    fn of(offset: u64, header: &ItemHeader) -> Self {
        let [low, middle, high] = header.length;
        let [a, b, c, d, ..] = header.checksum.to_bytes();
        let length = U32::from_bytes([low, middle, high, 0]);
        Self { offset: offset.into(), length, check: [a, b, c, d] }
    }

    pub fn offset(self) -> u64 {
        self.offset.get()
    }

    pub fn length(self) -> usize {
        self.length.get() as usize
    }
}

/// One fact in the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item<'a> {
    /// An entry that readers don't see yet.
    Prepared(LogPosition, Entry<'a>),
    /// Commit marks: the positions of entries that readers see.
    Committed(&'a [U64]),
    /// A chunk whose bytes were flushed before this was written.
    Chunk(ChunkItem),
}

impl<'a> Item<'a> {
    /// Its length in a batch.
    pub fn length(&self) -> usize {
        ITEM_HEADER_BYTES
            + match self {
                Self::Prepared(_, entry) => size_of::<U64>() + codec::encoded_len(entry),
                Self::Committed(positions) => positions.as_bytes().len(),
                Self::Chunk(chunk) => codec::encoded_len(chunk),
            }
    }

    /// Fills `bytes`, which has [`Item::length`] and belongs at `offset`.
    pub fn emit(&self, salt: Salt, offset: u64, bytes: &mut [u8]) -> Place {
        let [low, middle, high, ..] = bytes.len().to_le_bytes();
        let body = &mut bytes[ITEM_HEADER_BYTES..];
        let kind = match self {
            Self::Prepared(position, entry) => {
                codec::encode_into(&(position.0.to_le_bytes(), entry), body);
                PREPARED
            }
            Self::Committed(positions) => {
                body.copy_from_slice(positions.as_bytes());
                COMMITTED
            }
            Self::Chunk(chunk) => {
                codec::encode_into(chunk, body);
                CHUNK
            }
        };
        let mut header = ItemHeader { checksum: U64::ZERO, kind, length: [low, middle, high] };
        bytes[..ITEM_HEADER_BYTES].copy_from_slice(header.as_bytes());
        header.checksum = salt.checksum(offset, &bytes[CHECKSUM_BYTES..]).into();
        bytes[..CHECKSUM_BYTES].copy_from_slice(header.checksum.as_bytes());
        Place::of(offset, &header)
    }

    /// The item at the start of `bytes`, if one was written for `offset`.
    pub fn parse(salt: Salt, offset: u64, bytes: &'a [u8]) -> Option<(Self, Place)> {
        let (header, _) = ItemHeader::ref_from_prefix(bytes).ok()?;
        let place = Place::of(offset, header);
        let body = bytes.get(ITEM_HEADER_BYTES..place.length())?;
        if header.checksum != salt.checksum(offset, &bytes[CHECKSUM_BYTES..place.length()]) {
            return None;
        }
        let item = match header.kind {
            PREPARED if place.length() <= ITEM_BYTES_MAX => {
                let (position, entry) = U64::read_from_prefix(body).ok()?;
                Self::Prepared(LogPosition(position.get()), Entry::decode(entry).ok()?)
            }
            COMMITTED => Self::Committed(<[U64]>::ref_from_bytes(body).ok()?),
            CHUNK => Self::Chunk(codec::decode("chunk", body).ok()?),
            _ => return None,
        };
        Some((item, place))
    }
}
