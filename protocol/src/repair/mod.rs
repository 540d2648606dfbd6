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

use crate::ids::{Core, NodeId};
use crate::membership::ScrubRecord;
use crate::nice::Replica;
use crate::node::{Context, Errands, Post, Tuning};
use crate::storage::{Storage, Usage};
use crate::time::{Instant, Rate};
use crate::wire::{Progress, Records};
pub(crate) use census::Activity;
use pace::Pace;
pub(crate) use survey::Survey;

/// One core's part.
pub(crate) struct Repair {
    pub(crate) pace: Pace,
    pub(crate) catch_up: catch_up::CatchUp,
    pub(crate) source: source::Source,
    pub(crate) mender: mend::Mender,
    pub(crate) census: census::Census,
    pub(crate) replicator: replicate::Replicator,
    pub(crate) scrubber: scrub::Scrubber,
}

impl Repair {
    pub(crate) fn new(tuning: &Tuning, core: Core, scrub: ScrubRecord) -> Self {
        Self {
            pace: Pace::new(Rate(tuning.repair_rate.0.div_ceil(core.count.into()))),
            catch_up: catch_up::CatchUp::new(core),
            source: Default::default(),
            mender: Default::default(),
            census: Default::default(),
            replicator: Default::default(),
            scrubber: scrub::Scrubber::new(tuning.scrub_interval, scrub),
        }
    }

    /// Moves to the map of `context`.
    pub(crate) fn adopt<S, P>(&mut self, context: &Context<S, P>) {
        self.catch_up.adopt(context);
        self.source.adopt();
        self.mender.adopt();
        self.census = Default::default();
        self.replicator.adopt();
    }

    /// Serves a message that `from` has sent under this node's epoch, to the lane of `replica`.
    pub(crate) fn handle(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        from: NodeId,
        replica: &Replica,
        message: Records,
    ) {
        let lane = replica.lane();
        match message {
            Records::Recall(partition, _) | Records::Compare { partition, .. }
                if !replica.can_supply(context, partition, from) => {}
            Records::Recall(partition, after) => {
                self.source.recall(context, from, (partition, lane), after);
            }
            Records::Compare { serial, partition, after, through, summary } => {
                let range = ranges::Range { partition, lane, after, through };
                source::compare(context, from, serial, range, summary);
            }
            // Another core's key would seem to be absent.
            Records::Want(key) if context.map.lane(key.address()) != lane => {}
            Records::Want(key) => self.source.supply(context, from, key),
            Records::Copy(key, write) => {
                self.mender.copied(context, &mut self.pace, from, key, write);
                self.catch_up.copied(context, &mut self.pace, from, key, write);
            }
            answer => self.catch_up.answered(context, (from, lane), answer),
        }
    }

    /// Goes on with all work, at this time of `attention`. Returns when to call again.
    pub(crate) fn poll(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        attention: Instant,
        errands: &mut Errands,
    ) -> Instant {
        let pace = &mut self.pace;
        [
            self.catch_up.poll(context, pace),
            self.mender.poll(context, pace, errands),
            self.replicator.poll(context, pace),
            self.scrubber.poll(context, pace, attention),
        ]
        .into_iter()
        .fold(Instant::NEVER, Instant::min)
    }

    pub(crate) fn progress(&self, usage: Usage) -> Progress {
        Progress {
            partitions_behind: self.catch_up.partitions_behind(),
            repaired_bytes: self.pace.repaired_bytes,
            is_mending: self.mender.is_mending(usage.damaged),
            scrub_percent: self.scrubber.percent(usage.live_bytes),
            scrubbed: self.scrubber.record.epoch,
            ..Progress::default()
        }
    }
}
