//! Times one core's loop on a port and a device in memory.

use bidcast_protocol::time::Duration;
use bidcast_sim::rig::{Load, Rig, Work, untimed};
use clap::Parser;

const KEYS: usize = 10_000;
const GETS: usize = 1_000_000;
const PUTS: usize = 100_000;
const CHUNKS: usize = 512;
const CHUNK_BYTES: u32 = 1 << 20;
const DEVICE_BYTES: usize = 1 << 30;
const RECORD_DEPTH: usize = 256;
const CHUNK_DEPTH: usize = 16;

/// Runs one node and the real initiator on this thread, joined by memory, and counts only the time
/// in the node's loop. Tags, checksums and hashes are on, and every answer is checked.
#[derive(Parser)]
struct Arguments {
    /// The times that everything is measured
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// The largest IP packet
    #[arg(long, default_value_t = 9000, value_parser = clap::value_parser!(u16).range(1500..=9000))]
    mtu: u16,
}

/// Operations a second: in all, and without the time that the device copies.
fn rate(rig: &mut Rig, load: &Load, work: (Work, usize), numbers: &[usize]) -> [f64; 2] {
    let (mut total, before) = (Duration::ZERO, rig.copying());
    load.run(rig, work, numbers, &mut |turn: &mut dyn FnMut()| {
        let began = std::time::Instant::now();
        turn();
        let elapsed = began.elapsed();
        total += elapsed;
        elapsed
    });
    [total, total - (rig.copying() - before)].map(|it| numbers.len() as f64 / it.as_secs_f64())
}

/// Each work, its unit and its figures.
fn round(mtu: u16) -> Vec<(String, &'static str, [f64; 2])> {
    let (mut rig, mut figures) = (Rig::new(1, mtu, DEVICE_BYTES), Vec::new());
    let mut random = fastrand::Rng::with_seed(1);
    let mut draw = |count| Vec::from_iter((0..count).map(|_| random.usize(..KEYS)));
    for size in [64, 1024] {
        let (load, all) = (Load::new(KEYS, size), Vec::from_iter(0..KEYS));
        load.run(&mut rig, (Work::PutRecord, RECORD_DEPTH), &all, &mut untimed);
        for (name, work, count) in [("put", Work::PutRecord, PUTS), ("get", Work::GetRecord, GETS)]
        {
            let figure =
                rate(&mut rig, &load, (work, RECORD_DEPTH), &draw(count)).map(|it| it / 1e6);
            figures.push((format!("{name} {size} bytes"), "million/s", figure));
        }
    }
    let (load, all) = (Load::new(CHUNKS, CHUNK_BYTES), Vec::from_iter(0..CHUNKS));
    for (name, work) in [("put", Work::PutChunk), ("get", Work::GetChunk)] {
        let rates = rate(&mut rig, &load, (work, CHUNK_DEPTH), &all);
        let gigabits = rates.map(|it| it * f64::from(CHUNK_BYTES) * 8.0 / 1e9);
        figures.push((format!("{name} 1 MiB chunks"), "Gb/s", gigabits));
    }
    figures
}

fn main() {
    let Arguments { rounds, mtu } = Arguments::parse();
    let rounds: Vec<_> = (0..rounds).map(|_| round(mtu)).collect();
    println!("One core, in-memory port and device, MTU {mtu}. Median (least to most).");
    println!("{:<29}{:<26}WITHOUT THE DEVICE'S COPY", "WORK", "IN ALL");
    for (row, (name, unit, _)) in rounds[0].iter().enumerate() {
        let [all, without] = [0, 1].map(|column| {
            let mut sorted: Vec<_> = rounds.iter().map(|round| round[row].2[column]).collect();
            sorted.sort_by(f64::total_cmp);
            let [median, least, most] =
                [sorted.len() / 2, 0, sorted.len() - 1].map(|at| sorted[at]);
            format!("{median:.2} ({least:.2} to {most:.2})")
        });
        println!("{:<29}{all:<26}{without}", format!("{name}, {unit}"));
    }
}
