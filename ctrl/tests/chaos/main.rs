//! A dev cluster under random faults, while clients check that it keeps its promises.
//!
//! `CHAOS_DURATION` (such as `30m`), `CHAOS_SEED` and `CHAOS_NODES` set the run. The seed fixes the
//! faults and their order, but not how they fall among the operations.

mod clients;
mod disk;
mod generation;
#[allow(dead_code, reason = "the cluster tests use the rest")]
#[path = "../cluster/harness.rs"]
mod harness;
mod keepsakes;
mod storm;
mod tally;
mod workload;

use bidcast_protocol::units::parse_duration;
use clients::Clients;
use fastrand::Rng;
use harness::Cluster;
use std::time::Duration;
use storm::Storm;
use tally::Tally;

/// Shorter than many outages, so that some writes end with an unknown outcome.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(2);

fn setting<T, E: std::fmt::Display>(name: &str, parse: fn(&str) -> Result<T, E>) -> Option<T> {
    Some(parse(&std::env::var(name).ok()?).unwrap_or_else(|error| panic!("{name}: {error}")))
}

#[test]
fn on_a_bridge() {
    promises_hold_under_random_faults("");
}

#[test]
fn on_open_vswitch() {
    promises_hold_under_random_faults("--switch ovs");
}

#[test]
fn on_the_embedded_switch_with_two_cores() {
    promises_hold_under_random_faults("--switch embedded --cores 2");
}

fn promises_hold_under_random_faults(flags: &str) {
    let duration = setting("CHAOS_DURATION", parse_duration).unwrap_or(Duration::from_secs(30));
    let seed = setting("CHAOS_SEED", str::parse).unwrap_or_else(|| fastrand::u64(..1 << 32));
    let mut random = Rng::with_seed(seed);
    let nodes = setting("CHAOS_NODES", str::parse).unwrap_or(random.u16(3..=5));
    assert!(nodes >= 3, "CHAOS_NODES must be at least 3, since a disk is lost");
    println!("CHAOS_SEED={seed} CHAOS_NODES={nodes} CHAOS_DURATION={duration:?}");

    let cluster =
        Cluster::up(&format!("{flags} --nodes {nodes} --store-size 2GiB --chunk-size 64KiB"));
    let tally = Tally::new();
    let mut clients = Clients::new(&cluster, &tally, CLIENT_TIMEOUT, duration);
    let mut storm = Storm::new(&cluster, &tally, nodes, random.fork());
    clients.work_during(random, || storm.rage(duration));
    tally.assert_no_violation();

    storm.settle();
    clients.check_histories();
    storm.chore("gc");
    clients.audit();
    storm.chore("scrub");
    storm.settle();
    tally.assert_no_violation();
}
