//! Several devices, several cores, formatting and checking.

use crate::support::*;
use bidcast_protocol::entry::Entry;
use bidcast_protocol::ids::{NodeId, ShardSet};
use bidcast_protocol::storage::{Storage, StoreError};
use spdk_store::{Damage, Identity, Member, MemoryDisk, Options, Store, UringDevice, format, fsck};

fn disks(sizes_mib: &[u64]) -> Vec<MemoryDisk> {
    sizes_mib.iter().map(|&mib| MemoryDisk::new(mib * MIB, mib)).collect()
}

fn owner<'a, D: spdk_store::Device>(stores: &'a mut [Store<D>], name: &str) -> &'a mut Store<D> {
    let shard = key(name).address().shard();
    stores.iter_mut().find(|store| store.shards().iter().any(|it| it == shard)).unwrap()
}

#[track_caller]
fn assert_refused(disks: &[MemoryDisk], words: &str) {
    let heads = || disks.iter().map(|disk| disk.peek(0, 2 << 20)).collect::<Vec<_>>();
    let before = heads();
    let refusal = open_cores(disks, 1).err().unwrap().to_string();
    assert!(refusal.contains(words), "{refusal}");
    assert!(heads() == before);
}

#[test]
fn devices_of_any_size_fill_together_and_open_in_any_order() {
    let mut disks = disks(&[16, 40, 17]);
    let mut store = open_cores(&disks, 1).unwrap().remove(0);
    assert_eq!((store.usage().capacity_bytes, store.device().members().len()), (73 * MIB, 3));
    let mut chunks = Vec::new();
    while store.usage().free_bytes > MIB {
        chunks.push(bytes(chunks.len() as u64, 900_000));
        put_chunk(&mut store, chunks.last().unwrap()).unwrap();
    }
    assert!(store.usage().live_bytes > 48 * MIB);
    disks.rotate_left(1);
    let mut store = open_cores(&disks, 1).unwrap().remove(0);
    for chunk in &chunks {
        assert_eq!(&get_chunk(&mut store, &chunk_info(chunk).id).unwrap(), chunk);
    }
}

#[test]
fn a_missing_swapped_foreign_or_stale_device_is_named() {
    let [a, b, c, other, blank, copy] = disks(&[16; 6]).try_into().ok().unwrap();
    let set = [a.clone(), b.clone(), c.clone()];
    drop(open_cores(&set, 1).unwrap());
    let with = |second: &MemoryDisk| [a.clone(), second.clone(), c.clone()];
    assert_refused(&[c.clone(), a.clone()], "device 2 of the store's 3 is missing");
    assert_refused(&with(&blank), "disk1: it is not one of the devices that the store on disk0");
    drop(Store::open(other.device(), IDENTITY, Options::new(5)).unwrap());
    assert_refused(&with(&other), "disk1: it is not one of the devices");
    blank.poke(510, &[0x55, 0xaa]);
    assert_refused(&with(&blank), "disk1: the device holds foreign data");
    copy.poke(0, &a.peek(0, 1 << 20));
    assert_refused(&with(&copy), "disk1: it is the same device as disk0");

    for stale in 0..2 {
        copy.poke(0, &set[stale].peek(0, 1 << 20));
        (0..2).for_each(|_| drop(open_cores(&set, 1).unwrap()));
        let mut mixed = set.clone();
        mixed[stale] = copy.clone();
        assert_refused(&mixed, &format!("disk{stale}: it is an old image"));
    }
}

#[test]
fn a_store_reopens_with_other_cores_and_its_data_stays_in_place() {
    let disks = disks(&[128]);
    let names: Vec<_> = (0..100).map(|number| format!("key{number}")).collect();
    let value = bytes(1, 5000);
    let mut stores = open_cores(&disks, 1).unwrap();
    names.iter().for_each(|name| write(&mut stores[0], &stored(name, 1, &value)).unwrap());
    names.iter().for_each(|name| _ = stores[0].prepare(&stored(name, 2, b"next")).unwrap());
    stores[0].sync().unwrap();
    let copies = || disks[0].peek(0, 16 << 20).windows(16).filter(|it| **it == value[..16]).count();

    for cores in [4, 16, 3, 3, 1] {
        stores = open_cores(&disks, cores).unwrap();
        assert!(stores.iter().map(Store::shards).eq(shard_sets(cores)));
        assert_eq!(stores.iter().map(|it| it.usage().capacity_bytes).sum::<u64>(), 128 * MIB);
        assert_eq!(stores.iter_mut().flat_map(Store::take_undecided).count(), 100);
        names
            .iter()
            .for_each(|name| assert_eq!(get(owner(&mut stores, name), name).unwrap(), value));
    }
    assert_eq!(copies(), 100);

    stores = open_cores(&disks, 2).unwrap();
    let refused = stores.iter_mut().map(|it| it.prepare(&stored("a", 3, b"")).err());
    assert!(refused.flatten().eq([StoreError::Missing]));
    for store in &mut stores {
        for it in store.take_undecided() {
            store.commit(it.position, &Entry::decode(&it.entry).unwrap());
        }
        store.sync().unwrap();
    }
    let mut stores = open_cores(&disks, 5).unwrap();
    names.iter().for_each(|name| assert_eq!(get(owner(&mut stores, name), name).unwrap(), b"next"));
}

#[test]
fn cores_that_make_no_sense_are_refused() {
    let disks = disks(&[16]);
    let refusal = |queues, cores: &[ShardSet]| {
        Store::open_cores(members(&disks, queues), cores, IDENTITY, options())
            .err()
            .unwrap()
            .to_string()
    };
    assert!(refusal(2, &[ShardSet(0x1ff), ShardSet(0xff00)]).contains("each shard needs one core"));
    assert!(refusal(1, &shard_sets(2)).contains("one queue for each core"));
    assert!(refusal(8, &shard_sets(8)).contains("too small or too full for 8 cores"));
    assert!(disks[0].peek(0, 1 << 20).iter().all(|&byte| byte == 0));
}

#[test]
fn cores_on_threads_of_their_own_overwrite_two_files_several_times() {
    let directory = directory();
    let open = |cores| {
        let member = |name: &str| {
            let queues =
                UringDevice::open_queues(&directory.path().join(name), Some(16 * MIB), cores);
            Member { name: name.into(), queues: queues.unwrap() }
        };
        Store::open_cores(["a", "b"].map(member).into(), &shard_sets(cores), IDENTITY, options())
            .unwrap()
    };
    let names: Vec<_> = (0..100).map(|number| format!("key{number}")).collect();
    let overwrite = |store: &mut Store<_>, round: u64| {
        let shards = store.shards();
        let is_own = |name: &&String| shards.iter().any(|it| it == key(name).address().shard());
        let value = bytes(round, 60_000);
        for name in names.iter().filter(is_own) {
            while write_patiently(store, &stored(name, round, &value)) == Err(StoreError::Busy) {}
        }
    };
    for (cores, rounds) in [(1, 1..3), (3, 3..9), (2, 9..14)] {
        let running = std::sync::atomic::AtomicUsize::new(cores);
        let run = |mut store: Store<_>| {
            rounds.clone().for_each(|round| overwrite(&mut store, round));
            running.fetch_sub(1, std::sync::atomic::Ordering::SeqCst);
            // The others may need the room that this core's garbage takes.
            while store.sync().is_ok() && running.load(std::sync::atomic::Ordering::SeqCst) > 0 {
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        };
        std::thread::scope(|scope| {
            open(cores).into_iter().for_each(|it| _ = scope.spawn(|| run(it)))
        });
    }
    let mut stores = open(1);
    names.iter().for_each(|name| assert_eq!(get(&mut stores[0], name).unwrap(), bytes(13, 60_000)));
}

#[test]
fn formatting_needs_force_unless_every_device_is_blank() {
    let disks = disks(&[16, 16]);
    let refusal = || format(members(&disks, 1), IDENTITY, 1, false).unwrap_err().to_string();
    disks[1].poke(1024, b"a file system");
    assert!(refusal().contains("disk1: the device holds foreign data"));
    assert!(fsck(members(&disks[..1], 1), None).unwrap_err().to_string().contains("blank"));
    format(members(&disks, 1), IDENTITY, 1, true).unwrap();
    assert!(refusal().contains("disk0: the device holds a Bidcast store"));
    assert_refused(&disks[..1], "is missing");
    write(&mut open_cores(&disks, 1).unwrap()[0], &stored("key", 1, b"value")).unwrap();

    let identity = Identity { node: NodeId(9), ..IDENTITY };
    format(members(&disks[..1], 1), identity, 2, true).unwrap();
    let mut store = Store::open(disks[0].device(), identity, options()).unwrap();
    assert!(store.take_undecided().is_empty() && store.usage().records == 0);
    format(members(&[small_disk()], 1), identity, 3, false).unwrap();
}

#[test]
fn fsck_reads_everything_and_writes_nothing() {
    let (disks, value, chunk) = (disks(&[16]), bytes(1, 9000), bytes(2, 600_000));
    let mut store = open(&disks[0]);
    write(&mut store, &stored("key", 1, &value)).unwrap();
    put_chunk(&mut store, &chunk).unwrap();
    store.prepare(&stored("undecided", 2, b"")).unwrap();
    store.checkpoint().unwrap();
    let check = || {
        let before = disks[0].peek(0, 16 << 20);
        let report = fsck(members(&disks, 1), Some(IDENTITY)).unwrap();
        assert!(disks[0].peek(0, 16 << 20) == before);
        report
    };
    let report = check();
    assert_eq!((report.records, report.chunks, report.undecided), (1, 1, 1));
    assert!(report.is_clean() && report.to_string().ends_with("clean"));

    flip(&disks[0], find(&disks[0], &value) + 100);
    flip(&disks[0], find(&disks[0], &chunk) + 599_999);
    let report = check();
    assert!(matches!(report.damage[..], [Damage::Record { .. }, Damage::Chunk(_)]));
    assert!(!report.is_clean() && report.to_string().contains("record \"key\""));
    let encoded = bidcast_protocol::codec::encode_versioned(1, &report);
    assert_eq!(bidcast_protocol::codec::decode_versioned("report", 1, &encoded), Ok(report));
}
