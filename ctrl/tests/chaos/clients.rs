//! The clients that work on a cluster while something is done to it, and check what they get.

use crate::harness::{Cluster, PATIENCE};
use crate::keepsakes::Keepsakes;
use crate::tally::Tally;
use crate::workload::Workload;
use bidcast_client::blocking::{Bucket, Client};
use fastrand::Rng;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

const WORKERS: usize = 6;
/// The longest rest between a worker's operations.
const REST_MAX_MS: u64 = 30;
const COLLECT_EVERY: Duration = Duration::from_secs(4);

/// Ends the clients' loops when it is dropped, so also after a panic.
struct Stopper<'a>(&'a AtomicBool);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub struct Clients<'a> {
    cluster: &'a Cluster,
    tally: &'a Tally,
    duration: Duration,
    /// It has the usual time-out, and does the checks.
    patient: Bucket,
    workers: [Bucket; WORKERS],
    workload: Workload<'a>,
    keepsakes: Keepsakes<'a>,
}

impl<'a> Clients<'a> {
    /// The workers give an operation up after `timeout`, and will work for about `duration`.
    pub fn new(
        cluster: &'a Cluster,
        tally: &'a Tally,
        timeout: Duration,
        duration: Duration,
    ) -> Self {
        let (patient, mut config) = (cluster.bucket(), cluster.config());
        config.timeout = timeout;
        let workers =
            [(); WORKERS].map(|()| Client::connect(&config).unwrap().bucket("demo").unwrap());
        let (workload, keepsakes) = (Workload::new(tally), Keepsakes::new(tally, duration));
        Self { cluster, tally, duration, patient, workers, workload, keepsakes }
    }

    /// Works, and asks for garbage collections, until `action` returns.
    pub fn work_during(&mut self, mut random: Rng, action: impl FnOnce()) {
        let Self { cluster, tally, duration, patient, workers, workload, keepsakes } = self;
        let (workload, is_stopped) = (&*workload, AtomicBool::new(false));
        let limit = Instant::now() + *duration + 5 * PATIENCE;
        let goes_on = || !is_stopped.load(Ordering::Relaxed) && Instant::now() < limit;
        thread::scope(|scope| {
            let _stopper = Stopper(&is_stopped);
            for bucket in &*workers {
                let mut random = random.fork();
                scope.spawn(move || {
                    while goes_on() {
                        workload.step(bucket, &mut random);
                        sleep(Duration::from_millis(random.u64(..=REST_MAX_MS)));
                    }
                });
            }
            scope.spawn(|| {
                while goes_on() {
                    keepsakes.step(&workers[0], &mut random);
                }
            });
            scope.spawn(|| {
                while goes_on() {
                    workload.retire_oldest(patient);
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
            action();
        });
    }

    /// Checks that all they did was linearizable, and that they did some of everything.
    pub fn check_histories(&self) {
        self.workload.retire_all(&self.patient);
        for done in
            ["put", "put in chunks", "put refused by its condition", "get", "delete", "list"]
        {
            assert!(self.tally.get("operations", done) > 0, "no {done} has ended");
        }
    }

    /// Checks that the objects that were written once are all intact.
    pub fn audit(&self) {
        self.keepsakes.audit(&self.patient);
    }
}
