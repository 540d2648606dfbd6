//! A member's side of a survey: what it holds of a slot, and dropping a surplus copy.

use crate::codec;
use crate::hash::ChunkId;
use crate::ids::{Lane, NodeId};
use crate::map::ClusterMap;
use crate::node::{Context, Event, Post};
use crate::storage::Storage;
use crate::wire::{self, Chunks, DIGEST_LANES, Fill, Slot, Surveyed};
use std::collections::BTreeMap;
use std::ops::ControlFlow;

/// An answer ends after looking at so many chunks, which bounds its time in the loop.
const VISITS_MAX: usize = 4096;
/// The most stored chunks in a list.
const LIST_CHUNKS: usize = 128;
/// A member with more chunks than this to put again holds the survey up.
const BACKLOG_MAX: usize = 256;

/// What else a member is doing.
pub(crate) struct Activity<I> {
    /// Of all its cores.
    pub(crate) fill: Fill,
    /// The chunks that are on their way to it.
    pub(crate) arriving: I,
    /// The chunks that it has yet to put again.
    pub(crate) backlog: usize,
    pub(crate) is_marking: bool,
    pub(crate) is_sweeping: bool,
}

#[derive(Default)]
pub(crate) struct Census {
    /// For each group and lane, the latest question answered in this epoch.
    answered: BTreeMap<(usize, Lane), u64>,
}

impl Census {
    pub(crate) fn answer(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        from: NodeId,
        (slot, lane): (Slot, Lane),
        activity: Activity<impl Iterator<Item = ChunkId>>,
    ) {
        let (map, Slot { serial, first, last, wants_list, .. }) = (context.map, slot);
        let (index, is_collecting) = (usize::from(slot.group), activity.is_marking);
        let Some(group) = map.negotiating_groups().groups().get(index) else { return };
        let fill = activity.fill;
        let busy = Surveyed { serial, rest: None, is_collecting, fill, census: wire::Census::Busy };
        // Garbage that some members have swept would look like lost copies.
        if activity.is_sweeping
            || activity.backlog > if slot.awaits_copies { 0 } else { BACKLOG_MAX }
        {
            return context.tell(from, Chunks::Surveyed(busy));
        }
        let latest = self.answered.entry((index, lane)).or_default();
        *latest = serial.max(*latest);

        let is_in_slot =
            |id: &ChunkId| venue(map, id) == (index, lane) && (first..=last).contains(&id.place());
        let (mut sums, mut list, mut listed) = ([0u32; DIGEST_LANES], Vec::new(), 0);
        let (mut visits, mut rest) = (0, None);
        context.storage.scan_chunks(
            map.shards(lane),
            &ChunkId::first_at(first),
            &mut |chunk, is_lost| {
                let place = chunk.id.place();
                if place > last || visits == VISITS_MAX || listed == LIST_CHUNKS {
                    rest = Some(place).filter(|&place| place <= last);
                    return ControlFlow::Break(());
                }
                visits += 1;
                if is_lost || !is_in_slot(&chunk.id) {
                } else if wants_list {
                    codec::append(&(chunk.id, Some(chunk.length)), &mut list);
                    listed += 1;
                } else {
                    sums.iter_mut()
                        .zip(&chunk.id.0[8..])
                        .for_each(|(sum, &byte)| *sum += u32::from(byte));
                }
                ControlFlow::Continue(())
            },
        );
        let census = if wants_list {
            activity
                .arriving
                .filter(is_in_slot)
                .for_each(|id| codec::append(&(id, None::<u32>), &mut list));
            wire::Census::List(&list)
        } else {
            let copies = map.copies_in(group).max(1);
            wire::Census::Digest(sums.map(|sum| (sum as usize % copies).to_le_bytes()[0]))
        };
        context.tell(from, Chunks::Surveyed(Surveyed { rest, census, ..busy }));
    }

    /// Drops a copy, unless a later survey may have counted on it.
    pub(crate) fn trim(
        &self,
        context: &mut Context<impl Storage, impl Post>,
        serial: u64,
        id: &ChunkId,
    ) {
        let is_latest = self.answered.get(&venue(context.map, id)) == Some(&serial);
        if is_latest && context.storage.delete_chunk(id).is_ok() {
            context.counters.add(Event::ChunkTrimmed);
        }
    }
}

fn venue(map: &ClusterMap, id: &ChunkId) -> (usize, Lane) {
    (map.negotiating_groups().index_of(id.address()).into(), map.lane(id.address()))
}
