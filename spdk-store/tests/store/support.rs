//! Short ways to ask a store for something and wait for it.

use bidcast_protocol::entry::{Entry, Outcome, Verdict};
use bidcast_protocol::hash::{ChunkId, RecordKey};
use bidcast_protocol::ids::{
    BucketId, Call, ClusterId, DedupDomain, Epoch, NodeId, RequestId, Session, ShardSet, Version,
};
use bidcast_protocol::storage::{
    ChunkInfo, Completion, Content, Damage, Fact, RecordInfo, Storage, StoreError, Token,
};
use spdk_store::{
    Device, DeviceSet, Identity, Member, MemoryDevice, MemoryDisk, OpenError, Options, Store,
};
use std::ops::ControlFlow;

pub const MIB: u64 = 1 << 20;
pub const IDENTITY: Identity =
    Identity { cluster: ClusterId([7; 16]), node: NodeId(3), founding_map: 99 };
/// Where the log starts on a small device.
pub const LOG_START: u64 = MIB;
/// The superblocks and the anchors of a store with one core, by turns.
pub const HEAD_BLOCKS: [u64; 4] = [0, 128 << 10, 512 << 10, 640 << 10];
pub const STATE_COPIES: [u64; 2] = [256 << 10, 768 << 10];

/// The first read of a value goes to the device, so that it meets what a test has done there.
pub fn options() -> Options {
    Options { caches_writes: false, ..Options::new(0x0123_4567_89ab_cdef) }
}

pub fn small_disk() -> MemoryDisk {
    MemoryDisk::new(16 * MIB, 1)
}

pub fn try_open(disk: &MemoryDisk) -> Result<Store<MemoryDevice>, OpenError> {
    Store::open(disk.device(), IDENTITY, options())
}

pub fn open(disk: &MemoryDisk) -> Store<MemoryDevice> {
    try_open(disk).unwrap()
}

/// A directory on a file system that is likelier than `/tmp` to have direct I/O.
pub fn directory() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub fn bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn key(name: &str) -> RecordKey<'_> {
    RecordKey { bucket: BucketId(1), name }
}

pub fn entry<'a>(name: &'a str, version: u64, verdict: Verdict, value: &'a [u8]) -> Entry<'a> {
    let call = Call { slot: (version % 1000) as u16, sequence: version };
    Entry {
        request: RequestId { session: Session([1; 16]), call },
        epoch: Epoch(1),
        outcome: Outcome { version: Version(version), verdict },
        key: key(name),
        value,
    }
}

pub fn stored<'a>(name: &'a str, version: u64, value: &'a [u8]) -> Entry<'a> {
    entry(name, version, Verdict::Stored, value)
}

pub fn chunk_info(bytes: &[u8]) -> ChunkInfo {
    let domain = DedupDomain(5);
    ChunkInfo { id: ChunkId::of(domain, bytes), domain, length: bytes.len().try_into().unwrap() }
}

/// Prepares `entry`, waits until it is durable, and commits it.
pub fn write(store: &mut Store<impl Device>, entry: &Entry) -> Result<(), StoreError> {
    let position = store.prepare(entry)?;
    store.sync()?;
    store.commit(position, entry);
    Ok(())
}

pub fn value<'a>(name: &'a str, version: u64, value: &'a [u8]) -> Fact<'a> {
    Fact::Record(key(name), Version(version), Content::Value(value))
}

pub fn info(store: &Store<impl Device>, name: &str) -> Option<RecordInfo> {
    store.record(key(name).address(), key(name))
}

/// All that the store lists as damaged, which must be as much as it counts.
pub fn damage(store: &Store<impl Device>) -> Vec<Damage> {
    let mut all = Vec::new();
    store.damage(&mut |it| {
        all.push(it);
        ControlFlow::Continue(())
    });
    assert_eq!(store.usage().damaged, all.len() as u64);
    all
}

pub fn lost(name: &str, version: u64) -> Vec<Damage> {
    vec![Damage::Record { bucket: key(name).bucket, name: name.into(), version: Version(version) }]
}

pub fn start_chunk(store: &mut Store<impl Device>, bytes: &[u8], token: u64) {
    let info = chunk_info(bytes);
    let mut buffer = store.chunk_buffer(info.length).unwrap();
    buffer.as_mut().copy_from_slice(bytes);
    store.write_chunk(info, buffer, Token(token));
}

pub fn put_chunk(store: &mut Store<impl Device>, bytes: &[u8]) -> Result<(), StoreError> {
    start_chunk(store, bytes, 0);
    answer(store).map(drop)
}

pub fn get_chunk(store: &mut Store<impl Device>, id: &ChunkId) -> Result<Vec<u8>, StoreError> {
    store.read_chunk(id, Token(0))?;
    answer(store)
}

pub fn get(store: &mut Store<impl Device>, name: &str) -> Result<Vec<u8>, StoreError> {
    match store.read_record(key(name).address(), key(name), Token(0))? {
        Some(value) => Ok(value.to_vec()),
        None => answer(store),
    }
}

/// The next completion, with the bytes of a read.
pub fn answer(store: &mut Store<impl Device>) -> Result<Vec<u8>, StoreError> {
    assert_eq!(store.sync().is_err(), store.usage().failed);
    match store.poll_completion().unwrap() {
        Completion::ChunkWritten(_, result) => result.map(|()| Vec::new()),
        Completion::ChunkRead(_, result) | Completion::RecordRead(_, result) => {
            let buffer = result?;
            let bytes = buffer.as_ref().to_vec();
            store.release(buffer);
            Ok(bytes)
        }
    }
}

/// Where `needle` starts on a small disk.
pub fn find(disk: &MemoryDisk, needle: &[u8]) -> u64 {
    let image = disk.peek(0, 16 << 20);
    image.windows(32).position(|window| window == &needle[..32]).unwrap() as u64
}

pub fn flip(disk: &MemoryDisk, offset: u64) {
    disk.poke(offset, &[disk.peek(offset, 1)[0] ^ 0x10]);
}

/// One core's store, of a node that may have several devices.
pub type CoreStore = Store<DeviceSet<MemoryDevice>>;

/// The disks, named `disk0` and so on.
pub fn members(disks: &[MemoryDisk], cores: usize) -> Vec<Member<MemoryDevice>> {
    let member = |(index, disk): (_, &MemoryDisk)| Member {
        name: format!("disk{index}"),
        queues: disk.queues(cores),
    };
    disks.iter().enumerate().map(member).collect()
}

pub fn shard_sets(cores: usize) -> Vec<ShardSet> {
    let set = |core| ShardSet((core..16).step_by(cores).fold(0, |set, shard| set | 1 << shard));
    (0..cores).map(set).collect()
}

pub fn open_cores(disks: &[MemoryDisk], cores: usize) -> Result<Vec<CoreStore>, OpenError> {
    Store::open_cores(members(disks, cores), &shard_sets(cores), IDENTITY, options())
}

/// Like [`write`], and waits for upkeep if the store is busy.
pub fn write_patiently(store: &mut Store<impl Device>, entry: &Entry) -> Result<(), StoreError> {
    match write(store, entry) {
        Err(StoreError::Busy) => store.sync().and_then(|()| write(store, entry)),
        result => result,
    }
}
