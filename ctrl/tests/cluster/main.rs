//! Real dev clusters, driven through `ctrl` as a user would. Each test has its own, in its own
//! network namespaces. They need the `appliance` that `cargo build --workspace` makes.

mod collection;
mod commands;
mod failover;
mod faults;
mod folders;
mod harness;
mod repair;
mod round_trip;
mod store;
mod switches;
mod traffic;
