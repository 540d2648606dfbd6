//! Whole stores on SPDK.

use crate::faults::impatient;
use crate::support::*;
use bidcast_protocol::entry::{Entry, Outcome, Verdict};
use bidcast_protocol::hash::{ChunkId, RecordKey};
use bidcast_protocol::ids::{
    BucketId, Call, ClusterId, DedupDomain, Epoch, NodeId, RequestId, Session, Version,
};
use bidcast_protocol::storage::{ChunkInfo, Completion, Storage, StoreError, Token};
use rustix::process::Signal;
use spdk_store::{Device, Identity, Options, Store, UringDevice};

const DOMAIN: DedupDomain = DedupDomain(5);
const CHUNK_BYTES: u32 = 700_001;

fn store<D: Device>(device: D) -> Store<D> {
    let identity = Identity { cluster: ClusterId([7; 16]), node: NodeId(3), founding_map: 99 };
    Store::open(device, identity, Options { caches_writes: false, ..Options::new(1) }).unwrap()
}

fn key(name: &str) -> RecordKey<'_> {
    RecordKey { bucket: BucketId(1), name }
}

fn entry<'a>(name: &'a str, number: u64, value: &'a [u8]) -> Entry<'a> {
    Entry {
        request: RequestId { session: Session([1; 16]), call: Call { slot: 0, sequence: number } },
        epoch: Epoch(1),
        outcome: Outcome { version: Version(number), verdict: Verdict::Stored },
        key: key(name),
        value,
    }
}

fn answer(store: &mut Store<impl Device>) -> Result<Vec<u8>, StoreError> {
    assert_eq!(store.sync().is_err(), store.usage().failed);
    match store.poll_completion().unwrap() {
        Completion::ChunkWritten(_, result) => result.map(|()| Vec::new()),
        Completion::ChunkRead(_, result) | Completion::RecordRead(_, result) => {
            result.map(|buffer| buffer.as_ref().to_vec())
        }
    }
}

fn start_chunk(store: &mut Store<impl Device>, number: u64) {
    let mut buffer = store.chunk_buffer(CHUNK_BYTES).unwrap();
    buffer.as_mut().copy_from_slice(&bytes(number, CHUNK_BYTES as usize));
    let id = ChunkId::of(DOMAIN, buffer.as_ref());
    store.write_chunk(ChunkInfo { id, domain: DOMAIN, length: CHUNK_BYTES }, buffer, Token(0));
}

/// Stores the record and the chunk that `number` stands for.
fn put(store: &mut Store<impl Device>, number: u64) {
    let (name, value) = (number.to_string(), bytes(number, 5000));
    let position = store.prepare(&entry(&name, number, &value)).unwrap();
    store.sync().unwrap();
    store.commit(position, &entry(&name, number, &value));
    start_chunk(store, number);
    answer(store).unwrap();
}

fn check(store: &mut Store<impl Device>, number: u64) {
    let (name, chunk) = (number.to_string(), bytes(number, CHUNK_BYTES as usize));
    let cached = store.read_record(key(&name).address(), key(&name), Token(0)).unwrap();
    let value = cached.map(<[u8]>::to_vec).unwrap_or_else(|| answer(store).unwrap());
    assert_eq!(value, bytes(number, 5000));
    store.read_chunk(&ChunkId::of(DOMAIN, &chunk), Token(0)).unwrap();
    assert!(answer(store).unwrap() == chunk);
}

/// Checks what the earlier rounds stored, and adds to it.
fn round(device: impl Device, number: u64) {
    let mut store = store(device);
    (1..number).for_each(|earlier| check(&mut store, earlier));
    put(&mut store, number);
}

#[test]
fn a_store_moves_between_spdk_and_io_uring() {
    isolated(|folder| {
        let target = start(plan(folder, &[512, 512, 4096, 4096]));
        for disk in 0..4 {
            let mut config = config(&target);
            config.transport = target.plan.transport(disk).parse().unwrap();
            // Each driver formats one disk of each sector size.
            for (number, turn) in (1..=3).zip(disk..) {
                if turn % 2 == 0 {
                    round(open(&config), number);
                } else {
                    round(UringDevice::open(&disk_path(folder, disk), None).unwrap(), number);
                }
            }
        }
    });
}

#[test]
fn a_store_on_a_stopped_target_acknowledges_nothing() {
    isolated(|folder| {
        let target = start(plan(folder, &[4096]));
        let mut store = store(open(&impatient(&target)));
        put(&mut store, 1);
        signal(&target.child, Signal::STOP);
        let position = store.prepare(&entry("late", 2, b"value")).unwrap();
        start_chunk(&mut store, 2);
        assert!(answer(&mut store).is_err());
        assert!(store.durable() < position && store.usage().failed);

        drop(target);
        check(&mut self::store(UringDevice::open(&disk_path(folder, 0), None).unwrap()), 1);
    });
}
