//! `ctrl bench`: a closed loop of puts or gets, in a bucket of its own.

use crate::exit::{self, usage};
use crate::{Global, remove};
use anyhow::{Result, anyhow, ensure};
use bidcast_client::{Bucket, Bytes, Client, Driver, Environment, PutOptions, UdpTransport};
use bidcast_protocol::limits::CHUNK_BYTES_MIN;
use bidcast_protocol::units::{format_size, parse_duration, parse_size};
use clap::{Args, ValueEnum};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hdrhistogram::Histogram;
use serde_json::json;
use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

/// The most memory that the objects in flight may take.
const IN_FLIGHT_BYTES_MAX: u64 = 4 << 30;
/// Gets pick among objects that add up to this, within the bounds on their count.
const WORKING_SET_BYTES: u64 = 256 << 20;
const WORKING_SET_OBJECTS_MAX: u64 = 10_000;
/// An object's number is stamped on it at this distance, so that no two chunks are equal.
const STAMP_EVERY: usize = CHUNK_BYTES_MIN as usize;
const STAMP_BYTES: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
enum Op {
    /// Each put is of a new key and new content
    Put,
    /// Objects are stored first, then read at random and compared
    Get,
}

#[derive(Args)]
pub struct Bench {
    /// The operation
    #[arg(long, default_value = "put")]
    op: Op,
    /// The size of each object
    #[arg(long, default_value = "1KiB", value_parser = parse_size)]
    size: u64,
    /// The operations in flight
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..=4096))]
    depth: u16,
    /// How long to measure
    #[arg(long, default_value = "10", value_parser = parse_duration)]
    seconds: Duration,
    /// Leave the bucket and its objects in the cluster
    #[arg(long)]
    keep: bool,
}

/// What the workers of one phase share.
struct Phase<'a> {
    bucket: &'a Bucket,
    /// Random bytes. An object is these with its stamps.
    pattern: &'a [u8],
    started_ops: Cell<u64>,
    latencies_ns: RefCell<Histogram<u64>>,
    errors: RefCell<Vec<anyhow::Error>>,
}

impl Bench {
    pub fn run(self, global: &Global) -> Result<()> {
        if self.seconds.is_zero() {
            return Err(usage("--seconds must be above 0"));
        }
        if self.size.saturating_mul(self.depth.into()) > IN_FLIGHT_BYTES_MAX {
            return Err(usage("--size times --depth must be at most 4 GiB"));
        }
        let (config, environment) = (global.config()?, Environment::system()?);
        let seed = getrandom::u64().map_err(|error| anyhow!("can't get random bytes: {error}"))?;
        let name = format!("bench-{seed:016x}");
        let mut pattern = vec![0; usize::try_from(self.size)?];
        fastrand::Rng::with_seed(seed).fill(&mut pattern);

        // One thread runs the workers and the driver, so no operation waits for a hand-over.
        let (mut driver, connection) =
            Driver::new(&config, UdpTransport::open(&config)?, environment);
        let client = driver.block_on(Client::over(connection))?;
        let bucket = driver.block_on(client.create_bucket(&name))?;
        let result = driver.block_on(self.measure(global, &bucket, &pattern));
        driver.block_on(client.drain());
        if self.keep {
            eprintln!("The objects are in the bucket {name}");
        } else if let Err(error) = clean_up(global, &name) {
            exit::warn(&error.context(format!("the bucket {name} is left behind")));
        }
        result
    }

    async fn measure(&self, global: &Global, bucket: &Bucket, pattern: &[u8]) -> Result<()> {
        let objects = (WORKING_SET_BYTES / self.size.max(1)).clamp(1, WORKING_SET_OBJECTS_MAX);
        if self.op == Op::Get {
            let loading = Phase::new(bucket, pattern)?;
            loading
                .run(Op::Put, self.depth.max(16).min(objects.try_into()?), |count| {
                    (count < objects).then_some(count)
                })
                .await;
            loading.conclude()?;
        }
        let (phase, began) = (Phase::new(bucket, pattern)?, Instant::now());
        let pick = |count| {
            if self.op == Op::Put { count } else { fastrand::Rng::with_seed(count).u64(..objects) }
        };
        phase
            .run(self.op, self.depth, |count| (began.elapsed() < self.seconds).then(|| pick(count)))
            .await;
        self.report(global, &phase, began.elapsed())?;
        phase.conclude()
    }

    fn report(&self, global: &Global, phase: &Phase, elapsed: Duration) -> Result<()> {
        let latencies = phase.latencies_ns.borrow();
        let rate = latencies.len() as f64 / elapsed.as_secs_f64();
        let mebibytes = rate * self.size as f64 / f64::from(1 << 20);
        let [p50, p99, p999] =
            [0.5, 0.99, 0.999].map(|it| latencies.value_at_quantile(it) as f64 / 1e3);
        let (mean, errors) = (latencies.mean() / 1e3, phase.errors.borrow().len());
        let value = json!({
            "op": self.op, "size": self.size, "depth": self.depth, "seconds": elapsed.as_secs_f64(),
            "ops": latencies.len(), "errors": errors, "ops_per_second": rate, "mib_per_second": mebibytes,
            "mean_us": mean, "p50_us": p50, "p99_us": p99, "p999_us": p999,
        });
        let (op, size) = (value["op"].as_str().unwrap_or_default(), format_size(self.size));
        let text = format!(
            "{op} {size}, {} in flight: {rate:.0} op/s, {mebibytes:.1} MiB/s, {errors} errors\n\
             latency: mean {mean:.0} µs, p50 {p50:.0} µs, p99 {p99:.0} µs, p99.9 {p999:.0} µs",
            self.depth
        );
        global.print(&value, &text)
    }
}

impl<'a> Phase<'a> {
    fn new(bucket: &'a Bucket, pattern: &'a [u8]) -> Result<Self> {
        let latencies_ns = RefCell::new(Histogram::new(3)?);
        Ok(Self {
            bucket,
            pattern,
            started_ops: Cell::new(0),
            latencies_ns,
            errors: RefCell::default(),
        })
    }

    /// Keeps `depth` operations in flight, on the objects that `next` names for each count of
    /// operations, until it names none. A worker stops at its first error.
    async fn run(&self, op: Op, depth: u16, next: impl Fn(u64) -> Option<u64>) {
        let worker = async |_| {
            let mut buffer = Bytes::new();
            while let Some(number) = next(self.started_ops.replace(self.started_ops.get() + 1)) {
                let result = match op {
                    Op::Put => self.put(number, &mut buffer).await,
                    Op::Get => self.get(number).await,
                };
                match result {
                    Ok(latency) => {
                        _ = self
                            .latencies_ns
                            .borrow_mut()
                            .record(bidcast_protocol::time::nanos(latency))
                    }
                    Err(error) => return self.errors.borrow_mut().push(error),
                }
            }
        };
        (0..depth).map(worker).collect::<FuturesUnordered<_>>().count().await;
    }

    async fn put(&self, number: u64, buffer: &mut Bytes) -> Result<Duration> {
        let reused = std::mem::take(buffer).try_into_mut().ok().filter(|it| !it.is_empty());
        let mut content = reused.unwrap_or_else(|| self.pattern.into());
        for (piece, original) in
            content.chunks_mut(STAMP_EVERY).zip(self.pattern.chunks(STAMP_EVERY))
        {
            piece.iter_mut().zip(stamp(original, number)).for_each(|(byte, it)| *byte = it);
        }
        *buffer = content.freeze();
        let began = Instant::now();
        self.bucket.put(&number.to_string(), buffer.clone(), PutOptions::default()).await?;
        Ok(began.elapsed())
    }

    async fn get(&self, number: u64) -> Result<Duration> {
        let began = Instant::now();
        let content = self.bucket.get(&number.to_string()).await?;
        let latency = began.elapsed();
        let matches = |(piece, original): (&[u8], &[u8])| {
            piece.iter().copied().take(STAMP_BYTES).eq(stamp(original, number))
                && piece.get(STAMP_BYTES..) == original.get(STAMP_BYTES..)
        };
        let mut pieces = content.chunks(STAMP_EVERY).zip(self.pattern.chunks(STAMP_EVERY));
        ensure!(
            content.len() == self.pattern.len() && pieces.all(matches),
            "object {number} came back changed"
        );
        Ok(latency)
    }

    fn conclude(self) -> Result<()> {
        self.errors.into_inner().into_iter().next().map_or(Ok(()), Err)
    }
}

/// The first bytes of a piece of object `number`.
fn stamp(original: &[u8], number: u64) -> impl Iterator<Item = u8> {
    original.iter().zip(number.to_le_bytes()).map(|(byte, digit)| byte ^ digit)
}

fn clean_up(global: &Global, name: &str) -> Result<()> {
    let client = global.connect()?;
    remove::delete_all(&client.bucket(name)?, "")?;
    Ok(client.remove_bucket(name)?)
}
