//! Records, entries and manifests.

use super::Pieces;
use crate::input::encoded;
use crate::{Reach, samples};
use bidcast_protocol::codec;
use bidcast_protocol::entry::{Entry, Outcome, Verdict};
use bidcast_protocol::hash::ChunkId;
use bidcast_protocol::ids::Version;
use bidcast_protocol::manifest::Walk;
use bidcast_protocol::record::{Extent, Record, Summary, pack};
use std::hint::black_box;
use std::ops::Range;

/// A few chunks can spell out terabytes, so a walk is followed only this far.
const EXTENTS_MAX: usize = 500;

/// The pieces are a record and its manifest chunks.
pub fn record(pieces: &[&[u8]], reach: &mut Reach) -> Option<()> {
    let (bytes, chunks) = pieces.split_first()?;
    let summary = Summary::of(bytes);
    let record = Record::decode(bytes).ok()?;
    reach.insert("record");
    assert_eq!(record.summary, summary);
    assert_eq!(Record::decode(&record.encode()), Ok(record));
    black_box(record.attributes().count());
    walk(record.extents(), 0..summary.size - record.inline.len() as u64, chunks, reach)
}

pub fn entry(pieces: &[&[u8]], reach: &mut Reach) -> Option<()> {
    let entry = Entry::decode(pieces.first()?).ok()?;
    reach.insert("entry");
    assert_eq!(Entry::decode(&encoded(&entry)), Ok(entry));
    black_box(entry.key.address());
    record(&[entry.value], reach)
}

/// The pieces are a range, the extents of a root, and manifest chunks.
pub fn manifest(pieces: &[&[u8]], reach: &mut Reach) -> Option<()> {
    let [range, root, chunks @ ..] = pieces else { return None };
    let ((start, end), _) = codec::take("range", range).ok()?;
    walk(codec::unpack("extent", root).flatten(), start..end, chunks, reach)
}

/// The first byte of an id picks its chunk, so chunks may list each other and themselves.
fn walk(
    root: impl Iterator<Item = Extent>,
    range: Range<u64>,
    chunks: &[&[u8]],
    reach: &mut Reach,
) -> Option<()> {
    let mut missing = range.end.saturating_sub(range.start);
    let mut walk = Walk::new(root, range).ok()?;
    for _ in 0..EXTENTS_MAX {
        let Some(extent) = walk.pop() else {
            assert_eq!(missing, 0, "a walk ends before its range");
            reach.insert("walk_ended");
            break;
        };
        if extent.height == 0 {
            missing = missing.checked_sub(extent.length).expect("a walk stays within its range");
        } else {
            let index = usize::from(extent.chunk.0[0]).checked_rem(chunks.len())?;
            walk.expand(extent, chunks[index]).ok()?;
            reach.insert("walk_expanded");
        }
    }
    Some(())
}

pub fn record_seeds() -> Vec<Pieces> {
    vec![vec![samples::record(0)], vec![samples::record(3), samples::chunk(0).1]]
}

pub fn entry_seeds() -> Vec<Pieces> {
    let (request, epoch) = Default::default();
    let seed = |verdict, value: &[u8]| {
        let outcome = Outcome { version: Version(1), verdict };
        vec![encoded(&Entry { request, epoch, outcome, key: samples::key(7), value })]
    };
    vec![seed(Verdict::Stored, &samples::record(3)), seed(Verdict::Deleted, &[])]
}

/// A tree of three levels, in small numbers and in the largest.
pub fn manifest_seeds() -> Vec<Pieces> {
    let seed = |unit: u64| {
        let run = |height: u8| {
            let (chunk, length) = (ChunkId([height; 32]), unit << height);
            vec![Extent { chunk, codec: Extent::PLAIN, height, offset: 0, length }; 2]
        };
        let chunk = |height| codec::encode_versioned(1, &run(height));
        vec![encoded(&(1u64, 7 * unit)), pack(run(2)), chunk(1), chunk(0)]
    };
    vec![seed(3), seed(u64::MAX / 8)]
}
