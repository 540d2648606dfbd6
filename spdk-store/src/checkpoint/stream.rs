//! Lays pages end to end in pairs of segments.

use crate::format::page::{PAGE_BYTES_MAX, PAGE_HEADER_BYTES, Page, Root, Row, Spot};
use crate::format::{BLOCK_BYTES, Segment, narrow, padded};
use crate::space::{Hold, Space};
use bidcast_protocol::codec;

/// A section on the device.
#[derive(Clone, Debug, Default)]
pub struct Section {
    /// `None` if it has no page.
    pub root: Option<Root>,
    /// Those that its pages are in. Each has a hold for this use.
    pub segments: Vec<Segment>,
    pub pages: u32,
    /// Of the rows of one copy.
    pub row_bytes: u64,
}

impl Section {
    /// Notes one more page.
    pub fn add_page(&mut self, space: &mut Space, stamp: u64, at: Spot, row_bytes: usize) {
        self.root.get_or_insert(Root { stamp, at });
        self.pages += 1;
        self.row_bytes += row_bytes as u64;
        if !self.segments.ends_with(&at.segments) {
            self.segments.extend(at.segments);
            at.segments.into_iter().for_each(|segment| space.hold(segment, Hold::Use));
        }
    }
}

/// A page that is being filled.
pub struct Rows<'a> {
    /// All that the page may take.
    pub bytes: &'a mut [u8],
    /// How much of that is taken, the header included.
    pub length: &'a mut usize,
}

impl Rows<'_> {
    /// Adds a row, if it fits.
    pub fn push(&mut self, row: &Row) -> bool {
        let end = *self.length + codec::encoded_len(row);
        let Some(bytes) = self.bytes.get_mut(*self.length..end) else { return false };
        codec::encode_into(row, bytes);
        *self.length = end;
        true
    }
}

/// Where the next page goes. Its segments have a hold for this use.
pub struct Stream(pub Option<Spot>);

impl Stream {
    /// The most that the next page may take, unless there are no segments for it.
    pub fn capacity(&mut self, space: &mut Space) -> Option<usize> {
        self.0 = self.0.or_else(|| Some(Spot { segments: space.take_pair()?, block: 0 }));
        Some(narrow(self.0?.room_bytes(space.geometry())).min(PAGE_BYTES_MAX))
    }

    /// Makes the first `length` of `bytes` the next page of `section`, padded, and returns where
    /// its copies go. `None` means that there are no segments yet for the page after it.
    pub fn seal(
        &mut self,
        space: &mut Space,
        (section, stamp): (&mut Section, u64),
        (bytes, length): (&mut [u8], usize),
        is_last: bool,
    ) -> Option<[u64; 2]> {
        let (at, geometry) = (self.0?, space.geometry());
        let ends_segments = padded(length) as u64 == at.room_bytes(geometry);
        self.0 = match (ends_segments, is_last) {
            (true, true) => None,
            (true, false) => Some(Spot { segments: space.take_pair()?, block: 0 }),
            (false, _) => {
                let blocks = u16::try_from(length.div_ceil(BLOCK_BYTES)).expect("a page is short");
                Some(Spot { block: at.block + blocks, ..at })
            }
        };
        let page = Page { stamp, number: section.pages, next: self.0.filter(|_| !is_last) };
        page.emit(space.pool().volume.salt, at.offsets(geometry)[0], &mut bytes[..length]);
        bytes[length..padded(length)].fill(0);
        section.add_page(space, stamp, at, length - PAGE_HEADER_BYTES);
        if ends_segments {
            at.segments.into_iter().for_each(|segment| space.release(segment, Hold::Use));
        }
        Some(at.offsets(geometry))
    }
}
