//! What an initiator can be asked to do, and what comes of it.

use crate::entry::Outcome;
use crate::hash::ChunkId;
use crate::ids::{BucketId, DedupDomain, Lane, NodeId, Version};
use crate::map::{ClusterMap, MapError, Members};
use crate::storage::ChunkInfo;
use crate::wire::{Condition, NodeStatus, Refusal};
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
    },
    /// Gets a record.
    Read(BucketId, String),
    /// Gets one page of one node's share of a listing.
    List(PageRequest),
    /// Stores a chunk's copies.
    PutChunk(ChunkInfo, Bytes),
    /// Gets a chunk, verified.
    GetChunk(DedupDomain, ChunkId),
    /// Finds the nodes that hold a chunk.
    LocateChunk(ChunkId),
}

/// The page that [`Operation::List`] asks for.
#[derive(Clone, Debug)]
pub struct PageRequest {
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
    Status(NodeStatus),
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
}
