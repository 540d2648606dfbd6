//! Partitions that are too large or too hot.

use super::hall::{Hall, Kind, Party};
use crate::map::Span;
use std::collections::BTreeMap;

const KIND: Kind = Kind::Partitions;
/// A partition is hot if it draws this many times its share of the cluster's requests.
const HOT_FACTOR: u128 = 2;
/// Heat splits nothing below one part in this many of a node's share. One key can't be split.
const SMALLEST_PART: u64 = 16;

/// The partitions that draw far more than their share of requests, and `hot_rate` on some node.
pub(super) fn hot_partitions(hall: &Hall, hot_rate: u32) -> Vec<usize> {
    let (mut lots, mut total) = (BTreeMap::<usize, (u128, u32)>::new(), 0);
    for tender in hall.parties.iter().flat_map(|it| &it.tender) {
        total += u128::from(tender.requests);
        for &(partition, rate) in &tender.hottest {
            let (sum, most) = lots.entry(partition.0.into()).or_default();
            (*sum, *most) = (*sum + u128::from(rate), rate.max(*most));
        }
    }
    lots.retain(|&lot, &mut (sum, most)| {
        let size = hall.groups(KIND).get(lot).map(|it| u128::from(it.span.size()));
        most >= hot_rate
            && size.is_some_and(|it| sum * u128::from(Span::SPACE) >= HOT_FACTOR * it * total)
    });
    lots.into_keys().collect()
}

/// Moves one of the `hot` partitions to an idle node, if both nodes are then well below what the
/// busy one has now. Returns true if it does.
pub(super) fn relieve(hall: &mut Hall, hot: &[usize]) -> bool {
    let relief = |lot: usize, loser: &Party| {
        let (set, holder) = (&hall.groups(KIND)[lot], loser.tender.as_ref()?);
        let &(_, rate) = holder.hottest.iter().find(|it| usize::from(it.0.0) == lot)?;
        let bytes = holder.bytes_of(KIND, set.span.size());
        let others = hall.parties.iter().filter(|it| hall.can_swap(KIND, set, loser, it));
        let roomy = others.filter_map(|it| {
            Some((it.offer().filter(|it| bytes < it.free_bytes / 2)?.requests, it.node))
        });
        let (requests, winner) = roomy.min()?;
        let peak = requests.saturating_add(rate).max(holder.requests.saturating_sub(rate));
        (peak < holder.requests / 4 * 3).then_some((holder.requests, lot, loser.node, winner))
    };
    let seats =
        hot.iter().flat_map(|&lot| hall.groups(KIND)[lot].members.iter().map(move |&it| (lot, it)));
    let best = seats.filter_map(|(lot, node)| relief(lot, hall.party(node))).max();
    best.map(|(_, lot, loser, winner)| hall.swap(KIND, lot, loser, winner)).is_some()
}

/// The partitions to split: the `hot` ones, and those with more than `records_max` records.
pub(super) fn overgrown(hall: &Hall, hot: &[usize], records_max: u64) -> Vec<Span> {
    let sets = hall.groups(KIND).iter().enumerate();
    let overgrown = sets.filter(|(lot, set)| {
        hall.party(set.members[0]).tender.as_ref().is_some_and(|tender| {
            // Keys hash evenly, so a partition has its share of its node's records.
            let (size, held) = (set.span.size(), tender.held[KIND as usize]);
            u128::from(tender.records) * u128::from(size)
                > u128::from(records_max) * u128::from(held)
                || hot.contains(lot) && size > held / SMALLEST_PART
        })
    });
    overgrown.map(|(_, set)| set.span).collect()
}
