//! `ctrl dev info`: the cluster as people and scripts see it.

use super::cluster::Cluster;
use super::faults::Cut;
use super::process::Process;
use super::settings::{name, size_text};
use super::wiring::{self, SWITCH};
use super::{fabric, folder, tree};
use anyhow::Result;
use bidcast_protocol::ids::NodeId;
use serde_json::{Value, json};
use std::io::{self, ErrorKind, Write};

pub fn print(cluster: &Cluster, json: bool) -> Result<()> {
    print_line(&if json { as_json(cluster).to_string() } else { as_text(cluster) })
}

/// Prints to standard output, whose reader may have left.
pub fn print_line(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn metrics_url(cluster: &Cluster, node: NodeId) -> Option<String> {
    let port = cluster.state.metrics_ports.get(&node)?;
    Some(format!("http://127.0.0.1:{port}/metrics"))
}

/// Where a station's switch listens, in the switch's namespace.
fn openflow_target(cluster: &Cluster, station: NodeId) -> Option<String> {
    wiring::switches(&cluster.settings).contains(&station).then(|| wiring::openflow_target(station))
}

/// The process of a switch that stores nothing.
fn switch_pid(cluster: &Cluster, station: NodeId) -> Option<u32> {
    let vswitchd = cluster.state.ovs.get(1).filter(|daemon| daemon.is_running());
    let vswitchd = vswitchd.filter(|_| wiring::is_ovs(&cluster.settings, station));
    cluster.appliance(station).or(vswitchd).map(|process| process.pid)
}

/// The pid of a process that is not running is null.
fn as_json(cluster: &Cluster) -> Value {
    let Cluster { folder, settings, state, .. } = cluster;
    let node = |node| {
        json!({
            "id": node,
            "pid": cluster.appliance(node).map(|appliance| appliance.pid),
            "address": fabric::address(node),
            "paused": cluster.appliance(node).is_some_and(Process::is_paused),
            "isolated": state.faults.isolated.contains(&node),
            "removed": settings.changes.removed.contains(&node),
            "store_bytes": settings.store_bytes(node),
            "store": folder.node(node).join(folder::NODE_STORE).to_string_lossy(),
            "log": folder.node(node).join(folder::NODE_LOG).to_string_lossy(),
            "metrics": metrics_url(cluster, node),
            "openflow": openflow_target(cluster, node),
        })
    };
    let in_tree = |station| {
        Some(json!({
            "number": tree::number(station)?,
            "kind": if tree::is_ovs(station) { "ovs" } else { "embedded" },
            "datapath_id": format!("{:0>16}", fabric::appliance_mac(station).replace(':', "")),
            "pid": switch_pid(cluster, station),
            "metrics": metrics_url(cluster, station),
            "openflow": openflow_target(cluster, station),
        }))
    };
    json!({
        "dir": folder.to_string(),
        "config": folder.file(folder::CLIENT_CONFIG).to_string_lossy(),
        "settings": settings,
        "loss_percent": state.faults.loss_percent,
        "cuts": state.faults.cuts,
        "unplugged": state.faults.unplugged,
        "switch": {
            "netns_pid": cluster.switch().map(|switch| switch.keeper_pid),
            "pid": switch_pid(cluster, SWITCH),
            "metrics": metrics_url(cluster, SWITCH),
            "openflow": openflow_target(cluster, SWITCH),
        },
        "tree": wiring::switches(settings).into_iter().filter_map(in_tree).collect::<Value>(),
        "client": {
            "netns_pid": cluster.client_keeper().map(|keeper| keeper.pid),
            "interface": fabric::CLIENT_INTERFACE,
            "addresses": fabric::CLIENT_ADDRESSES,
        },
        "nodes": settings.node_ids().map(node).collect::<Value>(),
    })
}

fn as_text(cluster: &Cluster) -> String {
    let Cluster { folder, settings, state, .. } = cluster;
    let (fabric, switch, port) =
        (name(settings.fabric), name(settings.switch), name(settings.port));
    let mut network = format!("{fabric}, switch {switch}, {port} ports, MTU {}", settings.mtu);
    if cluster.switch().is_none() {
        network += ", down";
    } else if state.faults.loss_percent > 0.0 {
        network += &format!(", {}% loss", state.faults.loss_percent);
    }
    for Cut { from, to } in &state.faults.cuts {
        network += &format!(", cut from {from} to {to}");
    }
    for (one, other) in &state.faults.unplugged {
        network += &format!(", no cable between {one} and {other}");
    }
    for station in wiring::switches(settings).into_iter().filter(|&it| !wiring::is_node(it)) {
        if cluster.switch().is_some() && switch_pid(cluster, station).is_none() {
            network += &format!(", {} is dead", wiring::label(station));
        }
    }
    let mut text = format!(
        "Config   {}\nFabric   {network}\n\n{}",
        folder.file(folder::CLIENT_CONFIG).display(),
        row(["NODE", "STATE", "PID", "ADDRESS", "STORE", "METRICS"].map(String::from)),
    );
    for node in settings.node_ids() {
        let appliance = cluster.appliance(node);
        let condition = match appliance {
            _ if settings.changes.removed.contains(&node) => "removed",
            None => "dead",
            Some(appliance) if appliance.is_paused() => "paused",
            Some(_) if state.faults.isolated.contains(&node) => "isolated",
            Some(_) => "running",
        };
        text.push('\n');
        text += &row([
            node.to_string(),
            condition.into(),
            appliance.map_or("-".into(), |appliance| appliance.pid.to_string()),
            fabric::address(node).to_string(),
            size_text(settings.store_bytes(node)),
            metrics_url(cluster, node).unwrap_or("-".into()),
        ]);
    }
    text
}

fn row([node, condition, pid, address, store, metrics]: [String; 6]) -> String {
    format!("{node:<6}{condition:<10}{pid:<9}{address:<12}{store:<7} {metrics}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::folder::Folder;
    use crate::dev::settings::tests::settings;

    #[test]
    fn running_and_dead_nodes_are_both_listed() {
        let root = tempfile::tempdir().unwrap();
        let open = || Cluster::read(Folder::at(root.path()).unwrap()).unwrap();
        let text = toml::to_string(&settings("--nodes 2")).unwrap();
        folder::write(&root.path().join(folder::SETTINGS), &text).unwrap();
        let mut cluster = open();
        cluster.state.appliances.insert(NodeId(1), Process::identify(std::process::id()).unwrap());
        cluster.state.metrics_ports.insert(NodeId(2), 40002);
        cluster.save().unwrap();

        let info = as_json(&open());
        assert_eq!(info["config"], json!(root.path().join("client.toml")));
        assert_eq!(
            info["client"],
            json!({"netns_pid": null, "interface": "client0", "addresses": "10.77.128.0/17"})
        );
        assert_eq!(info["nodes"][0]["pid"], std::process::id());
        let dead = &info["nodes"][1];
        assert_eq!((&dead["id"], &dead["pid"]), (&json!(2), &Value::Null));
        assert_eq!(dead["store"], json!(root.path().join("node2/store")));
        assert_eq!(dead["metrics"], "http://127.0.0.1:40002/metrics");
    }
}
