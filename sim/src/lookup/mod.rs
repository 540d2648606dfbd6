//! MetaFlow's lookup tree at the size of a data centre, and the lookups that it competes with.
//!
//! The controller and the switches are the shipping ones. The servers are stand-ins, which answer
//! ARP and note what reaches them.

mod chord;
mod comparison;
mod datacentre;
mod frames;
mod layout;

pub use comparison::{Comparison, Costs, Tally};
pub use datacentre::{Arrival, Datacentre, Walk, lookup_rules};
pub use layout::Layout;
