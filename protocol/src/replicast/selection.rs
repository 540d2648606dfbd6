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
    /// Targets that take turns start no sooner than their own windows either.
    pub(crate) start: Offset,
    /// The transfer lies within every target's window. If not, `start` is the time to ask for.
    pub(crate) is_common: bool,
}

/// A bidder is passed over if it would be done later than others by more than this share.
const LATENESS_PERCENT: u64 = 25;
/// It is also passed over if its device would turn to the chunk later by this share of a transfer.
const QUEUE_PERCENT: u64 = 25;
/// That is forgiven if it is this much emptier, or small devices would fill up first.
const EMPTIER_POINTS: u8 = 2;

/// Picks `count` targets for a transfer of `length`, if that many domains have bid.
///
/// Bidders whose devices would hold the put up are left out. Among the rest the earliest common
/// window wins, unless targets whose windows don't meet could all start more than a transfer
/// sooner. Among equals the emptier device wins, then the order of `candidates`.
pub(crate) fn choose(candidates: &[Candidate], count: usize, length: Offset) -> Option<Choice> {
    let ranked = shortlist(candidates, count, length)?;
    let by_start =
        |fits: &dyn Fn(&Bid, Offset) -> bool| earliest(&ranked, count, |bid| bid.start, fits);
    let (soonest, targets) = by_start(&|bid, start| bid.start <= start)?;
    let spans = |bid: &Bid, start: Offset| {
        bid.start <= start && start.0.saturating_add(length.0) <= bid.end.0
    };
    Some(match by_start(&spans).filter(|(start, _)| start.0 - soonest.0 <= length.0) {
        Some((start, targets)) => Choice { targets, start, is_common: true },
        None => Choice { targets, start: soonest, is_common: false },
    })
}

/// Like [`choose`], for targets that get a transfer each, in the order of their windows. These need
/// not meet, since each is wide enough to wait for all the others' turns.
pub(crate) fn choose_in_turn(
    candidates: &[Candidate],
    count: usize,
    length: Offset,
) -> Option<Choice> {
    let ranked = shortlist(candidates, count, length)?;
    let (_, targets) = earliest(&ranked, count, |bid| bid.start, |bid, time| bid.start <= time)?;
    Some(Choice { targets, start: Offset(0), is_common: true })
}

/// The bidders whose devices are about as good as the best `count`, the emptiest first. Speeds are
/// estimates, and get more leeway than queues: idle devices of one make must tie.
fn shortlist(
    candidates: &[Candidate],
    count: usize,
    length: Offset,
) -> Option<ArrayVec<&Candidate, MEMBERS_MAX>> {
    let mut ranked: ArrayVec<_, MEMBERS_MAX> = candidates.iter().enumerate().collect();
    ranked.sort_unstable_by_key(|&(order, it)| (it.bid.fill, order));
    let mut ranked: ArrayVec<_, MEMBERS_MAX> = ranked.into_iter().map(|(_, it)| it).collect();

    let (done, _) = earliest(&ranked, count, |bid| bid.done, |bid, time| bid.done <= time)?;
    let limit = u64::from(done.0) * (100 + LATENESS_PERCENT) / 100 + u64::from(length.0);
    ranked.retain(|it| u64::from(it.bid.done.0) <= limit);

    let (ready, _) = earliest(&ranked, count, |bid| bid.ready, |bid, time| bid.ready <= time)?;
    let limit = u64::from(ready.0) + u64::from(length.0) * QUEUE_PERCENT / 100;
    let is_prompt = |it: &Candidate| u64::from(it.bid.ready.0) <= limit;
    let fullest = ranked.iter().filter(|it| is_prompt(it)).map(|it| it.bid.fill).max()?;
    ranked.retain(|it| is_prompt(it) || fullest.saturating_sub(it.bid.fill) >= EMPTIER_POINTS);
    Some(ranked)
}

/// The earliest of the bids' times at which `count` of them, in distinct domains, fit; and the
/// first that do.
fn earliest(
    ranked: &[&Candidate],
    count: usize,
    time: impl Fn(&Bid) -> Offset,
    fits: impl Fn(&Bid, Offset) -> bool,
) -> Option<(Offset, Mask)> {
    let at = |time: Offset| {
        let (mut targets, mut domains): (Mask, Mask) = (0, 0);
        for it in ranked.iter().filter(|it| fits(&it.bid, time)) {
            if domains & it.domain == 0 && (targets.count_ones() as usize) < count {
                targets |= 1 << it.member;
                domains |= it.domain;
            }
        }
        (targets.count_ones() as usize == count).then_some((time, targets))
    };
    ranked.iter().filter_map(|it| at(time(&it.bid))).min()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::DedupDomain;

    /// Bids of 140 for a transfer of 100, each a start, a time on the device and a domain. All
    /// devices are busy until 1,000.
    fn candidates(bids: &[(u32, u32, Mask)]) -> Vec<Candidate> {
        let candidate = |(member, &(start, on_device, domain))| {
            let [start, end, ready, done] =
                [start, start + 140, 1000, 1000 + on_device].map(Offset);
            Candidate {
                member,
                domain,
                bid: Bid { start, end, ready, done, fill: 0, length: 1, domain: DedupDomain(0) },
            }
        };
        bids.iter().enumerate().map(candidate).collect()
    }

    fn choose_among(bids: &[(u32, u32, Mask)], count: usize) -> Option<(Mask, u32, bool)> {
        choose(&candidates(bids), count, Offset(100))
            .map(|it| (it.targets, it.start.0, it.is_common))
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
    fn a_slow_device_loses_though_its_link_is_free() {
        let bids = [(0, 1000, 1), (50, 100, 2), (50, 100, 4)];
        assert_eq!(choose_among(&bids, 2), Some((0b110, 50, true)));
        assert_eq!(choose_among(&bids, 3), Some((0b111, 50, false)));
    }

    #[test]
    fn the_shorter_queue_wins_and_the_emptier_device_among_equals() {
        let mut bids = candidates(&[(0, 100, 1), (0, 100, 2), (0, 130, 4)]);
        (bids[0].bid.ready, bids[1].bid.fill) = (Offset(1050), 1);
        assert_eq!(choose(&bids, 1, Offset(100)).unwrap().targets, 0b100);
        (bids[1].bid.fill, bids[2].bid.fill) = (2, 2);
        assert_eq!(choose(&bids, 1, Offset(100)).unwrap().targets, 0b001);
    }

    #[test]
    fn targets_that_take_turns_need_no_common_window() {
        let bids = candidates(&[(0, 0, 1), (200, 0, 2), (900, 0, 4)]);
        let choice = choose_in_turn(&bids, 2, Offset(100)).unwrap();
        assert_eq!((choice.targets, choice.is_common), (0b11, true));
    }

    #[test]
    fn a_far_common_window_loses_to_asking_again() {
        let bids = [(0, 0, 1), (200, 0, 2), (900, 0, 4), (900, 0, 8)];
        assert_eq!(choose_among(&bids, 2), Some((0b11, 200, false)));
    }
}
