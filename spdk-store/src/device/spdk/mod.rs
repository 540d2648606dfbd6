//! An NVMe namespace behind SPDK's user-space driver, over PCIe or NVMe/TCP.
//!
//! A [`Controller`] hands out one [`SpdkDevice`] for each core. A device polls a queue pair of its
//! own. Whatever may block (keep-alives, resets, the claim on a shared namespace) is left to one
//! thread, the keeper. DPDK must have been started first: SPDK uses the ports' EAL.
//!
//! A *session* is the time from one reset of the controller to the next. `docs/spdk.md` says what
//! a reset does to commands.

#![allow(unsafe_code, reason = "this is the safe wrapper")]

mod address;
mod cache;
mod connection;
mod controller;
mod environment;
mod error;
mod exchange;
mod keeper;
mod memory;
mod pace;
mod pair;
mod queue;
mod reservation;
mod task;

pub use address::TransportId;
pub use controller::{Controller, ControllerConfig};
pub use error::SpdkError;
pub use memory::DmaMemory;
pub use queue::SpdkDevice;
