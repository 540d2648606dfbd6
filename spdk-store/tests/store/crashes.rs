//! Random work, cut short by SIGKILL or a power loss, judged by a reference model.

use crate::support::*;
use bidcast_protocol::entry::{Entry, Verdict};
use bidcast_protocol::ids::{Boot, Version};
use bidcast_protocol::limits::RECORD_BYTES_MAX;
use bidcast_protocol::storage::{Completion, LogPosition, Storage, StoreError, Token};
use bidcast_protocol::time::{Duration, Instant, Rate};
use fastrand::Rng;
use spdk_store::{Fault, MemoryDevice, MemoryDisk, MemoryOptions, Options, Speed, Store};
use std::collections::{BTreeMap, BTreeSet};

const CRASHES_PER_SEED: u64 = 10;
const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

type TestStore = Store<MemoryDevice>;

macro_rules! require {
    ($condition:expr) => {
        if !$condition {
            return Err(format!("line {}: {}", line!(), stringify!($condition)));
        }
    };
}

#[derive(Clone)]
struct Write {
    name: &'static str,
    version: u64,
    verdict: Verdict,
    value: Vec<u8>,
    /// How many entries had been prepared when it was committed.
    committed_after: Option<usize>,
}

impl Write {
    fn entry(&self) -> Entry<'_> {
        entry(self.name, self.version, self.verdict, &self.value)
    }
}

/// What the store has been asked, and what it has promised.
#[derive(Default)]
struct Model {
    boot: Boot,
    /// In log order.
    writes: Vec<Write>,
    durable: u64,
    /// The token of a chunk is its index.
    chunks: Vec<Vec<u8>>,
    acknowledged: BTreeSet<usize>,
    /// Found missing by a recovery, and not written since.
    absent: BTreeSet<usize>,
}

impl Model {
    fn step(&mut self, store: &mut TestStore, random: &mut Rng, now: &mut Instant) {
        match random.u8(..10) {
            0..3 => self.prepare(store, random),
            3..5 => {
                let waiting = (1..=self.durable).zip(&self.writes);
                let waiting = waiting.filter(|(_, write)| write.committed_after.is_none());
                if let Some(position) = random.choice(waiting.map(|it| it.0).collect::<Vec<_>>()) {
                    let (count, index) =
                        (self.writes.len(), usize::try_from(position).unwrap() - 1);
                    self.writes[index].committed_after = Some(count);
                    store.commit(LogPosition(position), &self.writes[index].entry());
                }
            }
            5 => {
                let index = random.usize(..self.chunks.len() + 3).min(self.chunks.len());
                if index == self.chunks.len() {
                    let length_max = random.choice([9000, 9000, 200_000, 1 << 20]).unwrap();
                    self.chunks.push(bytes(random.u64(..), random.usize(8..=length_max)));
                }
                let info = chunk_info(&self.chunks[index]);
                if let Some(mut buffer) = store.chunk_buffer(info.length) {
                    buffer.as_mut().copy_from_slice(&self.chunks[index]);
                    store.write_chunk(info, buffer, Token(index as u64));
                    self.absent.remove(&index);
                }
            }
            _ => {
                let pause_us = if random.u8(..20) == 0 { 60_000 } else { random.u64(..300) };
                *now = *now + Duration::from_micros(pause_us);
                store.poll(*now);
            }
        }
        self.durable = store.durable().0;
        while let Some(completion) = store.poll_completion() {
            if let Completion::ChunkWritten(token, Ok(())) = completion {
                self.acknowledged.insert(token.0.try_into().unwrap());
            }
        }
    }

    fn prepare(&mut self, store: &mut TestStore, random: &mut Rng) {
        let write = match random.choice(&self.writes) {
            Some(again) if random.u8(..8) == 0 => Write { committed_after: None, ..again.clone() },
            _ => {
                let verdicts = [Verdict::Deleted, Verdict::NotFound, Verdict::Stored];
                let verdict = verdicts[random.usize(..8).min(2)];
                let length_max = random.choice([100, 6000, RECORD_BYTES_MAX]).unwrap();
                let length =
                    if verdict == Verdict::Stored { random.usize(..=length_max) } else { 0 };
                let version = self.writes.len() as u64 * 1000 + random.u64(1..5) * 1_000_001;
                let (name, value) = (random.choice(NAMES).unwrap(), bytes(version, length));
                Write { name, version, verdict, value, committed_after: None }
            }
        };
        match store.prepare(&write.entry()) {
            Ok(position) => {
                self.writes.push(write);
                assert_eq!(position.0, self.writes.len() as u64);
            }
            Err(error) => assert!(matches!(error, StoreError::Busy | StoreError::Full)),
        }
    }

    /// Judges a store that has just opened, and takes what it reports as promised.
    fn recover(&mut self, store: &mut TestStore) -> Result<(), String> {
        require!(store.boot() > self.boot);
        require!((self.durable..=self.writes.len() as u64).contains(&store.durable().0));
        (self.boot, self.durable) = (store.boot(), store.durable().0);
        self.writes.truncate(self.durable.try_into().unwrap());
        let highest = self.writes.iter().map(|write| write.version).max();
        require!(store.highest_version() == Version(highest.unwrap_or(0)));

        let undecided = store.take_undecided();
        require!(undecided.is_sorted_by_key(|it| it.position));
        let mut undecided: BTreeMap<_, _> =
            undecided.into_iter().map(|it| (it.position.0, it.entry)).collect();
        let survivors = self.writes.len();
        for (position, write) in (1..).zip(&mut self.writes) {
            if let Some(encoded) = undecided.remove(&position) {
                require!(Entry::decode(&encoded) == Ok(write.entry()));
                require!(write.committed_after.is_none_or(|count| count >= survivors));
                write.committed_after = None;
            } else {
                require!(write.committed_after.is_some());
                write.committed_after = Some(0);
            }
        }
        require!(undecided.is_empty());

        for (index, chunk) in self.chunks.iter().enumerate() {
            match get_chunk(store, &chunk_info(chunk).id) {
                Err(StoreError::Missing) => {
                    require!(!self.acknowledged.contains(&index));
                    self.absent.insert(index);
                }
                read => {
                    require!(read.as_ref() == Ok(chunk) && !self.absent.contains(&index));
                    self.acknowledged.insert(index);
                }
            }
        }
        self.check_records(store)
    }

    fn check_records(&self, store: &mut TestStore) -> Result<(), String> {
        for name in NAMES {
            let latest = (self.writes.iter())
                .filter(|it| it.name == name && it.committed_after.is_some())
                .filter(|it| it.verdict.changes_key())
                .max_by_key(|it| it.version);
            let version = store.record(key(name).address(), key(name)).map(|it| it.version.0);
            require!(version == latest.map(|it| it.version));
            require!(get(store, name).ok().as_ref() == latest.map(|it| &it.value));
        }
        Ok(())
    }
}

/// Returns a digest of the log that the run leaves.
fn run(seed: u64, fault: Option<Fault>) -> Result<u64, String> {
    let mut random = Rng::with_seed(seed);
    let disk = MemoryDisk::with(MemoryOptions {
        size_bytes: 16 * MIB,
        seed,
        sector_bytes: random.choice([512, 4096]).unwrap(),
        queue_depth: random.choice([1, 3, 128]).unwrap(),
        first_write_is_slow: random.bool(),
    });
    let (latency, jitter) = (Duration::from_micros(20), Duration::from_micros(random.u64(..500)));
    disk.set_speed(Speed { latency, jitter, bandwidth: Rate(2000 * MIB) });
    disk.set_fault(fault);
    let options = Options { batch_buffers: random.usize(1..4), ..Options::new(seed) };
    let open = || Store::open(disk.device(), IDENTITY, options);
    let (mut model, mut now) = (Model::default(), Instant(0));

    for _ in 0..CRASHES_PER_SEED {
        if random.u8(..3) == 0 {
            disk.lose_power_after(Some(random.u64(..10)));
            drop(open());
            disk.lose_power_after(None);
        }
        let mut store = open().map_err(|error| error.to_string())?;
        model.recover(&mut store)?;
        for _ in 0..random.choice([0, 10, 50, 150]).unwrap() {
            model.step(&mut store, &mut random, &mut now);
        }
        if random.u8(..8) == 0 {
            require!(store.sync().is_ok());
            model.step(&mut store, &mut random, &mut now);
        }
        if random.u8(..3) > 0 {
            disk.power_loss();
        }
    }
    model.recover(&mut open().map_err(|error| error.to_string())?)?;
    Ok(bidcast_protocol::hash::checksum(&disk.peek(0, 2 << 20)))
}

/// `STORE_SEEDS=10000` makes this 100,000 crashes.
#[test]
fn a_crash_loses_nothing_that_was_promised_and_revives_nothing() {
    let seeds = std::env::var("STORE_SEEDS").map_or(100, |it| it.parse().unwrap());
    for seed in 0..seeds {
        run(seed, None).unwrap_or_else(|failure| panic!("seed {seed}: {failure}"));
    }
}

#[test]
fn the_model_catches_a_device_that_ignores_flushes() {
    let failures = (0..10).filter(|&seed| run(seed, Some(Fault::IgnoredFlushes)).is_err());
    assert!(failures.count() >= 9);
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(7, None).unwrap(), run(7, None).unwrap());
}
