//! Bidcast's formats and protocols, as state machines that do no I/O and are handed the time.
#![forbid(unsafe_code)]

mod auction;
pub mod auth;
pub mod codec;
mod collect;
pub mod consensus;
pub mod entry;
pub mod hash;
pub mod ids;
pub mod initiator;
pub mod limits;
pub mod manifest;
pub mod map;
pub mod membership;
pub mod nice;
pub mod node;
pub mod planted;
pub mod record;
mod repair;
mod replicast;
pub mod retry_memory;
pub mod storage;
pub mod text;
pub mod time;
pub mod units;
pub mod wire;

/// Property tests run the same cases every time.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
