//! What one search covers: the replicas, the writes, and the bounds on faults.

use bidcast_protocol::entry::{Outcome, Verdict};
use bidcast_protocol::hash::RecordKey;
use bidcast_protocol::ids::{BucketId, Call, ClusterId, NodeId, RequestId, Session, Version};
use bidcast_protocol::map::{ClusterMap, Member, Settings};
use bidcast_protocol::record::{Record, Summary};
use bidcast_protocol::wire::Condition;
use std::net::Ipv4Addr;

/// The key of every write and every get.
pub const KEY: RecordKey = RecordKey { bucket: BucketId(1), name: "key" };
/// The version of the write that the key starts with, unless the stores are blank.
pub const FIRST_VERSION: Version = Version(1);
pub const REPLICAS_MAX: usize = 3;
pub const WRITES_MAX: usize = 3;

/// What the stores hold at the start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// Nothing, so the replicas must join first.
    Blank,
    Tombstone,
    Value,
}

impl Start {
    pub fn outcome(self) -> Outcome {
        match self {
            Self::Blank => Outcome { version: Version(0), verdict: Verdict::Deleted },
            Self::Tombstone => Outcome { version: FIRST_VERSION, verdict: Verdict::Deleted },
            Self::Value => Outcome { version: FIRST_VERSION, verdict: Verdict::Stored },
        }
    }
}

/// A client's write. A client has one slot, so its later write supersedes its earlier one.
#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub client: u8,
    pub condition: Condition,
    pub is_delete: bool,
}

impl Write {
    pub const fn put(client: u8) -> Self {
        Self { client, condition: Condition::Always, is_delete: false }
    }

    pub const fn put_if_absent(client: u8) -> Self {
        Self { condition: Condition::Absent, ..Self::put(client) }
    }

    pub const fn put_if_version(client: u8, version: Version) -> Self {
        Self { condition: Condition::Version(version), ..Self::put(client) }
    }

    pub const fn delete(client: u8) -> Self {
        Self { is_delete: true, ..Self::put(client) }
    }
}

/// An assumption of the protocol that the harness breaks, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sabotage {
    DurableBeforeFlush,
    EmptyReports,
    RetryMemoryLostAtRestart,
    /// No commit reaches a secondary.
    CommitsNeverArrive,
}

#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    pub replicas: u8,
    pub start: Start,
    pub writes: &'static [Write],
    /// The most restarts of a single node.
    pub restarts: u8,
    /// The most power losses on all nodes at once.
    pub power_losses: u8,
    /// The most entries, over all logs, that repeat an earlier one of their log. A late copy of a
    /// message makes a replica log a committed entry again, so without a bound no search ends.
    pub repeats: usize,
    /// Whether gets that have to wait are followed to their answer, one at a time.
    pub has_waiting_gets: bool,
    /// Whether any number of inputs may come between two polls, as in a burst of datagrams.
    pub has_bursts: bool,
    /// Whether a write may reach a secondary at any time. If not, it comes just before its order,
    /// or never. Only the order looks at a staged write, so this spares states and loses little.
    pub has_early_staging: bool,
    pub value_bytes: usize,
    pub sabotage: Option<Sabotage>,
}

impl Scenario {
    /// No restarts or repeats, and a poll after each input.
    pub fn new(replicas: u8, start: Start, writes: &'static [Write]) -> Self {
        Self {
            replicas,
            start,
            writes,
            restarts: 0,
            power_losses: 0,
            repeats: 0,
            has_waiting_gets: false,
            has_bursts: false,
            has_early_staging: false,
            value_bytes: 1,
            sabotage: None,
        }
    }

    pub fn map(&self) -> ClusterMap {
        let member = |id: u8| Member {
            id: NodeId(id.into()),
            address: Ipv4Addr::new(10, 0, 0, id),
            failure_domain: id.to_string(),
        };
        let settings = Settings { replicas: self.replicas, ..Settings::default() };
        let members = (1..=self.replicas).map(member).collect();
        ClusterMap::founding(ClusterId::default(), settings, members).expect("a valid map")
    }

    /// The id of the write at index `write`, which is also its sequence number.
    pub fn request(&self, write: usize) -> RequestId {
        let session = Session([self.writes[write].client; 16]);
        RequestId { session, call: Call { slot: 0, sequence: write as u64 } }
    }

    /// The record that a put stores, or with `None` the one that the key starts with.
    pub fn value(&self, write: Option<usize>) -> Vec<u8> {
        let fill = write.map_or(u8::MAX, |write| u8::try_from(write).expect("few writes"));
        let summary = Summary { size: self.value_bytes as u64, modified_ms: 0 };
        Record { summary, inline: &vec![fill; self.value_bytes], ..Record::default() }.encode()
    }
}

/// The inverse of [`Scenario::request`].
pub fn write_of(request: RequestId) -> usize {
    usize::try_from(request.call.sequence).expect("it was an index")
}
