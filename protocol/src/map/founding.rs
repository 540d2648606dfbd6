//! The map that a node starts from. Every founder computes the same one from its configuration.

use super::{
    ClusterMap, Collection, Group, MapError, Member, Members, Placement, Role, Roster, Seat,
    Settings, Span, Standing, View, check_nodes,
};
use crate::hash::Address;
use crate::ids::{ClusterId, Epoch};
use std::collections::BTreeMap;

/// Blocks for each group, at least. The more there are, the more even the groups' shares.
const BLOCKS_PER_GROUP: usize = 16;

impl ClusterMap {
    /// The map of epoch 1, which gives all nodes an equal share. None of them is up yet.
    pub fn founding(
        cluster: ClusterId,
        settings: Settings,
        mut nodes: Vec<Member>,
    ) -> Result<Self, MapError> {
        settings.validate()?;
        nodes.sort_by_key(|node| node.id);
        check_nodes(&nodes)?;
        let copies = usize::from(settings.replicas).min(nodes.len());
        let domains = by_domain(&nodes);
        if domains.len() < copies {
            return Err(MapError::TooFewDomains { copies, domains: domains.len() });
        }

        // Neighbouring partitions lie in the same racks, so that switches can aggregate their rules.
        let racked = domains.concat();
        let stride = racked.len() / copies;
        let replica_set = |first| pick(&racked, (0..copies).map(|it| first + it * stride), copies);
        let partitions = tile((0..racked.len()).map(replica_set).collect());

        let ring = interleave(&domains);
        let size = usize::from(settings.group_size).min(ring.len());
        // Groups follow one another around the ring until one ends where the first began.
        let count = (1..).find(|count| count * size % ring.len() == 0).unwrap_or(1);
        let group = |index| pick(&ring, (0..size).map(|it| index * size + it), copies);
        let negotiating_groups = tile((0..count).map(group).collect());

        let epoch = Epoch(1);
        let view = |set: &Group| {
            let seats =
                set.members.iter().map(|&node| Seat { node, since: epoch, is_complete: true });
            View { epoch, primary: None, seats: seats.collect(), is_blocked: true }
        };
        let mut roster = Roster {
            epoch,
            voters: ring.iter().take(Roster::voters_for(ring.len())).map(|it| it.id).collect(),
            transit: None,
            roles: vec![Role::Active; nodes.len()],
            standings: vec![Standing::default(); nodes.len()],
            copies: u8::try_from(copies).expect("at most the replicas"),
            views: partitions.groups().iter().map(view).collect(),
            partitions,
            negotiating_groups,
            is_placing: false,
            collection: Collection::default(),
            scrub: Epoch(0),
            nodes,
        };
        roster.assign_channels(&settings, None);
        Self::checked(cluster, settings, roster)
    }

    /// The map of epoch 0, for a node that founds nothing, and waits to hear from its cluster.
    pub fn joining(cluster: ClusterId, settings: Settings, me: Member) -> Result<Self, MapError> {
        let mut map = Self::founding(cluster, settings, vec![me])?;
        map.roster.epoch = Epoch(0);
        Ok(map)
    }
}

/// The nodes of each failure domain, in the order of the domains' first nodes.
fn by_domain(nodes: &[Member]) -> Vec<Vec<&Member>> {
    let mut domains = BTreeMap::<&str, Vec<&Member>>::new();
    nodes.iter().for_each(|node| domains.entry(&node.failure_domain).or_default().push(node));
    let mut domains: Vec<_> = domains.into_values().collect();
    domains.sort_by_key(|nodes| nodes[0].id);
    domains
}

/// The nodes in an order that takes one from each failure domain in turn.
fn interleave<'a>(domains: &[Vec<&'a Member>]) -> Vec<&'a Member> {
    let mut ranked: Vec<_> = domains.iter().flat_map(|it| it.iter().enumerate()).collect();
    ranked.sort_by_key(|&(rank, node)| (rank, node.id));
    ranked.into_iter().map(|(_, &node)| node).collect()
}

/// The nodes at `places` in `ring`, or the next that will do. The first `apart` share no domain.
fn pick(ring: &[&Member], places: impl Iterator<Item = usize>, apart: usize) -> Members {
    let mut picked: Vec<&Member> = Vec::new();
    for place in places {
        let clashes = |node: &Member, other: &Member| {
            other.id == node.id
                || picked.len() < apart && other.failure_domain == node.failure_domain
        };
        let mut around = (place..place + ring.len()).map(|at| ring[at % ring.len()]);
        let found = around.find(|node| picked.iter().all(|other| !clashes(node, other)));
        picked.extend(found);
    }
    picked.iter().map(|node| node.id).collect()
}

/// Cuts the hash space into equal blocks, and gives each group a run of them.
fn tile(members: Vec<Members>) -> Placement {
    let count = members.len() as u64;
    let blocks = (members.len() * BLOCKS_PER_GROUP).next_power_of_two() as u64;
    let start = |index: u64| index * blocks / count * (Span::SPACE / blocks);
    let address = |place| Address(u32::try_from(place).expect("within the space"));
    let span = |index| Span { first: address(start(index)), last: address(start(index + 1) - 1) };
    Placement::new(members.into_iter().zip(0..).map(|(it, at)| Group::new(span(at), it)).collect())
}
