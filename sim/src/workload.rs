//! Clients that do random things to a few keys, and write down what they see.

use crate::history::{Action, Demand, History, Value, Violation};
use bidcast_client::{Bucket, Bytes, Condition, Error, PutOptions};
use std::cell::{Cell, RefCell};

/// Few keys, so that operations collide.
pub(crate) const KEYS: usize = 4;
/// An object's size is its value plus a multiple of this, so a listing shows the value.
const VALUES: u64 = 4096;

/// Random bytes that depend on `seed` alone.
pub fn content(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

/// The object of this size. A few seeds serve all sizes, so objects share their leading chunks.
fn object(size: u64) -> Bytes {
    content(size % VALUES % 8, usize::try_from(size).expect("objects are small"))
}

fn name(key: usize) -> String {
    format!("key/{key}")
}

/// What all workers of a run share.
#[derive(Default)]
pub(crate) struct Workload {
    pub(crate) history: RefCell<History>,
    /// The faults of the run may leave a node unavailable for longer than clients wait.
    pub(crate) expects_outages: Cell<bool>,
    last_value: Cell<Value>,
}

impl Workload {
    /// Does one random operation.
    pub(crate) async fn step(&self, bucket: &Bucket, random: &mut fastrand::Rng) {
        let key = random.usize(..KEYS);
        let latest = self.history.borrow().latest(key);
        let (condition, demand) = match (random.u8(..4), latest) {
            (0, _) => (Condition::Absent, Demand::Exactly(None)),
            (1, Some((version, value))) => {
                (Condition::Version(version), Demand::Exactly(Some(value)))
            }
            _ => (Condition::Always, Demand::Nothing),
        };
        match random.u8(..20) {
            0..8 => self.get(bucket, key).await,
            8 => self.list(bucket).await,
            9..11 => self.delete(bucket, key).await,
            // Records of one datagram, records of many, and chunks.
            11..17 => self.put(bucket, key, 0, condition, demand).await,
            17 => self.put(bucket, key, random.u64(1..16), condition, demand).await,
            _ => self.put(bucket, key, random.u64(16..48), condition, demand).await,
        }
    }

    pub(crate) async fn get(&self, bucket: &Bucket, key: usize) {
        let call = self.history.borrow_mut().tick();
        let found = match bucket.open(&name(key)).await {
            Ok(found) => found,
            Err(Error::NoSuchKey(_)) => {
                return self.history.borrow_mut().add(key, call, Action::Read(None));
            }
            Err(error) => return self.failed(&error),
        };
        let (size, version) = (found.info().size, found.info().version);
        self.history.borrow_mut().add(key, call, Action::Read(Some(size % VALUES)));
        self.history.borrow_mut().saw(key, version, size % VALUES);
        match async { found.read(..)?.collect().await }.await {
            Ok(bytes) if bytes == object(size) => {}
            Ok(_) => self.history.borrow_mut().violations.push(Violation::WrongBytes(key)),
            Err(error) => self.failed(&error),
        }
    }

    /// A listing counts as a read of every key.
    pub(crate) async fn list(&self, bucket: &Bucket) {
        let call = self.history.borrow_mut().tick();
        let listed = match async { bucket.list("key/").await?.collect().await }.await {
            Ok(listed) => listed,
            Err(error) => return self.failed(&error),
        };
        let mut history = self.history.borrow_mut();
        for key in 0..KEYS {
            let info = listed.iter().find(|info| info.key == name(key));
            history.add(key, call, Action::Read(info.map(|info| info.size % VALUES)));
            info.into_iter().for_each(|info| history.saw(key, info.version, info.size % VALUES));
        }
    }

    pub(crate) async fn put(
        &self,
        bucket: &Bucket,
        key: usize,
        size_class: u64,
        condition: Condition,
        demand: Demand,
    ) {
        let value = self.last_value.get() + 1;
        assert!(value < VALUES, "a run is too long for its values");
        self.last_value.set(value);
        let (call, options) =
            (self.history.borrow_mut().tick(), PutOptions::default().condition(condition));
        let result = bucket.put(&name(key), object(size_class * VALUES + value), options).await;
        if let Ok(info) = &result {
            self.history.borrow_mut().saw(key, info.version, value);
        }
        self.wrote(key, call, Some(value), demand, result.map(drop));
    }

    async fn delete(&self, bucket: &Bucket, key: usize) {
        let call = self.history.borrow_mut().tick();
        let result = bucket.delete(&name(key), Condition::Always).await;
        self.wrote(key, call, None, Demand::AnyValue, result);
    }

    fn wrote(
        &self,
        key: usize,
        call: i64,
        value: Option<Value>,
        demand: Demand,
        result: Result<(), Error>,
    ) {
        let applied = match result {
            Ok(()) => Some(true),
            Err(Error::ConditionFailed(_) | Error::NoSuchKey(_)) => Some(false),
            Err(Error::OutcomeUnknown(cause)) => {
                self.failed(&cause);
                None
            }
            // Any other failure says that the key is as it was, and is held to that.
            Err(error) => return self.failed(&error),
        };
        self.history.borrow_mut().add(key, call, Action::Write { value, demand, applied });
    }

    fn failed(&self, error: &Error) {
        let is_outage = matches!(
            error,
            Error::Unavailable(_) | Error::Unreachable(_) | Error::Undecided | Error::Busy
        );
        if !(is_outage && self.expects_outages.get()) {
            self.history.borrow_mut().violations.push(Violation::Failed(error.to_string()));
        }
    }
}
