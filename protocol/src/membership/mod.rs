//! Who is in the cluster: heartbeats, leases, and the map's changes by Raft.
//!
//! Nodes exchange heartbeats that show whether each hears the other. Raft's leader judges from them
//! who is up, seats the nodes in views, and commits that as the next epoch. None of this is on the
//! path of a request, which only looks at the node's [`Tenure`].

mod heartbeats;
mod leading;
mod lease;
mod links;
mod memory;
mod seating;
#[cfg(test)]
mod tests;
mod verdicts;
mod vote;
mod voters;

pub use lease::{Attention, Grantor, LEASE, PROMISE, STEP_MAX, Tenant};
pub(crate) use memory::ScrubRecord;
pub use seating::Seating;
pub(crate) use verdicts::Sighting;

use crate::codec::FormatError;
use crate::consensus::TICK;
use crate::hash::checksum;
use crate::ids::{Epoch, NodeId, Session};
use crate::map::{ClusterMap, Life, Member, Roster, VOTERS_MAX};
use crate::node::{Context, Counters, Event, Post};
use crate::storage::Storage;
use crate::time::{Duration, Instant};
use crate::wire::{Bulletin, Fitness, Membership as Message};
use links::Link;
use vote::Vote;

/// The leader takes a node for dead when it has been out of touch this long.
pub const DEAD_AFTER: Duration = Duration::from_millis(600);
const _: () = assert!(PROMISE.as_nanos() < DEAD_AFTER.as_nanos());

/// What the cluster allows a node now.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tenure {
    /// Its map has this life of it as up.
    pub is_admitted: bool,
    /// When its lease ends.
    pub lease_end: Instant,
    /// No node holds a lease under an epoch before this.
    pub fenced: Epoch,
    /// The nodes, itself too, that have said that they aren't fit.
    pub unfit: Vec<(NodeId, Fitness)>,
}

impl Tenure {
    /// Whether no write can have been committed under a newer map than the node's.
    pub fn is_leased(&self, now: Instant) -> bool {
        self.is_admitted && now < self.lease_end
    }
}

pub(crate) struct Membership {
    me: NodeId,
    life: Life,
    configuration: u64,
    /// A digest of the map that this node started from.
    founding: u64,
    /// A node of this cluster has shown a newer map.
    has_heard_of_cluster: bool,
    vote: Vote,
    /// In the order of the map's nodes.
    links: Vec<Link>,
    attention: Attention,
    /// The time of attention.
    now: Instant,
    grantor: Grantor,
    tenant: Tenant,
    /// What this voter says of its own leases.
    fenced: Epoch,
    bulletin: Bulletin,
    /// Something has happened that the consensus or the tenure may have to act on.
    is_stirred: bool,
    leadership: Option<u64>,
    /// The node that an operator has said to carry on from, and until when that holds.
    heir: Option<(NodeId, Instant)>,
    next_tick: Instant,
    ticks: u64,
}

impl Membership {
    pub(crate) fn new(
        me: NodeId,
        map: &ClusterMap,
        session: Session,
        storage: &mut impl Storage,
    ) -> Result<Self, FormatError> {
        let (random, roster) = (checksum(&session.0), map.roster());
        let vote = Vote::new(me, rank(roster, me), &storage.take_state(), random)?;
        let nonce = u32::from_le_bytes(std::array::from_fn(|at| session.0[at]));
        let mut links: Vec<Link> = map.nodes().iter().map(|_| Link::default()).collect();
        links::watch(&mut links, map, me, Instant(0));
        Ok(Self {
            me,
            life: Life { incarnation: vote.incarnation(), boot: storage.boot(), nonce },
            configuration: map.configuration_digest(),
            founding: checksum(&roster.encode()),
            has_heard_of_cluster: false,
            vote,
            grantor: Grantor::new(Instant(0)),
            links,
            attention: Attention::default(),
            now: Instant(0),
            tenant: Tenant::new(roster.majority()),
            fenced: Epoch(0),
            bulletin: Bulletin::default(),
            is_stirred: true,
            leadership: None,
            heir: None,
            next_tick: Instant(0),
            ticks: 0,
        })
    }

    /// The time for which this node has been paying attention.
    pub(crate) fn now(&self) -> Instant {
        self.now
    }

    /// Takes a look at the clock, and returns the time of attention.
    pub(crate) fn look(&mut self, clock: Instant) -> Instant {
        self.now = self.attention.look(clock);
        self.now
    }

    pub(crate) fn configuration(&self) -> u64 {
        self.configuration
    }

    pub(crate) fn bulletin(&self) -> &Bulletin {
        &self.bulletin
    }

    pub(crate) fn votes(&self) -> bool {
        self.vote.durable_epoch().is_some()
    }

    pub(crate) fn leader(&self) -> Option<NodeId> {
        self.vote.consensus.leader()
    }

    /// Since when `map` has had `node` as down, on the time of attention.
    pub(crate) fn absent_since(&self, map: &ClusterMap, node: NodeId) -> Option<Instant> {
        self.links[map.index_of(node)?].absent_since
    }

    pub(crate) fn scrub_record(&self) -> ScrubRecord {
        self.vote.scrub_record()
    }

    pub(crate) fn set_scrub_record(&mut self, record: ScrubRecord) {
        self.vote.set_scrub_record(record);
    }

    /// Whether the node's state waits for the device.
    pub(crate) fn is_saving(&self) -> bool {
        self.vote.is_saving()
    }

    /// Takes a message that `from` has sent under `epoch`. Returns true if that node is of this
    /// cluster's configuration and has a newer map.
    pub(crate) fn handle(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        from: NodeId,
        epoch: Epoch,
        message: Message,
    ) -> bool {
        let index = context.map.index_of(from).filter(|_| from != self.me);
        self.look(context.now);
        self.is_stirred = true;
        match message {
            Message::Heartbeat(heartbeat) if heartbeat.configuration != self.configuration => {
                context.counters.add(Event::MapMismatch);
            }
            Message::Heartbeat(heartbeat) => {
                let has_other_founders =
                    heartbeat.would_found.is_some_and(|it| it != self.founding);
                if has_other_founders && self.is_blank(context) {
                    context.counters.add(Event::MapMismatch);
                }
                index.into_iter().for_each(|index| self.heard(context, index, epoch, &heartbeat));
                // A founding map is no cluster's until Raft has followed it with another.
                let is_newer = epoch > context.map.epoch().max(Epoch(1));
                self.has_heard_of_cluster |= is_newer;
                return is_newer;
            }
            Message::Consensus(packet) => {
                if self.takes_part(context.map)
                    && index.is_some_and(|it| self.links[it].echo.is_some())
                {
                    self.vote.consensus.handle(from, packet);
                }
            }
            Message::Load(_) | Message::Measure(_) | Message::Measured(..) => {}
        }
        false
    }

    /// Whether a tick is due, before which the caller should bring the bulletin up to date.
    pub(crate) fn is_due(&self, clock: Instant) -> bool {
        clock >= self.next_tick
    }

    pub(crate) fn deadline(&self, clock: Instant) -> Instant {
        if self.is_stirred { clock } else { self.next_tick }
    }

    /// Whether [`Self::poll`] has anything to do.
    pub(crate) fn has_work(&self, clock: Instant) -> bool {
        self.is_stirred || self.is_due(clock) || self.vote.is_saving()
    }

    /// Runs timers and Raft. Returns the committed roster when that has changed.
    pub(crate) fn poll(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
    ) -> Option<Roster> {
        self.look(context.now);
        self.is_stirred = false;
        if self.is_due(context.now) {
            self.next_tick = context.now + TICK;
            self.tick(context);
        }
        self.vote.save(context.storage);
        while let Some((node, packet)) = self.vote.consensus.poll_packet() {
            context.tell(node, Message::Consensus(&packet));
        }
        let leadership = self.vote.consensus.leadership();
        if std::mem::replace(&mut self.leadership, leadership) != leadership && leadership.is_some()
        {
            context.counters.add(Event::Elected);
        }
        self.vote.poll_roster()
    }

    /// Moves from the `old` map to `map`.
    pub(crate) fn adopt(&mut self, old: &ClusterMap, map: &ClusterMap) {
        let mut known = std::mem::take(&mut self.links);
        let link = |it: &Member| old.index_of(it.id).map(|index| std::mem::take(&mut known[index]));
        self.links = map.nodes().iter().map(link).map(Option::unwrap_or_default).collect();
        let (roster, before) = (map.roster(), &old.roster().voters);
        let voters = roster.voters.iter().map(|voter| before.iter().position(|it| it == voter));
        self.tenant.follow(roster.majority(), voters);
        self.vote.set_rank(rank(roster, self.me));
        links::watch(&mut self.links, map, self.me, self.now);
        self.owe_heartbeats();
    }

    /// Whether the map, or a peer, knows of a later run on this node's memory. Its store is then an
    /// old image that lacks what the node has acknowledged, and its vote is as old.
    pub(crate) fn check_memory(&mut self, counters: &mut Counters, known: Option<Life>) {
        if known.is_some_and(|known| self.life.is_outlived_by(known)) {
            counters.add(Event::MemoryRenewed);
            let mut seed = self.life.incarnation.0.to_le_bytes().to_vec();
            seed.extend(self.life.nonce.to_le_bytes());
            self.vote.renew(checksum(&seed));
            self.life.incarnation = self.vote.incarnation();
        }
    }

    /// Brings `tenure` up to date.
    pub(crate) fn review(&mut self, map: &ClusterMap, clock: Instant, tenure: &mut Tenure) {
        let voter = map.roster().voters.iter().position(|&voter| voter == self.me);
        // A voter counts for itself only while its map is the one that it has made durable.
        let durable = self.vote.durable_epoch().filter(|&epoch| epoch <= map.epoch());
        if let Some((voter, durable)) = voter.zip(durable) {
            self.tenant.granted(voter, clock);
            if self.fenced < durable && self.fenced < self.grantor.fenced(self.now, durable) {
                self.fenced = self.grantor.fenced(self.now, durable);
                self.owe_heartbeats();
            }
            self.tenant.fenced_by(voter, self.fenced);
        }
        let standing = map.standing(self.me);
        tenure.is_admitted = standing.is_up && standing.life == Some(self.life);
        (tenure.lease_end, tenure.fenced) = (self.tenant.lease_end(), self.tenant.fenced());
        let unfit =
            self.sightings(map).filter(|it| !it.is_silent && it.bulletin.fitness != Fitness::Fit);
        tenure.unfit.clear();
        tenure.unfit.extend(unfit.map(|it| (it.node, it.bulletin.fitness)));
    }

    /// A node whose device has failed can't keep a vote, so it leaves the lead to others.
    fn takes_part(&self, map: &ClusterMap) -> bool {
        self.bulletin.fitness != Fitness::Failed && map.roster().electors().any(|it| it == self.me)
    }

    fn tick(&mut self, context: &mut Context<impl Storage, impl Post>) {
        self.ticks += 1;
        self.heir.take_if(|&mut (_, until)| until <= self.now);
        self.schedule_heartbeats(context.map);
        if self.takes_part(context.map) {
            self.vote.consensus.tick();
            self.keep_voters(context);
        }
    }
}

/// The order in which nodes stand for election. One that is in transit comes well after the voters.
fn rank(roster: &Roster, me: NodeId) -> usize {
    roster.voters.iter().position(|&voter| voter == me).unwrap_or(2 * VOTERS_MAX)
}
