//! Which sets of nodes have a multicast group.

use super::{ClusterMap, Fabric, Group, MapError, Roster, Settings};
use crate::ids::NodeId;
use crate::limits::{GROUPS_MAX, MEMBERS_MAX};
use std::collections::{BTreeMap, BTreeSet};

/// The channels of whole replica sets and negotiating groups lie below this.
const FIRST_SUBSET_CHANNEL: u32 = 2 * GROUPS_MAX as u32;
/// The channels that a negotiating group's subsets span: one for each mask.
const SUBSET_CHANNELS: u32 = 1 << MEMBERS_MAX;

fn sorted(group: &Group) -> Vec<NodeId> {
    let mut members = group.members.to_vec();
    members.sort_unstable();
    members
}

impl Roster {
    /// Spends the group budget where it saves most: on whole groups, then on the subsets that take a
    /// chunk's copies, then on the smaller ones that take missing copies. Nodes that had a channel
    /// together in `old` keep it, so that a change disturbs the switches little.
    pub(crate) fn assign_channels(&mut self, settings: &Settings, old: Option<&ClusterMap>) {
        let budget = if settings.fabric == Fabric::Unicast { 0 } else { settings.group_budget };
        let known = old.into_iter().flat_map(ClusterMap::groups);
        let known: BTreeMap<_, _> =
            known.filter_map(|it| Some((sorted(it), it.channel?))).collect();
        let (sets, groups) = (&mut self.partitions.groups, &mut self.negotiating_groups.groups);
        let kept = groups.iter().chain(&*sets).filter_map(|it| known.get(&sorted(it)).copied());
        let kept: BTreeSet<_> = kept.collect();
        let mut free = (0..).filter(|channel| !kept.contains(channel));
        let (mut channels, mut used) = (BTreeMap::new(), 0);
        for group in groups.iter_mut().chain(sets) {
            let members = sorted(group);
            if members.len() > 1 && used < budget && !channels.contains_key(&members) {
                channels
                    .insert(members.clone(), known.get(&members).copied().or_else(|| free.next()));
                used += 1;
            }
            group.channel = channels.get(&members).copied().flatten();
        }
        for (group, index) in groups.iter_mut().zip(0..) {
            group.subset_channels = FIRST_SUBSET_CHANNEL + index * SUBSET_CHANNELS;
            group.subset_sizes = 0;
        }
        for size in (2..=u32::from(self.copies)).rev() {
            for group in groups.iter_mut() {
                let is_subset = |mask: u16| u32::from(mask.count_ones() == size);
                let subsets: u32 = (1..group.all()).map(is_subset).sum();
                if subsets > 0 && used + subsets <= budget {
                    used += subsets;
                    group.subset_sizes |= 1 << size;
                }
            }
        }
    }
}

impl ClusterMap {
    /// An Ethernet address keeps the low 23 bits of a group's, and the first 256 are flooded.
    pub(super) fn check_channels(&self) -> Result<(), MapError> {
        let last_channel = |group: &Group| {
            let subsets = group.subset_channels.saturating_add(SUBSET_CHANNELS - 1);
            group.channel.unwrap_or(0).max(if group.subset_sizes == 0 { 0 } else { subsets })
        };
        let base = self.settings.multicast_base;
        let first = base.to_bits() % (1 << 23);
        let last = first.saturating_add(self.groups().map(last_channel).max().unwrap_or(0));
        if base.octets()[0] != 239 || first < 256 || last >= 1 << 23 {
            return Err(MapError::MulticastBase(base));
        }
        Ok(())
    }
}
