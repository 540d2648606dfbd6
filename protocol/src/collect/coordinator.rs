//! The leader's part: starting rounds, hearing what clients hold, and allowing the sweep.

use super::marker::Marker;
use crate::codec;
use crate::ids::{Epoch, Session};
use crate::initiator::{HOLD_LEASE, HOLD_NOTICE};
use crate::map::{ClusterMap, Roster};
use crate::membership::Membership;
use crate::node::{Caller, Context, Event, Post};
use crate::planted::Bug;
use crate::time::{Duration, Instant};
use crate::wire::{Obstacle, Refusal, Reply};
use rustc_hash::FxHashMap;

/// The most sessions with holds that a voter waits for.
const HOLDERS_MAX: usize = 1 << 16;
/// The time between rounds while a node is short of space.
const INTERVAL_WHEN_SHORT: Duration = Duration::from_secs(60);

/// Times are those of the node's attention. Every voter tracks the holders, since any may lead.
pub(crate) struct Coordinator {
    interval: Duration,
    /// When each was last heard, and the round that it has declared all its holds to.
    holders: FxHashMap<Session, (Instant, Epoch)>,
    round: Option<Round>,
    /// A round that begins after this epoch is wanted.
    wanted: Option<Epoch>,
    scrub_wanted: Option<Epoch>,
    /// The last round to fail, and why.
    failure: Option<(Epoch, Obstacle)>,
    /// The latest round that this node has seen begin, and when.
    last_round: (Epoch, Instant),
}

struct Round {
    started: Epoch,
    /// Only the leader of this term has heard all the holds.
    term: u64,
    /// When all records were traced. A read that found a record before that may need it yet.
    traced: Option<Instant>,
    is_closed: bool,
}

impl Coordinator {
    pub(crate) fn new(interval: Duration) -> Self {
        let (holders, round, wanted, scrub_wanted, failure, last_round) = Default::default();
        Self { interval, holders, round, wanted, scrub_wanted, failure, last_round }
    }

    /// Notes that a session has holds, or no longer has.
    pub(crate) fn holding(&mut self, now: Instant, session: Session, declared: Option<Epoch>) {
        match declared {
            Some(round)
                if self.holders.len() < HOLDERS_MAX || self.holders.contains_key(&session) =>
            {
                self.holders.insert(session, (now, round));
            }
            _ => _ = self.holders.remove(&session),
        }
    }

    /// Takes one of a client's holds, if the round is open and this node began it in `term`. Another
    /// leader's round may have the epoch that this one had proposed.
    pub(crate) fn hold<S>(
        &mut self,
        context: &mut Context<S, impl Post>,
        (marker, term): (&mut Marker, Option<u64>),
        caller: &Caller,
        references: &[u8],
    ) {
        let is_open = self.round.as_ref().is_some_and(|it| {
            (it.started, Some(it.term)) == (context.map.epoch(), term) && !it.is_closed
        });
        let references = codec::unpack("hold", references).flatten();
        if is_open && marker.hold(references.filter(|_| !Bug::IgnoreHolds.is_planted())) {
            context.counters.add(Event::HoldDeclared);
            context.post.reply(caller, Reply::Noted);
        }
    }

    /// As the leader, answers an operator who wants a round.
    pub(crate) fn collect<S>(
        &mut self,
        context: &mut Context<S, impl Post>,
        caller: &Caller,
        after: Option<Epoch>,
    ) {
        let epoch = after.unwrap_or(context.map.epoch());
        let failure =
            self.failure.filter(|&(round, _)| round > epoch).map(|(_, obstacle)| obstacle);
        let reply = match failure.or_else(|| obstacle(context.map)) {
            _ if epoch > context.map.epoch() => Reply::Refused(Refusal::WrongEpoch),
            Some(obstacle) if context.map.roster().collection.swept <= epoch => {
                Reply::Hindered(obstacle)
            }
            _ => {
                self.wanted = self.wanted.max(Some(epoch));
                Reply::Scheduled(epoch)
            }
        };
        context.post.reply(caller, reply);
    }

    /// As the leader, answers an operator who wants a scrub.
    pub(crate) fn scrub<S>(
        &mut self,
        context: &mut Context<S, impl Post>,
        caller: &Caller,
        after: Option<Epoch>,
    ) {
        let epoch = after.map_or(context.map.epoch(), |after| after.min(context.map.epoch()));
        self.scrub_wanted = self.scrub_wanted.max(Some(epoch));
        context.post.reply(caller, Reply::Scheduled(epoch));
    }

    /// Forgets the holders that have fallen silent, and keeps time.
    pub(crate) fn tick<S, P>(&mut self, context: &mut Context<S, P>, now: Instant) {
        let silent = self.holders.extract_if(|_, &mut (heard, _)| heard + HOLD_LEASE <= now);
        silent.for_each(|_| context.counters.add(Event::HoldExpired));
        let started = context.map.roster().collection.started;
        if self.last_round.0 != started {
            self.last_round = (started, now);
        }
    }

    /// As the leader in `term`, with no other change due: the next roster, if it is time for one.
    pub(crate) fn lead<S, P>(
        &mut self,
        context: &mut Context<S, P>,
        membership: &Membership,
        marker: &Marker,
        term: u64,
    ) -> Option<Roster> {
        let (map, roster, now) = (context.map, context.map.roster(), membership.now());
        let up = || membership.sightings(map).filter(|it| map.is_up(it.node));
        self.wanted.take_if(|after| roster.collection.swept > *after);
        let round = self.round.as_mut().filter(|it| (it.started, it.term) == (roster.epoch, term));
        if let Some(round) = round {
            let outcomes = || {
                up().map(|it| it.bulletin.marked.filter(|it| it.0 == round.started).map(|it| it.1))
            };
            if let Some(obstacle) = outcomes().flatten().find_map(Result::err) {
                (self.failure, self.wanted) = (Some((round.started, obstacle)), None);
                return Some(roster.next());
            }
            if outcomes().all(|it| it.is_some()) {
                let has_waited = now >= *round.traced.get_or_insert(now) + HOLD_NOTICE;
                round.is_closed |=
                    has_waited && self.holders.values().all(|it| it.1 == round.started);
            }
            return (round.is_closed && marker.is_idle()).then(|| {
                context.counters.add(Event::CollectionFinished);
                let mut next = roster.next();
                next.collection.swept = round.started;
                next
            });
        }
        if self.scrub_wanted.take().is_some_and(|after| roster.scrub <= after) {
            let next = roster.next();
            return Some(Roster { scrub: next.epoch, ..next });
        }
        let is_short = up().any(|it| it.bulletin.wants_room);
        let interval =
            if is_short { self.interval.min(INTERVAL_WHEN_SHORT) } else { self.interval };
        let is_due =
            self.wanted.is_some() || roster.is_marking() || now >= self.last_round.1 + interval;
        (is_due && obstacle(map).is_none()).then(|| {
            context.counters.add(Event::CollectionStarted);
            let mut next = roster.next();
            next.collection.started = next.epoch;
            self.round = Some(Round { started: next.epoch, term, traced: None, is_closed: false });
            next
        })
    }
}

/// A partition that can't settle can't say which chunks its records refer to.
fn obstacle(map: &ClusterMap) -> Option<Obstacle> {
    let (partition, _) = map.views().find(|(_, view)| view.is_blocked)?;
    Some(Obstacle::Absent(map.absentee(partition)))
}
