//! The experiments of the Replicast and NICE papers.
//!
//! Bidcast's figures come from the shipping code in a [`crate::World`]. The schemes that the papers
//! compare themselves with are models, on the same links and disks.

mod baseline;
mod loader;
pub mod nice;
pub mod replicast;
mod tally;

pub use baseline::Scheme;
