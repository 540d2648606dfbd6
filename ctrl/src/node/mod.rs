//! `ctrl node`.

mod list;
mod wait;

pub use list::{Partitions, partitions};

use crate::Global;
use anyhow::{Result, bail};
use bidcast_client::blocking::Client;
use bidcast_client::{Config, Error, Member, NodeId, Objection, Role, Status};
use bidcast_protocol::units::format_size;
use clap::{Args, Subcommand};
use futures_executor::block_on;
use serde_json::json;
use std::net::Ipv4Addr;
use std::path::Path;

#[derive(Subcommand)]
pub enum Command {
    /// List the nodes, with what each holds and what is moving
    Ls,
    /// Take a node into the cluster, and wait until it has its share
    Add {
        /// The `node` of its configuration
        id: u16,
        /// Its address on the fabric
        address: Ipv4Addr,
        /// The host or rack that it may fail together with [default: one of its own]
        #[arg(long, value_name = "NAME")]
        failure_domain: Option<String>,
        /// Return at once, while the data moves
        #[arg(long)]
        detach: bool,
    },
    /// Move all data and any vote off a node, which stays in the cluster
    Drain(Departure),
    /// Drain a node and take it out of the cluster. A dead node's data is made up from other copies
    Rm(Departure),
    /// Keep a node from being auctioned away, however long it is down
    Maintain {
        /// The node
        node: u16,
    },
    /// End a node's maintenance, draining or removal
    Resume {
        /// The node
        node: u16,
    },
    /// Wait until nothing is left to move
    Wait,
}

#[derive(Args)]
pub struct Departure {
    /// The node
    node: u16,
    /// Return at once, while the data moves
    #[arg(long)]
    detach: bool,
    /// Go ahead even if too few failure domains are left for all copies
    #[arg(long)]
    accept_fewer_copies: bool,
}

impl Command {
    pub fn run(self, global: &Global) -> Result<()> {
        let client = global.connect()?;
        let set_role = |node, role| block_on(client.0.set_role(NodeId(node), role, false));
        let (node, outcome) = match self {
            Self::Ls => return list::nodes(global, &client),
            Self::Wait => {
                wait::until_at_rest(&client)?;
                return global.print(&json!({"at_rest": true}), "Nothing is left to move");
            }
            Self::Add { id, address, failure_domain, detach } => {
                let failure_domain = failure_domain.unwrap_or_else(|| format!("node{id}"));
                (id, add(&client, Member { id: NodeId(id), address, failure_domain }, detach)?)
            }
            Self::Drain(departure) => (departure.node, departure.run(&client, false)?),
            Self::Rm(departure) => (departure.node, departure.run(&client, true)?),
            Self::Maintain { node } => {
                (node, set_role(node, Role::Maintenance).map(|()| "in maintenance")?)
            }
            Self::Resume { node } => (node, set_role(node, Role::Active).map(|()| "active")?),
        };
        global.print(&json!({"id": node, "state": outcome}), &format!("Node {node} is {outcome}"))
    }
}

/// Adds a node that is running to the cluster that `config` names.
pub fn join(config: &Path, member: Member, detach: bool) -> Result<()> {
    let (client, node) = (Client::connect(&Config::load(config)?)?, member.id);
    block_on(client.0.add_node(member))?;
    if !wait::until_up(&client, node)? {
        bail!("node {node} is in the cluster's map, but doesn't answer");
    }
    if detach { Ok(()) } else { wait::until_at_rest(&client) }
}

fn add(client: &Client, member: Member, detach: bool) -> Result<&'static str> {
    let (node, address) = (member.id, member.address);
    block_on(client.0.add_node(member))?;
    if detach {
        return Ok("joining");
    }
    if !wait::until_up(client, node)? {
        eprintln!("Nothing answers at {address} yet. The node joins as soon as it runs");
        return Ok("awaited");
    }
    wait::until_at_rest(client).map(|()| "active")
}

impl Departure {
    fn run(&self, client: &Client, is_removal: bool) -> Result<&'static str> {
        let (node, status) = (NodeId(self.node), client.status()?);
        let Some(report) = status.nodes.iter().find(|it| it.member.id == node) else {
            return Err(Error::Objected(Objection::NoSuchNode(node)).into());
        };
        let role = match (is_removal, report.status.is_some() && status.map.is_up(node)) {
            (false, _) => Role::Draining,
            (true, true) => Role::Removing,
            (true, false) => Role::Lost,
        };
        let change =
            bidcast_protocol::map::NodeChange::Assign { node, role, accepts_fewer_copies: true };
        if status.map.changed(&change).is_ok() {
            check_room(&status, node)?;
        }
        match block_on(client.0.set_role(node, role, self.accept_fewer_copies)) {
            Err(error @ Error::Objected(Objection::FewerCopies { .. })) => {
                bail!("{error}; add a node first, or pass --accept-fewer-copies")
            }
            result => result?,
        }
        if !self.detach {
            wait::until_at_rest(client)?;
        }
        Ok(match (is_removal, self.detach) {
            (false, false) => "drained",
            (false, true) => "draining",
            (true, false) => "removed",
            (true, true) => "being removed",
        })
    }
}

/// Refuses if the nodes that stay couldn't take what is leaving.
fn check_room(status: &Status, node: NodeId) -> Result<()> {
    let (mut leaving, mut free, mut others) = (0u64, 0u64, 0);
    for report in &status.nodes {
        let (id, usage) =
            (report.member.id, report.status.as_ref().map(|it| it.usage).unwrap_or_default());
        if id != node && status.map.role(id).stays() {
            (free, others) = (free.saturating_add(usage.free_bytes), others + 1);
        } else {
            leaving = leaving.saturating_add(usage.live_bytes);
        }
    }
    if others >= status.map.copies() && leaving > free {
        let [leaving, free] = [leaving, free].map(format_size);
        bail!("{leaving} would have to move, and the nodes that stay have only {free} free");
    }
    Ok(())
}
