//! Requests that may touch many rules, groups or meters, carried out a bounded step at a time so
//! that forwarding goes on in between.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use arrayvec::ArrayVec;
use bidcast_protocol::time::Instant;

use crate::codec::{
    self, ALL_TABLES, AggregateStats, Error, FlowFilter, FlowMod, Instruction, Message,
    MultipartReply, RemovedReason, TableFeatures,
};
use crate::switch::groups::GroupEntry;
use crate::switch::meters::MeterEntry;
use crate::switch::table::{Place, RuleId};
use crate::switch::{STEP_ITEMS, Switch};

/// What the items of one reply may add up to. The largest item is smaller.
const PART_BYTES: usize = 60_000;
/// The tables whose features go into one reply.
const PART_TABLES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Resource {
    Groups,
    Meters,
}

/// What a scan does with the rules that it finds.
pub enum Purpose {
    Delete,
    Modify {
        instructions: Vec<Instruction>,
        resets_counts: bool,
    },
    /// Looks for a rule that overlaps this one, which is added if there is none.
    AddIfApart {
        xid: u32,
        change: FlowMod,
    },
    /// Removes the rules that used a deleted group or meter, or any, up to a version of the tables.
    Sweep {
        resource: Resource,
        id: Option<u32>,
        version: u64,
    },
    Dump {
        xid: u32,
    },
    Sum {
        xid: u32,
        sums: AggregateStats,
    },
}

#[derive(Clone, Copy)]
pub enum Listing {
    Groups,
    GroupStats,
    Meters,
    MeterStats,
}

pub enum Task {
    Scan {
        filter: FlowFilter,
        next: Place,
        purpose: Purpose,
    },
    /// Removes every group or meter, and then their rules.
    Clear(Resource),
    List {
        xid: u32,
        listing: Listing,
        ids: RangeInclusive<u32>,
    },
    DescribeTables {
        xid: u32,
        next: u8,
    },
}

impl Task {
    pub fn scan(filter: FlowFilter, purpose: Purpose) -> Self {
        let next = Place::first(if filter.table == ALL_TABLES { 0 } else { filter.table });
        Self::Scan { filter, next, purpose }
    }
}

/// Describes as many entries as make one reply, and moves `ids` on. Returns whether more follow.
fn page<E, T>(
    entries: &BTreeMap<u32, E>,
    ids: &mut RangeInclusive<u32>,
    bytes_of: impl Fn(&E) -> usize,
    describe: impl Fn(&E) -> T,
) -> (Vec<T>, bool) {
    let (mut items, mut bytes) = (Vec::new(), 0);
    for (&id, entry) in entries.range(ids.clone()) {
        bytes += bytes_of(entry);
        if items.len() == STEP_ITEMS || bytes > PART_BYTES {
            *ids = id..=*ids.end();
            return (items, true);
        }
        items.push(describe(entry));
    }
    (items, false)
}

impl Switch {
    /// Takes one step of a task, and leaves what remains with its session.
    pub(super) fn advance(&mut self, now: Instant, index: usize, mut task: Box<Task>) {
        let has_more = match &mut *task {
            Task::Scan { filter, next, purpose } => self.scan(now, index, filter, next, purpose),
            Task::List { xid, listing, ids } => {
                let (reply, more) = self.list(now, *listing, ids);
                self.reply(index, *xid, reply, more)
            }
            Task::DescribeTables { xid, next } => {
                let mut left = *next..self.config.sizes.tables;
                let tables: Vec<TableFeatures> =
                    left.by_ref().take(PART_TABLES).map(|it| self.table_features(it)).collect();
                *next = left.start;
                self.reply(index, *xid, MultipartReply::TableFeatures(tables), !left.is_empty())
            }
            &mut Task::Clear(resource) => {
                !self.clear_some(resource)
                    || self.sweep(resource, None).map(|sweep| *task = sweep).is_some()
            }
        };
        self.state.sessions.all[index].task = has_more.then_some(task);
    }

    /// The task of removing the rules that use a deleted group or meter, or any, if there are such.
    pub(super) fn sweep(&self, resource: Resource, id: Option<u32>) -> Option<Task> {
        let tables = &self.program.tables;
        let uses =
            if resource == Resource::Groups { &tables.group_uses } else { &tables.meter_uses };
        let purpose = Purpose::Sweep { resource, id, version: tables.version };
        id.map_or(!uses.0.is_empty(), |id| uses.get(id) > 0)
            .then(|| Task::scan(FlowFilter::ALL, purpose))
    }

    pub(super) fn remove_rule(&mut self, now: Instant, id: RuleId, reason: RemovedReason) {
        self.state.sessions.flow_removed(self.program.tables.remove(id).into_notice(now, reason));
    }

    fn reply(&mut self, index: usize, xid: u32, reply: MultipartReply, more: bool) -> bool {
        self.state.sessions.all[index].send(xid, &Message::MultipartReply { reply, more });
        more
    }

    /// Returns whether none is left.
    fn clear_some(&mut self, resource: Resource) -> bool {
        let (groups, meters) = (&mut self.program.groups, &mut self.program.meters);
        (0..STEP_ITEMS).any(|_| match resource {
            Resource::Meters => meters.entries.pop_first().is_none(),
            Resource::Groups => {
                groups.entries.keys().next().copied().and_then(|id| groups.remove(id)).is_none()
            }
        })
    }

    fn list(
        &self,
        now: Instant,
        listing: Listing,
        ids: &mut RangeInclusive<u32>,
    ) -> (MultipartReply, bool) {
        let (tables, groups) = (&self.program.tables, &self.program.groups);
        let (meters, group_bytes) = (&self.program.meters.entries, GroupEntry::wire_bytes);
        let group_stats = |it: &GroupEntry| {
            it.stats(now, tables.group_uses.get(it.group.id) + groups.uses.get(it.group.id))
        };
        let meter_stats = |it: &MeterEntry| it.stats(now, tables.meter_uses.get(it.meter.id));
        fn wrap<T>(
            (items, more): (T, bool),
            kind: fn(T) -> MultipartReply,
        ) -> (MultipartReply, bool) {
            (kind(items), more)
        }
        // Meters are small enough for their count alone to bound a reply.
        match listing {
            Listing::Groups => wrap(
                page(&groups.entries, ids, group_bytes, |it| it.group.clone()),
                MultipartReply::Groups,
            ),
            Listing::GroupStats => wrap(
                page(&groups.entries, ids, group_bytes, group_stats),
                MultipartReply::GroupStats,
            ),
            Listing::Meters => {
                wrap(page(meters, ids, |_| 0, |it| it.meter.clone()), MultipartReply::Meters)
            }
            Listing::MeterStats => {
                wrap(page(meters, ids, |_| 0, meter_stats), MultipartReply::MeterStats)
            }
        }
    }

    /// The next few rules that pass `filter`, and whether more may follow. It moves `next` on.
    fn gather(
        &self,
        filter: &FlowFilter,
        next: &mut Place,
    ) -> (ArrayVec<RuleId, STEP_ITEMS>, bool) {
        let (tables, start) = (&self.program.tables, next.clone());
        let (mut found, mut bytes) = (ArrayVec::new(), 0);
        let is_inside =
            |(it, _): &(&Place, _)| filter.table == ALL_TABLES || it.table == filter.table;
        for (seen, (place, id)) in tables.from(&start).take_while(is_inside).enumerate() {
            bytes += tables.rule(id).stats_bytes();
            if seen == STEP_ITEMS || bytes > PART_BYTES {
                *next = place.clone();
                return (found, true);
            }
            found.extend(tables.rule(id).passes(filter).then_some(id));
        }
        (found, false)
    }

    fn scan(
        &mut self,
        now: Instant,
        index: usize,
        filter: &FlowFilter,
        next: &mut Place,
        purpose: &mut Purpose,
    ) -> bool {
        let (found, more) = self.gather(filter, next);
        let rules = found.iter().map(|&id| self.program.tables.rule(id));
        match purpose {
            Purpose::Delete => {
                found.iter().for_each(|&id| self.remove_rule(now, id, RemovedReason::Delete));
            }
            Purpose::Modify { instructions, resets_counts } => {
                found
                    .iter()
                    .for_each(|&id| self.program.tables.modify(id, instructions, *resets_counts));
            }
            Purpose::Sweep { resource, id: deleted, version } => {
                for &id in &found {
                    let rule = self.program.tables.rule(id);
                    let is_deleted = |used| deleted.is_none_or(|deleted| deleted == used);
                    let (is_orphan, reason) = match resource {
                        Resource::Groups => {
                            (rule.groups().any(is_deleted), RemovedReason::GroupDelete)
                        }
                        Resource::Meters => {
                            (rule.meter().is_some_and(is_deleted), RemovedReason::Delete)
                        }
                    };
                    if is_orphan && rule.details.version <= *version {
                        self.remove_rule(now, id, reason);
                    }
                }
            }
            Purpose::Dump { xid } if !more || !found.is_empty() => {
                let flows = rules.map(|rule| rule.stats(now)).collect();
                self.reply(index, *xid, MultipartReply::Flows(flows), more);
            }
            Purpose::Dump { .. } => {}
            Purpose::Sum { xid, sums } => {
                for counts in rules.map(|rule| rule.counts.get()) {
                    sums.packets += counts.packets;
                    sums.bytes += counts.bytes;
                    sums.flows += 1;
                }
                if !more {
                    self.reply(index, *xid, MultipartReply::Aggregate(*sums), false);
                }
            }
            Purpose::AddIfApart { xid, change } => {
                let mut peers = rules.filter(|rule| rule.priority == change.priority);
                let result = if peers.any(|rule| rule.overlaps(&change.matching)) {
                    Err(Error::FLOW_OVERLAP)
                } else if more {
                    return true;
                } else {
                    // Another connection may have deleted its group or meter in the meantime.
                    self.check_rule(change)
                        .and_then(|()| self.program.tables.add(now, change.clone()))
                };
                if let Err(error) = result {
                    let mut request = Vec::new();
                    codec::encode(*xid, &Message::FlowMod(change.clone()), &mut request);
                    self.refuse(index, *xid, error, &request);
                }
                return false;
            }
        }
        more
    }
}
