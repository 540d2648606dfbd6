//! The device contract, on each device, and what is particular to each.

use crate::support::*;
use bidcast_protocol::time::{Duration, Instant, Rate};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::thread::CapabilitySet;
use spdk_store::device::{Command, Finished, Tag, Transfer};
use spdk_store::{Device, FileError, MemoryDisk, Speed, UringDevice};
use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;

fn transfer<D: Device>(device: &mut D, offset: u64, bytes: &[u8]) -> Transfer<D::Memory> {
    let mut memory = device.allocate(4096 + bytes.len()).unwrap();
    assert!(memory.as_ref().iter().all(|&byte| byte == 0));
    memory.as_mut()[4096..].copy_from_slice(bytes);
    Transfer { offset, memory, range: 4096..4096 + bytes.len() }
}

fn run<D: Device>(device: &mut D, command: Command<D::Memory>) -> Finished<D::Memory> {
    device.submit(Tag(u64::MAX), command);
    let finished = device.wait().unwrap();
    assert_eq!(finished.tag, Tag(u64::MAX));
    finished
}

fn read(device: &mut impl Device, offset: u64, length: usize) -> Vec<u8> {
    let command = Command::Read(transfer(device, offset, &vec![0xff; length]));
    let Finished { memory, result, .. } = run(device, command);
    result.unwrap();
    memory.unwrap().as_ref()[4096..].to_vec()
}

fn keeps_the_contract(mut device: impl Device) {
    assert_eq!(device.size_bytes(), 16 * MIB);
    assert!(device.wait().is_none());
    assert_eq!(read(&mut device, MIB, 8192), [0; 8192]);

    let depth = device.queue_depth() as u64;
    for tag in 0..depth {
        let transfer = transfer(&mut device, tag * 8192, &bytes(tag, 8192));
        let write = if tag % 2 == 0 { Command::Write } else { Command::WriteDurably };
        device.submit(Tag(tag), write(transfer));
    }
    let mut waiting: BTreeSet<u64> = (0..depth).collect();
    while !waiting.is_empty() {
        device.start(Instant(0));
        if let Some(Finished { tag, memory, result }) = device.poll(Instant(0)) {
            result.unwrap();
            assert!(waiting.remove(&tag.0));
            assert_eq!(memory.unwrap().as_ref()[4096..], bytes(tag.0, 8192));
        }
    }
    let flushed = run(&mut device, Command::Flush);
    assert!(flushed.result.is_ok() && flushed.memory.is_none());
    for tag in 0..depth {
        assert_eq!(read(&mut device, tag * 8192, 8192), bytes(tag, 8192));
    }

    let hinted = run(&mut device, Command::Deallocate { offset: 8192, length: 8192 });
    assert!(hinted.result.is_ok() && hinted.memory.is_none());
    for tag in [0, 2] {
        assert_eq!(read(&mut device, tag * 8192, 8192), bytes(tag, 8192));
    }
    let command = Command::Write(transfer(&mut device, 8192, &bytes(99, 8192)));
    run(&mut device, command).result.unwrap();
    assert_eq!(read(&mut device, 8192, 8192), bytes(99, 8192));
    for (offset, length) in [(100, 4096), (0, 0), (16 * MIB - 4096, 8192)] {
        assert!(run(&mut device, Command::Deallocate { offset, length }).result.is_err());
    }

    for (offset, length) in
        [(100, 4096), (0, 100), (16 * MIB - 4096, 8192), (u64::MAX - 4095, 4096)]
    {
        let command = Command::Write(transfer(&mut device, offset, &vec![1; length]));
        let refused = run(&mut device, command);
        assert!(refused.result.is_err() && refused.memory.is_some());
    }
    assert_eq!(device.next_deadline(), Instant::NEVER);
}

#[test]
fn the_memory_device_keeps_the_contract() {
    keeps_the_contract(small_disk().device());
}

#[test]
fn the_uring_device_keeps_the_contract() {
    let directory = directory();
    keeps_the_contract(UringDevice::open(&directory.path().join("a"), Some(16 * MIB)).unwrap());
}

#[test]
fn the_descriptor_is_readable_while_a_completion_waits() {
    let directory = directory();
    let mut device = UringDevice::open(&directory.path().join("a"), Some(16 * MIB)).unwrap();
    let is_readable = |device: &UringDevice, tv_sec| {
        let timeout = Timespec { tv_sec, tv_nsec: 0 };
        let wait = || poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&timeout));
        rustix::io::retry_on_intr(wait).unwrap() == 1
    };
    assert!(!is_readable(&device, 0));
    let command = Command::WriteDurably(transfer(&mut device, 0, &[1; 4096]));
    device.submit(Tag(1), command);
    device.start(Instant(0));
    assert!(is_readable(&device, 60));
    assert_eq!(device.poll(Instant(0)).unwrap().tag, Tag(1));
    assert!(!is_readable(&device, 0));
}

#[test]
fn a_file_is_created_sparse_and_has_one_owner() {
    let directory = directory();
    let path = directory.path().join("store");
    assert!(matches!(UringDevice::open(&path, None), Err(FileError::System { .. })));
    assert!(matches!(UringDevice::open(directory.path(), None), Err(FileError::WrongKind(_))));

    let owner = UringDevice::open(&path, Some(1 << 30)).unwrap();
    assert!(path.metadata().unwrap().blocks() < 100);
    let refusal = UringDevice::open(&path, None).err().unwrap();
    assert!(refusal.to_string().contains("store is in use"), "{refusal}");
    drop(owner);
    assert_eq!(UringDevice::open(&path, Some(16 * MIB)).unwrap().size_bytes(), 1 << 30);
}

#[test]
fn simulated_commands_share_bandwidth_and_overlap_in_latency() {
    let disk = small_disk();
    let (latency, bandwidth) = (Duration::from_micros(100), Rate(4_096_000));
    disk.set_speed(Speed { latency, jitter: Duration::ZERO, bandwidth });
    let mut device = disk.device();
    for tag in 0..2 {
        let command = Command::Write(transfer(&mut device, 0, &[1; 4096]));
        device.submit(Tag(tag), command);
    }
    device.start(Instant(5));
    for due in [1_100_005, 2_100_005] {
        assert_eq!(device.next_deadline(), Instant(due));
        assert!(device.poll(Instant(due - 1)).is_none());
        assert!(device.poll(Instant(due)).is_some());
    }
}

#[test]
fn a_power_loss_drops_tears_or_keeps_only_what_is_not_flushed() {
    let mut kept_counts = BTreeSet::new();
    for seed in 0..50 {
        let disk = MemoryDisk::new(16 * MIB, seed);
        let mut device = disk.device();
        for (offset, is_flushed) in [(0, true), (4096, false)] {
            let command = Command::Write(transfer(&mut device, offset, &[1; 4096]));
            run(&mut device, command).result.unwrap();
            if is_flushed {
                run(&mut device, Command::Flush).result.unwrap();
            }
        }
        disk.power_loss();
        assert!(run(&mut device, Command::Flush).result.is_err());
        assert_eq!(disk.peek(0, 4096), [1; 4096]);
        kept_counts.insert(disk.peek(4096, 4096).iter().filter(|&&byte| byte == 1).count());
    }
    assert!(kept_counts.contains(&0) && kept_counts.contains(&4096) && kept_counts.len() > 2);
}

/// Runs tests again in a process that may lock no memory.
#[test]
fn the_uring_device_needs_no_locked_memory() {
    let tests = [
        "devices::the_uring_device_keeps_the_contract",
        "devices::the_descriptor_is_readable_while_a_completion_waits",
        "operations::a_store_in_a_file_survives_a_restart",
    ];
    // Root is exempt from the limit. This applies to the thread and its children alone.
    if rustix::process::geteuid().is_root() {
        rustix::thread::remove_capability_from_bounding_set(CapabilitySet::IPC_LOCK).ok();
    }
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", r#"ulimit -l 0 && exec "$0" --exact "$@""#]);
    let output = shell.arg(std::env::current_exe().unwrap()).args(tests).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 3 passed"), "{report}");
}
