//! Messages about meters.

use std::time::Duration;

use super::wire::{Reader, Wire, item, pad, sized};
use super::{Counts, Error};

/// What a band does to the packets above its rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BandKind {
    /// Drops them.
    Drop,
    /// Raises the drop precedence of their DSCP by this much.
    DscpRemark(u8),
}

/// A rate, and what happens above it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Band {
    /// What happens.
    pub kind: BandKind,
    /// In kilobits or packets per second, by the meter's flags.
    pub rate: u32,
    /// In kilobits or packets, if the meter has [`Meter::BURST`].
    pub burst: u32,
}

impl Wire for Band {
    fn put(&self, out: &mut Vec<u8>) {
        let (kind, levels) = match self.kind {
            BandKind::Drop => (1, 0),
            BandKind::DscpRemark(levels) => (2, levels),
        };
        item(out, kind, |out| {
            [self.rate, self.burst].put(out);
            levels.put(out);
        });
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let (kind, mut body) = reader.item(Error::REQUEST_BAD_LEN)?;
        let [rate, burst] = body.get()?;
        let [levels, ..]: [u8; 4] = body.get()?;
        let kind = match kind {
            1 => BandKind::Drop,
            2 => BandKind::DscpRemark(levels),
            _ => return Err(Error::METER_BAD_BAND),
        };
        body.finish(Self { kind, rate, burst })
    }
}

record! {
    /// A meter, as a switch describes it.
    Meter [sized REQUEST_BAD_LEN] {
        /// The constants of this type.
        flags: u16,
        /// Its id, from 1.
        id: u32,
        /// Its bands.
        bands: Vec<Band>,
    }
}

impl Meter {
    /// Rates are in kilobits per second.
    pub const KBPS: u16 = 1;
    /// Rates are in packets per second.
    pub const PKTPS: u16 = 2;
    /// The bands' burst sizes count.
    pub const BURST: u16 = 4;
    /// Keep statistics.
    pub const STATS: u16 = 8;
    /// The highest id of a meter.
    pub const MAX: u32 = 0xffff_0000;
    /// The id of every meter, in a delete or a request.
    pub const ALL: u32 = 0xffff_ffff;
}

choice! {
    /// What a [`MeterMod`] does.
    MeterCommand: u16, else METER_BAD_COMMAND {
        /// Adds a meter that isn't there.
        Add = 0,
        /// Replaces one that is.
        Modify = 1,
        /// Removes a meter, and the rules that use it.
        Delete = 2,
    }
}

record! {
    /// A change to the meters.
    MeterMod {
        /// What to do.
        command: MeterCommand,
        /// The constants of [`Meter`].
        flags: u16,
        /// The meter's id. A delete may name [`Meter::ALL`].
        id: u32,
        /// The meter's bands.
        bands: Vec<Band>,
    }
}

/// A meter's counters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MeterStats {
    /// Which meter.
    pub id: u32,
    /// The rules that use it.
    pub flows: u32,
    /// What it has been given.
    pub counts: Counts,
    /// Its age.
    pub duration: Duration,
    /// What each band has acted on.
    pub bands: Vec<Counts>,
}

impl Wire for MeterStats {
    fn put(&self, out: &mut Vec<u8>) {
        self.id.put(out);
        sized(out, 4, |out| {
            pad(out, 6);
            self.flows.put(out);
            self.counts.put(out);
            self.duration.put(out);
            self.bands.put(out);
        });
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let id = reader.get()?;
        let mut body = reader.sized(6, Error::REQUEST_BAD_LEN)?;
        body.skip(6)?;
        let (flows, counts, duration) = (body.get()?, body.get()?, body.get()?);
        Ok(Self { id, flows, counts, duration, bands: body.get()? })
    }
}
