//! What a node says of itself.

use crate::hash::ChunkId;
use crate::ids::{Epoch, NodeId};
use crate::limits::MEMBERS_MAX;
use crate::storage::Usage;
use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

/// Whether a node can take writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Fitness {
    /// It can.
    #[default]
    Fit,
    /// It takes deletes only.
    Full,
    /// It has to remember so many recent requests that new ones must wait.
    Crowded,
    /// Its device has failed, or has stopped answering.
    Failed,
}

/// Why garbage can't be collected now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Obstacle {
    /// A partition can't say what is live without this node.
    #[error("some records can't be settled while node {0} is down")]
    Absent(NodeId),
    /// A record that may refer to chunks can't be read on this node.
    #[error("node {0} has a damaged record that may refer to chunks; put or delete that key")]
    Record(NodeId),
    /// This part of a manifest can't be read.
    #[error("chunk {0} of a manifest can't be read")]
    Manifest(ChunkId),
}

/// A node's state, for an operator.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeStatus {
    /// Its store.
    pub usage: Usage,
    /// Whether it can take writes.
    pub fitness: Fitness,
    /// A digest of its configuration.
    pub configuration: u64,
    /// The epoch of its map.
    pub epoch: Epoch,
    /// Its map has this life of it as up.
    pub is_admitted: bool,
    /// A majority of the voters has granted it a lease.
    pub is_leased: bool,
    /// Whether it is one of Raft's voters, with the memory that it has now.
    pub votes: bool,
    /// The node that it takes for Raft's leader.
    pub leader: Option<NodeId>,
    /// The first few peers that it has long been out of touch with.
    pub unreachable: ArrayVec<NodeId, MEMBERS_MAX>,
    /// Its background work.
    pub progress: Progress,
}

/// How far a node's background work has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// The partitions that it has yet to catch up in.
    pub partitions_behind: u32,
    /// The bytes of records and chunks that it has copied for repair and moves since it started.
    pub repaired_bytes: u64,
    /// How much it has surveyed, in percent, while some of its groups' copies are unaccounted for.
    pub survey_percent: Option<u8>,
    /// The chunks that its survey has found short of copies.
    pub chunks_short: u64,
    /// It has damage that it is still trying to mend.
    pub is_mending: bool,
    /// How much of a scrub is done, in percent.
    pub scrub_percent: Option<u8>,
    /// The operator's latest scrub that it has finished, by epoch.
    pub scrubbed: Epoch,
    /// It is freeing what a round of garbage collection has found dead.
    pub is_sweeping: bool,
    /// It is having chunks moved to even out its negotiating groups, or has yet to look.
    pub is_levelling: bool,
}
