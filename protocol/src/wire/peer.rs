//! The messages between nodes, under [`crate::ids::KeyId::NODES`]. All but [`Membership`] count
//! only between nodes that have the same epoch. Add new variants at the end.

use super::{Fitness, Message, Obstacle};
use crate::entry::{Entry, Outcome};
use crate::hash::{Address, ChunkId, RecordKey};
use crate::ids::{Epoch, KeyId, Lane, NodeId, Partition, RequestId, Version};
use crate::limits::MEMBERS_MAX;
use crate::map::{Life, Mask, Span};
use crate::storage::{Content, LogPosition};
use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};
use std::net::SocketAddrV4;

/// What the seats of a partition tell each other.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Peer<'a> {
    /// Primary to secondary: report your undecided entries after this position. No write so far
    /// has a higher version than this.
    Settle(LogPosition, Version),
    /// The answer to [`Peer::Settle`].
    Report {
        /// The position that was asked for.
        after: LogPosition,
        /// The position to ask for next, unless this is all.
        more_after: Option<LogPosition>,
        /// The highest version that the sender has logged.
        highest: Version,
        /// Packed [`Entry`] values.
        #[serde(with = "serde_bytes")]
        entries: &'a [u8],
    },
    /// Primary to secondaries: log the write that the initiator sent you, with this outcome.
    Order {
        /// The write.
        request: RequestId,
        /// Its order and verdict.
        outcome: Outcome,
        /// A checksum of its key and value.
        digest: u64,
    },
    /// Secondary to primary: I lack the write that you ordered.
    Fetch(RequestId),
    /// Primary to secondary: log this entry.
    Supply(#[serde(borrow)] Entry<'a>),
    /// Secondary to primary: the entry is flushed here.
    Prepared(RequestId),
    /// Primary to secondaries: the entry is flushed everywhere.
    Commit(RequestId),
    /// Handoff node to primary: answer this get.
    Forward {
        /// The get.
        request: RequestId,
        /// The initiator's address and key.
        reply_to: (SocketAddrV4, KeyId),
        /// The key to get.
        #[serde(borrow)]
        key: RecordKey<'a>,
    },
    /// Primary to secondary: every write up to this version is committed. Log none of them again.
    Seal(Version),
    /// Secondary to primary: no write up to this version can be undecided here again.
    Sealed(Version),
}

/// What keeps the cluster map.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Membership<'a> {
    /// The sender lives.
    Heartbeat(#[serde(borrow)] Heartbeat<'a>),
    /// A packet of [`crate::consensus`].
    Consensus(#[serde(with = "serde_bytes")] &'a [u8]),
    /// To the leader, with a heartbeat: packed pairs of a client's address and its recent gets.
    Load(#[serde(with = "serde_bytes")] &'a [u8]),
    /// Leader to primary: where would you cut this partition?
    Measure(Span),
    /// The answer to [`Membership::Measure`]: before this address, if anywhere.
    Measured(Span, Option<Address>),
}

/// What a node says of itself to another. It also asks a voter for a lease.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeat<'a> {
    /// The sender's life.
    pub life: Life,
    /// A digest of its configuration.
    pub configuration: u64,
    /// Its clock. Others only hand this back.
    pub stamp: u64,
    /// What it has last heard from the receiver.
    pub echo: Option<Echo>,
    /// From a voter: every lease that it has granted under an epoch before this has ended.
    pub fenced: Epoch,
    /// It knows of no cluster: it has no data, no vote and only the founding map, of this digest.
    pub would_found: Option<u64>,
    /// Its encoded [`Bulletin`]. Decoded, that would make every message on the data path larger.
    #[serde(with = "serde_bytes")]
    pub bulletin: &'a [u8],
}

/// The answer within a [`Heartbeat`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Echo {
    /// The life that was heard.
    pub life: Life,
    /// Its latest stamp.
    pub stamp: u64,
    /// From a voter: its latest stamp that was granted a lease.
    pub granted: Option<u64>,
}

/// What the leader plans the next map by.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bulletin {
    /// Whether the node can take writes.
    pub fitness: Fitness,
    /// The first few peers that it has long been out of touch with.
    pub unreachable: ArrayVec<NodeId, MEMBERS_MAX>,
    /// Seats that it has caught up in, each with the epoch since which it has had it.
    pub caught_up: ArrayVec<(Partition, Epoch), MEMBERS_MAX>,
    /// How its marking has ended, in this round of garbage collection.
    pub marked: Option<(Epoch, Result<(), Obstacle>)>,
    /// It is short of space.
    pub wants_room: bool,
    /// It is one of Raft's voters, with the memory that it has now.
    pub votes: bool,
    /// Its standing bid.
    pub tender: Tender,
    /// Groups that it surveys under the tender's map, each with leaving members that can go.
    pub vacated: ArrayVec<(u16, Mask), MEMBERS_MAX>,
}

/// A node's standing bid. Its bid for any lot follows from this, so one message serves a whole
/// auction.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tender {
    /// The map that it was made under.
    pub epoch: Epoch,
    /// The size of the node's devices.
    pub capacity_bytes: u64,
    /// What it stores.
    pub live_bytes: u64,
    /// The room that it has left.
    pub free_bytes: u64,
    /// Its records.
    pub records: u64,
    /// The addresses in its partitions, and in its negotiating groups, with those on their way to it.
    pub held: [u64; 2],
    /// It wants nothing.
    pub is_draining: bool,
    /// It is still freeing what it no longer needs.
    pub is_tidying: bool,
    /// Its gets and writes of records, in a second.
    pub requests: u32,
    /// The partitions that draw most of them, each with its number.
    pub hottest: ArrayVec<(Partition, u32), 4>,
}

/// Catching up, and mending records.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Records<'a> {
    /// To the primary: the requests after this one that you remember of the partition's lane.
    Recall(Partition, Option<RequestId>),
    /// The answer to [`Records::Recall`].
    Recalled {
        /// What was asked.
        asked: (Partition, Option<RequestId>),
        /// The highest version that the primary has logged.
        highest: Version,
        /// Packed [`crate::retry_memory::Remembered`] items, in order; none at the end.
        #[serde(with = "serde_bytes")]
        items: &'a [u8],
    },
    /// To the primary: do you have the same keys and versions in this range of the lane?
    Compare {
        /// Names the question.
        serial: u64,
        /// The partition.
        partition: Partition,
        /// The range starts after this key.
        #[serde(borrow)]
        after: Option<RecordKey<'a>>,
        /// It ends with this key.
        through: Option<RecordKey<'a>>,
        /// The number of keys in it, and their digest.
        summary: (u32, u64),
    },
    /// The answer to [`Records::Compare`] of this serial: yes.
    Same(u64),
    /// The answer to [`Records::Compare`]: no, these.
    Differs {
        /// The question.
        serial: u64,
        /// Where the list ends, if before the end of the range.
        #[serde(borrow)]
        through: Option<RecordKey<'a>>,
        /// Packed keys in order, each with its version and about the length of its value.
        #[serde(with = "serde_bytes")]
        items: &'a [u8],
    },
    /// Send me your latest committed write to this key.
    Want(#[serde(borrow)] RecordKey<'a>),
    /// The answer to [`Records::Want`].
    Copy(#[serde(borrow)] RecordKey<'a>, Option<(Version, Content<'a>)>),
}

/// The lanes of a [`Census::Digest`].
pub const DIGEST_LANES: usize = 24;

/// Counting and keeping the copies of chunks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Chunks<'a> {
    /// Surveyor to member: what do you hold of this slot?
    Survey(Slot),
    /// The answer to [`Chunks::Survey`].
    Surveyed(#[serde(borrow)] Surveyed<'a>),
    /// Surveyor to holder: put this chunk again, on just this member if one is named.
    Replicate(ChunkId, Option<NodeId>),
    /// Surveyor to holder: by the survey of this serial, your copy is one too many.
    Trim(u64, ChunkId),
    /// To the members of a negotiating group, under this serial: these packed chunks are live.
    /// The answer goes to this lane.
    Mark(u64, Lane, #[serde(with = "serde_bytes")] &'a [u8]),
    /// The answer to the [`Chunks::Mark`] of this serial.
    Marked(u64),
}

/// A range of one lane of a negotiating group's chunks, by the first eight bytes of their ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    /// Names the question.
    pub serial: u64,
    /// The index of the group.
    pub group: u16,
    /// The first place.
    pub first: u64,
    /// The last place.
    pub last: u64,
    /// The chunks are wanted by name.
    pub wants_list: bool,
    /// Answer only when you have no chunk left to put again.
    pub awaits_copies: bool,
}

/// A member's answer about a [`Slot`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Surveyed<'a> {
    /// The question.
    pub serial: u64,
    /// The first place that the answer doesn't cover, if that is within the slot.
    pub rest: Option<u64>,
    /// The member has marks that it may yet sweep by.
    pub is_collecting: bool,
    /// How full it is.
    pub fill: Fill,
    /// The answer.
    #[serde(borrow)]
    pub census: Census<'a>,
}

/// How full a node is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fill {
    /// What it stores.
    pub live_bytes: u64,
    /// The size of its devices.
    pub capacity_bytes: u64,
}

/// What a member holds of a [`Slot`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Census<'a> {
    /// Ask again later.
    Busy,
    /// The sums of bytes of the chunks' ids, modulo the number of copies.
    Digest([u8; DIGEST_LANES]),
    /// Packed pairs of a chunk's id and its length, or none if it is on its way.
    List(#[serde(with = "serde_bytes")] &'a [u8]),
}

impl<'a> From<Membership<'a>> for Message<'a> {
    fn from(message: Membership<'a>) -> Self {
        Self::Membership(message)
    }
}

impl<'a> From<Records<'a>> for Message<'a> {
    fn from(message: Records<'a>) -> Self {
        Self::Records(message)
    }
}

impl<'a> From<Chunks<'a>> for Message<'a> {
    fn from(message: Chunks<'a>) -> Self {
        Self::Chunks(message)
    }
}
