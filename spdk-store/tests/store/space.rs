//! A store that fills up.

use crate::support::*;
use bidcast_protocol::entry::{Entry, Verdict};
use bidcast_protocol::storage::{Storage, StoreError};
use spdk_store::MemoryDisk;

#[test]
fn free_bytes_is_honest_and_a_reserve_outlasts_it() {
    let disk = small_disk();
    let mut store = open(&disk);
    let mut random = fastrand::Rng::with_seed(1);
    let mut chunks = Vec::new();
    while store.usage().free_bytes > 0 {
        let length = random.u64(1..=3 * MIB).min(store.usage().free_bytes);
        chunks.push(bytes(random.u64(..), length.try_into().unwrap()));
        put_chunk(&mut store, chunks.last().unwrap()).unwrap();
    }
    assert_eq!(put_chunk(&mut store, b"x"), Err(StoreError::Full));
    assert_eq!(put_chunk(&mut store, &chunks[0]), Ok(()));

    let mut deletes = 0;
    while write(&mut store, &entry("key", deletes + 1, Verdict::Deleted, b"")).is_ok() {
        deletes += 1;
    }
    assert!(deletes > 500, "{deletes}");
    assert_eq!(store.prepare(&stored("key", 9999, b"x")), Err(StoreError::Full));
    store.sync().unwrap();

    for _ in 0..30 {
        store = open(&disk);
    }
    assert_eq!((store.take_undecided().len(), store.usage().free_bytes), (0, 0));
    for chunk in &chunks {
        assert_eq!(&get_chunk(&mut store, &chunk_info(chunk).id).unwrap(), chunk);
    }
}

#[test]
fn there_is_room_for_every_mark_even_one_by_one() {
    let disk = small_disk();
    let mut store = open(&disk);
    let value = bytes(1, 3000);
    for version in 1.. {
        match store.prepare(&stored("key", version, &value)) {
            Ok(_) => store.sync().unwrap(),
            Err(_) => break,
        }
    }
    assert_eq!(store.usage().free_bytes, 0);
    let mut store = open(&disk);
    let undecided = store.take_undecided();
    assert!(undecided.len() > 1500);
    for undecided in undecided {
        store.commit(undecided.position, &Entry::decode(&undecided.entry).unwrap());
        store.sync().unwrap();
    }
    assert!(open(&disk).take_undecided().is_empty());
}

#[test]
fn a_restart_goes_on_in_a_partly_filled_segment() {
    let disk = small_disk();
    for seed in 0..100 {
        put_chunk(&mut open(&disk), &bytes(seed, 5000)).unwrap();
    }
    assert!(open(&disk).usage().free_bytes > 10 * MIB);
}

#[test]
fn chunks_of_an_awkward_size_fill_nearly_all_of_a_gibibyte() {
    let mut store = open(&MemoryDisk::new(1 << 30, 1));
    for number in 0..u32::MAX {
        let mut info = chunk_info(&number.to_le_bytes());
        info.length = 700_000;
        if store.usage().free_bytes < info.length.into() {
            break;
        }
        // The bytes stay zero, which a simulated disk keeps for free.
        let buffer = store.chunk_buffer(info.length).unwrap();
        store.write_chunk(info, buffer, bidcast_protocol::storage::Token(0));
        answer(&mut store).unwrap();
    }
    assert!(store.usage().live_bytes * 100 > store.usage().capacity_bytes * 95);
}
