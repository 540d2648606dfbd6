//! Which nodes to ask for by ARP, and where.

use super::topology::{Place, Topology};
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::time::Instant;
use std::collections::BTreeMap;
use std::net::Ipv4Addr;

/// The most nodes that one round asks for on every port. Each such question reaches every host.
const EVERYWHERE_MAX: usize = 64;
/// A node that has let so many questions go unanswered isn't waited for.
const PATIENCE: u32 = 2;

/// The questions of one round.
#[derive(Default)]
pub(super) struct Round {
    /// Nodes that are asked for where they were last seen.
    pub(super) at_places: Vec<(Ipv4Addr, Place)>,
    pub(super) everywhere: Vec<Ipv4Addr>,
}

#[derive(Default)]
pub(super) struct Search {
    /// For each node that hasn't lately been seen, how often and when last it was asked for.
    asked: BTreeMap<Ipv4Addr, (u32, Instant)>,
}

impl Search {
    /// Takes the nodes that haven't lately been seen in turn.
    pub(super) fn round(&mut self, now: Instant, map: &ClusterMap, topology: &Topology) -> Round {
        let sought =
            map.nodes().iter().map(|it| it.address).filter(|&it| !topology.has_seen(it, now));
        let mut sought: Vec<_> =
            sought.map(|it| (it, self.asked.get(&it).copied().unwrap_or_default())).collect();
        sought.sort_by_key(|&(_, (count, at))| (count > 0, at));
        let mut round = Round::default();
        for (address, (count, at)) in &mut sought {
            match topology.host(*address).filter(|_| *count == 0) {
                Some(host) => round.at_places.push((*address, host.place)),
                None if round.everywhere.len() < EVERYWHERE_MAX => round.everywhere.push(*address),
                None => continue,
            }
            (*count, *at) = (count.saturating_add(1), now);
        }
        self.asked = sought.into_iter().collect();
        round
    }

    /// Whether every node that is up has been found, or has had its chance to answer.
    pub(super) fn is_over(&self, map: &ClusterMap, topology: &Topology) -> bool {
        map.nodes().iter().filter(|it| map.is_up(it.id)).all(|node| {
            topology.host(node.address).is_some()
                || self.asked.get(&node.address).is_some_and(|&(count, _)| count > PATIENCE)
        })
    }
}
