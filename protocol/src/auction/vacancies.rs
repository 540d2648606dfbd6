//! The places that must be filled: those of nodes that are out, and those that a small cluster lacks.

use super::hall::{Hall, Kind, Party};
use crate::ids::{NodeId, Partition};
use crate::map::{Group, Mask, View};
use crate::node::Event;
use std::cmp::Reverse;
use std::collections::BTreeSet;

pub(super) fn fill(hall: &mut Hall) {
    let bidders = hall.parties.iter().filter(|it| it.offer().is_some());
    let domains = bidders.map(|it| it.domain).collect::<BTreeSet<_>>().len();
    let can_widen = hall.groups(Kind::Groups).iter().all(|it| !it.members.is_full());
    let copies = hall.next.copies;
    if copies < hall.map.settings().replicas && usize::from(copies) < domains && can_widen {
        hall.next.copies += 1;
    }
    let map = hall.map;
    map.views().for_each(|(partition, view)| fill_set(hall, partition, view));
    (0..hall.groups(Kind::Groups).len()).for_each(|lot| fill_group(hall, lot));
}

/// The highest bidder for `group` among those of the best `rank`. One with no rank can't have it.
fn best<R: Ord>(
    hall: &Hall,
    kind: Kind,
    group: &Group,
    rank: impl Fn(&Party) -> Option<R>,
) -> Option<NodeId> {
    let bid =
        |it: &Party| Some((rank(it)?, it.offer()?.to_win(kind, group.span.size(), 0), it.node));
    let bids = hall.parties.iter().rev().filter_map(bid);
    bids.max_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|it| it.2)
}

fn fill_set(hall: &mut Hall, partition: Partition, view: &View) {
    const KIND: Kind = Kind::Partitions;
    let (lot, copies) = (usize::from(partition.0), usize::from(hall.next.copies));
    let has_data = |node| view.seat(node).is_some_and(|seat| seat.is_complete);
    let is_moving =
        view.seats.iter().any(|it| it.is_complete && hall.map.is_handoff(partition, it));
    for node in hall.groups(KIND)[lot].members.clone() {
        let (set, loser) = (&hall.groups(KIND)[lot], hall.party(node));
        // A winner that has filled up would never catch up.
        let is_out = loser.is_out || loser.is_full && is_moving && !has_data(node);
        let rank = |it: &Party| hall.can_swap(KIND, set, loser, it).then(|| has_data(it.node));
        if is_out && set.members.len() > copies {
            hall.group_mut(KIND, lot).members.retain(|it| *it != node);
            hall.events.push(Event::SeatVacated);
        } else if is_out
            && view.primary.is_some()
            && let Some(winner) = best(hall, KIND, set, rank)
        {
            hall.swap(KIND, lot, node, winner);
        }
    }
    while let set = &hall.groups(KIND)[lot]
        && set.members.len() < copies
        && let Some(winner) = best(hall, KIND, set, |it| {
            (hall.count_in(set, set.all(), it.domain) == 0).then(|| has_data(it.node))
        })
    {
        hall.shift(KIND, set.span.size(), None, winner);
        hall.group_mut(KIND, lot).members.push(winner);
        hall.note_award(KIND);
    }
}

fn fill_group(hall: &mut Hall, lot: usize) {
    const KIND: Kind = Kind::Groups;
    let (map, copies) = (hall.map, usize::from(hall.next.copies));
    let size = u32::from(map.settings().group_size);
    loop {
        let group = &hall.groups(KIND)[lot];
        let kept = group.select(group.staying()).filter(|it| !hall.party(it.1).is_out);
        let kept: Mask = kept.map(|(member, _)| 1 << member).sum();
        let (has_place, lacks_domain) =
            (kept.count_ones() < size, map.count_domains(group, kept) < copies);
        let rank = |it: &Party| {
            let (own, mates) = (group.mask_of(it.node), hall.count_in(group, kept, it.domain));
            let fits = own & kept == 0 && (own != 0 || !group.members.is_full());
            (fits && (has_place || mates == 0)).then_some((Reverse(mates), own != 0))
        };
        let Some(winner) =
            (has_place || lacks_domain).then(|| best(hall, KIND, group, rank)).flatten()
        else {
            break;
        };
        hall.shift(KIND, group.span.size(), None, winner);
        let group = hall.group_mut(KIND, lot);
        match group.mask_of(winner) {
            0 => group.members.push(winner),
            own => group.leaving &= !own,
        }
        hall.note_award(KIND);
    }
    // Those that are out go first, and then any that are too many.
    let mut members = hall.groups(KIND)[lot].members.clone();
    members.sort_by_key(|&node| !hall.party(node).is_out);
    for node in members {
        let group = &hall.groups(KIND)[lot];
        let (own, staying) = (group.mask_of(node), group.staying());
        let is_unwanted = hall.party(node).is_out || staying.count_ones() > size;
        if own & staying != 0 && is_unwanted && map.count_domains(group, staying & !own) >= copies {
            hall.group_mut(KIND, lot).leaving |= own;
            hall.events.push(Event::SeatLost);
        }
    }
}
