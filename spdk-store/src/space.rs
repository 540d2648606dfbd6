//! Hands out segments to the log and to chunks, and holds a reserve back from chunks.

use crate::format::chunk::Span;
use crate::format::{Geometry, Segment};

/// The reserve is this fraction of the segments, and at least one.
const RESERVE_SHARE: u32 = 64;

/// What a segment holds, as recovery finds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Free,
    Head,
    Log,
    /// Bytes of chunks, none of them beyond `used_bytes`.
    Chunks {
        used_bytes: u64,
    },
}

pub struct Space {
    geometry: Geometry,
    /// The lowest is last, so that segments taken in a row tend to be adjacent.
    free: Vec<Segment>,
    /// The segment that the next chunk starts in, and how much of it is used.
    filling: Option<(Segment, u64)>,
}

impl Space {
    /// The space of a device with one of `uses` for each segment.
    pub fn new(geometry: Geometry, uses: &[Use]) -> Self {
        let segments = || (0..geometry.segment_count).map(Segment).zip(uses);
        let free = segments().rev().filter(|(_, it)| **it == Use::Free).map(|(it, _)| it).collect();
        let partly_used = segments().filter_map(|(segment, it)| match *it {
            Use::Chunks { used_bytes } if used_bytes < geometry.segment_bytes => {
                Some((segment, used_bytes))
            }
            _ => None,
        });
        Self { geometry, free, filling: partly_used.min_by_key(|&(_, used_bytes)| used_bytes) }
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    pub fn free_segments(&self) -> u64 {
        self.free.len() as u64
    }

    /// The room outside the reserve.
    pub fn unreserved_bytes(&self) -> u64 {
        let Geometry { segment_bytes, segment_count } = self.geometry;
        let filling_bytes = self.filling.map_or(0, |(_, used_bytes)| segment_bytes - used_bytes);
        let reserve_bytes = u64::from((segment_count / RESERVE_SHARE).max(1)) * segment_bytes;
        (self.free_segments() * segment_bytes + filling_bytes).saturating_sub(reserve_bytes)
    }

    /// A segment for the log, from the reserve if need be.
    pub fn take_segment(&mut self) -> Option<Segment> {
        self.free.pop()
    }

    /// Room for a chunk of `padded_bytes`, outside the reserve.
    pub fn take_span(&mut self, padded_bytes: u64) -> Option<Span> {
        if padded_bytes > self.unreserved_bytes() {
            return None;
        }
        let (mut segment, skip_bytes) = self.filling.or_else(|| Some((self.free.pop()?, 0)))?;
        let segments = [segment].into_iter().collect();
        let mut span = Span { skip_bytes: u32::try_from(skip_bytes).ok()?, segments };
        let mut used_bytes = skip_bytes + padded_bytes;
        while used_bytes > self.geometry.segment_bytes {
            used_bytes -= self.geometry.segment_bytes;
            segment = self.free.pop()?;
            span.segments.push(segment);
        }
        self.filling = (used_bytes < self.geometry.segment_bytes).then_some((segment, used_bytes));
        Some(span)
    }
}
