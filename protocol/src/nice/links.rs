//! What a replica knows of its peers, and the heartbeats that tell it.

use super::Replica;
use crate::ids::{Boot, NodeId};
use crate::map::ClusterMap;
use crate::node::{Context, Event, Post};
use crate::storage::{LogPosition, Storage};
use crate::time::{Duration, Instant};
use crate::wire::{Fitness, Heartbeat, Lives, Peer};
use std::collections::BTreeSet;
use std::hash::{Hash, Hasher};

const HEARTBEAT_EVERY: Duration = Duration::from_millis(100);
/// No write is ordered for a peer that has been silent this long: it would only block its key.
const SILENT_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Link {
    pub(super) peer: NodeId,
    /// The latest life of the peer that has been heard; 0 if none.
    pub(super) boot: Boot,
    pub(super) fitness: Fitness,
    heard: Instant,
    /// That life has asked for this replica's undecided entries, so its orders count.
    pub(super) is_followed: bool,
    /// The position after which that life has yet to report its own; `None` once it has.
    pub(super) unreported: Option<LogPosition>,
}

impl Link {
    pub(super) fn to_peers(me: NodeId, map: &ClusterMap) -> Vec<Self> {
        let sets = map.partitions().groups().iter().filter(|set| set.members.contains(&me));
        let peers: BTreeSet<NodeId> = sets.flat_map(|set| set.members.iter().copied()).collect();
        peers.into_iter().filter(|&peer| peer != me).map(|peer| Self::new(peer, Boot(0))).collect()
    }

    fn new(peer: NodeId, boot: Boot) -> Self {
        let (fitness, unreported) = (Fitness::Joining, Some(LogPosition(0)));
        Self { peer, boot, fitness, heard: Instant(0), is_followed: false, unreported }
    }

    pub(super) fn was_heard(&self) -> bool {
        self.boot != Boot(0)
    }

    /// Whether the peer's orders of `term` count.
    pub(super) fn leads(&self, term: Boot) -> bool {
        self.is_followed && self.boot == term
    }

    pub(super) fn is_settled(&self) -> bool {
        self.unreported.is_none()
    }

    /// Whether a write that is ordered now can expect the peer's answer.
    pub(super) fn is_ready(&self, now: Instant) -> bool {
        self.is_settled() && now < self.heard + SILENT_AFTER
    }
}

impl Hash for Link {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { peer, boot, fitness, is_followed, unreported, heard: _ } = self;
        (peer, boot, fitness, is_followed, unreported).hash(state);
    }
}

impl Replica {
    pub(super) fn link_index(&self, peer: NodeId) -> Option<usize> {
        self.links.binary_search_by_key(&peer, |link| link.peer).ok()
    }

    pub(super) fn link(&self, peer: NodeId) -> Option<&Link> {
        self.link_index(peer).map(|index| &self.links[index])
    }

    pub(super) fn lives(&self, link: usize) -> Lives {
        Lives { sender: self.boot, receiver: self.links[link].boot }
    }

    /// Whether a message is from the peer's present life, to this one.
    pub(super) fn is_present(&self, link: usize, lives: Lives) -> bool {
        lives == Lives { sender: self.links[link].boot, receiver: self.boot }
    }

    pub(super) fn send_heartbeats(&mut self, context: &mut Context<impl Storage, impl Post>) {
        self.next_heartbeat = context.now + HEARTBEAT_EVERY;
        (0..self.links.len()).for_each(|link| self.greet(context, link));
    }

    pub(super) fn heard(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        index: usize,
        heartbeat: Heartbeat,
    ) {
        if heartbeat.map_checksum != self.map_checksum {
            return context.counters.add(Event::MapMismatch);
        }
        // A blank disk, or an old copy of one, would answer gets as if keys had never been put.
        let lacks_records = self.fitness == Fitness::Joining && heartbeat.shares_records;
        if lacks_records || heartbeat.lives.receiver > self.boot {
            self.fitness = Fitness::Amnesiac;
        }
        let link = &mut self.links[index];
        if heartbeat.lives.sender < link.boot {
            return;
        }
        let is_new_life = heartbeat.lives.sender > link.boot;
        if is_new_life {
            *link = Link::new(link.peer, heartbeat.lives.sender);
        }
        link.heard = context.now;
        let has_changed =
            std::mem::replace(&mut link.fitness, heartbeat.fitness) != heartbeat.fitness;
        if is_new_life {
            self.greet(context, index);
        } else if has_changed {
            self.ask_for_report(context, index);
        }
        self.queue.stir();
    }

    fn greet(&self, context: &mut Context<impl Storage, impl Post>, link: usize) {
        let peer = self.links[link].peer;
        let mut sets = context.map.partitions().groups().iter().zip(&self.used_sets);
        let heartbeat = Heartbeat {
            lives: self.lives(link),
            map_checksum: self.map_checksum,
            fitness: self.fitness,
            shares_records: sets.any(|(set, &is_used)| is_used && set.members.contains(&peer)),
        };
        context.post.tell(peer, self.lane, Peer::Heartbeat(heartbeat));
        self.ask_for_report(context, link);
    }
}
