//! What a node does unasked: completions, timers, background work and the watch on its own health.

use super::{Context, Event, Job, Post, Services};
use crate::collect::Collector;
use crate::limits::{ENTRY_BYTES_MAX, MEMBERS_MAX};
use crate::map::ClusterMap;
use crate::membership::Tenure;
use crate::nice::Replica;
use crate::storage::{Completion, LogPosition, Storage};
use crate::time::{Duration, Instant};
use crate::wire::{Bulletin, Fitness, NodeStatus, Progress};

/// A device that finishes no write for this long counts as failed, until it does. Clients wait
/// a little longer than this.
const STALLED_AFTER: Duration = Duration::from_secs(8);
/// A node asks for garbage collection when less than one part in this many is free.
const SHORT_SHARE: u64 = 8;
/// How often a node that has no lease asks for the map.
const INQUIRE_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Vitals {
    /// What was durable when the device began to keep the node waiting, and when that was.
    waiting: Option<(LogPosition, Instant)>,
    is_stalled: bool,
    was_leased: bool,
    next_inquiry: Instant,
}

impl<S: Storage> Services<S> {
    /// Moves from `old` to the map of `context`.
    pub(super) fn adopt(&mut self, context: &mut Context<S, impl Post>, old: &ClusterMap) {
        context.counters.add(Event::MapAdopted);
        self.collector.adopt(context, old, &self.replicas);
        self.replicas.iter_mut().for_each(|replica| replica.adopt(context));
        self.repair.adopt(context, old, self.membership.now());
        if context.map.partitions() != old.partitions() {
            self.bidder.cool(self.membership.now(), &mut self.replicas);
        }
        (self.encoded_map, self.background_due) = (None, context.now);
    }

    /// Returns when to call again.
    pub(super) fn poll(&mut self, context: &mut Context<S, impl Post>) -> Instant {
        while let Some(completion) = context.storage.poll_completion() {
            self.complete(context, completion);
        }
        let Self { replicas, target, membership, repair, collector, cutter, errands, .. } = self;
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
                let deadline = repair.poll(context, membership, errands).min(cutter.poll(context));
                self.background_due = deadline.min(collector.poll(context, replicas, errands));
            }
        }
        let deadlines = replicas.iter_mut().map(|replica| replica.poll(context));
        let deadline = deadlines.fold(self.background_due, Instant::min);
        deadline.min(target.poll(context)).min(membership.deadline(context.now))
    }

    fn complete(&mut self, context: &mut Context<S, impl Post>, completion: Completion<S::Buffer>) {
        let Self { replicas, target, repair, collector, errands, .. } = self;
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
                replicas[Replica::lane_of(token)].record_read(context, token, result);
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
        let is_tick = self.membership.is_due(context.now);
        if is_tick {
            self.tick(context);
        }
        let usage = context.storage.usage();
        let fitness = match () {
            _ if usage.failed || self.vitals.is_stalled => Fitness::Failed,
            _ if usage.free_bytes < ENTRY_BYTES_MAX as u64 => Fitness::Full,
            _ if context.storage.retry_memory().is_crowded() => Fitness::Crowded,
            _ => Fitness::Fit,
        };
        if is_tick || fitness != self.membership.bulletin().fitness {
            let (now, is_tidying) = (self.membership.now(), self.collector.is_sweeping());
            let bulletin = Bulletin {
                fitness,
                unreachable: Default::default(),
                caught_up: self.repair.catch_up.finished().take(MEMBERS_MAX).collect(),
                marked: self.collector.marker.outcome(),
                wants_room: usage.free_bytes < usage.capacity_bytes / SHORT_SHARE,
                votes: false,
                tender: self.bidder.tender(context, now, &mut self.replicas, is_tidying),
                vacated: self.repair.survey.vacated().take(MEMBERS_MAX).collect(),
            };
            self.membership.publish(context.map, bulletin);
        }
        if is_tick
            && let Some(term) = self.membership.leadership(context.map)
            && self.membership.lead(context)
            && let Some(roster) = self.auctioneer.lead(context, &self.membership).or_else(|| {
                let Collector { coordinator, marker, .. } = &mut self.collector;
                coordinator.lead(context, &self.membership, marker, term)
            })
        {
            self.membership.propose(&roster);
        }
    }

    fn tick(&mut self, context: &mut Context<S, impl Post>) {
        let (now, durable) = (self.membership.look(context.now), context.storage.durable());
        context.storage.retry_memory().age(now);
        self.collector.coordinator.tick(context, now);
        self.briefing.report_load(context, self.membership.leader());
        self.background_due = context.now;

        let Vitals { waiting, is_stalled, was_leased, next_inquiry } = &mut self.vitals;
        let waits = self.membership.is_saving() || self.replicas.iter().any(Replica::awaits_flush);
        *waiting =
            waiting.filter(|&(it, _)| it == durable).or(Some((durable, now))).filter(|_| waits);
        *is_stalled = waiting.is_some_and(|(_, since)| since + STALLED_AFTER <= now);
        let is_leased = context.tenure.is_leased(context.now);
        if std::mem::replace(was_leased, is_leased) && !is_leased {
            context.counters.add(Event::LeaseLost);
        }
        // Nobody calls a node that has been removed, so it has to ask.
        if is_leased {
            *next_inquiry = now + INQUIRE_EVERY;
        } else if now >= *next_inquiry && context.map.node(context.me).is_some() {
            *next_inquiry = now + INQUIRE_EVERY;
            self.errands.initiator.refresh(context.now, None);
        }
    }

    pub(super) fn status(
        &self,
        now: Instant,
        map: &ClusterMap,
        tenure: &Tenure,
        storage: &S,
    ) -> NodeStatus {
        let Self { membership, repair, collector, .. } = self;
        NodeStatus {
            usage: storage.usage(),
            fitness: membership.bulletin().fitness,
            configuration: membership.configuration(),
            epoch: map.epoch(),
            is_admitted: tenure.is_admitted,
            is_leased: tenure.is_leased(now),
            votes: membership.votes(),
            leader: membership.leader(),
            unreachable: membership.bulletin().unreachable.clone(),
            progress: Progress {
                is_sweeping: collector.is_sweeping(),
                ..repair.progress(storage, membership)
            },
        }
    }
}
