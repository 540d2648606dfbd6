//! Measures one store on io_uring, with a loop that sleeps on the device's descriptor.
//!
//! ```sh
//! cargo run --release -p spdk-store --example bench -- DIRECTORY chunks
//! cargo run --release -p spdk-store --example bench -- DIRECTORY records [COUNT]
//! ```

use bidcast_protocol::entry::{Entry, Outcome, Verdict};
use bidcast_protocol::hash::{ChunkId, RecordKey};
use bidcast_protocol::ids::{
    BucketId, Call, ClusterId, DedupDomain, Epoch, NodeId, RequestId, Version,
};
use bidcast_protocol::record::{Record, Summary};
use bidcast_protocol::storage::{ChunkInfo, Completion, Storage, Token};
use bidcast_protocol::time::{Instant, nanos};
use rustix::event::{PollFd, PollFlags, poll};
use spdk_store::{Identity, Options, Store, UringDevice};
use std::collections::VecDeque;
use std::error::Error;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant as Clock};

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const CHUNK_BYTES: u32 = 1 << 20;
const CHUNKS: u64 = 1024;
const CHUNKS_IN_FLIGHT: u64 = 16;
const PUTS_IN_FLIGHT: usize = 32;
const ROUNDS: usize = 7;
const TURNS: u64 = 50;
const NAME_BYTES: usize = 16;
const POLL: usize = 0;
const COMMIT: usize = 1;

struct Bench {
    store: Store<UringDevice>,
    opened: Clock,
    records: u64,
    /// The longest that a poll and a commit have taken.
    longest_calls: [Duration; 2],
}

impl Bench {
    fn open(path: &Path) -> Result<Self> {
        let identity = Identity { cluster: ClusterId([1; 16]), node: NodeId(1), founding_map: 0 };
        let device = UringDevice::open(path, Some(8 << 30))?;
        let store = Store::open(device, identity, Options::new(1))?;
        Ok(Self { store, opened: Clock::now(), records: 0, longest_calls: [Duration::ZERO; 2] })
    }

    fn call<T>(&mut self, kind: usize, work: impl FnOnce(&mut Store<UringDevice>) -> T) -> T {
        let start = Clock::now();
        let result = work(&mut self.store);
        self.longest_calls[kind] = self.longest_calls[kind].max(start.elapsed());
        result
    }

    fn turn(&mut self) -> Result {
        let now = Instant(nanos(self.opened.elapsed()));
        if !self.call(POLL, |store| store.poll(now)) && !self.store.is_idle() {
            let device = self.store.device();
            rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(device, PollFlags::IN)], None))?;
        }
        if self.store.usage().failed { Err("the device failed".into()) } else { Ok(()) }
    }

    /// Puts new keys until there are `end`. Returns how long that took.
    fn put_records(&mut self, end: u64, in_flight: usize) -> Result<Duration> {
        let summary = Summary { size: 16, modified_ms: 1_800_000_000_000 };
        let value = Record { summary, inline: &[1; 16], ..Record::default() }.encode();
        let (mut waiting, start) = (VecDeque::new(), Clock::now());
        while self.records < end || !waiting.is_empty() {
            while self.records < end && waiting.len() < in_flight {
                self.records += 1;
                let number = self.records;
                let name = format!("{:0NAME_BYTES$x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
                waiting.push_back((
                    self.store.prepare(&entry(number, &name, &value))?,
                    number,
                    name,
                ));
            }
            self.turn()?;
            while let Some((position, number, name)) =
                waiting.pop_front_if(|it| it.0 <= self.store.durable())
            {
                self.call(COMMIT, |store| store.commit(position, &entry(number, &name, &value)));
            }
        }
        Ok(start.elapsed())
    }

    /// Returns the MiB a second, until the last chunk is acknowledged.
    fn write_chunks(&mut self) -> Result<f64> {
        let (mut started, mut finished, start) = (0, 0, Clock::now());
        let mut noise = vec![0; CHUNK_BYTES as usize];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        while finished < CHUNKS {
            if started < CHUNKS.min(finished + CHUNKS_IN_FLIGHT) {
                let (domain, length) = (DedupDomain(0), CHUNK_BYTES);
                let id = ChunkId::of(domain, &started.to_le_bytes());
                let mut buffer = self.store.chunk_buffer(length).ok_or("no buffer")?;
                buffer.as_mut().copy_from_slice(&noise);
                self.store.write_chunk(ChunkInfo { id, domain, length }, buffer, Token(0));
                self.store.poll(Instant(nanos(self.opened.elapsed())));
                started += 1;
            } else {
                self.turn()?;
            }
            while let Some(Completion::ChunkWritten(_, result)) = self.store.poll_completion() {
                result?;
                finished += 1;
            }
        }
        Ok(CHUNKS as f64 / start.elapsed().as_secs_f64())
    }
}

fn entry<'a>(number: u64, name: &'a str, value: &'a [u8]) -> Entry<'a> {
    let call = Call { slot: (number % 1024) as u16, sequence: number };
    let outcome = Outcome { version: Version(number), verdict: Verdict::Stored };
    let (request, key) =
        (RequestId { call, ..RequestId::default() }, RecordKey { bucket: BucketId(1), name });
    Entry { request, epoch: Epoch(1), outcome, key, value }
}

/// The MiB a second at which fio writes as much as the store does, flushed once at the end.
fn fio(path: &Path) -> Result<f64> {
    let output = std::process::Command::new("fio")
        .args(["--name=chunks", "--rw=write", "--bs=1M", "--direct=1", "--ioengine=io_uring"])
        .args(["--end_fsync=1", "--fallocate=none", "--output-format=terse", "--terse-version=3"])
        .args([format!("--iodepth={CHUNKS_IN_FLIGHT}"), format!("--size={CHUNKS}M")])
        .arg(format!("--filename={}", path.display()))
        .output()
        .map_err(|error| format!("can't run fio: {error}"))?;
    let terse = String::from_utf8(output.stdout)?;
    let kib_a_second = terse.split(';').nth(47).filter(|_| output.status.success());
    Ok(kib_a_second.ok_or("fio failed")?.parse::<f64>()? / 1024.0)
}

/// The store and fio take turns on one file. Either it is sparse again before each, or it keeps its
/// blocks, as a raw device does.
fn chunks(path: &Path, is_sparse: bool) -> Result {
    let blank = || {
        let file = File::options().write(true).create(true).truncate(is_sparse).open(path)?;
        file.write_all_at(&vec![0; 1 << 20], 0)?;
        file.set_len(8 << 30).and_then(|()| file.sync_all())
    };
    println!("{}", if is_sparse { "into holes:" } else { "over allocated blocks:" });
    let mut ratios = Vec::new();
    for _ in 0..ROUNDS {
        blank()?;
        let theirs = fio(path)?;
        blank()?;
        let ours = Bench::open(path)?.write_chunks()?;
        println!("fio {theirs:6.0} MiB/s, store {ours:6.0} MiB/s: {:3.0}%", 100.0 * ours / theirs);
        ratios.push(ours / theirs);
    }
    ratios.sort_by(f64::total_cmp);
    println!("median {:.0}%", 100.0 * ratios[ROUNDS / 2]);
    Ok(())
}

fn resident_bytes() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).ok_or("no VmRSS")?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
}

/// Each rate covers the last fifth of the puts up to a size, which takes in a checkpoint or more.
/// A store of each size takes turns with the other, so that both meet the machine in the same state.
fn records(path: &Path, count: u64) -> Result {
    let before = resident_bytes()?;
    let each_bytes = |records: u64| {
        resident_bytes().map(|it| (it - before) / records as f64 - NAME_BYTES as f64)
    };
    let sizes = [count / 10, count];
    let mut benches = [Bench::open(&path.with_extension("small"))?, Bench::open(path)?];
    let mut times = [Duration::ZERO; 2];
    for turn in 0..=TURNS {
        for ((bench, size), time) in benches.iter_mut().zip(sizes).zip(&mut times) {
            let end = size - size / 5 * (TURNS - turn) / TURNS;
            match turn {
                0 => _ = bench.put_records(end, 1024)?,
                _ => *time += bench.put_records(end, PUTS_IN_FLIGHT)?,
            }
        }
    }
    let rates = [0, 1].map(|it| (sizes[it] / 5) as f64 / times[it].as_secs_f64());
    for (rate, size) in rates.iter().zip(sizes) {
        println!("{rate:.0} puts a second at {size} records, {PUTS_IN_FLIGHT} in flight");
    }
    println!("the second rate is {:.0}% of the first", 100.0 * rates[1] / rates[0]);
    let [poll, commit] = benches[1].longest_calls;
    println!("the longest poll took {poll:.1?}, and the longest commit {commit:.1?}");
    println!("{:.0} bytes of memory a record beyond its key", each_bytes(sizes.iter().sum())?);
    drop(benches);
    let start = Clock::now();
    let mut bench = Bench::open(path)?;
    let found = bench.store.usage().records + bench.store.take_undecided().len() as u64;
    println!("restart with {found} records and no clean stop in {:.2?}", start.elapsed());
    println!("{:.0} bytes of memory a record beyond its key after that", each_bytes(count)?);
    Ok(())
}

fn main() -> Result {
    let mut arguments = std::env::args().skip(1);
    let directory = tempfile::tempdir_in(arguments.next().ok_or("name a directory")?)?;
    let path = directory.path().join("store");
    let (what, count) =
        (arguments.next(), arguments.next().map_or(Ok(10_000_000), |it| it.parse())?);
    match what.as_deref() {
        Some("chunks") => chunks(&path, true).and_then(|()| chunks(&path, false)),
        Some("records") => records(&path, count),
        _ => Err("say what to measure: chunks or records".into()),
    }
}
