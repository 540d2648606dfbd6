//! One sitting of the auction: the bids, and the roster that it is writing.

use crate::hash::Address;
use crate::ids::NodeId;
use crate::limits::GROUPS_MAX;
use crate::map::{ClusterMap, Group, Mask, ROSTER_BYTES_MAX, Roster};
use crate::membership::Sighting;
use crate::node::{Counters, Event};
use crate::wire::{Fitness, Tender};
use std::collections::BTreeMap;

/// What is auctioned. A lot is one node's place in a group of that kind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Partitions,
    Groups,
}

/// A node in the hall.
#[derive(Clone)]
pub(super) struct Party {
    pub(super) node: NodeId,
    /// Its failure domain, by a number.
    pub(super) domain: usize,
    /// What it bids, if it is up.
    pub(super) tender: Option<Tender>,
    pub(super) is_full: bool,
    /// It is to hold nothing: it is draining, or has been gone too long.
    pub(super) is_out: bool,
}

impl Party {
    /// Its bid, if it can take more.
    pub(super) fn offer(&self) -> Option<&Tender> {
        self.tender.as_ref().filter(|_| !self.is_full && !self.is_out)
    }
}

pub(super) struct Hall<'a> {
    pub(super) map: &'a ClusterMap,
    /// In the order of the map's nodes.
    pub(super) parties: Vec<Party>,
    pub(super) next: Roster,
    pub(super) events: Vec<Event>,
}

impl<'a> Hall<'a> {
    /// Opens once every node that is up has bid under `map`.
    pub(super) fn open(
        map: &'a ClusterMap,
        sightings: &[Sighting],
        is_gone: impl Fn(NodeId) -> bool,
    ) -> Option<Self> {
        let (mut domains, mut parties) = (BTreeMap::new(), Vec::new());
        for (member, sighting) in map.nodes().iter().zip(sightings) {
            let (node, bulletin, count) = (member.id, sighting.bulletin, domains.len());
            let tender = map.is_up(node).then(|| bulletin.tender.clone());
            if tender.as_ref().is_some_and(|it| it.epoch != map.epoch()) {
                return None;
            }
            parties.push(Party {
                node,
                domain: *domains.entry(&member.failure_domain).or_insert(count),
                tender,
                is_full: bulletin.fitness == Fitness::Full,
                is_out: !map.role(node).stays() || is_gone(node),
            });
        }
        Some(Self { map, parties, next: map.roster().next(), events: Vec::new() })
    }

    /// The next roster, if anything changes.
    pub(super) fn close(mut self, counters: &mut Counters) -> Option<Roster> {
        if self.has_changed() {
            self.next.is_placing = true;
            self.next.assign_channels(self.map.settings(), Some(self.map));
        } else if self.next.is_placing == self.map.roster().is_placing {
            return None;
        }
        let roster = self.map.with_roster(self.next.clone()).ok().map(|_| self.next)?;
        self.events.into_iter().for_each(|event| counters.add(event));
        Some(roster)
    }

    pub(super) fn has_changed(&self) -> bool {
        !self.events.is_empty()
    }

    pub(super) fn set_placing(&mut self, is_placing: bool) {
        self.next.is_placing = is_placing;
    }

    /// Whether the last moves are over, so that the bids tell how things will stay.
    pub(super) fn is_calm(&self) -> bool {
        let mut tenders = self.parties.iter().flat_map(|it| &it.tender);
        self.map.is_at_rest() && self.next.transit.is_none() && tenders.all(|it| !it.is_tidying)
    }

    /// Whether the map can take further splits.
    pub(super) fn has_room(&self) -> bool {
        let count = self.groups(Kind::Partitions).len().max(self.groups(Kind::Groups).len());
        count < usize::from(GROUPS_MAX) && crate::codec::encoded_len(&self.next) < ROSTER_BYTES_MAX
    }

    pub(super) fn groups(&self, kind: Kind) -> &[Group] {
        match kind {
            Kind::Partitions => self.next.partitions.groups(),
            Kind::Groups => self.next.negotiating_groups.groups(),
        }
    }

    pub(super) fn group_mut(&mut self, kind: Kind, lot: usize) -> &mut Group {
        match kind {
            Kind::Partitions => &mut self.next.partitions.groups_mut()[lot],
            Kind::Groups => &mut self.next.negotiating_groups.groups_mut()[lot],
        }
    }

    pub(super) fn party(&self, node: NodeId) -> &Party {
        &self.parties[self.map.index_of(node).expect("groups have only the map's nodes")]
    }

    /// How many of the members in `mask` are in `domain`.
    pub(super) fn count_in(&self, group: &Group, mask: Mask, domain: usize) -> usize {
        group.select(mask).filter(|&(_, node)| self.party(node).domain == domain).count()
    }

    /// Whether `winner` can take the place of `loser`. Replicas stay apart, and a negotiating group
    /// gets no more lopsided.
    pub(super) fn can_swap(
        &self,
        kind: Kind,
        group: &Group,
        loser: &Party,
        winner: &Party,
    ) -> bool {
        let others = group.staying() & !group.mask_of(loser.node);
        let allowed = match kind {
            Kind::Partitions => 0,
            Kind::Groups if group.members.is_full() => return false,
            Kind::Groups => self.count_in(group, others, loser.domain),
        };
        group.index_of(winner.node).is_none()
            && self.count_in(group, others, winner.domain) <= allowed
    }

    /// Gives `winner` the place of `loser`.
    pub(super) fn swap(&mut self, kind: Kind, lot: usize, loser: NodeId, winner: NodeId) {
        let group = self.group_mut(kind, lot);
        match kind {
            Kind::Partitions => {
                group.members.iter_mut().filter(|it| **it == loser).for_each(|it| *it = winner);
            }
            Kind::Groups => {
                group.leaving |= group.mask_of(loser);
                group.members.push(winner);
            }
        }
        let size = group.span.size();
        self.shift(kind, size, Some(loser), winner);
        self.note_award(kind);
    }

    /// Moves `size` addresses in the bids.
    pub(super) fn shift(&mut self, kind: Kind, size: u64, loser: Option<NodeId>, winner: NodeId) {
        let mut bytes = 0;
        if let Some(tender) = loser.and_then(|it| self.tender_mut(it)) {
            bytes = tender.bytes_of(kind, size);
            tender.held[kind as usize] = tender.held[kind as usize].saturating_sub(size);
            tender.live_bytes -= bytes;
            tender.free_bytes = tender.free_bytes.saturating_add(bytes);
        }
        if let Some(tender) = self.tender_mut(winner) {
            tender.held[kind as usize] = tender.held[kind as usize].saturating_add(size);
            tender.live_bytes = tender.live_bytes.saturating_add(bytes);
            tender.free_bytes = tender.free_bytes.saturating_sub(bytes);
        }
    }

    pub(super) fn note_award(&mut self, kind: Kind) {
        self.events.push(match kind {
            Kind::Partitions => Event::PartitionAwarded,
            Kind::Groups => Event::SeatAwarded,
        });
    }

    pub(super) fn split(&mut self, kind: Kind, cut: Address) {
        self.events.extend(match kind {
            Kind::Partitions => self.next.split(cut).then_some(Event::PartitionSplit),
            Kind::Groups => self.next.negotiating_groups.split(cut).map(|_| Event::GroupSplit),
        });
    }

    fn tender_mut(&mut self, node: NodeId) -> Option<&mut Tender> {
        self.parties[self.map.index_of(node)?].tender.as_mut()
    }
}
