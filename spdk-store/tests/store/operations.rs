//! What a healthy store does, before and after a restart.

use crate::support::*;
use bidcast_protocol::entry::{Entry, Verdict};
use bidcast_protocol::ids::{Boot, ShardSet, Version};
use bidcast_protocol::limits::{CHUNK_BYTES_MAX, KEY_BYTES_MAX, RECORD_BYTES_MAX};
use bidcast_protocol::record::{Record, Summary};
use bidcast_protocol::retry_memory::Recall;
use bidcast_protocol::storage::{Completion, LogPosition, Storage, StoreError, Token, Usage};
use bidcast_protocol::time::{Duration, Instant, Rate};
use spdk_store::{Device, FileError, MemoryDevice, MemoryDisk, Options, Speed, Store, UringDevice};
use std::ops::ControlFlow;
use std::process::Command;

fn survives_a_restart<D: Device>(device: impl Fn() -> D) {
    let long_name = "n".repeat(KEY_BYTES_MAX);
    let summary = Summary { size: 2, modified_ms: 77 };
    let small = Record { summary, inline: b"hi", ..Record::default() }.encode();
    let chunks = [1, 4095, 4096, 4097, 1 << 20, CHUNK_BYTES_MAX].map(|it| bytes(1, it as usize));
    let undecided = stored("undecided", 100, b"later");

    let mut store = Store::open(device(), IDENTITY, options()).unwrap();
    write(&mut store, &stored("small", 1, &small)).unwrap();
    write(&mut store, &stored("gone", 2, b"x")).unwrap();
    write(&mut store, &entry("gone", 3, Verdict::Deleted, b"")).unwrap();
    write(&mut store, &entry("small", 4, Verdict::ConditionFailed, b"")).unwrap();
    for version in 5..50 {
        write(&mut store, &stored(&long_name, version, &bytes(version, RECORD_BYTES_MAX))).unwrap();
    }
    chunks.iter().for_each(|chunk| put_chunk(&mut store, chunk).unwrap());
    let position = store.prepare(&undecided).unwrap();
    store.sync().unwrap();
    let usage = store.usage();
    let record_bytes = 5 + small.len() + KEY_BYTES_MAX + RECORD_BYTES_MAX;
    let live_bytes = (record_bytes + chunks.iter().map(Vec::len).sum::<usize>()) as u64;
    assert_eq!((usage.records, usage.chunks, usage.live_bytes), (2, 6, live_bytes));
    assert_eq!(store.boot(), Boot(1));
    drop(store);

    let smaller_chunks = Options { chunk_bytes_max: 16 << 10, nonce: 0, ..options() };
    let mut store = Store::open(device(), IDENTITY, smaller_chunks).unwrap();
    let usage = Usage { free_bytes: store.usage().free_bytes, ..usage };
    assert_eq!((store.boot(), store.usage(), store.durable()), (Boot(2), usage, position));
    assert_eq!(store.highest_version(), Version(100));
    assert_eq!(store.retry_memory().recall(undecided.request), Recall::New);
    let info = |name| store.record(key(name).address(), key(name)).map(|it| it.summary);
    assert_eq!(["small", "gone", "undecided"].map(info), [Some(Some(summary)), Some(None), None]);
    assert_eq!(get(&mut store, "small").unwrap(), small);
    assert_eq!(get(&mut store, "gone").unwrap(), b"");
    assert_eq!(get(&mut store, "undecided"), Err(StoreError::Missing));
    assert_eq!(get(&mut store, &long_name).unwrap(), bytes(49, RECORD_BYTES_MAX));
    for chunk in &chunks {
        assert_eq!(store.chunk(&chunk_info(chunk).id), Some(chunk_info(chunk)));
        assert_eq!(&get_chunk(&mut store, &chunk_info(chunk).id).unwrap(), chunk);
    }

    let [found] = store.take_undecided().try_into().unwrap();
    assert_eq!((found.position, Entry::decode(&found.entry)), (position, Ok(undecided)));
    store.commit(position, &undecided);
    assert_eq!(get(&mut store, "undecided").unwrap(), b"later");
}

#[test]
fn a_store_in_memory_survives_a_restart() {
    let disk = small_disk();
    survives_a_restart(|| disk.device());
}

#[test]
fn a_store_on_a_huge_device_survives_a_restart() {
    let disk = MemoryDisk::new(30 << 40, 1);
    survives_a_restart(|| disk.device());
}

#[test]
fn a_store_in_a_file_survives_a_restart() {
    let directory = directory();
    survives_a_restart(|| UringDevice::open(&directory.path().join("a"), Some(16 * MIB)).unwrap());
}

#[test]
#[ignore = "needs root and losetup"]
fn a_store_on_a_block_device_survives_a_restart() {
    struct Loop(String);
    impl Drop for Loop {
        fn drop(&mut self) {
            Command::new("losetup").args(["--detach", &self.0]).status().unwrap();
        }
    }
    for sector_bytes in [512, 4096] {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(16 * MIB).unwrap();
        let arguments = ["--find", "--show", "--sector-size", &sector_bytes.to_string()];
        let output = Command::new("losetup").args(arguments).arg(file.path()).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        let attached = Loop(String::from_utf8(output.stdout).unwrap().trim().into());
        let open = || UringDevice::open(attached.0.as_ref(), None);
        survives_a_restart(|| open().unwrap());
        let owner = open().unwrap();
        assert_eq!(owner.sector_bytes(), sector_bytes);
        assert!(matches!(open(), Err(FileError::InUse(_))));
    }
}

/// Polls at every deadline up to `until`.
fn run_until(store: &mut Store<MemoryDevice>, until: Instant) {
    while store.next_deadline() <= until {
        store.poll(store.next_deadline());
    }
}

#[test]
fn entries_share_a_batch_and_their_marks_follow_after_a_pause() {
    let entries = [stored("a", 1, b"1"), stored("b", 2, b"2")];
    for (quiet_ms, undecided) in [(19, 2), (20, 0)] {
        let disk = small_disk();
        let mut store = open(&disk);
        let positions = entries.map(|entry| store.prepare(&entry).unwrap());
        assert!(store.poll(Instant(0)) && !store.is_idle());
        assert_eq!(store.durable(), LogPosition(0));
        assert!(store.poll(Instant(0)) && store.is_idle());
        assert_eq!(store.durable(), LogPosition(2));
        assert!(!store.poll(Instant(0)));
        positions.iter().zip(&entries).for_each(|(&it, entry)| store.commit(it, entry));
        run_until(&mut store, Instant(0) + Duration::from_millis(quiet_ms));
        disk.power_loss();
        assert_eq!(open(&disk).take_undecided().len(), undecided);
    }
}

#[test]
fn a_mark_is_durable_no_later_than_the_next_entry() {
    let (disk, value) = (small_disk(), bytes(1, RECORD_BYTES_MAX));
    let mut store = open(&disk);
    write(&mut store, &stored("first", 1, b"1")).unwrap();
    for version in 2..12 {
        store.prepare(&stored("batches", version, &value)).unwrap();
    }
    while store.durable() == LogPosition(1) {
        store.poll(Instant(0));
    }
    disk.power_loss();
    assert_eq!(open(&disk).take_undecided()[0].position, LogPosition(2));
}

#[test]
fn the_highest_version_wins_in_any_order() {
    let disk = small_disk();
    let mut store = open(&disk);
    for (version, value) in [(5, b"new"), (3, b"old"), (5, b"new"), (4, b"old")] {
        write(&mut store, &stored("key", version, value)).unwrap();
    }
    assert_eq!(get(&mut store, "key").unwrap(), b"new");
    assert_eq!(get(&mut open(&disk), "key").unwrap(), b"new");
    assert_eq!((store.usage().records, store.usage().live_bytes), (1, 6));
}

#[test]
fn a_record_comes_from_memory_once_it_is_committed() {
    let mut store = Store::open(small_disk().device(), IDENTITY, Options::new(1)).unwrap();
    write(&mut store, &stored("a", 1, b"first")).unwrap();
    let second = stored("a", 2, b"second");
    let position = store.prepare(&second).unwrap();
    store.sync().unwrap();
    let address = key("a").address();
    assert_eq!(store.read_record(address, key("a"), Token(0)), Ok(Some(&b"first"[..])));
    store.commit(position, &second);
    assert_eq!(store.read_record(address, key("a"), Token(0)), Ok(Some(&b"second"[..])));
}

#[test]
fn a_record_that_was_read_comes_from_memory_until_it_changes() {
    let mut store = open(&small_disk());
    let (address, token) = (key("a").address(), Token(0));
    for (version, value) in [(1, b"one"), (2, b"two")] {
        write(&mut store, &stored("a", version, value)).unwrap();
        assert_eq!(store.read_record(address, key("a"), token), Ok(None));
        assert_eq!(answer(&mut store).unwrap(), value);
        assert_eq!(store.read_record(address, key("a"), token), Ok(Some(&value[..])));
    }
}

#[test]
fn a_scan_merges_the_shards_that_it_is_given() {
    let mut store = open(&small_disk());
    let mut names: Vec<String> = (0..300).map(|number| format!("é{number}")).collect();
    names.iter().for_each(|name| write(&mut store, &stored(name, 1, b"")).unwrap());
    names.sort();
    let mut seen = Vec::new();
    store.scan(ShardSet(0xff), key(&names[100]), &mut |key, _| {
        seen.push(key.name.to_owned());
        if seen.len() < 50 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    let expected = names[100..].iter().filter(|name| key(name).address().shard().0 < 8);
    assert!(seen.iter().eq(expected.take(50)));
}

#[test]
fn a_chunk_is_stored_once() {
    let mut store = open(&small_disk());
    let (chunk, free_bytes) = (bytes(1, 1 << 20), store.usage().free_bytes);
    start_chunk(&mut store, &chunk, 1);
    start_chunk(&mut store, &chunk, 2);
    assert!(store.poll_completion().is_none() && store.chunk(&chunk_info(&chunk).id).is_none());
    store.sync().unwrap();
    start_chunk(&mut store, &chunk, 3);
    for token in 1..=3 {
        let completion = store.poll_completion();
        assert!(
            matches!(completion, Some(Completion::ChunkWritten(Token(it), Ok(()))) if it == token)
        );
    }
    assert!((MIB..=MIB + 4096).contains(&(free_bytes - store.usage().free_bytes)));
}

#[test]
fn buffers_are_bounded_and_no_use_starves_another() {
    let few =
        Options { chunk_write_buffers: 1, chunk_read_buffers: 1, batch_buffers: 1, ..options() };
    let mut store = Store::open(small_disk().device(), IDENTITY, few).unwrap();
    let id = chunk_info(b"chunk").id;
    put_chunk(&mut store, b"chunk").unwrap();
    assert!(store.chunk_buffer(CHUNK_BYTES_MAX + 1).is_none());

    let held = store.chunk_buffer(1).unwrap();
    assert!(store.chunk_buffer(1).is_none());
    store.read_chunk(&id, Token(0)).unwrap();
    assert_eq!(store.read_chunk(&id, Token(0)), Err(StoreError::Busy));
    drop(held);
    assert!(store.chunk_buffer(1).is_some());

    let value = bytes(1, RECORD_BYTES_MAX);
    let results = [1, 2, 3, 4].map(|version| store.prepare(&stored("a", version, &value)).err());
    assert_eq!(results, [None, None, None, Some(StoreError::Busy)]);
    assert_eq!(answer(&mut store).unwrap(), b"chunk");
    assert_eq!(store.prepare(&stored("a", 4, &value)), Ok(LogPosition(4)));
}

#[test]
fn a_backlog_of_chunks_does_not_hold_an_entry_up() {
    let disk = MemoryDisk::new(1 << 30, 1);
    disk.set_speed(Speed { bandwidth: Rate(1000 * MIB), ..Speed::INSTANT });
    let mut store = open(&disk);
    (0..20).for_each(|seed| start_chunk(&mut store, &bytes(seed, 1 << 20), seed));
    store.poll(Instant(0));
    let position = store.prepare(&stored("a", 1, b"1")).unwrap();
    run_until(&mut store, Instant(0) + Duration::from_millis(5));
    assert_eq!(store.durable(), position);
}
