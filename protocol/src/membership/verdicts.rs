//! The leader's judgement of who is up.

use super::Seating;
use crate::ids::NodeId;
use crate::map::{ClusterMap, Life, Roster, Seat, Standing};
use crate::node::{Counters, Event};
use crate::wire::{Bulletin, Fitness};

/// What the leader knows of one node.
#[derive(Clone, Copy)]
pub(crate) struct Sighting<'a> {
    pub(crate) node: NodeId,
    /// Its latest life to have answered.
    pub(crate) life: Option<Life>,
    /// It hasn't answered for so long that it counts as dead.
    pub(crate) is_silent: bool,
    pub(crate) bulletin: &'a Bulletin,
}

impl Sighting<'_> {
    fn is_able(&self) -> bool {
        !self.is_silent && self.bulletin.fitness != Fitness::Failed
    }

    fn is_apart_from(&self, other: &Self) -> bool {
        self.bulletin.unreachable.contains(&other.node)
            || other.bulletin.unreachable.contains(&self.node)
    }
}

/// The next roster, if anything changes. `sightings` are in the order of the map's nodes.
pub(super) fn plan(
    map: &ClusterMap,
    leader: NodeId,
    sightings: &[Sighting],
    counters: &mut Counters,
) -> Option<Roster> {
    let present = &map.roster().standings;
    let judge = |(it, &standing): (&Sighting, &Standing)| match it.life {
        _ if !it.is_able() => Standing { is_up: false, ..standing },
        Some(life) if !standing.life.is_some_and(|known| life.is_outlived_by(known)) => {
            Standing { life: Some(life), is_up: true }
        }
        _ => standing,
    };
    let mut standings: Vec<_> = sightings.iter().zip(present).map(judge).collect();
    while let Some(index) = worst_connected(leader, sightings, present, &standings) {
        standings[index] = Standing { is_up: false, ..present[index] };
        if present[index].is_up {
            counters.add(Event::NodeCutOff);
        }
    }
    let sighting = |node| map.index_of(node).map(|index| &sightings[index]);
    let has_caught_up = &|partition, seat: &Seat| {
        sighting(seat.node)
            .is_some_and(|it| it.bulletin.caught_up.contains(&(partition, seat.since)))
    };
    let has_room = &|node| {
        map.role(node).stays()
            && sighting(node).is_some_and(|it| it.bulletin.fitness != Fitness::Full)
    };
    let has_newcomer =
        standings.iter().zip(present).any(|(new, old)| new.is_up && old.life.is_none());
    let mut roster = Seating { map, standings, has_caught_up, has_room }.plan()?;
    roster.is_placing |= has_newcomer;
    count(map, &roster, counters);
    Some(roster)
}

/// Of nodes that would be up and can't reach each other, the one to leave out: a newcomer first,
/// then the one that is apart from most. The leader stays.
fn worst_connected(
    leader: NodeId,
    sightings: &[Sighting],
    present: &[Standing],
    next: &[Standing],
) -> Option<usize> {
    let up = || sightings.iter().enumerate().filter(|&(index, _)| next[index].is_up);
    let complainers: Vec<_> = up().filter(|(_, it)| !it.bulletin.unreachable.is_empty()).collect();
    let rank = |(index, it): (usize, &Sighting)| {
        let apart = match it.bulletin.unreachable.is_empty() {
            true => complainers.iter().filter(|(_, other)| it.is_apart_from(other)).count(),
            false => up().filter(|(_, other)| it.is_apart_from(other)).count(),
        };
        (apart > 0 && it.node != leader).then_some((!present[index].is_up, apart, index))
    };
    up().filter_map(rank).max().map(|(_, _, index)| index)
}

fn count(map: &ClusterMap, next: &Roster, counters: &mut Counters) {
    for (old, new) in map.roster().standings.iter().zip(&next.standings).filter(|(a, b)| a != b) {
        counters.add(if new.is_up { Event::NodeAdmitted } else { Event::NodeHidden });
        if old.life.zip(new.life).is_some_and(|(a, b)| a.incarnation != b.incarnation) {
            counters.add(Event::DiskReplaced);
        }
    }
    for ((partition, old), new) in map.views().zip(&next.views) {
        let seated =
            new.seats.iter().filter(|it| it.since == next.epoch && map.is_handoff(partition, it));
        seated.for_each(|_| counters.add(Event::HandoffSeated));
        if new.is_blocked && !old.is_blocked {
            counters.add(Event::ViewBlocked);
        }
    }
}
