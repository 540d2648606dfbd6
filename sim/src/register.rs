//! The reference that a key's history is held to.
//!
//! A write of unknown outcome may take effect at any later time, so each would double the search.
//! Deletes, and puts whose value nobody saw, are all alike, though. They are counted, and one is
//! spent only when a result needs it. The condition of such a put is not checked.

use crate::history::{Action, Demand, Value};
use porcupine_rs::{Model, Operation, check_operations};
use std::collections::BTreeMap;

/// The value of any put that nobody saw.
const UNSEEN: Value = Value::MAX;

/// An action, with the moments of its call and its return.
pub(crate) type Timed = (i64, i64, Action);

/// A value that the key may have, and the unknown puts and deletes that are then unspent.
type Possibility = (Option<Value>, u32, u32);

#[derive(Clone, Debug)]
struct Register;

impl Model for Register {
    type State = Vec<Possibility>;
    type Op = Action;
    type Metadata = ();

    fn init() -> Self::State {
        vec![(None, 0, 0)]
    }

    fn step(state: &Self::State, action: &Action) -> (bool, Self::State) {
        let mut next = Vec::new();
        for &(value, puts, deletes) in state {
            match (action, apply(value, action)) {
                (Action::Write { value: None, applied: None, .. }, _) => {
                    next.push((value, puts, deletes + 1))
                }
                (Action::Write { value: Some(UNSEEN), .. }, _) => {
                    next.push((value, puts + 1, deletes))
                }
                (_, Some(after)) => next.push((after, puts, deletes)),
                (_, None) => {
                    next.extend(
                        puts.checked_sub(1)
                            .zip(apply(Some(UNSEEN), action))
                            .map(|(puts, it)| (it, puts, deletes)),
                    );
                    next.extend(
                        deletes
                            .checked_sub(1)
                            .zip(apply(None, action))
                            .map(|(deletes, it)| (it, puts, deletes)),
                    );
                }
            }
        }
        next.sort_unstable();
        next.dedup();
        (!next.is_empty(), next)
    }
}

/// The key's value after `action`, if that can have its result on `state`.
fn apply(state: Option<Value>, action: &Action) -> Option<Option<Value>> {
    match *action {
        Action::Read(seen) => (seen == state).then_some(state),
        Action::Write { value, demand, applied } => {
            let holds = match demand {
                Demand::Nothing => true,
                Demand::AnyValue => state.is_some(),
                Demand::Exactly(expected) => state == expected,
            };
            (applied == Some(holds)).then_some(if holds { value } else { state })
        }
    }
}

/// Whether one order of `actions` explains all their results.
pub(crate) fn is_linearizable(actions: &[Timed]) -> bool {
    let mut first_seen = BTreeMap::<Value, i64>::new();
    for &(_, returned, action) in actions {
        if let Action::Read(Some(value))
        | Action::Write { demand: Demand::Exactly(Some(value)), applied: Some(true), .. } =
            action
        {
            first_seen.entry(value).and_modify(|it| *it = returned.min(*it)).or_insert(returned);
        }
    }
    let operation = |&(call_time, returned, action): &Timed| {
        let (return_time, op) = match action {
            Action::Write { value, demand, applied: None } => {
                match value.and_then(|it| first_seen.get(&it)) {
                    Some(&seen) => {
                        (seen.max(call_time), Action::Write { value, demand, applied: Some(true) })
                    }
                    None => (
                        call_time,
                        Action::Write { value: value.and(Some(UNSEEN)), demand, applied: None },
                    ),
                }
            }
            _ => (returned, action),
        };
        Operation::<Register> { client_id: None, call_time, return_time, op, metadata: None }
    };
    check_operations(&actions.iter().map(operation).collect::<Vec<_>>())
}
