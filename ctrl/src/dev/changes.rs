//! The nodes that have joined and left a cluster since its founding. `ctrl node` knows nothing of
//! the folder, so the folder follows the cluster's map.

use super::cluster::Cluster;
use super::{config_files, folder};
use anyhow::Result;
use bidcast_client::Config;
use bidcast_client::blocking::Client;
use bidcast_protocol::ids::{Epoch, NodeId};
use bidcast_protocol::map::ClusterMap;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

/// How long a command that can do without the map waits for it.
const GLANCE: Duration = Duration::from_secs(1);

/// How a cluster differs from the one that was founded.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Changes {
    /// The store size of each node that was added, in order.
    pub added: Vec<u64>,
    /// The last of them, until a map has it.
    pub awaited: Option<NodeId>,
    pub removed: BTreeSet<NodeId>,
    /// The map that showed the last change. An older one would take a new node for a removed one.
    epoch: Epoch,
    /// The highest node that the switches are prepared for, once that has been raised.
    pub room: Option<u16>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Notes which of `nodes` the map of `epoch` has. Returns whether that is news.
    fn note(
        &mut self,
        nodes: impl Iterator<Item = NodeId>,
        epoch: Epoch,
        has: impl Fn(NodeId) -> bool,
    ) -> bool {
        let awaited = self.awaited.filter(|&node| !has(node));
        let removed = nodes.filter(|&node| !has(node) && Some(node) != awaited).collect();
        let is_news = epoch > self.epoch && (awaited, &removed) != (self.awaited, &self.removed);
        if is_news {
            (self.epoch, self.awaited, self.removed) = (epoch, awaited, removed);
        }
        is_news
    }
}

/// Asks the cluster for its map.
pub fn fetch_map(cluster: &Cluster, timeout: Duration) -> Result<Arc<ClusterMap>> {
    let mut config = Config::load(&cluster.folder.file(folder::CLIENT_CONFIG))?;
    config.timeout = timeout;
    Ok(futures_executor::block_on(Client::connect(&config)?.0.map())?)
}

/// Brings the folder in line with a map.
pub fn follow(cluster: &mut Cluster, map: &ClusterMap) -> Result<()> {
    let nodes = cluster.settings.node_ids();
    if cluster.settings.changes.note(nodes, map.epoch(), |node| map.node(node).is_some()) {
        config_files::end_founding(&cluster.folder, &cluster.settings)?;
        config_files::renew_seeds(&cluster.folder, &cluster.settings)?;
        cluster.save_settings()?;
    }
    Ok(())
}

/// Does so if a node answers in time. What is missed now is noted by a later command.
pub fn try_to_follow(cluster: &mut Cluster) -> Result<()> {
    let is_awake = |node| cluster.appliance(node).is_some_and(|it| !it.is_paused());
    let can_answer = cluster.settings.node_ids().any(is_awake);
    match can_answer.then(|| fetch_map(cluster, GLANCE)) {
        Some(Ok(map)) => follow(cluster, &map),
        Some(Err(_)) | None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_node_that_had_joined_is_removed_and_only_by_a_newer_map() {
        let mut changes = Changes { awaited: Some(NodeId(4)), ..Changes::default() };
        let mut show = |epoch, map: &[u16]| {
            changes.note((1..=4).map(NodeId), Epoch(epoch), |node| map.contains(&node.0));
            (changes.awaited.is_some(), Vec::from_iter(changes.removed.iter().map(|it| it.0)))
        };
        assert_eq!(show(5, &[1, 2, 3]), (true, vec![]));
        assert_eq!(show(7, &[1, 2, 3, 4]), (false, vec![]));
        assert_eq!(show(6, &[1, 2, 3]), (false, vec![]));
        assert_eq!(show(9, &[2, 3, 4]), (false, vec![1]));
        assert_eq!(show(12, &[1, 2, 3]), (false, vec![4]));
    }
}
