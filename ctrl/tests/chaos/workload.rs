//! Random operations on the newest generation of keys, and the retiring of the old ones.

use crate::generation::{Generation, KEYS, PREFIX};
use crate::harness::await_that;
use crate::tally::Tally;
use bidcast_client::Condition;
use bidcast_client::blocking::Bucket;
use bidcast_sim::Demand;
use fastrand::Rng;
use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Few keys, so that operations collide. The others are seldom written.
const HOT_KEYS: usize = 3;
/// So many spent generations rest through further faults before they are read for the last time.
const RESTING: usize = 6;
/// The longest that a read or an upload stands still. A round of garbage collection fits in it.
const DAWDLE_MAX: Duration = Duration::from_secs(3);

pub struct Workload<'a> {
    tally: &'a Tally,
    /// The oldest first.
    generations: Mutex<VecDeque<Arc<Generation<'a>>>>,
    /// The keys of retired generations that a write of unknown outcome may bring back.
    doubtful: Mutex<BTreeSet<String>>,
}

impl<'a> Workload<'a> {
    pub fn new(tally: &'a Tally) -> Self {
        let generations = Mutex::new([Arc::new(Generation::new(0, tally))].into());
        Self { tally, generations, doubtful: Mutex::default() }
    }

    /// Does one random operation.
    pub fn step(&self, bucket: &Bucket, random: &mut Rng) {
        let (generation, is_hot) = (self.newest(), random.u8(..6) > 0);
        let key = random.usize(if is_hot { 0..HOT_KEYS } else { HOT_KEYS..KEYS });
        let condition = match (random.u8(..6), generation.latest(key)) {
            (0, _) => (Condition::Absent, Demand::Exactly(None)),
            (1, Some((version, value))) => {
                (Condition::Version(version), Demand::Exactly(Some(value)))
            }
            _ => (Condition::Always, Demand::Nothing),
        };
        let dawdle = DAWDLE_MAX.mul_f64(if random.u8(..20) == 0 { random.f64() } else { 0.0 });
        let put = |pages, dawdle| generation.put(bucket, key, pages, condition, dawdle);
        match random.u8(..20) {
            0..8 => _ = generation.get(bucket, key, dawdle),
            8 => generation.list(bucket),
            9..12 => _ = generation.delete(bucket, key),
            // Records of one datagram, records of many, and chunks.
            12..18 if is_hot => put(0, Duration::ZERO),
            18 => put(random.u64(1..16), Duration::ZERO),
            _ => put(random.u64(16..64), dawdle),
        }
    }

    /// Retires the oldest generation if its rest is over, and the cluster serves.
    pub fn retire_oldest(&self, bucket: &Bucket) {
        let generations = self.generations.lock().unwrap();
        if generations.len() > RESTING && Arc::strong_count(&generations[0]) == 1 {
            let oldest = generations[0].clone();
            drop(generations);
            if self.retire(&oldest, bucket) {
                self.generations.lock().unwrap().pop_front();
            }
        }
    }

    /// Retires every generation, and checks that nothing that was deleted has come back.
    pub fn retire_all(&self, bucket: &Bucket) {
        for generation in self.generations.lock().unwrap().drain(..) {
            await_that(|| self.retire(&generation, bucket), |&is_retired| is_retired);
        }
        let doubtful = self.doubtful.lock().unwrap();
        for key in bucket.list(PREFIX).unwrap().map(|info| info.unwrap().key) {
            if !doubtful.contains(&key) {
                self.tally.violate(format!("{key} was deleted, and has come back"));
            }
        }
    }

    /// Reads and deletes each key, and checks the history. Returns false if an operation fails.
    fn retire(&self, generation: &Generation, bucket: &Bucket) -> bool {
        let clear =
            |key| generation.get(bucket, key, Duration::ZERO) && generation.delete(bucket, key);
        let is_clear = (0..KEYS).all(clear);
        if is_clear {
            generation.check();
            self.doubtful.lock().unwrap().extend(generation.doubtful_names());
        }
        is_clear
    }

    fn newest(&self) -> Arc<Generation<'a>> {
        let mut generations = self.generations.lock().unwrap();
        if let Some(next) = generations.back().filter(|it| it.is_spent()).map(|it| it.successor()) {
            generations.push_back(Arc::new(next));
        }
        generations.back().unwrap().clone()
    }
}
