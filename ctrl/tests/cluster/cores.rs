//! Nodes with several cores, on real threads.

use crate::growth::{await_copies, load};
use crate::harness::Cluster;
use crate::switches::assert_serves;
use std::fs;

fn set_cores(cluster: &Cluster, node: u16, cores: u8) {
    let path = cluster.path(&format!("cluster/node{node}/appliance.toml"));
    let mut config: toml::Table = fs::read_to_string(&path).unwrap().parse().unwrap();
    config["cores"] = cores.into();
    fs::write(path, config.to_string()).unwrap();
}

#[test]
fn the_number_of_cores_changes_across_a_kill() {
    let cluster = Cluster::up("--cores 4 --store-size 256MiB --chunk-size 64KiB");
    load(&cluster);
    await_copies(&cluster, 3);
    assert!(cluster.metric("frames_steered_total").iter().all(|&frames| frames > 100));

    for node in 1..=3 {
        cluster.dev(&format!("kill {node}"));
        set_cores(&cluster, node.into(), node);
    }
    // A blank node is refilled lane by lane, by nodes that deal the lanes in other ways.
    fs::remove_file(cluster.store(3)).unwrap();
    cluster.dev("up");
    assert_eq!(cluster.metric("cores"), [1, 2, 3]);
    await_copies(&cluster, 3);
    cluster.assert_holds("tree");
    assert_eq!(cluster.json("scrub --wait")["errors"], 0);

    cluster.ok("rm -r demo/tree");
    cluster.ok("gc --wait");
    assert_eq!(["store_chunks", "store_tombstones"].map(|it| cluster.total(it)), [0, 0]);
}

#[test]
fn cores_share_their_node_s_own_switch() {
    let cluster = Cluster::up("--cores 2 --switch ring --store-size 256MiB");
    assert_serves(&cluster);
    assert!(cluster.metric("frames_steered_total").iter().all(|&frames| frames > 0));
}
