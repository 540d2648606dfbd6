//! Decides from a device's head whether it is blank, ours, or not to be touched.

use super::OpenError;
use super::blocking::Blocking;
use crate::device::Device;
use crate::format::head::{
    ANCHOR_OFFSETS, Anchor, Found, HEAD_BYTES, SUPERBLOCK_OFFSETS, Superblock,
};
use crate::format::{Geometry, Identity, Salt};
use std::io;

pub struct Head {
    pub superblock: Superblock,
    pub anchor: Anchor,
    pub damaged_copies: u64,
    superblock_is_valid: [bool; 2],
}

impl Head {
    /// The head that the device has, or, if it is blank, is to get.
    pub fn read(
        device: &mut Blocking<impl Device>,
        size_bytes: u64,
        identity: Identity,
        nonce: u64,
    ) -> Result<Self, OpenError> {
        let bytes = device.read(0, HEAD_BYTES, HEAD_BYTES as u64)?;
        let copies = SUPERBLOCK_OFFSETS.map(|offset| Superblock::parse(offset, &bytes[offset..]));
        let superblock = match copies {
            [Found::OtherVersion(version), _] | [_, Found::OtherVersion(version)] => {
                return Err(OpenError::UnknownFormat(version));
            }
            [Found::Valid(superblock), _] => superblock,
            // What was put on the device since may have spared the second copy.
            [Found::Foreign, _] => return Err(OpenError::Foreign),
            [Found::Blank, _] if !is_zero(&bytes[..ANCHOR_OFFSETS[0]]) => {
                return Err(OpenError::Foreign);
            }
            [_, Found::Valid(superblock)] => superblock,
            [Found::Damaged, _] | [_, Found::Damaged] => {
                return Err(OpenError::Damaged { offset: 0, what: "no superblock is intact" });
            }
            _ if is_zero(bytes) => {
                Superblock { identity, nonce, geometry: Geometry::for_device(size_bytes) }
            }
            _ => return Err(OpenError::Foreign),
        };
        check(&superblock, identity, size_bytes)?;

        let salt = Salt(superblock.nonce);
        let anchors = ANCHOR_OFFSETS.map(|offset| Anchor::parse(salt, offset, &bytes[offset..]));
        let anchor = match anchors.into_iter().filter_map(Found::valid).max() {
            Some(anchor) => anchor,
            // Formatting writes the second superblock last, so it has not got that far.
            None if anchors == [Found::Blank; 2] && copies[1] == Found::Blank => Anchor::default(),
            None => {
                let offset = ANCHOR_OFFSETS[0] as u64;
                return Err(OpenError::Damaged { offset, what: "no anchor of its log is intact" });
            }
        };
        let damaged_copies = count_damaged(copies) + count_damaged(anchors);
        if damaged_copies > 0 {
            tracing::warn!(damaged_copies, "rewriting damaged blocks in the head of the store");
        }
        let superblock_is_valid = copies.map(|copy| copy == Found::Valid(superblock));
        Ok(Self { superblock, anchor, damaged_copies, superblock_is_valid })
    }

    /// Writes `anchor` twice, and any copy of the superblock that is missing.
    pub fn write(&self, device: &mut Blocking<impl Device>, anchor: Anchor) -> io::Result<()> {
        self.write_superblock(device, 0)?;
        for offset in ANCHOR_OFFSETS {
            let salt = Salt(self.superblock.nonce);
            device.write_block(offset as u64, |block| anchor.emit(salt, offset, block))?;
        }
        self.write_superblock(device, 1)
    }

    fn write_superblock(&self, device: &mut Blocking<impl Device>, copy: usize) -> io::Result<()> {
        if self.superblock_is_valid[copy] {
            return Ok(());
        }
        let offset = SUPERBLOCK_OFFSETS[copy];
        device.write_block(offset as u64, |block| self.superblock.emit(offset, block))
    }
}

fn check(superblock: &Superblock, expected: Identity, size_bytes: u64) -> Result<(), OpenError> {
    let (found, formatted_bytes) = (superblock.identity, superblock.geometry.size_bytes());
    if found.cluster != expected.cluster {
        Err(OpenError::OtherCluster { found: found.cluster, expected: expected.cluster })
    } else if found.node != expected.node {
        Err(OpenError::OtherNode { found: found.node, expected: expected.node })
    } else if found.founding_map != expected.founding_map {
        Err(OpenError::OtherPlacement)
    } else if formatted_bytes > size_bytes {
        Err(OpenError::Truncated { formatted_bytes, size_bytes })
    } else {
        Ok(())
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(512).all(|sector| *sector == [0; 512][..sector.len()])
}

fn count_damaged<T>(copies: [Found<T>; 2]) -> u64 {
    copies.iter().filter(|it| !matches!(it, Found::Valid(_) | Found::Blank)).count() as u64
}
