//! What the roster makes of the placement: the nodes that serve now.

use super::{ClusterMap, Group, MapError, Mask, Role, Roster, Seat, Standing, View};
use crate::codec::{self, FormatError};
use crate::hash::Address;
use crate::ids::{NodeId, Partition};

const ROSTER_FORMAT: u8 = 1;

impl Roster {
    /// Its bytes.
    pub fn encode(&self) -> Vec<u8> {
        codec::encode_versioned(ROSTER_FORMAT, self)
    }

    /// Reads a roster. [`ClusterMap::with_roster`] checks it.
    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        codec::decode_versioned("roster", ROSTER_FORMAT, bytes)
    }
}

impl ClusterMap {
    /// The part that changes.
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// This map with another roster, if that fits it.
    pub fn with_roster(&self, roster: Roster) -> Result<Self, MapError> {
        Self::checked(self.cluster, self.settings, roster)
    }

    /// The role of `node`. A stranger counts as lost.
    pub fn role(&self, node: NodeId) -> Role {
        self.index_of(node).map_or(Role::Lost, |index| self.roster.roles[index])
    }

    /// The standing of `node`. A stranger is down.
    pub fn standing(&self, node: NodeId) -> Standing {
        self.index_of(node).map(|index| self.roster.standings[index]).unwrap_or_default()
    }

    /// Whether `node` serves.
    pub fn is_up(&self, node: NodeId) -> bool {
        self.standing(node).is_up
    }

    /// The members of `group` that are up.
    pub fn up_members(&self, group: &Group) -> Mask {
        let up = group.select(Mask::MAX).filter(|&(_, node)| self.is_up(node));
        up.fold(0, |mask, (index, _)| mask | 1 << index)
    }

    /// The partition of `address`.
    pub fn partition(&self, address: Address) -> Partition {
        Partition(self.partitions().index_of(address))
    }

    /// The nodes that `partition` belongs to.
    ///
    /// # Panics
    /// If this map has no such partition.
    pub fn replica_set(&self, partition: Partition) -> &Group {
        &self.partitions().groups()[usize::from(partition.0)]
    }

    /// The nodes that serve `partition`.
    ///
    /// # Panics
    /// If this map has no such partition.
    pub fn view(&self, partition: Partition) -> &View {
        &self.roster.views[usize::from(partition.0)]
    }

    /// All partitions and their views.
    pub fn views(&self) -> impl Iterator<Item = (Partition, &View)> {
        (0..=u16::MAX).map(Partition).zip(&self.roster.views)
    }

    /// Whether `seat` stands in for a node of the replica set, which is away or has yet to catch up.
    pub fn is_handoff(&self, partition: Partition, seat: &Seat) -> bool {
        self.replica_set(partition).index_of(seat.node).is_none()
    }

    /// The seats of `partition` that take gets, each with its index: not those that are catching up.
    pub fn readers(&self, partition: Partition) -> impl Iterator<Item = (usize, NodeId)> + '_ {
        let takes_gets = move |seat: &Seat| {
            (seat.is_complete || self.is_handoff(partition, seat)) && self.is_up(seat.node)
        };
        let seats = self.view(partition).seats.iter().enumerate();
        seats.filter(move |(_, seat)| takes_gets(seat)).map(|(index, seat)| (index, seat.node))
    }

    /// Whether `partition` is served by its own replica set, all up and complete.
    pub fn is_whole(&self, partition: Partition) -> bool {
        let seats = &self.view(partition).seats;
        let is_whole = |seat: &Seat| {
            seat.is_complete && self.is_up(seat.node) && !self.is_handoff(partition, seat)
        };
        seats.len() == self.replica_set(partition).members.len() && seats.iter().all(is_whole)
    }

    /// Whether nothing is on its way from one node to another, and nothing waits for a node.
    pub fn is_at_rest(&self) -> bool {
        let is_at_rest = |group: &Group| self.up_members(group) == group.staying();
        self.views().all(|(partition, _)| self.is_whole(partition))
            && self.negotiating_groups().groups().iter().all(is_at_rest)
    }

    /// Whether `node` has no part in any replica set, view or negotiating group.
    pub fn is_idle(&self, node: NodeId) -> bool {
        self.groups().all(|group| group.index_of(node).is_none())
            && self.roster.views.iter().all(|view| view.seat(node).is_none())
    }

    /// Whether fewer complete copies of `partition` are up than a write needs.
    pub fn is_at_risk(&self, partition: Partition) -> bool {
        let seats = self.view(partition).seats.iter();
        seats.filter(|seat| seat.is_complete && self.is_up(seat.node)).count() < self.copies_min()
    }

    /// A node whose absence keeps `partition` from serving in full.
    pub fn absentee(&self, partition: Partition) -> NodeId {
        let members = &self.replica_set(partition).members;
        let seated = self.view(partition).seats.iter().map(|seat| seat.node);
        seated.chain(members.iter().copied()).find(|&node| !self.is_up(node)).unwrap_or(members[0])
    }

    /// The fewest nodes that anything is acknowledged on.
    pub fn copies_min(&self) -> usize {
        self.copies().min(2)
    }

    /// The copies of a chunk that the members of `group` who are up and stay can keep apart.
    pub fn copies_in(&self, group: &Group) -> usize {
        match self.up_members(group) & group.staying() {
            up if up == group.all() => self.copies(),
            up => self.count_domains(group, up).min(self.copies()),
        }
    }

    /// The members of `group` that share a failure domain with any in `mask`.
    pub fn domains(&self, group: &Group, mask: Mask) -> Mask {
        let domain = |node| self.node(node).map(|it| &it.failure_domain);
        let shares = |node| group.select(mask).any(|(_, it)| domain(it) == domain(node));
        let members = group.select(Mask::MAX).filter(|&(_, node)| shares(node));
        members.fold(0, |domains, (index, _)| domains | 1 << index)
    }

    /// The failure domains that the members of `group` in `mask` are in.
    pub fn count_domains(&self, group: &Group, mut mask: Mask) -> usize {
        let mut count = 0;
        while mask != 0 {
            let first = 1 << mask.trailing_zeros();
            mask &= !(self.domains(group, first) | first);
            count += 1;
        }
        count
    }

    pub(super) fn check_roster(&self) -> Result<(), MapError> {
        let Roster { epoch, nodes, voters, roles, standings, views, collection, scrub, .. } =
            &self.roster;
        let is_voter = |(at, node): (usize, &NodeId)| {
            self.node(*node).is_some() && !voters[..at].contains(node)
        };
        let is_sound = |view: &View| {
            let is_seat = |(at, seat): (usize, &Seat)| {
                self.node(seat.node).is_some()
                    && view.index_of(seat.node) == Some(at)
                    && seat.since <= view.epoch
            };
            let leads = |node| view.seat(node).is_some_and(|it| it.is_complete) && self.is_up(node);
            view.epoch <= *epoch
                && view.seats.iter().enumerate().all(is_seat)
                && view.primary.is_none_or(leads)
        };
        let fits = standings.len() == nodes.len()
            && roles.len() == nodes.len()
            && (1..=self.settings.replicas).contains(&self.roster.copies)
            && views.len() == self.partitions().groups().len()
            && self.partitions().groups().iter().all(|set| set.leaving == 0)
            && self.roster.transit.is_none_or(|it| self.node(it.node()).is_some())
            && !voters.is_empty()
            && voters.iter().enumerate().all(is_voter)
            && collection.swept <= collection.started
            && collection.started.max(*scrub) <= *epoch
            && views.iter().all(is_sound);
        if fits { Ok(()) } else { Err(FormatError::Malformed("roster").into()) }
    }
}
