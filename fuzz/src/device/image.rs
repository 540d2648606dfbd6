//! The images that real stores leave on their disks.

use super::structure::{self, Structure};
use crate::cluster::{Cluster, blank_disk, founding_map, identity};
use crate::samples;
use bidcast_protocol::entry::{Entry, Outcome, Verdict};
use bidcast_protocol::hash::{ChunkId, RecordKey};
use bidcast_protocol::ids::{Call, DedupDomain, Epoch, NodeId, RequestId, ShardSet, Version};
use bidcast_protocol::record::Summary;
use bidcast_protocol::retry_memory::Remembered;
use bidcast_protocol::storage::{
    ChunkInfo, Content, Fact, LogPosition, Storage, StoreError, Token,
};
use spdk_store::{
    DEVICE_BYTES_MIN, DeviceSet, Identity, Member, MemoryDevice, MemoryDisk, OpenError, Options,
    Store,
};
use std::sync::LazyLock;

pub const BLOCK_BYTES: usize = 4096;
pub const DISK_BYTES: u64 = DEVICE_BYTES_MIN;
pub static IDENTITY: LazyLock<Identity> = LazyLock::new(|| identity(&founding_map(0), NodeId(1)));

/// A store of one core, one of two cores on two disks, and one so full that it compacts.
pub static IMAGES: [LazyLock<Image>; 3] = [
    LazyLock::new(|| Image::new(1, false)),
    LazyLock::new(|| Image::new(2, false)),
    LazyLock::new(|| Image::new(1, true)),
];

pub type CoreStore = Store<DeviceSet<MemoryDevice>>;

/// A node's disks, end to end.
pub struct Volume(pub Vec<MemoryDisk>);

impl Volume {
    pub fn peek(&self, offset: u64, length: usize) -> Vec<u8> {
        self.disk(offset).peek(offset % DISK_BYTES, length)
    }

    pub fn poke(&self, offset: u64, bytes: &[u8]) {
        self.disk(offset).poke(offset % DISK_BYTES, bytes);
    }

    pub fn members(&self, cores: usize) -> Vec<Member<MemoryDevice>> {
        self.0
            .iter()
            .map(|disk| Member { name: "disk".into(), queues: disk.queues(cores) })
            .collect()
    }

    /// Opens the store for one core or for two.
    pub fn open(&self, cores: usize) -> Result<Vec<CoreStore>, OpenError> {
        let shards = if cores == 1 { &[ShardSet::ALL][..] } else { &[0xff, 0xff00].map(ShardSet) };
        Store::open_cores(self.members(cores), shards, *IDENTITY, Options::small(structure::NONCE))
    }

    fn disk(&self, offset: u64) -> &MemoryDisk {
        &self.0[usize::from(offset >= DISK_BYTES)]
    }
}

pub struct Image {
    /// It has as many disks.
    pub cores: usize,
    /// The blocks that are not all zeros, by offset.
    pub blocks: Vec<(u64, Vec<u8>)>,
    pub structures: Vec<Structure>,
}

impl Image {
    fn new(cores: usize, is_full: bool) -> Self {
        let volume = Volume((0..cores).map(|_| blank_disk()).collect());
        let mut stores = volume.open(cores).expect("blank disks open");
        stores[0].save_state(&node_state()).expect("no save is under way");
        for store in &mut stores {
            if is_full {
                fill(store);
            } else {
                populate(store, 0);
            }
            store.checkpoint().expect("there is room for it");
            populate(store, 1);
        }
        drop(stores);
        let offsets = (0..cores as u64 * DISK_BYTES).step_by(BLOCK_BYTES);
        let blocks = offsets.map(|offset| (offset, volume.peek(offset, BLOCK_BYTES)));
        let blocks: Vec<_> = blocks.filter(|(_, bytes)| *bytes != [0; BLOCK_BYTES]).collect();
        Self { cores, structures: structure::find_all(&volume, &blocks), blocks }
    }

    pub fn restore(&self) -> Volume {
        let volume = Volume((0..self.cores).map(|_| blank_disk()).collect());
        self.blocks.iter().for_each(|(offset, bytes)| volume.poke(*offset, bytes));
        volume
    }
}

/// What the only node of a cluster has saved once it serves.
fn node_state() -> Vec<u8> {
    let mut cluster = Cluster::new(founding_map(0));
    cluster.found();
    let store = Store::open(cluster.stations[0].disk.device(), *IDENTITY, Options::small(0));
    store.expect("the node's store opens").take_state()
}

/// Logs one of everything, and leaves an entry undecided. What the store refuses, such as the
/// keys of another core, is left out.
pub fn populate(store: &mut CoreStore, round: u8) {
    let version = |number: u8| Version(u64::from(round) * 20 + u64::from(number) + 1);
    let request = |number: u8| {
        let call = Call { slot: number.into(), sequence: round.into() };
        RequestId { call, ..RequestId::default() }
    };
    let values = [0, 1, 3, 0, 3, 1].map(samples::record);
    let mut prepared: Vec<(LogPosition, Entry)> = Vec::new();
    for (value, number) in values.iter().zip(0..) {
        let (verdict, value) = match number {
            3 => (Verdict::Deleted, &[][..]),
            _ => (Verdict::Stored, &value[..]),
        };
        let outcome = Outcome { version: version(number), verdict };
        let key = samples::key(number + 3 * round);
        let entry = Entry { request: request(number), epoch: Epoch(2), outcome, key, value };
        prepared.extend(store.prepare(&entry).map(|position| (position, entry)));
    }
    for number in 0..3 {
        let (info, bytes) = samples::chunk(number + 3 * round);
        put_chunk(store, info, &bytes).ok();
    }
    if store.sync().is_ok() {
        prepared.pop();
        prepared.pop().into_iter().for_each(|(position, _)| store.discard(position));
        prepared.iter().for_each(|(position, entry)| store.commit(*position, entry));
    }
    let name = |name| RecordKey { bucket: samples::BUCKET, name };
    let outcome = Outcome { version: version(9), verdict: Verdict::NotFound };
    for fact in [
        Fact::Record(name("learned"), version(6), Content::Value(&values[2])),
        Fact::Record(name("lost"), version(7), Content::Lost(Summary::default())),
        Fact::Record(name("gone"), version(8), Content::Tombstone),
        Fact::Gone(name("gone"), version(8)),
        Fact::Outcome(Remembered { request: request(9), address: name("a").address(), outcome }),
        Fact::Highest(version(10)),
    ] {
        store.learn(&fact).ok();
    }
    store.delete_chunk(&samples::chunk(1 + 3 * round).0.id).ok();
    store.sync().ok();
}

/// Leaves every segment mostly garbage, and so few free that polling compacts both records and
/// chunks, though a sync doesn't. The contents are zeros, which take no room in an image.
fn fill(store: &mut CoreStore) {
    let (zeros, length) = (vec![0; 64 << 10], 64 << 10);
    let chunk = |number| {
        let domain = DedupDomain(number);
        ChunkInfo { id: ChunkId::of(domain, &zeros), domain, length }
    };
    for number in 0..DISK_BYTES / u64::from(length) {
        put_chunk(store, chunk(number), &zeros).expect("there is a buffer");
        store.sync().expect("the disk works");
        while store.poll_completion().is_some() {}
        if number % 4 != 0 {
            store.delete_chunk(&chunk(number).id).expect("the chunk is at rest");
        }
    }
    for number in (0..DISK_BYTES / u64::from(length)).rev().take(24) {
        store.delete_chunk(&chunk(number).id).expect("the chunk is at rest");
    }
    populate(store, 0);
    let key = RecordKey { bucket: samples::BUCKET, name: "long" };
    for version in (100..105).map(Version) {
        store.learn(&Fact::Record(key, version, Content::Value(&zeros))).expect("there is room");
        store.sync().expect("the disk works");
    }
    store.learn(&Fact::Gone(key, Version(104))).expect("the store is idle");
}

fn put_chunk(store: &mut CoreStore, info: ChunkInfo, bytes: &[u8]) -> Result<(), StoreError> {
    let mut buffer = store.chunk_buffer(info.length).ok_or(StoreError::Busy)?;
    buffer.as_mut().copy_from_slice(bytes);
    store.write_chunk(info, buffer, Token(0));
    Ok(())
}
