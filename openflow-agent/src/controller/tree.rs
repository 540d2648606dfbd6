//! MetaFlow's B-tree, laid over the switches that have been discovered.
//!
//! Servers are its leaves. The root is the switches in the middle of the network, and every other
//! switch hangs from its neighbours that are a step nearer to those. Switches that have the same
//! subtrees, such as the core or one pod's aggregation layer, are one inner node.

use super::topology::{Place, Topology};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// Switches that have servers, each by its datapath id.
pub(super) type Racks = BTreeSet<u64>;

/// An inner node.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Inner {
    /// Its one switch, if that has servers of its own.
    pub(super) rack: Option<u64>,
    /// The racks in each of its subtrees, which share none.
    pub(super) branches: Vec<Racks>,
}

/// A switch's part in the tree.
pub(super) struct Post {
    /// Its place in [`Tree::inner`].
    pub(super) inner: usize,
    /// The port for each branch.
    pub(super) downlinks: Vec<u32>,
    /// Any of these ports leads to a root switch.
    pub(super) uplinks: Vec<u32>,
}

#[derive(Default)]
pub(super) struct Tree {
    pub(super) inner: Vec<Inner>,
    /// The switches that are cabled to the most racks. The others have no part.
    pub(super) posts: BTreeMap<u64, Post>,
    /// It has links that NORMAL must not use.
    pub(super) crosses_shut_links: bool,
}

/// A link, seen from one of its switches.
#[derive(Clone, Copy)]
struct Link {
    port: u32,
    /// The far switch's index.
    to: usize,
    far: Place,
    is_shut: bool,
}

struct Graph {
    ids: Vec<u64>,
    links: Vec<Vec<Link>>,
}

impl Tree {
    /// The tree over `racks`. It takes all links if it `may_cross` shut ones and they form tiers,
    /// and otherwise those of the spanning tree, which always do.
    pub(super) fn new(topology: &Topology, racks: &Racks, may_cross: bool) -> Self {
        let over = |takes_shut| Graph::new(topology, racks, takes_shut).tree(racks);
        may_cross.then(|| over(true)).flatten().or_else(|| over(false)).unwrap_or_default()
    }
}

impl Graph {
    fn new(topology: &Topology, racks: &Racks, takes_shut: bool) -> Self {
        let ids: BTreeSet<_> = topology.linked_switches().chain(racks.iter().copied()).collect();
        let ids = Vec::from_iter(ids);
        let link = |(port, far, is_used): (u32, Place, bool)| {
            let to = ids.binary_search(&far.switch).ok().filter(|_| is_used || takes_shut)?;
            Some(Link { port, to, far, is_shut: !is_used })
        };
        let links = ids.iter().map(|&id| topology.links(id).filter_map(link).collect()).collect();
        Self { ids, links }
    }

    /// The links from the nearest of `starts` to each switch that can be reached.
    fn distances(&self, starts: &[usize]) -> Vec<Option<u32>> {
        let mut distances = vec![None; self.ids.len()];
        starts.iter().for_each(|&start| distances[start] = Some(0));
        let mut queue = VecDeque::from_iter(starts.iter().copied());
        while let Some(at) = queue.pop_front() {
            for link in &self.links[at] {
                if distances[link.to].is_none() {
                    distances[link.to] = distances[at].map(|it| it + 1);
                    queue.push_back(link.to);
                }
            }
        }
        distances
    }

    /// The most switches that are alike in their distance to every rack, of those whose farthest
    /// rack is nearest. Returns them, and how many racks they reach.
    fn roots(&self, racks: &Racks) -> Option<(Vec<usize>, usize)> {
        let racks = racks.iter().filter_map(|id| self.ids.binary_search(id).ok());
        let from_racks: Vec<_> = racks.map(|rack| self.distances(&[rack])).collect();
        let mut alike = BTreeMap::<Vec<_>, Vec<_>>::new();
        for at in 0..self.ids.len() {
            alike.entry(from_racks.iter().map(|it| it[at]).collect()).or_default().push(at);
        }
        let ranked = alike.into_iter().map(|(distances, switches)| {
            let reached = || distances.iter().flatten().copied();
            (Reverse(reached().count()), reached().max(), Reverse(switches.len()), switches)
        });
        ranked.min().map(|(Reverse(reached), .., roots)| (roots, reached))
    }

    /// `None` if some root would lack a subtree, because two of them overlap in part.
    fn tree(&self, racks: &Racks) -> Option<Tree> {
        let (roots, reached) = self.roots(racks).filter(|&(_, reached)| reached > 0)?;
        let depths = self.distances(&roots);
        let mut downwards: Vec<_> =
            (0..self.ids.len()).filter(|&at| depths[at].is_some()).collect();
        downwards.sort_by_key(|&at| depths[at]);

        // A switch has one link to each subtree, so that no copy returns to where it came from.
        let mut below = vec![Racks::new(); self.ids.len()];
        let mut children = vec![Vec::new(); self.ids.len()];
        for &at in downwards.iter().rev() {
            let mut own = Racks::from_iter(racks.get(&self.ids[at]).copied());
            let mut links = self.links[at].clone();
            links.retain(|it| depths[it.to] > depths[at] && !below[it.to].is_empty());
            // Equivalent switches choose differently among equivalent children.
            let turn = at % links.len().max(1);
            links.rotate_left(turn);
            for link in links {
                if below[link.to].is_disjoint(&own) {
                    own.extend(&below[link.to]);
                    children[at].push(link);
                }
            }
            below[at] = own;
        }
        if roots.iter().any(|&root| below[root].len() != reached) {
            return None;
        }

        let (mut tree, mut known) = (Tree::default(), BTreeMap::new());
        let mut parents = vec![Vec::new(); self.ids.len()];
        for at in downwards {
            let (id, mut uplinks) = (self.ids[at], std::mem::take(&mut parents[at]));
            // One that no parent has chosen only passes its clients' requests up.
            if uplinks.is_empty() && depths[at] > Some(0) {
                children[at].clear();
                let links = self.links[at].iter().filter(|it| depths[it.to] < depths[at]);
                uplinks.extend(links.map(|it| (it.port, it.is_shut)));
            }
            children[at].sort_by_key(|it| below[it.to].first());
            children[at].iter().for_each(|it| parents[it.to].push((it.far.port, it.is_shut)));
            let branches = children[at].iter().map(|it| below[it.to].clone()).collect();
            let inner = Inner { rack: racks.get(&id).copied(), branches };
            let inner = *known.entry(inner).or_insert_with_key(|inner| {
                tree.inner.push(inner.clone());
                tree.inner.len() - 1
            });
            uplinks.sort_unstable();
            tree.crosses_shut_links |= uplinks.iter().any(|&(_, is_shut)| is_shut);
            let downlinks = children[at].iter().map(|it| it.port).collect();
            let uplinks = uplinks.into_iter().map(|(port, _)| port).collect();
            tree.posts.insert(id, Post { inner, downlinks, uplinks });
        }
        Some(tree)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use bidcast_protocol::time::Instant;

    /// Each end of a cable is on the port that has the far switch's number.
    fn tree(cables: &[(u32, u32)], racks: &[u64]) -> Tree {
        let mut topology = Topology::default();
        for &(one, other) in cables {
            let end = |switch: u32, port| Place { switch: switch.into(), port };
            topology.saw_link(Instant(0), end(one, other), end(other, one));
        }
        topology.grow_tree();
        Tree::new(&topology, &racks.iter().copied().collect(), true)
    }

    #[test]
    fn the_core_is_one_inner_node_and_so_is_the_aggregation_layer_of_a_pod() {
        let cores = [(1, 10), (2, 10), (3, 11), (4, 11), (1, 20), (2, 20), (3, 21), (4, 21)];
        let pod = |at: u32| [(at, at + 5), (at, at + 6), (at + 1, at + 5), (at + 1, at + 6)];
        let tree = tree(&[&cores[..], &pod(10), &pod(20)].concat(), &[15, 16, 25, 26]);
        let inner = |switches: &[u64]| {
            BTreeSet::from_iter(switches.iter().map(|it| tree.posts[it].inner)).len()
        };
        assert_eq!([inner(&[1, 2, 3, 4]), inner(&[10, 11]), inner(&[20, 21])], [1; 3]);
        assert_eq!(tree.inner.len(), 1 + 2 + 4);
        assert_eq!(tree.posts[&15].uplinks, [10, 11]);
        assert_eq!(tree.posts[&21].uplinks, [3, 4]);
        assert_eq!(tree.posts[&3].downlinks, [11, 21]);
        assert!(tree.posts[&3].uplinks.is_empty() && tree.crosses_shut_links);
    }

    #[test]
    fn a_ring_takes_its_spanning_tree_and_a_switch_apart_has_no_part() {
        let tree = tree(&[(1, 2), (2, 3), (3, 4), (4, 1)], &[1, 2, 3, 4, 9]);
        assert!(tree.posts.keys().eq(&[1, 2, 3, 4]) && !tree.crosses_shut_links);
        assert_eq!(tree.posts.values().map(|it| it.uplinks.len()).sum::<usize>(), 3);
    }
}
