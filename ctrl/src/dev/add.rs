//! `ctrl dev add`: wires one more node into a running cluster, starts it, and has it taken in.

use super::cluster::Cluster;
use super::fabric::{self, Links};
use super::folder::{self, Folder};
use super::settings::{PortKind, Settings, SwitchKind, name};
use super::wiring::{self, End, SWITCH};
use super::{changes, config_files, config_text, node, ovs, usage};
use anyhow::{Context, Result};
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::units::parse_size;
use clap::Args;
use std::time::Duration;

const MAP_TIMEOUT: Duration = Duration::from_secs(5);

/// What the user asks of a new node.
#[derive(Debug, Args)]
pub struct Flags {
    /// The size of its sparse store file [default: as given to `up`]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    store_size: Option<u64>,
    /// Return once it has joined, while the data moves
    #[arg(long)]
    detach: bool,
}

/// A node that an earlier call left half-way is taken up again, in place of a further one.
pub fn run(folder: Folder, flags: &Flags) -> Result<Cluster> {
    let mut cluster = Cluster::lock(folder)?;
    cluster.require_switch()?;
    let map = changes::fetch_map(&cluster, MAP_TIMEOUT).context("can't add a node")?;
    changes::follow(&mut cluster, &map)?;
    let node = enlist(&mut cluster.settings, flags.store_size)?;
    config_files::end_founding(&cluster.folder, &cluster.settings)?;
    cluster.save_settings()?;

    // `ctrl node add` may have announced it, with another failure domain.
    let announced = map.node(node).filter(|it| it.address == fabric::address(node));
    let member = announced.cloned().unwrap_or_else(|| config_text::member(node));
    let config = cluster.folder.file(folder::CLIENT_CONFIG);
    eprintln!("Starting node {node}");
    start(&mut cluster, node)
        .and_then(|()| crate::node::join(&config, member.clone(), true))
        .with_context(|| format!("can't add node {node}; `ctrl dev add` tries it again"))?;
    changes::try_to_follow(&mut cluster)?;

    // Other commands may act on the cluster while the data moves.
    let folder = cluster.unlock();
    if flags.detach {
        eprintln!("Node {node} has joined; `ctrl node wait` returns when it has its share");
    } else {
        crate::node::join(&config, member, false)?;
        eprintln!("Node {node} has joined, and has its share");
    }
    Cluster::read(folder)
}

/// Gives the new node its number and its store size.
fn enlist(settings: &mut Settings, store_bytes: Option<u64>) -> Result<NodeId> {
    if let Some(node) = settings.changes.awaited {
        if store_bytes.is_some_and(|bytes| bytes != settings.store_bytes(node)) {
            return Err(usage(format!(
                "node {node} has yet to join, and has another store size; leave --store-size out"
            )));
        }
        return Ok(node);
    }
    let (node, room) = (NodeId(settings.last_node() + 1), settings.room());
    let switch = name(settings.switch);
    if node.0 > settings.nodes_max() {
        return Err(usage(format!(
            "a cluster on --switch {switch} has {} nodes at most, counting removed ones",
            settings.nodes_max()
        )));
    }
    if settings.needs_spares() && node.0 > room {
        return Err(usage(format!(
            "--switch {switch} was started with room for {room} nodes, counting removed ones; \
             `ctrl dev down` and `ctrl dev up` make room for more"
        )));
    }
    settings.changes.added.push(store_bytes.unwrap_or(settings.store_bytes(node)));
    settings.changes.awaited = Some(node);
    settings.validate().map_err(usage)?;
    Ok(node)
}

fn start(cluster: &mut Cluster, node: NodeId) -> Result<()> {
    let switch = cluster.require_switch()?;
    let links = Links::list(switch)?;
    let mut cables = wiring::cables(&cluster.settings);
    cables.retain(|cable| !links.has(cable));
    fabric::create_cables(switch, &cables, cluster.settings.mtu)?;
    if cluster.settings.switch == SwitchKind::Ovs {
        ovs::add_port(cluster, SWITCH, &End::to_node(node))?;
    }
    if cluster.settings.switch.is_ring() {
        open_ring(cluster, &links, node)?;
    }
    // A cut lets through what is for other nodes, which it lists.
    if !cluster.state.faults.cuts.is_empty() && cluster.settings.port != PortKind::Memif {
        cluster.state.faults.apply_rules(switch, &cluster.settings)?;
    }
    node::start(cluster, node)?;
    cluster.state.faults.apply_cables(switch, &cluster.settings)
}

/// Pulls the cable that closed the ring, and moves the first station's plug to the new node's.
fn open_ring(cluster: &mut Cluster, links: &Links, node: NodeId) -> Result<()> {
    let switch = cluster.require_switch()?;
    let (before, first) = (NodeId(node.0 - 1), wiring::switches(&cluster.settings)[0]);
    // Both lose their carrier, so that the spanning tree treats the links as new.
    for end in [End::in_ring(before, before), End::in_ring(first, node)] {
        if links.has(&end.plug) {
            fabric::move_plug(switch, &end)?;
        }
    }
    cluster.state.faults.unplugged.remove(&(before, first));
    cluster.save()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::settings::tests::settings;

    /// Adds nodes until one is refused. Returns their store sizes in MiB, and the reason.
    fn fill(flags: &str) -> (Vec<u64>, String) {
        let mut settings = settings(flags);
        loop {
            if let Err(error) = enlist(&mut settings, None) {
                let sizes = settings.changes.added.iter().map(|bytes| bytes >> 20);
                return (sizes.collect(), error.to_string());
            }
            settings.changes.awaited = None;
        }
    }

    #[test]
    fn a_cluster_grows_as_far_as_its_switch_has_ports() {
        let (sizes, reason) = fill("--switch embedded --store-size 16m,32m");
        assert_eq!(sizes, [32, 16, 32, 16, 32]);
        assert!(reason.contains("room for 8 nodes"), "{reason}");
        assert!(fill("--switch embedded --nodes 29").1.contains("30 nodes at most"));
        for flags in ["", "--switch ovs", "--switch ring --fabric unicast"] {
            assert_eq!(fill(flags).0.len(), 61, "{flags}");
        }
    }

    #[test]
    fn a_node_that_has_yet_to_join_keeps_its_number_and_size() {
        let mut settings = settings("");
        for size in [Some(1 << 30), None, Some(1 << 30)] {
            assert_eq!(enlist(&mut settings, size).unwrap(), NodeId(4));
        }
        assert_eq!(settings.store_bytes(NodeId(4)), 1 << 30);
        assert!(enlist(&mut settings, Some(2 << 30)).is_err());
    }
}
