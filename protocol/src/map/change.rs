//! What an operator changes: which nodes there are, and what each is for.

use super::{ClusterMap, MapError, Member, ROSTER_BYTES_MAX, Role, Roster, Standing, View};
use crate::ids::NodeId;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// An operator's word.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeChange {
    /// Takes a node in. The voters call it at its address.
    Add(Member),
    /// Gives a node a role.
    Assign {
        /// The node.
        node: NodeId,
        /// Its role.
        role: Role,
        /// The cluster may keep fewer copies, if too few failure domains are left.
        accepts_fewer_copies: bool,
    },
}

/// Why a [`NodeChange`] is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Objection {
    /// There is no such node.
    #[error("the cluster has no node {0}")]
    NoSuchNode(NodeId),
    /// This node has the id or the address.
    #[error("node {0} has that id or that address already")]
    Taken(NodeId),
    /// The new node can't be in a map.
    #[error(
        "a node needs an id of 1 or more, a unicast address outside the rings, and a failure \
         domain of 1 to 64 bytes"
    )]
    Unfit,
    /// The map is at its bound.
    #[error("the cluster map has no room for another node")]
    MapFull,
    /// No other node would stay.
    #[error("node {0} is the last node, and its data would be lost")]
    LastNode(NodeId),
    /// Too few of the nodes that stay are up.
    #[error("only {up} of the {voters} voters that would be left are up, which is no majority")]
    Majority {
        /// The voters that would be up.
        up: u8,
        /// The voters that there would be.
        voters: u8,
    },
    /// The node is down, and no other may have some of its data.
    #[error(
        "node {0} may have the last copy of some data; bring it or the other absent nodes back first"
    )]
    LastCopy(NodeId),
    /// The copies could not be kept apart.
    #[error("{copies} copies need as many failure domains, and only {domains} would be left")]
    FewerCopies {
        /// The copies that are kept.
        copies: u8,
        /// The domains that would be left.
        domains: u8,
    },
}

impl ClusterMap {
    /// The next roster after `change`, or none if that is in effect already.
    pub fn changed(&self, change: &NodeChange) -> Result<Option<Roster>, Objection> {
        match *change {
            NodeChange::Add(ref member) => self.with_node(member),
            NodeChange::Assign { node, role, accepts_fewer_copies } => {
                let index = match self.index_of(node) {
                    Some(index) if self.roster.roles[index] != role => index,
                    None if !role.is_removal() => return Err(Objection::NoSuchNode(node)),
                    _ => return Ok(None),
                };
                let mut next = Roster { is_placing: true, ..self.roster.next() };
                next.roles[index] = role;
                if !role.stays() {
                    next.copies = self.copies_without(node, role, accepts_fewer_copies)?;
                }
                Ok(Some(next))
            }
        }
    }

    fn with_node(&self, member: &Member) -> Result<Option<Roster>, Objection> {
        match self.nodes().iter().find(|it| it.id == member.id || it.address == member.address) {
            Some(known) if known == member && !self.role(known.id).is_removal() => return Ok(None),
            Some(known) => return Err(Objection::Taken(known.id)),
            None => {}
        }
        let mut next = self.roster.next();
        let index = next.nodes.partition_point(|it| it.id < member.id);
        next.nodes.insert(index, member.clone());
        next.roles.insert(index, Role::Active);
        next.standings.insert(index, Standing::default());
        match self.with_roster(next) {
            Err(MapError::NodeCount(_)) => Err(Objection::MapFull),
            Err(_) => Err(Objection::Unfit),
            Ok(map) if map.roster.encode().len() > ROSTER_BYTES_MAX => Err(Objection::MapFull),
            Ok(map) => Ok(Some(map.roster)),
        }
    }

    /// The copies that are kept once `node` has left in `role`, if it may.
    fn copies_without(&self, node: NodeId, role: Role, may_lower: bool) -> Result<u8, Objection> {
        let has_run = |id| self.standing(id).life.is_some();
        let stays = |it: &&Member| it.id != node && self.role(it.id).stays() && has_run(it.id);
        let others: Vec<_> = self.nodes().iter().filter(stays).collect();
        let byte = |count| u8::try_from(count).unwrap_or(u8::MAX);
        let voters = Roster::voters_for(others.len());
        let up = others.iter().filter(|it| self.is_up(it.id)).count();
        let domains =
            byte(others.iter().map(|it| &it.failure_domain).collect::<BTreeSet<_>>().len());
        let copies = self.roster.copies;
        match () {
            _ if !has_run(node) => Ok(copies),
            _ if others.is_empty() => Err(Objection::LastNode(node)),
            _ if up <= voters / 2 => {
                Err(Objection::Majority { up: byte(up), voters: byte(voters) })
            }
            _ if role == Role::Lost && self.may_have_last_copy(node) => {
                Err(Objection::LastCopy(node))
            }
            // The copies of a node that is lost are gone anyway.
            _ if domains < copies && !may_lower && role != Role::Lost => {
                Err(Objection::FewerCopies { copies, domains })
            }
            _ => Ok(copies.min(domains)),
        }
    }

    /// Whether some record or chunk of `node` may be on no other node that is up.
    pub(crate) fn may_have_last_copy(&self, node: NodeId) -> bool {
        let needs_it = |view: &View| {
            let mut complete = view.seats.iter().filter(|it| it.is_complete);
            view.seat(node).is_some() && !complete.any(|it| it.node != node && self.is_up(it.node))
        };
        let acks = self.settings.chunk_acks.map_or(self.copies(), usize::from).min(self.copies());
        let mut groups =
            self.negotiating_groups().groups().iter().filter(|it| it.mask_of(node) != 0);
        self.roster.views.iter().any(needs_it)
            || groups.any(|group| {
                let absent = group.all() & !self.up_members(group) | group.mask_of(node);
                self.count_domains(group, absent) >= acks
            })
    }
}
