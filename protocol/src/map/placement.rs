//! The hash space, cut into spans that each belong to a group of nodes.

use super::ClusterMap;
use crate::hash::Address;
use crate::ids::NodeId;
use crate::limits::{GROUPS_MAX, MEMBERS_MAX};
use arrayvec::ArrayVec;
use ipnet::{Ipv4Net, Ipv4Subnets};
use serde::{Deserialize, Serialize};
use std::fmt;

/// The members of a [`Group`].
pub type Members = ArrayVec<NodeId, MEMBERS_MAX>;

/// Some members of a group: bit `n` stands for the member at index `n`.
pub type Mask = u16;

/// Consecutive addresses of the hash space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Span {
    /// The first.
    pub first: Address,
    /// The last.
    pub last: Address,
}

impl Span {
    /// The number of addresses in the hash space.
    pub const SPACE: u64 = 1 << 32;

    /// Its number of addresses.
    pub fn size(self) -> u64 {
        (u64::from(self.last.0) + 1).saturating_sub(self.first.0.into())
    }

    /// Whether `address` is one of them.
    pub fn contains(self, address: Address) -> bool {
        (self.first..=self.last).contains(&address)
    }

    /// The fewest CIDR blocks that make it up.
    pub fn blocks(self) -> impl Iterator<Item = Ipv4Net> {
        Ipv4Subnets::new(self.first.0.into(), self.last.0.into(), 0)
    }
}

impl fmt::Display for Span {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.blocks().map(|it| it.to_string()).collect::<Vec<_>>().join(" "))
    }
}

/// A replica set, whose first member is the primary when it can be, or a negotiating group.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Group {
    /// What it holds.
    pub span: Span,
    /// The nodes.
    pub members: Members,
    /// The members of a negotiating group that take no more chunks. They serve those that they have
    /// until others have them.
    pub leaving: Mask,
    /// The multicast group of all members, counted from the base address.
    pub(super) channel: Option<u32>,
    /// Where the rendezvous groups start; a subset's mask counts on from here.
    pub(super) subset_channels: u32,
    /// Bit `n` is set if the subsets of `n` members have rendezvous groups.
    pub(super) subset_sizes: u16,
}

impl Group {
    pub(super) fn new(span: Span, members: Members) -> Self {
        Self { span, members, leaving: 0, channel: None, subset_channels: 0, subset_sizes: 0 }
    }

    /// The index of `node` among the members.
    pub fn index_of(&self, node: NodeId) -> Option<usize> {
        self.members.iter().position(|&member| member == node)
    }

    /// The mask of `node` alone, which is empty for a stranger.
    pub fn mask_of(&self, node: NodeId) -> Mask {
        self.index_of(node).map_or(0, |index| 1 << index)
    }

    /// The mask of all members.
    pub fn all(&self) -> Mask {
        (1 << self.members.len()) - 1
    }

    /// The members that aren't leaving.
    pub fn staying(&self) -> Mask {
        self.all() & !self.leaving
    }

    /// The members in `mask`, each with its index.
    pub fn select(&self, mask: Mask) -> impl DoubleEndedIterator<Item = (usize, NodeId)> + '_ {
        self.members.iter().copied().enumerate().filter(move |(index, _)| mask >> index & 1 == 1)
    }

    /// Takes out the members in `mask`.
    pub(crate) fn remove(&mut self, mask: Mask) {
        let kept: Vec<_> = self.select(!mask).collect();
        let leaving = kept.iter().rev().map(|(index, _)| self.leaving >> index & 1);
        self.leaving = leaving.fold(0, |mask, bit| mask << 1 | bit);
        self.members = kept.into_iter().map(|(_, node)| node).collect();
    }

    pub(super) fn channel(&self, mask: Mask) -> Option<u32> {
        if mask == self.all() {
            return self.channel;
        }
        let has_channel = self.subset_sizes >> mask.count_ones() & 1 == 1;
        has_channel.then(|| self.subset_channels.saturating_add(mask.into()))
    }
}

/// Groups whose spans tile the hash space. A group keeps its index for good.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Placement {
    pub(super) groups: Vec<Group>,
    /// Their indices, in the order of their spans.
    pub(super) order: Vec<u16>,
}

impl Placement {
    /// `groups` are in the order of their spans.
    pub(super) fn new(groups: Vec<Group>) -> Self {
        Self { order: (0..=u16::MAX).take(groups.len()).collect(), groups }
    }

    /// The index in [`Self::groups`] of the group that holds `address`.
    pub fn index_of(&self, address: Address) -> u16 {
        self.order[self.rank(address)]
    }

    /// The group that holds `address`.
    pub fn group(&self, address: Address) -> &Group {
        &self.groups[usize::from(self.index_of(address))]
    }

    /// All groups.
    pub fn groups(&self) -> &[Group] {
        &self.groups
    }

    /// All groups with their indices, in the order of their spans.
    pub fn in_order(&self) -> impl Iterator<Item = (u16, &Group)> {
        self.order.iter().map(|&index| (index, &self.groups[usize::from(index)]))
    }

    pub(crate) fn groups_mut(&mut self) -> &mut [Group] {
        &mut self.groups
    }

    /// Gives the addresses of a group from `cut` on to a new one of the same members. Returns the
    /// old one's index, unless a group starts there or there are too many.
    pub(crate) fn split(&mut self, cut: Address) -> Option<usize> {
        let rank = self.rank(cut);
        let index = usize::from(self.order[rank]);
        let number = u16::try_from(self.groups.len()).ok().filter(|&it| it < GROUPS_MAX)?;
        let mut right = Some(&self.groups[index]).filter(|it| it.span.first < cut)?.clone();
        (self.groups[index].span.last, right.span.first) = (Address(cut.0 - 1), cut);
        self.groups.push(right);
        self.order.insert(rank + 1, number);
        Some(index)
    }

    fn rank(&self, address: Address) -> usize {
        self.order.partition_point(|&it| self.groups[usize::from(it)].span.first <= address) - 1
    }

    pub(super) fn is_sound(&self, map: &ClusterMap) -> bool {
        let end = self.order.iter().try_fold(0, |next, &index| {
            let span = self.groups.get(usize::from(index))?.span;
            (u64::from(span.first.0) == next && span.size() > 0).then_some(next + span.size())
        });
        let is_sound = |group: &Group| {
            let is_member = |(at, &node): (usize, &NodeId)| {
                map.node(node).is_some() && group.index_of(node) == Some(at)
            };
            group.staying() != 0
                && group.leaving <= group.all()
                && group.members.iter().enumerate().all(is_member)
        };
        end == Some(Span::SPACE)
            && self.groups.len() == self.order.len()
            && self.groups.len() <= GROUPS_MAX.into()
            && self.groups.iter().all(is_sound)
    }
}
