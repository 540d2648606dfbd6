//! What an initiator can be asked to do, and what comes of it.

use super::HoldId;
use crate::entry::Outcome;
use crate::hash::ChunkId;
use crate::ids::{BucketId, DedupDomain, Epoch, Lane, NodeId, Version};
use crate::map::{ClusterMap, MapError, Members, NodeChange, Objection};
use crate::storage::{ChunkInfo, Damage};
use crate::wire::{Condition, NodeStatus, Obstacle, Refusal};
use bytes::Bytes;
use std::sync::Arc;

/// The caller's name for an operation, returned with its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(pub usize);

/// One operation. All but [`Operation::Map`] need a map, and fail without one.
#[derive(Clone, Debug)]
pub enum Operation {
    /// Fetches the cluster map from any seed.
    Map,
    /// Asks a node for its state.
    Status(NodeId),
    /// Asks a node for the first of what it has lost.
    Damage(NodeId),
    /// Asks the leader for a round of garbage collection that begins after this epoch, or now.
    Collect(Option<Epoch>),
    /// Asks the leader for a scrub that begins after this epoch, or now.
    Scrub(Option<Epoch>),
    /// Tells the voters to carry on from what this node has, where nothing better is left.
    Recover(NodeId),
    /// Asks the leader for its report of the switches, from this byte on.
    Switches(u32),
    /// Has the leader change the nodes.
    Change(NodeChange),
    /// Puts a record, or with no value deletes it.
    Write {
        /// The bucket.
        bucket: BucketId,
        /// The key.
        name: String,
        /// What must be true of the key.
        condition: Condition,
        /// An encoded record.
        value: Option<Vec<u8>>,
        /// The hold that the record's chunks were put under.
        hold: Option<HoldId>,
    },
    /// Gets a record.
    Read(BucketId, String),
    /// Gets one page of one node's share of a listing.
    List(PageRequest),
    /// Stores a chunk's copies. Without a hold, nothing keeps it from being collected.
    PutChunk(ChunkInfo, Bytes, Option<HoldId>),
    /// Stores one more copy of a chunk, on this member of its negotiating group.
    CopyChunk(ChunkInfo, Bytes, NodeId),
    /// Gets a chunk, verified within this domain, or else within the one that its holder names.
    GetChunk(Option<DedupDomain>, ChunkId),
    /// Finds the nodes that hold a chunk.
    LocateChunk(ChunkId),
}

/// The page that [`Operation::List`] asks for.
#[derive(Clone, Debug)]
pub struct PageRequest {
    /// The map by which the listing was shared out among the nodes.
    pub epoch: Epoch,
    /// The node.
    pub node: NodeId,
    /// Its lane.
    pub lane: Lane,
    /// The bucket.
    pub bucket: BucketId,
    /// What the keys start with.
    pub prefix: String,
    /// Only keys after this one.
    pub after: Option<String>,
    /// The most items, at least 1.
    pub limit: u16,
}

/// What an operation yields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The cluster map.
    Map(Arc<ClusterMap>),
    /// A node's state.
    Status(Box<NodeStatus>),
    /// What a node has lost.
    Damage(Vec<Damage>),
    /// The leader will see to it, after this epoch.
    Scheduled(Epoch),
    /// A part of a report.
    Part {
        /// The checksum of the whole.
        checksum: u64,
        /// The length of the whole.
        length: u32,
        /// The part.
        part: Vec<u8>,
    },
    /// A committed write's outcome.
    Written(Outcome),
    /// A record and its version, if there is one.
    Value(Option<(Version, Bytes)>),
    /// Packed [`crate::wire::Listed`] items, and the key to go on after.
    Page(Vec<u8>, Option<String>),
    /// The nodes that hold a chunk.
    Holders(Members),
    /// A chunk.
    Chunk(Bytes),
}

/// Why an operation has no answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// No seed answered.
    Unreachable,
    /// This node didn't answer in time.
    Silent(NodeId),
    /// A node refused, for good or until time ran out.
    Refused(Refusal),
    /// No node of its negotiating group has the chunk.
    ChunkMissing(ChunkId),
    /// A write failed like this, but may still take effect.
    Unsettled(Box<Failure>),
    /// The cluster's map can't be used.
    BadMap(MapError),
    /// A listing has to be shared out anew.
    MapChanged,
    /// The upload was out of touch during a round of garbage collection, and its chunks may be gone.
    HoldLapsed,
    /// No voter answered as the leader.
    NoLeader,
    /// Garbage can't be collected.
    Hindered(Obstacle),
    /// A change of the nodes is refused.
    Objected(Objection),
}
