//! Finding damage, and renewing metadata.

use crate::support::*;
use bidcast_protocol::entry::Verdict;
use bidcast_protocol::hash::ChunkId;
use bidcast_protocol::ids::ShardSet;
use bidcast_protocol::storage::{Storage, StoreError, Token};
use spdk_store::{Fault, fsck};
use std::ops::ControlFlow;

#[test]
fn a_check_reads_the_device_and_leaves_the_cache_alone() {
    let (disk, bytes, address) = (small_disk(), bytes(1, 500), key("a").address());
    let mut store = open(&disk);
    write(&mut store, &stored("a", 1, &bytes)).unwrap();
    assert_eq!(store.check_record(address, key("a"), Token(0)), Ok(true));
    assert_eq!(answer(&mut store).unwrap(), bytes);
    assert_eq!(store.read_record(address, key("a"), Token(0)), Ok(None));
    answer(&mut store).unwrap();

    flip(&disk, find(&disk, &bytes) + 100);
    assert_eq!(get(&mut store, "a").unwrap(), bytes);
    assert_eq!(store.check_record(address, key("a"), Token(0)), Ok(true));
    assert_eq!(answer(&mut store), Err(StoreError::Corrupt));
    assert!(info(&store, "a").is_some_and(|it| it.is_lost && !it.has_extents));
    assert_eq!(damage(&store), lost("a", 1));
    write(&mut store, &entry("a", 2, Verdict::Deleted, b"")).unwrap();
    assert_eq!(store.check_record(address, key("a"), Token(0)), Ok(false));
    assert!(damage(&store).is_empty());
}

#[test]
fn a_record_that_the_device_keeps_failing_to_read_is_learned_again() {
    let disk = small_disk();
    let mut store = open(&disk);
    write(&mut store, &stored("a", 1, b"value")).unwrap();
    disk.set_fault(Some(Fault::BadSector(LOG_START)));
    for _ in 0..3 {
        assert!(damage(&store).is_empty());
        assert_eq!(get(&mut store, "a"), Err(StoreError::Device));
    }
    assert!(damage(&store) == lost("a", 1) && info(&store, "a").unwrap().is_lost);
    store.learn(&value("a", 1, b"value")).unwrap();
    store.sync().unwrap();
    assert!(damage(&store).is_empty() && get(&mut store, "a").unwrap() == b"value");
}

#[test]
fn chunks_are_scanned_in_order_with_those_that_are_lost() {
    let disk = small_disk();
    let mut store = open(&disk);
    let mut expected = Vec::new();
    for seed in 0..60 {
        let chunk = bytes(seed, 100);
        put_chunk(&mut store, &chunk).unwrap();
        if seed % 20 == 0 {
            flip(&disk, find(&disk, &chunk));
            get_chunk(&mut store, &chunk_info(&chunk).id).unwrap_err();
        }
        expected.push((chunk_info(&chunk), seed % 20 == 0));
    }
    disk.set_fault(Some(Fault::Reads));
    (0..3).for_each(|_| _ = get_chunk(&mut store, &expected[1].0.id).unwrap_err());
    expected[1].1 = true;
    expected.sort_by_key(|it| it.0.id);
    let scan = |from: &ChunkId, count| {
        let mut found = Vec::new();
        store.scan_chunks(ShardSet::ALL, from, &mut |info, is_lost| {
            found.push((info, is_lost));
            if found.len() < count { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        found
    };
    assert_eq!(scan(&ChunkId([0; 32]), 100), expected);
    assert!(expected.windows(5).all(|five| scan(&five[0].0.id, 5) == five));
    assert_eq!(damage(&store).len(), 4);
    expected.iter().for_each(|it| store.delete_chunk(&it.0.id).unwrap());
    assert!(damage(&store).is_empty());
}

#[test]
fn a_refresh_leaves_no_latent_damage_in_the_metadata() {
    let disks = [small_disk(), small_disk()];
    let mut store = open_cores(&disks, 1).unwrap().remove(0);
    write(&mut store, &stored("a", 1, b"kept")).unwrap();
    store.save_state(b"state").unwrap();
    store.checkpoint().unwrap();
    for disk in &disks {
        for offset in (0..16 * MIB).step_by(4096) {
            let block = disk.peek(offset, 16);
            let is_state = STATE_COPIES.contains(&offset) && block != [0; 16];
            if is_state || block.starts_with(b"BIDCAST") || block[8..].starts_with(b"BIDCAST") {
                flip(disk, offset + 20);
            }
        }
    }
    store.refresh();
    store.sync().unwrap();
    assert!(fsck(members(&disks, 1), None).unwrap().is_clean());
    let mut store = open_cores(&disks, 1).unwrap().remove(0);
    assert!(store.take_state() == b"state" && get(&mut store, "a").unwrap() == b"kept");
}
