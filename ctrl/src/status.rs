//! `ctrl status`, and the same question as `ctrl dev up` asks it.

use crate::Global;
use crate::dev::Readiness;
use crate::output::{printable, table};
use anyhow::{Result, bail};
use bidcast_client::blocking::Client;
use bidcast_client::{Config, Error, Fitness, Health, NodeId, NodeReport, NodeStatus, Status};
use bidcast_protocol::units::format_size;
use serde_json::{Value, json};
use std::path::Path;
use std::time::Duration;

/// How long one look at a starting cluster may take.
const READINESS_TIMEOUT: Duration = Duration::from_secs(1);

pub fn run(global: &Global) -> Result<()> {
    let status = match Client::connect(&global.config()?).and_then(|client| client.status()) {
        Err(error @ Error::Unreachable(_)) => {
            let value = json!({"health": Health::Unavailable, "stored_bytes": 0, "nodes": []});
            global.print(&value, "Health  unavailable")?;
            return Err(error.into());
        }
        status => status?,
    };
    let value = json!({
        "health": status.health,
        "stored_bytes": status.stored_bytes(),
        "cluster": status.map.cluster().to_string(),
        "epoch": status.map.epoch(),
        "fabric": status.map.settings().fabric,
        "replicas": status.map.copies(),
        "leader": leader(&status),
        "nodes": status.nodes.iter().map(node_json).collect::<Value>(),
    });
    global.print(&value, &describe(&status, &value))?;
    if status.health == Health::Unavailable {
        bail!("some keys can't be read, or can't be written");
    }
    Ok(())
}

/// Whether the cluster that `config` names is healthy. If it is, it gets the bucket `demo`.
pub fn readiness(config: &Path) -> Result<Readiness> {
    let mut config = Config::load(config)?;
    config.timeout = READINESS_TIMEOUT;
    let look = || {
        let client = Client::connect(&config)?;
        let problems: Vec<_> = client.status()?.nodes.iter().filter_map(problem).collect();
        if !problems.is_empty() {
            return Ok(Readiness::Waiting(problems.join("; ")));
        }
        match client.bucket("demo") {
            Err(Error::NoSuchBucket(_)) => client.create_bucket("demo"),
            found => found,
        }
        .map(|_| Readiness::Ready)
    };
    match look() {
        Err(error @ Error::Config(_)) => Err(error.into()),
        result => Ok(result.unwrap_or_else(|error| Readiness::Waiting(error.to_string()))),
    }
}

pub fn problem(node: &NodeReport) -> Option<String> {
    node.problem.as_ref().map(|problem| format!("node {}: {problem}", node.member.id))
}

fn leader(status: &Status) -> Option<NodeId> {
    let leads = |node: &&NodeReport| {
        node.status.as_ref().is_some_and(|it| it.is_leased && it.leader == Some(node.member.id))
    };
    status.nodes.iter().find(leads).map(|node| node.member.id)
}

/// The state of a node that has no problem.
fn activity(status: &NodeStatus) -> String {
    let state = if status.fitness == Fitness::Full { "full" } else { "ok" };
    match status.progress.scrub_percent {
        Some(percent) => format!("{state}, scrubbing: {percent}%"),
        None if status.progress.is_sweeping => format!("{state}, collecting garbage"),
        None if status.progress.partitions_behind > 0 => format!("{state}, taking partitions over"),
        None => state.into(),
    }
}

fn node_json(node: &NodeReport) -> Value {
    json!({
        "id": node.member.id,
        "address": node.member.address,
        "failure_domain": node.member.failure_domain,
        "reachable": node.status.is_some(),
        "problem": node.problem,
        "store": node.status.as_ref().map(|status| status.usage),
        "progress": node.status.as_ref().map(|status| status.progress),
    })
}

fn describe(status: &Status, value: &Value) -> String {
    let word = |field: &str| value[field].as_str().unwrap_or_default();
    let (copies, mtu) = (status.map.copies(), status.map.settings().mtu);
    let leader = leader(status).map_or("no leader".into(), |node| format!("led by node {node}"));
    let summary = [
        ["Health", word("health")],
        ["Stored", &format!("{}, counting all copies", format_size(status.stored_bytes()))],
        ["Cluster", &format!("{}, epoch {}, {leader}", word("cluster"), status.map.epoch())],
        ["Fabric", &format!("{}, MTU {mtu}, {copies} replicas", word("fabric"))],
    ]
    .map(|row| row.map(String::from).to_vec());
    let heading = ["NODE", "ADDRESS", "DOMAIN", "STORED", "FREE", "RECORDS", "CHUNKS", "STATE"];
    let mut nodes = vec![heading.map(String::from).to_vec()];
    for NodeReport { member, status, problem, .. } in &status.nodes {
        let mut row = vec![
            member.id.to_string(),
            member.address.to_string(),
            printable(&member.failure_domain),
        ];
        row.extend(status.as_ref().map_or_else(
            || ["-"; 4].map(String::from),
            |it| {
                let usage = it.usage;
                [
                    format_size(usage.live_bytes),
                    format_size(usage.free_bytes),
                    usage.records.to_string(),
                    usage.chunks.to_string(),
                ]
            },
        ));
        row.push(problem.clone().or(status.as_ref().map(activity)).unwrap_or_default());
        nodes.push(row);
    }
    format!("{}\n{}", table(&summary), table(&nodes))
}
