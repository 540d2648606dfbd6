//! What a core does unasked: completions, timers, background work and the watch on its own health.

use super::share::{Report, Share};
use super::{Context, Job, Post, Services};
use crate::codec;
use crate::consensus::TICK;
use crate::ids::{Epoch, NodeId};
use crate::limits::ENTRY_BYTES_MAX;
use crate::map::ClusterMap;
use crate::membership::{Attention, Tenure};
use crate::nice::Replica;
use crate::storage::{Completion, LogPosition, Storage};
use crate::time::{Duration, Instant};
use crate::wire::{Fitness, NodeStatus, Progress};
use std::ops::ControlFlow;

/// A device that finishes no write for this long counts as failed, until it does, and so does a
/// core that is silent. Clients wait a little longer than this.
pub(super) const STALLED_AFTER: Duration = Duration::from_secs(8);
/// A list of damage ends once it is this long.
pub(super) const DAMAGE_BYTES: usize = 8 << 10;

#[derive(Default)]
pub(super) struct Vitals {
    attention: Attention,
    /// The time of attention at the last tick.
    now: Instant,
    /// What was durable when the device began to keep the core waiting, and when that was.
    waiting: Option<(LogPosition, Instant)>,
    is_stalled: bool,
    fitness: Fitness,
    /// The rest is only for a core after the first.
    next_tick: Instant,
    reported: Epoch,
    pub(super) leader: Option<NodeId>,
    /// The gets and writes of each partition that the first core has yet to hear of.
    requests: Vec<u64>,
}

impl<S: Storage> Services<S> {
    /// Moves from `old` to the map of `context`.
    pub(super) fn adopt(&mut self, context: &mut Context<S, impl Post>, old: &ClusterMap) {
        self.collector.adopt(context, old, &self.replicas);
        self.replicas.iter_mut().for_each(|replica| replica.adopt(context));
        self.repair.adopt(context);
        self.chief.iter_mut().for_each(|chief| chief.adopt(context, old));
        if context.map.partitions() != old.partitions() {
            self.replicas.iter_mut().for_each(|replica| replica.take_requests(&mut Vec::new()));
            self.vitals.requests.clear();
        }
        (self.encoded_map, self.background_due) = (None, context.now);
    }

    /// Returns when to call again.
    pub(super) fn poll(&mut self, context: &mut Context<S, impl Post>) -> Instant {
        while let Some(completion) = context.storage.poll_completion() {
            self.complete(context, completion);
        }
        let Self { replicas, target, chief, repair, collector, errands, vitals, .. } = self;
        while let Some(((job, index), result)) = errands.poll_finished() {
            self.background_due = context.now;
            match job {
                Job::Mend => repair.mender.fetched(context.storage, result.ok()),
                Job::Replicate => {
                    repair.replicator.sent(context, &mut repair.pace, result.ok().map(|_| index))
                }
                _ => collector.marker.fetched(context, index, result),
            }
        }
        if context.now >= self.background_due {
            self.background_due = Instant::NEVER;
            if context.tenure.is_admitted {
                let deadline = repair.poll(context, vitals.now, errands);
                let deadline = chief.iter_mut().fold(deadline, |at, it| at.min(it.poll(context)));
                self.background_due = deadline.min(collector.poll(context, replicas, errands));
            }
        }
        let deadlines = replicas.iter_mut().map(|replica| replica.poll(context));
        let deadline = deadlines.fold(self.background_due, Instant::min);
        let tick =
            chief.as_ref().map_or(vitals.next_tick, |it| it.membership.deadline(context.now));
        deadline.min(target.poll(context)).min(tick)
    }

    fn complete(&mut self, context: &mut Context<S, impl Post>, completion: Completion<S::Buffer>) {
        let Self { replicas, target, repair, collector, errands, crew, .. } = self;
        let (Completion::ChunkWritten(token, _)
        | Completion::ChunkRead(token, _)
        | Completion::RecordRead(token, _)) = completion;
        let (job, index) = Job::of(token);
        if job != Job::Client {
            self.background_due = context.now;
        }
        match (job, completion) {
            (Job::Client, Completion::ChunkWritten(_, result)) => {
                target.written(context, token, result)
            }
            (Job::Client, Completion::ChunkRead(_, result)) => target.read(context, token, result),
            (Job::Client, Completion::RecordRead(_, result)) => {
                let replica = &mut replicas[crew.core.rank(Replica::lane_of(token))];
                replica.record_read(context, token, result);
            }
            (_, Completion::ChunkWritten(_, result)) => {
                repair.mender.written(context, &mut repair.pace, result.is_ok());
            }
            (_, Completion::ChunkRead(_, result) | Completion::RecordRead(_, result)) => {
                match job {
                    Job::Supply => repair.source.read(context, index, result),
                    Job::Replicate => repair.replicator.read(context, errands, index, result),
                    Job::Mark => collector.marker.read(context, index, result),
                    _ => repair.scrubber.read(context.storage, result),
                }
            }
        }
    }

    /// Keeps the bulletin true, and on each tick does the leader's work. Peers hear at once that
    /// the store is full: their writes must fit its reserve until then.
    pub(super) fn check_vitals(&mut self, context: &mut Context<S, impl Post>) {
        let (epoch, usage) = (context.map.epoch(), context.storage.usage());
        let is_tick = match &self.chief {
            Some(chief) => chief.membership.is_due(context.now),
            None => context.now >= self.vitals.next_tick,
        };
        if is_tick {
            self.tick(context);
        }
        self.crew.set_live_bytes(usage.live_bytes);
        let fitness = match () {
            _ if usage.failed || self.vitals.is_stalled => Fitness::Failed,
            _ if usage.free_bytes < ENTRY_BYTES_MAX as u64 => Fitness::Full,
            _ if context.storage.retry_memory().is_crowded() => Fitness::Crowded,
            _ => Fitness::Fit,
        };
        let is_news = (std::mem::replace(&mut self.vitals.fitness, fitness) != fitness)
            | match &mut self.chief {
                Some(chief) => chief.hear(&self.crew, epoch),
                None => std::mem::replace(&mut self.vitals.reported, epoch) != epoch,
            };
        if !is_tick && !is_news {
            return;
        }
        let (share, requests) = (self.share(epoch, context.storage), &mut self.vitals.requests);
        self.replicas.iter_mut().for_each(|replica| replica.take_requests(requests));
        let Some(chief) = &mut self.chief else {
            let (requests, damage) = (std::mem::take(requests), damage(context.storage));
            let unread = self.crew.report(Report { share, requests, damage }, is_news);
            let unread = unread.filter(|it| it.share.epoch == epoch);
            self.vitals.requests = unread.map(|it| it.requests).unwrap_or_default();
            return;
        };
        chief.bidder.count(requests);
        requests.clear();
        chief.publish(context, share);
        if is_tick {
            chief.lead(context, &self.collector.marker);
        }
    }

    fn tick(&mut self, context: &mut Context<S, impl Post>) {
        let Self { vitals, chief, .. } = self;
        let (now, durable) = (vitals.attention.look(context.now), context.storage.durable());
        (vitals.now, vitals.next_tick) = (now, context.now + TICK);
        context.storage.retry_memory().age(now);
        self.background_due = context.now;
        if let Some(chief) = chief {
            chief.membership.look(context.now);
            vitals.leader = chief.membership.leader();
            if chief.tick(context) {
                self.errands.initiator.refresh(context.now, None);
            }
        }
        self.briefing.report_load(context, vitals.leader);

        let waits = chief.as_ref().is_some_and(|it| it.membership.is_saving())
            || self.replicas.iter().any(Replica::awaits_flush);
        let waiting = vitals.waiting.filter(|&(it, _)| it == durable).or(Some((durable, now)));
        vitals.waiting = waiting.filter(|_| waits);
        vitals.is_stalled = vitals.waiting.is_some_and(|(_, since)| since + STALLED_AFTER <= now);
    }

    pub(super) fn share(&self, epoch: Epoch, storage: &S) -> Share {
        let Self { repair, collector, .. } = self;
        let usage = storage.usage();
        Share {
            epoch,
            usage,
            fitness: self.vitals.fitness,
            caught_up: repair.catch_up.finished().collect(),
            marked: collector.marker.outcome(),
            progress: Progress { is_sweeping: collector.is_sweeping(), ..repair.progress(usage) },
            scrub: repair.scrubber.record,
        }
    }

    pub(super) fn status(
        &self,
        now: Instant,
        map: &ClusterMap,
        tenure: &Tenure,
        storage: &S,
    ) -> NodeStatus {
        let own @ Share { epoch, usage, fitness, progress, .. } = self.share(map.epoch(), storage);
        let status = NodeStatus {
            usage,
            fitness,
            configuration: 0,
            epoch,
            is_admitted: tenure.is_admitted,
            is_leased: tenure.is_leased(now),
            votes: false,
            leader: self.vitals.leader,
            unreachable: Default::default(),
            progress,
        };
        match &self.chief {
            Some(chief) => chief.complete(own, status),
            None => status,
        }
    }
}

/// The first of what `storage` has lost, packed.
pub(super) fn damage(storage: &impl Storage) -> Vec<u8> {
    let mut items = Vec::new();
    storage.damage(&mut |damage| {
        codec::append(&damage, &mut items);
        if items.len() < DAMAGE_BYTES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    items
}
