//! The value of a record: a small object whole, or the root of a large one's manifest.

use crate::codec::{self, FormatError};
use crate::hash::ChunkId;
use crate::limits::{ATTRIBUTE_BYTES_MAX, INLINE_BYTES_MAX, OBJECT_BYTES_MAX, RECORD_BYTES_MAX};
use serde::{Deserialize, Serialize};

const FORMAT: u8 = 1;

/// What a listing shows of a record. It leads the encoding, so an index reads it cheaply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Summary {
    /// The object's length in bytes.
    pub size: u64,
    /// The writer's clock, in milliseconds since 1970. Nothing is ordered by it.
    pub modified_ms: u64,
}

impl Summary {
    /// The summary of an encoded record; all zero for a tombstone's empty value.
    pub fn of(record: &[u8]) -> Self {
        codec::take::<(u8, Self)>("record", record).map(|((_, it), _)| it).unwrap_or_default()
    }
}

/// A run of an object's bytes that is kept in a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// The chunk.
    pub chunk: ChunkId,
    /// How the chunk's stored bytes turn into content. Only [`Extent::PLAIN`] is defined.
    pub codec: u8,
    /// 0 if the chunk holds data. Otherwise it holds extents of a lower height, and its content
    /// is theirs, joined.
    pub height: u8,
    /// Where the run starts in the chunk's content.
    pub offset: u64,
    /// The run's length.
    pub length: u64,
}

impl Extent {
    /// The codec that stores content as it is.
    pub const PLAIN: u8 = 0;
}

/// One named property of a record. Readers pass over kinds that they don't know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attribute<'a> {
    /// What it means: one of the constants here, or a gateway's own.
    pub kind: u16,
    /// Tells attributes of one kind apart.
    pub name: &'a str,
    /// The value.
    #[serde(with = "serde_bytes")]
    pub value: &'a [u8],
}

impl Attribute<'_> {
    /// The object's media type.
    pub const CONTENT_TYPE: u16 = 1;
    /// One item of user metadata.
    pub const USER: u16 = 2;
    /// In a bucket's record: its id, eight bytes, little-endian.
    pub const BUCKET_ID: u16 = 3;
    /// In a bucket's record: its deduplication domain, eight bytes, little-endian.
    pub const DEDUP_DOMAIN: u16 = 4;
}

/// A view of an encoded record. Its content is `inline`, followed by that of the extents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record<'a> {
    /// Size and time.
    pub summary: Summary,
    /// Packed [`Attribute`]s.
    #[serde(with = "serde_bytes")]
    pub attributes: &'a [u8],
    /// Packed [`Extent`]s: every chunk that the record keeps alive is reached from here.
    #[serde(with = "serde_bytes")]
    pub extents: &'a [u8],
    /// The content that is kept in the record itself.
    #[serde(with = "serde_bytes")]
    pub inline: &'a [u8],
}

impl<'a> Record<'a> {
    /// The record's bytes.
    pub fn encode(&self) -> Vec<u8> {
        codec::encode_versioned(FORMAT, self)
    }

    /// Reads a record and checks that its parts are well formed and add up to its size.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, FormatError> {
        let record: Self = codec::decode_versioned("record", FORMAT, bytes)?;
        let mut size = record.inline.len() as u64;
        for extent in codec::unpack::<Extent>("extent", record.extents) {
            size = size.saturating_add(extent?.length);
        }
        codec::unpack::<Attribute>("attribute", record.attributes)
            .try_for_each(|it| it.map(drop))?;
        let valid = bytes.len() <= RECORD_BYTES_MAX
            && record.attributes.len() <= ATTRIBUTE_BYTES_MAX
            && record.inline.len() <= INLINE_BYTES_MAX
            && size == record.summary.size
            && size <= OBJECT_BYTES_MAX;
        if valid { Ok(record) } else { Err(FormatError::Malformed("record")) }
    }

    /// The attributes, in the order written.
    pub fn attributes(&self) -> impl Iterator<Item = Attribute<'a>> + use<'a> {
        codec::unpack("attribute", self.attributes).flatten()
    }

    /// The extents, in the order of the content.
    pub fn extents(&self) -> impl Iterator<Item = Extent> + use<'a> {
        codec::unpack("extent", self.extents).flatten()
    }
}

/// Packs attributes or extents for a [`Record`].
pub fn pack<T: Serialize>(items: impl IntoIterator<Item = T>) -> Vec<u8> {
    let mut bytes = Vec::new();
    items.into_iter().for_each(|item| codec::append(&item, &mut bytes));
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(size: u64) -> Vec<u8> {
        let attributes = pack([Attribute { kind: Attribute::USER, name: "k", value: b"v" }]);
        let summary = Summary { size, modified_ms: 300 };
        Record { summary, attributes: &attributes, extents: &[], inline: b"hi" }.encode()
    }

    #[test]
    fn golden_bytes() {
        assert_eq!(hex::encode(sample(2)), "0102ac020502016b017600026869");
        assert_eq!(Summary::of(&sample(2)), Summary { size: 2, modified_ms: 300 });
        assert_eq!(Record::decode(&sample(2)).unwrap().inline, b"hi");
    }

    #[test]
    fn a_wrong_size_and_a_newer_format_are_refused() {
        assert_eq!(Record::decode(&sample(3)), Err(FormatError::Malformed("record")));
        let mut newer = sample(2);
        newer[0] = 2;
        let refusal = FormatError::UnknownVersion { what: "record", found: 2 };
        assert_eq!(Record::decode(&newer), Err(refusal));
    }
}
