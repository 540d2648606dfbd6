//! Brings marks to every member of their chunks' negotiating groups that is up.

use crate::codec;
use crate::hash::ChunkId;
use crate::ids::{Lane, NodeId};
use crate::map::{ClusterMap, Mask};
use crate::node::{Context, Post};
use crate::time::{Duration, Instant, Resend};
use crate::wire::Chunks;
use std::collections::BTreeMap;

/// A batch is sent once it is this long, which fits the smallest datagram.
const BATCH_BYTES: usize = 1300;
/// The most batches that are not acknowledged by all.
const BATCHES_MAX: usize = 16;
const RESEND_AFTER: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Posting {
    /// Packed ids, by group and lane.
    gathering: BTreeMap<(usize, Lane), Vec<u8>>,
    sent: Vec<Batch>,
    serial: u64,
}

struct Batch {
    serial: u64,
    group: usize,
    lane: Lane,
    ids: Vec<u8>,
    unanswered: Mask,
    resend: Resend,
}

impl Posting {
    pub(super) fn has_room(&self) -> bool {
        self.sent.len() < BATCHES_MAX
    }

    pub(super) fn is_idle(&self) -> bool {
        self.gathering.is_empty() && self.sent.is_empty()
    }

    pub(super) fn add<S, P>(&mut self, context: &Context<S, P>, id: ChunkId) {
        let (map, address) = (context.map, id.address());
        let venue = (map.negotiating_groups().index_of(address).into(), map.lane(address));
        let ids = self.gathering.entry(venue).or_default();
        codec::append(&id, ids);
        if ids.len() >= BATCH_BYTES {
            let ids = self.gathering.remove(&venue).unwrap_or_default();
            self.post(context, venue, ids);
        }
    }

    /// Posts the batches that aren't full, as far as there is room.
    pub(super) fn flush<S, P>(&mut self, context: &Context<S, P>) {
        while self.has_room()
            && let Some((venue, ids)) = self.gathering.pop_first()
        {
            self.post(context, venue, ids);
        }
    }

    pub(super) fn acknowledged(&mut self, map: &ClusterMap, from: NodeId, serial: u64) {
        for batch in self.sent.iter_mut().filter(|batch| batch.serial == serial) {
            let member = map.negotiating_groups().groups()[batch.group].index_of(from);
            batch.unanswered &= !member.map_or(0, |member| 1 << member);
        }
        self.sent.retain(|batch| batch.unanswered != 0);
    }

    /// Sends what is due, and returns when more will be. The answers come to the lane `home`.
    pub(super) fn send<S>(&mut self, context: &mut Context<S, impl Post>, home: Lane) -> Instant {
        let now = context.now;
        for batch in self.sent.iter_mut().filter(|batch| now >= batch.resend.at) {
            batch.resend.back_off(now);
            for (_, node) in
                context.map.negotiating_groups().groups()[batch.group].select(batch.unanswered)
            {
                let mark = Chunks::Mark(batch.serial, home, &batch.ids);
                context.post.tell(node, batch.lane, mark.into());
            }
        }
        self.sent.iter().map(|batch| batch.resend.at).fold(Instant::NEVER, Instant::min)
    }

    fn post<S, P>(&mut self, context: &Context<S, P>, (group, lane): (usize, Lane), ids: Vec<u8>) {
        let unanswered = context.map.up_members(&context.map.negotiating_groups().groups()[group]);
        if unanswered != 0 {
            self.serial += 1;
            let resend = Resend::at_once(context.now, RESEND_AFTER);
            self.sent.push(Batch { serial: self.serial, group, lane, ids, unanswered, resend });
        }
    }
}
