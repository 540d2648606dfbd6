//! Runs seeds of the simulator.

use bidcast_protocol::node::Event;
use clap::Parser;
use std::process::ExitCode;

/// Runs random clusters under loss, reordering, crashes and power loss, and checks each history.
#[derive(Parser)]
struct Arguments {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds to run
    #[arg(long, default_value_t = 1)]
    count: usize,
}

fn main() -> ExitCode {
    let Arguments { seed, count } = Arguments::parse();
    let (mut passed, mut failed, mut totals) = (0, 0, vec![0; Event::ALL.len()]);
    for seed in (seed..=u64::MAX).take(count) {
        match bidcast_sim::run(seed) {
            Ok(report) => {
                let bidcast_sim::Report { operations, unknown_outcomes, trace, .. } = report;
                println!(
                    "seed {seed}: {operations} operations, {unknown_outcomes} of unknown outcome, trace {trace:016x}"
                );
                report.events.iter().for_each(|&(event, count)| totals[event as usize] += count);
                passed += 1;
            }
            Err(violation) => {
                println!("seed {seed}: FAILED: {violation}");
                failed += 1;
            }
        }
    }
    for (event, total) in Event::ALL.iter().zip(totals) {
        println!("{total:>10}  {}", event.describe().1);
    }
    println!("{passed} passed, {failed} failed");
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
