//! What clients saw, and the check that one order of operations explains all of it.

use crate::register::{Timed, is_linearizable};
use bidcast_client::{Error, Version};
use std::collections::BTreeMap;

/// Names an object's content. No two puts of a run have the same.
pub type Value = u64;

/// A promise that a run has broken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    /// No order of the operations on this key explains their results.
    #[error("the history of key {0} is not linearizable")]
    NotLinearizable(usize),
    /// A put took effect twice, or two puts got one version.
    #[error("key {0} has shown a value under two versions, or two values under one")]
    Versions(usize),
    /// A read returned bytes that were never put.
    #[error("key {0} was read with wrong bytes")]
    WrongBytes(usize),
    /// A chunk of an object that exists, or that a read holds, is on no node.
    #[error("key {0} has lost a chunk")]
    ChunkLost(usize),
    /// The cluster has not come to rest as it should.
    #[error("the cluster has not converged: {0}")]
    Diverged(String),
    /// An operation failed in a way that the run's faults don't explain.
    #[error("an operation failed: {0}")]
    Failed(String),
}

impl From<Error> for Violation {
    fn from(error: Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// What a write demands of its key.
#[derive(Clone, Copy, Debug)]
pub enum Demand {
    /// Nothing.
    Nothing,
    /// That it has a value.
    AnyValue,
    /// That it has this value, or none.
    Exactly(Option<Value>),
}

/// An operation on one key, with its result.
#[derive(Clone, Copy, Debug)]
pub enum Action {
    /// A get, and what it found.
    Read(Option<Value>),
    /// A put or a delete.
    Write {
        /// What it puts.
        value: Option<Value>,
        /// Its condition.
        demand: Demand,
        /// Whether that held; `None` if the outcome is unknown.
        applied: Option<bool>,
    },
}

/// The operations of a run, by key.
#[derive(Default)]
pub struct History {
    /// Counts calls and returns. Tasks run one at a time, so this is their true order.
    clock: i64,
    by_key: BTreeMap<usize, Vec<Timed>>,
    versions: BTreeMap<(usize, Version), Value>,
    values: BTreeMap<Value, Version>,
    /// What has gone wrong besides the order.
    pub violations: Vec<Violation>,
    /// The writes whose outcome is unknown.
    pub unknown: u64,
}

impl History {
    /// The moment of a call.
    pub fn tick(&mut self) -> i64 {
        self.clock += 1;
        self.clock
    }

    /// Notes an operation that returns now. One of unknown outcome may take effect at any later
    /// time, which includes after all others.
    pub fn add(&mut self, key: usize, call_time: i64, op: Action) {
        let is_unknown = matches!(op, Action::Write { applied: None, .. });
        self.unknown += u64::from(is_unknown);
        let return_time = self.tick();
        self.by_key.entry(key).or_default().push((call_time, return_time, op));
    }

    /// Notes that `key` has shown `value` under `version`.
    pub fn saw(&mut self, key: usize, version: Version, value: Value) {
        let other_value = self.versions.insert((key, version), value).is_some_and(|it| it != value);
        if other_value || self.values.insert(value, version).is_some_and(|it| it != version) {
            self.violations.push(Violation::Versions(key));
        }
    }

    /// The latest version of `key` that anyone has seen, and its value.
    pub fn latest(&self, key: usize) -> Option<(Version, Value)> {
        let mut seen = self.versions.range((key, Version(0))..(key + 1, Version(0)));
        seen.next_back().map(|(&(_, version), &value)| (version, value))
    }

    /// The number of operations.
    pub fn operations(&self) -> usize {
        self.by_key.values().map(Vec::len).sum()
    }

    /// Checks that all is well, and that each key's history is linearizable.
    pub fn check(&self) -> Result<(), Violation> {
        if let Some(violation) = self.violations.first() {
            return Err(violation.clone());
        }
        match self.by_key.iter().find(|(_, operations)| !is_linearizable(operations)) {
            Some((&key, _)) => Err(Violation::NotLinearizable(key)),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(value: Value, demand: Demand, applied: Option<bool>) -> Action {
        Action::Write { value: Some(value), demand, applied }
    }

    fn one_after_another(actions: &[Action]) -> Result<(), Violation> {
        let mut history = History::default();
        for &action in actions {
            let call = history.tick();
            history.add(0, call, action);
        }
        history.check()
    }

    #[test]
    fn known_bad_histories_are_caught() {
        let [one, two] = [1, 2].map(|value| put(value, Demand::Nothing, Some(true)));
        let [first, second] = [1, 2].map(|value| put(value, Demand::Exactly(None), Some(true)));
        let unknown = put(2, Demand::Nothing, None);
        let vanished = Action::Write { value: None, demand: Demand::AnyValue, applied: None };
        for bad in [
            &[one, two, Action::Read(Some(1))][..],
            &[one, Action::Read(None)],
            &[first, second],
            &[one, unknown, Action::Read(None)],
            &[Action::Read(Some(2)), unknown],
            &[one, vanished, Action::Read(None), two, Action::Read(None)],
            &[one, unknown, Action::Read(Some(2)), Action::Read(Some(1))],
        ] {
            assert_eq!(one_after_another(bad), Err(Violation::NotLinearizable(0)), "{bad:?}");
        }
    }

    #[test]
    fn a_write_of_unknown_outcome_may_come_late_or_never() {
        let (unknown, absent) = (put(1, Demand::Nothing, None), Action::Read(None));
        assert_eq!(one_after_another(&[unknown, absent]), Ok(()));
        assert_eq!(one_after_another(&[unknown, absent, Action::Read(Some(1))]), Ok(()));
    }

    #[test]
    fn many_unknown_writes_explain_as_many_results_and_no_more() {
        let refused = put(0, Demand::Exactly(None), Some(false));
        let deleted = Action::Write { value: None, demand: Demand::AnyValue, applied: Some(true) };
        let mut actions: Vec<_> =
            (1..=100).map(|value| put(value, Demand::Nothing, None)).collect();
        actions.extend([refused, deleted].repeat(100));
        assert_eq!(one_after_another(&actions), Ok(()));
        actions.push(refused);
        assert_eq!(one_after_another(&actions), Err(Violation::NotLinearizable(0)));
    }

    #[test]
    fn a_put_that_applies_twice_is_caught() {
        let mut history = History::default();
        history.saw(0, Version(1), 9);
        history.saw(0, Version(2), 9);
        assert_eq!(history.check(), Err(Violation::Versions(0)));
    }
}
