//! The part of the cluster map that changes: the nodes, what belongs to each, and who serves it.

use super::{Member, Placement};
use crate::hash::Address;
use crate::ids::{Boot, Epoch, Incarnation, NodeId};
use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};
use std::fmt;

/// The most nodes that vote on the map and grant leases.
pub const VOTERS_MAX: usize = 5;
/// The most seats in a view.
pub const SEATS_MAX: usize = 16;

/// One run of a node's process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Life {
    /// The memory that it runs on.
    pub incarnation: Incarnation,
    /// How often that store has been opened.
    pub boot: Boot,
    /// Random. It tells apart two runs from copies of one store.
    pub nonce: u32,
}

impl Life {
    /// Whether `known` is another run on the same memory that this one doesn't come after. This
    /// one is then over, or runs on an old image of the store.
    pub fn is_outlived_by(self, known: Self) -> bool {
        self.incarnation == known.incarnation && self.boot <= known.boot && self != known
    }
}

/// What the cluster makes of a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Standing {
    /// Its latest life to be admitted. No other may serve, so every restart changes the epoch.
    pub life: Option<Life>,
    /// Whether it serves.
    pub is_up: bool,
}

/// What an operator wants of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// It bids, and is auctioned away if it is gone for long.
    Active,
    /// It keeps what it has, however long it is gone.
    Maintenance,
    /// It hands over all that it has, and its vote.
    Draining,
    /// The same, and then it leaves the map.
    Removing,
    /// The same, but it isn't waited for: its data is made up from other copies.
    Lost,
}

impl Role {
    /// Whether it is to hold data.
    pub fn stays(self) -> bool {
        matches!(self, Self::Active | Self::Maintenance)
    }

    /// Whether it is to leave the map.
    pub fn is_removal(self) -> bool {
        matches!(self, Self::Removing | Self::Lost)
    }
}

/// A node that takes part in Raft, but grants no leases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Transit {
    /// It becomes a voter once Raft has given it a vote.
    Joining(NodeId),
    /// Raft has yet to take its vote away.
    Leaving(NodeId),
}

impl Transit {
    /// The node.
    pub fn node(self) -> NodeId {
        let (Self::Joining(node) | Self::Leaving(node)) = self;
        node
    }
}

/// A node's place in a [`View`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Seat {
    /// The node.
    pub node: NodeId,
    /// No write has been committed without it since this epoch.
    pub since: Epoch,
    /// It also has all that came before. A handoff node, or one that is catching up, doesn't.
    pub is_complete: bool,
}

/// The nodes that serve a partition now. A write commits when every seat has flushed it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct View {
    /// The epoch in which it, or the standing of one of its nodes, last changed.
    pub epoch: Epoch,
    /// A complete seat that is up, if there is one.
    pub primary: Option<NodeId>,
    /// The seats.
    pub seats: ArrayVec<Seat, SEATS_MAX>,
    /// Too few nodes would hold a write, so none commits.
    pub is_blocked: bool,
}

impl View {
    /// The index of the seat of `node`.
    pub fn index_of(&self, node: NodeId) -> Option<usize> {
        self.seats.iter().position(|seat| seat.node == node)
    }

    /// The seat of `node`.
    pub fn seat(&self, node: NodeId) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.node == node)
    }
}

/// The seats, with `*` after the primary and `?` after one that isn't complete.
impl fmt::Display for View {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seat = |it: &Seat| match (self.primary == Some(it.node), it.is_complete) {
            (true, _) => format!("{}*", it.node),
            (false, true) => it.node.to_string(),
            (false, false) => format!("{}?", it.node),
        };
        let words = self.seats.iter().map(seat).chain(self.is_blocked.then(|| "blocked".into()));
        formatter.write_str(&words.collect::<Vec<_>>().join(" "))
    }
}

/// Where garbage collection stands. A round is named by the epoch that began it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Collection {
    /// The latest round. It marks for as long as this is the map's epoch.
    pub started: Epoch,
    /// The latest round whose marks are whole, and may be swept by.
    pub swept: Epoch,
}

/// The value that Raft replicates.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Roster {
    /// The map's number.
    pub epoch: Epoch,
    /// The nodes, in the order of their ids.
    pub nodes: Vec<Member>,
    /// One for each node.
    pub roles: Vec<Role>,
    /// One for each node.
    pub standings: Vec<Standing>,
    /// The nodes that vote and grant leases.
    pub voters: ArrayVec<NodeId, VOTERS_MAX>,
    /// The node that is becoming a voter, or ceasing to be one.
    pub transit: Option<Transit>,
    /// The copies that are kept of everything: the replicas, if there are as many failure domains.
    pub copies: u8,
    /// Where records live.
    pub partitions: Placement,
    /// One for each partition.
    pub views: Vec<View>,
    /// Where chunks live.
    pub negotiating_groups: Placement,
    /// The auction may have more to move.
    pub is_placing: bool,
    /// Garbage collection.
    pub collection: Collection,
    /// The epoch in which an operator last asked for a scrub.
    pub scrub: Epoch,
}

impl Roster {
    /// A copy for the next epoch, to make a change in.
    pub fn next(&self) -> Self {
        Self { epoch: Epoch(self.epoch.0.saturating_add(1)), ..self.clone() }
    }

    /// Whether a round of garbage collection is marking.
    pub fn is_marking(&self) -> bool {
        self.collection.started == self.epoch
    }

    /// The voters that a cluster of so many nodes has. A fourth would add nothing that three don't
    /// survive. Two nodes both vote, so that the map outlives either one's disk.
    pub fn voters_for(nodes: usize) -> usize {
        if nodes >= VOTERS_MAX { VOTERS_MAX } else { nodes.min(3) }
    }

    /// The nodes that take part in Raft: the voters, and the one in transit.
    pub fn electors(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.voters.iter().copied().chain(self.transit.map(Transit::node))
    }

    /// Makes a new partition of the addresses from `cut` on, on the same nodes. Both halves start a
    /// new term. The new one prefers the next member as its primary.
    pub fn split(&mut self, cut: Address) -> bool {
        let Some(index) = self.partitions.split(cut) else { return false };
        self.views[index].epoch = self.epoch;
        self.views.push(self.views[index].clone());
        self.partitions.groups[self.views.len() - 1].members.rotate_left(1);
        true
    }

    /// The voters that make a majority.
    pub fn majority(&self) -> usize {
        self.voters.len() / 2 + 1
    }
}
