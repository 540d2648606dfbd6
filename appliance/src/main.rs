//! The Bidcast storage daemon.
#![forbid(unsafe_code)]

mod bell;
mod config;
mod controller;
mod core;
mod device;
mod metrics;
mod node;
mod offline;
mod switch;
mod uplink;

use anyhow::{Context, Result, anyhow};
use clap::{CommandFactory, Parser, Subcommand, error::ErrorKind};
use config::{Config, SwitchAlone};
use rustix::thread::{CpuSet, sched_getaffinity};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};

/// The CPUs that the process may use. It must be read before DPDK pins this thread.
static INITIAL_CPUS: LazyLock<Option<CpuSet>> = LazyLock::new(|| sched_getaffinity(None).ok());

/// Runs one storage node or switch of a Bidcast cluster until SIGTERM, or with a command prepares
/// or checks one.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The configuration, in TOML
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The least important messages to log: error, warn, info, debug or trace
    #[arg(long, global = true, env = "BIDCAST_LOG", default_value = "info", value_name = "LEVEL")]
    log: tracing::Level,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Check the configuration, and touch nothing
    Check,
    /// Print a client's configuration for this cluster, with its key
    ClientConfig,
    /// Make an empty store on the node's devices
    Format {
        /// Also if they are not blank. Whatever they hold is lost
        #[arg(long)]
        force: bool,
    },
    /// Read and verify a stopped node's store, and report what is in it. Exits with 1 on damage
    Fsck {
        /// Print the report as JSON
        #[arg(long)]
        json: bool,
        /// The store's files or block devices, in place of --config
        #[arg(value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
}

fn main() -> ExitCode {
    let Arguments { config, log, command } = Arguments::parse();
    LazyLock::force(&INITIAL_CPUS);
    let load = |path: PathBuf| load(&path).with_context(|| path.display().to_string());
    let (config, lone_switch) = match config.map(load).transpose() {
        Ok(loaded) => loaded.unwrap_or_default(),
        Err(error) => {
            eprintln!("error: {error:#}");
            return ExitCode::from(2);
        }
    };
    let logs = tracing_subscriber::fmt().with_writer(io::stderr).with_max_level(log);
    logs.with_ansi(io::stderr().is_terminal()).init();
    let print = |text: String| Ok(writeln!(io::stdout(), "{text}")?);
    let result = match (command, config) {
        (command, _) if let Some(switch) = lone_switch => match command {
            None => serve_switch(switch),
            Some(Command::Check) => print(switch.switch.to_string()),
            Some(_) => misuse("this command needs a store, and the file describes only a switch"),
        },
        (Some(Command::Fsck { json, paths }), config) if paths.is_empty() == config.is_some() => {
            offline::fsck(config.as_ref(), paths, json)
        }
        (Some(Command::Fsck { .. }), _) => misuse("fsck takes either --config FILE or paths"),
        (_, None) => misuse("--config FILE is needed"),
        (Some(Command::Check), Some(config)) => print(config.to_string()),
        (Some(Command::ClientConfig), Some(config)) => print(config.for_client()),
        (Some(Command::Format { force }), Some(config)) => offline::format(&config, force),
        (None, Some(config)) => serve(config),
    };
    result
        .inspect_err(|error| tracing::error!("{error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn misuse(message: &str) -> ! {
    Arguments::command().error(ErrorKind::MissingRequiredArgument, message).exit()
}

/// What the file describes: a storing node, or else a switch alone.
fn load(path: &Path) -> Result<(Option<Config>, Option<SwitchAlone>)> {
    Ok(match SwitchAlone::load(path)? {
        Some(switch) => (None, Some(switch)),
        None => (Some(Config::load(path)?), None),
    })
}

/// The flag that a signal to stop sets.
fn catch_signals() -> Result<Arc<AtomicBool>> {
    let stop = Arc::new(AtomicBool::new(false));
    // A write past the limit on file size is to fail like any other, and not to end the process.
    for (signal, flag) in [(SIGTERM, &stop), (SIGINT, &stop), (SIGXFSZ, &Arc::default())] {
        signal_hook::flag::register(signal, flag.clone()).context("can't catch signals")?;
    }
    Ok(stop)
}

fn serve_switch(config: SwitchAlone) -> Result<()> {
    let stop = catch_signals()?;
    tracing::info!("starting {}", config.switch);
    let scrapes = metrics::serve(config.metrics_listen)?;
    switch::run_alone(config, &stop, &scrapes)?;
    tracing::info!("stopped");
    Ok(())
}

fn serve(config: Config) -> Result<()> {
    let stop = catch_signals()?;
    tracing::info!("starting {config}");
    // Its thread starts before DPDK pins this one, which later threads would inherit.
    let scrapes = metrics::serve(config.metrics_listen)?;
    node::run(config, &stop, &scrapes)?;
    tracing::info!("stopped");
    Ok(())
}

fn random<const BYTES: usize>() -> Result<[u8; BYTES]> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("can't get random bytes: {error}"))?;
    Ok(bytes)
}
