//! Starting, pausing and killing appliances.

use super::cluster::Cluster;
use super::fabric::{self, Links, TapState};
use super::log::Log;
use super::namespace::{find_program, search_path};
use super::process::{self, Process};
use super::settings::PortKind;
use super::wiring::{self, End, label};
use super::{config_files, folder, internal};
use anyhow::{Context, Result, anyhow, bail};
use bidcast_protocol::ids::NodeId;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process::Child;
use std::thread::sleep;
use std::time::{Duration, Instant};

const POLL_INTERVAL: Duration = Duration::from_millis(20);
const TAP_TIMEOUT: Duration = Duration::from_secs(60);
/// DPDK sets a tap's MAC once more just after it brings the tap up, so ours must hold this long.
const TAP_SETTLING: Duration = Duration::from_millis(200);
/// How long `start` watches an appliance for an early death, at least.
const WATCH_MIN: Duration = Duration::from_millis(300);
/// How long `start` waits for an appliance to serve its metrics, at most.
const WATCH_MAX: Duration = Duration::from_secs(10);

/// The appliance's executable: beside this one, or else on `PATH`.
pub fn find_appliance() -> Result<PathBuf> {
    let beside = std::env::current_exe().ok().and_then(|path| Some(path.parent()?.to_owned()));
    find_program("appliance", beside.into_iter().chain(search_path())).context(
        "can't find `appliance` beside `ctrl` or on PATH; `cargo build --release` builds both",
    )
}

/// An appliance that this command started.
pub struct Launched {
    pub node: NodeId,
    process: Process,
    pub log: Log,
    child: Child,
}

/// The appliances that this command started.
#[derive(Default)]
pub struct Launches(pub Vec<Launched>);

impl Launches {
    /// Starts a station's appliance if it is dead, and resumes it if it is paused.
    pub fn revive(&mut self, cluster: &mut Cluster, station: NodeId) -> Result<()> {
        match cluster.appliance(station) {
            None => {
                eprintln!("Starting {}", label(station));
                self.launch(cluster, station)
            }
            Some(appliance) if appliance.is_paused() => {
                eprintln!("Resuming {}", label(station));
                appliance.resume()
            }
            Some(_) => Ok(()),
        }
    }

    /// Starts a station's appliance in the switch's namespace, and records it.
    fn launch(&mut self, cluster: &mut Cluster, node: NodeId) -> Result<()> {
        let (switch, program) = (cluster.require_switch()?, find_appliance()?);
        let has_veths = !wiring::is_node(node) || cluster.settings.port == PortKind::AfPacket;
        let veths: Vec<_> = (wiring::ends(&cluster.settings, node).into_iter())
            .filter(|_| has_veths)
            .map(|end| (end.clone(), cluster.state.faults.has_carrier(&end.plug)))
            .collect();
        let listener = bind_loopback(cluster.state.metrics_ports.get(&node).copied())?;
        let metrics = listener.local_addr()?;
        let config = config_files::prepare_node(&cluster.folder, &cluster.settings, node, metrics)?;
        let log = Log::open(cluster.folder.node(node).join(folder::NODE_LOG))?;
        let child = internal::command("appliance")
            .arg(switch.keeper_pid.to_string())
            .args([program, config])
            .args([cluster.settings.mtu.to_string(), serde_json::to_string(&veths)?])
            .current_dir(cluster.folder.node(node))
            // Or DPDK would use /var/run, since the appliance is root in its user namespace.
            .env("RUNTIME_DIRECTORY", cluster.folder.node(node))
            .stdin(OwnedFd::from(listener))
            .stdout(log.writer()?)
            .stderr(log.writer()?)
            .spawn()
            .with_context(|| format!("can't start {}", label(node)))?;
        let process = Process::identify(child.id())?;
        cluster.state.appliances.insert(node, process.clone());
        cluster.state.metrics_ports.insert(node, metrics.port());
        self.0.push(Launched { node, process, log, child });
        cluster.save()
    }

    /// Fails, with the end of its log, if one has died.
    pub fn check_alive(&mut self) -> Result<()> {
        for Launched { node, log, child, .. } in &mut self.0 {
            if let Some(status) = child.try_wait()? {
                bail!("{} died ({status}); {}", label(*node), log.tail());
            }
        }
        Ok(())
    }

    /// Waits for each running node's driver to make its tap, and plugs that in.
    pub fn connect_taps(&mut self, cluster: &Cluster) -> Result<()> {
        if cluster.settings.port != PortKind::Tap {
            return Ok(());
        }
        let switch = cluster.require_switch()?;
        let began = Instant::now();
        let mut unsettled_at = began;
        loop {
            self.check_alive()?;
            let looked_at = Instant::now();
            let links = Links::list(switch)?;
            for node in cluster.settings.node_ids().filter(|&id| cluster.appliance(id).is_some()) {
                let end = End::of_node(&cluster.settings, node);
                let connected = match links.tap_state(&end) {
                    TapState::Connected => continue,
                    TapState::Loose => fabric::connect_tap(switch, &end),
                    TapState::Absent => Err(anyhow!("its driver has not brought it up")),
                };
                // A tap vanishes when its appliance dies, which the next round reports.
                if began.elapsed() > TAP_TIMEOUT {
                    connected.with_context(|| format!("can't connect the tap of node {node}"))?;
                    bail!("the tap of node {node} does not stay connected");
                }
                unsettled_at = Instant::now();
            }
            if looked_at >= unsettled_at + TAP_SETTLING {
                return Ok(());
            }
            sleep(POLL_INTERVAL);
        }
    }

    pub fn stop(&self) -> Result<()> {
        process::stop(&Vec::from_iter(self.0.iter().map(|launched| launched.process.clone())))
    }
}

/// Listens on the port that a node had, if that is still free, or else on any.
fn bind_loopback(kept: Option<u16>) -> Result<TcpListener> {
    let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    bind(kept.unwrap_or(0)).or_else(|_| bind(0)).context("can't listen on 127.0.0.1")
}

/// `ctrl dev start`: waits for the appliance, but not for the cluster.
pub fn start(cluster: &mut Cluster, node: NodeId) -> Result<()> {
    let mut launches = Launches::default();
    if let Some(appliance) = cluster.appliance(node) {
        appliance.resume()?;
        return launches.connect_taps(cluster);
    }
    let mut launch_and_watch = || {
        launches.launch(cluster, node)?;
        let began = Instant::now();
        launches.connect_taps(cluster)?;
        wait_for_metrics(cluster.state.metrics_ports[&node]);
        sleep(WATCH_MIN.saturating_sub(began.elapsed()).max(POLL_INTERVAL));
        launches.check_alive()
    };
    launch_and_watch().or_else(|error| launches.stop().and(Err(error)))
}

/// Returns when the appliance answers, or dies and so closes its listener, or takes too long.
pub fn wait_for_metrics(port: u16) {
    let ask = || {
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_read_timeout(Some(WATCH_MAX))?;
        stream.write_all(b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n")?;
        stream.read_to_end(&mut Vec::new())
    };
    if ask().is_err() {
        // A dying process closes its sockets some time before its parent can see it dead.
        sleep(WATCH_MIN);
    }
}

/// `ctrl dev kill`: returns once the appliance has let go of its store and its ports.
pub fn kill(cluster: &mut Cluster, node: NodeId) -> Result<()> {
    process::kill(cluster.state.appliances.remove(&node).as_slice())?;
    cluster.save()
}

/// `ctrl dev pause`.
pub fn pause(cluster: &mut Cluster, node: NodeId) -> Result<()> {
    require_appliance(cluster, node)?.pause()
}

/// `ctrl dev resume`.
pub fn resume(cluster: &mut Cluster, node: NodeId) -> Result<()> {
    require_appliance(cluster, node)?.resume()
}

fn require_appliance(cluster: &Cluster, node: NodeId) -> Result<&Process> {
    cluster.require_switch()?;
    let appliance = cluster.appliance(node);
    appliance.with_context(|| format!("node {node} is dead; `ctrl dev start {node}` starts it"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_taken_metrics_port_is_replaced() {
        let first = bind_loopback(None).unwrap();
        let taken = first.local_addr().unwrap();
        let second = bind_loopback(Some(taken.port())).unwrap().local_addr().unwrap();
        assert!(second.ip().is_loopback());
        assert_ne!(second.port(), taken.port());
    }
}
