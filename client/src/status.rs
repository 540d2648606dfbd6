//! The cluster's health, from asking every node.

use crate::{Client, Error};
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::initiator::{Answer, Operation};
use bidcast_protocol::map::{ClusterMap, Member, View};
use bidcast_protocol::units::format_size;
use bidcast_protocol::wire::{Fitness, NodeStatus};
use std::collections::BTreeMap;
use std::sync::Arc;

/// How often the nodes are asked again if the map changes meanwhile.
const LOOKS: usize = 3;

/// How well a cluster serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// Every node serves, and every record and chunk has all its copies.
    Ok,
    /// Something is wrong, but every key can be read and written.
    Degraded,
    /// Some keys can't be read, or can't be written.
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
        let mut map = self.map().await?;
        let mut statuses = BTreeMap::<NodeId, Option<NodeStatus>>::new();
        for look in 0..=LOOKS {
            if look > 0 {
                map = self.map().await?;
            }
            let is_stale = |&node: &NodeId| {
                let is_old = |it: &NodeStatus| it.epoch < map.epoch() && map.is_up(node);
                statuses.get(&node).is_none_or(|status| status.as_ref().is_some_and(is_old))
            };
            let stale: Vec<_> = map.nodes().iter().map(|it| it.id).filter(is_stale).collect();
            statuses.extend(stale.iter().copied().zip(self.ask_nodes(stale.clone()).await));
            statuses.retain(|&node, _| map.node(node).is_some());
            if look > 0 && statuses.values().flatten().all(|it| it.epoch == map.epoch()) {
                break;
            }
        }
        let statuses = statuses.into_values();
        let configuration = map.configuration_digest();
        let report = |(member, status): (&Member, Option<NodeStatus>)| NodeReport {
            problem: match &status {
                Some(it) if it.configuration != configuration => {
                    Some("its [cluster] settings differ from the others'".into())
                }
                Some(it) => problem(&map, member.id, it),
                None => Some("it doesn't answer".into()),
            },
            member: member.clone(),
            status,
        };
        let nodes: Vec<_> = map.nodes().iter().zip(statuses).map(report).collect();
        let is_leased = |node| {
            let status = map.index_of(node).and_then(|index| nodes[index].status.as_ref());
            status.is_some_and(|it| it.is_leased)
        };
        let serves = |view: &View| {
            !view.is_blocked && view.seats.iter().any(|it| it.is_complete && is_leased(it.node))
        };
        let health = if !map.views().all(|(_, view)| serves(view)) {
            Health::Unavailable
        } else if nodes.iter().any(|node| node.problem.is_some()) {
            Health::Degraded
        } else {
            Health::Ok
        };
        Ok(Status { health, map, nodes })
    }

    /// The state of each of `nodes` that answers.
    pub(crate) async fn ask_nodes(
        &self,
        nodes: impl IntoIterator<Item = NodeId>,
    ) -> Vec<Option<NodeStatus>> {
        let asked: Vec<_> =
            nodes.into_iter().map(|node| self.start(Operation::Status(node))).collect();
        let mut statuses = Vec::new();
        for answer in asked {
            statuses.push(if let Ok(Answer::Status(it)) = answer.await { Some(*it) } else { None });
        }
        statuses
    }
}

fn problem(map: &ClusterMap, node: NodeId, status: &NodeStatus) -> Option<String> {
    let NodeStatus { usage, progress, unreachable, .. } = status;
    let cut_off = unreachable.iter().filter(|&&it| map.is_up(it));
    let cut_off: Vec<_> = cut_off.map(NodeId::to_string).collect();
    let seats =
        map.views().filter_map(|(partition, view)| Some((partition, view, view.seat(node)?)));
    // A partition that is only moving has all its copies.
    let is_short = |view: &View| {
        view.seats.iter().filter(|it| it.is_complete && map.is_up(it.node)).count() < map.copies()
    };
    let behind = seats.filter(|&(partition, view, seat)| {
        !seat.is_complete && !map.is_handoff(partition, seat) && is_short(view)
    });
    let (behind, orphaned) = behind.fold((0, 0), |(all, orphaned), (_, view, _)| {
        (all + 1, orphaned + usize::from(view.seats.iter().all(|it| !it.is_complete)))
    });
    Some(match () {
        _ if status.fitness == Fitness::Failed => "its device has failed".into(),
        _ if !cut_off.is_empty() => format!("it can't reach node {}", cut_off.join(", ")),
        _ if map.epoch().0 == 1 => {
            "it waits for all nodes, or for a majority that remembers the cluster".into()
        }
        _ if !status.is_admitted && status.leader.is_none() && map.roster().voters.contains(&node) => {
            "it waits for a majority of voters that have kept their disks; if there is none, see `ctrl recover`".into()
        }
        _ if !status.is_admitted || !map.is_up(node) => "it has yet to be admitted".into(),
        _ if !status.is_leased => "it has no lease from a majority of the voters".into(),
        _ if orphaned > 0 => format!("every complete copy of {orphaned} of its partitions is lost"),
        _ if behind > 0 => {
            let copied = format_size(progress.repaired_bytes);
            format!("it is catching up in {behind} partitions, with {copied} copied")
        }
        _ if !status.votes && map.roster().voters.contains(&node) => {
            "it has yet to get its vote".into()
        }
        _ if usage.damaged > 0 && progress.is_mending => {
            format!("it is mending {} damaged copies", usage.damaged)
        }
        _ if usage.damaged > 0 => {
            format!("it has {} damaged copies that it can't mend", usage.damaged)
        }
        _ if progress.chunks_short > 0 => {
            format!("it has found {} chunks short of copies", progress.chunks_short)
        }
        _ => match progress.survey_percent? {
            // It waits out the delay before repair, and the absent node is the problem.
            0 if map.nodes().iter().any(|it| !map.is_up(it.id)) => return None,
            percent => format!("it is counting the copies of chunks: {percent}%"),
        },
    })
}
