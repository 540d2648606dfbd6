//! Faults that a switch makes on purpose, where no cable exists to make them in.

/// What to drop. Ports go by their numbers.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Faults {
    /// Ports that neither receive nor send, and keep their links.
    pub isolated: Vec<u32>,
    /// Nothing that comes in by the first port leaves by the second.
    pub cuts: Vec<(u32, u32)>,
    /// The share of frames, from 0 to 1, that are lost as they leave. Each copy has its own luck.
    pub loss: f64,
}

/// Faults in force.
pub(super) struct Sieve {
    faults: Faults,
    random: fastrand::Rng,
}

impl Sieve {
    /// Nothing, if there are no faults.
    pub fn new(faults: Faults, seed: u64) -> Option<Self> {
        let random = fastrand::Rng::with_seed(seed);
        (faults != Faults::default()).then_some(Self { faults, random })
    }

    pub fn admits(&self, port: u32) -> bool {
        !self.faults.isolated.contains(&port)
    }

    pub fn passes(&mut self, from: u32, to: u32) -> bool {
        let Faults { cuts, loss, .. } = &self.faults;
        self.admits(to) && !cuts.contains(&(from, to)) && self.random.f64() >= *loss
    }
}
