//! Measures random reads through [`SpdkDevice`] and through `spdk_nvme_perf`, in turns, on one
//! NVMe/TCP target on loopback. Its disk has no medium, so none hides the initiator's cost.
//!
//! It needs two CPUs, and SPDK's `nvmf_tgt` and `spdk_nvme_perf` on `PATH`.

#[path = "../tests/spdk/target.rs"]
mod target;

use anyhow::{Context, Result, bail, ensure};
use bidcast_fastpath::dpdk::{Eal, EalConfig};
use rustix::thread::{CpuSet, sched_getaffinity};
use serde_json::json;
use spdk_store::Device;
use spdk_store::device::spdk::{Controller, ControllerConfig, DmaMemory, SpdkDevice};
use spdk_store::device::{Command, Tag, Transfer};
use std::net::{Ipv4Addr, TcpListener};
use std::time::{Duration, Instant};
use target::{Disk, Plan};

/// The size of a read, and the reads in flight.
const LOADS: [(usize, u64); 4] = [(4 << 10, 1), (4 << 10, 32), (128 << 10, 8), (1 << 20, 4)];
const ROUNDS: usize = 9;
const PERIOD: Duration = Duration::from_secs(1);

fn main() -> Result<()> {
    let loads = match Vec::from_iter(std::env::args().skip(1)).as_slice() {
        [] => LOADS.to_vec(),
        [bytes, depth] => vec![(bytes.parse()?, depth.parse()?)],
        _ => bail!("usage: spdk_reads [BYTES DEPTH]"),
    };
    let allowed = sched_getaffinity(None)?;
    let mut cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
    let (target_cpu, cpu) = cpus.next().zip(cpus.next()).context("this needs two CPUs")?;
    let folder = tempfile::tempdir()?;
    let params = json!({"block_size": 4096, "num_blocks": 1 << 20});
    let first_port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
    let target = Plan {
        folder: folder.path().into(),
        disks: vec![Disk { method: "bdev_null_create", params, ..Disk::default() }],
        first_port,
        cpu: Some(target_cpu),
        beside_pid: None,
    }
    .start();
    Eal::init(&EalConfig { cpu: Some(cpu), ..EalConfig::default() })?;
    let config = ControllerConfig::new(target.plan.transport(0).parse()?);

    println!("Reads a second, the median of {ROUNDS} rounds of {PERIOD:?}");
    println!(
        "{:>9} {:>6} {:>15} {:>9} {:>6}",
        "size", "depth", "spdk_nvme_perf", "Bidcast", "ratio"
    );
    for (bytes, depth) in loads {
        let (mut theirs, mut ours) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            theirs.push(measure_perf(&target.plan, cpu, bytes, depth)?);
            let device = Controller::open(&config)?.take_queue().context("there is no queue")?;
            ours.push(measure_device(device, bytes, depth)?);
        }
        let (theirs, ours, kib) = (median(theirs), median(ours), bytes >> 10);
        println!(
            "{kib:>5} KiB {depth:>6} {theirs:>15.0} {ours:>9.0} {:>5.0}%",
            100.0 * ours / theirs
        );
    }
    Ok(())
}

/// Keeps `depth` reads in flight, with the calls that a core's turn makes.
fn measure_device(mut device: SpdkDevice, bytes: usize, depth: u64) -> Result<f64> {
    let (mut random, places) = (fastrand::Rng::with_seed(1), device.size_bytes() / bytes as u64);
    let mut read = |memory: DmaMemory| {
        let offset = random.u64(..places) * bytes as u64;
        Command::Read(Transfer { offset, memory, range: 0..bytes })
    };
    for tag in 0..depth {
        let memory = device.allocate(bytes)?;
        device.submit(Tag(tag), read(memory));
    }
    let (began, now, mut reads) = (Instant::now(), Default::default(), 0);
    while began.elapsed() < PERIOD {
        while let Some(finished) = device.poll(now) {
            finished.result?;
            device.submit(finished.tag, read(finished.memory.context("a read has a buffer")?));
            reads += 1;
        }
        device.start(now);
    }
    Ok(f64::from(reads) / began.elapsed().as_secs_f64())
}

fn measure_perf(plan: &Plan, cpu: usize, bytes: usize, depth: u64) -> Result<f64> {
    let seconds = PERIOD.as_secs();
    let load =
        format!("-w randread -o {bytes} -q {depth} -t {seconds} -c [{cpu}] --no-huge -s 256");
    let output = std::process::Command::new("spdk_nvme_perf")
        .args(load.split(' '))
        .args(["-r", &plan.transport(0)])
        .env("RUNTIME_DIRECTORY", &plan.folder)
        .output()
        .context("can't run spdk_nvme_perf")?;
    ensure!(output.status.success(), "spdk_nvme_perf: {}", String::from_utf8_lossy(&output.stderr));
    let report = String::from_utf8_lossy(&output.stdout);
    let total = report.lines().find_map(|line| line.strip_prefix("Total")?.split_once(':'));
    let rate = total.and_then(|(_, figures)| figures.split_whitespace().next()?.parse().ok());
    rate.with_context(|| format!("spdk_nvme_perf printed no total:\n{report}"))
}

fn median(mut rates: Vec<f64>) -> f64 {
    rates.sort_by(f64::total_cmp);
    rates[rates.len() / 2]
}
