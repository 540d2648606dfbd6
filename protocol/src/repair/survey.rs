//! Finds the chunks that are short of copies or should move, though nobody records where any is.
//!
//! The first member of a negotiating group that is up surveys it. A round makes a [`Pass`] over
//! each of the node's groups in turn.

use super::level::Level;
use super::pass::{Findings, Pass, surveyor};
use crate::ids::NodeId;
use crate::map::{ClusterMap, Group, Mask, Role};
use crate::membership::Membership;
use crate::node::{Context, Event, Post};
use crate::planted::Bug;
use crate::time::{Duration, Instant};
use crate::wire::Surveyed;

/// The least rest between two rounds that find nothing.
const REST: Duration = Duration::from_secs(10);
/// In a large group they rest this long for each question, which keeps their cost low.
const REST_PER_QUESTION: Duration = Duration::from_millis(20);
/// The first rest after a round that found something. It doubles while rounds gain nothing.
const RECHECK: Duration = Duration::from_millis(100);

/// Times are those of the node's attention.
pub(crate) struct Survey {
    delay: Duration,
    lanes: u8,
    /// The groups that this node surveys.
    wards: Vec<Ward>,
    round: Option<Round>,
    next_round: Instant,
    recheck: Duration,
    /// No round has ended since a node came or went.
    is_outdated: bool,
    /// What the last two rounds found short. One alone may have met a put half-way.
    short: [u64; 2],
    serial: u64,
}

struct Ward {
    index: u16,
    level: Level,
    /// The leaving members that the group can do without.
    vacated: Mask,
}

struct Round {
    /// The index among the wards.
    position: usize,
    pass: Pass,
    /// What the earlier passes have found.
    questions: u32,
    short: u64,
    moved: u64,
}

impl Survey {
    pub(crate) fn new(delay: Duration, lanes: u8) -> Self {
        let (wards, round, next_round, short, serial) = Default::default();
        Self {
            delay,
            lanes,
            wards,
            round,
            next_round,
            recheck: RECHECK,
            is_outdated: true,
            short,
            serial,
        }
    }

    pub(crate) fn adopt<S, P>(&mut self, context: &Context<S, P>, old: &ClusterMap, now: Instant) {
        let (map, roster, before) = (context.map, context.map.roster(), old.roster());
        self.round.iter_mut().for_each(|round| round.pass.forget_question());
        if roster.collection.swept != before.collection.swept {
            (self.next_round, self.recheck) = (now, RECHECK);
        }
        let groups = || (0..=u16::MAX).zip(map.negotiating_groups().groups());
        let is_shaken = |(_, group): (_, &Group)| {
            let has_changed =
                |node| old.node(node).is_some() && map.standing(node) != old.standing(node);
            group.members.iter().copied().any(has_changed)
        };
        let is_outdated = roster.copies != before.copies || groups().any(is_shaken);
        // In a map that this node has missed, a leaving member may have taken chunks again.
        let has_missed =
            map.epoch().0 > old.epoch().0 + 1 && groups().any(|(_, it)| it.leaving != 0);
        let has_moved = roster.negotiating_groups != before.negotiating_groups
            || before.is_placing && !roster.is_placing;
        if !(is_outdated || has_missed || has_moved) {
            return;
        }
        let surveys = |group: &Group| surveyor(map, group) == Some(context.me);
        let ward = |(index, _)| Ward { index, level: Level::Unknown, vacated: 0 };
        self.wards = groups().filter(|(_, group)| surveys(group)).map(ward).collect();
        (self.round, self.next_round, self.recheck) = (None, now, RECHECK);
        if is_outdated {
            (self.is_outdated, self.short) = (true, [0; 2]);
        }
    }

    /// How far the round has come, while copies are unaccounted for or short.
    pub(crate) fn percent(&self) -> Option<u8> {
        let done = |it: &Round| {
            ((it.position * 100 + it.pass.percent(self.lanes)) / self.wards.len()).to_le_bytes()[0]
        };
        let is_shown = !self.wards.is_empty() && (self.is_outdated || self.chunks_short() > 0);
        is_shown.then(|| self.round.as_ref().map_or(0, done))
    }

    pub(crate) fn chunks_short(&self) -> u64 {
        match &self.round {
            _ if self.wards.is_empty() => 0,
            Some(round) if self.is_outdated => round.short + round.pass.findings.short,
            _ if self.short[0] == 0 => 0,
            _ => self.short[1],
        }
    }

    /// Whether chunks are being moved to even out its groups, or may yet be.
    pub(crate) fn is_levelling(&self) -> bool {
        self.wards.iter().any(|ward| !matches!(ward.level, Level::Even(_)))
    }

    /// The groups that can do without some leaving members, each with those.
    pub(crate) fn vacated(&self) -> impl Iterator<Item = (u16, Mask)> + '_ {
        self.wards.iter().filter(|it| it.vacated != 0).map(|it| (it.index, it.vacated))
    }

    pub(crate) fn poll<S>(
        &mut self,
        context: &mut Context<S, impl Post>,
        membership: &Membership,
    ) -> Instant {
        let (map, now) = (context.map, membership.now());
        let Some(first) =
            self.wards.first().filter(|_| self.round.is_some() || now >= self.next_round)
        else {
            return Instant::NEVER;
        };
        let pass =
            || Pass::new(first.index, &map.negotiating_groups().groups()[usize::from(first.index)]);
        let round = self.round.get_or_insert_with(|| Round {
            position: 0,
            pass: pass(),
            questions: 0,
            short: 0,
            moved: 0,
        });
        // A node that is only restarting isn't worth copying all its chunks for.
        let group = round.pass.group(map);
        let absence = |(member, node): (usize, NodeId)| {
            let is_awaited = map.role(node) != Role::Lost
                && (group.leaving >> member & 1 == 0 || !map.role(node).stays());
            membership.absent_since(map, node).filter(|_| is_awaited)
        };
        if group.select(Mask::MAX).filter_map(absence).any(|since| now < since + self.delay) {
            return Instant::NEVER;
        }
        round.pass.ask(context, &mut self.serial)
    }

    pub(crate) fn answered<S>(
        &mut self,
        context: &mut Context<S, impl Post>,
        (from, now): (NodeId, Instant),
        answer: Surveyed,
    ) {
        let (map, Some(round)) = (context.map, &mut self.round) else { return };
        let (ward, group) = (&mut self.wards[round.position], round.pass.group(map));
        // Until the auction is over, the fills aren't those that will stay.
        let up = map.up_members(group);
        let may_level = !map.roster().is_placing && up == group.staying();
        if may_level && map.copies() >= up.count_ones() as usize {
            ward.level = Level::Even(0.0);
        }
        let can_level = may_level && map.copies() < up.count_ones() as usize;
        if !round.pass.answered(context, from, answer, can_level.then_some(&mut ward.level)) {
            return;
        }
        let Findings { questions, short, moved, occupied, .. } = round.pass.findings;
        let occupied = if Bug::LeaveWithChunks.is_planted() { 0 } else { occupied };
        ward.vacated = group.leaving & (up & !occupied | if short == 0 { !up } else { 0 });
        round.questions = round.questions.saturating_add(questions);
        (round.short, round.moved) = (round.short + short, round.moved + moved);
        round.position += 1;
        match self.wards.get(round.position) {
            Some(&Ward { index, .. }) => {
                round.pass =
                    Pass::new(index, &map.negotiating_groups().groups()[usize::from(index)]);
            }
            None => {
                context.counters.add(Event::SurveyFinished);
                self.end_round(map, now);
            }
        }
    }

    fn end_round(&mut self, map: &ClusterMap, now: Instant) {
        let Some(Round { questions, short, moved, .. }) = self.round.take() else { return };
        let is_unfinished = |ward: &Ward| {
            let group = &map.negotiating_groups().groups()[usize::from(ward.index)];
            ward.level.is_active() || map.up_members(group) & group.leaving & !ward.vacated != 0
        };
        let is_done = short == 0 && !self.wards.iter().any(is_unfinished);
        let before = if std::mem::take(&mut self.is_outdated) { u64::MAX } else { self.short[1] };
        let has_gained = is_done || short < before || moved > 0;
        self.recheck = if has_gained { RECHECK } else { (self.recheck * 2).min(REST) };
        let rest = if is_done { REST.max(REST_PER_QUESTION * questions) } else { self.recheck };
        (self.next_round, self.short) = (now + rest, [before, short]);
    }
}
