//! A dev cluster under random faults, while clients check that it keeps its promises.
//!
//! `CHAOS_DURATION` (such as `30m`), `CHAOS_SEED` and `CHAOS_NODES` set the run. The seed fixes the
//! faults and their order, but not how they fall among the operations.

mod disk;
mod generation;
#[allow(dead_code, reason = "the cluster tests use the rest")]
#[path = "../cluster/harness.rs"]
mod harness;
mod keepsakes;
mod storm;
mod tally;
mod workload;

use bidcast_client::blocking::Client;
use bidcast_protocol::units::parse_duration;
use fastrand::Rng;
use harness::{Cluster, PATIENCE};
use keepsakes::Keepsakes;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};
use storm::Storm;
use tally::Tally;
use workload::Workload;

const WORKERS: usize = 6;
/// Shorter than many outages, so that some writes end with an unknown outcome.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(2);
/// The longest rest between a worker's operations.
const REST_MAX_MS: u64 = 30;
const COLLECT_EVERY: Duration = Duration::from_secs(4);

/// Ends the clients' loops when it is dropped, so also when the storm panics.
struct Stopper<'a>(&'a AtomicBool);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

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
fn on_the_embedded_switch() {
    promises_hold_under_random_faults("--switch embedded");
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
    let mut config = cluster.config();
    let patient = Client::connect(&config).unwrap().bucket("demo").unwrap();
    config.timeout = CLIENT_TIMEOUT;
    let clients = [(); WORKERS].map(|()| Client::connect(&config).unwrap());
    let buckets = clients.each_ref().map(|client| client.bucket("demo").unwrap());

    let (tally, is_stopped) = (Tally::new(), AtomicBool::new(false));
    let (workload, mut keepsakes) = (Workload::new(&tally), Keepsakes::new(&tally, duration));
    let mut storm = Storm::new(&cluster, &tally, nodes, random.fork());
    let limit = Instant::now() + duration + 5 * PATIENCE;
    let goes_on = || !is_stopped.load(Ordering::Relaxed) && Instant::now() < limit;
    thread::scope(|scope| {
        let _stopper = Stopper(&is_stopped);
        for bucket in &buckets {
            let (workload, mut random) = (&workload, random.fork());
            scope.spawn(move || {
                while goes_on() {
                    workload.step(bucket, &mut random);
                    sleep(Duration::from_millis(random.u64(..=REST_MAX_MS)));
                }
            });
        }
        scope.spawn(|| {
            while goes_on() {
                keepsakes.step(&buckets[0], &mut random);
            }
        });
        scope.spawn(|| {
            while goes_on() {
                workload.retire_oldest(&patient);
                sleep(Duration::from_millis(100));
            }
        });
        scope.spawn(|| {
            while goes_on() {
                let has_begun = cluster.command("gc").output().unwrap().status.success();
                tally.count("collections", if has_begun { "begun" } else { "refused" });
                sleep(COLLECT_EVERY);
            }
        });
        storm.rage(duration);
    });
    tally.assert_no_violation();

    storm.settle();
    workload.retire_all(&patient);
    storm.chore("gc");
    keepsakes.audit(&patient);
    storm.chore("scrub");
    storm.settle();
    tally.assert_no_violation();
    for done in ["put", "put in chunks", "put refused by its condition", "get", "delete", "list"] {
        assert!(tally.get("operations", done) > 0, "no {done} has ended");
    }
}
