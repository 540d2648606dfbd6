//! The messages. Variants are numbered in order on the wire: add new ones at the end.

use super::{Chunks, Membership, NodeStatus, Obstacle, Peer, Records};
use crate::entry::Outcome;
use crate::hash::{Address, ChunkId, RecordKey};
use crate::ids::{BucketId, Call, DedupDomain, Epoch, NodeId, Partition, Version};
use crate::limits::MEMBERS_MAX;
use crate::map::{NodeChange, Objection};
use crate::record::Summary;
use crate::storage::ChunkInfo;
use crate::time::{Duration, nanos};
use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

/// Anything that a datagram carries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message<'a> {
    /// From an initiator to a node.
    Request(Call, #[serde(borrow)] Request<'a>),
    /// From a node to an initiator.
    Reply(Call, #[serde(borrow)] Reply<'a>),
    /// From one seat of this partition to another.
    Peer(Partition, #[serde(borrow)] Peer<'a>),
    /// A piece of a chunk, in either direction.
    Frame {
        /// The transfer.
        call: Call,
        /// The piece's place, in units of [`super::frame_bytes`].
        index: u16,
        /// The piece.
        #[serde(with = "serde_bytes")]
        bytes: &'a [u8],
    },
    /// A piece of a long message.
    Fragment(#[serde(borrow)] Fragment<'a>),
    /// Between nodes, about the map.
    Membership(#[serde(borrow)] Membership<'a>),
    /// Between nodes, about copies of records.
    Records(#[serde(borrow)] Records<'a>),
    /// Between nodes, about copies of chunks.
    Chunks(#[serde(borrow)] Chunks<'a>),
}

/// A piece of a long message. Its checksum names the message, so the pieces of a message that is
/// sent again fill the gaps that the first try left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fragment<'a> {
    /// The checksum of the whole message.
    #[serde(with = "postcard::fixint::le")]
    pub checksum: u64,
    /// The length of the whole message.
    pub length: u32,
    /// The length of every piece but the last.
    pub stride: u16,
    /// The piece's place.
    pub index: u8,
    /// The piece.
    #[serde(with = "serde_bytes")]
    pub bytes: &'a [u8],
}

/// What an initiator asks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request<'a> {
    /// The cluster map from this byte on.
    Map(u32),
    /// The node's state.
    Status,
    /// To a replica set: a put, or with no value a delete.
    Write {
        /// The key.
        #[serde(borrow)]
        key: RecordKey<'a>,
        /// What must be true of the key.
        condition: Condition,
        /// An encoded record.
        #[serde(with = "serde_bytes")]
        value: Option<&'a [u8]>,
    },
    /// To one replica: a get, with the key's hash. A replica that has the key needn't compute that.
    Read(Address, #[serde(borrow)] RecordKey<'a>),
    /// To each node: a page of the keys that it is the primary for.
    List(#[serde(borrow)] ListQuery<'a>),
    /// To a negotiating group: who takes this chunk?
    Offer {
        /// The chunk.
        chunk: ChunkInfo,
        /// When the initiator can start.
        earliest: Offset,
        /// The transmissions that a window must span: one multicast, or a unicast for each copy.
        turns: u8,
    },
    /// To a negotiating group: who sends this chunk, from this time on?
    Seek(ChunkId, Offset),
    /// To a negotiating group: the winners, each with its start. All other bids are released.
    Accept(ArrayVec<(NodeId, Offset), MEMBERS_MAX>),
    /// To a target: so many frames of this chunk were sent; which are missing?
    Probe(ChunkId, u16),
    /// To a target: send the frames below this one, and these again.
    Pull(u16, Gaps),
    /// Nothing: the answer's header shows the node's epoch.
    Ping,
    /// To the voters: this session has holds, and has declared them to this round of garbage
    /// collection; or with `None`, it has no more.
    Holding(Option<Epoch>),
    /// To the voters, while a round marks: keep what these packed
    /// [`crate::manifest::Reference`]s lead to.
    Hold(#[serde(with = "serde_bytes")] &'a [u8]),
    /// To the voters: see to it that a round of garbage collection begins after this epoch, or
    /// else after the leader's.
    Collect(Option<Epoch>),
    /// To the voters: the same for a scrub.
    Scrub(Option<Epoch>),
    /// The first of what the node's store has lost.
    Damage,
    /// To the voters: where more disks are lost than the cluster survives, carry on from what this
    /// node has.
    Recover(NodeId),
    /// To the voters: the leader's encoded [`super::switches::SwitchReport`]s, from this byte on.
    Switches(u32),
    /// To the voters: make this change. The leader answers once it is made.
    Change(NodeChange),
}

/// What a node answers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply<'a> {
    /// The request was not served.
    Refused(Refusal),
    /// A part of the cluster map, or of a report of switches.
    Map {
        /// The checksum of the whole.
        checksum: u64,
        /// The length of the whole.
        length: u32,
        /// Where this part starts.
        offset: u32,
        /// The part.
        #[serde(with = "serde_bytes")]
        bytes: &'a [u8],
    },
    /// The node's state.
    Status(Box<NodeStatus>),
    /// A write is committed.
    Written(Outcome),
    /// A record and its version.
    Value(Version, #[serde(with = "serde_bytes")] &'a [u8]),
    /// There is no such record or chunk here.
    Absent,
    /// A page of a listing.
    Page {
        /// Packed [`Listed`] items, in order.
        #[serde(with = "serde_bytes")]
        items: &'a [u8],
        /// The key to go on after, unless this is the last page.
        resume_after: Option<&'a str>,
    },
    /// A reservation for a transfer.
    Bid(Bid),
    /// The chunk is verified and flushed here, by this transfer or an earlier one.
    Stored,
    /// A transfer lives. The frames below this one have arrived, but for these.
    Receipt(u16, Gaps),
    /// The request is noted.
    Noted,
    /// What was asked for begins after this epoch.
    Scheduled(Epoch),
    /// Garbage can't be collected.
    Hindered(Obstacle),
    /// Packed [`crate::storage::Damage`] items.
    Damage(#[serde(with = "serde_bytes")] &'a [u8]),
    /// A change of the nodes is refused.
    Objected(Objection),
}

impl<'a> Reply<'a> {
    /// The part of `whole` from `offset` on.
    pub(crate) fn part(whole: &'a [u8], checksum: u64, offset: u32) -> Self {
        const PART_BYTES: usize = 32 << 10;
        let rest = whole.get(offset as usize..).unwrap_or_default();
        let length = u32::try_from(whole.len()).unwrap_or(u32::MAX);
        Self::Map { checksum, length, offset, bytes: &rest[..rest.len().min(PART_BYTES)] }
    }
}

/// What must be true of a key for a write to apply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Condition {
    /// Nothing.
    #[default]
    Always,
    /// The key has no value.
    Absent,
    /// The key has a value of this version.
    Version(Version),
}

impl Condition {
    /// Whether it is true of a key whose value has version `current`, if it has one.
    pub fn holds(self, current: Option<Version>) -> bool {
        match self {
            Self::Always => true,
            Self::Absent => current.is_none(),
            Self::Version(version) => current == Some(version),
        }
    }
}

/// Why a node did not serve a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Refusal {
    /// A queue is at its bound. Try again.
    Busy,
    /// The request was made under another map.
    WrongEpoch,
    /// The request breaks a limit, or came to the wrong node.
    Invalid,
    /// There is no such transfer. Negotiate again.
    NoReservation,
    /// This node has no room.
    Full(NodeId),
    /// This node is needed, and doesn't serve.
    Unavailable(NodeId),
    /// This node's device reported an error.
    DeviceFailed(NodeId),
    /// The data on this node, or sent to it, doesn't match its checksum.
    Corrupt(NodeId),
    /// A write to the key is logged, and waits for a replica that doesn't answer.
    Undecided,
    /// This node has no lease: it is starting, or can't reach a majority of the voters.
    NoLease(NodeId),
}

/// The keys that a listing asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListQuery<'a> {
    /// The bucket.
    pub bucket: BucketId,
    /// What the keys start with.
    pub prefix: &'a str,
    /// Only keys after this one.
    pub after: Option<&'a str>,
    /// The most items in the page.
    pub limit: u16,
}

/// One item of a listing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed<'a> {
    /// The key.
    pub name: &'a str,
    /// The record's version.
    pub version: Version,
    /// Its size and time.
    pub summary: Summary,
}

/// A time in a negotiation, in nanoseconds after its request: after sending it for the initiator,
/// after receiving it for a target. No two clocks are ever compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Offset(pub u32);

impl From<Duration> for Offset {
    fn from(duration: Duration) -> Self {
        Self(u32::try_from(nanos(duration)).unwrap_or(u32::MAX))
    }
}

impl From<Offset> for Duration {
    fn from(offset: Offset) -> Self {
        Self::from_nanos(offset.0.into())
    }
}

/// The window that a target has reserved for a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bid {
    /// When it opens.
    pub start: Offset,
    /// When it closes.
    pub end: Offset,
    /// When the device would turn to the chunk.
    pub ready: Offset,
    /// When the device would be done with the chunk, behind the work that it already has.
    pub done: Offset,
    /// How full the device is, in percent.
    pub fill: u8,
    /// The chunk's length.
    pub length: u32,
    /// The domain that its name is keyed by.
    pub domain: DedupDomain,
}

/// A negative acknowledgement: runs of missing frames, each its first and its count.
pub type Gaps = ArrayVec<(u16, u16), 24>;
