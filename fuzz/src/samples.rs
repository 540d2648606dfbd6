//! Valid values that the targets start from, each named by a small number.

use bidcast_protocol::codec;
use bidcast_protocol::hash::{ChunkId, RecordKey, checksum};
use bidcast_protocol::ids::{BucketId, DedupDomain, Incarnation};
use bidcast_protocol::record::{Attribute, Extent, Record, Summary, pack};
use bidcast_protocol::storage::ChunkInfo;

pub const BUCKET: BucketId = BucketId(1);
pub const DOMAIN: DedupDomain = DedupDomain(1);

pub fn key(number: u8) -> RecordKey<'static> {
    let names = ["a", "b", "c", "dir/d", "dir/e", "dir/f", "dir/sub/g", "é"];
    RecordKey { bucket: BUCKET, name: names[usize::from(number) % names.len()] }
}

/// Chunk 0 is a manifest that lists chunks 1 and 2. The others take from one frame to twelve.
pub fn chunk(number: u8) -> (ChunkInfo, Vec<u8>) {
    let bytes = match number % 8 {
        0 => codec::encode_versioned(1, &vec![extent(1), extent(2)]),
        number => vec![number; [16 << 10, 100, 3000, 6000][usize::from(number % 4)]],
    };
    let length = u32::try_from(bytes.len()).expect("it is short");
    (ChunkInfo { id: ChunkId::of(DOMAIN, &bytes), domain: DOMAIN, length }, bytes)
}

/// All the content of a [`chunk`].
pub fn extent(number: u8) -> Extent {
    let (info, _) = chunk(number);
    let (height, length) = match number % 8 {
        0 => (1, extent(1).length + extent(2).length),
        _ => (0, info.length.into()),
    };
    Extent { chunk: info.id, codec: Extent::PLAIN, height, offset: 0, length }
}

/// A short record, one that takes several datagrams, or one that refers to chunks.
pub fn record(number: u8) -> Vec<u8> {
    let (inline, extents) = match number % 4 {
        0 | 1 => (vec![number; 30], Vec::new()),
        2 => (vec![number; 3000], Vec::new()),
        _ => (Vec::new(), vec![extent(0), extent(3)]),
    };
    let size = inline.len() as u64 + extents.iter().map(|it| it.length).sum::<u64>();
    let attributes = &pack([Attribute { kind: Attribute::USER, name: "k", value: b"v" }]);
    let summary = Summary { size, modified_ms: 1 };
    Record { summary, attributes, extents: &pack(extents), inline: &inline }.encode()
}

/// The format version, both ends, the message's checksum and length, and the part with its number.
type Packet<'a> = (u8, [Incarnation; 2], u64, usize, usize, &'a [u8]);

/// The consensus packet that carries all of `message`, from the first of `ends` to the second.
pub fn consensus_packet(ends: [Incarnation; 2], message: &[u8]) -> Vec<u8> {
    let packet: Packet = (1, ends, checksum(message), message.len(), 0, message);
    crate::input::encoded(&packet)
}

/// Takes a [`consensus_packet`] apart.
pub fn consensus_message(packet: &[u8]) -> Option<([Incarnation; 2], &[u8])> {
    codec::decode::<Packet>("packet", packet).ok().map(|(_, ends, .., message)| (ends, message))
}
