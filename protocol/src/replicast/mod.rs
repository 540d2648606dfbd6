//! Replicast: chunks go to the targets that bid the earliest window.
//!
//! This module is the target's side, and what both sides share. The initiator's side is in
//! [`crate::initiator`].

mod calendar;
mod device_load;
pub(crate) mod frames;
pub(crate) mod selection;
mod target;

pub(crate) use target::Target;
