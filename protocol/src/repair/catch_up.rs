//! The second phase of a join. A node that has a seat takes every new write; here it gets the
//! earlier ones from the primary, and says when it has them all.
//!
//! It compares its keys and versions range by range, and copies only what differs. What the
//! primary lacks goes, so leftovers of any earlier time do no harm.

use super::pace::Pace;
use super::ranges::Range;
use crate::codec;
use crate::hash::{OwnedKey, RecordKey};
use crate::ids::{Core, Epoch, Lane, NodeId, Partition, RequestId, Version};
use crate::limits::{KEY_BYTES_MAX, RECORD_BYTES_MAX};
use crate::node::{Context, Event, Post};
use crate::planted::Bug;
use crate::storage::{Content, Fact, LogPosition, Storage};
use crate::time::{Duration, Instant, Resend};
use crate::wire::Records;
use std::collections::{BTreeMap, VecDeque};
use std::ops::ControlFlow;

/// The most of its own keys in one comparison.
const RANGE_KEYS: usize = 256;
/// The most that is asked for and has not come, for each partition.
const WINDOW_BYTES: u64 = 192 << 10;
/// The most partitions that are copied at once.
const JOBS_MAX: usize = 6;
/// What a copy costs besides its value.
const COPY_BYTES: u64 = 2 << 10;
const RESEND_AFTER: Duration = Duration::from_millis(20);
/// When to look again at a store that is busy or flushing.
const STORE_WAIT: Duration = Duration::from_millis(2);

pub(crate) struct CatchUp {
    core: Core,
    jobs: Vec<Job>,
    serial: u64,
}

struct Job {
    core: Core,
    partition: Partition,
    since: Epoch,
    primary: NodeId,
    /// All before this is done.
    lane: Lane,
    after: Option<OwnedKey>,
    stage: Stage,
    resend: Resend,
}

enum Stage {
    /// It copies the retry memory, so that it would know a retry if it became the primary.
    Recalling(Option<RequestId>),
    /// It is about to compare the next range.
    Walking,
    Comparing {
        serial: u64,
        through: Option<OwnedKey>,
        summary: (u32, u64),
        mine: Vec<(OwnedKey, Version)>,
    },
    Copying {
        through: Option<OwnedKey>,
        left: VecDeque<(OwnedKey, Difference)>,
        asked: Vec<(OwnedKey, Difference, Resend)>,
    },
    Flushing(Option<LogPosition>),
    Done,
}

/// A key's version here when the comparison was asked for, and the primary's, with its weight.
#[derive(Clone, Copy, Default)]
struct Difference {
    mine: Option<Version>,
    theirs: Option<(Version, u64)>,
}

impl Difference {
    fn bytes(&self) -> u64 {
        self.theirs.map_or(0, |(_, weight)| weight.min(RECORD_BYTES_MAX as u64))
    }
}

impl CatchUp {
    pub(super) fn new(core: Core) -> Self {
        Self { core, jobs: Vec::new(), serial: 0 }
    }

    /// Keeps what is done, and asks again for what was under way.
    pub(super) fn adopt<S, P>(&mut self, context: &Context<S, P>) {
        let (map, mut old) = (context.map, std::mem::take(&mut self.jobs));
        for (partition, view) in map.views().filter(|_| context.tenure.is_admitted) {
            let (Some(seat), Some(primary)) = (view.seat(context.me), view.primary) else {
                continue;
            };
            // A handoff node copies a partition only if that is down to one copy.
            if seat.is_complete || map.is_handoff(partition, seat) && !map.is_at_risk(partition) {
                continue;
            }
            let resend = Resend::at_once(context.now, RESEND_AFTER);
            let kept =
                old.iter().position(|it| (it.partition, it.since) == (partition, seat.since));
            let (core, since) = (self.core, seat.since);
            let (lane, after, stage) = match kept.map(|at| old.swap_remove(at)) {
                _ if Bug::SkipCatchUp.is_planted() => (core.home(), None, Stage::Done),
                None => (core.home(), None, Stage::Recalling(None)),
                Some(Job { stage, lane, after, .. }) => match stage {
                    Stage::Recalling(_) => (lane, None, Stage::Recalling(None)),
                    Stage::Flushing(_) | Stage::Done => (lane, None, stage),
                    _ => (lane, after, Stage::Walking),
                },
            };
            self.jobs.push(Job { core, partition, since, primary, lane, after, stage, resend });
        }
        self.jobs.sort_by_key(|job| !map.is_at_risk(job.partition));
    }

    pub(super) fn partitions_behind(&self) -> u32 {
        self.jobs.iter().map(|_| 1).sum()
    }

    /// The seats that this node has caught up in.
    pub(crate) fn finished(&self) -> impl Iterator<Item = (Partition, Epoch)> + '_ {
        let done = self.jobs.iter().filter(|job| matches!(job.stage, Stage::Done));
        done.map(|job| (job.partition, job.since))
    }

    pub(super) fn poll(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        pace: &mut Pace,
    ) -> Instant {
        let open = self.jobs.iter_mut().filter(|job| !matches!(job.stage, Stage::Done));
        let deadlines = open.take(JOBS_MAX).map(|job| job.poll(context, pace, &mut self.serial));
        deadlines.fold(Instant::NEVER, Instant::min)
    }

    pub(super) fn answered(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        from: (NodeId, Lane),
        answer: Records,
    ) {
        for job in self.jobs.iter_mut().filter(|job| (job.primary, job.lane) == from) {
            job.answered(context, &answer);
        }
    }

    pub(super) fn copied(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        pace: &mut Pace,
        from: NodeId,
        key: RecordKey,
        write: Option<(Version, Content)>,
    ) {
        for job in self.jobs.iter_mut().filter(|job| job.primary == from) {
            let Stage::Copying { asked, .. } = &mut job.stage else { continue };
            let Some(at) = asked.iter().position(|(it, ..)| it.view() == key) else { continue };
            let fact = match write {
                Some((version, content)) => Some(Fact::Record(key, version, content)),
                None => asked[at].1.mine.map(|version| Fact::Gone(key, version)),
            };
            if fact.is_none_or(|fact| context.storage.learn(&fact).is_ok()) {
                context.counters.add(Event::RecordCopied);
                pace.repaired_bytes += asked.swap_remove(at).1.bytes();
            }
        }
    }
}

impl Job {
    fn poll(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        pace: &mut Pace,
        serial: &mut u64,
    ) -> Instant {
        let (now, partition) = (context.now, self.partition);
        if matches!(self.stage, Stage::Walking) {
            *serial += 1;
            self.walk(context, *serial);
        }
        let question = match &mut self.stage {
            Stage::Copying { .. } => return self.copy(context, pace),
            Stage::Flushing(barrier) => {
                *barrier =
                    barrier.or_else(|| context.storage.learn(&Fact::Highest(Version(0))).ok());
                if barrier.is_some_and(|it| it <= context.storage.durable()) {
                    context.counters.add(Event::CaughtUp);
                    self.stage = Stage::Done;
                }
                return now + STORE_WAIT;
            }
            Stage::Walking | Stage::Done => return Instant::NEVER,
            &mut Stage::Recalling(after) => Records::Recall(partition, after),
            Stage::Comparing { serial, through, summary, .. } => {
                let [after, through] =
                    [&self.after, through].map(|it| it.as_ref().map(OwnedKey::view));
                Records::Compare { serial: *serial, partition, after, through, summary: *summary }
            }
        };
        if now >= self.resend.at {
            self.resend.back_off(now);
            context.post.tell(self.primary, self.lane, question.into());
        }
        self.resend.at
    }

    fn walk(&mut self, context: &Context<impl Storage, impl Post>, serial: u64) {
        let after = self.after.as_ref().map(OwnedKey::view);
        let range = Range { partition: self.partition, lane: self.lane, after, through: None };
        let mut mine = Vec::new();
        let walked = range.walk(context.map, context.storage, 1, |key, info| {
            mine.push((key.into(), info.version));
            if mine.len() < RANGE_KEYS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        self.stage =
            Stage::Comparing { serial, through: walked.cut_at, summary: walked.summary, mine };
        self.resend = Resend::at_once(context.now, RESEND_AFTER);
    }

    fn answered(&mut self, context: &mut Context<impl Storage, impl Post>, answer: &Records) {
        match (&mut self.stage, answer) {
            (Stage::Recalling(after), &Records::Recalled { asked, highest, items })
                if asked == (self.partition, *after) =>
            {
                for remembered in codec::unpack("recollection", items).flatten() {
                    if context.storage.learn(&Fact::Outcome(remembered)).is_err() {
                        return;
                    }
                    *after = Some(remembered.request);
                }
                if items.is_empty() && context.storage.learn(&Fact::Highest(highest)).is_ok() {
                    self.stage = Stage::Walking;
                } else if !items.is_empty() {
                    self.resend = Resend::at_once(context.now, RESEND_AFTER);
                }
            }
            (Stage::Comparing { serial, through, .. }, Records::Same(it)) if it == serial => {
                context.counters.add(Event::RangeMatched);
                let through = through.take();
                self.go_past(context, through);
            }
            (
                Stage::Comparing { serial, through, mine, .. },
                &Records::Differs { serial: it, through: cut, items },
            ) if it == *serial => {
                let through = cut.map(OwnedKey::from).or(through.take());
                let mut all = BTreeMap::<OwnedKey, Difference>::new();
                for (key, version) in
                    mine.drain(..).filter(|(key, _)| through.as_ref().is_none_or(|it| key <= it))
                {
                    all.entry(key).or_default().mine = Some(version);
                }
                let theirs = codec::unpack::<(RecordKey, Version, u64)>("keys", items).flatten();
                for (key, version, weight) in
                    theirs.filter(|(key, ..)| key.name.len() <= KEY_BYTES_MAX)
                {
                    all.entry(key.into()).or_default().theirs = Some((version, weight));
                }
                all.retain(|_, it| it.mine != it.theirs.map(|(version, _)| version));
                self.stage =
                    Stage::Copying { through, left: all.into_iter().collect(), asked: Vec::new() };
            }
            _ => {}
        }
    }

    fn copy(&mut self, context: &mut Context<impl Storage, impl Post>, pace: &mut Pace) -> Instant {
        let Stage::Copying { through, left, asked } = &mut self.stage else {
            return Instant::NEVER;
        };
        let (now, mut deadline) = (context.now, Instant::NEVER);
        let mut window: u64 = asked.iter().map(|(_, it, _)| it.bytes() + COPY_BYTES).sum();
        while let Some((key, difference)) = left.front().filter(|_| window < WINDOW_BYTES) {
            if let Some(until) = pace.pause(now) {
                deadline = until;
                break;
            }
            if let Some(mine) =
                difference.mine.filter(|&mine| difference.theirs.is_none_or(|(it, _)| it < mine))
            {
                if context.storage.learn(&Fact::Gone(key.view(), mine)).is_err() {
                    deadline = now + STORE_WAIT;
                    break;
                }
                context.counters.add(Event::RecordForgotten);
            }
            if let Some((key, difference)) = left.pop_front().filter(|(_, it)| it.theirs.is_some())
            {
                window += difference.bytes() + COPY_BYTES;
                pace.spend(
                    now,
                    difference.bytes() + key.name.len() as u64,
                    context.map.is_at_risk(self.partition),
                );
                asked.push((key, difference, Resend::at_once(now, RESEND_AFTER)));
            }
        }
        for (key, _, resend) in asked.iter_mut() {
            if now >= resend.at {
                resend.back_off(now);
                context.post.tell(self.primary, self.lane, Records::Want(key.view()).into());
            }
            deadline = deadline.min(resend.at);
        }
        if left.is_empty() && asked.is_empty() {
            let through = through.take();
            self.go_past(context, through);
            return now;
        }
        deadline
    }

    /// Moves on from a range that ended with `through`, or with the lane.
    fn go_past<S, P>(&mut self, context: &Context<S, P>, through: Option<OwnedKey>) {
        self.after = through;
        self.stage = if self.after.is_some() {
            Stage::Walking
        } else if self.lane.0 + self.core.count < context.map.settings().lanes {
            self.lane.0 += self.core.count;
            self.resend = Resend::at_once(context.now, RESEND_AFTER);
            Stage::Recalling(None)
        } else {
            Stage::Flushing(None)
        };
    }
}
