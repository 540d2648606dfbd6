//! A model check of NICE-2PC's commit rule and recovery, on the shipping `nice::Replica`.
//!
//! Each test searches every state of one [`Scenario`], on one key, and checks each
//! [`Promise`] in each state. Messages are lost, duplicated, reordered and delayed without bound,
//! and clients retry without bound. The scenario bounds the writes, the restarts, and the entries
//! that are logged twice.
//!
//! The clock stands still and the stores neither fill nor fail. So silent peers, refusals for
//! space, the retry memory's retention, listings and reads from the device are not covered.
//!
//! `cargo test -p bidcast-protocol --test model -- --nocapture` prints the size of each search.
//! With `--ignored` it runs a larger one.

mod cluster;
mod history;
mod node;
mod progress;
mod reused_id;
mod scenario;
mod search;
mod steps;
mod store;

use cluster::Goal::{self, *};
use history::Promise;
use scenario::{FIRST_VERSION, Sabotage, Scenario, Start, Write};
use search::{Counterexample, search};

const ONE_PUT: &[Write] = &[Write::put(1)];
const TWO_PUTS: &[Write] = &[Write::put(1), Write::put(2)];
const TWO_CREATIONS: &[Write] = &[Write::put_if_absent(1), Write::put_if_absent(2)];
const PUT_AND_CREATION: &[Write] = &[Write::put(1), Write::put_if_absent(2)];
const DELETE_AND_SWAP: &[Write] = &[Write::delete(1), Write::put_if_version(2, FIRST_VERSION)];
const THREE_WRITES: &[Write] =
    &[Write::put(1), Write::delete(2), Write::put_if_version(1, FIRST_VERSION)];

fn assert_holds(scenario: Scenario, goals: &[Goal]) {
    if let Some(Counterexample { promise, actions }) = search(scenario, goals) {
        panic!("broken: {}\n{actions}", promise.name());
    }
}

fn assert_breaks(sabotage: Sabotage, expected: Promise) {
    let sound =
        Scenario { power_losses: 1, repeats: 1, ..Scenario::new(2, Start::Tombstone, ONE_PUT) };
    let found = search(Scenario { sabotage: Some(sabotage), ..sound }, &[]);
    let Counterexample { promise, actions } = found.expect("a counterexample");
    assert_eq!(promise, expected, "{actions}");
    assert_holds(sound, &[]);
}

#[test]
fn two_blank_replicas_race_two_creations_through_a_power_loss() {
    let scenario = Scenario {
        power_losses: 1,
        repeats: 1,
        has_waiting_gets: true,
        has_early_staging: true,
        ..Scenario::new(2, Start::Blank, TWO_CREATIONS)
    };
    let goals = [Adoption, Fetch, RefusedCondition, WaitingGetServed, AgreementAfterPowerLoss];
    assert_holds(scenario, &goals);
}

#[test]
fn two_replicas_order_three_writes_through_a_power_loss() {
    let scenario = Scenario { power_losses: 1, ..Scenario::new(2, Start::Value, THREE_WRITES) };
    assert_holds(scenario, &[Adoption, Fetch, RefusedCondition, AgreementAfterPowerLoss]);
}

#[test]
fn two_replicas_serve_waiting_gets_among_three_writes() {
    let scenario = Scenario {
        repeats: 1,
        has_waiting_gets: true,
        has_early_staging: true,
        ..Scenario::new(2, Start::Value, THREE_WRITES)
    };
    assert_holds(scenario, &[Fetch, RefusedCondition, WaitingGetServed]);
}

#[test]
fn two_replicas_survive_a_restart_and_a_power_loss_in_either_order() {
    let scenario = Scenario {
        restarts: 1,
        power_losses: 1,
        ..Scenario::new(2, Start::Value, DELETE_AND_SWAP)
    };
    assert_holds(scenario, &[Adoption, Fetch, RefusedCondition, AgreementAfterPowerLoss]);
}

#[test]
fn two_replicas_take_inputs_in_bursts_across_a_restart() {
    let scenario = Scenario {
        restarts: 1,
        repeats: 1,
        has_bursts: true,
        ..Scenario::new(2, Start::Tombstone, PUT_AND_CREATION)
    };
    assert_holds(scenario, &[Adoption, Fetch, RefusedCondition]);
}

#[test]
fn two_replicas_recover_values_that_fill_a_report_each() {
    let scenario = Scenario {
        power_losses: 1,
        value_bytes: 40_000,
        ..Scenario::new(2, Start::Value, TWO_PUTS)
    };
    assert_holds(scenario, &[Adoption, ReportInPages, AgreementAfterPowerLoss]);
}

#[test]
fn three_blank_replicas_join_during_a_put() {
    let scenario = Scenario { repeats: 1, ..Scenario::new(3, Start::Blank, ONE_PUT) };
    assert_holds(scenario, &[Fetch]);
}

#[test]
fn three_replicas_keep_a_put_through_a_power_loss() {
    let scenario = Scenario {
        power_losses: 1,
        repeats: 2,
        has_waiting_gets: true,
        has_early_staging: true,
        ..Scenario::new(3, Start::Tombstone, ONE_PUT)
    };
    assert_holds(scenario, &[Adoption, Fetch, WaitingGetServed, AgreementAfterPowerLoss]);
}

#[test]
fn three_replicas_race_two_creations_across_a_restart() {
    let scenario = Scenario { restarts: 1, ..Scenario::new(3, Start::Tombstone, TWO_CREATIONS) };
    assert_holds(scenario, &[Adoption, Fetch, RefusedCondition]);
}

#[test]
fn three_replicas_race_two_creations_through_a_power_loss() {
    let scenario =
        Scenario { power_losses: 1, ..Scenario::new(3, Start::Tombstone, TWO_CREATIONS) };
    assert_holds(scenario, &[Adoption, Fetch, RefusedCondition, AgreementAfterPowerLoss]);
}

#[test]
#[ignore = "takes as long as all the others together"]
fn three_replicas_race_a_put_and_a_creation_through_a_power_loss() {
    let scenario =
        Scenario { power_losses: 1, ..Scenario::new(3, Start::Tombstone, PUT_AND_CREATION) };
    assert_holds(scenario, &[Adoption, Fetch, RefusedCondition, AgreementAfterPowerLoss]);
}

#[test]
fn a_store_that_calls_entries_durable_before_the_flush_is_caught() {
    assert_breaks(Sabotage::DurableBeforeFlush, Promise::Durable);
}

#[test]
fn reports_that_arrive_empty_are_caught() {
    assert_breaks(Sabotage::EmptyReports, Promise::Durable);
}

#[test]
fn a_store_that_forgets_its_retry_memory_is_caught() {
    assert_breaks(Sabotage::RetryMemoryLostAtRestart, Promise::OneOutcome);
}

#[test]
fn a_key_that_stays_blocked_is_caught() {
    assert_breaks(Sabotage::CommitsNeverArrive, Promise::Progress);
}
