//! Nodes that are drained, removed or auctioned away, and removals that are refused.

use crate::growth::{await_copies, load};
use crate::harness::{Cluster, await_that};
use serde_json::Value;

/// The places that a node has in replica sets and in negotiating groups.
fn places(cluster: &Cluster, node: usize) -> [u64; 2] {
    ["partitions", "groups"].map(|field| cluster.column(field)[node - 1].as_u64().unwrap())
}

#[test]
fn removing_a_dead_node_makes_the_cluster_whole() {
    let cluster = Cluster::up("--nodes 4 --store-size 64MiB --chunk-size 64KiB");
    load(&cluster);
    let victim = cluster.leader();
    cluster.dev(&format!("kill {victim}"));
    cluster.await_health("degraded");
    cluster.ok(&format!("node rm {victim}"));
    assert_eq!(cluster.status()["health"], "ok");
    assert_eq!(cluster.column("votes"), [true; 3]);
    await_copies(&cluster, 3);

    // It knows nothing of its removal, and must do no harm.
    cluster.dev(&format!("start {victim}"));
    cluster.assert_holds("tree");
    assert!(!cluster.column("id").contains(&Value::from(victim)));
    cluster.dev(&format!("kill {}", victim % 4 + 1));
    cluster.assert_holds("tree");
}

#[test]
fn a_drained_node_holds_nothing_until_it_is_resumed() {
    let cluster = Cluster::up("--nodes 4 --store-size 64MiB --chunk-size 64KiB");
    load(&cluster);
    cluster.ok("node drain 2");
    assert_eq!(places(&cluster, 2), [0, 0]);
    assert_eq!(cluster.column("votes"), [true, false, true, true]);
    await_that(|| cluster.metric_of(2, "store_live_bytes"), |&bytes| bytes == 0);
    await_copies(&cluster, 3);

    cluster.ok("node resume 2");
    cluster.ok("node wait");
    assert!(["store_records", "store_chunks"].iter().all(|it| cluster.metric_of(2, it) > 0));
    await_copies(&cluster, 3);
    cluster.assert_holds("tree");
}

#[test]
fn refusals_name_their_reason() {
    let cluster = Cluster::up("--store-size 64MiB");
    load(&cluster);
    ["node rm 9", "node maintain 9"].iter().for_each(|line| cluster.fails(line, 3, "no node 9"));
    for (line, words) in [
        ("node add 2 10.77.0.9", "node 2 has that id"),
        ("node add 9 10.77.0.3", "node 3 has that id or that address"),
        ("node drain 3", "failure domains"),
        ("node rm 3", "--accept-fewer-copies"),
    ] {
        cluster.fails(line, 1, words);
    }
    cluster.dev("kill 3");
    await_that(|| cluster.column("state"), |states| states[2] == "down");
    cluster.fails("node rm 2 --accept-fewer-copies", 1, "majority");
    assert_eq!(cluster.column("role"), ["active"; 3]);

    cluster.ok("node rm 3 --accept-fewer-copies");
    cluster.ok("node rm 2 --accept-fewer-copies");
    cluster.fails("node rm 1 --accept-fewer-copies", 1, "the last node");
    cluster.dev("kill 2");
    assert_eq!(cluster.await_health("ok")["replicas"], 1);
    cluster.assert_holds("tree");
}

#[test]
fn a_node_that_is_gone_for_long_is_auctioned_away_unless_in_maintenance() {
    let cluster = Cluster::up("--nodes 6 --store-size 64MiB --chunk-size 64KiB");
    cluster.reconfigure("[placement]\ngrace_period = '3s'\n");
    load(&cluster);
    cluster.ok("node maintain 5");
    cluster.ok("node wait");
    let partitions = |node| places(&cluster, node)[0];
    let held = partitions(5);
    assert!(held > 0 && partitions(6) > 0);

    // Node 6 goes second, so by the end of its grace period that of node 5 is over too.
    cluster.dev("kill 5");
    await_that(|| cluster.column("state"), |states| states[4] == "down, in maintenance");
    cluster.dev("kill 6");
    await_that(|| partitions(6), |&count| count == 0);
    assert!(partitions(5) >= held);
    cluster.assert_holds("tree");

    cluster.ok("node resume 5");
    await_that(|| partitions(5), |&count| count == 0);
    await_copies(&cluster, 3);
    cluster.assert_holds("tree");

    // They win a share again when they return, and keep nothing stale beside it.
    cluster.dev("up");
    await_that(|| [5, 6].map(partitions), |counts| !counts.contains(&0));
    await_copies(&cluster, 3);
}
