//! The cluster's health, from asking every node.

use crate::{Client, Error};
use bidcast_protocol::hash::checksum;
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::initiator::{Answer, Operation};
use bidcast_protocol::map::{ClusterMap, Member};
use bidcast_protocol::wire::{Fitness, NodeStatus};
use std::sync::Arc;

/// How well a cluster serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// Every node serves, and none has reported damage.
    Ok,
    /// Something is wrong, but every partition has a replica that serves gets.
    Degraded,
    /// Some partition has none.
    Unavailable,
}

/// One node's part of a [`Status`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeReport {
    /// The node.
    pub member: Member,
    /// What it said, if it answered.
    pub status: Option<NodeStatus>,
    /// What is wrong with it, in words.
    pub problem: Option<String>,
}

/// The state of a cluster.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The verdict.
    pub health: Health,
    /// The cluster map.
    pub map: Arc<ClusterMap>,
    /// The nodes, in the order of their ids.
    pub nodes: Vec<NodeReport>,
}

impl Status {
    /// The live bytes on the nodes that answered, every copy counted.
    pub fn stored_bytes(&self) -> u64 {
        let statuses = self.nodes.iter().filter_map(|node| node.status.as_ref());
        statuses.fold(0, |sum, status| sum.saturating_add(status.usage.live_bytes))
    }
}

impl Client {
    /// Asks every node for its state. A silent node holds this up for a second.
    pub async fn status(&self) -> Result<Status, Error> {
        let map = self.map().await?;
        let map_checksum = checksum(&map.encode());
        let asked: Vec<_> =
            map.nodes().iter().map(|it| self.start(Operation::Status(it.id))).collect();
        let mut nodes = Vec::new();
        for (member, answer) in map.nodes().iter().cloned().zip(asked) {
            let status =
                if let Ok(Answer::Status(status)) = answer.await { Some(status) } else { None };
            nodes.push(NodeReport {
                problem: problem(status.as_ref(), map_checksum),
                member,
                status,
            });
        }
        let serves = |id: &NodeId| {
            let status =
                nodes.iter().find(|it| it.member.id == *id).and_then(|it| it.status.as_ref());
            status.is_some_and(|it| !matches!(it.fitness, Fitness::Joining | Fitness::Amnesiac))
        };
        let health = if !map.partitions().groups().iter().all(|set| set.members.iter().any(serves))
        {
            Health::Unavailable
        } else if nodes.iter().any(|node| node.problem.is_some()) {
            Health::Degraded
        } else {
            Health::Ok
        };
        Ok(Status { health, map, nodes })
    }
}

fn problem(status: Option<&NodeStatus>, map_checksum: u64) -> Option<String> {
    let Some(status) = status else { return Some("it doesn't answer".into()) };
    let peers: Vec<_> = status.waiting_for.iter().map(NodeId::to_string).collect();
    Some(match status.fitness {
        _ if status.map_checksum != map_checksum => {
            "its [cluster] settings differ from the others'".into()
        }
        Fitness::Amnesiac => "its store lacks records that it once held, so it serves none".into(),
        Fitness::Failed => "its device has failed".into(),
        _ if status.usage.errors > 0 => {
            format!("{} device or checksum errors", status.usage.errors)
        }
        _ if !peers.is_empty() => format!("its writes wait for node {}", peers.join(", ")),
        Fitness::Joining => "it is starting".into(),
        Fitness::Fit | Fitness::Full => return None,
    })
}
