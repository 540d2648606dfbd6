//! Measures one store on io_uring, with a loop that sleeps on the device's descriptor.
//!
//! `cargo run --release -p spdk-store --example bench -- DIRECTORY [INDEX_RECORDS]`

use bidcast_protocol::entry::{Entry, Outcome, Verdict};
use bidcast_protocol::hash::{ChunkId, RecordKey};
use bidcast_protocol::ids::{BucketId, ClusterId, DedupDomain, Epoch, NodeId, RequestId, Version};
use bidcast_protocol::storage::{ChunkInfo, Completion, Storage, Token};
use bidcast_protocol::time::{Instant, nanos};
use rustix::event::{PollFd, PollFlags, poll};
use spdk_store::{Identity, Options, Store, UringDevice};
use std::collections::VecDeque;
use std::error::Error;
use std::path::Path;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const CHUNK_BYTES: u32 = 1 << 20;
const CHUNKS: u64 = 1024;
const NAME_BYTES: usize = 16;

struct Bench {
    store: Store<UringDevice>,
    opened: std::time::Instant,
    records: u64,
}

impl Bench {
    fn open(path: &Path) -> Result<Self> {
        let identity = Identity { cluster: ClusterId([1; 16]), node: NodeId(1), founding_map: 0 };
        let store =
            Store::open(UringDevice::open(path, Some(16 << 30))?, identity, Options::new(1))?;
        Ok(Self { store, opened: std::time::Instant::now(), records: 0 })
    }

    fn turn(&mut self) -> Result {
        if !self.store.poll(Instant(nanos(self.opened.elapsed()))) && !self.store.is_idle() {
            let device = self.store.device();
            rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(device, PollFlags::IN)], None))?;
        }
        if self.store.usage().failed { Err("the device failed".into()) } else { Ok(()) }
    }

    fn put_records(&mut self, count: u64, in_flight: usize, value: &[u8]) -> Result {
        let (mut waiting, end) = (VecDeque::new(), self.records + count);
        while self.records < end || !waiting.is_empty() {
            while self.records < end && waiting.len() < in_flight {
                self.records += 1;
                let name =
                    format!("{:NAME_BYTES$x}", self.records.wrapping_mul(0x9e37_79b9_7f4a_7c15));
                waiting.push_back((self.store.prepare(&entry(&name, value))?, name));
            }
            self.turn()?;
            while let Some((position, name)) =
                waiting.pop_front_if(|it| it.0 <= self.store.durable())
            {
                self.store.commit(position, &entry(&name, value));
            }
        }
        Ok(())
    }

    fn move_chunks(&mut self, is_write: bool) -> Result {
        let (mut started, mut finished) = (0, 0);
        while finished < CHUNKS {
            while started < CHUNKS.min(finished + 16) {
                let (domain, length) = (DedupDomain(0), CHUNK_BYTES);
                let id = ChunkId::of(domain, &started.to_le_bytes());
                if is_write {
                    let mut buffer = self.store.chunk_buffer(length).ok_or("no buffer")?;
                    buffer.as_mut().fill(id.0[0] | 1);
                    self.store.write_chunk(ChunkInfo { id, domain, length }, buffer, Token(0));
                } else {
                    self.store.read_chunk(&id, Token(0))?;
                }
                started += 1;
            }
            self.turn()?;
            while let Some(completion) = self.store.poll_completion() {
                finished += 1;
                match completion {
                    Completion::ChunkWritten(_, result) => result?,
                    Completion::ChunkRead(_, it) | Completion::RecordRead(_, it) => {
                        self.store.release(it?);
                    }
                }
            }
        }
        Ok(())
    }
}

fn entry<'a>(name: &'a str, value: &'a [u8]) -> Entry<'a> {
    let outcome = Outcome { version: Version(1), verdict: Verdict::Stored };
    let key = RecordKey { bucket: BucketId(1), name };
    Entry { request: RequestId::default(), epoch: Epoch(1), outcome, key, value }
}

fn timed(what: &str, count: u64, work: impl FnOnce() -> Result) -> Result {
    let start = std::time::Instant::now();
    work()?;
    let each_us = start.elapsed().as_secs_f64() * 1e6 / count as f64;
    println!("{what:<34}{:>10.0} a second{each_us:>10.1} µs each", 1e6 / each_us);
    Ok(())
}

fn resident_bytes() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).ok_or("no VmRSS")?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
}

fn main() -> Result {
    let mut arguments = std::env::args().skip(1);
    let directory = tempfile::tempdir_in(arguments.next().ok_or("name a directory")?)?;
    let records = arguments.next().map_or(Ok(1_000_000), |it| it.parse())?;
    let path = directory.path().join("store");
    let mut bench = Bench::open(&path)?;

    timed("put 1 KiB, 1 in flight", 5000, || bench.put_records(5000, 1, &[1; 1024]))?;
    timed("put 1 KiB, 32 in flight", 100_000, || bench.put_records(100_000, 32, &[1; 1024]))?;
    timed("write 1 MiB, 16 in flight", CHUNKS, || bench.move_chunks(true))?;
    timed("read 1 MiB, 16 in flight", CHUNKS, || bench.move_chunks(false))?;

    let before = resident_bytes()?;
    timed("put 16 bytes, 1,024 in flight", records, || bench.put_records(records, 1024, &[1; 16]))?;
    let each = (resident_bytes()? - before) / records as f64 - NAME_BYTES as f64;
    println!("{:<34}{each:>10.0} bytes", "memory per record, beyond its key");

    bench.store.sync()?;
    let records = bench.records;
    drop(bench);
    timed("records replayed", records, || Bench::open(&path).map(drop))
}
