//! Kua's auction: which nodes each partition, and each seat in a negotiating group, belongs to.
//!
//! Every node keeps a standing bid, its [`Tender`], with Raft's leader. Once the leader has one from
//! each node under the present map, it fills the places that nodes have left, splits what is too
//! large or too hot, and gives lots to nodes that outbid their holders. The result is the next map.
//! Seating and repair then move the data.

mod balance;
mod bidder;
mod cut;
mod hall;
mod heat;
mod retire;
#[cfg(test)]
mod tests;
mod vacancies;

pub(crate) use bidder::Bidder;
pub(crate) use cut::Cutter;

use crate::hash::Address;
use crate::ids::{Epoch, NodeId};
use crate::map::{NodeChange, Role, Roster, Span};
use crate::membership::Membership;
use crate::node::{Caller, Context, Post, Tuning};
use crate::time::{Duration, Instant};
use crate::wire::{self, Reply};
use hall::{Hall, Kind};
use std::collections::BTreeMap;

/// The time between two auctions, while the map stays the same.
const AUCTION_EVERY: Duration = Duration::from_millis(250);
/// How long a primary's word on where to cut holds.
const CUT_LIFE: Duration = Duration::from_secs(60);
/// A partition that was hot isn't moved for the sake of space for this long.
const WARM_FOR: Duration = Duration::from_secs(60);

/// The leader's part. Times are those of the node's attention.
pub(crate) struct Auctioneer {
    tuning: Tuning,
    /// An operator's change, and the epoch that it was asked for under.
    pending: Option<(Epoch, NodeChange)>,
    /// The epoch of the last auction, and when the next is due.
    held: (Epoch, Instant),
    /// Where each partition that was measured can be cut, if anywhere, and until when.
    cuts: BTreeMap<Span, (Option<Address>, Instant)>,
    /// The partitions that have been hot, and until when they stay put.
    warm: BTreeMap<usize, Instant>,
}

impl Auctioneer {
    pub(crate) fn new(tuning: Tuning) -> Self {
        let (pending, held, cuts, warm) = Default::default();
        Self { tuning, pending, held, cuts, warm }
    }

    /// As the leader, answers an operator. One whose change is taken up asks again until it is made.
    pub(crate) fn change<S>(
        &mut self,
        context: &mut Context<S, impl Post>,
        caller: &Caller,
        change: NodeChange,
    ) {
        let epoch = context.map.epoch();
        match context.map.changed(&change) {
            Ok(Some(_)) => self.pending = Some((epoch, change)),
            Ok(None) => context.post.reply(caller, Reply::Scheduled(epoch)),
            Err(objection) => context.post.reply(caller, Reply::Objected(objection)),
        }
    }

    /// Notes where the partition of `span` can be cut.
    pub(crate) fn measured<S, P>(
        &mut self,
        context: &Context<S, P>,
        now: Instant,
        (span, cut): (Span, Option<Address>),
    ) {
        let map = context.map;
        let fits = |it: &Address| {
            *it > span.first && span.contains(*it) && it.0.is_multiple_of(map.granule())
        };
        if map.partitions().group(span.first).span == span {
            self.cuts.insert(span, (cut.filter(fits), now + CUT_LIFE));
            self.held.1 = now;
        }
    }

    /// As the leader, with no change of seats due: the next roster, if there is to be one.
    pub(crate) fn lead<S>(
        &mut self,
        context: &mut Context<S, impl Post>,
        membership: &Membership,
    ) -> Option<Roster> {
        let (map, now) = (context.map, membership.now());
        let pending = self.pending.take().filter(|(epoch, _)| *epoch == map.epoch());
        if let Some(roster) = pending.and_then(|(_, change)| map.changed(&change).ok()?) {
            return Some(roster);
        }
        let grace = self.tuning.grace_period;
        let is_gone = |node: NodeId| {
            let since = membership.absent_since(map, node);
            map.role(node) == Role::Active && since.is_some_and(|since| since + grace <= now)
        };
        if let Some(roster) = membership.elect(context, &is_gone) {
            return Some(roster);
        }
        if self.held.0 == map.epoch() && now < self.held.1 {
            return None;
        }
        let sightings: Vec<_> = membership.sightings(map).collect();
        let mut hall = Hall::open(map, &sightings, is_gone)?;
        self.held = (map.epoch(), now + AUCTION_EVERY);
        retire::run(&mut hall, &sightings);
        if !hall.has_changed() {
            vacancies::fill(&mut hall);
        }
        if !hall.has_changed() && hall.is_calm() {
            self.improve(context, &mut hall, now);
        }
        hall.close(context.counters)
    }

    /// Splits and moves what would be better elsewhere.
    fn improve<S>(&mut self, context: &mut Context<S, impl Post>, hall: &mut Hall, now: Instant) {
        self.cuts.retain(|_, &mut (_, until)| now < until);
        self.warm.retain(|_, until| now < *until);
        let hot = heat::hot_partitions(hall, self.tuning.hot_rate);
        self.warm.extend(hot.iter().map(|&lot| (lot, now + WARM_FOR)));
        if heat::relieve(hall, &hot) {
            return;
        }
        let can_split = hall.has_room();
        let is_divisible = |span: Span| {
            can_split
                && span.size() >= 2 * u64::from(context.map.granule())
                && self.cuts.get(&span).is_none_or(|(cut, _)| cut.is_some())
        };
        let mut wanted = heat::overgrown(hall, &hot, self.tuning.partition_records);
        wanted.retain(|&span| is_divisible(span));
        if wanted.is_empty() {
            let is_pinned = |lot| self.warm.contains_key(&lot);
            wanted = balance::run(hall, Kind::Partitions, &is_divisible, &is_pinned);
        }
        if wanted.is_empty() {
            let middle = |span| cut::middle(span, context.map.granule()).filter(|_| can_split);
            let coarse = balance::run(hall, Kind::Groups, &|it| middle(it).is_some(), &|_| false);
            coarse.into_iter().filter_map(middle).for_each(|cut| hall.split(Kind::Groups, cut));
        }
        hall.set_placing(hall.has_changed() || !wanted.is_empty());
        for span in wanted {
            let primary = context.map.view(context.map.partition(span.first)).primary;
            match (self.cuts.get(&span), primary) {
                (Some(&(Some(cut), _)), _) => hall.split(Kind::Partitions, cut),
                (_, Some(primary)) => context.tell(primary, wire::Membership::Measure(span)),
                _ => {}
            }
        }
    }
}
