//! Picks the winners among bids.

use crate::limits::MEMBERS_MAX;
use crate::map::Mask;
use crate::wire::{Bid, Offset};
use arrayvec::ArrayVec;

/// A bid, and who made it.
#[derive(Clone, Copy)]
pub(crate) struct Candidate {
    /// The bidder's index in its group.
    pub(crate) member: usize,
    /// The members of the group that are in the bidder's failure domain.
    pub(crate) domain: Mask,
    pub(crate) bid: Bid,
}

/// Targets in distinct failure domains, and a start for all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Choice {
    pub(crate) targets: Mask,
    pub(crate) start: Offset,
    /// The transfer lies within every target's window. If not, `start` is the time to ask for.
    pub(crate) is_common: bool,
}

/// Picks `count` targets for a transfer of `length`, if that many domains have bid.
///
/// The earliest common window wins, unless targets whose windows don't meet could all start more
/// than a transfer sooner. Among equals the shorter device queue wins, then the emptier device,
/// then the order of `candidates`.
pub(crate) fn choose(candidates: &[Candidate], count: usize, length: Offset) -> Option<Choice> {
    let mut ranked: ArrayVec<_, MEMBERS_MAX> = candidates.iter().enumerate().collect();
    ranked.sort_unstable_by_key(|&(order, it)| (it.bid.backlog, it.bid.fill, order));
    let mut starts: ArrayVec<_, MEMBERS_MAX> = candidates.iter().map(|it| it.bid.start).collect();
    starts.sort_unstable();

    let at = |start: Offset, is_common: bool| {
        let end = Offset(start.0.saturating_add(length.0));
        let (mut targets, mut domains): (Mask, Mask) = (0, 0);
        for (_, it) in &ranked {
            let fits = it.bid.start <= start && (!is_common || end <= it.bid.end);
            if fits && domains & it.domain == 0 && (targets.count_ones() as usize) < count {
                targets |= 1 << it.member;
                domains |= it.domain;
            }
        }
        (targets.count_ones() as usize == count).then_some(Choice { targets, start, is_common })
    };
    let soonest = starts.iter().find_map(|&start| at(start, false))?;
    let common = starts.iter().find_map(|&start| at(start, true));
    Some(common.filter(|it| it.start.0 - soonest.start.0 <= length.0).unwrap_or(soonest))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Bids of 140 for a transfer of 100, each a start, a backlog and a domain.
    fn choose_among(bids: &[(u32, u32, Mask)], count: usize) -> Option<(Mask, u32, bool)> {
        let candidate = |(member, &(start, backlog, domain))| {
            let (start, end, backlog) = (Offset(start), Offset(start + 140), Offset(backlog));
            Candidate { member, domain, bid: Bid { start, end, backlog, fill: 0, length: 1 } }
        };
        let candidates: Vec<_> = bids.iter().enumerate().map(candidate).collect();
        choose(&candidates, count, Offset(100)).map(|it| (it.targets, it.start.0, it.is_common))
    }

    #[test]
    fn the_earliest_common_window_wins() {
        let bids = [(0, 0, 1), (60, 0, 2), (90, 0, 4), (500, 0, 8), (500, 0, 16)];
        assert_eq!(choose_among(&bids, 2), Some((0b110, 90, true)));
    }

    #[test]
    fn a_failure_domain_takes_one_copy() {
        let bids = [(0, 0, 0b11), (0, 0, 0b11), (30, 0, 4)];
        assert_eq!(choose_among(&bids, 2), Some((0b101, 30, true)));
        assert_eq!(choose_among(&bids, 3), None);
    }

    #[test]
    fn the_shorter_queue_breaks_a_tie() {
        assert_eq!(choose_among(&[(0, 9, 1), (0, 1, 2), (0, 2, 4)], 2), Some((0b110, 0, true)));
    }

    #[test]
    fn a_far_common_window_loses_to_asking_again() {
        let bids = [(0, 0, 1), (200, 0, 2), (900, 0, 4), (900, 0, 8)];
        assert_eq!(choose_among(&bids, 2), Some((0b11, 200, false)));
    }
}
