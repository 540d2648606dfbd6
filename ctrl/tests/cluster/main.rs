//! Real dev clusters, driven through `ctrl` as a user would. Each test has its own, in its own
//! network namespaces. They need the `appliance` that `cargo build --workspace` makes.

mod balance;
mod collection;
mod commands;
mod cores;
mod failover;
mod faults;
mod folders;
mod growth;
mod harness;
mod lookup;
mod memif;
mod removal;
mod repair;
mod round_trip;
mod store;
mod switches;
mod traffic;

#[path = "../chaos/clients.rs"]
mod clients;
#[path = "../chaos/generation.rs"]
mod generation;
#[path = "../chaos/keepsakes.rs"]
mod keepsakes;
#[path = "../chaos/tally.rs"]
mod tally;
#[path = "../chaos/workload.rs"]
mod workload;
