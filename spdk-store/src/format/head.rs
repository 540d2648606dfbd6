//! The start of a device: two copies of the superblock, and two of the log's anchor.
//!
//! Each is a block of a magic number, a checksum of the rest, a format version and the fields.
//! All of that lies in the first 512 bytes, so a power loss can't tear it.

use super::{BLOCK_BYTES, Geometry, Salt};
use bidcast_protocol::codec;
use bidcast_protocol::ids::{Boot, ClusterId, NodeId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The format that this build reads and writes.
pub const VERSION: u8 = 1;
/// A device is blank if this many bytes at its start are zero.
pub const HEAD_BYTES: usize = 1 << 20;
pub const SUPERBLOCK_OFFSETS: [usize; 2] = [0, HEAD_BYTES / 2];
pub const ANCHOR_OFFSETS: [usize; 2] = [HEAD_BYTES / 4, HEAD_BYTES / 4 * 3];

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

/// What formatting fixes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Superblock {
    pub identity: Identity,
    pub nonce: u64,
    pub geometry: Geometry,
}

/// What is known about the log from outside it. Of two copies, the greater is the later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Anchor {
    pub boot: Boot,
    /// The batches up to this one were durable, so a log that ends before it is damaged.
    pub durable_sequence: u64,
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
            Found::Valid(superblock) if !superblock.geometry.is_valid() => Found::Damaged,
            found => found,
        }
    }
}

impl Anchor {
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
        (false, false) => Found::Foreign,
        _ => Found::Damaged,
    }
}
