//! The first map of a cluster. Every node computes the same one from its configuration.

use super::{
    Block, ClusterMap, Collection, Fabric, Group, MapError, Member, Members, Placement, Roster,
    SUBSET_CHANNELS, Seat, Settings, Standing, VOTERS_MAX, View, check_nodes,
};
use crate::ids::{ClusterId, Epoch, NodeId};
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
        let (ring, domains) = interleave_domains(&nodes);
        if domains < copies {
            return Err(MapError::TooFewDomains { copies, domains });
        }

        let replica_sets = (0..ring.len()).map(|first| pick(&ring, first, copies, copies));
        let size = usize::from(settings.group_size).min(ring.len());
        // Groups follow one another around the ring until one ends where the first began.
        let count = (1..).find(|count| count * size % ring.len() == 0).unwrap_or(1);
        let negotiating_groups = (0..count).map(|index| pick(&ring, index * size, copies, size));

        let mut partitions = tile(replica_sets);
        let mut negotiating_groups = tile(negotiating_groups);
        if settings.fabric != Fabric::Unicast {
            let (sets, groups) = (&mut partitions.groups, &mut negotiating_groups.groups);
            assign_channels(sets, groups, copies, settings.group_budget);
        }
        let roster = first_roster(&ring, &partitions.groups);
        let map = Self { cluster, settings, nodes, partitions, negotiating_groups, roster };
        map.check()?;
        Ok(map)
    }
}

/// A fourth voter would add nothing that three don't survive. Two nodes both vote, so that the
/// map outlives either one's disk.
fn first_roster(ring: &[&Member], sets: &[Group]) -> Roster {
    let epoch = Epoch(1);
    let voters = if ring.len() >= VOTERS_MAX { VOTERS_MAX } else { 3 };
    let view = |set: &Group| {
        let seats = set.members.iter().map(|&node| Seat { node, since: epoch, is_complete: true });
        View { epoch, primary: None, seats: seats.collect(), is_blocked: true }
    };
    Roster {
        epoch,
        voters: ring.iter().take(voters).map(|node| node.id).collect(),
        standings: vec![Standing::default(); ring.len()],
        views: sets.iter().map(view).collect(),
        collection: Collection::default(),
        scrub: Epoch(0),
    }
}

/// The nodes in an order that takes one from each failure domain in turn, and the domains' count.
fn interleave_domains(nodes: &[Member]) -> (Vec<&Member>, usize) {
    let mut seen = BTreeMap::<&str, usize>::new();
    let mut ranked = Vec::new();
    for node in nodes {
        let rank = seen.entry(&node.failure_domain).or_default();
        ranked.push((*rank, node));
        *rank += 1;
    }
    ranked.sort_by_key(|&(rank, node)| (rank, node.id));
    (ranked.into_iter().map(|(_, node)| node).collect(), seen.len())
}

/// `size` nodes from `first` on around the ring, of which the first `apart` share no domain.
fn pick(ring: &[&Member], first: usize, apart: usize, size: usize) -> Members {
    let around = || (first..first + ring.len()).map(|at| ring[at % ring.len()]);
    let mut picked: Vec<&Member> = Vec::new();
    for node in around() {
        if picked.len() < apart && picked.iter().all(|it| it.failure_domain != node.failure_domain)
        {
            picked.push(node);
        }
    }
    for node in around() {
        if picked.len() < size && picked.iter().all(|it| it.id != node.id) {
            picked.push(node);
        }
    }
    picked.iter().map(|node| node.id).collect()
}

/// Cuts the hash space into equal blocks and deals them to the groups.
fn tile(members: impl Iterator<Item = Members>) -> Placement {
    let group = |members| Group { members, channel: None, subset_channels: 0, subset_sizes: 0 };
    let groups: Vec<Group> = members.map(group).collect();
    let count = (groups.len() * BLOCKS_PER_GROUP).next_power_of_two();
    let prefix_length = u8::try_from(count.ilog2()).expect("under 32 bits");
    let owners = (0u16..).take(groups.len()).cycle();
    let block = |(index, group): (u32, u16)| Block {
        first: index << (32 - prefix_length),
        prefix_length,
        group,
    };
    Placement { blocks: (0..).zip(owners).take(count).map(block).collect(), groups }
}

/// Spends the group budget where it saves most: on whole groups, then on the subsets that take a
/// chunk's copies, then on the smaller ones that take missing copies.
fn assign_channels(sets: &mut [Group], groups: &mut [Group], copies: usize, budget: u32) {
    let mut channels = BTreeMap::<Vec<NodeId>, u32>::new();
    let mut used = 0;
    for group in groups.iter_mut().chain(sets).filter(|group| group.members.len() > 1) {
        let mut members = group.members.to_vec();
        members.sort_unstable();
        if used < budget && !channels.contains_key(&members) {
            channels.insert(members.clone(), used);
            used += 1;
        }
        group.channel = channels.get(&members).copied();
    }
    for (group, index) in groups.iter_mut().zip(0..) {
        group.subset_channels = used + index * SUBSET_CHANNELS;
    }
    for size in (2..=copies).rev() {
        for group in groups.iter_mut() {
            let is_subset = |mask: u16| u32::from(mask.count_ones() as usize == size);
            let subsets: u32 = (1..group.all()).map(is_subset).sum();
            if subsets > 0 && used + subsets <= budget {
                used += subsets;
                group.subset_sizes |= 1 << size;
            }
        }
    }
}
