//! Streams an object, or a range of it, out.

use crate::driver::Pending;
use crate::hold::Hold;
use crate::upload::PIPELINE_CHUNKS;
use crate::{Bucket, Error, Metadata, ObjectInfo};
use bidcast_protocol::codec::{self, FormatError};
use bidcast_protocol::hash::{ChunkId, RecordKey};
use bidcast_protocol::ids::{NodeId, Version};
use bidcast_protocol::initiator::{Answer, Operation};
use bidcast_protocol::manifest::Walk;
use bidcast_protocol::record::{Extent, Record};
use bytes::{Bytes, BytesMut};
use std::collections::VecDeque;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

/// One version of an object. Its chunks are kept from garbage collection while it, or a read of
/// it, exists.
#[derive(Clone)]
pub struct Object {
    bucket: Bucket,
    info: ObjectInfo,
    metadata: Metadata,
    inline: Bytes,
    extents: Bytes,
    hold: Option<Arc<Hold>>,
}

/// Where one of an object's chunks is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChunkLocation {
    /// The chunk.
    pub id: ChunkId,
    /// The bytes of the object that it holds.
    pub length: u64,
    /// The nodes that say they have it.
    pub nodes: Vec<NodeId>,
}

impl Object {
    pub(crate) fn new(
        bucket: Bucket,
        key: String,
        version: Version,
        bytes: Bytes,
    ) -> Result<Self, Error> {
        let record = Record::decode(&bytes)?;
        let hold =
            || Arc::new(Hold::new(&bucket.client, record.extents().map(Into::into).collect()));
        Ok(Self {
            hold: (!record.extents.is_empty()).then(hold),
            bucket,
            info: ObjectInfo::new(key, version, record.summary),
            metadata: Metadata::of(&record),
            inline: bytes.slice_ref(record.inline),
            extents: bytes.slice_ref(record.extents),
        })
    }

    /// Its key, size, version and time.
    pub fn info(&self) -> &ObjectInfo {
        &self.info
    }

    /// Its content type and user metadata.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    /// Starts to read `range`. An end past the object's is cut to it; a start past it is an error.
    pub fn read(&self, range: impl RangeBounds<u64>) -> Result<Download, Error> {
        let Range { start, end } = resolve(range, self.info.size)?;
        let held = self.inline.len() as u64;
        let inline = slice(&self.inline, start.min(held), end.min(held) - start.min(held))?;
        let root = codec::unpack("extent", &self.extents).flatten();
        let walk = Walk::new(root, start.saturating_sub(held)..end.saturating_sub(held))?;
        let extents = Extents {
            bucket: self.bucket.clone(),
            walk,
            expanding: None,
            _hold: self.hold.clone(),
        };
        Ok(Download {
            length: end - start,
            inline,
            extents,
            in_flight: VecDeque::new(),
            has_failed: false,
        })
    }

    /// Reads all of it into memory.
    pub async fn into_bytes(self) -> Result<Bytes, Error> {
        if self.extents.is_empty() && self.inline.len() as u64 == self.info.size {
            return Ok(self.inline);
        }
        // On the heap, so that the future of a small get stays small.
        Box::pin(self.read(..)?.collect()).await
    }

    /// The nodes that have its record and are up, the primary first.
    pub async fn replicas(&self) -> Result<Vec<NodeId>, Error> {
        let address = RecordKey { bucket: self.bucket.id, name: &self.info.key }.address();
        let map = self.bucket.client.map().await?;
        let seats = map.view(map.partition(address)).seats.iter();
        Ok(seats.filter(|it| it.is_complete && map.is_up(it.node)).map(|it| it.node).collect())
    }

    /// Asks where its first `limit` chunks of data are.
    pub async fn locate_chunks(&self, limit: usize) -> Result<Vec<ChunkLocation>, Error> {
        let (mut extents, mut asked) = (self.read(..)?.extents, Vec::new());
        while asked.len() < limit
            && let Some(extent) = extents.next().await?
        {
            asked.push((extent, self.bucket.client.start(Operation::LocateChunk(extent.chunk))));
        }
        let mut locations = Vec::new();
        for (Extent { chunk, length, .. }, answer) in asked {
            let Answer::Holders(nodes) = answer.await? else { return Err(Error::UnexpectedAnswer) };
            locations.push(ChunkLocation { id: chunk, length, nodes: nodes.to_vec() });
        }
        Ok(locations)
    }
}

/// The extents of data, with manifest chunks fetched as the walk reaches them.
struct Extents {
    bucket: Bucket,
    walk: Walk,
    expanding: Option<(Extent, Pending)>,
    _hold: Option<Arc<Hold>>,
}

impl Extents {
    fn fetch(&self, extent: &Extent) -> Pending {
        self.bucket.client.start(Operation::GetChunk(Some(self.bucket.domain), extent.chunk))
    }

    async fn next(&mut self) -> Result<Option<Extent>, Error> {
        loop {
            if let Some((extent, pending)) = &mut self.expanding {
                self.walk.expand(*extent, &chunk(pending).await?)?;
                self.expanding = None;
            }
            match self.walk.pop() {
                Some(extent) if extent.height > 0 => {
                    self.expanding = Some((extent, self.fetch(&extent)))
                }
                data => return Ok(data),
            }
        }
    }
}

/// A read under way. It fetches ahead, in bounded memory.
pub struct Download {
    length: u64,
    inline: Bytes,
    extents: Extents,
    in_flight: VecDeque<(Extent, Pending)>,
    has_failed: bool,
}

impl Download {
    /// The bytes in the whole range.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// The next piece, verified, or `None` at the end. Cancelling this loses nothing.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if self.has_failed {
            return Err(Error::Invalid("this download has already failed".into()));
        }
        let result = self.advance().await;
        self.has_failed = result.is_err();
        result
    }

    /// All that is left, in one buffer.
    pub async fn collect(mut self) -> Result<Bytes, Error> {
        let mut whole = BytesMut::new();
        while let Some(piece) = self.next().await? {
            if piece.len() as u64 == self.length {
                return Ok(piece);
            }
            whole.extend_from_slice(&piece);
        }
        Ok(whole.freeze())
    }

    async fn advance(&mut self) -> Result<Option<Bytes>, Error> {
        if !self.inline.is_empty() {
            return Ok(Some(std::mem::take(&mut self.inline)));
        }
        while self.in_flight.len() < PIPELINE_CHUNKS
            && let Some(extent) = self.extents.next().await?
        {
            self.in_flight.push_back((extent, self.extents.fetch(&extent)));
        }
        let Some((extent, pending)) = self.in_flight.front_mut() else { return Ok(None) };
        let piece = slice(&chunk(pending).await?, extent.offset, extent.length)?;
        self.in_flight.pop_front();
        Ok(Some(piece))
    }
}

async fn chunk(pending: &mut Pending) -> Result<Bytes, Error> {
    match pending.await? {
        Answer::Chunk(bytes) => Ok(bytes),
        _ => Err(Error::UnexpectedAnswer),
    }
}

fn slice(bytes: &Bytes, offset: u64, length: u64) -> Result<Bytes, FormatError> {
    let rest = usize::try_from(offset).ok().and_then(|offset| bytes.get(offset..));
    let piece =
        rest.zip(usize::try_from(length).ok()).and_then(|(rest, length)| rest.get(..length));
    piece.map(|piece| bytes.slice_ref(piece)).ok_or(FormatError::Malformed("manifest"))
}

fn resolve(range: impl RangeBounds<u64>, size: u64) -> Result<Range<u64>, Error> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => size.max(start),
    };
    if start > end {
        Err(Error::Invalid("the range ends before it starts".into()))
    } else if start > size || start == size && start < end {
        Err(Error::Invalid(format!(
            "the range starts at byte {start}, past the object's {size} bytes"
        )))
    } else {
        Ok(start..end.min(size))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_at_its_end_and_refused_at_its_start() {
        assert_eq!(resolve(.., 0).unwrap(), 0..0);
        assert_eq!(resolve(3..=u64::MAX, 10).unwrap(), 3..10);
        assert_eq!(resolve(9..=9, 10).unwrap(), 9..10);
        assert!(resolve(10..=10, 10).is_err() && resolve(11.., 10).is_err());
        assert!(resolve(Range { start: 5, end: 4 }, 10).is_err());
    }
}
