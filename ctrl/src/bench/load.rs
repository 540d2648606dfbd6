//! Starts operations, in a closed loop or at a fixed rate, and times them.

use super::objects::Objects;
use super::workload::Step;
use anyhow::Result;
use bidcast_client::{Driver, Sleep};
use bidcast_protocol::time::nanos;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hdrhistogram::Histogram;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::{Duration, Instant};

const SIGNIFICANT_DIGITS: u8 = 3;

#[derive(Clone, Copy)]
pub struct Load {
    /// The most operations in flight.
    pub depth: usize,
    /// Operations a second. Without it, each starts when another ends.
    pub rate: Option<u32>,
    /// None that is due after this starts.
    pub duration: Duration,
}

#[derive(Default)]
pub struct Tally {
    /// By the kind of operation.
    pub latencies_ns: BTreeMap<&'static str, Histogram<u64>>,
    /// The objects read and written.
    pub objects: u64,
    pub errors: Vec<anyhow::Error>,
    /// The operations that were due, and still waited for room at the end.
    pub unstarted: u64,
    pub elapsed: Duration,
}

impl Load {
    /// Runs until the time is up, `next` has no more, or an operation has failed.
    pub fn run(
        self,
        driver: &mut Driver<impl Sleep>,
        objects: &Objects,
        mut next: impl FnMut() -> Option<Step>,
    ) -> Result<Tally> {
        let (began, mut tally, mut started) = (Instant::now(), Tally::default(), 0);
        let (mut running, mut is_open) = (FuturesUnordered::new(), true);
        loop {
            let now = began.elapsed();
            let is_over = now >= self.duration;
            let mut wait = Duration::MAX;
            while is_open && running.len() < self.depth {
                let due = self.due(started).unwrap_or(now);
                if due > now || due >= self.duration {
                    wait = due.min(self.duration).saturating_sub(now);
                    break;
                }
                is_open = next()
                    .map(|step| {
                        running.push(async move { (step, due, objects.perform(step).await) })
                    })
                    .is_some();
                started += 1;
            }
            if is_open && is_over {
                tally.unstarted = self.due_by(self.duration).saturating_sub(started);
                is_open = false;
            }
            let ended = match running.is_empty() {
                true if !is_open => break,
                true => driver.block_on_for(std::future::pending(), wait),
                false => driver.block_on_for(running.next(), wait).flatten(),
            };
            match ended {
                Some((step, due, Ok(count))) => tally.note(step, began.elapsed() - due, count)?,
                Some((.., Err(error))) => {
                    tally.errors.push(error);
                    is_open = false;
                }
                None => {}
            }
        }
        Ok(Tally { elapsed: began.elapsed(), ..tally })
    }

    /// When the operation with this index is due, at a fixed rate.
    fn due(self, index: u64) -> Option<Duration> {
        self.rate.map(|rate| Duration::from_secs(index) / rate)
    }

    /// How many operations are due before `time`.
    fn due_by(self, time: Duration) -> u64 {
        let count = (time.as_nanos() * u128::from(self.rate.unwrap_or(0))).div_ceil(1_000_000_000);
        u64::try_from(count).unwrap_or(u64::MAX)
    }
}

impl Tally {
    fn note(&mut self, step: Step, latency: Duration, objects: u64) -> Result<()> {
        self.objects += objects;
        let latencies = match self.latencies_ns.entry(step.kind()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Histogram::new(SIGNIFICANT_DIGITS)?),
        };
        Ok(latencies.record(nanos(latency))?)
    }

    /// The latencies of all kinds together.
    pub fn all(&self) -> Result<Histogram<u64>> {
        let mut all = Histogram::new(SIGNIFICANT_DIGITS)?;
        self.latencies_ns.values().try_for_each(|it| all.add(it))?;
        Ok(all)
    }

    pub fn conclude(self) -> Result<()> {
        self.errors.into_iter().next().map_or(Ok(()), Err)
    }
}
