//! Repair: whatever brings records and chunks back to all their copies.

mod catch_up;
mod census;
mod level;
mod mend;
mod orders;
mod pace;
mod pass;
mod ranges;
mod replicate;
mod scrub;
mod source;
mod survey;

use crate::ids::{Lane, NodeId, Partition};
use crate::map::ClusterMap;
use crate::membership::Membership;
use crate::nice::Replica;
use crate::node::{Context, Errands, Post, Tuning};
use crate::storage::Storage;
use crate::time::Instant;
use crate::wire::{Progress, Records};
pub(crate) use census::Activity;
use pace::Pace;

pub(crate) struct Repair {
    pub(crate) pace: Pace,
    pub(crate) catch_up: catch_up::CatchUp,
    pub(crate) source: source::Source,
    pub(crate) mender: mend::Mender,
    pub(crate) survey: survey::Survey,
    pub(crate) census: census::Census,
    pub(crate) replicator: replicate::Replicator,
    pub(crate) scrubber: scrub::Scrubber,
}

impl Repair {
    pub(crate) fn new(tuning: &Tuning, membership: &Membership) -> Self {
        Self {
            pace: Pace::new(tuning.repair_rate),
            catch_up: Default::default(),
            source: Default::default(),
            mender: Default::default(),
            survey: survey::Survey::new(tuning.repair_delay),
            census: Default::default(),
            replicator: Default::default(),
            scrubber: scrub::Scrubber::new(tuning.scrub_interval, membership.scrub_record()),
        }
    }

    /// Moves from `old` to the map of `context`. `attention` is the membership's time.
    pub(crate) fn adopt<S, P>(
        &mut self,
        context: &Context<S, P>,
        old: &ClusterMap,
        attention: Instant,
    ) {
        self.catch_up.adopt(context);
        self.source.adopt();
        self.mender.adopt();
        self.survey.adopt(context, old, attention);
        self.census = Default::default();
        self.replicator.adopt();
    }

    /// Serves a message that `from` has sent under this node's epoch.
    pub(crate) fn handle(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        (from, lane): (NodeId, Lane),
        replicas: &[Replica],
        message: Records,
    ) {
        // The retry memory spans all lanes, so each must have settled.
        let can_supply = |context: &_, it: Partition| {
            replicas.iter().all(|lane| lane.can_supply(context, it, from))
        };
        match message {
            Records::Recall(partition, after) if can_supply(context, partition) => {
                self.source.recall(context, from, partition, after);
            }
            Records::Compare { serial, partition, after, through, summary }
                if can_supply(context, partition) =>
            {
                let range = ranges::Range { partition, lane, after, through };
                source::compare(context, from, serial, range, summary);
            }
            Records::Recall(..) | Records::Compare { .. } => {}
            Records::Want(key) => self.source.supply(context, from, key),
            Records::Copy(key, write) => {
                self.mender.copied(context, &mut self.pace, from, key, write);
                self.catch_up.copied(context, &mut self.pace, from, key, write);
            }
            answer => self.catch_up.answered(context, from, answer),
        }
    }

    /// Goes on with all work. Returns when to call again.
    pub(crate) fn poll(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        membership: &mut Membership,
        errands: &mut Errands,
    ) -> Instant {
        let pace = &mut self.pace;
        [
            self.catch_up.poll(context, pace),
            self.mender.poll(context, pace, errands),
            self.replicator.poll(context, pace),
            self.survey.poll(context, membership),
            self.scrubber.poll(context, pace, membership),
        ]
        .into_iter()
        .fold(Instant::NEVER, Instant::min)
    }

    pub(crate) fn progress(&self, storage: &impl Storage, membership: &Membership) -> Progress {
        let usage = storage.usage();
        Progress {
            partitions_behind: self.catch_up.partitions_behind(),
            repaired_bytes: self.pace.repaired_bytes,
            survey_percent: self.survey.percent(),
            chunks_short: self.survey.chunks_short(),
            is_mending: self.mender.is_mending(usage.damaged),
            scrub_percent: self.scrubber.percent(usage.live_bytes),
            scrubbed: membership.scrub_record().epoch,
            is_sweeping: false,
            is_levelling: self.survey.is_levelling(),
        }
    }
}
