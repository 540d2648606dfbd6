//! `ctrl dev up`: makes or opens a cluster, starts whatever is not running, and waits.

use super::cluster::{Cluster, State};
use super::faults::Cut;
use super::flags::Flags;
use super::folder::{self, Folder};
use super::log::Log;
use super::namespace::Tool;
use super::node::{self, Launches};
use super::process::Process;
use super::settings::{PortKind, Settings};
use super::{
    Readiness, ReadinessCheck, changes, config_files, internal, ovs, switch, usage, wiring,
};
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const READY_TIMEOUT: Duration = Duration::from_secs(60);
const READY_INTERVAL: Duration = Duration::from_millis(50);
/// How many appliances' logs are shown when time runs out.
const LOGS_SHOWN: usize = 3;

/// On failure, what this call started is stopped again.
pub fn run(folder: Folder, flags: &Flags, ready: ReadinessCheck<'_>) -> Result<Cluster> {
    let mut cluster = open(folder, flags)?;
    let was_running = cluster.switch().is_some();
    changes::try_to_follow(&mut cluster)?;
    let mut launches = Launches::default();
    let outcome = start(&mut cluster, &mut launches)
        .and_then(|()| wait_until_ready(&cluster, &mut launches, ready));
    if let Err(error) = outcome {
        let stopped = if was_running { launches.stop() } else { cluster.stop() };
        if let Err(error) = stopped {
            eprintln!("warning: while cleaning up: {error:#}");
        }
        return Err(error);
    }
    // Only now may it turn out that a node was removed while the folder wasn't told.
    changes::try_to_follow(&mut cluster)?;
    launches.0.retain(|it| wiring::is_node(it.node) && !cluster.settings.is_needed(it.node));
    launches.0.iter().for_each(|it| eprintln!("Stopping node {}, which was removed", it.node));
    launches.stop()?;
    Ok(cluster)
}

fn open(folder: Folder, flags: &Flags) -> Result<Cluster> {
    // Bad flags and missing programs are found before anything is written.
    let mut new = None;
    if folder.is_vacant()? {
        let settings = Settings::new(config_files::random_hex::<16>()?, flags)?;
        check_machine(&settings)?;
        folder::create(folder.path())?;
        new = Some(settings);
    }
    let lock = folder.lock()?;
    // Another `up` may have had the lock first.
    if let Some(settings) = new
        && folder.is_vacant()?
    {
        folder::write(&folder.file(folder::SETTINGS), &toml::to_string(&settings)?)?;
    }
    let cluster = Cluster::load(folder, Some(lock))?;
    let contradictions = cluster.settings.contradictions(flags);
    if !contradictions.is_empty() {
        return Err(usage(format!(
            "the cluster in {} has {}. For other settings choose another --dir, or run \
             `ctrl dev down` and delete the folder with its data",
            cluster.folder,
            contradictions.join("; "),
        )));
    }
    Ok(cluster)
}

fn check_machine(settings: &Settings) -> Result<()> {
    node::find_appliance()?;
    Tool::IP.find()?;
    let open_tun = || File::options().read(true).write(true).open("/dev/net/tun");
    if settings.port == PortKind::Tap {
        open_tun().context("--port tap needs /dev/net/tun")?;
    }
    if settings.switch.has_ovs() {
        ovs::TOOLS.iter().try_for_each(|tool| tool.find().map(drop))?;
        open_tun().context("Open vSwitch needs /dev/net/tun")?;
    }
    Ok(())
}

fn start(cluster: &mut Cluster, launches: &mut Launches) -> Result<()> {
    check_machine(&cluster.settings)?;
    config_files::prepare_client(&cluster.folder, &cluster.settings)?;
    let mtu = cluster.settings.mtu.to_string();
    if cluster.switch().is_none() {
        // Whatever outlived the switch's keeper is on a bridge that nothing new can join.
        cluster.stop()?;
        make_room(cluster)?;
        let cables = wiring::cables(&cluster.settings);
        start_keeper(cluster, internal::command("switch").arg(&mtu).args(cables), |state| {
            &mut state.switch_keeper
        })?;
    }
    if cluster.client_keeper().is_none() {
        let cable = wiring::client_cable(&cluster.settings).into();
        let arguments = [cluster.require_switch()?.keeper_pid.to_string(), mtu, cable];
        start_keeper(cluster, internal::command("client").args(arguments), |state| {
            &mut state.client_keeper
        })?;
    }
    // A cluster with a node that is cut off or paused would never be healthy.
    for node in &cluster.state.faults.isolated {
        eprintln!("Healing node {node}");
    }
    for Cut { from, to } in &cluster.state.faults.cuts {
        eprintln!("Healing the cut from node {from} to node {to}");
    }
    for (one, other) in &cluster.state.faults.unplugged {
        eprintln!("Plugging in the cable between {one} and {other}");
    }
    cluster.change_faults(|faults| {
        faults.unplugged.clear();
        faults.isolated.clear();
        faults.cuts.clear();
    })?;
    switch::start(cluster, launches)?;
    for node in cluster.settings.node_ids() {
        if cluster.settings.is_needed(node) {
            launches.revive(cluster, node)?;
        }
    }
    launches.connect_taps(cluster)
}

/// Replaces the spares that added nodes have taken, while nothing runs.
fn make_room(cluster: &mut Cluster) -> Result<()> {
    let room = cluster.settings.room_after(cluster.settings.last_node());
    if cluster.settings.needs_spares() && room > cluster.settings.room() {
        let before = cluster.settings.clone();
        cluster.settings.changes.room = Some(room);
        config_files::add_spares(&cluster.folder, &before, &cluster.settings)?;
        cluster.save_settings()?;
    }
    Ok(())
}

/// Starts a keeper, records it in its `slot`, and waits until its namespace is set up.
fn start_keeper(
    cluster: &mut Cluster,
    command: &mut Command,
    slot: fn(&mut State) -> &mut Option<Process>,
) -> Result<()> {
    let log = Log::open(cluster.folder.file(folder::KEEPER_LOG))?;
    let mut child = command
        .current_dir(cluster.folder.path())
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(log.writer()?)
        .spawn()
        .context("can't start a namespace's keeper")?;
    *slot(&mut cluster.state) = Some(Process::identify(child.id())?);
    cluster.save()?;
    let mut report = String::new();
    if let Some(output) = child.stdout.take() {
        BufReader::new(output).read_line(&mut report)?;
    }
    ensure!(report == internal::READY, "can't build the network; {}", log.tail());
    Ok(())
}

fn wait_until_ready(
    cluster: &Cluster,
    launches: &mut Launches,
    ready: ReadinessCheck<'_>,
) -> Result<()> {
    let config = cluster.folder.file(folder::CLIENT_CONFIG);
    let deadline = Instant::now() + READY_TIMEOUT;
    loop {
        let readiness = ready(&config);
        // A death explains more than whatever the check made of it.
        launches.check_alive()?;
        match readiness? {
            Readiness::Ready => return Ok(()),
            Readiness::Waiting(_) if Instant::now() < deadline => {
                std::thread::sleep(READY_INTERVAL);
            }
            Readiness::Waiting(reason) => {
                let shown = launches.0.iter().take(LOGS_SHOWN);
                let logs: String = shown.map(|node| format!("\n{}", node.log.tail())).collect();
                bail!("the cluster is not healthy after {READY_TIMEOUT:?}: {reason}{logs}");
            }
        }
    }
}
