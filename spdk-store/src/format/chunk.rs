//! Where a chunk's bytes lie. They have no header: the log describes them, checksum included.

use super::{BLOCK_BYTES, Geometry, Segment, narrow, padded};
use bidcast_protocol::hash::ChunkId;
use bidcast_protocol::ids::DedupDomain;
use bidcast_protocol::limits::CHUNK_BYTES_MAX;
use bidcast_protocol::storage::ChunkInfo;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// A run of blocks that starts within one segment and goes on at the start of each of the others,
/// so that no room is lost at the end of a segment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// Bytes from the start of the first segment.
    pub skip_bytes: u32,
    pub segments: SmallVec<[Segment; 2]>,
}

/// All that is known about a stored chunk besides its name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredChunk {
    pub domain: DedupDomain,
    pub length: u32,
    /// Of the bytes, without the padding.
    pub checksum: u64,
    pub span: Span,
}

impl StoredChunk {
    pub fn info(&self, id: ChunkId) -> ChunkInfo {
        ChunkInfo { id, domain: self.domain, length: self.length }
    }

    /// Each of its segments, with the bytes that it takes there.
    pub fn shares(&self, geometry: Geometry) -> impl Iterator<Item = (Segment, u64)> {
        let mut skip_bytes = u64::from(self.span.skip_bytes);
        let mut rest_bytes = self.padded_bytes() as u64;
        self.span.segments.iter().map(move |&segment| {
            let bytes = rest_bytes.min(geometry.segment_bytes - std::mem::take(&mut skip_bytes));
            rest_bytes -= bytes;
            (segment, bytes)
        })
    }

    /// The room that it takes.
    pub fn padded_bytes(&self) -> usize {
        padded(self.length as usize)
    }

    /// Whether its span is aligned and has just the segments that its length needs.
    pub fn is_valid(&self, geometry: Geometry) -> bool {
        let skip_bytes = u64::from(self.span.skip_bytes);
        (1..=CHUNK_BYTES_MAX).contains(&self.length)
            && skip_bytes < geometry.segment_bytes
            && skip_bytes.is_multiple_of(BLOCK_BYTES as u64)
            && (skip_bytes + u64::from(self.length)).div_ceil(geometry.segment_bytes)
                == self.span.segments.len() as u64
    }

    /// The offset and length of the longest contiguous piece that follows the first `done_bytes`.
    pub fn piece(&self, geometry: Geometry, done_bytes: usize) -> (u64, usize) {
        let from = u64::from(self.span.skip_bytes) + done_bytes as u64;
        let segments = &self.span.segments[narrow(from / geometry.segment_bytes)..];
        let adjacent = 1 + segments
            .windows(2)
            .take_while(|it| it[0].0.checked_add(1) == Some(it[1].0))
            .count();
        let within = from % geometry.segment_bytes;
        let room = narrow(adjacent as u64 * geometry.segment_bytes - within);
        (geometry.start(segments[0]) + within, room.min(self.padded_bytes() - done_bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn adjacent_segments_make_one_piece() {
        const MIB: usize = 1 << 20;
        let geometry = Geometry { segment_bytes: 1 << 20, segment_count: 16 };
        let segments = [3, 4, 9].map(Segment).into_iter().collect();
        let span = Span { skip_bytes: 8192, segments };
        let chunk = StoredChunk { domain: DedupDomain(0), length: 2 << 20, checksum: 0, span };
        assert!(chunk.is_valid(geometry));
        assert_eq!(chunk.piece(geometry, 0), ((3 << 20) + 8192, 2 * MIB - 8192));
        assert_eq!(chunk.piece(geometry, 2 * MIB - 8192), (9 << 20, 8192));
        assert!(!StoredChunk { length: 4096, ..chunk }.is_valid(geometry));
    }
}
