//! SPDK's NVMe/TCP target, `nvmf_tgt`, on loopback.

use serde_json::{Value, json};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(60);

/// What is behind a namespace.
#[derive(Clone, Default)]
pub struct Disk {
    /// The call of SPDK's that makes it.
    pub method: &'static str,
    pub params: Value,
    /// The kind of command, such as `flush`, whose first one fails.
    pub fails_once: Option<&'static str>,
    /// A file of the reservations that it starts with.
    pub reservations: Option<PathBuf>,
}

/// How to start a target.
#[derive(Clone)]
pub struct Plan {
    /// Where its configuration and its log go.
    pub folder: PathBuf,
    /// Each gets a subsystem and a port of its own.
    pub disks: Vec<Disk>,
    pub first_port: u16,
    /// The CPU to poll on. Without one, the target sleeps between commands.
    pub cpu: Option<usize>,
    /// A process in the network namespace to listen in, if that is not this one's.
    pub beside_pid: Option<u64>,
}

/// A running target, which is killed when this is dropped.
pub struct Target {
    pub plan: Plan,
    pub child: Child,
}

impl Plan {
    pub fn transport(&self, disk: usize) -> String {
        let (port, nqn) = (self.port(disk), nqn(disk));
        format!("trtype:TCP adrfam:IPv4 traddr:127.0.0.1 trsvcid:{port} subnqn:{nqn}")
    }

    /// Returns once every disk is served.
    pub fn start(self) -> Target {
        let (config, log) = (self.folder.join("target.json"), self.folder.join("target.log"));
        fs::write(&config, self.config().to_string()).unwrap();
        let mut command = Command::new(self.beside_pid.map_or("nvmf_tgt", |_| "nsenter"));
        if let Some(pid) = self.beside_pid {
            command.args([&format!("--net=/proc/{pid}/ns/net"), "nvmf_tgt"]);
        }
        command.args(["--no-huge", "--mem-size=512", "--no-pci", "--no-rpc-server"]);
        command.args(["--disable-cpumask-locks", "--num-trace-entries=0", "--limit-coredump"]);
        match self.cpu {
            Some(cpu) => command.arg(format!("--lcores=0@{cpu}")),
            None => command.args(["--interrupt-mode", &format!("--lcores=0@({})", allowed_cpus())]),
        };
        let output = File::create(&log).unwrap();
        command.arg("--config").arg(config).env("RUNTIME_DIRECTORY", &self.folder);
        let child = command.stdout(output.try_clone().unwrap()).stderr(output).spawn();
        let mut target = Target { child: child.expect("nvmf_tgt must be on PATH"), plan: self };
        target.wait_until_listening(&log);
        target
    }

    fn port(&self, disk: usize) -> usize {
        usize::from(self.first_port) + disk
    }

    fn config(&self) -> Value {
        let call = |method: &str, params: Value| json!({"method": method, "params": params});
        let mut disks = Vec::new();
        let mut exports = vec![call("nvmf_create_transport", json!({"trtype": "TCP"}))];
        for (index, disk) in self.disks.iter().enumerate() {
            let (nqn, port) = (nqn(index), self.port(index).to_string());
            let (mut name, mut params) = (format!("disk{index}"), disk.params.clone());
            params["name"] = json!(name);
            disks.push(call(disk.method, params));
            if let Some(kind) = disk.fails_once {
                disks.push(call("bdev_error_create", json!({"base_name": name})));
                name = format!("EE_{name}");
                let fault = json!({"name": name, "io_type": kind, "error_type": "failure"});
                disks.push(call("bdev_error_inject_error", fault));
            }
            let mut namespace = json!({"bdev_name": name});
            if let Some(file) = &disk.reservations {
                namespace["ptpl_file"] = json!(file);
            }
            let address =
                json!({"trtype": "TCP", "adrfam": "IPv4", "traddr": "127.0.0.1", "trsvcid": port});
            exports.extend([
                call("nvmf_create_subsystem", json!({"nqn": nqn, "allow_any_host": true})),
                call("nvmf_subsystem_add_ns", json!({"nqn": nqn, "namespace": namespace})),
                call("nvmf_subsystem_add_listener", json!({"nqn": nqn, "listen_address": address})),
            ]);
        }
        json!({"subsystems": [
            {"subsystem": "bdev", "config": disks},
            {"subsystem": "nvmf", "config": exports},
        ]})
    }
}

impl Target {
    fn wait_until_listening(&mut self, log: &Path) {
        let last =
            format!("Listening on 127.0.0.1 port {}", self.plan.port(self.plan.disks.len() - 1));
        let began = Instant::now();
        loop {
            let text = fs::read_to_string(log).unwrap();
            if text.contains(&last) {
                return;
            }
            let is_alive = self.child.try_wait().unwrap().is_none();
            assert!(is_alive && began.elapsed() < PATIENCE, "the target did not start:\n{text}");
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

fn nqn(disk: usize) -> String {
    format!("nqn.2026-01.test.bidcast:disk{disk}")
}

/// The CPUs that this process may run on, as in `0-3,8`.
pub fn allowed_cpus() -> String {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    status.lines().find_map(|it| it.strip_prefix("Cpus_allowed_list:")).unwrap().trim().into()
}
