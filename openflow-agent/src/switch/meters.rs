//! The meter table: a token bucket for each band.

use std::cell::Cell;
use std::collections::BTreeMap;

use bidcast_protocol::time::{Instant, nanos};

use super::count;
use super::frame::MAX_FRAME_BYTES;
use crate::codec::{Band, BandKind, Counts, Error, Meter, MeterStats};

/// The most bands in a meter.
pub(super) const MAX_BANDS: u8 = 8;
/// The tokens in a packet or a kilobit. A rate is then the tokens that a nanosecond brings.
const UNIT: u64 = 1_000_000_000;
const TOKENS_PER_BYTE: u64 = 8 * UNIT / 1000;

struct BandState {
    capacity: u64,
    tokens: Cell<u64>,
    counts: Cell<Counts>,
}

pub(super) struct MeterEntry {
    pub meter: Meter,
    bands: Vec<BandState>,
    filled: Cell<Instant>,
    counts: Cell<Counts>,
    added: Instant,
}

impl MeterEntry {
    fn new(now: Instant, meter: Meter) -> Self {
        let state = |band: &Band| {
            let capacity = match (meter.flags & Meter::BURST, meter.flags & Meter::PKTPS) {
                // A second's worth, and enough for any one frame.
                (0, 0) => {
                    (u64::from(band.rate) * UNIT).max(MAX_FRAME_BYTES as u64 * TOKENS_PER_BYTE)
                }
                (0, _) => u64::from(band.rate) * UNIT,
                _ => u64::from(band.burst) * UNIT,
            };
            BandState { capacity, tokens: Cell::new(capacity), counts: Cell::default() }
        };
        let bands = meter.bands.iter().map(state).collect();
        Self { meter, bands, filled: Cell::new(now), counts: Cell::default(), added: now }
    }

    /// Measures a packet, and returns what the highest band that it exceeds does to it.
    pub fn measure(&self, now: Instant, bytes: usize) -> Option<BandKind> {
        count(&self.counts, bytes);
        let elapsed = nanos(now - self.filled.replace(now));
        let by_packet = self.meter.flags & Meter::PKTPS != 0;
        let cost = if by_packet { UNIT } else { bytes as u64 * TOKENS_PER_BYTE };
        let exceeded = self.meter.bands.iter().zip(&self.bands).filter(|(band, state)| {
            let earned = elapsed.saturating_mul(band.rate.into());
            let tokens = state.tokens.get().saturating_add(earned).min(state.capacity);
            state.tokens.set(tokens.checked_sub(cost).unwrap_or(tokens));
            tokens < cost
        });
        let (band, state) = exceeded.max_by_key(|(band, _)| band.rate)?;
        count(&state.counts, bytes);
        Some(band.kind)
    }

    pub fn stats(&self, now: Instant, flows: u32) -> MeterStats {
        let bands = self.bands.iter().map(|band| band.counts.get()).collect();
        let (id, counts) = (self.meter.id, self.counts.get());
        MeterStats { id, flows, counts, duration: now - self.added, bands }
    }
}

pub(super) struct Meters {
    pub entries: BTreeMap<u32, MeterEntry>,
    capacity: usize,
}

impl Meters {
    pub const FLAGS: u16 = Meter::KBPS | Meter::PKTPS | Meter::BURST | Meter::STATS;

    pub fn new(capacity: usize) -> Self {
        Self { entries: BTreeMap::new(), capacity }
    }

    /// Adds or replaces a meter.
    pub fn set(&mut self, now: Instant, meter: Meter, is_new: bool) -> Result<(), Error> {
        let Meter { id, flags, bands } = &meter;
        let (exists, both_units) = (self.entries.contains_key(id), Meter::KBPS | Meter::PKTPS);
        let has_bursts = flags & Meter::BURST != 0;
        let faults = [
            (!(1..=Meter::MAX).contains(id), Error::METER_INVALID_METER),
            (flags & !Self::FLAGS != 0 || flags & both_units == both_units, Error::METER_BAD_FLAGS),
            (bands.len() > MAX_BANDS.into(), Error::METER_OUT_OF_BANDS),
            (bands.iter().any(|band| band.rate == 0), Error::METER_BAD_RATE),
            (has_bursts && bands.iter().any(|band| band.burst == 0), Error::METER_BAD_BURST),
            (is_new && exists, Error::METER_EXISTS),
            (!is_new && !exists, Error::METER_UNKNOWN_METER),
            (is_new && self.entries.len() >= self.capacity, Error::METER_OUT_OF_METERS),
        ];
        if let Some((_, error)) = faults.into_iter().find(|(applies, _)| *applies) {
            return Err(error);
        }
        self.entries.insert(*id, MeterEntry::new(now, meter));
        Ok(())
    }
}
