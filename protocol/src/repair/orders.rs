//! What a surveyor does about one chunk, once it knows the holders.
//!
//! A chunk moves by being copied, and trimmed when a later list shows the copy. So only the
//! surveyor ever decides that a copy may go.

use super::level::{Fills, Level};
use crate::hash::ChunkId;
use crate::map::{ClusterMap, Group, Mask};
use crate::node::{Context, Post};
use crate::planted::Bug;
use crate::wire::Chunks;

/// A listed chunk.
#[derive(Clone, Copy)]
pub(super) struct Listed {
    pub(super) id: ChunkId,
    pub(super) bytes: u32,
    pub(super) holders: Mask,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    /// It is short of copies, and is put again.
    Replicate,
    /// It is copied to another member.
    Move,
    /// A surplus copy goes.
    Trim,
    /// It stays where it is.
    Stay,
}

pub(super) struct Orders<'a> {
    pub(super) group: &'a Group,
    pub(super) fills: &'a mut Fills,
    pub(super) level: Level,
    /// The question that listed the chunks.
    pub(super) serial: u64,
    /// While a round marks, the copies that a trim left might be just those that nobody pinned.
    pub(super) is_collecting: bool,
    pub(super) may_move: bool,
    /// The surveyors that may be moving chunks between the same nodes now. A move is weighed as if
    /// all made it, or together they would overshoot, and swing back.
    pub(super) surveyors: u32,
}

impl Orders<'_> {
    pub(super) fn give<S>(&mut self, context: &mut Context<S, impl Post>, chunk: Listed) -> Order {
        let (map, group, Listed { id, holders, .. }) = (context.map, self.group, chunk);
        // Passes take turns among the holders, in case one can't read its copy.
        let turn = (self.serial + u64::from(id.0[16])) % u64::from(holders.count_ones().max(1));
        let Some((_, sender)) = group.select(holders).nth(turn.to_le_bytes()[0].into()) else {
            return Order::Stay;
        };
        if map.count_domains(group, holders) < map.copies_in(group) {
            context.tell_owner(sender, id.address(), Chunks::Replicate(id, None));
            return Order::Replicate;
        }
        if self.is_collecting {
            return Order::Stay;
        }
        if self.trim(context, chunk) {
            return Order::Trim;
        }
        let weighed = Listed { bytes: chunk.bytes.saturating_mul(self.surveyors), ..chunk };
        let found = self.may_move.then(|| self.find_move(map, weighed)).flatten();
        let Some((from, to)) = found else { return Order::Stay };
        let bytes = weighed.bytes;
        self.fills.shift(from, -i64::from(bytes));
        self.fills.shift(to, bytes.into());
        context.tell_owner(sender, id.address(), Chunks::Replicate(id, Some(group.members[to])));
        Order::Move
    }

    /// Drops the copies that the members who stay can do without, the fullest's first.
    fn trim<S>(&mut self, context: &mut Context<S, impl Post>, chunk: Listed) -> bool {
        let (map, group, mut kept) = (context.map, self.group, chunk.holders);
        if kept.count_ones() as usize <= map.copies() {
            return false;
        }
        let mut members = self.fills.ranked(group, kept);
        members.sort_by_key(|member| group.leaving >> member & 1);
        for member in members.into_iter().rev() {
            if map.count_domains(group, kept & group.staying() & !(1 << member)) >= map.copies() {
                kept &= !(1 << member);
                self.fills.shift(member, -i64::from(chunk.bytes));
                let trim = Chunks::Trim(self.serial, chunk.id);
                context.tell_owner(group.members[member], chunk.id.address(), trim);
            }
        }
        kept != chunk.holders
    }

    /// The member that should give the chunk up, and the one that should take it.
    fn find_move(&self, map: &ClusterMap, chunk: Listed) -> Option<(usize, usize)> {
        let (group, fills) = (self.group, &*self.fills);
        let (kept, leavers) = (chunk.holders & group.staying(), chunk.holders & group.leaving);
        let emptiest = |beside: Mask| {
            let open = map.up_members(group) & group.staying() & !chunk.holders;
            fills.ranked(group, open & !map.domains(group, beside)).first().copied()
        };
        if leavers != 0 && !Bug::LeaveWithChunks.is_planted() {
            return Some((leavers.trailing_zeros() as usize, emptiest(kept)?));
        }
        let fullest = self.level.is_active().then(|| fills.ranked(group, kept))?.into_iter().rev();
        let mut moves = fullest.filter_map(|from| Some((from, emptiest(kept & !(1 << from))?)));
        moves.find(|&way| self.level.wants((group, fills), way, (chunk.bytes, chunk.id.0[26])))
    }
}
