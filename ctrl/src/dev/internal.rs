//! The hidden subcommands. `ctrl` runs itself again to do, in a fresh process with one thread,
//! what would otherwise need unsafe code between `fork` and `exec`.

use super::namespace::Namespace;
use super::wiring::End;
use super::{broker, fabric};
use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use rustix::io::{FdFlags, fcntl_setfd};
use std::ffi::{CStr, OsString};
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// What a keeper prints once its namespace is set up.
pub const READY: &str = "ready\n";
/// Where socket activation puts the first listener.
const FIRST_LISTENER: RawFd = 3;

/// What the new process is to become.
#[derive(Debug, Subcommand)]
pub enum Role {
    /// Build the switch's namespace, and keep it
    Switch { mtu: u16, cables: Vec<String> },
    /// Build the client's namespace, and serve sockets from it in the working folder
    Client { switch_pid: u32, mtu: u16, cable: String },
    /// Become an appliance, with the listener on standard input as its metrics socket
    Appliance {
        switch_pid: u32,
        program: PathBuf,
        config: PathBuf,
        mtu: u16,
        /// The veths to make for it, in JSON
        veths: String,
    },
    /// Become a tool in a keeper's namespace
    Tool(Program),
    /// Become one that outlives this command
    Daemon(Program),
}

/// A program to run in a keeper's namespace.
#[derive(Debug, Args)]
pub struct Program {
    keeper_pid: u32,
    path: PathBuf,
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

impl Program {
    fn run(self) -> Result<()> {
        Namespace::of(self.keeper_pid).enter()?;
        replace_process(Command::new(self.path).args(self.arguments))
    }
}

/// A command that runs this executable in a role, even if its file was replaced meanwhile.
pub fn command(role: &str) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("ctrl").args(["dev", "internal", role]);
    command
}

/// Returns only on failure.
pub fn run(role: Role) -> Result<()> {
    match role {
        Role::Switch { mtu, cables } => {
            detach()?;
            fabric::create_switch(mtu, &cables)?;
            report_ready(c"bidcast-switch")?;
            loop {
                std::thread::park();
            }
        }
        Role::Client { switch_pid, mtu, cable } => {
            detach()?;
            fabric::create_client(Namespace::of(switch_pid), mtu, &cable)?;
            let listener = broker::listen()?;
            report_ready(c"bidcast-client")?;
            broker::serve(&listener)
        }
        Role::Appliance { switch_pid, program, config, mtu, veths } => {
            detach()?;
            let veths: Vec<(End, bool)> = serde_json::from_str(&veths)?;
            fabric::connect_veths(Namespace::of(switch_pid), &veths, mtu)?;
            Namespace::of(switch_pid).enter()?;
            become_appliance(&program, &config)
        }
        Role::Tool(program) => program.run(),
        Role::Daemon(program) => detach().and_then(|()| program.run()),
    }
}

/// Leaves the caller's session, and lets go of any pipes that the caller passed down.
fn detach() -> Result<()> {
    rustix::process::setsid().context("can't start a session")?;
    let inherited: Vec<RawFd> = std::fs::read_dir("/proc/self/fd")
        .context("can't list the open files")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .filter(|&descriptor| descriptor >= FIRST_LISTENER)
        .collect();
    for descriptor in inherited {
        // One of them was the listing's own, and is closed already.
        let _ = nix::unistd::close(descriptor);
    }
    Ok(())
}

/// Fails if the command that waits for this keeper is gone, so that none is left unrecorded.
fn report_ready(process_name: &CStr) -> Result<()> {
    rustix::thread::set_name(process_name)?;
    std::env::set_current_dir("/")?;
    io::stdout().write_all(READY.as_bytes()).context("nobody is waiting for this keeper")
}

fn become_appliance(program: &Path, config: &Path) -> Result<()> {
    let listener = io::stdin().as_fd().try_clone_to_owned()?;
    ensure!(listener.as_raw_fd() == FIRST_LISTENER, "descriptor {FIRST_LISTENER} is in use");
    fcntl_setfd(&listener, FdFlags::empty())?;
    replace_process(
        Command::new(program)
            .arg("--config")
            .arg(config)
            .env("LISTEN_FDS", "1")
            .env("LISTEN_PID", std::process::id().to_string())
            .env_remove("LISTEN_FDNAMES")
            .env_remove("LISTEN_FDS_FIRST_FD")
            .stdin(Stdio::null()),
    )
}

fn replace_process(command: &mut Command) -> Result<()> {
    Err(command.exec()).with_context(|| format!("can't run {}", command.get_program().display()))
}
