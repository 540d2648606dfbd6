//! Targets that fail, stop, die and come back.

use crate::support::*;
use crate::target::Target;
use rustix::process::Signal;
use serde_json::json;
use spdk_store::Device;
use spdk_store::device::spdk::{Controller, ControllerConfig};
use spdk_store::device::{Command, Tag};
use std::io::ErrorKind;
use std::time::{Duration, Instant};

const TIMEOUT: Duration = Duration::from_secs(3);

pub fn impatient(target: &Target) -> ControllerConfig {
    ControllerConfig { timeout: TIMEOUT, ..config(target) }
}

#[test]
fn a_failed_flush_is_not_made_good_by_the_next() {
    isolated(|folder| {
        let mut plan = plan(folder, &[4096]);
        plan.disks[0].fails_once = Some("flush");
        let target = start(plan);
        let mut device = open(&config(&target));
        // This target would accept a write with force unit access, and flush nothing.
        assert!(write_durably(&mut device, 0, &[1; 4096]).is_err());
        assert!(flush(&mut device).is_err());
        read(&mut device, 0, 4096).unwrap();
        drop(device);
        flush(&mut open(&config(&target))).unwrap();
    });
}

#[test]
fn a_failed_piece_fails_its_write() {
    isolated(|folder| {
        let mut plan = plan(folder, &[4096]);
        plan.disks[0].fails_once = Some("write");
        let target = start(plan);
        let error = write(&mut open(&config(&target)), 0, &bytes(1, 1 << 20)).unwrap_err();
        assert!(error.to_string().contains("answered with status"), "{error}");
    });
}

#[test]
fn a_stopped_target_gives_time_outs_and_no_acknowledgement() {
    isolated(|folder| {
        let target = start(plan(folder, &[4096]));
        let mut controller =
            Controller::open(&ControllerConfig { queues: 2, ..impatient(&target) }).unwrap();
        let [mut writer, mut reader] = [(); 2].map(|()| controller.take_queue().unwrap());
        write_durably(&mut writer, 0, &[1; 4096]).unwrap();

        signal(&target.child, Signal::STOP);
        let began = Instant::now();
        let command = Command::WriteDurably(transfer(&mut writer, 4096, &[2; 4096]));
        writer.submit(Tag(0), command);
        writer.submit(Tag(1), Command::Flush);
        for _ in 0..2 {
            assert_eq!(writer.wait().unwrap().result.unwrap_err().kind(), ErrorKind::TimedOut);
        }
        assert!((TIMEOUT / 2..TIMEOUT * 5).contains(&began.elapsed()));
        assert_eq!(read(&mut reader, 0, 4096).unwrap_err().kind(), ErrorKind::TimedOut);

        signal(&target.child, Signal::CONT);
        until("the controller", || read(&mut writer, 0, 4096).is_ok_and(|it| it == [1; 4096]));
        assert!(flush(&mut writer).is_err() && write(&mut writer, 4096, &[3; 4096]).is_err());
        write_durably(&mut reader, MIB, &[4; 4096]).unwrap();
    });
}

#[test]
fn a_killed_target_fails_what_it_was_sent() {
    isolated(|folder| {
        let target = start(plan(folder, &[4096]));
        let mut device = open(&config(&target));
        signal(&target.child, Signal::STOP);
        let command = Command::WriteDurably(transfer(&mut device, 0, &bytes(1, 1 << 20)));
        device.submit(Tag(0), command);
        device.start(Default::default());
        let (plan, began) = (target.plan.clone(), Instant::now());
        drop(target);
        assert!(device.wait().unwrap().result.is_err());
        assert!(began.elapsed() < Duration::from_secs(15), "it waited for the time-out");

        let _target = plan.start();
        until("the controller", || read(&mut device, 0, 4096).is_ok());
        assert!(flush(&mut device).is_err());
    });
}

#[test]
fn an_idle_device_outlives_its_target_but_takes_no_other_disk_for_its_own() {
    isolated(|folder| {
        let target = start(plan(folder, &[4096]));
        let (mut device, plan) = (open(&impatient(&target)), target.plan.clone());
        write_durably(&mut device, 0, &[1; 4096]).unwrap();
        drop(target);

        let mut other = plan.clone();
        other.disks[0].params["uuid"] = json!("00000000-0000-4000-8000-ffffffffffff");
        let other = other.start();
        assert!((0..2).all(|_| read(&mut device, 0, 4096).is_err()));
        drop(other);

        let _target = plan.start();
        until("the controller", || read(&mut device, 0, 4096).is_ok_and(|it| it == [1; 4096]));
        write_durably(&mut device, 0, &[2; 4096]).unwrap();
    });
}

#[test]
fn keep_alives_hold_an_idle_connection() {
    isolated(|folder| {
        let target = start(plan(folder, &[4096]));
        let mut device = open(&config(&target));
        write(&mut device, 0, &[1; 4096]).unwrap();
        // The target looks every 10 s for hosts that were silent for 10 s. A reset would fail the
        // flush.
        std::thread::sleep(Duration::from_secs(22));
        flush(&mut device).unwrap();
    });
}

#[test]
fn opening_and_closing_do_not_hang_on_a_stopped_target() {
    isolated(|folder| {
        let target = start(plan(folder, &[4096]));
        let device = open(&impatient(&target));
        signal(&target.child, Signal::STOP);
        let began = Instant::now();
        drop(device);
        let message = Controller::open(&impatient(&target)).err().unwrap().to_string();
        assert!(message.contains("does not answer"), "{message}");
        assert!(began.elapsed() < TIMEOUT * 10);
    });
}
