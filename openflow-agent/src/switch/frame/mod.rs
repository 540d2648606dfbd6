//! A frame on its way through the pipeline.
//!
//! The frame as it arrived is never written. The first edit copies its headers to a buffer, so a
//! packet is a private head and then the frame's tail, which all of its copies can share.

mod edit;
mod key;
mod parse;
mod tags;

use std::ops::Range;

pub(super) use key::{Key, Mask, WORDS};
use parse::Layout;

/// The shortest frame: an Ethernet header.
pub(super) const MIN_FRAME_BYTES: usize = 14;
/// The longest frame, before or after its edits.
pub(super) const MAX_FRAME_BYTES: usize = 16 << 10;
/// The room for the heads of all copies of one frame.
const HEADS_BYTES: usize = 1 << 20;

/// Why a packet can go no further.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Halt {
    /// Its TTL has run out.
    Expired,
    /// A meter has dropped it.
    Metered,
    /// It needs more room or more work than one frame may have.
    OverBudget,
}

/// The heads of one frame's copies, end to end.
pub(super) struct Heads(pub Vec<u8>);

impl Heads {
    pub fn new() -> Self {
        Self(Vec::with_capacity(HEADS_BYTES))
    }
}

/// The frame as it arrived, and the heads.
pub(super) struct Bytes<'a> {
    pub frame: &'a [u8],
    pub heads: &'a mut Vec<u8>,
}

/// One version of a frame, with what the pipeline knows of it.
#[derive(Clone)]
pub(super) struct Packet {
    /// Where its head is. Unless it is empty, it holds every header that the parser reads.
    pub head: Range<usize>,
    /// Where in the frame its tail starts.
    pub tail: usize,
    /// Nothing else refers to the head, and it is the last in its buffer.
    is_private: bool,
    /// It has changed since its key was read.
    pub is_changed: bool,
    layout: Layout,
    pub in_port: u32,
    pub metadata: u64,
    pub tunnel_id: u64,
}

impl Packet {
    /// Reads a frame into an empty `key`.
    #[inline]
    pub fn new(frame: &[u8], in_port: u32, key: &mut Key) -> Self {
        key.set_context(in_port, 0, 0);
        Self {
            head: 0..0,
            tail: 0,
            is_private: false,
            is_changed: false,
            layout: parse::parse(frame, frame.len(), key),
            in_port,
            metadata: 0,
            tunnel_id: 0,
        }
    }

    pub fn len(&self, bytes: &Bytes<'_>) -> usize {
        self.head.len() + bytes.frame.len() - self.tail
    }

    pub fn is_fragment(&self) -> bool {
        self.layout.is_fragment
    }

    /// The id in its outermost tag, or 0.
    pub fn vlan(&self, bytes: &Bytes<'_>) -> u16 {
        if self.layout.has_vlan() { be16(self.headers(bytes), 14) & 0xfff } else { 0 }
    }

    /// Its start, with all of its headers.
    pub fn headers<'b>(&self, bytes: &'b Bytes<'_>) -> &'b [u8] {
        if self.head.is_empty() { bytes.frame } else { &bytes.heads[self.head.clone()] }
    }

    pub fn to_vec(&self, bytes: &Bytes<'_>) -> Vec<u8> {
        [&bytes.heads[self.head.clone()], &bytes.frame[self.tail..]].concat()
    }

    /// The key of the packet as it is now.
    pub fn key(&self, bytes: &Bytes<'_>) -> Key {
        let mut key = Key::default();
        key.set_context(self.in_port, self.metadata, self.tunnel_id);
        parse::parse(self.headers(bytes), self.len(bytes), &mut key);
        key
    }

    /// Keeps the present head as it is: the next edit makes another.
    pub fn freeze(&mut self) {
        self.is_private = false;
    }

    /// A head of at least `wanted` bytes that may be written, with room to add a tag.
    #[inline]
    fn own<'b>(&mut self, bytes: &'b mut Bytes<'_>, wanted: usize) -> Result<&'b mut [u8], Halt> {
        if !self.is_private || self.head.len() < wanted {
            if bytes.heads.len() + MAX_FRAME_BYTES > HEADS_BYTES {
                return Err(Halt::OverBudget);
            }
            if !self.is_private {
                let start = bytes.heads.len();
                if !self.head.is_empty() {
                    bytes.heads.extend_from_within(self.head.clone());
                }
                self.head = start..bytes.heads.len();
                self.is_private = true;
            }
            let more = wanted.saturating_sub(self.head.len());
            bytes.heads.extend_from_slice(&bytes.frame[self.tail..self.tail + more]);
            self.head.end += more;
            self.tail += more;
        }
        self.is_changed = true;
        Ok(&mut bytes.heads[self.head.start..])
    }

    #[inline]
    fn own_headers<'b>(&mut self, bytes: &'b mut Bytes<'_>) -> Result<&'b mut [u8], Halt> {
        self.own(bytes, self.layout.end)
    }

    /// For an edit after which more of the packet may count as headers.
    fn own_all<'b>(&mut self, bytes: &'b mut Bytes<'_>) -> Result<&'b mut [u8], Halt> {
        self.own(bytes, self.len(bytes))
    }

    /// Finds the headers again, after an edit that has moved them or changed their meaning.
    fn reparse(&mut self, bytes: &Bytes<'_>) {
        self.layout = parse::parse(self.headers(bytes), self.len(bytes), &mut Key::default());
    }
}

fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}
