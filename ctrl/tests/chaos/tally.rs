//! What a run has done, and what went wrong.

use bidcast_client::Error;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Mutex;
use std::time::Instant;

/// It prints its summary when it is dropped, so also after a failure.
pub struct Tally {
    began: Instant,
    counts: Mutex<BTreeMap<&'static str, BTreeMap<String, u64>>>,
    violations: Mutex<Vec<String>>,
}

impl Tally {
    pub fn new() -> Self {
        Self { began: Instant::now(), counts: Mutex::default(), violations: Mutex::default() }
    }

    pub fn log(&self, event: impl Display) {
        println!("{:8.2} s  {event}", self.began.elapsed().as_secs_f64());
    }

    pub fn count(&self, heading: &'static str, name: &str) {
        self.add(heading, name, 1);
    }

    pub fn add(&self, heading: &'static str, name: &str, amount: u64) {
        *self.counts.lock().unwrap().entry(heading).or_default().entry(name.into()).or_default() +=
            amount;
    }

    pub fn get(&self, heading: &str, name: &str) -> u64 {
        let counts = self.counts.lock().unwrap();
        counts.get(heading).and_then(|counts| counts.get(name)).copied().unwrap_or(0)
    }

    #[allow(dead_code, reason = "only the cluster tests allow no error")]
    pub fn total(&self, heading: &str) -> u64 {
        self.counts.lock().unwrap().get(heading).map_or(0, |counts| counts.values().sum())
    }

    /// Counts an error. One that no fault explains is a violation.
    pub fn failed(&self, key: &str, error: &Error) {
        if let Error::OutcomeUnknown(cause) = error {
            self.count("unknown outcomes", "writes");
            return self.failed(key, cause);
        }
        let name = format!("{error:?}");
        self.count("errors", name.split('(').next().unwrap());
        // The good copies of something corrupt may be on nodes that are down.
        let is_explained = matches!(
            error,
            Error::Unavailable(_)
                | Error::Unreachable(_)
                | Error::NoLease(_)
                | Error::Undecided
                | Error::Busy
                | Error::UploadLapsed
                | Error::Corrupt(_)
        );
        if !is_explained {
            self.violate(format!("{key}: {error}"));
        }
    }

    pub fn violate(&self, violation: String) {
        self.log(format_args!("VIOLATION: {violation}"));
        self.violations.lock().unwrap().push(violation);
    }

    #[track_caller]
    pub fn assert_no_violation(&self) {
        let first = self.violations.lock().unwrap().first().cloned();
        assert_eq!(first, None, "a promise was broken");
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        self.log("the end");
        for (heading, counts) in &*self.counts.lock().unwrap() {
            let counts: Vec<_> =
                counts.iter().map(|(name, count)| format!("{name} {count}")).collect();
            println!("{heading}: {}", counts.join(", "));
        }
        println!("violations: {}", self.violations.lock().unwrap().len());
    }
}
