//! The `[openflow]` table: the switches that the controller programs.

use super::channels::{TlsTable, endpoints};
use crate::controller::{Config, SWITCHES_MAX};
use anyhow::{Result, ensure};
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::map::ClusterMap;
use openflow_agent::controller::Limits;
use serde::Deserialize;
use std::path::Path;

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

/// The controller's configuration, in the `openflow` fabric. Any node may become a voter.
pub(super) fn check(
    table: Option<Table>,
    map: &ClusterMap,
    node: NodeId,
    folder: &Path,
) -> Result<Option<Config>> {
    let has_rings = map.settings().rings.is_some();
    let Some(table) = table else {
        ensure!(
            !has_rings,
            "it is missing: any node may become a voter, and must then program the switches"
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
    Ok(Some(Config { node, endpoints, tls: table.tls.map(|it| it.within(folder)), limits }))
}
