//! Founding the cluster, keeping Raft's voters, and proposing maps.

use super::links::Link;
use super::{Membership, Sighting, verdicts};
use crate::consensus::Voter;
use crate::ids::{Epoch, NodeId};
use crate::map::{ClusterMap, Roster, Transit, VOTERS_MAX};
use crate::node::{Context, Event};
use crate::storage::Storage;
use crate::time::{Duration, Instant};
use arrayvec::ArrayVec;

/// How long an operator's word to accept a loss holds.
const HEIR_LIFE: Duration = Duration::from_secs(5);
const LONE_FOUNDER_WAIT: Duration = Duration::from_secs(1);

impl Membership {
    /// The term in which this node leads, if it does.
    pub(crate) fn leadership(&self, map: &ClusterMap) -> Option<u64> {
        self.leadership.filter(|_| self.takes_part(map))
    }

    /// The term in which this node leads, if `map` came to it through Raft. A leader that has been
    /// deposed unawares may have fetched its successor's.
    pub(crate) fn leadership_of(&self, map: &ClusterMap) -> Option<u64> {
        self.leadership(map).filter(|_| self.vote.durable_epoch() == Some(map.epoch()))
    }

    /// As the leader, proposes the map that the heartbeats call for. Returns true if that is
    /// `context`'s, which is also Raft's latest, so that the caller may propose another change.
    pub(crate) fn lead<S, P>(&mut self, context: &mut Context<S, P>) -> bool {
        let map = context.map;
        let Some(durable) = self.vote.durable_epoch().filter(|_| self.vote.consensus.can_propose())
        else {
            return false;
        };
        if durable != map.epoch() {
            // A voter that has taken over may have heard of later maps than it had voted on.
            if durable < map.epoch() && self.heir.is_some() {
                self.propose(&map.roster().next());
            }
            return false;
        }
        let sightings: Vec<_> = self.sightings(map).collect();
        // No data is taken before the map is on all voters.
        let is_founded = map.epoch() > Epoch(1)
            || self.vote.consensus.voters().len() == map.roster().voters.len()
                && sightings.iter().all(|it| it.life.is_some());
        if !is_founded {
            return false;
        }
        let roster = verdicts::plan(map, self.me, &sightings, context.counters);
        let roster = roster.or_else(|| super::seating::bequeath(map, self.heir?.0));
        roster.inspect(|roster| self.propose(roster)).is_none()
    }

    /// Accepts, for a moment, the loss of whatever `heir` lacks and no complete copy has.
    pub(crate) fn recover(&mut self, heir: NodeId) {
        self.heir = Some((heir, self.now + HEIR_LIFE));
    }

    pub(crate) fn propose(&mut self, roster: &Roster) {
        self.is_stirred |= self.vote.consensus.propose(roster.encode());
    }

    pub(super) fn keep_voters<P>(&mut self, context: &mut Context<impl Storage, P>) {
        let roster = context.map.roster();
        if roster.voters[0] == self.me && self.vote.is_rooted && self.may_found(context) {
            return self.vote.consensus.found(roster.encode());
        }
        let leaver =
            roster.transit.filter(|it| matches!(it, Transit::Leaving(_))).map(Transit::node);
        let is_wanted = |node| roster.electors().any(|it| it == node) && Some(node) != leaver;
        let voter = |it: Sighting| Some(Voter { node: it.node, incarnation: it.life?.incarnation });
        let present = self.sightings(context.map).filter(|it| is_wanted(it.node) && !it.is_silent);
        let present: ArrayVec<_, { VOTERS_MAX + 1 }> = present.filter_map(voter).collect();
        let is_gone = |old: &Voter| present.iter().any(|new| new.node == old.node && new != old);
        let members = self.vote.consensus.voters();
        let left = || members.iter().filter(|it| !is_gone(it)).map(|it| it.node);
        let is_first_of_too_few =
            left().count() <= members.len() / 2 && left().min() == Some(self.me);
        // Of two voters, each has all that was ever committed. Of more, those that are left may not.
        let is_allowed = || {
            self.vote.consensus.is_one_of_two()
                || self.heir.is_some() && self.sightings(context.map).all(|it| !it.is_silent)
        };
        let takes_over = self.votes() && is_first_of_too_few && is_allowed();
        let consensus = &mut self.vote.consensus;
        if takes_over {
            context.counters.add(Event::VotersReplaced);
            consensus.take_over();
        } else if leaver == Some(self.me) && consensus.can_propose() && consensus.voters().len() > 1
        {
            consensus.step_down();
        } else if self.leadership.is_some() {
            consensus.want_voters(&present, leaver);
        }
    }

    /// A blank node can't tell a new cluster from a lost disk, unless all other founders are blank
    /// too. A lone one listens for a while, in case its cluster has grown.
    fn may_found<P>(&self, context: &Context<impl Storage, P>) -> bool {
        let agrees = |link: &Link| link.would_found == Some(self.founding) || !link.is_watched;
        let has_listened = self.links.len() > 1 || self.now >= Instant(0) + LONE_FOUNDER_WAIT;
        self.is_blank(context)
            && !self.has_heard_of_cluster
            && has_listened
            && self.links.iter().all(agrees)
    }
}
