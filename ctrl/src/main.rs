//! The Bidcast command line.

mod dev;

use clap::{Parser, Subcommand};
use std::process::ExitCode;

#[derive(Parser)]
struct Arguments {
    /// Print one JSON value on standard output
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Run a cluster on this machine
    #[command(subcommand)]
    Dev(dev::Command),
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let Some(Command::Dev(command)) = arguments.command else {
        println!("{}", dev::default_client_config().display());
        return ExitCode::SUCCESS;
    };
    let ready = |config: &std::path::Path| {
        Ok(match config.with_file_name("node1").join("store").exists() {
            true => dev::Readiness::Ready,
            false => dev::Readiness::Waiting("node 1 has no store".into()),
        })
    };
    match dev::run(command, arguments.json, &ready) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(if error.is::<dev::UsageError>() { 2 } else { 1 })
        }
    }
}
