//! Bidcast's deterministic simulator.
//!
//! A [`World`] runs the appliance's own engine, host stack and store, and the client library, on a
//! simulated switch and simulated disks, in simulated time. Computing takes no time in it. All
//! chance comes from one seed, so a seed replays a run exactly.
#![forbid(unsafe_code)]

mod agenda;
mod appliance;
mod audit;
mod clock;
mod faults;
mod history;
pub mod lookup;
mod network;
mod operator;
pub mod papers;
mod register;
mod reshape;
pub mod rig;
mod scenario;
mod setup;
mod station;
mod storm;
mod switches;
mod workload;
mod world;

pub use appliance::SimNode;
pub use clock::Timer;
pub use faults::Machine;
pub use history::{Action, Demand, History, Value, Violation};
pub use network::{Traffic, Weather};
pub use scenario::{Report, run};
pub use setup::Setup;
pub use switches::Wiring;
pub use workload::content;
pub use world::World;
