//! Replaces the voters as nodes come and go.
//!
//! One node changes at a time, so the majorities before and after overlap, for Raft and for leases.
//! A node joins Raft before it grants leases, and leaves it after. The next change waits until the
//! last is fenced, so no lease is left from two changes ago.

use super::Membership;
use crate::consensus::Voter;
use crate::ids::NodeId;
use crate::map::{ClusterMap, Member, Roster, Transit};
use crate::node::{Context, Event};

impl Membership {
    /// As the leader: the next roster, if the voters are to take a step.
    pub(crate) fn elect<S, P>(
        &self,
        context: &mut Context<S, P>,
        is_gone: &dyn Fn(NodeId) -> bool,
    ) -> Option<Roster> {
        let (map, consensus) = (context.map, &self.vote.consensus);
        let (is_fenced, mut voters) =
            (context.tenure.fenced >= map.epoch(), map.roster().voters.clone());
        let has_vote = |node| {
            let voter =
                map.standing(node).life.map(|it| Voter { node, incarnation: it.incarnation });
            voter.is_some_and(|it| consensus.voters().contains(&it))
                && self
                    .sightings(map)
                    .any(|it| it.node == node && it.bulletin.votes && map.is_up(node))
        };
        let transit = match map.roster().transit {
            Some(Transit::Joining(node)) if !map.is_up(node) || !map.role(node).stays() => {
                Some(Transit::Leaving(node))
            }
            Some(Transit::Joining(node)) if is_fenced && has_vote(node) => {
                voters.try_push(node).ok()?;
                context.counters.add(Event::VoterAdded);
                None
            }
            Some(Transit::Leaving(node)) if !consensus.has_member(node) => None,
            None if is_fenced => {
                let step = next_step(map, is_gone, has_vote)?;
                if let Transit::Leaving(node) = step {
                    voters.retain(|it| *it != node);
                    context.counters.add(Event::VoterRemoved);
                }
                Some(step)
            }
            _ => return None,
        };
        Some(Roster { voters, transit, ..map.roster().next() })
    }
}

fn next_step(
    map: &ClusterMap,
    is_gone: &dyn Fn(NodeId) -> bool,
    has_vote: impl Fn(NodeId) -> bool,
) -> Option<Transit> {
    let voters = &map.roster().voters;
    let stays = |node| map.role(node).stays() && map.standing(node).life.is_some();
    let wanted = Roster::voters_for(map.nodes().iter().filter(|it| stays(it.id)).count());
    let is_good = |node: &NodeId| stays(*node) && !is_gone(*node);
    let good = voters.iter().filter(|it| is_good(it)).count();
    // Voters are spread over the failure domains.
    let mates = |node: &Member| {
        let good = voters.iter().filter(|it| is_good(it)).filter_map(|&it| map.node(it));
        good.filter(|it| it.failure_domain == node.failure_domain).count()
    };
    let spares = map
        .nodes()
        .iter()
        .filter(|it| stays(it.id) && map.is_up(it.id) && !voters.contains(&it.id));
    let spare = spares.filter(|_| good < wanted).min_by_key(|it| mates(it));
    if let Some(spare) = spare.filter(|_| !voters.is_full()) {
        return Some(Transit::Joining(spare.id));
    }
    // One that is gone keeps its place while nobody can take it.
    let is_surplus = voters.len() > wanted || spare.is_some();
    let members = voters.iter().filter_map(|&it| map.node(it));
    let leaver = members
        .filter(|it| is_surplus || !stays(it.id))
        .max_by_key(|it| (!stays(it.id), is_gone(it.id), !map.is_up(it.id), mates(it)))?;
    let left = voters.iter().filter(|&&it| it != leaver.id && has_vote(it)).count();
    (left > (voters.len() - 1) / 2).then_some(Transit::Leaving(leaver.id))
}
