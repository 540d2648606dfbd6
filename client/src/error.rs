//! What can go wrong.

use bidcast_protocol::codec::FormatError;
use bidcast_protocol::hash::ChunkId;
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::initiator::Failure;
use bidcast_protocol::map::{MapError, Objection};
use bidcast_protocol::wire::{Obstacle, Refusal};
use std::io;

/// Why an operation failed. Names and keys are quoted and escaped in the messages.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The configuration is missing or wrong.
    #[error("{0}")]
    Config(String),
    /// A name, a key, a range or metadata breaks a rule.
    #[error("{0}")]
    Invalid(String),
    /// There is no such bucket.
    #[error("bucket {0:?} not found")]
    NoSuchBucket(String),
    /// There is no such key.
    #[error("key {0:?} not found")]
    NoSuchKey(String),
    /// The bucket is there already.
    #[error("bucket {0:?} already exists")]
    BucketExists(String),
    /// The bucket still has objects.
    #[error("bucket {0:?} is not empty")]
    BucketNotEmpty(String),
    /// The condition on this key did not hold, and nothing changed.
    #[error("the condition on key {0:?} was not met")]
    ConditionFailed(String),
    /// The cluster could not be reached at all.
    #[error("the cluster is unreachable: {0}")]
    Unreachable(String),
    /// A node that is needed doesn't answer, or doesn't serve.
    #[error("node {0} is needed and is unavailable")]
    Unavailable(NodeId),
    /// The node that answered is starting, or is cut off with a minority.
    #[error("node {0} can't reach a majority of the cluster's voters, so it serves nothing")]
    NoLease(NodeId),
    /// No node leads the cluster.
    #[error("the cluster has no leader: a majority of its voters is needed")]
    NoLeader,
    /// The client was out of touch while garbage was collected, so its chunks may be gone.
    #[error("the upload was out of touch during a garbage collection, and must start again")]
    UploadLapsed,
    /// Garbage can't be collected now.
    #[error("garbage can't be collected: {0}")]
    Hindered(Obstacle),
    /// A change of the nodes is refused.
    #[error("{0}")]
    Objected(Objection),
    /// The cluster map has changed under a page of a listing. [`crate::Listing`] gets over that.
    #[error("the cluster map has changed")]
    MapChanged,
    /// A write to the key waits for a replica, so its value can't be known.
    #[error("a write to the key is undecided, because one of its replicas is unavailable")]
    Undecided,
    /// The cluster had no capacity for the operation until time ran out.
    #[error("the cluster is too busy")]
    Busy,
    /// A node has no room.
    #[error("the store is full on node {0}")]
    Full(NodeId),
    /// A node's device reported an error.
    #[error("the device of node {0} has failed")]
    DeviceFailed(NodeId),
    /// No copy passed its checksum.
    #[error("no good copy was found; the one on node {0} fails its checksum")]
    Corrupt(NodeId),
    /// No node has one of the object's chunks.
    #[error("chunk {0} of the object is on no node")]
    ChunkMissing(ChunkId),
    /// A write was sent, and its answer never came. It may yet take effect.
    #[error("{0}; the write may or may not take effect")]
    OutcomeUnknown(Box<Error>),
    /// What the cluster holds can't be read by this build.
    #[error(transparent)]
    Format(#[from] FormatError),
    /// The cluster's map can't be used.
    #[error("the cluster map is unusable: {0}")]
    Map(MapError),
    /// A node's answer doesn't fit the request.
    #[error("a node's answer doesn't fit the request")]
    UnexpectedAnswer,
    /// The connection's driver has stopped.
    #[error("the connection is closed")]
    Closed,
    /// A socket, or the caller's reader or writer, failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Unreachable => {
                Self::Unreachable("no seed answered. Nodes also stay silent to a wrong key".into())
            }
            Failure::Silent(node) => Self::Unavailable(node),
            Failure::ChunkMissing(id) => Self::ChunkMissing(id),
            Failure::Unsettled(cause) => Self::OutcomeUnknown(Box::new((*cause).into())),
            Failure::BadMap(error) => Self::Map(error),
            Failure::MapChanged => Self::MapChanged,
            Failure::HoldLapsed => Self::UploadLapsed,
            Failure::NoLeader => Self::NoLeader,
            Failure::Hindered(obstacle) => Self::Hindered(obstacle),
            Failure::Objected(objection) => Self::Objected(objection),
            Failure::Refused(refusal) => match refusal {
                Refusal::Busy | Refusal::WrongEpoch | Refusal::NoReservation => Self::Busy,
                Refusal::Invalid => {
                    Self::Invalid("the request breaks a limit of the cluster".into())
                }
                Refusal::Full(node) => Self::Full(node),
                Refusal::Unavailable(node) => Self::Unavailable(node),
                Refusal::DeviceFailed(node) => Self::DeviceFailed(node),
                Refusal::Corrupt(node) => Self::Corrupt(node),
                Refusal::NoLease(node) => Self::NoLease(node),
                Refusal::Undecided => Self::Undecided,
            },
        }
    }
}
