//! How long puts stall when a primary dies, and whether full load makes live nodes look dead.
//! It runs on a dev cluster of its own, with the `appliance` that was built beside `ctrl`.

#[allow(dead_code, reason = "the cluster tests use the rest")]
#[path = "../tests/cluster/harness.rs"]
mod harness;

use bidcast_client::PutOptions;
use bidcast_client::blocking::{Bucket, Client};
use bidcast_protocol::hash::RecordKey;
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::units::parse_duration;
use clap::Parser;
use futures_executor::block_on;
use futures_util::future::join_all;
use harness::Cluster;
use rustix::process::{Signal, kill_process};
use serde_json::Value;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Puts run for so long before a kill, and for so long after it.
const BEFORE_KILL: Duration = Duration::from_secs(1);
const AFTER_KILL: Duration = Duration::from_secs(3);
/// A writer that has had no put acknowledged by then gives up.
const STALL_MAX: Duration = Duration::from_secs(60);
/// The longest `ctrl bench`. Garbage is collected after each, so that the stores don't fill.
const SLICE_MAX: Duration = Duration::from_secs(10);
/// Each one's operation, size and depth.
const LOADS: [(&str, &str, u16); 4] =
    [("put", "1KiB", 256), ("put", "1MiB", 16), ("get", "1KiB", 256), ("get", "1MiB", 16)];

#[derive(Parser)]
struct Options {
    /// The number of appliances
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(3..))]
    nodes: u16,
    /// The kills of Raft's leader, and as many of another primary
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// How long each of the four loads runs; 0 leaves them out
    #[arg(long, default_value = "15s", value_parser = parse_duration)]
    load: Duration,
    /// `cargo bench` passes this
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let options = Options::parse();
    let cluster = Cluster::up(&format!("--nodes {}", options.nodes));
    if options.rounds > 0 {
        measure_failover(&cluster, options.rounds);
    }
    if !options.load.is_zero() {
        LOADS.into_iter().for_each(|load| measure_load(&cluster, load, options.load));
    }
}

fn measure_failover(cluster: &Cluster, rounds: usize) {
    let client = Client::connect(&cluster.config()).unwrap();
    let bucket = client.bucket("demo").unwrap();
    let keys = key_for_each_partition(&client.status().unwrap().map, &bucket);
    println!("The longest gap between acknowledged puts to any one of {} partitions", keys.len());
    let mut gaps = BTreeMap::<_, Vec<_>>::new();
    for round in 0..2 * rounds {
        let kills_leader = round.is_multiple_of(2);
        let role = if kills_leader { "a primary that leads Raft" } else { "another primary" };
        let choose = || {
            let leader = cluster.await_health("ok")["leader"].as_u64()?;
            let map = block_on(client.0.map()).ok()?;
            let primaries = map.views().filter_map(|(_, view)| view.primary);
            let fits = |node: &NodeId| (u64::from(node.0) == leader) == kills_leader;
            fastrand::choice(Vec::from_iter(primaries.filter(fits)))
        };
        let victim = harness::await_that(choose, Option::is_some).unwrap().0;
        let (gap, errors) = kill_under_puts(cluster, &bucket, &keys, victim);
        println!("  node {victim}, {role}: {} ms, {errors} failed puts", gap.as_millis());
        gaps.entry(role).or_default().push(gap);
        cluster.dev("up");
    }
    for (role, mut gaps) in gaps {
        gaps.sort_unstable();
        let median = (gaps[(rounds - 1) / 2] + gaps[rounds / 2]) / 2;
        let [median, worst] = [median, gaps[rounds - 1]].map(|gap| gap.as_millis());
        println!("Killing {role}: median {median} ms, worst {worst} ms (NICE reports 2000 ms)");
    }
}

fn key_for_each_partition(map: &ClusterMap, bucket: &Bucket) -> Vec<String> {
    let (mut keys, mut names) = (BTreeMap::new(), (0..).map(|number: u64| number.to_string()));
    while keys.len() < map.views().count() {
        let name = names.next().unwrap();
        let address = RecordKey { bucket: bucket.0.id(), name: &name }.address();
        keys.insert(map.partition(address), name);
    }
    keys.into_values().collect()
}

/// Keeps one put in flight to each key, and kills `victim` meanwhile. Returns the longest that any
/// key went without an acknowledgement, and the number of puts that failed.
fn kill_under_puts(
    cluster: &Cluster,
    bucket: &Bucket,
    keys: &[String],
    victim: u16,
) -> (Duration, u64) {
    let (pid, began) = (cluster.pid(victim).unwrap(), Instant::now());
    let write = async |key: &String| {
        let (mut last, mut longest, mut errors) = (began, Duration::ZERO, 0);
        while last < began + BEFORE_KILL + AFTER_KILL {
            assert!(last.elapsed() < STALL_MAX, "puts have not resumed in {STALL_MAX:?}");
            match bucket.0.put(key, vec![7; 1024].into(), PutOptions::default()).await {
                Ok(_) => (longest, last) = (longest.max(last.elapsed()), Instant::now()),
                Err(_) => errors += 1,
            }
        }
        (longest, errors)
    };
    let results = std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(BEFORE_KILL);
            kill_process(pid, Signal::KILL).unwrap();
        });
        block_on(join_all(keys.iter().map(write)))
    });
    (results.iter().map(|it| it.0).max().unwrap(), results.iter().map(|it| it.1).sum())
}

/// The counts include the loading of a get's objects and the deletes after each slice.
fn measure_load(cluster: &Cluster, (op, size, depth): (&str, &str, u16), duration: Duration) {
    let counts = || ["nodes_hidden_total", "leases_lost_total"].map(|name| cluster.total(name));
    let (mut operations, mut seconds, mut errors, mut alarms) = (0.0, 0.0, 0.0, [0; 2]);
    let mut left = duration;
    while !left.is_zero() {
        cluster.await_health("ok");
        let (slice, before) = (left.min(SLICE_MAX), counts());
        left -= slice;
        let flags = format!("--op {op} --size {size} --depth {depth}");
        let line = format!("--json bench {flags} --seconds {}ms", slice.as_millis().max(1));
        let output = cluster.command(&line).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        let report: Value = serde_json::from_slice(&output.stdout).expect(&complaint);
        eprint!("{complaint}");
        let figure = |name: &str| report[name].as_f64().unwrap();
        operations += figure("ops");
        seconds += figure("seconds");
        errors += figure("errors");
        let after = counts();
        alarms = [0, 1].map(|index| alarms[index] + after[index] - before[index]);
        cluster.ok("gc --wait");
    }
    let ([hidden, lost], rate) = (alarms, operations / seconds);
    println!(
        "{op} {size}, {depth} in flight, for {seconds:.0} s: {rate:.0} op/s, {errors} errors, \
         {hidden} nodes declared dead, {lost} leases lost"
    );
}
