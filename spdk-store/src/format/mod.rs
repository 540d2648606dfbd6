//! The on-device format. Nothing here does I/O, and no input makes it panic.
//!
//! A device is cut into equal segments. The first holds the [`head`]; each of the others is free,
//! or holds [`batch`]es of the log, or holds the bytes of [`chunk`]s.

pub mod batch;
pub mod chunk;
pub mod head;

pub use head::Identity;

use bidcast_protocol::hash::checksum;
use serde::{Deserialize, Serialize};

/// Everything is written in whole blocks, whatever the sector size, and never over a live one.
pub const BLOCK_BYTES: usize = 4096;
/// The smallest device that takes a store.
pub const DEVICE_BYTES_MIN: u64 = 16 << 20;

const SEGMENT_BYTES_MIN: u64 = 1 << 20;
const SEGMENT_BYTES_MAX: u64 = 64 << 20;
/// A device gets at least this many segments, unless they would be too small.
const SEGMENTS_WANTED: u64 = 512;

/// A length on the device as a length in memory, saturating.
pub fn narrow(bytes: u64) -> usize {
    usize::try_from(bytes).unwrap_or(usize::MAX)
}

/// `bytes` rounded up to whole blocks.
pub const fn padded(bytes: usize) -> usize {
    bytes.next_multiple_of(BLOCK_BYTES)
}

/// The unit in which space is handed out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment(pub u32);

/// How a device is cut into segments. It is fixed by formatting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    pub segment_bytes: u64,
    pub segment_count: u32,
}

impl Geometry {
    /// The geometry for a blank device.
    pub fn for_device(size_bytes: u64) -> Self {
        let wanted = (size_bytes / SEGMENTS_WANTED).clamp(SEGMENT_BYTES_MIN, SEGMENT_BYTES_MAX);
        let segment_bytes = 1 << wanted.ilog2();
        let segment_count = u32::try_from(size_bytes / segment_bytes).unwrap_or(u32::MAX);
        Self { segment_bytes, segment_count }
    }

    pub fn is_valid(self) -> bool {
        self.segment_bytes.is_power_of_two()
            && (SEGMENT_BYTES_MIN..=SEGMENT_BYTES_MAX).contains(&self.segment_bytes)
            && self.size_bytes() >= DEVICE_BYTES_MIN
    }

    pub fn size_bytes(self) -> u64 {
        self.start(Segment(self.segment_count))
    }

    pub fn start(self, segment: Segment) -> u64 {
        u64::from(segment.0) * self.segment_bytes
    }
}

/// Ties a checksum to one store and one place, so that a misdirected write fails it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Salt(pub u64);

impl Salt {
    /// The checksum of `bytes` that belong at `offset`.
    pub fn checksum(self, offset: u64, bytes: &[u8]) -> u64 {
        checksum(bytes) ^ self.0 ^ offset.wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_grow_with_the_device() {
        for (size_bytes, segment_mib, segment_count) in
            [(16 << 20, 1, 16), (1 << 30, 2, 512), (3 << 30, 4, 768), (16 << 40, 64, 1 << 18)]
        {
            let geometry = Geometry::for_device(size_bytes);
            assert_eq!(geometry, Geometry { segment_bytes: segment_mib << 20, segment_count });
            assert!(geometry.is_valid());
        }
    }
}
