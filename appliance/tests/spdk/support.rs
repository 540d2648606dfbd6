//! Namespaces, targets on files, and short ways to run a command on a device.

use crate::target::{Disk, Plan, Target};
use bidcast_fastpath::dpdk::{Eal, EalConfig};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use spdk_store::Device;
use spdk_store::device::spdk::{Controller, ControllerConfig, SpdkDevice};
use spdk_store::device::{Command, Finished, Tag, Transfer};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, fs, io, process, thread};

pub const MIB: u64 = 1 << 20;
pub const DISK_BYTES: u64 = 64 * MIB;
pub const APPLIANCE: &str = env!("CARGO_BIN_EXE_appliance");
/// Transfers start this far into their buffers.
pub const MARGIN: usize = 4096;
const PATIENCE: Duration = Duration::from_secs(120);

/// Runs `body`, with an empty folder, in a copy of this test that is started in new namespaces.
pub fn isolated(body: impl FnOnce(&Path)) {
    const FOLDER: &str = "BIDCAST_TEST_FOLDER";
    if let Some(folder) = env::var_os(FOLDER) {
        shell("ip link set lo up");
        tracing_subscriber::fmt().with_ansi(false).init();
        return body(folder.as_ref());
    }
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let output = process::Command::new("timeout")
        .args(["--foreground", "--signal=KILL", "400", "unshare", "--map-root-user", "--net"])
        .args(["--pid", "--mount-proc", "--kill-child"])
        .arg(env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
        .env(FOLDER, folder.path())
        .env("RUNTIME_DIRECTORY", folder.path())
        .env("PATH", format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap()))
        .output()
        .expect("these tests need timeout and unshare");
    let log = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    print!("{log}");
    assert!(
        output.status.success() && log.contains(" 1 passed"),
        "the test failed, or this machine allows no user namespace: {}",
        output.status
    );
}

/// Runs a program that must succeed, and returns what it printed.
pub fn output_of(command: &mut process::Command) -> Vec<u8> {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

pub fn shell(line: &str) {
    output_of(process::Command::new("sh").args(["-ec", line]));
}

/// `ctrl`, for the cluster whose `client.toml` is in `folder`.
pub fn ctrl(folder: &Path) -> process::Command {
    let program = Path::new(APPLIANCE).with_file_name("ctrl");
    assert!(program.exists(), "build ctrl first");
    let mut command = process::Command::new(program);
    command.env("BIDCAST_CONFIG", folder.join("client.toml"));
    command
}

/// A record, and an object of several chunks.
pub fn objects() -> [(&'static str, Vec<u8>); 2] {
    [("demo/small", bytes(1, 1000)), ("demo/large", bytes(2, 3_500_000))]
}

pub fn put_objects(folder: &Path) {
    let file = folder.join("object");
    for (key, value) in objects() {
        fs::write(&file, value).unwrap();
        output_of(ctrl(folder).arg("put").arg(&file).arg(key));
    }
}

pub fn check_objects(folder: &Path) {
    for (key, value) in objects() {
        assert!(output_of(ctrl(folder).args(["get", key])) == value, "{key} differs");
    }
}

#[track_caller]
pub fn until(what: &str, mut is_done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_done() {
        assert!(began.elapsed() < PATIENCE, "timed out waiting for {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

pub fn signal(child: &process::Child, signal: Signal) {
    kill_process(Pid::from_child(child), signal).unwrap();
    if signal == Signal::STOP {
        let tasks = || fs::read_dir(format!("/proc/{}/task", child.id())).unwrap().flatten();
        let state = |task: fs::DirEntry| fs::read_to_string(task.path().join("status")).unwrap();
        until("the process to stop", || tasks().map(state).all(|it| it.contains("(stopped)")));
    }
}

pub fn bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn disk_path(folder: &Path, disk: usize) -> PathBuf {
    folder.join(format!("disk{disk}"))
}

/// A target with a new file for each of the sector sizes.
pub fn plan(folder: &Path, sector_sizes: &[u32]) -> Plan {
    let disk = |(disk, sector_bytes): (usize, &u32)| {
        let path = disk_path(folder, disk);
        fs::File::create(&path).unwrap().set_len(DISK_BYTES).unwrap();
        let uuid = format!("00000000-0000-4000-8000-{:012}", disk + 1);
        let params =
            json!({"filename": path, "block_size": sector_bytes, "uuid": uuid, "fallocate": true});
        Disk { method: "bdev_aio_create", params, ..Disk::default() }
    };
    let disks = sector_sizes.iter().enumerate().map(disk).collect();
    Plan { folder: folder.into(), disks, first_port: 4420, cpu: None, beside_pid: None }
}

/// Starts a target, and then DPDK.
pub fn start(plan: Plan) -> Target {
    let target = plan.start();
    Eal::init(&EalConfig { memory_mib: 512, ..EalConfig::default() }).unwrap();
    target
}

pub fn config(target: &Target) -> ControllerConfig {
    ControllerConfig::new(target.plan.transport(0).parse().unwrap())
}

pub fn open(config: &ControllerConfig) -> SpdkDevice {
    Controller::open(config).unwrap().take_queue().unwrap()
}

pub fn transfer<D: Device>(device: &mut D, offset: u64, bytes: &[u8]) -> Transfer<D::Memory> {
    let mut memory = device.allocate(MARGIN + bytes.len()).unwrap();
    assert!(memory.as_ref().iter().all(|&byte| byte == 0));
    memory.as_mut()[MARGIN..].copy_from_slice(bytes);
    Transfer { offset, memory, range: MARGIN..MARGIN + bytes.len() }
}

/// Runs one command, and returns the bytes of its transfer.
pub fn run<D: Device>(device: &mut D, command: Command<D::Memory>) -> io::Result<Vec<u8>> {
    let has_memory = command.transfer().is_some();
    device.submit(Tag(u64::MAX), command);
    let Finished { tag, memory, result } = device.wait().unwrap();
    assert_eq!((tag, memory.is_some()), (Tag(u64::MAX), has_memory));
    result.map(|()| memory.map_or(Vec::new(), |it| it.as_ref()[MARGIN..].to_vec()))
}

pub fn read(device: &mut impl Device, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let command = Command::Read(transfer(device, offset, &vec![0xff; length]));
    run(device, command)
}

pub fn write(device: &mut impl Device, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let command = Command::Write(transfer(device, offset, bytes));
    run(device, command).map(drop)
}

pub fn write_durably(device: &mut impl Device, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let command = Command::WriteDurably(transfer(device, offset, bytes));
    run(device, command).map(drop)
}

pub fn flush(device: &mut impl Device) -> io::Result<()> {
    run(device, Command::Flush).map(drop)
}
