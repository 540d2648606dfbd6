//! A voter and a holder: the shipping [`Grantor`], [`Attention`] and [`Tenant`], each on its own
//! clock, joined as `Membership` joins them.
//!
//! Their hashes hold ages in place of instants. States that differ only by a shift in time are
//! then one, so a search covers runs of any length.

use arrayvec::ArrayVec;
use bidcast_protocol::ids::{Epoch, NodeId};
use bidcast_protocol::membership::{Attention, Grantor, LEASE, PROMISE, Tenant};
use bidcast_protocol::time::{Duration, Instant};
use std::hash::{Hash, Hasher};

pub const VOTERS: usize = 3;
pub const MAJORITY: usize = 2;
pub const FIRST_EPOCH: Epoch = Epoch(1);
/// A running voter looks at its clock so often in one tick.
const LOOKS: u32 = 4;
const HOLDER: NodeId = NodeId(1);

#[derive(Clone, Debug)]
pub struct Voter {
    clock: Instant,
    attention: Attention,
    /// The time of attention at its last look.
    now: Instant,
    /// Its clock has moved since that look.
    is_paused: bool,
    grantor: Grantor,
    pub durable: Epoch,
    /// The last promise that it made, or had to assume at its start.
    promised: (Instant, Epoch),
}

impl Voter {
    pub fn start(durable: Epoch) -> Self {
        let (clock, mut attention) = (Instant(0), Attention::default());
        let now = attention.look(clock);
        let grantor = Grantor::new(now);
        Self {
            clock,
            attention,
            now,
            is_paused: false,
            grantor,
            durable,
            promised: (now, Epoch(0)),
        }
    }

    /// Lets `time` pass on its clock while it keeps looking.
    pub fn run(&mut self, time: Duration) {
        self.look();
        for _ in 0..LOOKS {
            self.clock = self.clock + time / LOOKS;
            self.look();
        }
    }

    /// Lets `time` pass on its clock while it doesn't look.
    pub fn pause(&mut self, time: Duration) {
        (self.clock, self.is_paused) = (self.clock + time, true);
    }

    pub fn look(&mut self) {
        (self.now, self.is_paused) = (self.attention.look(self.clock), false);
    }

    /// Returns whether it grants a heartbeat that was sent under `epoch`.
    pub fn hear(&mut self, epoch: Epoch) -> bool {
        self.look();
        let is_granted = self.grantor.grant(self.now, HOLDER, epoch, self.durable);
        if is_granted {
            self.promised = (self.now, epoch);
        }
        is_granted
    }

    pub fn fenced(&self) -> Epoch {
        self.grantor.fenced(self.now, self.durable)
    }
}

impl Hash for Voter {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let (age, epoch) = (self.now - self.promised.0, self.promised.1);
        let promise = (age < PROMISE).then_some((age, epoch));
        (self.is_paused, self.durable, promise, self.fenced()).hash(state);
    }
}

#[derive(Clone, Debug)]
pub struct Holder {
    pub clock: Instant,
    pub epoch: Epoch,
    tenant: Tenant,
    /// The stamp and the epoch of each heartbeat that may still arrive, oldest first. It sends one
    /// at each tick and for each new map. Of those too old to give a lease, only the last is kept.
    pub heartbeats: ArrayVec<(Instant, Epoch), 12>,
    /// The latest stamp that each voter has granted.
    granted: [Instant; VOTERS],
}

impl Holder {
    pub fn new() -> Self {
        let clock = Instant(0) + LEASE;
        let (tenant, granted) = (Tenant::new(MAJORITY), [Instant(0); _]);
        let heartbeats = [(clock, FIRST_EPOCH)].into_iter().collect();
        Self { clock, epoch: FIRST_EPOCH, tenant, heartbeats, granted }
    }

    pub fn run(&mut self, time: Duration) {
        self.clock = self.clock + time;
        self.heartbeats.push((self.clock, self.epoch));
        while self.heartbeats[1].0 + LEASE <= self.clock {
            self.heartbeats.remove(0);
        }
    }

    pub fn adopt(&mut self, epoch: Epoch) {
        self.epoch = epoch;
        self.run(Duration::ZERO);
    }

    pub fn note_grant(&mut self, voter: usize, asked: Instant) {
        self.tenant.granted(voter, asked);
        self.granted[voter] = self.granted[voter].max(asked);
    }

    pub fn is_leased(&self) -> bool {
        self.clock < self.tenant.lease_end()
    }

    /// The age of a stamp, as far as it matters.
    fn age(&self, stamp: Instant) -> Duration {
        (self.clock - stamp).min(LEASE)
    }

    pub fn grant_age(&self, voter: usize) -> Duration {
        self.age(self.granted[voter])
    }
}

/// Leaves out the grants, which are hashed with their voters.
impl Hash for Holder {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.epoch, self.tenant.lease_end() - self.clock).hash(state);
        self.heartbeats.iter().for_each(|&(stamp, epoch)| (self.age(stamp), epoch).hash(state));
    }
}
