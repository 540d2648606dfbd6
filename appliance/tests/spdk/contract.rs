//! The device contract. The checks are functions, since the guest runs them on PCIe too.

use crate::support::*;
use bidcast_protocol::time::Instant;
use spdk_store::Device;
use spdk_store::device::spdk::{Controller, ControllerConfig, SpdkDevice, SpdkError};
use spdk_store::device::{Command, Finished, Tag};
use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

/// Fills the queue with writes of `length`, and turns it as a core does.
fn write_a_full_queue(device: &mut impl Device, length: usize) {
    let depth = device.queue_depth() as u64;
    for tag in 0..depth {
        let transfer = transfer(device, tag * length as u64, &bytes(tag, length));
        let write = if tag % 2 == 0 { Command::Write } else { Command::WriteDurably };
        device.submit(Tag(tag), write(transfer));
    }
    let mut waiting: BTreeSet<u64> = (0..depth).collect();
    while !waiting.is_empty() {
        assert!(device.next_deadline() <= Instant(0) + Duration::from_millis(1));
        device.start(Instant(0));
        if let Some(Finished { tag, memory, result }) = device.poll(Instant(0)) {
            result.unwrap();
            assert!(waiting.remove(&tag.0));
            assert!(memory.unwrap().as_ref()[MARGIN..] == bytes(tag.0, length));
        }
        std::thread::sleep(device.next_deadline().min(Instant(1_000_000)) - Instant(0));
    }
    flush(device).unwrap();
    for tag in 0..depth {
        assert!(read(device, tag * length as u64, length).unwrap() == bytes(tag, length));
    }
}

/// `device` must be blank.
pub fn keeps_the_contract(device: &mut impl Device, sector_bytes: u32) {
    assert_eq!((device.size_bytes(), device.sector_bytes()), (DISK_BYTES, sector_bytes));
    assert!(device.wait().is_none());
    assert_eq!(read(device, MIB, 8192).unwrap(), [0; 8192]);
    write_a_full_queue(device, 8192);

    run(device, Command::Deallocate { offset: 8192, length: 8192 }).unwrap();
    for tag in [0, 2] {
        assert_eq!(read(device, tag * 8192, 8192).unwrap(), bytes(tag, 8192));
    }
    write(device, 8192, &bytes(99, 8192)).unwrap();
    assert_eq!(read(device, 8192, 8192).unwrap(), bytes(99, 8192));

    // The last sector alone, and a transfer far above the controller's limit that ends short.
    let sector = sector_bytes as usize;
    for (offset, length) in [(DISK_BYTES - sector as u64, sector), (2 * MIB, (4 << 20) + sector)] {
        write_durably(device, offset, &bytes(7, length)).unwrap();
        let padded = read(device, offset - sector as u64, sector + length).unwrap();
        assert!(padded == [vec![0; sector], bytes(7, length)].concat());
    }

    let half = sector / 2;
    for (offset, length) in
        [(half as u64, 4096), (0, half), (0, 0), (DISK_BYTES - 4096, 8192), (u64::MAX - 4095, 4096)]
    {
        assert!(write(device, offset, &vec![1; length]).is_err());
        assert!(run(device, Command::Deallocate { offset, length: length as u64 }).is_err());
    }
    flush(device).unwrap();
    assert_eq!(device.next_deadline(), Instant::NEVER);
}

/// Three queues, whose writes are flushed, durable and cached when the controller is reset.
pub fn vouches_only_for_what_a_reset_kept(config: &ControllerConfig) {
    let mut controller =
        Controller::open(&ControllerConfig { queues: 3, ..config.clone() }).unwrap();
    let [mut flushed, mut durable, mut cached] = [(); 3].map(|()| controller.take_queue().unwrap());
    write(&mut flushed, 0, &[1; 4096]).and_then(|()| flush(&mut flushed)).unwrap();
    write_durably(&mut durable, 4096, &[2; 4096]).unwrap();
    write(&mut cached, 8192, &[3; 4096]).unwrap();

    flushed.reset_controller();
    assert!(flush(&mut cached).unwrap_err().to_string().contains("may have been lost"));
    assert!(flush(&mut cached).is_err() && write_durably(&mut cached, 0, &[4; 4096]).is_err());
    assert_eq!(read(&mut cached, 0, 8192).unwrap(), [[1; 4096], [2; 4096]].concat());
    for device in [&mut flushed, &mut durable] {
        write(device, 0, &[5; 4096]).and_then(|()| flush(device)).unwrap();
    }
}

/// A reset in the middle of a queue of writes.
pub fn answers_truthfully_across_a_reset(device: &mut SpdkDevice) {
    let (count, length) = (32, 256 << 10);
    let place = |tag: u64| 8 * MIB + tag * length as u64;
    for tag in 0..count {
        let command = Command::WriteDurably(transfer(device, place(tag), &bytes(tag, length)));
        device.submit(Tag(tag), command);
    }
    device.start(Instant(0));
    device.reset_controller();
    let finished = Vec::from_iter(std::iter::from_fn(|| device.wait()));
    assert_eq!(finished.len() as u64, count);
    let done = Vec::from_iter(finished.iter().filter(|it| it.result.is_ok()).map(|it| it.tag.0));
    println!("{} of {count} writes came before the reset", done.len());
    assert_eq!(flush(device).is_ok(), done.len() == finished.len());
    read(device, 0, 4096).unwrap();
    for tag in done {
        assert!(read(device, place(tag), length).unwrap() == bytes(tag, length));
    }
}

fn over_tcp(sector_bytes: u32) {
    isolated(|folder| {
        let target = start(plan(folder, &[sector_bytes]));
        let mut device = open(&config(&target));
        keeps_the_contract(&mut device, sector_bytes);
        write_a_full_queue(&mut device, 512 << 10);

        let used_bytes = || disk_path(folder, 0).metadata().unwrap().blocks() * 512;
        assert!(used_bytes() >= DISK_BYTES);
        run(&mut device, Command::Deallocate { offset: 0, length: DISK_BYTES }).unwrap();
        assert!(used_bytes() < MIB);
    });
}

#[test]
fn small_sectors_keep_the_contract() {
    over_tcp(512);
}

#[test]
fn large_sectors_keep_the_contract() {
    over_tcp(4096);
}

#[test]
fn a_flush_does_not_vouch_for_writes_from_before_a_reset() {
    isolated(|folder| {
        let target = start(plan(folder, &[4096]));
        vouches_only_for_what_a_reset_kept(&config(&target));
        answers_truthfully_across_a_reset(&mut open(&config(&target)));
    });
}

#[test]
fn transfers_wait_while_spdk_has_too_many_pieces() {
    isolated(|folder| {
        let target = start(plan(folder, &[4096]));
        let (mut device, value) = (open(&config(&target)), bytes(1, 3 << 20));
        write(&mut device, 0, &value).unwrap();
        // 96 times 24 pieces of 128 KiB are more than a pair holds.
        for tag in 0..96 {
            let command = Command::Read(transfer(&mut device, 0, &vec![0; value.len()]));
            device.submit(Tag(tag), command);
        }
        for _ in 0..96 {
            let Finished { memory, result, .. } = device.wait().unwrap();
            result.unwrap();
            assert!(memory.unwrap().as_ref()[MARGIN..] == value);
        }
    });
}

#[test]
fn each_core_has_a_queue_of_its_own() {
    isolated(|folder| {
        let target = start(plan(folder, &[4096]));
        let mut controller =
            Controller::open(&ControllerConfig { queues: 3, ..config(&target) }).unwrap();
        let cores = [0, 1, 2].map(|core| {
            let mut device = controller.take_queue().unwrap();
            std::thread::spawn(move || {
                for seed in core * 100..(core + 1) * 100 {
                    write(&mut device, core * MIB, &bytes(seed, 16384)).unwrap();
                    assert_eq!(read(&mut device, core * MIB, 16384).unwrap(), bytes(seed, 16384));
                }
            })
        });
        assert!(controller.take_queue().is_none());
        drop(controller);
        cores.into_iter().for_each(|core| core.join().unwrap());
    });
}

#[test]
fn what_can_not_be_opened_is_named() {
    isolated(|folder| {
        let plan = plan(folder, &[4096, 8192]);
        let refusal = |transport: String, namespace| {
            let config = ControllerConfig::new(transport.parse().unwrap());
            Controller::open(&ControllerConfig { namespace, ..config }).err().unwrap()
        };
        assert!(matches!(refusal(plan.transport(0), 1), SpdkError::NoDpdk));
        let target = start(plan);
        assert!(matches!(refusal(target.plan.transport(0), 2), SpdkError::NoNamespace(2)));
        assert!(matches!(refusal(target.plan.transport(1), 1), SpdkError::Format));
        for absent in [target.plan.transport(2), target.plan.transport(0) + "x"] {
            let message = refusal(absent, 1).to_string();
            assert!(message.starts_with("could not connect to the controller"), "{message}");
        }
        flush(&mut open(&config(&target))).unwrap();
    });
}
