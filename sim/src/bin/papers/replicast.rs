//! Replicast's tables, and its claim to scale.

use crate::table::{Table, rounded};
use bidcast_protocol::time::Rate;
use bidcast_sim::papers::replicast::{Protocol, Trial};
use clap::builder::PossibleValuesParser as OneOf;
use clap::{Args, value_parser};

const TARGETS: u16 = 90;
pub const MANY_TARGETS: u16 = 900;

const PROTOCOLS: [(&str, Protocol); 3] = [
    ("hashing", Protocol::ConsistentHashing),
    ("replicast-m", Protocol::ReplicastM),
    ("replicast-h", Protocol::ReplicastH),
];

/// Tables 2 and 3 of the paper: the drive's MB/s, the chunk's KiB, and the chunks a second of each
/// of [`PROTOCOLS`].
const PUBLISHED: [(u32, u32, [u32; 3]); 6] = [
    (400, 16, [536_950, 635_750, 525_100]),
    (400, 128, [58_400, 80_700, 73_400]),
    (400, 1024, [6_733, 8_067, 8_000]),
    (1000, 16, [918_500, 907_400, 632_200]),
    (1000, 128, [108_900, 176_000, 127_900]),
    (1000, 1024, [13_475, 19_850, 16_075]),
];

/// The cells to run, and how.
#[derive(Args, Default)]
pub struct Cells {
    /// Only this protocol
    #[arg(long, value_parser = OneOf::new(PROTOCOLS.map(|it| it.0)))]
    protocol: Option<String>,
    /// Only drives of this many MB/s
    #[arg(long, value_parser = OneOf::new(["400", "1000"]))]
    drive: Option<String>,
    /// Only chunks of this many KiB
    #[arg(long, value_parser = OneOf::new(["16", "128", "1024"]))]
    chunk: Option<String>,
    /// The chunks that an initiator keeps under way, if not the paper's one
    #[arg(long, value_parser = value_parser!(u8).range(1..=4))]
    depth: Option<u8>,
    /// How long to measure, in the times that a drive takes for three chunks
    #[arg(long, value_parser = value_parser!(u32).range(1..=500))]
    rounds: Option<u32>,
}

impl Cells {
    pub fn run(&self, seed: u64) -> Table {
        let (depth, mut rows) = (self.depth.unwrap_or(1).into(), Vec::new());
        for (drive, chunk, published) in PUBLISHED {
            for ((name, protocol), published) in PROTOCOLS.into_iter().zip(published) {
                if !(admits(&self.protocol, name)
                    && admits(&self.drive, drive)
                    && admits(&self.chunk, chunk))
                {
                    continue;
                }
                let trial = trial(seed, drive, chunk);
                let rounds = self.rounds.unwrap_or(trial.rounds);
                let outcome = Trial { protocol, depth, rounds, ..trial }.run();
                rows.push(vec![
                    drive.into(),
                    chunk.into(),
                    name.into(),
                    rounded(outcome.chunks_per_second, 0),
                    published.into(),
                    rounded(100.0 * outcome.chunks_per_second / f64::from(published), 0),
                    rounded(100.0 * outcome.utilisation, 0),
                    rounded(1e6 * outcome.latency.as_secs_f64(), 0),
                ]);
            }
        }
        Table {
            name: "replicast",
            title: format!("{TARGETS} initiators with {depth} under way each, {TARGETS} targets"),
            columns: "drive_mb_s chunk_kib protocol chunks_s paper of_paper_pct drives_pct latency_us",
            rows,
        }
    }
}

pub fn scale(seed: u64, many: u16) -> Table {
    let each = |targets: u16| {
        Trial { targets, rounds: 32, ..trial(seed, 1000, 128) }.run().chunks_per_second
            / f64::from(targets)
    };
    let (few_each, many_each) = (each(TARGETS), each(many));
    let row = |targets: u16, each: f64| {
        let share = rounded(100.0 * each / few_each, 1);
        vec![targets.into(), rounded(each * f64::from(targets), 0), rounded(each, 0), share]
    };
    Table {
        name: "scale",
        title:
            "Replicast-M with 128 KiB chunks, 1,000 MB/s drives and an initiator for each target"
                .into(),
        columns: "targets chunks_s chunks_s_each of_first_pct",
        rows: vec![row(TARGETS, few_each), row(many, many_each)],
    }
}

fn trial(seed: u64, drive_mb_s: u32, chunk_kib: u32) -> Trial {
    Trial {
        seed,
        protocol: Protocol::ReplicastM,
        targets: TARGETS,
        drive: Rate(u64::from(drive_mb_s) * 1_000_000),
        chunk_bytes: chunk_kib << 10,
        depth: 1,
        // Large chunks take long to simulate.
        rounds: if chunk_kib > 128 { 32 } else { 100 },
    }
}

fn admits(only: &Option<String>, value: impl ToString) -> bool {
    only.as_ref().is_none_or(|it| *it == value.to_string())
}
