//! One pass of a survey over one negotiating group, lane by lane and slot by slot.
//!
//! Each member sums the bytes of its chunks' ids modulo the number of copies. Members hold different
//! chunks, but if each chunk has all its copies, their sums add up to zero. Only a slot that doesn't
//! is listed, unless chunks are to move.

use super::level::{Fills, Level};
use super::orders::{Listed, Order, Orders};
use crate::codec;
use crate::hash::ChunkId;
use crate::ids::{Lane, NodeId};
use crate::limits::MEMBERS_MAX;
use crate::map::{ClusterMap, Group, Mask};
use crate::node::{Context, Event, Post};
use crate::time::{Duration, Instant, Resend};
use crate::wire::{Census, Chunks, DIGEST_LANES, Slot, Surveyed};
use std::collections::{BTreeMap, BTreeSet};

const RESEND_AFTER: Duration = Duration::from_millis(20);

pub(super) struct Pass {
    /// The group's index, and the places of its span.
    pub(super) index: u16,
    places: (u64, u64),
    /// The slot's lane, its start and its end.
    lane: Lane,
    first: u64,
    last: u64,
    /// The slot is known not to add up, or its chunks are to move.
    wants_list: bool,
    /// Moves were ordered in the slot, and it is listed again once they are made.
    is_revisit: bool,
    /// The last question is asked once more.
    is_repeat: bool,
    question: Option<Question>,
    pub(super) findings: Findings,
}

/// What a pass has found so far.
#[derive(Clone, Copy, Default)]
pub(super) struct Findings {
    pub(super) questions: u32,
    pub(super) short: u64,
    /// The surplus copies, of which each move leaves one.
    pub(super) moved: u64,
    /// The members that have a chunk, or are about to.
    pub(super) occupied: Mask,
    /// It held back, since garbage is being collected.
    pub(super) was_hindered: bool,
}

struct Question {
    slot: Slot,
    unanswered: Mask,
    resend: Resend,
    /// The last place that all answers cover.
    through: u64,
    is_collecting: bool,
    /// A member was busy, so earlier answers may lack the copies that it was making.
    is_stale: bool,
    fills: Fills,
    sums: [[u8; DIGEST_LANES]; MEMBERS_MAX],
    /// Each listed chunk, and whether a copy of it is on its way.
    listed: BTreeMap<ChunkId, (Listed, bool)>,
}

impl Pass {
    pub(super) fn new(index: u16, group: &Group) -> Self {
        let [first, last] = [group.span.first, group.span.last].map(|it| u64::from(it.0) << 32);
        let last = last | u64::from(u32::MAX);
        let (wants_list, is_revisit, is_repeat, question, findings) = Default::default();
        Self {
            index,
            places: (first, last),
            lane: Lane(0),
            first,
            last,
            wants_list,
            is_revisit,
            is_repeat,
            question,
            findings,
        }
    }

    pub(super) fn group<'a>(&self, map: &'a ClusterMap) -> &'a Group {
        &map.negotiating_groups().groups()[usize::from(self.index)]
    }

    /// Asks anew, under a new map.
    pub(super) fn forget_question(&mut self) {
        self.question = None;
    }

    pub(super) fn percent(&self, lanes: u8) -> usize {
        let (first, last) = self.places;
        let of_lane = ((self.first - first) / ((last - first) / 100)).to_le_bytes()[0].min(99);
        (usize::from(self.lane.0) * 100 + usize::from(of_lane)) / usize::from(lanes)
    }

    /// Asks what is due, and returns when more will be.
    pub(super) fn ask<S>(
        &mut self,
        context: &mut Context<S, impl Post>,
        serial: &mut u64,
    ) -> Instant {
        let group = self.group(context.map);
        let question = self.question.get_or_insert_with(|| {
            *serial += 1;
            self.findings.questions = self.findings.questions.saturating_add(1);
            let slot = Slot {
                serial: *serial,
                group: self.index,
                first: self.first,
                last: self.last,
                wants_list: self.wants_list,
                // A new pass would take the chunks that the last is having put again for lost ones.
                awaits_copies: self.is_revisit || self.first == self.places.0,
            };
            Question {
                slot,
                unanswered: context.map.up_members(group),
                resend: Resend::at_once(context.now, RESEND_AFTER),
                through: self.last,
                is_collecting: false,
                is_stale: false,
                fills: Fills::default(),
                sums: [[0; _]; _],
                listed: BTreeMap::new(),
            }
        });
        if context.now >= question.resend.at {
            question.resend.back_off(context.now);
            for (_, node) in group.select(question.unanswered) {
                context.post.tell(node, self.lane, Chunks::Survey(question.slot).into());
            }
        }
        question.resend.at
    }

    /// Takes an answer. Returns true if that ends the pass. Without a `level`, chunks move only off
    /// members that are leaving.
    pub(super) fn answered<S>(
        &mut self,
        context: &mut Context<S, impl Post>,
        from: NodeId,
        answer: Surveyed,
        level: Option<&mut Level>,
    ) -> bool {
        let group = self.group(context.map);
        let Some(question) = self.question.as_mut().filter(|it| it.slot.serial == answer.serial)
        else {
            return false;
        };
        let Some(member) = group.index_of(from).filter(|it| question.unanswered >> it & 1 == 1)
        else {
            return false;
        };
        match answer.census {
            Census::Busy => {
                question.is_stale = true;
                question.resend = Resend::after(context.now, RESEND_AFTER);
                return false;
            }
            Census::Digest(sums) => question.sums[member] = sums,
            Census::List(items) => {
                for (id, length) in
                    codec::unpack::<(ChunkId, Option<u32>)>("census", items).flatten()
                {
                    let blank = (Listed { id, bytes: 0, holders: 0 }, false);
                    let (listed, is_arriving) = question.listed.entry(id).or_insert(blank);
                    listed.holders |= 1 << member;
                    listed.bytes = length.unwrap_or(listed.bytes);
                    *is_arriving |= length.is_none();
                    self.findings.occupied |= 1 << member;
                }
            }
        }
        let covered = answer.rest.map_or(u64::MAX, |rest| rest.saturating_sub(1));
        question.through = question.through.min(covered).max(question.slot.first);
        question.is_collecting |= answer.is_collecting;
        question.fills.0[member] = answer.fill;
        question.unanswered &= !(1 << member);
        let Some(question) = self.question.take_if(|it| it.unanswered == 0) else { return false };
        self.is_repeat = question.is_stale && !self.is_repeat;
        !self.is_repeat && self.conclude(context, question, level)
    }

    /// Acts on all answers to `question`. Returns true if that ends the pass.
    fn conclude<S>(
        &mut self,
        context: &mut Context<S, impl Post>,
        mut question: Question,
        mut level: Option<&mut Level>,
    ) -> bool {
        let (map, through, group) = (context.map, question.through, self.group(context.map));
        let is_start = (self.lane, self.first) == (Lane(0), self.places.0) && !self.wants_list;
        if let Some(level) = level.as_mut().filter(|_| is_start) {
            level.begin(group, &question.fills, map.settings().chunk_bytes.into());
        }
        let state = level.as_deref().copied().unwrap_or_default();
        let is_moving = state.is_active() || map.up_members(group) & group.leaving != 0;
        if self.wants_list {
            if self.give_orders(context, &mut question, state) {
                (self.last, self.is_revisit) = (through, true);
                return false;
            }
        } else if is_moving {
            self.wants_list = true;
            return false;
        } else if through < self.last {
            self.last = through;
            return false;
        } else if !question.adds_up(map, group) {
            context.counters.add(Event::SlotListed);
            self.wants_list = true;
            return false;
        }
        if through == self.last {
            (self.last, self.wants_list, self.is_revisit) = (self.places.1, is_moving, false);
        }
        if through < self.places.1 {
            self.first = through + 1;
            return false;
        }
        if self.lane.0 + 1 < map.settings().lanes {
            (self.lane.0, self.first) = (self.lane.0 + 1, self.places.0);
            return false;
        }
        if let Some(level) = level.filter(|_| !self.findings.was_hindered) {
            level.end(group, &question.fills, self.findings.moved > 0);
        }
        true
    }

    /// Returns true if chunks are to move.
    fn give_orders<S>(
        &mut self,
        context: &mut Context<S, impl Post>,
        question: &mut Question,
        level: Level,
    ) -> bool {
        let Question { slot, through, is_collecting, ref mut fills, ref listed, .. } = *question;
        let (group, may_move) = (self.group(context.map), !self.is_revisit);
        let surveyors = surveyors_around(context.map, group);
        let mut orders =
            Orders { group, fills, level, serial: slot.serial, is_collecting, may_move, surveyors };
        let (findings, mut has_ordered) = (&mut self.findings, false);
        findings.was_hindered |= is_collecting;
        for &(chunk, _) in
            listed.values().filter(|(it, is_arriving)| !is_arriving && it.id.place() <= through)
        {
            match orders.give(context, chunk) {
                Order::Replicate => findings.short += u64::from(may_move),
                Order::Move => has_ordered = true,
                Order::Trim => findings.moved += 1,
                Order::Stay => {}
            }
        }
        has_ordered
    }
}

/// The first member of `group` that is up.
pub(super) fn surveyor(map: &ClusterMap, group: &Group) -> Option<NodeId> {
    group.members.iter().copied().find(|&it| map.is_up(it))
}

/// The most nodes that survey the groups of any one member of `group`.
fn surveyors_around(map: &ClusterMap, group: &Group) -> u32 {
    let count = |&node: &NodeId| {
        let groups = map.negotiating_groups().groups().iter().filter(|it| it.mask_of(node) != 0);
        groups.map(|it| surveyor(map, it)).collect::<BTreeSet<_>>().iter().map(|_| 1).sum()
    };
    group.members.iter().map(count).max().unwrap_or(1)
}

impl Question {
    /// Whether the members' sums show that every chunk of the slot has its copies.
    fn adds_up(&self, map: &ClusterMap, group: &Group) -> bool {
        let (up, copies) = (map.up_members(group), map.copies_in(group).max(1));
        let sum = |mask| -> [usize; DIGEST_LANES] {
            let lane = |lane: usize| {
                group.select(mask).map(|(it, _)| usize::from(self.sums[it][lane])).sum::<usize>()
            };
            std::array::from_fn(|at| lane(at) % copies)
        };
        let domain = |member: usize| sum(map.domains(group, 1 << member));
        match map.count_domains(group, up) {
            domains if domains == up.count_ones() as usize => sum(up) == [0; _],
            // Each domain has every chunk.
            domains if domains == copies => group
                .select(up)
                .all(|(member, _)| domain(member) == domain(up.trailing_zeros() as usize)),
            // No sum tells two copies in one domain from copies in two.
            _ => false,
        }
    }
}
