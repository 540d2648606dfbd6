//! The table of learned addresses.

use bidcast_packet::MacAddress;
use bidcast_protocol::time::{Duration, Instant};
use rustc_hash::FxHashMap;

/// The most addresses, over all VLANs. Frames for any more are flooded.
pub(super) const CAPACITY: usize = 8192;
/// How long an address is remembered after its last frame.
pub(super) const AGEING: Duration = Duration::from_secs(300);
const SWEEP_EVERY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
struct Entry {
    port: u32,
    expires: Instant,
}

/// The port behind which each station was last heard.
#[derive(Debug)]
pub(super) struct Addresses {
    entries: FxHashMap<u64, Entry>,
    sweep_at: Instant,
}

fn key(vlan: u16, MacAddress([a, b, c, d, e, f]): MacAddress) -> u64 {
    u64::from(vlan) << 48 | u64::from_be_bytes([0, 0, a, b, c, d, e, f])
}

impl Addresses {
    pub(super) fn new() -> Self {
        // At most half full, the map reclaims removed entries in place and never allocates again.
        let entries = FxHashMap::with_capacity_and_hasher(2 * CAPACITY, Default::default());
        Self { entries, sweep_at: Instant::default() }
    }

    pub(super) fn learn(&mut self, now: Instant, vlan: u16, address: MacAddress, port: u32) {
        let (key, entry) = (key(vlan, address), Entry { port, expires: now + AGEING });
        if let Some(known) = self.entries.get_mut(&key) {
            *known = entry;
        } else if self.entries.len() < CAPACITY {
            self.entries.insert(key, entry);
        }
    }

    pub(super) fn port_of(&self, now: Instant, vlan: u16, address: MacAddress) -> Option<u32> {
        let entry = self.entries.get(&key(vlan, address))?;
        (now < entry.expires).then_some(entry.port)
    }

    /// Forgets every address behind `port`.
    pub(super) fn forget(&mut self, port: u32) {
        self.entries.retain(|_, entry| entry.port != port);
    }

    /// Frees the room of expired entries if it is time to, and returns the next such time.
    pub(super) fn sweep(&mut self, now: Instant) -> Instant {
        if now >= self.sweep_at {
            self.entries.retain(|_, entry| now < entry.expires);
            self.sweep_at = now + SWEEP_EVERY;
        }
        self.sweep_at
    }
}
