//! A private Open vSwitch: the userspace datapath, in the switch's namespace and the cluster's folder.

use super::cluster::Cluster;
use super::fabric::{self, Links};
use super::log::Log;
use super::namespace::Tool;
use super::process::{self, Process};
use super::settings::Settings;
use super::wiring::{self, End, SWITCH};
use super::{folder, internal, tree};
use anyhow::{Context, Result, ensure};
use bidcast_protocol::ids::NodeId;
use std::fs;
use std::process::Stdio;

const DATABASE: &str = "conf.db";
pub const TOOLS: [Tool; 4] = [Tool::OVSDB_TOOL, Tool::OVSDB_SERVER, Tool::VSWITCHD, Tool::VSCTL];

/// Whether both daemons are running.
pub fn is_running(cluster: &Cluster) -> bool {
    cluster.state.ovs.len() == 2 && cluster.state.ovs.iter().all(Process::is_running)
}

/// Kills the daemons. Their ports stay, without a carrier.
pub fn kill(cluster: &mut Cluster) -> Result<()> {
    process::kill(&std::mem::take(&mut cluster.state.ovs))?;
    cluster.save()
}

/// Starts the daemons afresh, and returns when the bridges have their ports.
pub fn start(cluster: &mut Cluster) -> Result<()> {
    kill(cluster)?;
    let (switch, home) = (cluster.require_switch()?, cluster.folder.node(SWITCH));
    folder::create(&home)?;
    let links = Links::list(switch)?;
    let mut bridges = wiring::switches(&cluster.settings);
    bridges.retain(|&station| wiring::is_ovs(&cluster.settings, station));
    let ends = bridges.iter().flat_map(|&bridge| wiring::ends(&cluster.settings, bridge));
    for end in ends.filter(|end| !links.has(&end.plug)) {
        fabric::create_tap(switch, &end, cluster.settings.mtu)?;
    }
    // If an old database can't be removed, creating the new one says so.
    let _ = fs::remove_file(home.join(DATABASE));
    switch.run(Tool::OVSDB_TOOL, &["create", &home.join(DATABASE).to_string_lossy()], "")?;

    let log = Log::open(home.join(folder::NODE_LOG))?;
    for (tool, arguments) in [
        (Tool::OVSDB_SERVER, [DATABASE, "--remote=punix:db.sock"]),
        (Tool::VSWITCHD, ["unix:db.sock", "--disable-system"]),
    ] {
        if tool == Tool::VSWITCHD {
            // It would sit out a second's back-off if it came before the database.
            vsctl(cluster, "--retry --no-wait init").with_context(|| log.tail())?;
        }
        let child = internal::command("daemon")
            .arg(switch.keeper_pid.to_string())
            .arg(tool.find()?)
            .args(arguments)
            .args(["--pidfile", "-vsyslog:off", "-vconsole:info"])
            .current_dir(&home)
            .envs(["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"].map(|it| (it, &home)))
            .stdin(Stdio::null())
            .stdout(log.writer()?)
            .stderr(log.writer()?)
            .spawn()
            .context("can't start Open vSwitch")?;
        cluster.state.ovs.push(Process::identify(child.id())?);
        cluster.save()?;
    }
    let commands = bridges.iter().map(|&bridge| bridge_commands(&cluster.settings, bridge));
    configure(cluster, &commands.collect::<String>(), &log)
}

/// Gives a bridge one of its ends, unless it has that. A dead one gets it when it starts.
pub fn add_port(cluster: &Cluster, bridge: NodeId, end: &End) -> Result<()> {
    if !is_running(cluster) {
        return Ok(());
    }
    let switch = cluster.require_switch()?;
    if !Links::list(switch)?.has(&end.plug) {
        fabric::create_tap(switch, end, cluster.settings.mtu)?;
    }
    let log = Log::open(cluster.folder.node(SWITCH).join(folder::NODE_LOG))?;
    configure(cluster, &port_commands(&cluster.settings, bridge), &log)
}

fn configure(cluster: &Cluster, commands: &str, log: &Log) -> Result<()> {
    vsctl(cluster, commands).with_context(|| log.tail())?;
    let failed = vsctl(cluster, "--bare --columns=error find interface ofport<1")?;
    ensure!(failed.is_empty(), "Open vSwitch can't open its ports; {}", log.tail());
    Ok(())
}

fn vsctl(cluster: &Cluster, words: &str) -> Result<Vec<u8>> {
    let database = format!("--db=unix:{}", cluster.folder.node(SWITCH).join("db.sock").display());
    let mut arguments = vec![&database, "--timeout=30", "-vsyslog:off"];
    arguments.extend(words.split_whitespace());
    cluster.require_switch()?.run(Tool::VSCTL, &arguments, "")
}

fn bridge_name(bridge: NodeId) -> String {
    format!("ovs{}", tree::number(bridge).unwrap_or(0))
}

fn bridge_commands(settings: &Settings, bridge: NodeId) -> String {
    format!(
        " -- add-br {name} -- set bridge {name} datapath_type=netdev protocols=OpenFlow13
          fail_mode={fail_mode} rstp_enable={has_loops}
          other-config:hwaddr={mac} other-config:disable-in-band=true
          -- set-controller {name} {listener}{ports}",
        name = bridge_name(bridge),
        fail_mode = settings.fail_mode(),
        has_loops = settings.switch.is_ring(),
        mac = fabric::appliance_mac(bridge),
        listener = wiring::openflow_listener(bridge),
        ports = port_commands(settings, bridge),
    )
}

/// Taps, because a packet socket would get the system's default buffer: a dozen jumbo frames.
fn port_commands(settings: &Settings, bridge: NodeId) -> String {
    let port = |(end, number): (&End, u32)| {
        format!(
            " -- --may-exist add-port {name} {plug} other-config:rstp-port-admin-edge={is_edge}
              other-config:rstp-path-cost=2000
              -- set interface {plug} type=tap ofport_request={number} mtu_request={mtu}",
            name = bridge_name(bridge),
            plug = end.plug,
            is_edge = end.is_edge(),
            mtu = settings.mtu,
        )
    };
    wiring::ends(settings, bridge).iter().zip(1..).map(port).collect()
}
