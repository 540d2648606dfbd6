//! The start of a device: two copies of the superblock, and two of each log's anchor.
//! The node's [`super::state`] lies between them.
//!
//! Each is a block of a magic number, a checksum of the rest, a format version and the fields.
//! All of that lies in the first 512 bytes, so a power loss can't tear it.

use super::batch::Tail;
use super::page::{Root, SECTIONS, Spot};
use super::{BLOCK_BYTES, Geometry, Salt};
use arrayvec::ArrayVec;
use bidcast_protocol::codec;
use bidcast_protocol::ids::{Boot, ClusterId, NodeId, ShardSet};
use bidcast_protocol::limits::SHARD_COUNT;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The format that this build reads and writes.
pub const VERSION: u8 = 1;
/// A device is blank if this many bytes at its start are zero.
pub const HEAD_BYTES: usize = 1 << 20;
pub const SUPERBLOCK_OFFSETS: [usize; 2] = [0, HEAD_BYTES / 2];
/// Where the two runs of anchors start. Only the first device of a set has any.
pub const ANCHOR_OFFSETS: [usize; 2] = [HEAD_BYTES / 8, HEAD_BYTES / 8 * 5];
pub const CORES_MAX: usize = SHARD_COUNT as usize;

/// No store is opened this often.
const COUNT_MAX: u32 = 1 << 28;
const SUPERBLOCK_MAGIC: [u8; 8] = *b"BIDCASTS";
const ANCHOR_MAGIC: [u8; 8] = *b"BIDCASTA";

/// Whose store it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// The cluster.
    pub cluster: ClusterId,
    /// The node.
    pub node: NodeId,
    /// A digest of the placement settings that the cluster was founded with.
    pub founding_map: u64,
}

/// What a device says of itself and of its store. Every opening rewrites it on every device.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Superblock {
    pub identity: Identity,
    pub nonce: u64,
    /// Of this device.
    pub geometry: Geometry,
    /// This device's place in the set, from 0.
    pub place: u16,
    pub devices: u16,
    /// False until formatting has reached every device.
    pub is_complete: bool,
    /// Rises with each rewriting, which reaches the first device last.
    pub serial: u32,
    /// The first device's serial before that rewriting. An old image of it has a lower one.
    pub first_device_serial: u32,
    pub boot: Boot,
    pub logs: Logs,
}

/// The store's logs, one for each core. A new store has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Logs {
    /// The superblock's serial when they were made.
    pub serial: u32,
    /// New logs get the bank of anchors that the old ones don't use.
    pub is_second_bank: bool,
    /// The bits of each log's [`ShardSet`].
    pub shards: ArrayVec<u16, CORES_MAX>,
}

impl Logs {
    pub fn shard_sets(&self) -> Vec<ShardSet> {
        self.shards.iter().map(|&bits| ShardSet(bits)).collect()
    }

    /// See [`Tail::log`].
    pub fn id(&self, core: usize) -> u64 {
        u64::from(self.serial) * CORES_MAX as u64 + core as u64
    }

    pub fn anchor_offsets(&self, core: usize) -> [usize; 2] {
        let block = usize::from(self.is_second_bank) * CORES_MAX + core;
        ANCHOR_OFFSETS.map(|offset| offset + block * BLOCK_BYTES)
    }
}

/// Whether each shard is in just one of `sets`, and none of them is empty.
pub fn is_partition(sets: &[ShardSet]) -> bool {
    sets.iter().all(|set| set.0 != 0)
        && sets.iter().map(|set| set.0.count_ones()).sum::<u32>() == u32::from(SHARD_COUNT)
        && sets.iter().fold(0, |all, set| all | set.0) == ShardSet::ALL.0
}

/// Where a core's recovery starts, and what is known about its log from outside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Anchor {
    /// Rises whenever the fields below the next one change.
    pub edition: u64,
    /// The batches up to this one were durable, so a log that ends before it is damaged.
    pub durable_sequence: u64,
    /// The first batch to replay over the checkpoint.
    pub start: Tail,
    /// The checkpoint's sections. An empty one has no root.
    pub roots: [Option<Root>; SECTIONS],
    /// Where the next page of a checkpoint goes, unless it starts new segments.
    pub next_page: Option<Spot>,
}

/// What a block of the head turns out to hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found<T> {
    Valid(T),
    Blank,
    /// It has the magic number or the checksum, but not both.
    Damaged,
    OtherVersion(u8),
    Foreign,
}

impl<T> Found<T> {
    pub fn valid(self) -> Option<T> {
        if let Self::Valid(value) = self { Some(value) } else { None }
    }
}

impl Superblock {
    pub fn emit(&self, offset: usize, block: &mut [u8]) {
        emit(SUPERBLOCK_MAGIC, self, Salt(0), offset, block);
    }

    pub fn parse(offset: usize, block: &[u8]) -> Found<Self> {
        match parse::<Self>(SUPERBLOCK_MAGIC, Salt(0), offset, block) {
            Found::Valid(superblock) if !superblock.makes_sense() => Found::Damaged,
            found => found,
        }
    }

    /// Where the stamps of a core's checkpoints start, above all that earlier serials gave.
    pub fn first_stamp(&self, core: usize) -> u64 {
        (u64::from(self.serial) * CORES_MAX as u64 + core as u64) << 32
    }

    fn makes_sense(&self) -> bool {
        self.geometry.is_valid()
            && self.place < self.devices
            && self.serial < COUNT_MAX
            && self.boot.0 < COUNT_MAX.into()
            && (self.logs.shards.is_empty() || is_partition(&self.logs.shard_sets()))
    }
}

impl Anchor {
    /// The anchor of an empty log with no checkpoint.
    pub fn new(start: Tail) -> Self {
        Self { edition: 0, durable_sequence: 0, start, roots: [None; SECTIONS], next_page: None }
    }

    /// Of two copies, the one for which this is greater is the later.
    pub fn age(&self) -> (u64, u64) {
        (self.edition, self.durable_sequence)
    }

    pub fn emit(&self, salt: Salt, offset: usize, block: &mut [u8]) {
        emit(ANCHOR_MAGIC, self, salt, offset, block);
    }

    pub fn parse(salt: Salt, offset: usize, block: &[u8]) -> Found<Self> {
        parse(ANCHOR_MAGIC, salt, offset, block)
    }
}

fn emit(magic: [u8; 8], value: &impl Serialize, salt: Salt, offset: usize, block: &mut [u8]) {
    let (frame, body) = block[..BLOCK_BYTES].split_at_mut(16);
    body.fill(0);
    codec::encode_into(&(VERSION, value), body);
    frame[..8].copy_from_slice(&magic);
    frame[8..].copy_from_slice(&salt.checksum(offset as u64, body).to_le_bytes());
}

fn parse<T: DeserializeOwned>(magic: [u8; 8], salt: Salt, offset: usize, block: &[u8]) -> Found<T> {
    let (frame, body) = block[..BLOCK_BYTES].split_at(16);
    let has_checksum = frame[8..] == salt.checksum(offset as u64, body).to_le_bytes();
    match (frame[..8] == magic, has_checksum) {
        (true, true) if body[0] != VERSION => Found::OtherVersion(body[0]),
        (true, true) => {
            codec::take("head", &body[1..]).map_or(Found::Damaged, |(value, _)| Found::Valid(value))
        }
        _ if frame.iter().chain(body).all(|&byte| byte == 0) => Found::Blank,
        // Decay leaves most of the magic. Whatever else is put on a device leaves none.
        (false, false) if frame.iter().zip(magic).filter(|&(&a, b)| a == b).count() < 5 => {
            Found::Foreign
        }
        _ => Found::Damaged,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Segment;

    #[test]
    fn the_longest_anchor_fits_a_sector() {
        let segment = Segment(u32::MAX);
        let (most, used_bytes, next_segment) = (u64::MAX, 64 << 20, Some(segment));
        let at = Spot { segments: [segment; 2], block: 16_383 };
        let anchor = Anchor {
            edition: most,
            durable_sequence: most,
            start: Tail { log: most, sequence: most, segment, used_bytes, next_segment },
            roots: [Some(Root { stamp: most, at }); SECTIONS],
            next_page: Some(at),
        };
        assert!(17 + codec::encoded_len(&anchor) <= 512);
    }
}
