//! What passes between a node and its OpenFlow controller, which runs beside it.

use super::{Caller, Context, Node, Post};
use crate::codec;
use crate::hash::checksum;
use crate::ids::{Epoch, NodeId};
use crate::map::ClusterMap;
use crate::record::pack;
use crate::storage::Storage;
use crate::time::{Duration, Instant};
use crate::wire::switches::{self, SwitchReport};
use crate::wire::{Membership, Refusal, Reply};
use arrayvec::ArrayVec;
use std::net::Ipv4Addr;
use std::sync::Arc;

/// The most clients whose gets a node counts between two reports. The first to come are a sample.
const CLIENTS_MAX: usize = 128;
const REPORT_LOAD_EVERY: Duration = Duration::from_millis(250);
/// The most reports of load that wait for the controller.
const LOADS_MAX: usize = 1 << 16;
/// The switches' counters are read again if they are older than this.
const REPORT_LIFE: Duration = Duration::from_millis(300);

/// A node's news for its controller.
pub struct Brief {
    /// The cluster map.
    pub map: Arc<ClusterMap>,
    /// The Raft term in which the node leads, if it does.
    pub term: Option<u64>,
    /// Whether it knows of any leader.
    pub has_leader: bool,
    /// The gets of each client, as the nodes have reported them since the last brief.
    pub loads: Vec<(Ipv4Addr, u32)>,
    /// An operator waits for [`Node::set_switch_report`].
    pub wants_report: bool,
}

#[derive(Default)]
pub(super) struct Briefing {
    gets: ArrayVec<(Ipv4Addr, u32), CLIENTS_MAX>,
    next_load_report: Instant,
    loads: Vec<(Ipv4Addr, u32)>,
    wants_report: bool,
    /// The encoded report, its checksum, and when it is out of date.
    report: (Vec<u8>, u64, Instant),
    /// The epoch and the leadership of the last brief.
    briefed: Option<(Epoch, Option<u64>, bool)>,
}

impl Briefing {
    pub(super) fn count_get(&mut self, map: &ClusterMap, client: Ipv4Addr) {
        if map.settings().rings.is_none() {
            return;
        }
        match self.gets.iter_mut().find(|it| it.0 == client) {
            Some((_, gets)) => *gets = gets.saturating_add(1),
            None => _ = self.gets.try_push((client, 1)),
        }
    }

    /// Tells the `leader` of the load, along with a heartbeat.
    pub(super) fn report_load<S>(
        &mut self,
        context: &mut Context<S, impl Post>,
        leader: Option<NodeId>,
    ) {
        if context.now < self.next_load_report || self.gets.is_empty() {
            return;
        }
        self.next_load_report = context.now + REPORT_LOAD_EVERY;
        let loads = &pack(self.gets.drain(..));
        // A node that doesn't vote doesn't know which voter leads.
        for &voter in context
            .map
            .roster()
            .voters
            .iter()
            .filter(|&&it| leader.is_none_or(|leader| it == leader))
        {
            context.tell(voter, Membership::Load(loads));
        }
    }

    pub(super) fn hear_load(&mut self, loads: &[u8]) {
        let room = LOADS_MAX - self.loads.len();
        self.loads.extend(codec::unpack::<(Ipv4Addr, u32)>("load", loads).flatten().take(room));
    }

    /// As the leader, answers with a part of the report. Until that is fresh, the operator asks again.
    pub(super) fn serve<S>(
        &mut self,
        context: &mut Context<S, impl Post>,
        caller: &Caller,
        offset: u32,
    ) {
        let (bytes, checksum, fresh_until) = &self.report;
        if context.map.settings().rings.is_none() {
            context.refuse(caller, Refusal::Invalid);
        } else if offset == 0 && context.now >= *fresh_until {
            self.wants_report = true;
        } else {
            context.post.reply(caller, Reply::part(bytes, *checksum, offset));
        }
    }
}

impl<S: Storage> Node<S> {
    /// The news for the controller, if there is any. Only the first core has some.
    pub fn poll_brief(&mut self) -> Option<Brief> {
        let (map, briefing) = (&self.shared.map, &mut self.services.briefing);
        let membership = &self.services.chief.as_ref()?.membership;
        let (term, has_leader) = (membership.leadership(map), membership.leader().is_some());
        let state = Some((map.epoch(), term, has_leader));
        let has_changed = std::mem::replace(&mut briefing.briefed, state) != state;
        (has_changed || briefing.wants_report || !briefing.loads.is_empty()).then(|| Brief {
            map: map.clone(),
            term,
            has_leader,
            loads: std::mem::take(&mut briefing.loads),
            wants_report: std::mem::take(&mut briefing.wants_report),
        })
    }

    /// Takes what the controller has found in the switches.
    pub fn set_switch_report(&mut self, now: Instant, report: EncodedReport) {
        self.services.briefing.report = (report.0, report.1, now + REPORT_LIFE);
    }
}

/// Reports of switches, ready to be served. Making one takes time, which isn't for the node's loop.
pub struct EncodedReport(Vec<u8>, u64);

impl EncodedReport {
    /// Encodes `switches`.
    pub fn new(switches: &[SwitchReport]) -> Self {
        let bytes = codec::encode_versioned(switches::FORMAT, &switches);
        let checksum = checksum(&bytes);
        Self(bytes, checksum)
    }
}
