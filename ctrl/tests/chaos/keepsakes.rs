//! Objects that are written once, and must outlast every later fault.

use crate::tally::Tally;
use bidcast_client::blocking::Bucket;
use bidcast_client::{Bytes, PutOptions};
use fastrand::Rng;
use std::collections::BTreeSet;
use std::time::Duration;

const PREFIX: &str = "keepsakes/";
/// With about 16 KiB in each, so many fill a small part of a store, however long the run.
const COUNT_MAX: u32 = 6000;
const INTERVAL_MIN: Duration = Duration::from_millis(100);

pub struct Keepsakes<'a> {
    tally: &'a Tally,
    interval: Duration,
    attempts: u64,
    acknowledged: Vec<u64>,
}

fn name(number: u64) -> String {
    format!("{PREFIX}{number}")
}

fn object(number: u64) -> Bytes {
    let lengths = if number.is_multiple_of(10) { 70_000..200_000 } else { 0..4000 };
    bidcast_sim::content(!number, Rng::with_seed(number).usize(lengths))
}

impl<'a> Keepsakes<'a> {
    pub fn new(tally: &'a Tally, duration: Duration) -> Self {
        let interval = INTERVAL_MIN.max(duration / COUNT_MAX);
        Self { tally, interval, attempts: 0, acknowledged: Vec::new() }
    }

    /// Puts one more, reads an earlier one, and rests.
    pub fn step(&mut self, bucket: &Bucket, random: &mut Rng) {
        let number = self.attempts;
        self.attempts += 1;
        match bucket.put(&name(number), object(number), PutOptions::default()) {
            Ok(_) => self.acknowledged.push(number),
            Err(error) => self.tally.failed(&name(number), &error),
        }
        if let Some(&earlier) = random.choice(&self.acknowledged) {
            self.verify(bucket, earlier);
        }
        std::thread::sleep(self.interval);
    }

    /// Checks that a healthy cluster lists and returns every one that it has acknowledged.
    pub fn audit(&self, bucket: &Bucket) {
        let listed: BTreeSet<_> = bucket.list(PREFIX).unwrap().map(|it| it.unwrap().key).collect();
        assert!(!self.acknowledged.is_empty());
        for &number in &self.acknowledged {
            if !listed.contains(&name(number)) || !self.verify(bucket, number) {
                self.tally.violate(format!("{} is lost", name(number)));
            }
            self.tally.count("checked", "write-once objects");
        }
    }

    /// Returns whether the object could be read.
    fn verify(&self, bucket: &Bucket, number: u64) -> bool {
        let read = bucket.get(&name(number));
        match &read {
            Ok(bytes) if *bytes == object(number) => {}
            Ok(_) => self.tally.violate(format!("{} was read with wrong bytes", name(number))),
            Err(error) => self.tally.failed(&name(number), error),
        }
        read.is_ok()
    }
}
