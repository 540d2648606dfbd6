//! The Bidcast storage daemon.
#![forbid(unsafe_code)]

mod config;
mod core;
mod device;
mod metrics;

use anyhow::{Context, Result};
use clap::Parser;
use config::Config;
use signal_hook::consts::{SIGINT, SIGTERM};
use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

/// Runs one storage node of a Bidcast cluster, until SIGTERM.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The configuration, in TOML
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Check the configuration and exit
    #[arg(long)]
    check: bool,
    /// The least important messages to log: error, warn, info, debug or trace
    #[arg(long, env = "BIDCAST_LOG", default_value = "info", value_name = "LEVEL")]
    log: tracing::Level,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let config = match Config::load(&arguments.config) {
        Ok(config) => config,
        Err(error) => {
            eprintln!("error: {}: {error:#}", arguments.config.display());
            return ExitCode::from(2);
        }
    };
    if arguments.check {
        println!("{config}");
        return ExitCode::SUCCESS;
    }
    let logs = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(arguments.log);
    logs.with_ansi(std::io::stderr().is_terminal()).init();
    match run(config) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(config: Config) -> Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, stop.clone()).context("can't catch signals")?;
    }
    tracing::info!("starting {config}");
    // Its thread starts before DPDK pins this one, which later threads would inherit.
    let scrapes = metrics::serve(config.metrics_listen)?;
    core::Core::start(config)?.run(&stop, &scrapes)?;
    tracing::info!("stopped");
    Ok(())
}
