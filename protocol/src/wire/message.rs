//! The messages. Variants are numbered in order on the wire: add new ones at the end.

use crate::entry::{Entry, Outcome};
use crate::hash::{ChunkId, RecordKey};
use crate::ids::{Boot, BucketId, Call, NodeId, RequestId, Version};
use crate::limits::MEMBERS_MAX;
use crate::record::Summary;
use crate::storage::{ChunkInfo, LogPosition, Usage};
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
    /// From one replica to another, under [`crate::ids::KeyId::NODES`].
    Peer(#[serde(borrow)] Peer<'a>),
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
    /// To one replica: a get.
    Read(#[serde(borrow)] RecordKey<'a>),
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
}

/// What a node answers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply<'a> {
    /// The request was not served.
    Refused(Refusal),
    /// A part of the cluster map.
    Map {
        /// The checksum of the whole map.
        checksum: u64,
        /// The length of the whole map.
        length: u32,
        /// Where this part starts.
        offset: u32,
        /// The part.
        #[serde(with = "serde_bytes")]
        bytes: &'a [u8],
    },
    /// The node's state.
    Status(NodeStatus),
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
}

/// What replicas tell each other. A `term` is the [`Boot`] of the primary, within the datagram's
/// epoch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Peer<'a> {
    /// The sender lives.
    Heartbeat(Heartbeat),
    /// Primary to secondary: follow me, and report the undecided entries after this position.
    Settle(Lives, LogPosition),
    /// The answer to [`Peer::Settle`].
    Report {
        /// The two ends.
        lives: Lives,
        /// The position that was asked for.
        after: LogPosition,
        /// The position to ask for next, unless this is all.
        more_after: Option<LogPosition>,
        /// Packed [`Entry`] values.
        #[serde(with = "serde_bytes")]
        entries: &'a [u8],
    },
    /// Primary to secondaries: log the write that the initiator sent you, with this outcome.
    Order {
        /// The primary's term.
        term: Boot,
        /// The write.
        request: RequestId,
        /// Its order and verdict.
        outcome: Outcome,
        /// A checksum of its key and value.
        digest: u64,
    },
    /// Secondary to primary: I lack the write that you ordered.
    Fetch(RequestId),
    /// Primary to secondary, in this term: log this entry.
    Supply(Boot, #[serde(borrow)] Entry<'a>),
    /// Secondary to primary, in this term: the entry is flushed here.
    Prepared(Boot, RequestId),
    /// Primary to secondaries: the entry is flushed everywhere.
    Commit(RequestId),
}

/// The lives of a message's two ends. It ties the message to the present of both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lives {
    /// The sender's boot.
    pub sender: Boot,
    /// The receiver's boot, as far as the sender knows.
    pub receiver: Boot,
}

/// What a replica says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeat {
    /// The two ends.
    pub lives: Lives,
    /// The checksum of the sender's map.
    pub map_checksum: u64,
    /// Whether the sender can take writes.
    pub fitness: Fitness,
    /// The sender has committed records that the receiver must hold too.
    pub shares_records: bool,
}

/// Whether a replica can take writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Fitness {
    /// It can.
    Fit,
    /// It takes deletes only.
    Full,
    /// Its device has failed.
    Failed,
    /// Its store is empty, and it has yet to hear from every peer that this is right.
    Joining,
    /// Its store lacks what it once acknowledged, so it serves no records.
    Amnesiac,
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
    /// When the device would be done with the chunk, behind the work that it already has.
    pub done: Offset,
    /// How full the device is, in percent.
    pub fill: u8,
    /// The chunk's length.
    pub length: u32,
}

/// A negative acknowledgement: runs of missing frames, each its first and its count.
pub type Gaps = ArrayVec<(u16, u16), 24>;

/// What a node says of itself to an operator.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeStatus {
    /// Its store.
    pub usage: Usage,
    /// Whether it can take writes.
    pub fitness: Fitness,
    /// The checksum of its map.
    pub map_checksum: u64,
    /// The first few peers that it can't commit writes with.
    pub waiting_for: ArrayVec<NodeId, MEMBERS_MAX>,
}
