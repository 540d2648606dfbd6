//! Identifiers and counters.

use serde::{Deserialize, Serialize};
use std::fmt;

macro_rules! numbers {
    ($($(#[$doc:meta])* $name:ident($integer:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        pub struct $name(pub $integer);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }
    )*};
}

numbers! {
    /// An appliance.
    NodeId(u16);
    /// The number of a cluster map. Every change of the map raises it.
    Epoch(u32);
    /// How often a node's store has been opened. It tells a node's lives apart.
    Boot(u64);
    /// One store's unbroken memory. A blank disk, or an old image of one, gets a new one at random.
    Incarnation(u64);
    /// A write's place among the writes to its key. Later is greater; there are gaps.
    Version(u64);
    /// A bucket. The id is random, so a name that is used again names an empty bucket.
    BucketId(u64);
    /// The scope within which equal chunks are stored once.
    DedupDomain(u64);
    /// Names the key that authenticates a datagram.
    KeyId(u32);
    /// The keys that one replica set holds, by the index of that set.
    Partition(u16);
    /// A fixed slice of the hash space, below [`crate::limits::SHARD_COUNT`].
    Shard(u8);
    /// The shards behind one UDP port. One core serves all of a lane.
    Lane(u8);
}

impl BucketId {
    /// The bucket whose records describe all other buckets, by name.
    pub const CATALOG: Self = Self(0);
}

impl KeyId {
    /// The key that nodes use among themselves.
    pub const NODES: Self = Self(0);
    /// The key of the initiator within each node, which copies and reads chunks for repair.
    pub const ERRANDS: Self = Self(u32::MAX);
}

/// A cluster. Devices carry it, so that none is used by the wrong one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterId(pub [u8; 16]);

impl fmt::Display for ClusterId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

/// One life of one sender. It must be random: authentication nonces are unique only within it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Session(pub [u8; 16]);

impl Session {
    /// Another session, which is as fresh as this one.
    pub(crate) fn derive(self, purpose: &str, number: u8) -> Self {
        let hash = blake3::derive_key(purpose, &[&self.0[..], &[number]].concat());
        Self(std::array::from_fn(|at| hash[at]))
    }
}

/// An operation within its session. A slot carries one operation at a time, in rising sequence.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Call {
    /// The initiator's slot.
    pub slot: u16,
    /// Rises with every operation of the session.
    pub sequence: u64,
}

/// An operation, cluster-wide. A retry carries the same id.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct RequestId {
    /// The initiator's session.
    pub session: Session,
    /// The operation within it.
    pub call: Call,
}

/// One of a node's cores. The lanes are dealt to them in turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Core {
    /// Its number, from 0.
    pub index: u8,
    /// How many the node has: at least 1, and at most the cluster's lanes.
    pub count: u8,
}

impl Core {
    /// Each of `count` cores.
    pub fn all(count: u8) -> impl Iterator<Item = Self> {
        (0..count).map(move |index| Self { index, count })
    }

    /// The number of the core that serves `lane`.
    pub fn owner_of(self, lane: Lane) -> usize {
        (lane.0 % self.count).into()
    }

    /// Whether it serves `lane`.
    pub fn owns(self, lane: Lane) -> bool {
        self.owner_of(lane) == self.index.into()
    }

    /// Its first lane, which the answers to its own questions come to.
    pub fn home(self) -> Lane {
        Lane(self.index)
    }

    /// The place of `lane` among those of its core.
    pub fn rank(self, lane: Lane) -> usize {
        (lane.0 / self.count).into()
    }
}

/// A set of shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShardSet(pub u16);

impl ShardSet {
    /// Every shard.
    pub const ALL: Self = Self(u16::MAX);

    /// The members, in rising order.
    pub fn iter(self) -> impl Iterator<Item = Shard> {
        (0..crate::limits::SHARD_COUNT).filter(move |shard| self.0 >> shard & 1 == 1).map(Shard)
    }
}
