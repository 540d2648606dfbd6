//! Sending and hearing heartbeats.

use super::{DEAD_AFTER, Membership, Sighting};
use crate::ids::Epoch;
use crate::limits::MEMBERS_MAX;
use crate::map::ClusterMap;
use crate::node::{Context, Post};
use crate::storage::Storage;
use crate::time::{Duration, Instant};
use crate::wire::{Bulletin, Heartbeat, Membership as Message};

/// Two nodes of which neither is a voter exchange heartbeats on one tick in so many.
const TICKS_BETWEEN_PEERS: u64 = 4;
/// A peer that has been out of touch this long is reported. The leader has by then seen for itself
/// if the peer is dead, so a report tells of a broken path.
const UNREACHABLE_AFTER: Duration = Duration::from_millis(1500);

impl Membership {
    /// Sets what this node tells the leader, and tells it at once if that is news.
    pub(crate) fn publish(&mut self, map: &ClusterMap, mut bulletin: Bulletin) {
        let links = self.links.iter().zip(map.nodes());
        let mut lost: Vec<_> = links
            .filter(|(link, _)| link.is_watched && link.touched + UNREACHABLE_AFTER <= self.now)
            .map(|(_, member)| member.id)
            .collect();
        lost.sort_by_key(|&node| !map.is_up(node));
        bulletin.unreachable = lost.into_iter().take(MEMBERS_MAX).collect();
        bulletin.votes = self.votes();
        if self.bulletin != bulletin {
            self.bulletin = bulletin;
            self.owe_heartbeats();
        }
    }

    /// Sends the heartbeats that are due.
    pub(crate) fn send_heartbeats(&mut self, context: &mut Context<impl Storage, impl Post>) {
        if !self.vote.is_rooted {
            return;
        }
        let would_found = self.is_blank(context).then_some(self.founding);
        for (link, member) in self.links.iter_mut().zip(context.map.nodes()) {
            if std::mem::take(&mut link.is_owed) {
                let heartbeat = Heartbeat {
                    life: self.life,
                    configuration: self.configuration,
                    stamp: context.now.0,
                    echo: link.echo,
                    fenced: self.fenced,
                    would_found,
                    bulletin: self.bulletin.clone(),
                };
                context.tell(member.id, Message::Heartbeat(heartbeat));
            }
        }
    }

    /// What this node knows of each one, itself too.
    pub(crate) fn sightings<'a>(
        &'a self,
        map: &'a ClusterMap,
    ) -> impl Iterator<Item = Sighting<'a>> {
        self.links.iter().zip(map.nodes()).map(|(link, member)| match member.id {
            node if node == self.me => {
                Sighting { node, life: Some(self.life), is_silent: false, bulletin: &self.bulletin }
            }
            node => Sighting {
                node,
                life: link.confirmed,
                is_silent: link.touched + DEAD_AFTER <= self.now,
                bulletin: &link.bulletin,
            },
        })
    }

    pub(super) fn is_blank<P>(&self, context: &Context<impl Storage, P>) -> bool {
        self.vote.consensus.is_blank() && context.map.epoch() == Epoch(1) && {
            let usage = context.storage.usage();
            usage.records + usage.tombstones + usage.chunks == 0
        }
    }

    pub(super) fn owe_heartbeats(&mut self) {
        self.links.iter_mut().for_each(|link| link.is_owed |= link.is_watched);
        self.is_stirred = true;
    }

    pub(super) fn schedule_heartbeats(&mut self, map: &ClusterMap) {
        let votes = |node| map.roster().electors().any(|it| it == node);
        let is_for_all = votes(self.me) || self.ticks % TICKS_BETWEEN_PEERS == 1;
        for (link, member) in self.links.iter_mut().zip(map.nodes()) {
            link.is_owed |= link.is_watched && (is_for_all || votes(member.id));
        }
    }

    pub(super) fn heard(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        index: usize,
        epoch: Epoch,
        heartbeat: &Heartbeat,
    ) {
        self.check_memory(context.counters, heartbeat.echo.map(|echo| echo.life));
        let (link, from) = (&mut self.links[index], context.map.nodes()[index].id);
        if !link.hear((context.now, self.now), self.life, heartbeat) {
            return;
        }
        if let Some((durable, echo)) = self.vote.durable_epoch().zip(link.echo.as_mut())
            && self.grantor.grant(self.now, from, epoch, durable)
        {
            link.is_owed |= echo.granted.replace(heartbeat.stamp).is_none();
        }
        if let Some(voter) = context.map.roster().voters.iter().position(|&it| it == from) {
            self.tenant.fenced_by(voter, heartbeat.fenced);
            let granted =
                heartbeat.echo.filter(|it| it.life == self.life).and_then(|it| it.granted);
            granted.inspect(|&asked| self.tenant.granted(voter, Instant(asked).min(context.now)));
        }
    }
}
