//! Fuzz targets for one rule: nothing from the network or a disk may cause a panic, a hang or an
//! unbounded allocation. `docs/testing.md` has the commands.

mod cluster;
pub mod device;
mod input;
pub mod manifest;
mod samples;
pub mod switch;
pub mod wire;

use std::collections::BTreeSet;

/// The most memory that one input may hold at a time, touched or not. Without a sanitizer,
/// libFuzzer sees only what is touched.
const MEMORY_BYTES_MAX: u64 = 256 << 20;

/// Every target.
pub const TARGETS: [Target; 5] =
    [wire::TARGET, manifest::TARGET, device::TARGET, switch::OPENFLOW, switch::FRAME];

/// The landmarks that an input has reached, by name.
pub type Reach = BTreeSet<&'static str>;

/// A way to turn any bytes into input for the product. Equal bytes give equal runs.
pub struct Target {
    /// The name of its binary.
    pub name: &'static str,
    /// Makes the inputs that a corpus starts with.
    pub seeds: fn() -> Vec<Vec<u8>>,
    exercise: fn(&[u8], &mut Reach),
}

impl Target {
    /// Runs one input.
    ///
    /// # Panics
    /// If the product breaks the rule.
    pub fn run(&self, input: &[u8]) -> Reach {
        let mut reach = Reach::new();
        let memory = allocation_counter::measure(|| (self.exercise)(input, &mut reach));
        assert!(memory.bytes_max <= MEMORY_BYTES_MAX, "it took {} bytes", memory.bytes_max);
        reach
    }
}
