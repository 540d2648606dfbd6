//! `ctrl node ls` and `ctrl partition ls`.

use super::wait::Gauge;
use crate::Global;
use crate::output::{printable, table};
use anyhow::Result;
use bidcast_client::blocking::Client;
use bidcast_client::{NodeId, NodeReport, Role};
use bidcast_protocol::ids::Partition;
use bidcast_protocol::map::{ClusterMap, Placement};
use bidcast_protocol::units::format_size;
use clap::Subcommand;
use serde_json::{Value, json};
use std::time::Duration;

/// How long a move is watched to tell its rate.
const WATCH: Duration = Duration::from_millis(500);

#[derive(Subcommand)]
pub enum Partitions {
    /// List the partitions, with their blocks of the hash space and their nodes
    Ls,
}

pub(super) fn nodes(global: &Global, client: &Client) -> Result<()> {
    let status = client.status()?;
    let values: Vec<_> = status.nodes.iter().map(|it| node_json(&status.map, it)).collect();
    let heading =
        ["NODE", "ADDRESS", "DOMAIN", "VOTES", "PARTITIONS", "GROUPS", "STORED", "FULL", "STATE"];
    let row = |it: &Value| {
        let text = |field: &str| printable(it[field].as_str().unwrap_or_default());
        vec![
            it["id"].to_string(),
            text("address"),
            text("failure_domain"),
            if it["votes"] == true { "yes" } else { "no" }.into(),
            it["partitions"].to_string(),
            it["groups"].to_string(),
            it["stored_bytes"].as_u64().map_or("-".into(), format_size),
            it["percent_full"].as_f64().map_or("-".into(), |percent| format!("{percent:.1}%")),
            text("state"),
        ]
    };
    let rows: Vec<_> =
        [heading.map(String::from).to_vec()].into_iter().chain(values.iter().map(row)).collect();
    let mut text = table(&rows);
    let is_all_up = status.nodes.iter().all(|it| it.status.is_some());
    if !global.json && is_all_up && !status.is_at_rest() {
        let mut gauge = Gauge::new(&status);
        std::thread::sleep(WATCH);
        text = format!("{text}\n{}", gauge.read(&client.status()?));
    }
    global.print(&values.into(), &text)
}

fn node_json(map: &ClusterMap, report: &NodeReport) -> Value {
    let (node, status) = (report.member.id, report.status.as_ref());
    let count = |placement: &Placement| {
        placement.groups().iter().filter(|it| it.mask_of(node) != 0).count()
    };
    let percent = |used: u64, all: u64| (used as f64 * 1000.0 / all.max(1) as f64).round() / 10.0;
    json!({
        "id": node,
        "address": report.member.address,
        "failure_domain": report.member.failure_domain,
        "role": map.role(node),
        "state": state(map, node),
        "votes": map.roster().voters.contains(&node),
        "partitions": count(map.partitions()),
        "groups": count(map.negotiating_groups()),
        "stored_bytes": status.map(|it| it.usage.live_bytes),
        "capacity_bytes": status.map(|it| it.usage.capacity_bytes),
        "percent_full": status.map(|it| percent(it.usage.live_bytes, it.usage.capacity_bytes)),
        "copied_bytes": status.map(|it| it.progress.repaired_bytes),
    })
}

fn state(map: &ClusterMap, node: NodeId) -> &'static str {
    match (map.role(node), map.is_up(node)) {
        (Role::Removing | Role::Lost, _) => "being removed",
        (Role::Draining, _) if map.is_idle(node) => "drained",
        (Role::Draining, _) => "draining",
        (_, false) if map.standing(node).life.is_none() => "awaited",
        (Role::Maintenance, true) => "in maintenance",
        (Role::Maintenance, false) => "down, in maintenance",
        (Role::Active, true) => "active",
        (Role::Active, false) => "down",
    }
}

pub fn partitions(global: &Global) -> Result<()> {
    let map = futures_executor::block_on(global.connect()?.0.map())?;
    let heading = ["PARTITION", "SHARE", "NODES", "SEATS", "BLOCKS"];
    let (mut values, mut rows) = (Vec::new(), vec![heading.map(String::from).to_vec()]);
    for (index, set) in map.partitions().in_order() {
        let (view, share) = (map.view(Partition(index)), set.span.size() as f64 / 2f64.powi(32));
        let blocks: Vec<_> = set.span.blocks().map(|it| it.to_string()).collect();
        values.push(json!({"partition": index, "blocks": blocks, "nodes": set.members[..], "primary": view.primary}));
        let nodes: Vec<_> = set.members.iter().map(NodeId::to_string).collect();
        let share = format!("{:.1}%", share * 100.0);
        rows.push(vec![
            index.to_string(),
            share,
            nodes.join(" "),
            view.to_string(),
            set.span.to_string(),
        ]);
    }
    global.print(&values.into(), &table(&rows))
}
