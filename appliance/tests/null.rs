//! The appliance on `net_null`, which floods its loop with meaningless frames.

use rustix::process::{Pid, Signal, kill_process};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

fn appliance(folder: &Path, config: &str) -> Command {
    std::fs::write(folder.join("secret"), "ab".repeat(32)).unwrap();
    std::fs::write(folder.join("appliance.toml"), config).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_appliance"));
    command.arg("--config").arg(folder.join("appliance.toml"));
    command.env("RUNTIME_DIRECTORY", folder).env_remove("BIDCAST_LOG").stderr(Stdio::piped());
    command
}

fn request(address: &str, path: &str) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: a\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

fn sum(metrics: &str, name: &str) -> f64 {
    let lines = metrics.lines().filter(|line| line.starts_with(name));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

#[test]
fn the_loop_counts_and_drops_frames_and_stops_on_sigterm() {
    let metrics = flood(include_str!("null.toml"));
    let received = sum(&metrics, "bidcast_port_received_frames_total");
    assert_eq!(sum(&metrics, "bidcast_frames_dropped_total"), received);
}

/// The driver has a queue for each core, and no rules to fill them by.
#[test]
fn a_second_core_passes_what_its_queue_brings_to_the_first() {
    let config = include_str!("null.toml").replace("[cluster]", "cores = 2\n[cluster]\nlanes = 2");
    assert!(sum(&flood(&config), "bidcast_frames_steered_total") > 0.0);
}

/// Runs the appliance until it serves, and returns its metrics.
fn flood(config: &str) -> String {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mut running = Running(appliance(folder.path(), config).spawn().unwrap());
    let mut log = BufReader::new(running.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let address = log.find_map(|line| Some(line.split_once("http://")?.1.replace("/metrics", "")));
    let address = address.unwrap();
    assert!(log.any(|line| line.ends_with("serving")));

    let mut scrapes = (0..10_000).map(|_| request(&address, "/metrics"));
    let is_serving = |metrics: &str| sum(metrics, "bidcast_takes_puts") == 1.0;
    let metrics = scrapes
        .find(|it| is_serving(it) && sum(it, "bidcast_port_received_frames_total") > 1e4)
        .unwrap();
    assert!(metrics.contains("\nbidcast_chunks_stored_total 0\n"));
    assert!(request(&address, "/").starts_with("HTTP/1.1 404"));

    kill_process(Pid::from_child(&running.0), Signal::TERM).unwrap();
    assert!(log.last().unwrap().ends_with("stopped"));
    assert!(running.0.wait().unwrap().success());

    let other_cluster = appliance(folder.path(), &config.replace("0011", "ffff")).output().unwrap();
    assert_eq!(other_cluster.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&other_cluster.stderr).contains("cluster 0011"));
    metrics
}

#[test]
fn a_wrong_configuration_exits_with_2_and_touches_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let healing = |line: &str| format!("{}\n[healing]\n{line}\n", include_str!("null.toml"));
    for (config, words) in [
        (include_str!("null.toml").replace("mtu", "mut"), "unknown field `mut`"),
        (healing("repair_speed = '1GiB'"), "unknown field `repair_speed`"),
        (healing("repair_rate = 0"), "[healing]: repair_rate must be at least 1 MiB"),
        (healing("repair_rate = 'fast'"), "repair_rate"),
        (healing("repair_delay = -1"), "repair_delay"),
        (healing("repair_delay = '5 parsecs'"), "repair_delay"),
        (healing("scrub_interval = '10ms'"), "[healing]: scrub_interval must be at least 1s"),
        (healing("scrub_interval = true"), "scrub_interval"),
        (healing("gc_interval = 0"), "[healing]: gc_interval must be at least 1s"),
        (healing("gc_interval = ''"), "gc_interval"),
    ] {
        let output = appliance(folder.path(), &config).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && message.contains(words), "{words}: {message}");
        assert!(!folder.path().join("store").exists());
    }
}
