//! What a simulated disk is like: its make, its speed and its faults.

#[cfg(doc)]
use super::Device;
use bidcast_protocol::time::{Duration, Rate};

/// How long a simulated disk takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Speed {
    /// What each command takes after its bytes have moved. Commands overlap in this.
    pub latency: Duration,
    /// Up to this much more, at random, so that commands finish out of order.
    pub jitter: Duration,
    /// The rate at which bytes move, for one command at a time.
    pub bandwidth: Rate,
}

impl Speed {
    /// Every command is due as soon as it has started.
    pub const INSTANT: Self =
        Self { latency: Duration::ZERO, jitter: Duration::ZERO, bandwidth: Rate(u64::MAX) };
}

/// The make of a simulated disk.
#[derive(Clone, Copy, Debug)]
pub struct MemoryOptions {
    /// Its size. Only what is written takes memory.
    pub size_bytes: u64,
    /// Decides jitter, and what a crash keeps.
    pub seed: u64,
    /// The unit of transfers and of tearing.
    pub sector_bytes: u32,
    /// See [`Device::queue_depth`].
    pub queue_depth: usize,
    /// See [`Device::first_write_is_slow`]. It is only reported, not simulated.
    pub first_write_is_slow: bool,
}

/// A way in which a simulated disk misbehaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Reads fail.
    Reads,
    /// Reads that take in the byte at this offset fail.
    BadSector(u64),
    /// Writes fail, though they may reach the cache.
    Writes,
    /// Writes take their time and succeed, but leave nothing, and so take no memory. Durable writes
    /// work.
    IgnoredWrites,
    /// Flushes and durable writes fail.
    Flushes,
    /// Flushes and durable writes succeed, but leave the data in the cache.
    IgnoredFlushes,
    /// Flushes succeed, but leave the data in the cache. Durable writes work.
    IgnoredFlushCommands,
    /// No command finishes for a poll until the fault is lifted. Blocking waits, which take no
    /// simulated time, are not held up.
    Stall,
}
