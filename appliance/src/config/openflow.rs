//! The `[openflow]` table: the switches that the controller programs.

use super::channels::{TlsTable, endpoints};
use crate::controller::Config;
use anyhow::{Result, ensure};
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::map::ClusterMap;
use openflow_agent::controller::Limits;
use serde::Deserialize;
use std::path::Path;

const SWITCHES_MAX: usize = 4096;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    #[serde(default)]
    listen: Vec<String>,
    #[serde(default)]
    connect: Vec<String>,
    tls: Option<TlsTable>,
    rewrite: Option<bool>,
    rule_budget: Option<usize>,
    group_budget: Option<usize>,
}

/// The controller's configuration, if `node` runs one. Others may have the table too, so that all
/// nodes' files can be alike.
pub(super) fn check(
    table: Option<Table>,
    map: &ClusterMap,
    node: NodeId,
    folder: &Path,
) -> Result<Option<Config>> {
    let (has_rings, votes) = (map.settings().rings.is_some(), map.roster().voters.contains(&node));
    let Some(table) = table else {
        ensure!(
            !(has_rings && votes),
            "it is missing: node {node} is a voter, and must be able to program the switches"
        );
        return Ok(None);
    };
    ensure!(has_rings, "it needs `fabric = \"openflow\"` in [cluster]");
    let missing_tls = table.tls.is_none().then_some("[openflow.tls]");
    let endpoints = endpoints(&table.listen, &table.connect, SWITCHES_MAX, missing_tls)?;
    ensure!(!endpoints.is_empty(), "it needs a switch to `connect` to, or a port to `listen` on");
    let default = Limits::default();
    let limits = Limits {
        rewrites: table.rewrite.unwrap_or(default.rewrites),
        rule_budget: table.rule_budget.unwrap_or(default.rule_budget),
        group_budget: table.group_budget.unwrap_or(default.group_budget),
    };
    Ok(votes.then(|| Config { endpoints, tls: table.tls.map(|it| it.within(folder)), limits }))
}
