//! One owner at a time, on a target that anyone can connect to.

use crate::support::*;
use crate::target::Target;
use rustix::process::Signal;
use serde_json::json;
use spdk_store::device::spdk::{Controller, SpdkError};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

/// An appliance on a tap, with its store on the target.
struct Appliance {
    child: Child,
    log: PathBuf,
}

impl Appliance {
    fn start(folder: &Path, name: &str, target: &Target) -> Self {
        let store = format!("transport = '{}'", target.plan.transport(0));
        let config = include_str!("../null.toml")
            .replace("mtu = 9000", "mtu = 1500")
            .replace("\"null\"", &format!("'tap'\ninterface = '{name}'"))
            .replace("path = \"store\"\nsize = \"64MiB\"", &store);
        let (path, log) = (folder.join(name), folder.join(name).with_extension("log"));
        fs::write(&path, config).unwrap();
        fs::write(folder.join("secret"), "ab".repeat(32)).unwrap();
        let mut command = Command::new(APPLIANCE);
        command.arg("--config").arg(path).stderr(File::create(&log).unwrap());
        Self { child: command.spawn().unwrap(), log }
    }

    fn expect(&mut self, words: &str) {
        until(words, || {
            let has_ended = self.child.try_wait().unwrap().is_some();
            let log = fs::read_to_string(&self.log).unwrap();
            assert!(log.contains(words) || !has_ended, "{log}");
            log.contains(words)
        });
    }

    /// The time that all its threads have spent on a CPU.
    fn cpu_time(&self) -> Duration {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap().flatten();
        let lines = tasks.map(|task| fs::read_to_string(task.path().join("schedstat")).unwrap());
        lines.map(|it| Duration::from_nanos(it.split(' ').next().unwrap().parse().unwrap())).sum()
    }
}

#[test]
fn a_running_owner_is_not_displaced_and_one_that_stops_makes_way() {
    isolated(|folder| {
        let target = start(plan(folder, &[4096]));
        let mut device = open(&config(&target));
        assert!(matches!(Controller::open(&config(&target)), Err(SpdkError::InUse)));
        let mut second = Appliance::start(folder, "second", &target);
        second.expect("another running owner");
        assert_eq!(second.child.wait().unwrap().code(), Some(1));
        write_durably(&mut device, 0, &[0; 4096]).unwrap();

        drop(device);
        let began = Instant::now();
        flush(&mut open(&config(&target))).unwrap();
        assert!(began.elapsed() < Duration::from_secs(3), "it waited as for a crashed owner");
    });
}

#[test]
fn a_silent_owner_is_displaced_for_good() {
    isolated(|folder| {
        let target = start(plan(folder, &[4096]));
        let mut first = Appliance::start(folder, "first", &target);
        first.expect("serving");
        signal(&first.child, Signal::STOP);
        let mut device = open(&config(&target));
        signal(&first.child, Signal::CONT);
        first.expect("another owner has taken the namespace");
        write_durably(&mut device, 0, &[0; 4096]).unwrap();
    });
}

#[test]
fn a_reservation_that_is_not_bidcasts_is_left_alone() {
    isolated(|folder| {
        let (mut plan, file) = (plan(folder, &[4096]), folder.join("reservations"));
        let (disk, host) = (&mut plan.disks[0], "11111111-1111-4111-8111-111111111111");
        let reservation = json!({
            "ptpl": true, "rtype": 1, "crkey": 77, "bdev_uuid": disk.params["uuid"],
            "holder_uuid": host, "registrants": [{"rkey": 77, "host_uuid": host}],
        });
        fs::write(&file, reservation.to_string()).unwrap();
        disk.reservations = Some(file);
        let target = start(plan);
        assert!(matches!(Controller::open(&config(&target)), Err(SpdkError::Reserved(77))));
    });
}

#[test]
fn an_idle_appliance_sleeps() {
    isolated(|folder| {
        let target = plan(folder, &[4096]).start();
        let mut appliance = Appliance::start(folder, "idle", &target);
        appliance.expect("serving");
        let (before, period) = (appliance.cpu_time(), Duration::from_secs(3));
        std::thread::sleep(period);
        let share = (appliance.cpu_time() - before).div_duration_f64(period);
        println!("an idle appliance takes {:.2}% of a core", share * 100.0);
        assert!(share < 0.02);
        signal(&appliance.child, Signal::TERM);
        assert!(appliance.child.wait().unwrap().success());
    });
}
