//! The Bidcast command line.
#![forbid(unsafe_code)]

mod bench;
mod bucket;
mod chores;
mod dev;
mod exit;
mod inspect;
mod location;
mod node;
mod output;
mod recover;
mod remove;
mod status;
mod switch;
mod transfer;
mod transport;
mod workers;

use anyhow::Result;
use bidcast_client::Config;
use clap::{Args, Parser, Subcommand};
use std::path::PathBuf;
use std::process::ExitCode;

/// Stores objects in a Bidcast cluster, and manages it.
///
/// Exit status: 0 done, 1 failed, 2 wrong usage or configuration, 3 not found, 4 condition not met.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(flatten)]
    global: Global,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
struct Global {
    /// The client configuration [default: $BIDCAST_CONFIG, ~/.config/bidcast/client.toml, the dev
    /// cluster's]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print one JSON value on standard output
    #[arg(long, global = true)]
    json: bool,
    /// The way to the cluster
    #[arg(long, global = true, value_enum, default_value_t, value_name = "WAY")]
    transport: transport::Choice,
}

impl Global {
    fn config(&self) -> Result<Config> {
        Ok(Config::find(self.config.as_deref())?)
    }
}

#[derive(Subcommand)]
enum Command {
    /// Create, remove or list buckets
    #[command(subcommand)]
    Bucket(bucket::Command),
    /// Store a file, standard input or a folder
    Put(transfer::Put),
    /// Read an object, a range of one, or a folder of them
    Get(transfer::Get),
    /// List the keys that start with a prefix
    Ls(inspect::Ls),
    /// Describe an object, and show which nodes hold it
    Stat(inspect::Stat),
    /// Delete an object, or a folder of them
    Rm(remove::Rm),
    /// Show the cluster's health and each node's state
    Status,
    /// List, add, drain or remove nodes
    #[command(subcommand)]
    Node(node::Command),
    /// Show the partitions
    #[command(subcommand)]
    Partition(node::Partitions),
    /// Show where a key belongs: its nodes, and its virtual addresses and rules if it has any
    Locate(switch::Locate),
    /// Show the switches that the cluster programs
    #[command(subcommand)]
    Switch(switch::Command),
    /// Check every stored copy against its checksum, and mend what is damaged
    Scrub(chores::Options),
    /// Free the space of deleted, overwritten and abandoned objects
    Gc(chores::Options),
    /// Carry on from one node's data, after more disks were lost than the cluster survives
    Recover(recover::Recover),
    /// Measure puts, gets or a YCSB workload
    Bench(bench::Bench),
    /// Run a cluster on this machine
    #[command(subcommand)]
    Dev(dev::Command),
}

fn main() -> ExitCode {
    let Arguments { global, command } = Arguments::parse();
    let result = match command {
        Command::Bucket(command) => command.run(&global),
        Command::Put(put) => put.run(&global),
        Command::Get(get) => get.run(&global),
        Command::Ls(ls) => ls.run(&global),
        Command::Stat(stat) => stat.run(&global),
        Command::Rm(rm) => rm.run(&global),
        Command::Status => status::run(&global),
        Command::Node(command) => command.run(&global),
        Command::Partition(node::Partitions::Ls) => node::partitions(&global),
        Command::Locate(locate) => locate.run(&global),
        Command::Switch(command) => command.run(&global),
        Command::Scrub(options) => chores::scrub(&global, &options),
        Command::Gc(options) => chores::collect(&global, &options),
        Command::Recover(recover) => recover.run(&global),
        Command::Bench(bench) => bench.run(&global),
        Command::Dev(command) => dev::run(command, global.json, &status::readiness),
    };
    result.map_or_else(|error| exit::report(&error), |()| ExitCode::SUCCESS)
}
