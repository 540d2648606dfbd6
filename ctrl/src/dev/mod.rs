//! `ctrl dev`: a whole cluster on one machine, in network namespaces with no route out.
//!
//! Two keeper processes hold the namespaces. The switch's has the switches and the appliances; the
//! client's has the link `client0`, and its keeper hands out sockets made there. No process
//! supervises the others: each command reads the cluster's folder, acts and exits.

mod add;
mod broker;
mod changes;
mod cluster;
mod config_files;
mod config_text;
mod fabric;
mod faults;
mod flags;
mod folder;
mod info;
mod internal;
mod log;
mod memif;
mod namespace;
mod node;
mod ovs;
mod process;
mod settings;
mod switch;
mod tree;
mod up;
mod wiring;

use crate::exit::usage;
use anyhow::Result;
use bidcast_protocol::ids::NodeId;
use clap::{Args, Subcommand};
use cluster::Cluster;
use faults::Cut;
use folder::Folder;
use std::path::{Path, PathBuf};

/// The subcommands of `ctrl dev`.
#[derive(Debug, Subcommand)]
pub enum Command {
    /// Start a new or a used cluster, and wait until it is healthy
    Up {
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        flags: flags::Flags,
    },
    /// Show the cluster's nodes, processes and files
    Info(Place),
    /// Stop everything, and keep the data
    Down(Place),
    /// Join one more node, and wait until it has its share
    Add {
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        flags: add::Flags,
    },
    /// End a node with SIGKILL
    Kill(Target),
    /// Start a dead node, with a blank store if its own is gone
    Start(Target),
    /// Freeze a node with SIGSTOP
    Pause(Target),
    /// Let a paused node go on, with SIGCONT
    Resume(Target),
    /// Cut a node off from the others and from the client
    Isolate(Target),
    /// Drop all that one node sends to another, and nothing in the other direction
    Cut {
        /// The sender's number
        from: u16,
        /// The receiver's number
        to: u16,
        #[command(flatten)]
        place: Place,
    },
    /// End a node's isolation, and the cuts from and to it
    Heal(Target),
    /// Drop a share of the frames on every link, at random
    Loss {
        /// From 0, which ends the loss, to 100
        #[arg(value_parser = faults::parse_percent, allow_negative_numbers = true)]
        percent: f64,
        #[command(flatten)]
        place: Place,
    },
    /// Pull the cable between two neighbours of a ring
    Unplug(Cable),
    /// Put a pulled cable back
    Plug(Cable),
    /// Kill the switches and start them with empty tables; in a ring, they are the nodes
    RestartSwitches(Place),
    /// The first step of each process that the other commands start
    #[command(subcommand, hide = true)]
    Internal(internal::Role),
}

/// Which cluster a command is for.
#[derive(Debug, Args)]
pub struct Place {
    /// The cluster's folder [default: ~/.local/state/bidcast/dev]
    #[arg(long, value_name = "FOLDER")]
    dir: Option<PathBuf>,
}

impl Place {
    fn folder(self) -> Result<Folder> {
        let dir = self.dir.or_else(bidcast_client::Config::default_dev_dir);
        Folder::at(&dir.ok_or_else(|| usage("HOME is not set, so pass --dir"))?)
    }
}

/// Which node a command is for.
#[derive(Debug, Args)]
pub struct Target {
    /// The node's number
    node: u16,
    #[command(flatten)]
    place: Place,
}

/// Which cable a command is for.
#[derive(Debug, Args)]
pub struct Cable {
    /// The node at one end, or 0 for Open vSwitch
    one: u16,
    /// The node at the other
    other: u16,
    #[command(flatten)]
    place: Place,
}

/// What `up` is told about the cluster that it waits for.
#[derive(Debug)]
pub enum Readiness {
    /// It is healthy and has the bucket `demo`.
    Ready,
    /// Not yet, for this reason, which is shown if time runs out.
    Waiting(String),
}

/// Examines the cluster that a client configuration names. An error ends `up` at once.
pub type ReadinessCheck<'a> = &'a dyn Fn(&Path) -> Result<Readiness>;

/// Runs a command.
///
/// Call it before the process starts a thread or opens a file: [`Command::Internal`] changes
/// namespaces and closes every descriptor but the standard three.
pub fn run(command: Command, json: bool, ready: ReadinessCheck<'_>) -> Result<()> {
    let cluster = match command {
        Command::Internal(role) => return internal::run(role),
        Command::Info(place) => return info::print(&Cluster::read(place.folder()?)?, json),
        Command::Up { place, flags } => {
            return info::print(&up::run(place.folder()?, &flags, ready)?, json);
        }
        Command::Down(place) => {
            let folder = place.folder()?;
            if folder.is_vacant()? {
                eprintln!("There is no dev cluster in {folder}, so nothing to stop");
                return if json { info::print_line("null") } else { Ok(()) };
            }
            let mut cluster = Cluster::lock(folder)?;
            if let Err(error) = changes::try_to_follow(&mut cluster) {
                eprintln!("warning: can't note which nodes were removed: {error:#}");
            }
            cluster.stop()?;
            eprintln!("The cluster is down; its data stays in {}", cluster.folder);
            cluster
        }
        Command::Add { place, flags } => add::run(place.folder()?, &flags)?,
        Command::Kill(target) => on_node(target, "is dead", node::kill)?,
        Command::Start(target) => on_node(target, "is running", node::start)?,
        Command::Pause(target) => on_node(target, "is paused", node::pause)?,
        Command::Resume(target) => on_node(target, "is running", node::resume)?,
        Command::Cut { from, to, place } => {
            let mut cluster = Cluster::lock(place.folder()?)?;
            let cut = Cut { from: cluster.node(from)?, to: cluster.node(to)? };
            if from == to {
                return Err(usage("a cut needs two different nodes"));
            }
            cluster.change_faults(|faults| faults.cuts.extend([cut]))?;
            eprintln!("Nothing from node {from} reaches node {to}");
            cluster
        }
        Command::Isolate(target) => on_node(target, "is isolated", |cluster, node| {
            cluster.change_faults(|faults| faults.isolated.extend([node]))
        })?,
        Command::Heal(target) => on_node(target, "is connected", |cluster, node| {
            cluster.change_faults(|faults| faults.heal(node))
        })?,
        Command::Unplug(cable) => on_cable(cable, false)?,
        Command::Plug(cable) => on_cable(cable, true)?,
        Command::RestartSwitches(place) => {
            let mut cluster = Cluster::lock(place.folder()?)?;
            switch::restart(&mut cluster)?;
            eprintln!("The switches have started afresh");
            cluster
        }
        Command::Loss { percent, place } => {
            let mut cluster = Cluster::lock(place.folder()?)?;
            cluster.change_faults(|faults| faults.loss_percent = percent)?;
            eprintln!("Every link loses {percent}% of its frames");
            cluster
        }
    };
    if json { info::print(&cluster, true) } else { Ok(()) }
}

fn on_cable(Cable { one, other, place }: Cable, is_plugged: bool) -> Result<Cluster> {
    let mut cluster = Cluster::lock(place.folder()?)?;
    switch::set_cable(&mut cluster, [one, other], is_plugged)?;
    eprintln!("The cable between {one} and {other} is {}", if is_plugged { "in" } else { "out" });
    Ok(cluster)
}

fn on_node(
    target: Target,
    outcome: &str,
    action: impl FnOnce(&mut Cluster, NodeId) -> Result<()>,
) -> Result<Cluster> {
    let mut cluster = Cluster::lock(target.place.folder()?)?;
    let node = cluster.node(target.node)?;
    action(&mut cluster, node)?;
    eprintln!("Node {node} {outcome}");
    Ok(cluster)
}
