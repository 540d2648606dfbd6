//! The switches that are processes: starting them, emptying them, and the cables between them.

use super::cluster::Cluster;
use super::node::{self, Launches};
use super::settings::{PortKind, SwitchKind};
use super::wiring;
use super::{memif, ovs, usage};
use anyhow::Result;
use bidcast_protocol::ids::NodeId;

/// Starts the switches that store nothing and are not running.
pub fn start(cluster: &mut Cluster, launches: &mut Launches) -> Result<()> {
    if cluster.settings.switch.has_ovs() && !ovs::is_running(cluster) {
        eprintln!("Starting Open vSwitch");
        ovs::start(cluster)?;
    }
    for station in wiring::lone_switches(&cluster.settings) {
        let is_new_memif =
            cluster.settings.port == PortKind::Memif && cluster.appliance(station).is_none();
        if is_new_memif {
            memif::apply_faults(cluster, &cluster.state.faults)?;
        }
        launches.revive(cluster, station)?;
        if is_new_memif {
            // A node starts only while its memif's server runs.
            node::wait_for_metrics(cluster.state.metrics_ports[&station]);
            launches.check_alive()?;
        }
    }
    Ok(())
}

/// `ctrl dev restart-switches`: kills every switch that runs, and starts it with empty tables.
pub fn restart(cluster: &mut Cluster) -> Result<()> {
    cluster.require_switch()?;
    if cluster.settings.switch == SwitchKind::Bridge {
        return Err(usage("--switch bridge is the kernel's, and has no flow tables to empty"));
    }
    let mut appliances = wiring::switches(&cluster.settings);
    // A node that is dead stays so.
    let lone = wiring::lone_switches(&cluster.settings);
    appliances.retain(|&station| lone.contains(&station) || cluster.appliance(station).is_some());
    appliances.iter().try_for_each(|&station| node::kill(cluster, station))?;
    if cluster.settings.switch.has_ovs() {
        ovs::start(cluster)?;
        cluster.state.faults.apply_cables(cluster.require_switch()?, &cluster.settings)?;
    }
    appliances.iter().try_for_each(|&station| node::start(cluster, station))
}

/// `ctrl dev plug` and `unplug`.
pub fn set_cable(cluster: &mut Cluster, between: [u16; 2], is_plugged: bool) -> Result<()> {
    let [one, other] = between.map(NodeId);
    let ring = wiring::ring(&cluster.settings);
    let Some(cable) = [(one, other), (other, one)].into_iter().find(|it| ring.contains(it)) else {
        let cables: Vec<_> = ring.iter().map(|(from, to)| format!("{from} {to}")).collect();
        return Err(usage(if ring.is_empty() {
            "only the cables of --switch ring or mixed can be pulled; try `ctrl dev isolate`".into()
        } else {
            format!("no cable joins {one} and {other}; the cables are {}", cables.join(", "))
        }));
    };
    cluster.change_faults(|faults| {
        faults.unplugged.retain(|&other| other != cable);
        faults.unplugged.extend((!is_plugged).then_some(cable));
    })
}
