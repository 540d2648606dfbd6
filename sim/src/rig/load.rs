//! Puts and gets for a [`Rig`], each checked.

use super::{Meter, Rig};
use crate::content;
use bidcast_client::Bytes;
use bidcast_protocol::entry::Verdict;
use bidcast_protocol::hash::ChunkId;
use bidcast_protocol::ids::{BucketId, DedupDomain};
use bidcast_protocol::initiator::{Answer, Operation};
use bidcast_protocol::record::{Record, Summary};
use bidcast_protocol::storage::ChunkInfo;
use bidcast_protocol::wire::Condition;

const BUCKET: BucketId = BucketId(1 << 63);
const DOMAIN: DedupDomain = DedupDomain(1 << 63);

/// What is done to each object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// It is put as a record.
    PutRecord,
    /// The record is read.
    GetRecord,
    /// It is put as a chunk.
    PutChunk,
    /// The chunk is read.
    GetChunk,
}

/// Numbered objects of one size, no two alike.
pub struct Load {
    pattern: Bytes,
    size: u32,
}

impl Load {
    /// Makes `count` of them.
    pub fn new(count: usize, size: u32) -> Self {
        Self { pattern: content(1, count + size as usize), size }
    }

    fn object(&self, number: usize) -> Bytes {
        self.pattern.slice(number..number + self.size as usize)
    }

    fn operation(&self, work: Work, number: usize) -> Operation {
        let (name, bytes) = (format!("object/{number:012}"), self.object(number));
        match work {
            Work::PutRecord => {
                let summary = Summary { size: self.size.into(), modified_ms: 0 };
                let value = Some(Record { summary, inline: &bytes, ..Record::default() }.encode());
                let (bucket, condition) = (BUCKET, Condition::Always);
                Operation::Write { bucket, name, condition, value, hold: None }
            }
            Work::GetRecord => Operation::Read(BUCKET, name),
            Work::PutChunk => {
                let id = ChunkId::of(DOMAIN, &bytes);
                Operation::PutChunk(
                    ChunkInfo { id, domain: DOMAIN, length: self.size },
                    bytes,
                    None,
                )
            }
            Work::GetChunk => Operation::GetChunk(Some(DOMAIN), ChunkId::of(DOMAIN, &bytes)),
        }
    }

    /// Does `work` to the objects with these `numbers`, `depth` at a time.
    ///
    /// # Panics
    /// If an operation fails, or a read has the wrong bytes.
    pub fn run(
        &self,
        rig: &mut Rig,
        (work, depth): (Work, usize),
        numbers: &[usize],
        meter: &mut impl Meter,
    ) {
        let operations = numbers.iter().map(|&number| self.operation(work, number));
        rig.run(depth, operations, meter, |at, result| {
            let is_right = match &result {
                Ok(Answer::Written(outcome)) => outcome.verdict == Verdict::Stored,
                Ok(Answer::Value(Some((_, value)))) => {
                    Record::decode(value).is_ok_and(|it| it.inline == self.object(numbers[at]))
                }
                Ok(Answer::Holders(nodes)) => !nodes.is_empty(),
                Ok(Answer::Chunk(bytes)) => *bytes == self.object(numbers[at]),
                _ => false,
            };
            assert!(is_right, "{work:?} of object {}: {:?}", numbers[at], result.err());
        });
    }
}
