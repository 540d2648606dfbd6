//! A few keys, and the history of what clients did to them. The search for a linearization grows
//! fast with a history's length and its unknown outcomes, so each generation has few of both.

use crate::tally::Tally;
use bidcast_client::blocking::{Bucket, Object};
use bidcast_client::{Bytes, Condition, Error, ObjectInfo, PutOptions, Version};
use bidcast_protocol::limits::INLINE_BYTES_MAX;
use bidcast_sim::{Action, Demand, History, Value, content};
use futures_executor::block_on;
use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

pub const KEYS: usize = 12;
/// What the keys of all generations start with.
pub const PREFIX: &str = "generations/";
/// An object's size is its value plus a multiple of this, so a listing shows the value.
const VALUES: u64 = 4096;
const OPERATIONS_MAX: usize = 2000;
const UNKNOWN_MAX: u64 = 8;

pub struct Generation<'a> {
    number: u64,
    tally: &'a Tally,
    notes: Mutex<Notes>,
}

/// A call is noted before it is sent and a return after it has come, so the history's order is a
/// true one on any number of threads.
#[derive(Default)]
struct Notes {
    history: History,
    last_value: Value,
    /// The keys that a write of unknown outcome may yet reach.
    doubtful: BTreeSet<usize>,
    /// The history in words, to show if it fails its check.
    lines: Vec<(usize, String)>,
}

impl Notes {
    fn add(&mut self, key: usize, call: i64, action: Action) {
        self.history.add(key, call, action);
        self.lines.push((key, format!("{call}..{} {action:?}", self.history.tick())));
    }

    fn read(&mut self, key: usize, call: i64, info: Option<&ObjectInfo>) {
        self.add(key, call, Action::Read(info.map(|info| info.size % VALUES)));
        info.into_iter().for_each(|info| self.history.saw(key, info.version, info.size % VALUES));
    }
}

impl<'a> Generation<'a> {
    pub fn new(number: u64, tally: &'a Tally) -> Self {
        Self { number, tally, notes: Mutex::default() }
    }

    pub fn successor(&self) -> Self {
        Self::new(self.number + 1, self.tally)
    }

    pub fn is_spent(&self) -> bool {
        let Notes { history, last_value, .. } = &*self.notes();
        history.operations() >= OPERATIONS_MAX
            || history.unknown >= UNKNOWN_MAX
            || *last_value >= VALUES / 2
    }

    pub fn name(&self, key: usize) -> String {
        format!("{PREFIX}{}/{key}", self.number)
    }

    /// The latest version of `key` that anyone has seen, and its value.
    pub fn latest(&self, key: usize) -> Option<(Version, Value)> {
        self.notes().history.latest(key)
    }

    /// The names that a write of unknown outcome may yet reach.
    pub fn doubtful_names(&self) -> Vec<String> {
        self.notes().doubtful.iter().map(|&key| self.name(key)).collect()
    }

    /// Reads and verifies an object, with a wait between its record and its chunks. Returns whether
    /// that has succeeded.
    pub fn get(&self, bucket: &Bucket, key: usize, dawdle: Duration) -> bool {
        let found = match self.open(bucket, key) {
            Ok(Some(found)) => found,
            other => return other.is_ok(),
        };
        let ObjectInfo { size, version, .. } = *found.info();
        if size > INLINE_BYTES_MAX as u64 {
            std::thread::sleep(dawdle);
        }
        let is_current = || {
            self.open(bucket, key).is_ok_and(|it| it.is_some_and(|it| it.info().version == version))
        };
        match block_on(async { found.0.read(..)?.collect().await }) {
            Ok(bytes) if bytes == self.object(size) => return true,
            Ok(_) => self.tally.violate(format!("{} was read with wrong bytes", self.name(key))),
            // A reader that is out of touch can't hold the chunks of an object that is gone.
            Err(Error::ChunkMissing(_)) if !is_current() => {
                self.tally.count("errors", "ChunkMissing of a replaced object");
            }
            Err(error) => self.tally.failed(&self.name(key), &error),
        }
        false
    }

    fn open(&self, bucket: &Bucket, key: usize) -> Result<Option<Object>, ()> {
        let call = self.notes().history.tick();
        let found = match bucket.open(&self.name(key)) {
            Ok(found) => Some(found),
            Err(Error::NoSuchKey(_)) => None,
            Err(error) => {
                self.tally.failed(&self.name(key), &error);
                return Err(());
            }
        };
        self.notes().read(key, call, found.as_ref().map(Object::info));
        self.tally.count("operations", "get");
        Ok(found)
    }

    /// A listing counts as a read of every key.
    pub fn list(&self, bucket: &Bucket) {
        let (call, prefix) = (self.notes().history.tick(), format!("{PREFIX}{}/", self.number));
        match block_on(async { bucket.0.list(&prefix).await?.collect().await }) {
            Ok(listed) => {
                self.tally.count("operations", "list");
                if !listed.is_sorted_by(|a, b| a.key < b.key) {
                    self.tally.violate(format!("a listing is out of order: {listed:?}"));
                }
                let mut notes = self.notes();
                for key in 0..KEYS {
                    notes.read(key, call, listed.iter().find(|info| info.key == self.name(key)));
                }
            }
            Err(error) => self.tally.failed(&prefix, &error),
        }
    }

    /// Puts a new value of about `pages` times 4 KiB, with a wait before it commits.
    pub fn put(
        &self,
        bucket: &Bucket,
        key: usize,
        pages: u64,
        (condition, demand): (Condition, Demand),
        dawdle: Duration,
    ) {
        let (call, value) = {
            let mut notes = self.notes();
            notes.last_value += 1;
            (notes.history.tick(), notes.last_value)
        };
        let object = self.object(pages * VALUES + value);
        let kind = if object.len() > INLINE_BYTES_MAX { "put in chunks" } else { "put" };
        let result = block_on(async {
            let options = PutOptions::default().condition(condition);
            let mut upload = bucket.0.upload(&self.name(key), options)?;
            upload.write(object).await?;
            std::thread::sleep(dawdle);
            upload.finish().await
        });
        let result = result.map(|info| self.notes().history.saw(key, info.version, value));
        if let Some(applied) = self.wrote(key, call, Some(value), demand, result) {
            let refused = "put refused by its condition";
            self.tally.count("operations", if applied { kind } else { refused });
        }
    }

    /// Returns whether the outcome is known.
    pub fn delete(&self, bucket: &Bucket, key: usize) -> bool {
        let call = self.notes().history.tick();
        let result = bucket.delete(&self.name(key), Condition::Always);
        let applied = self.wrote(key, call, None, Demand::AnyValue, result);
        applied.inspect(|_| self.tally.count("operations", "delete")).is_some()
    }

    /// Checks that one order of the operations explains all of their results.
    pub fn check(&self) {
        let notes = self.notes();
        self.tally.add("checked", "operations on keys", notes.history.operations() as u64);
        self.tally.count("checked", "generations");
        let Err(violation) = notes.history.check() else { return };
        if let bidcast_sim::Violation::NotLinearizable(key) = violation {
            notes.lines.iter().filter(|it| it.0 == key).for_each(|(_, line)| println!("{line}"));
        }
        self.tally.violate(format!("generation {}: {violation}", self.number));
    }

    fn wrote(
        &self,
        key: usize,
        call: i64,
        value: Option<Value>,
        demand: Demand,
        result: Result<(), Error>,
    ) -> Option<bool> {
        let applied = match result {
            Ok(()) => Some(true),
            Err(Error::ConditionFailed(_) | Error::NoSuchKey(_)) => Some(false),
            Err(error) => {
                self.tally.failed(&self.name(key), &error);
                // Any other failure says that the key is as it was, and is held to that.
                let Error::OutcomeUnknown(_) = error else { return None };
                self.notes().doubtful.insert(key);
                None
            }
        };
        self.notes().add(key, call, Action::Write { value, demand, applied });
        applied
    }

    /// The object of this size. Half of the large ones share their leading chunks with others of
    /// any generation, so that deduplication races the collector.
    fn object(&self, size: u64) -> Bytes {
        let is_shared = size > INLINE_BYTES_MAX as u64 && size.is_multiple_of(2);
        let seed = if is_shared { size % 64 } else { self.number << 32 | size };
        content(seed, size.try_into().unwrap())
    }

    fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock().unwrap()
    }
}
