//! What only a node's first core does: it keeps the node's place in the cluster, speaks for all
//! cores, and leads when the node does.

use super::crew::{Crew, Notice};
use super::share::{Report, Share};
use super::upkeep::STALLED_AFTER;
use super::{Context, Event, Node, Post, Tuning};
use crate::auction::{Auctioneer, Bidder, Cutter};
use crate::collect::{Coordinator, Marker};
use crate::ids::Epoch;
use crate::limits::MEMBERS_MAX;
use crate::map::{ClusterMap, Roster};
use crate::membership::Membership;
use crate::repair::Survey;
use crate::storage::Storage;
use crate::time::{Duration, Instant};
use crate::wire::{Bulletin, Fitness, NodeStatus, Progress, Sink};
use std::sync::Arc;

/// A node asks for garbage collection when less than one part in this many is free.
const SHORT_SHARE: u64 = 8;
/// How often a node that has no lease asks for the map.
const INQUIRE_EVERY: Duration = Duration::from_secs(1);

/// Times are those of the membership's attention.
pub(super) struct Chief {
    pub(super) membership: Membership,
    pub(super) auctioneer: Auctioneer,
    pub(super) bidder: Bidder,
    pub(super) cutter: Cutter,
    pub(super) coordinator: Coordinator,
    pub(super) survey: Survey,
    /// The latest report of each later core, and when it came.
    pub(super) reports: Vec<(Report, Instant)>,
    /// The last notice's epoch and fence, and whether it had the node admitted.
    announced: (Epoch, Epoch, bool),
    was_leased: bool,
    next_inquiry: Instant,
}

impl Chief {
    pub(super) fn new(
        membership: Membership,
        tuning: Tuning,
        lanes: u8,
        others: Vec<Share>,
    ) -> Self {
        let first = |share| (Report { share, ..Report::default() }, Instant(0));
        let (bidder, cutter, announced, was_leased, next_inquiry) = Default::default();
        Self {
            membership,
            auctioneer: Auctioneer::new(tuning),
            bidder,
            cutter,
            coordinator: Coordinator::new(tuning.collect_interval),
            survey: Survey::new(tuning.repair_delay, lanes),
            reports: others.into_iter().map(first).collect(),
            announced,
            was_leased,
            next_inquiry,
        }
    }

    pub(super) fn adopt<S, P>(&mut self, context: &Context<S, P>, old: &ClusterMap) {
        self.survey.adopt(context, old, self.membership.now());
        if context.map.partitions() != old.partitions() {
            self.bidder.cool(self.membership.now());
        }
    }

    /// Goes on with the background work. Returns when to call again.
    pub(super) fn poll(&mut self, context: &mut Context<impl Storage, impl Post>) -> Instant {
        self.survey.poll(context, &self.membership).min(self.cutter.poll(context))
    }

    /// Takes the other cores' reports. Returns true if one's fitness has changed.
    pub(super) fn hear(&mut self, crew: &Crew, epoch: Epoch) -> bool {
        let mut has_changed = false;
        for (known, report) in self.reports.iter_mut().zip(crew.take_reports()) {
            let Some(report) = report else { continue };
            if report.share.epoch == epoch {
                self.bidder.count(&report.requests);
            }
            has_changed |= report.share.fitness != known.0.share.fitness;
            *known = (report, self.membership.now());
        }
        has_changed
    }

    /// Keeps time. Returns true if the node should ask for the map: nobody calls one that has been
    /// removed.
    pub(super) fn tick<S, P>(&mut self, context: &mut Context<S, P>) -> bool {
        let now = self.membership.now();
        self.coordinator.tick(context, now);
        let is_leased = context.tenure.is_leased(context.now);
        if std::mem::replace(&mut self.was_leased, is_leased) && !is_leased {
            context.counters.add(Event::LeaseLost);
        }
        let inquires =
            !is_leased && now >= self.next_inquiry && context.map.node(context.me).is_some();
        if is_leased || inquires {
            self.next_inquiry = now + INQUIRE_EVERY;
        }
        inquires
    }

    /// The state of all cores, given the first one's.
    fn whole(&self, own: Share) -> Share {
        let mut whole = self.reports.iter().fold(own, |sum, (it, _)| sum.and(&it.share));
        if self.reports.iter().any(|&(_, heard)| heard + STALLED_AFTER <= self.membership.now()) {
            whole.fitness = Fitness::Failed;
        }
        whole
    }

    /// Brings the bulletin up to date.
    pub(super) fn publish<S, P>(&mut self, context: &Context<S, P>, own: Share) {
        let Share { usage, fitness, caught_up, marked, progress, scrub, .. } = self.whole(own);
        self.membership.set_scrub_record(scrub);
        let bulletin = Bulletin {
            fitness,
            unreachable: Default::default(),
            caught_up: caught_up.into_iter().take(MEMBERS_MAX).collect(),
            marked,
            wants_room: usage.free_bytes < usage.capacity_bytes / SHORT_SHARE,
            votes: false,
            tender: self.bidder.tender(context, self.membership.now(), usage, progress.is_sweeping),
            vacated: self.survey.vacated().take(MEMBERS_MAX).collect(),
        };
        self.membership.publish(context.map, bulletin);
    }

    /// Does the leader's work, if the node leads.
    pub(super) fn lead(&mut self, context: &mut Context<impl Storage, impl Post>, marker: &Marker) {
        if let Some(term) = self.membership.leadership(context.map)
            && self.membership.lead(context)
            && let Some(roster) = (self.auctioneer.lead(context, &self.membership))
                .or_else(|| self.coordinator.lead(context, &self.membership, marker, term))
        {
            self.membership.propose(&roster);
        }
    }

    /// Adds the other cores and the membership to the first core's `status`.
    pub(super) fn complete(&self, own: Share, status: NodeStatus) -> NodeStatus {
        let (Share { epoch, usage, progress, .. }, membership) =
            (self.whole(own), &self.membership);
        NodeStatus {
            usage,
            fitness: membership.bulletin().fitness,
            configuration: membership.configuration(),
            epoch,
            votes: membership.votes(),
            leader: membership.leader(),
            unreachable: membership.bulletin().unreachable.clone(),
            progress: Progress {
                survey_percent: self.survey.percent(),
                chunks_short: self.survey.chunks_short(),
                is_levelling: self.survey.is_levelling(),
                ..progress
            },
            ..status
        }
    }
}

impl<S: Storage> Node<S> {
    /// On the first core: runs Raft and the heartbeats, and follows the map.
    pub(super) fn keep_membership(&mut self, now: Instant, sink: &mut impl Sink) {
        let Some(chief) = self.services.chief.as_mut().filter(|it| it.membership.has_work(now))
        else {
            return;
        };
        if let Some(roster) = chief.membership.poll(&mut self.shared.context(now, sink)) {
            self.take_roster(now, roster, sink);
        }
        self.review(now, self.shared.map.clone());
        if let Some(chief) = &mut self.services.chief {
            chief.membership.send_heartbeats(&mut self.shared.context(now, sink));
        }
    }

    /// On the first core: moves the node to the map with `roster`, if that is newer.
    pub(super) fn take_roster(&mut self, now: Instant, roster: Roster, sink: &mut impl Sink) {
        let Self { shared, services, .. } = self;
        let Some(chief) = services.chief.as_mut().filter(|_| roster.epoch > shared.map.epoch())
        else {
            return;
        };
        let Ok(map) = shared.map.with_roster(roster).map(Arc::new) else {
            return shared.counters.add(Event::MapMismatch);
        };
        shared.counters.add(Event::MapAdopted);
        chief.membership.adopt(&shared.map, &map);
        chief.membership.check_memory(&mut shared.counters, map.standing(shared.me).life);
        self.review(now, map.clone());
        self.adopt(now, map, sink);
    }

    /// Brings the tenure under `map` up to date, on all cores.
    fn review(&mut self, now: Instant, map: Arc<ClusterMap>) {
        let (Some(chief), tenure) = (&mut self.services.chief, &mut self.shared.tenure) else {
            return;
        };
        chief.membership.review(&map, now, tenure);
        let (gist, leader) =
            ((map.epoch(), tenure.fenced, tenure.is_admitted), chief.membership.leader());
        let is_urgent = std::mem::replace(&mut chief.announced, gist) != gist;
        let notice = || Notice { map: map.clone(), tenure: tenure.clone(), leader };
        self.services.crew.announce(notice, is_urgent);
    }
}
