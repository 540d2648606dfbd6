//! `ctrl bench`: puts, gets or a YCSB workload, in a bucket of its own.

mod content;
mod load;
mod objects;
mod workload;

use crate::Global;
use crate::exit::{self, usage};
use anyhow::{Result, anyhow};
use bidcast_client::{Bucket, Client, Condition, Config, Driver, Environment, Sleep, UdpTransport};
use bidcast_protocol::units::{format_size, parse_duration, parse_size};
use clap::{Args, ValueEnum};
use content::Content;
use futures_util::TryStreamExt;
use futures_util::stream::FuturesUnordered;
use hdrhistogram::Histogram;
use load::{Load, Tally};
use objects::Objects;
use serde_json::{Value, json};
use std::time::Duration;
use workload::{Keys, Mix, Step, Workload, Ycsb};

/// The most memory that the objects in flight may take.
const IN_FLIGHT_BYTES_MAX: u64 = 4 << 30;
/// The objects that are stored first add up to this by default, within the bounds on their count.
const WORKING_SET_BYTES: u64 = 256 << 20;
const WORKING_SET_OBJECTS_MAX: u64 = 10_000;
const DELETIONS_IN_FLIGHT: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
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
    /// One of YCSB's core workloads, in place of --op
    #[arg(long, conflicts_with = "op", ignore_case = true)]
    workload: Option<Ycsb>,
    /// How stored objects are picked [default: uniform; with --workload, as YCSB does]
    #[arg(long)]
    keys: Option<Keys>,
    /// The objects to store first, unless the operation is put [default: 10,000, or 256 MiB]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    objects: Option<u64>,
    /// The size of each object
    #[arg(long, default_value = "1KiB", value_parser = parse_size)]
    size: u64,
    /// The operations in flight; with --rate, the most
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..=4096))]
    depth: u16,
    /// Start so many operations a second, and count each one's latency from when it was due
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// How long to measure
    #[arg(long, default_value = "10", value_parser = parse_duration)]
    seconds: Duration,
    /// Leave the bucket and its objects in the cluster
    #[arg(long)]
    keep: bool,
}

impl Bench {
    pub fn run(self, global: &Global) -> Result<()> {
        if self.seconds.is_zero() {
            return Err(usage("--seconds must be above 0"));
        }
        if self.size.saturating_mul(self.depth.into()) > IN_FLIGHT_BYTES_MAX {
            return Err(usage("--size times --depth must be at most 4 GiB"));
        }
        let config = global.config()?;
        match global.dpdk(&config, true)? {
            Some(transport) => self.run_over(global, &config, (transport, "dpdk")),
            None => self.run_over(global, &config, (UdpTransport::open(&config)?, "socket")),
        }
    }

    fn run_over(
        &self,
        global: &Global,
        config: &Config,
        (transport, way): (impl Sleep, &str),
    ) -> Result<()> {
        let seed = getrandom::u64().map_err(|error| anyhow!("can't get random bytes: {error}"))?;
        let name = format!("bench-{seed:016x}");

        // One thread runs the operations and the driver, so none waits for a hand-over.
        let (mut driver, connection) = Driver::new(config, transport, Environment::system()?);
        let client = driver.block_on(Client::over(connection))?;
        let bucket = driver.block_on(client.create_bucket(&name))?;
        let result = self.measure(&mut driver, bucket.clone(), seed).and_then(|tally| {
            self.report(global, &tally, way)?;
            tally.conclude()
        });
        if self.keep {
            eprintln!("The objects are in the bucket {name}");
        } else if let Err(error) = driver.block_on(clean_up(&client, &bucket, &name)) {
            exit::warn(&error.context(format!("the bucket {name} is left behind")));
        }
        driver.block_on(client.drain());
        result
    }

    fn measure(&self, driver: &mut Driver<impl Sleep>, bucket: Bucket, seed: u64) -> Result<Tally> {
        let (mix, keys) = match (self.workload, self.op) {
            (Some(workload), _) => workload.mix(),
            (None, Op::Put) => (Mix::INSERTS, Keys::Uniform),
            (None, Op::Get) => (Mix::READS, Keys::Uniform),
        };
        let fitting = (WORKING_SET_BYTES / self.size.max(1)).clamp(1, WORKING_SET_OBJECTS_MAX);
        let count = if mix == Mix::INSERTS { 0 } else { self.objects.unwrap_or(fitting) };
        let objects = Objects::new(bucket, Content::new(usize::try_from(self.size)?, seed));
        let loading = Load { depth: self.depth.into(), rate: None, duration: Duration::MAX };
        let roomy = usize::try_from(fitting.min(16))?;
        let mut inserts = (0..count).map(Step::Insert);
        Load { depth: loading.depth.max(roomy), ..loading }
            .run(driver, &objects, || inserts.next())?
            .conclude()?;

        eprintln!("Measuring for {:?}", self.seconds);
        let mut workload = Workload::new(mix, self.keys.unwrap_or(keys), count, seed)?;
        let load = Load { rate: self.rate, duration: self.seconds, ..loading };
        load.run(driver, &objects, || Some(workload.next(objects.stored())))
    }

    fn report(&self, global: &Global, tally: &Tally, way: &str) -> Result<()> {
        let name =
            |value: Option<clap::builder::PossibleValue>| value.map(|it| it.get_name().to_owned());
        let op = match name(self.workload.and_then(|it| it.to_possible_value())) {
            Some(workload) => format!("ycsb-{workload}"),
            None => name(self.op.to_possible_value()).unwrap_or_default(),
        };
        let (all, seconds) = (tally.all()?, tally.elapsed.as_secs_f64());
        let (rate, errors, unstarted) =
            (all.len() as f64 / seconds, tally.errors.len(), tally.unstarted);
        let mebibytes = tally.objects as f64 / seconds * self.size as f64 / f64::from(1 << 20);
        let kinds = tally.latencies_ns.iter().map(|(kind, it)| (kind.to_string(), figures(it)));
        let mut value = json!({
            "op": op, "size": self.size, "depth": self.depth, "rate": self.rate, "seconds": seconds,
            "errors": errors, "unstarted": unstarted, "ops_per_second": rate, "mib_per_second": mebibytes,
            "transport": way, "kinds": kinds.collect::<serde_json::Map<_, _>>(),
        });
        for (field, figure) in figures(&all).as_object().into_iter().flatten() {
            value[field] = figure.clone();
        }
        let (size, depth) = (format_size(self.size), self.depth);
        let mut lines = vec![
            format!(
                "{op} {size}, {depth} in flight, by {way}: {rate:.0} op/s, {mebibytes:.1} MiB/s, {errors} errors"
            ),
            describe("latency", &all),
        ];
        let kinds = tally.latencies_ns.iter().filter(|_| tally.latencies_ns.len() > 1);
        lines.extend(kinds.map(|(kind, latencies)| describe(kind, latencies)));
        if unstarted > 0 {
            lines.push(format!(
                "{unstarted} operations were due and never started, so the latencies are a floor"
            ));
        }
        global.print(&value, &lines.join("\n"))
    }
}

/// The mean, the median, and the 99th and 99.9th percentiles.
fn microseconds(latencies_ns: &Histogram<u64>) -> [f64; 4] {
    let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|it| latencies_ns.value_at_quantile(it) as f64);
    [latencies_ns.mean(), p50, p99, p999].map(|it| it / 1e3)
}

fn figures(latencies_ns: &Histogram<u64>) -> Value {
    let [mean, p50, p99, p999] = microseconds(latencies_ns);
    json!({"ops": latencies_ns.len(), "mean_us": mean, "p50_us": p50, "p99_us": p99, "p999_us": p999})
}

fn describe(name: &str, latencies_ns: &Histogram<u64>) -> String {
    let [mean, p50, p99, p999] = microseconds(latencies_ns);
    format!("{name}: mean {mean:.0} µs, p50 {p50:.0} µs, p99 {p99:.0} µs, p99.9 {p999:.0} µs")
}

async fn clean_up(client: &Client, bucket: &Bucket, name: &str) -> Result<()> {
    let (mut listing, mut deletions) = (bucket.list("").await?, FuturesUnordered::new());
    while let Some(object) = listing.next().await? {
        deletions.push(async move { bucket.delete(&object.key, Condition::Always).await });
        if deletions.len() == DELETIONS_IN_FLIGHT {
            deletions.try_next().await?;
        }
    }
    deletions.try_collect::<()>().await?;
    Ok(client.remove_bucket(name).await?)
}
