//! Devices that a store leaves alone.

use crate::support::*;
use bidcast_protocol::hash::checksum;
use bidcast_protocol::ids::{ClusterId, NodeId};
use spdk_store::{Identity, MemoryDisk, MemoryOptions, Store};

#[track_caller]
fn assert_refused(disk: &MemoryDisk, identity: Identity, words: &str) {
    let before = disk.peek(0, 2 << 20);
    let refusal = Store::open(disk.device(), identity, options()).err().unwrap().to_string();
    assert!(refusal.contains(words), "{refusal}");
    assert!(disk.peek(0, 2 << 20) == before);
}

fn formatted_disk() -> MemoryDisk {
    let disk = small_disk();
    drop(open(&disk));
    disk
}

#[test]
fn another_owner_is_named() {
    let disk = formatted_disk();
    let cluster = ClusterId([8; 16]);
    assert_refused(&disk, Identity { cluster, ..IDENTITY }, "belongs to cluster 0707");
    assert_refused(&disk, Identity { node: NodeId(4), ..IDENTITY }, "node 3, not to this node, 4");
    assert_refused(&disk, Identity { founding_map: 1, ..IDENTITY }, "the replica count");
}

#[test]
fn one_byte_anywhere_in_the_head_is_foreign_data() {
    for offset in [0, 510, 1080, 64 << 10, 256 << 10, 512 << 10, MIB - 1] {
        let disk = small_disk();
        disk.poke(offset, &[1]);
        assert_refused(&disk, IDENTITY, "foreign data");
    }
}

#[test]
fn a_second_superblock_does_not_claim_back_a_device_that_was_reused() {
    for offset in [0, 1024, 64 << 10] {
        let disk = formatted_disk();
        disk.poke(0, &[0; 4096]);
        disk.poke(offset, b"a file system");
        assert_refused(&disk, IDENTITY, "foreign data");
    }
}

#[test]
fn a_first_superblock_that_has_decayed_is_not_taken_for_foreign_data() {
    let disk = formatted_disk();
    [1, 5, 9, 20].into_iter().for_each(|offset| disk.poke(offset, &[!disk.peek(offset, 1)[0]]));
    assert!(Store::open(disk.device(), IDENTITY, options()).is_ok());
}

#[test]
fn a_newer_format_is_named() {
    let disk = formatted_disk();
    disk.poke(16, &[2]);
    disk.poke(8, &checksum(&disk.peek(16, 4080)).to_le_bytes());
    assert_refused(&disk, IDENTITY, "format version 2");
}

#[test]
fn a_device_of_the_wrong_shape_is_named() {
    assert_refused(&MemoryDisk::new(16 * MIB - 4096, 1), IDENTITY, "needs at least 16777216");
    let odd = MemoryOptions {
        size_bytes: 16 * MIB,
        seed: 1,
        sector_bytes: 520,
        queue_depth: 1,
        first_write_is_slow: false,
    };
    assert_refused(&MemoryDisk::with(odd), IDENTITY, "sectors of 520 bytes");

    let (large, small) = (MemoryDisk::new(32 * MIB, 1), small_disk());
    drop(open(&large));
    small.poke(0, &large.peek(0, 1 << 20));
    assert_refused(&small, IDENTITY, "formatted with 33554432 bytes");
}
