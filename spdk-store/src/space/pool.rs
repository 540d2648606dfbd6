//! The one thing that a node's cores share: which segments are free, and how much room is spoken
//! for. A core writes to it about once for each segment that it fills or frees, and never waits.

use crate::format::{Segment, Volume};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64};

/// What the cores know together about one segment.
#[derive(Default)]
pub struct Common {
    /// A bit for each core that has something in it. Only a segment that was filled before the
    /// number of cores changed has more than one.
    holders: AtomicU16,
    /// For such a segment, the live bytes of all of them.
    pub live_bytes: AtomicU64,
    /// For such a segment, whether one of them has begun to compact it.
    pub is_begun: AtomicBool,
}

pub struct Pool {
    pub volume: Volume,
    segments: Vec<Common>,
    /// The free segments of each device.
    free: Vec<AtomicU32>,
    /// The sum over the cores of the room that their contents would take if they were compact.
    pub claimed_bytes: AtomicU64,
    /// The sum over the cores of the free room that their next checkpoints need.
    pub checkpoint_bytes: AtomicU64,
}

impl Pool {
    /// A pool in which every segment is free.
    pub fn new(volume: Volume) -> Self {
        let segments = (0..volume.geometry.segment_count).map(|_| Common::default()).collect();
        let free = volume.devices.iter().map(|it| AtomicU32::new(it.end - it.start)).collect();
        let (claimed_bytes, checkpoint_bytes) = Default::default();
        Self { volume, segments, free, claimed_bytes, checkpoint_bytes }
    }

    pub fn common(&self, segment: Segment) -> &Common {
        &self.segments[segment.0 as usize]
    }

    pub fn holders(&self, segment: Segment) -> u16 {
        self.common(segment).holders.load(SeqCst)
    }

    pub fn free_bytes(&self) -> u64 {
        let segments: u64 = self.free.iter().map(|it| u64::from(it.load(SeqCst))).sum();
        segments * self.volume.geometry.segment_bytes
    }

    /// Notes that recovery found something of `holder` in a segment.
    pub fn claim(&self, segment: Segment, holder: u16) {
        if self.common(segment).holders.fetch_or(holder, SeqCst) == 0 {
            self.free_count(segment).fetch_sub(1, SeqCst);
        }
    }

    /// The first free segment of `device` from `from` on, going round.
    pub fn take(&self, device: usize, from: u32, holder: u16) -> Option<Segment> {
        self.free[device].fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1)).ok()?;
        let all = self.volume.devices[device].clone();
        (from..all.end).chain(all.cycle()).map(Segment).find(|&segment| {
            let holders = &self.common(segment).holders;
            holders.load(SeqCst) == 0 && holders.compare_exchange(0, holder, SeqCst, SeqCst).is_ok()
        })
    }

    /// Leaves a segment to its other holders. If it has none, `holder` keeps it and gets `false`.
    pub fn leave(&self, segment: Segment, holder: u16) -> bool {
        let without = |holders| (holders != holder).then_some(holders & !holder);
        self.common(segment).holders.fetch_update(SeqCst, SeqCst, without).is_ok()
    }

    /// Frees a segment that has one holder.
    pub fn give_back(&self, segment: Segment) {
        self.common(segment).holders.store(0, SeqCst);
        self.free_count(segment).fetch_add(1, SeqCst);
    }

    fn free_count(&self, segment: Segment) -> &AtomicU32 {
        &self.free[self.volume.device_of(segment).expect("only a usable segment is ever held")]
    }
}
