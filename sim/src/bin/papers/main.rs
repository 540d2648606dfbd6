//! Runs the experiments of the Replicast and NICE papers, and prints the figures beside theirs.

mod nice;
mod replicast;
mod table;

use clap::{Parser, Subcommand};
use serde_json::Value;
use table::Table;

/// Runs the experiments of the Replicast and NICE papers on the shipping code, in the simulator.
/// With no command, it runs them all.
#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    experiment: Option<Experiment>,
    /// The source of all chance
    #[arg(long, global = true, default_value_t = 0)]
    seed: u64,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Experiment {
    /// Replicast's tables: 90 initiators put chunks to 90 targets
    Replicast(replicast::Cells),
    /// Replicast-M's throughput for each target, at 90 targets and at more
    Scale {
        /// The larger cluster
        #[arg(long, default_value_t = replicast::MANY_TARGETS)]
        #[arg(value_parser = clap::value_parser!(u16).range(3..=1000))]
        targets: u16,
    },
    /// NICE's comparisons with primary-copy replication
    Nice,
}

fn main() {
    let Arguments { experiment, seed, json } = Arguments::parse();
    let all = [
        Experiment::Replicast(replicast::Cells::default()),
        Experiment::Nice,
        Experiment::Scale { targets: replicast::MANY_TARGETS },
    ];
    let experiments = experiment.map_or(all.into(), |it| vec![it]);
    let tables = experiments.into_iter().flat_map(|experiment| match experiment {
        Experiment::Replicast(cells) => vec![cells.run(seed)],
        Experiment::Scale { targets } => vec![replicast::scale(seed, targets)],
        Experiment::Nice => vec![nice::load(seed), nice::replicas(seed), nice::any_k(seed)],
    });
    if json {
        println!("{:#}", tables.map(Table::into_json).collect::<Value>());
    } else {
        tables.for_each(|table| table.print());
    }
}
