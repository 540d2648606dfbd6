//! What a node has heard from each other one.

use crate::ids::NodeId;
use crate::map::{ClusterMap, Life};
use crate::time::{Duration, Instant};
use crate::wire::{Bulletin, Echo, Heartbeat};

/// A node with another memory takes the place of one that has been silent this long. Incarnations
/// have no order, so a late heartbeat of the old one must not win at once.
const SUCCESSION_AFTER: Duration = Duration::from_millis(200);

/// Times are those of this node's attention, but for the stamps.
#[derive(Default)]
pub(super) struct Link {
    /// What the peer is told back.
    pub(super) echo: Option<Echo>,
    /// The peer's latest life that has shown that it hears this one.
    pub(super) confirmed: Option<Life>,
    /// When it last showed that.
    pub(super) touched: Instant,
    pub(super) would_found: Option<u64>,
    /// Since when the map has had it as down.
    pub(super) absent_since: Option<Instant>,
    pub(super) bulletin: Bulletin,
    /// The two exchange heartbeats.
    pub(super) is_watched: bool,
    /// It gets a heartbeat at the next poll.
    pub(super) is_owed: bool,
    heard: Instant,
    /// An echo shows that the peer hears this node only if its stamp is at least this.
    next_echo: u64,
}

impl Link {
    /// Takes in a heartbeat to `me`. Returns false if it is out of date.
    pub(super) fn hear(
        &mut self,
        (clock, now): (Instant, Instant),
        me: Life,
        heartbeat: &Heartbeat,
    ) -> bool {
        let &Heartbeat { life, stamp, .. } = heartbeat;
        match &mut self.echo {
            Some(known) if known.life == life && stamp < known.stamp => return false,
            Some(known) if known.life == life => known.stamp = stamp,
            Some(known) if life.is_outlived_by(known.life) => return false,
            Some(known)
                if known.life.incarnation != life.incarnation
                    && now < self.heard + SUCCESSION_AFTER =>
            {
                return false;
            }
            _ => {
                self.echo = Some(Echo { life, stamp, granted: None });
                (self.next_echo, self.is_owed) = (clock.0, true);
            }
        }
        self.heard = now;
        let echo = heartbeat.echo.filter(|echo| echo.life == me && echo.stamp >= self.next_echo);
        if let Some(echo) = echo {
            self.is_owed |= self.confirmed.replace(life) != Some(life);
            (self.touched, self.next_echo) = (now, echo.stamp.saturating_add(1));
        }
        if self.confirmed == Some(life) {
            self.would_found = heartbeat.would_found;
            self.bulletin.clone_from(&heartbeat.bulletin);
        }
        true
    }
}

/// Marks the nodes that `me` exchanges heartbeats with: the voters, which watch everyone, and
/// those that it shares a replica set, a view or a negotiating group with.
pub(super) fn watch(links: &mut [Link], map: &ClusterMap, me: NodeId, now: Instant) {
    let voters: &Vec<_> = &map.roster().electors().collect();
    let mut watched = vec![voters.contains(&me); links.len()];
    let mut add = |nodes: &[NodeId]| {
        nodes.iter().filter_map(|&node| map.index_of(node)).for_each(|index| watched[index] = true);
    };
    if map.node(me).is_some() {
        add(voters);
    }
    for (partition, view) in map.views() {
        let seats = view.seats.iter().map(|seat| seat.node);
        let nodes: Vec<_> = seats.chain(map.replica_set(partition).members.clone()).collect();
        if nodes.contains(&me) {
            add(&nodes);
        }
    }
    let groups = map.negotiating_groups().groups().iter();
    groups.filter(|group| group.members.contains(&me)).for_each(|group| add(&group.members));
    for ((link, member), is_watched) in links.iter_mut().zip(map.nodes()).zip(watched) {
        if !link.is_watched {
            link.touched = now;
        }
        link.is_watched = is_watched && member.id != me;
        link.absent_since = link.absent_since.or(Some(now)).filter(|_| !map.is_up(member.id));
    }
}
