//! The flow tables.

mod cache;
mod classifier;
mod rule;

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::hint::black_box;
use std::ops::Bound;
use std::sync::Arc;

use arrayvec::ArrayVec;
use bidcast_protocol::time::Instant;
use slab::Slab;

pub(super) use self::cache::Cache;
use self::classifier::Classifier;
pub(super) use self::rule::{Rule, Step};
use super::frame::{Key, Mask};
use super::{References, count};
use crate::codec::{Counts, Error, FlowMod, Instruction, Match, RemovedReason, TableStats};

/// Fewer rules than this stay in the processor's caches.
const WARM_FROM_RULES: u32 = 512;
const WARM_KEYS: usize = 32;

pub(super) type RuleId = usize;

/// What tells a rule from all others. In this order, the best rule for a match comes first.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub table: u8,
    matching: Arc<Match>,
    priority: Reverse<u16>,
}

impl Place {
    pub fn new(table: u8, matching: Match, priority: u16) -> Self {
        Self { table, matching: Arc::new(matching), priority: Reverse(priority) }
    }

    /// The first that a table can have.
    pub fn first(table: u8) -> Self {
        Self::new(table, Match::any(), u16::MAX)
    }

    fn of(rule: &Rule) -> Self {
        let (table, matching) = (rule.details.table, rule.details.matching.clone());
        Self { table, matching, priority: Reverse(rule.priority) }
    }
}

#[derive(Default)]
struct Table {
    classifier: Classifier,
    /// The tables' version when this one last changed. No other table has the same.
    version: u64,
    rules: u32,
    lookups: Cell<u64>,
    matches: Cell<u64>,
}

pub(super) struct Tables {
    tables: Vec<Table>,
    rules: Slab<Rule>,
    capacity: usize,
    places: BTreeMap<Place, RuleId>,
    reviews: BTreeSet<(Instant, RuleId)>,
    /// Counts every change.
    pub version: u64,
    pub group_uses: References,
    pub meter_uses: References,
}

impl Tables {
    pub fn new(tables: u8, capacity: usize) -> Self {
        Self {
            tables: (0..tables).map(|_| Table::default()).collect(),
            rules: Slab::new(),
            capacity,
            places: BTreeMap::new(),
            reviews: BTreeSet::new(),
            version: 0,
            group_uses: References::default(),
            meter_uses: References::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.rules.len()
    }

    pub fn rule(&self, id: RuleId) -> &Rule {
        &self.rules[id]
    }

    /// Finds the rule for a packet of `bytes`, and counts the packet.
    #[inline]
    pub fn look_up(
        &self,
        cache: &mut Cache,
        now: Instant,
        table: u8,
        key: &Key,
        bytes: usize,
    ) -> Option<&Rule> {
        let Table { classifier, version, lookups, matches, .. } = &self.tables[usize::from(table)];
        lookups.set(lookups.get() + 1);
        let search = || classifier.find(&self.rules, key);
        // With one mask, the search is one probe already.
        let id = match classifier.masks() {
            0 | 1 => search(),
            _ => cache.find(*version, &classifier.relevant, key, search),
        };
        let rule = &self.rules[id?];
        matches.set(matches.get() + 1);
        count(&rule.counts, bytes);
        rule.used.set(now);
        Some(rule)
    }

    /// Reads what looking `keys` up in table 0 will read. Each stage is a short loop, so that the
    /// processor waits for the memory of all keys at once and not for each in turn.
    pub fn warm(&self, cache: &Cache, keys: impl Iterator<Item = Key>) {
        let Table { classifier, version, rules: WARM_FROM_RULES.., .. } = &self.tables[0] else {
            return;
        };
        let is_cached = classifier.masks() > 1;
        let hash = |key| classifier.relevant.hash(if is_cached { *version } else { 0 }, &key);
        let hashes: ArrayVec<_, WARM_KEYS> = keys.take(WARM_KEYS).map(hash).collect();
        let guess = |&hash| if is_cached { cache.guess(hash) } else { classifier.guess(hash) };
        let ids: ArrayVec<_, WARM_KEYS> = hashes.iter().filter_map(guess).collect();
        let rules = || ids.iter().filter_map(|&id| self.rules.get(id));
        black_box(rules().fold(0, |all, rule| all ^ rule.counts.get().packets ^ rule.key.0[4]));
        let is_meter = |step: Option<&Step>| matches!(step, Some(Step::Meter(_)));
        black_box(
            rules().fold(false, |all, it| {
                all ^ is_meter(it.steps.first()) ^ is_meter(it.steps.last())
            }),
        );
    }

    pub fn at(&self, place: &Place) -> Option<RuleId> {
        self.places.get(place).copied()
    }

    /// The rules from `start` on, in order.
    pub fn from(&self, start: &Place) -> impl Iterator<Item = (&Place, RuleId)> {
        self.places.range((Bound::Included(start), Bound::Unbounded)).map(|(at, &id)| (at, id))
    }

    /// Adds a rule that has been checked, in place of any with its match and priority.
    pub fn add(&mut self, now: Instant, change: FlowMod) -> Result<(), Error> {
        let (key, masks) = Key::of_match(&change.matching);
        let keeps_counts = change.flags & FlowMod::RESET_COUNTS == 0;
        let rule = Rule::new(now, change, key, self.version + 1);
        let place = Place::of(&rule);
        let table = usize::from(place.table);
        if let Some(old) = self.at(&place) {
            let old = self.remove(old);
            rule.counts.set(if keeps_counts { old.counts.get() } else { Counts::default() });
        } else if self.rules.len() >= self.capacity
            || !self.tables[table].classifier.has_room_for(&Mask::new(&masks))
        {
            return Err(Error::FLOW_TABLE_FULL);
        }
        let id = self.rules.insert(rule);
        self.places.insert(place, id);
        self.tables[table].rules += 1;
        self.count_uses(id, References::add);
        self.reclassify(id);
        self.schedule(id);
        Ok(())
    }

    pub fn remove(&mut self, id: RuleId) -> Rule {
        let place = Place::of(&self.rules[id]);
        self.places.remove(&place);
        self.reviews.remove(&(self.rules[id].details.review_at, id));
        self.tables[usize::from(place.table)].rules -= 1;
        self.count_uses(id, References::remove);
        self.reclassify(id);
        self.rules.remove(id)
    }

    /// Gives a rule instructions that have been checked.
    pub fn modify(&mut self, id: RuleId, instructions: &[Instruction], resets_counts: bool) {
        self.count_uses(id, References::remove);
        self.version += 1;
        let rule = &mut self.rules[id];
        rule.steps = rule::compile(instructions);
        rule.details.instructions = instructions.to_vec();
        rule.details.version = self.version;
        if resets_counts {
            rule.counts.take();
        }
        self.count_uses(id, References::add);
    }

    /// When a rule may next expire.
    pub fn next_review(&self) -> Instant {
        self.reviews.first().map_or(Instant::NEVER, |&(at, _)| at)
    }

    /// Looks at the rule that is due first, and removes it if it has expired.
    pub fn review(&mut self, now: Instant) -> Option<(Rule, RemovedReason)> {
        let (_, id) = self.reviews.pop_first()?;
        let (expiry, reason) = self.rules[id].expiry();
        if expiry <= now {
            return Some((self.remove(id), reason));
        }
        self.schedule(id);
        None
    }

    pub fn stats(&self) -> Vec<TableStats> {
        let stats = |(it, table): (&Table, u8)| TableStats {
            table,
            active: it.rules,
            lookups: it.lookups.get(),
            matches: it.matches.get(),
        };
        self.tables.iter().zip(0..=u8::MAX).map(stats).collect()
    }

    fn schedule(&mut self, id: RuleId) {
        let (at, _) = self.rules[id].expiry();
        self.rules[id].details.review_at = at;
        if at != Instant::NEVER {
            self.reviews.insert((at, id));
        }
    }

    fn count_uses(&mut self, id: RuleId, change: fn(&mut References, u32)) {
        let rule = &self.rules[id];
        rule.groups().for_each(|group| change(&mut self.group_uses, group));
        rule.meter().into_iter().for_each(|meter| change(&mut self.meter_uses, meter));
    }

    /// Tells the classifier which rule is now the best for the match of rule `id`.
    fn reclassify(&mut self, id: RuleId) {
        let rule = &self.rules[id];
        let top = Place { priority: Reverse(u16::MAX), ..Place::of(rule) };
        let best = self.from(&top).next();
        let best = best.filter(|(it, _)| it.table == top.table && it.matching == top.matching);
        let (best, mask) = (best.map(|(_, id)| id), Mask::new(&Key::of_match(&top.matching).1));
        let table = &mut self.tables[usize::from(top.table)];
        table.classifier.set(&self.rules, &mask, &rule.key, best);
        self.version += 1;
        table.version = self.version;
    }
}
