//! Tuple-space search: one hash table for each mask, tried in the order of their best priorities.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use hashbrown::HashTable;
use slab::Slab;

use super::{Rule, RuleId};
use crate::switch::frame::{Key, Mask};

/// The most masks in one table, which bounds the work of a lookup that the cache misses.
pub const MAX_MASKS: usize = 1024;

/// The rules that have one mask.
struct Tuple {
    mask: Mask,
    best_priority: u16,
    /// The best rule for each match. One that it shadows is not here.
    rules: HashTable<RuleId>,
    /// How many of them have each priority.
    priorities: BTreeMap<u16, usize>,
}

#[derive(Default)]
pub struct Classifier {
    tuples: Vec<Tuple>,
    /// Every bit that any rule looks at.
    pub relevant: Mask,
}

impl Classifier {
    pub fn masks(&self) -> usize {
        self.tuples.len()
    }

    pub fn has_room_for(&self, mask: &Mask) -> bool {
        self.tuples.len() < MAX_MASKS || self.tuples.iter().any(|tuple| tuple.mask == *mask)
    }

    #[inline]
    pub fn find(&self, rules: &Slab<Rule>, key: &Key) -> Option<RuleId> {
        let mut best: Option<(u16, RuleId)> = None;
        for Tuple { mask, best_priority, rules: candidates, .. } in &self.tuples {
            if best.is_some_and(|(priority, _)| priority >= *best_priority) {
                break;
            }
            let found = candidates.find(mask.hash(0, key), |&id| mask.agree(key, &rules[id].key));
            if let Some(&id) = found
                && best.is_none_or(|(priority, _)| priority < rules[id].priority)
            {
                best = Some((rules[id].priority, id));
            }
        }
        best.map(|(_, id)| id)
    }

    /// With one mask, the likely rule for a key with this hash. It reads no rule.
    #[inline]
    pub fn guess(&self, hash: u64) -> Option<RuleId> {
        self.tuples.first()?.rules.iter_hash(hash).next().copied()
    }

    /// Makes `best` the rule for the match of `key` and `mask`, in place of any other.
    pub fn set(&mut self, rules: &Slab<Rule>, mask: &Mask, key: &Key, best: Option<RuleId>) {
        let known = self.tuples.iter().position(|tuple| tuple.mask == *mask);
        let index = known.unwrap_or_else(|| {
            let (rules, priorities) = Default::default();
            self.tuples.push(Tuple { mask: mask.clone(), best_priority: 0, rules, priorities });
            self.tuples.len() - 1
        });
        let (tuple, hash) = (&mut self.tuples[index], mask.hash(0, key));
        if let Ok(entry) = tuple.rules.find_entry(hash, |&id| mask.agree(key, &rules[id].key)) {
            let priority = rules[entry.remove().0].priority;
            match tuple.priorities.get_mut(&priority) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = tuple.priorities.remove(&priority),
            }
        }
        if let Some(id) = best {
            tuple.rules.insert_unique(hash, id, |&id| mask.hash(0, &rules[id].key));
            *tuple.priorities.entry(rules[id].priority).or_default() += 1;
        }
        let best_priority = tuple.priorities.last_key_value().map(|(&priority, _)| priority);
        match best_priority {
            None => drop(self.tuples.remove(index)),
            Some(priority) if priority != tuple.best_priority => {
                tuple.best_priority = priority;
                self.tuples.sort_by_key(|tuple| Reverse(tuple.best_priority));
            }
            Some(_) => {}
        }
        if known.is_none() || best_priority.is_none() {
            self.relevant = Mask::union(self.tuples.iter().map(|tuple| &tuple.mask));
        }
    }
}
