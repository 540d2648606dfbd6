//! Frames, datagrams and correctly signed messages, into a host stack, nodes and an initiator.
//!
//! An input's first byte picks `frames`, or the shape of a cluster. The rest is steps.

mod frames;
mod operations;
mod script;
mod seeds;
mod signing;
mod tap;

use crate::{Reach, Target};

/// The target.
pub const TARGET: Target = Target { name: "wire", seeds: seeds::all, exercise };

/// A first byte from here on picks `frames`.
const FRAMES: u8 = 0xc0;

fn exercise(input: &[u8], reach: &mut Reach) {
    match input {
        [shape, steps @ ..] if *shape >= FRAMES => frames::run(*shape, steps, reach),
        [shape, steps @ ..] => script::run(*shape, steps, reach),
        [] => {}
    }
}
