//! Reads all that the node stores, so that the store finds damage while other copies are good.

use super::pace::Pace;
use crate::hash::{ChunkId, OwnedKey};
use crate::ids::{Epoch, ShardSet};
use crate::membership::ScrubRecord;
use crate::node::{Context, Event, Job, Post};
use crate::storage::{Storage, StoreError};
use crate::time::{Duration, Instant};
use std::ops::ControlFlow;

const HOUR: Duration = Duration::from_secs(3600);
/// The most reads of records at a time, and of chunks.
const RECORD_READS: usize = 32;
const CHUNK_READS: usize = 4;
/// What a read costs the device at least.
const BLOCK_BYTES: u64 = 4096;
const STORE_WAIT: Duration = Duration::from_millis(5);

/// Times are those of the node's attention.
pub(crate) struct Scrubber {
    pub(crate) record: ScrubRecord,
    interval: Duration,
    /// At this time it had been this long since a scrub.
    age: (Instant, Duration),
    run: Option<Run>,
    reads: usize,
}

struct Run {
    /// The operator's request that it answers.
    epoch: Epoch,
    next: Cursor,
    checked_bytes: u64,
}

enum Cursor {
    Record(OwnedKey),
    Chunk(u64),
    End,
}

impl Scrubber {
    pub(super) fn new(interval: Duration, record: ScrubRecord) -> Self {
        Self { record, interval, age: (Instant(0), HOUR * record.hours_since), run: None, reads: 0 }
    }

    pub(super) fn percent(&self, live_bytes: u64) -> Option<u8> {
        let percent = |run: &Run| (run.checked_bytes / live_bytes.div_ceil(100).max(1)).min(99);
        self.run.as_ref().map(|run| percent(run).to_le_bytes()[0])
    }

    pub(crate) fn read<S: Storage>(
        &mut self,
        storage: &mut S,
        result: Result<S::Buffer, StoreError>,
    ) {
        self.reads -= 1;
        result.into_iter().for_each(|buffer| storage.release(buffer));
    }

    pub(super) fn poll(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        pace: &mut Pace,
        attention: Instant,
    ) -> Instant {
        let (asked, age) = (context.map.roster().scrub, self.age.1 + (attention - self.age.0));
        self.record.hours_since = u32::try_from(age.as_secs() / HOUR.as_secs()).unwrap_or(u32::MAX);
        let is_due = self
            .run
            .as_ref()
            .map_or(asked > self.record.epoch || age >= self.interval, |run| asked > run.epoch);
        if is_due {
            self.run = Some(Run {
                epoch: asked,
                next: Cursor::Record(OwnedKey::default()),
                checked_bytes: 0,
            });
        }
        let deadline = self.read_ahead(context, pace);
        if let Some(run) =
            self.run.take_if(|run| matches!(run.next, Cursor::End) && self.reads == 0)
        {
            context.counters.add(Event::ScrubFinished);
            context.storage.refresh();
            self.age = (attention, Duration::ZERO);
            self.record = ScrubRecord { epoch: run.epoch, hours_since: 0 };
        }
        deadline
    }

    fn read_ahead(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        pace: &mut Pace,
    ) -> Instant {
        let Some(run) = &mut self.run else { return Instant::NEVER };
        for _ in 0..RECORD_READS {
            if let Some(until) = pace.pause(context.now) {
                return until;
            }
            let step = match &run.next {
                Cursor::Record(from) if self.reads < RECORD_READS => {
                    check_record(context.storage, from)
                }
                &Cursor::Chunk(place) if self.reads < CHUNK_READS => {
                    check_chunk(context.storage, place)
                }
                _ => return Instant::NEVER,
            };
            let Some((next, bytes)) = step else { return context.now + STORE_WAIT };
            run.next = next;
            if let Some(bytes) = bytes {
                (self.reads, run.checked_bytes) = (self.reads + 1, run.checked_bytes + bytes);
                pace.spend(context.now, bytes.max(BLOCK_BYTES), false);
            }
        }
        context.now
    }
}

/// Where to go on, and the bytes of the read that was started, if one was; `None` if busy.
type Step = Option<(Cursor, Option<u64>)>;

fn check_record(storage: &mut impl Storage, from: &OwnedKey) -> Step {
    let mut found = None;
    storage.scan(ShardSet::ALL, from.view(), &mut |key, info| {
        found = Some((OwnedKey::from(key), info));
        ControlFlow::Break(())
    });
    let Some((key, info)) = found else { return Some((Cursor::Chunk(0), None)) };
    let inline = info.summary.filter(|_| !info.has_extents).map_or(0, |it| it.size);
    let bytes = match storage.check_record(info.address, key.view(), Job::Scrub.token(0)) {
        Err(StoreError::Busy) => return None,
        started => (started == Ok(true)).then_some(inline + key.name.len() as u64),
    };
    Some((Cursor::Record(key.successor()), bytes))
}

fn check_chunk(storage: &mut impl Storage, place: u64) -> Step {
    let mut found = None;
    storage.scan_chunks(ShardSet::ALL, &ChunkId::first_at(place), &mut |chunk, _| {
        found = Some(chunk);
        ControlFlow::Break(())
    });
    let Some(chunk) = found else { return Some((Cursor::End, None)) };
    let bytes = match storage.read_chunk(&chunk.id, Job::Scrub.token(0)) {
        Err(StoreError::Busy) => return None,
        started => started.ok().map(|()| chunk.length.into()),
    };
    Some((chunk.id.place().checked_add(1).map_or(Cursor::End, Cursor::Chunk), bytes))
}
