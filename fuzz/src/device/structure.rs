//! The framing of the on-device format once more: takes an image apart, and writes changed parts
//! back with the lengths and checksums that the store expects.

use super::image::{BLOCK_BYTES, DISK_BYTES, Volume};
use crate::input::encoded;
use bidcast_protocol::hash::checksum;

/// Salts the checksums of every image.
pub const NONCE: u64 = 0x0123_4567_89ab_cdef;

/// The second copy of a superblock, an anchor or the state lies this far after the first.
const COPY_DISTANCE: u64 = 512 << 10;
const STATE_OFFSET: u64 = 256 << 10;
const STATE_PAYLOAD_BYTES: usize = 492;
const BATCH_HEADER_BYTES: usize = 57;
const BATCH_LENGTH_AT: usize = 48;
const ITEM_HEADER_BYTES: usize = 16;
const PAGE_HEADER_BYTES: usize = 42;
const PAGE_LENGTH_AT: usize = 28;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Form {
    Superblock,
    Anchor,
    State,
    Page,
    Batch,
}

#[derive(Clone, PartialEq)]
pub struct Structure {
    form: Form,
    /// Of its copies.
    pub offsets: Vec<u64>,
    /// Its header, and then its rows, its blob, or each of its items. A superblock and an anchor
    /// have just their fields. A header's length holds what is to be added to the true one.
    pub pieces: Vec<Vec<u8>>,
}

/// The structures that start in `blocks`.
///
/// # Panics
/// If one isn't sealed again just as the store wrote it, because the format has changed.
pub fn find_all(volume: &Volume, blocks: &[(u64, Vec<u8>)]) -> Vec<Structure> {
    let mut all: Vec<Structure> = Vec::new();
    for (offset, block) in blocks {
        let Some((form, pieces)) = read(volume, *offset, block) else { continue };
        let is_copy = |it: &&mut Structure| form != Form::Batch && it.pieces == pieces;
        match all.iter_mut().find(is_copy) {
            Some(first) => first.offsets.push(*offset),
            None => all.push(Structure { form, offsets: vec![*offset], pieces }),
        }
    }
    for structure in &mut all {
        let is_sealed = |it: &Structure| {
            let matches = |&offset| {
                let bytes = it.seal(offset).0;
                bytes == volume.peek(offset, bytes.len())
            };
            it.offsets.iter().all(matches)
        };
        if !is_sealed(structure) {
            structure.offsets.reverse();
        }
        assert!(is_sealed(structure), "the format at {} is unknown", structure.offsets[0]);
    }
    all.sort_by_key(|it| it.form);
    all
}

/// Writes the structures that differ from `originals`. The pages follow items that have moved or
/// changed, so that the index still trusts those.
pub fn write_changes(volume: &Volume, originals: &[Structure], structures: &mut [Structure]) {
    let mut moves: Vec<(Vec<u8>, Vec<u8>)> = Vec::new();
    for (original, structure) in originals.iter().zip(structures).rev() {
        if structure.form == Form::Page {
            let rows = structure.pieces.last_mut().expect("it has a header at least");
            for (old, new) in &moves {
                if let Some(at) = rows.windows(old.len()).position(|it| it == old) {
                    rows.splice(at..at + old.len(), new.iter().copied());
                }
            }
        }
        for &offset in structure.offsets.iter().filter(|_| structure != original) {
            let (bytes, places) = structure.seal(offset);
            volume.poke(offset, &bytes);
            moves.extend(original.seal(offset).1.into_iter().zip(places));
        }
    }
}

fn read(volume: &Volume, offset: u64, block: &[u8]) -> Option<(Form, Vec<Vec<u8>>)> {
    let fields = || {
        let end = block.iter().rposition(|&byte| byte != 0).unwrap_or(0);
        vec![block[16..end + 8].to_vec()]
    };
    let split = |header_bytes: usize, length_at: usize| {
        let mut header = volume.peek(offset, number(&block[length_at..][..4]));
        let rest = header.split_off(header_bytes);
        header[length_at..][..4].fill(0);
        (header.split_off(16), rest)
    };
    Some(match (&block[..8], &block[8..16]) {
        (b"BIDCASTS", _) => (Form::Superblock, fields()),
        (b"BIDCASTA", _) => (Form::Anchor, fields()),
        (_, b"BIDCASTP") => {
            let (header, rows) = split(PAGE_HEADER_BYTES, PAGE_LENGTH_AT);
            (Form::Page, vec![header, rows])
        }
        (_, b"BIDCASTB") => {
            let (header, items) = split(BATCH_HEADER_BYTES, BATCH_LENGTH_AT);
            let (mut pieces, mut rest) = (vec![header], &items[..]);
            while !rest.is_empty() {
                let item;
                (item, rest) = rest.split_at(number(&rest[13..ITEM_HEADER_BYTES]));
                pieces.push([&item[8..13], &item[ITEM_HEADER_BYTES..]].concat());
            }
            (Form::Batch, pieces)
        }
        _ if [STATE_OFFSET, STATE_OFFSET + COPY_DISTANCE].contains(&offset) => {
            let blob = block.chunks(512).flat_map(|sector| &sector[20..]);
            let blob = blob.take(number(&block[16..20])).copied().collect();
            (Form::State, vec![[&block[8..16], &[0; 4]].concat(), blob])
        }
        _ => return None,
    })
}

impl Structure {
    /// The bytes of the copy at `offset`, and the place of each item as a page encodes it.
    fn seal(&self, offset: u64) -> (Vec<u8>, Vec<Vec<u8>>) {
        let (first, rest) = (&self.pieces[0], &self.pieces[1..]);
        let start = |magic: &[u8], length| resized([&[0; 8], magic, first].concat(), length);
        let mut places = Vec::new();
        let bytes = match self.form {
            Form::Superblock | Form::Anchor => {
                let body = resized(self.pieces.concat(), BLOCK_BYTES - 16);
                let (magic, sum) = match self.form {
                    Form::Anchor => (b"BIDCASTA", sum(NONCE, offset, &body)),
                    _ => (b"BIDCASTS", sum(0, offset % DISK_BYTES, &body)),
                };
                [&magic[..], &sum, &body].concat()
            }
            Form::State => {
                let (mut header, blob) = (start(&[], 20), rest.concat());
                add_length(&mut header[16..], blob.len());
                let sectors = blob.len().div_ceil(STATE_PAYLOAD_BYTES).max(1).next_multiple_of(8);
                let blob = resized(blob, sectors * STATE_PAYLOAD_BYTES);
                let sector = |(piece, offset)| sealed([&header[..], piece].concat(), offset);
                let pieces = blob.chunks(STATE_PAYLOAD_BYTES).zip((offset..).step_by(512));
                pieces.map(sector).collect::<Vec<_>>().concat()
            }
            Form::Page => {
                let mut page = [start(b"BIDCASTP", PAGE_HEADER_BYTES), rest.concat()].concat();
                let length = page.len();
                add_length(&mut page[PAGE_LENGTH_AT..], length);
                sealed(page, self.offsets[0])
            }
            Form::Batch => {
                let mut items = Vec::new();
                for piece in rest {
                    let at = offset + (BATCH_HEADER_BYTES + items.len()) as u64;
                    let item = seal_item(piece, at);
                    places.push([encoded(&(at, item.len())), item[..4].into()].concat());
                    items.extend_from_slice(&item);
                }
                let mut header = start(b"BIDCASTB", BATCH_HEADER_BYTES);
                header[BATCH_LENGTH_AT - 8..][..8].copy_from_slice(&sum(NONCE, offset, &items));
                add_length(&mut header[BATCH_LENGTH_AT..], BATCH_HEADER_BYTES + items.len());
                [sealed(header, offset), items].concat()
            }
        };
        (bytes, places)
    }
}

/// `piece` is the check of the key, the kind and the body.
fn seal_item(piece: &[u8], offset: u64) -> Vec<u8> {
    let (front, body) = piece.split_at(piece.len().min(5));
    let length = (ITEM_HEADER_BYTES + body.len()).to_le_bytes();
    sealed([&[0; 8], &resized(front.into(), 5)[..], &length[..3], body].concat(), offset)
}

/// `bytes` with the checksum of the rest in the first eight.
fn sealed(mut bytes: Vec<u8>, offset: u64) -> Vec<u8> {
    let sum = sum(NONCE, offset, &bytes[8..]);
    bytes[..8].copy_from_slice(&sum);
    bytes
}

fn sum(salt: u64, offset: u64, bytes: &[u8]) -> [u8; 8] {
    (checksum(bytes) ^ salt ^ offset.wrapping_mul(0x9e37_79b9_7f4a_7c15)).to_le_bytes()
}

fn resized(bytes: Vec<u8>, length: usize) -> Vec<u8> {
    let (mut resized, kept) = (vec![0; length], bytes.len().min(length));
    resized[..kept].copy_from_slice(&bytes[..kept]);
    resized
}

fn add_length(field: &mut [u8], length: usize) {
    let sum = number(&field[..4]) + length;
    field[..4].copy_from_slice(&sum.to_le_bytes()[..4]);
}

fn number(little_endian: &[u8]) -> usize {
    little_endian.iter().rfold(0, |number, &byte| number << 8 | usize::from(byte))
}
