//! Puts long messages together again.

use super::{Discard, Fragment};
use crate::hash::checksum;
use crate::ids::Session;
use crate::limits::MESSAGE_BYTES_MAX;

/// The most messages under way. Past it, the one that has waited longest for a piece is dropped.
const PARTIALS_MAX: usize = 256;

#[derive(Default)]
struct Partial {
    /// Sender, checksum, length and stride.
    name: (Session, u64, u32, u16),
    /// One bit for each piece to come. A slot with none is free.
    missing: u64,
    touched: u64,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Reassembly {
    partials: Vec<Partial>,
    clock: u64,
}

impl Reassembly {
    /// Takes a piece, and returns the message if that completes it.
    pub(super) fn add(&mut self, from: Session, piece: Fragment) -> Result<Option<&[u8]>, Discard> {
        let (length, stride) = (piece.length as usize, usize::from(piece.stride));
        let start = usize::from(piece.index) * stride;
        let fits = length <= MESSAGE_BYTES_MAX.min(stride * 63)
            && start < length
            && piece.bytes.len() == stride.min(length - start);
        if !fits {
            return Err(Discard::Malformed);
        }
        let name = (from, piece.checksum, piece.length, piece.stride);
        let found = self.partials.iter().position(|it| it.missing != 0 && it.name == name);
        let slot = found.unwrap_or_else(|| self.vacate());
        let partial = &mut self.partials[slot];
        if found.is_none() {
            partial.name = name;
            partial.missing = (1 << length.div_ceil(stride)) - 1;
            partial.bytes.resize(length, 0);
        }
        self.clock += 1;
        partial.touched = self.clock;
        partial.bytes[start..][..piece.bytes.len()].copy_from_slice(piece.bytes);
        partial.missing &= !(1 << piece.index);
        if partial.missing != 0 {
            return Ok(None);
        }
        if checksum(&partial.bytes) != piece.checksum {
            return Err(Discard::Malformed);
        }
        Ok(Some(&partial.bytes))
    }

    fn vacate(&mut self) -> usize {
        if let Some(free) = self.partials.iter().position(|it| it.missing == 0) {
            return free;
        }
        if self.partials.len() < PARTIALS_MAX {
            self.partials.push(Partial::default());
        }
        (0..self.partials.len()).min_by_key(|&slot| self.partials[slot].touched).unwrap_or(0)
    }
}
