//! One core's segments: what is live in each, and what else keeps it from being freed.

mod budget;
mod pool;
mod survey;

pub use budget::{Budget, CheckpointNeeds, Pressure};
pub use pool::Pool;
pub use survey::Victim;

use crate::format::chunk::{Span, StoredChunk};
use crate::format::{Geometry, Segment};
use crate::index::Slot;
use bidcast_protocol::hash::ChunkId;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// What a segment is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Log,
    Chunks,
    Pages,
}

/// What keeps a segment besides live data.
#[derive(Clone, Copy, Debug)]
pub enum Hold {
    /// It is being filled, or has an undecided entry, a chunk on its way or a current page.
    Use,
    /// Recovery would read it. The next checkpoint ends that.
    Replay,
    /// It is being read.
    Read,
}

#[derive(Clone, Default)]
struct State {
    /// `None` if this core has nothing in it.
    kind: Option<Kind>,
    /// The room that its current records or chunks would take elsewhere.
    live_bytes: u64,
    holds: [u32; 3],
    /// Other cores had something in it when the store was opened.
    is_shared: bool,
    /// Compaction could not empty it, and doesn't try again.
    is_stuck: bool,
    /// The chunks that were put in it, current or not.
    chunks: Vec<ChunkId>,
}

pub struct Space {
    pool: Arc<Pool>,
    /// This core's bit in the pool.
    holder: u16,
    states: Vec<State>,
    live_bytes: u64,
    /// For each device, where to look for a free segment.
    cursors: Vec<u32>,
    /// For each device, the segment that its next chunk starts in, and how much of that is used.
    filling: Vec<Option<(Segment, u64)>>,
    /// The devices take turns, for chunks and for everything else.
    chunk_turn: usize,
    turn: usize,
    /// Segments that nothing in memory needs any more. The device may not know that yet.
    emptied: Vec<Segment>,
    /// Shared segments that this core has compacted and others may not have.
    vacated: Vec<Segment>,
    /// Whether a survey might find something that the last one didn't.
    has_news: bool,
}

impl Space {
    pub fn new(pool: Arc<Pool>, core: usize) -> Self {
        let devices = &pool.volume.devices;
        Self {
            holder: 1 << core,
            states: vec![State::default(); pool.volume.geometry.segment_count as usize],
            live_bytes: 0,
            cursors: devices.iter().map(|range| range.start).collect(),
            filling: vec![None; devices.len()],
            chunk_turn: 0,
            turn: 0,
            emptied: Vec::new(),
            vacated: Vec::new(),
            has_news: true,
            pool,
        }
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    pub fn shared_pool(&self) -> Arc<Pool> {
        Arc::clone(&self.pool)
    }

    pub fn geometry(&self) -> Geometry {
        self.pool.volume.geometry
    }

    /// The room that all current records and chunks would take if they were packed.
    pub fn live_bytes(&self) -> u64 {
        self.live_bytes
    }

    pub fn live_bytes_in(&self, segment: Segment) -> u64 {
        self.states[segment.0 as usize].live_bytes
    }

    pub fn is_shared(&self, segment: Segment) -> bool {
        self.states[segment.0 as usize].is_shared
    }

    pub fn chunks_in(&self, segment: Segment) -> &[ChunkId] {
        &self.states[segment.0 as usize].chunks
    }

    /// Notes what recovery found in a segment. `None` means that it can't be there.
    pub fn claim(&mut self, segment: Segment, kind: Kind) -> Option<()> {
        let known = &mut self.states.get_mut(segment.0 as usize)?.kind;
        if known.is_none() {
            self.pool.volume.device_of(segment)?;
            self.pool.claim(segment, self.holder);
        }
        (*known.get_or_insert(kind) == kind).then_some(())
    }

    /// Learns which segments are shared, once every core has made its claims.
    pub fn find_shared(&mut self) {
        for (segment, state) in (0..).map(Segment).zip(&mut self.states) {
            if state.kind.is_some() && self.pool.holders(segment) != self.holder {
                state.is_shared = true;
                self.pool.common(segment).live_bytes.fetch_add(state.live_bytes, SeqCst);
            }
        }
    }

    /// A free segment, with a hold for its use.
    pub fn take(&mut self, kind: Kind) -> Option<Segment> {
        self.turn += 1;
        self.take_near(self.turn - 1, kind)
    }

    /// Two free segments for pages, or none.
    pub fn take_pair(&mut self) -> Option<[Segment; 2]> {
        let first = self.take(Kind::Pages)?;
        let second = self.take(Kind::Pages);
        if second.is_none() {
            self.put_back(first);
        }
        Some([first, second?])
    }

    /// Room for a chunk of `padded_bytes`, with a hold for its use on each segment.
    pub fn take_span(&mut self, padded_bytes: u64) -> Option<Span> {
        let (device, segment_bytes) = (self.chunk_turn, self.geometry().segment_bytes);
        let filling = self.filling[device];
        let skip_bytes = filling.map_or(0, |(_, used_bytes)| used_bytes);
        let segments = filling.iter().map(|&(segment, _)| segment).collect();
        let mut span = Span { skip_bytes: u32::try_from(skip_bytes).ok()?, segments };
        let (old_count, end_bytes) = (span.segments.len(), skip_bytes + padded_bytes);
        while (span.segments.len() as u64) < end_bytes.div_ceil(segment_bytes) {
            let Some(segment) = self.take_near(device, Kind::Chunks) else {
                span.segments[old_count..].iter().for_each(|&segment| self.put_back(segment));
                return None;
            };
            span.segments.push(segment);
        }
        // The span has taken over the hold of the segment that was filling.
        let last = *span.segments.last()?;
        self.filling[device] = Some((last, end_bytes % segment_bytes)).filter(|it| it.1 > 0);
        if self.filling[device].is_some() {
            self.hold(last, Hold::Use);
        }
        self.chunk_turn = (device + 1) % self.filling.len();
        Some(span)
    }

    pub fn hold(&mut self, segment: Segment, hold: Hold) {
        self.states[segment.0 as usize].holds[hold as usize] += 1;
    }

    pub fn release(&mut self, segment: Segment, hold: Hold) {
        let holds = &mut self.states[segment.0 as usize].holds[hold as usize];
        *holds -= 1;
        if *holds == 0 {
            self.has_news |= !matches!(hold, Hold::Read);
            self.settle(segment);
        }
    }

    /// The room that an item takes, with its share of what such items leave at a segment's end.
    pub fn cost_bytes(&self, item_bytes: u64) -> u64 {
        item_bytes + item_bytes * item_bytes / (self.geometry().segment_bytes - item_bytes)
    }

    pub fn add_record(&mut self, slot: &Slot) {
        if let Some(bytes) = slot.moved_bytes() {
            self.add(self.geometry().segment_at(slot.place.offset()), self.cost_bytes(bytes));
        }
    }

    pub fn remove_record(&mut self, slot: &Slot) {
        if let Some(bytes) = slot.moved_bytes() {
            self.remove(self.geometry().segment_at(slot.place.offset()), self.cost_bytes(bytes));
        }
    }

    pub fn add_chunk(&mut self, id: ChunkId, chunk: &StoredChunk) {
        for (segment, bytes) in chunk.shares(self.geometry()) {
            self.add(segment, bytes);
            self.states[segment.0 as usize].chunks.push(id);
        }
    }

    pub fn remove_chunk(&mut self, chunk: &StoredChunk) {
        chunk.shares(self.geometry()).for_each(|(segment, bytes)| self.remove(segment, bytes));
    }

    pub fn emptied(&self) -> &[Segment] {
        &self.emptied
    }

    pub fn drain_emptied(&mut self) -> impl Iterator<Item = Segment> {
        self.emptied.drain(..)
    }

    /// Leaves an emptied segment to the other cores that hold it, if there are any.
    pub fn leave(&mut self, segment: Segment) -> bool {
        self.has_news = true;
        self.pool.leave(segment, self.holder)
    }

    /// Frees an emptied segment that no other core holds.
    pub fn give_back(&mut self, segment: Segment) {
        self.has_news = true;
        self.pool.give_back(segment);
    }

    /// A free segment of `device`, or else of one of the others.
    fn take_near(&mut self, device: usize, kind: Kind) -> Option<Segment> {
        let count = self.cursors.len();
        let (device, segment) = (device..device + count)
            .map(|device| device % count)
            .find_map(|it| Some((it, self.pool.take(it, self.cursors[it], self.holder)?)))?;
        self.cursors[device] = segment.0 + 1;
        self.states[segment.0 as usize].kind = Some(kind);
        self.hold(segment, Hold::Use);
        self.has_news = true;
        Some(segment)
    }

    /// Undoes the taking of a segment.
    fn put_back(&mut self, segment: Segment) {
        self.states[segment.0 as usize] = State::default();
        self.pool.give_back(segment);
    }

    fn add(&mut self, segment: Segment, bytes: u64) {
        let state = &mut self.states[segment.0 as usize];
        state.live_bytes += bytes;
        self.live_bytes += bytes;
        if state.is_shared {
            self.pool.common(segment).live_bytes.fetch_add(bytes, SeqCst);
        }
    }

    fn remove(&mut self, segment: Segment, bytes: u64) {
        let state = &mut self.states[segment.0 as usize];
        state.live_bytes -= bytes;
        self.live_bytes -= bytes;
        if state.is_shared {
            self.pool.common(segment).live_bytes.fetch_sub(bytes, SeqCst);
        }
        self.settle(segment);
    }

    fn settle(&mut self, segment: Segment) {
        let state = &mut self.states[segment.0 as usize];
        if state.live_bytes == 0 && state.holds == [0; 3] {
            *state = State::default();
            self.emptied.push(segment);
        }
    }
}
