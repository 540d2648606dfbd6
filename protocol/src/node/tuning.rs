//! The settings of one node's background work.

use crate::time::{Duration, Rate};

/// How eagerly a node repairs, scrubs, collects and auctions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tuning {
    /// The most that repair and scrubbing move while the node is idle. An eighth of it is left to
    /// them while it serves clients.
    pub repair_rate: Rate,
    /// How long a node is down before its chunks are copied to others.
    pub repair_delay: Duration,
    /// The running time between two scrubs.
    pub scrub_interval: Duration,
    /// The time between two rounds of garbage collection, while this node leads.
    pub collect_interval: Duration,
    /// How long a node is down before it is auctioned away, while this node leads.
    pub grace_period: Duration,
    /// A partition with more records is split, while this node leads.
    pub partition_records: u64,
    /// No partition counts as hot below this many requests a second on one node.
    pub hot_rate: u32,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            repair_rate: Rate(1 << 30),
            repair_delay: Duration::from_secs(60),
            scrub_interval: Duration::from_secs(7 * 24 * 3600),
            collect_interval: Duration::from_secs(3600),
            grace_period: Duration::from_secs(600),
            partition_records: 1_000_000,
            hot_rate: 5000,
        }
    }
}
