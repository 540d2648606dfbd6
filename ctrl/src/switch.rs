//! `ctrl switch` and `ctrl locate`.

use crate::Global;
use crate::location::Location;
use crate::output::{node_list, printable, table};
use anyhow::Result;
use bidcast_client::{FlowReport, NodeId, Purpose, SwitchReport};
use bidcast_protocol::hash::RecordKey;
use clap::{Args, Subcommand};
use futures_executor::block_on;
use serde_json::{Value, json};
use std::cmp::Reverse;
use std::net::Ipv4Addr;

#[derive(Subcommand)]
pub enum Command {
    /// List the switches, with their links and hosts
    Ls,
    /// List the cluster's rules in each switch, with their counters
    Flows,
    /// List the cluster's groups in each switch
    Groups,
}

impl Command {
    pub fn run(self, global: &Global) -> Result<()> {
        let switches = block_on(global.connect()?.0.switches())?;
        let (columns, items): (&[_], Vec<_>) = match self {
            Self::Ls => (
                &["switch", "address", "description", "nodes", "rules", "groups", "state"],
                switches.iter().map(switch_json).collect(),
            ),
            Self::Flows => (
                &["switch", "purpose", "table", "priority", "packets", "match", "actions"],
                switches
                    .iter()
                    .flat_map(|it| it.flows.iter().map(|flow| flow_json(it, flow)))
                    .collect(),
            ),
            Self::Groups => (
                &["switch", "group", "purpose", "packets", "buckets"],
                switches.iter().flat_map(groups_json).collect(),
            ),
        };
        let heading = columns.iter().map(|it| it.to_uppercase()).collect();
        let rows = items.iter().map(|item| columns.iter().map(|&it| cell(&item[it])).collect());
        let text = table(&[heading].into_iter().chain(rows).collect::<Vec<_>>());
        global.print(&items.into(), &text)
    }
}

#[derive(Args)]
pub struct Locate {
    #[arg(value_name = "BUCKET/KEY")]
    location: Location,
}

impl Locate {
    /// The key needn't exist.
    pub fn run(self, global: &Global) -> Result<()> {
        let (name, client) = (self.location.key()?, global.connect()?);
        bidcast_client::check_key(name)?;
        let address =
            RecordKey { bucket: client.bucket(&self.location.bucket)?.0.id(), name }.address();
        let map = block_on(client.0.map())?;
        let (partition, view) = (map.partition(address), map.view(map.partition(address)));
        let nodes: Vec<_> =
            view.seats.iter().map(|it| it.node).filter(|&it| map.is_up(it)).collect();
        let readers: Vec<_> = map.readers(partition).map(|(_, node)| node).collect();
        let mut value = json!({
            "key": name,
            "hash": format!("{:08x}", address.0),
            "partition": partition,
            "primary": view.primary,
            "nodes": nodes,
            "readers": readers,
        });
        let mut rows = vec![
            ["Key".into(), printable(name)],
            ["Hash".into(), format!("{:08x}, in partition {partition}", address.0)],
            [
                "Writes".into(),
                format!("to {}, led by {}", node_list(&nodes), node_list(view.primary.as_slice())),
            ],
            ["Gets".into(), format!("to one of {}", node_list(&readers))],
        ];
        if let Some(rings) = map.settings().rings {
            let [get, put] =
                [rings.unicast, rings.multicast].map(|ring| map.ring_address(ring, address));
            rows.push(["Addresses".into(), format!("{get} for gets, {put} for writes")]);
            let switches = block_on(client.0.switches())?;
            let rules: Vec<_> = switches.iter().flat_map(|it| rules_for(it, [get, put])).collect();
            let line = |it: &Value| {
                ["switch", "purpose", "match", "actions"].map(|field| cell(&it[field])).join("  ")
            };
            rows.extend(rules.iter().map(|it| ["Rule".into(), line(it)]));
            (value["unicast_address"], value["multicast_address"]) = (json!(get), json!(put));
            value["rules"] = rules.into();
        }
        global.print(&value, &table(&rows.into_iter().map(Vec::from).collect::<Vec<_>>()))
    }
}

/// The rules that take packets for `addresses` down the lookup tree: the longest prefix for each
/// share, and the rules that deal out the shares. A switch with none sends them up.
fn rules_for(switch: &SwitchReport, addresses: [Ipv4Addr; 2]) -> Vec<Value> {
    let mut holding: Vec<_> = switch.flows.iter().collect();
    holding.retain(|flow| {
        matches!(flow.purpose, Purpose::UnicastRing | Purpose::MulticastRing)
            && flow.destination.is_some_and(|net| addresses.iter().any(|it| net.contains(it)))
    });
    holding.sort_by_key(|it| (it.purpose, Reverse(it.priority)));
    // The first rule for gets overrides those that divide them in another way.
    let mask = holding.first().filter(|it| it.purpose == Purpose::UnicastRing).map(|it| it.share.0);
    holding.retain(|it| it.purpose != Purpose::UnicastRing || Some(it.share.0) == mask);
    holding.sort_by_key(|it| (it.purpose, it.share));
    holding.dedup_by_key(|it| (it.purpose, it.share));
    let shares = switch.flows.iter().filter(|it| mask.is_some() && it.purpose == Purpose::Replica);
    shares.chain(holding).map(|it| flow_json(switch, it)).collect()
}

fn name(datapath_id: u64) -> String {
    format!("{datapath_id:016x}")
}

fn switch_json(switch: &SwitchReport) -> Value {
    let nodes: Vec<NodeId> = switch.hosts.iter().filter_map(|it| it.node).collect();
    let links = switch.links.iter();
    let links = links.map(|it| json!({"port": it.port, "switch": name(it.switch), "far_port": it.far_port, "used": it.is_used}));
    json!({
        "switch": name(switch.datapath_id),
        "address": switch.address,
        "description": switch.description,
        "state": switch.problem.as_deref().unwrap_or("ok"),
        "nodes": nodes,
        "rules": switch.flows.len(),
        "groups": switch.groups.len(),
        "links": links.collect::<Value>(),
        "uplinks": switch.uplinks,
        "hosts": switch.hosts,
    })
}

fn flow_json(switch: &SwitchReport, flow: &FlowReport) -> Value {
    json!({
        "switch": name(switch.datapath_id),
        "purpose": flow.purpose,
        "table": flow.table,
        "priority": flow.priority,
        "match": flow.matching,
        "actions": flow.actions,
        "packets": flow.packets,
        "bytes": flow.bytes,
    })
}

fn groups_json(switch: &SwitchReport) -> impl Iterator<Item = Value> {
    let name = name(switch.datapath_id);
    switch.groups.iter().map(move |it| {
        json!({"switch": name, "group": it.id, "purpose": it.purpose, "buckets": it.buckets, "packets": it.packets})
    })
}

fn cell(value: &Value) -> String {
    match value {
        Value::String(text) => printable(text),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(" "),
        Value::Null => "-".into(),
        other => other.to_string(),
    }
}
