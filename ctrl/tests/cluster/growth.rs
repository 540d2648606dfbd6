//! Clusters that gain nodes while they serve, and the folder that keeps up with them.

use crate::clients::Clients;
use crate::harness::{Cluster, MIB, await_that};
use crate::switches::{assert_serves, await_rings};
use crate::tally::Tally;
use fastrand::Rng;
use serde_json::{Value, json};
use std::fs;
use std::time::Duration;

/// The operations that end between one change of the nodes and the next, at least.
const OPERATIONS_BETWEEN: u64 = 200;

/// Puts the folder `tree`, of records and chunks.
pub fn load(cluster: &Cluster) {
    (0..300).for_each(|number| _ = cluster.file(&format!("tree/small{number}"), 2000));
    cluster.file("tree/large", 8 * MIB);
    cluster.ok("put -r tree demo/tree");
}

/// Waits until the nodes that run hold exactly `copies` copies of all that `load` has put.
#[track_caller]
pub fn await_copies(cluster: &Cluster, copies: u64) {
    let chunks = cluster.json("stat --chunks 1000 demo/tree/large")["chunks"].take();
    // The bucket has a record too.
    let expected = [302, chunks.as_array().unwrap().len() as u64].map(|count| copies * count);
    await_that(
        || ["store_records", "store_chunks"].map(|it| cluster.total(it)),
        |&it| it == expected,
    );
}

fn pids(info: &Value) -> Vec<Value> {
    info["nodes"].as_array().unwrap().iter().map(|node| node["pid"].clone()).collect()
}

fn goes_to_six_and_back_to_four(flags: &str) {
    let cluster = Cluster::up(&format!("{flags} --store-size 1GiB --chunk-size 64KiB"));
    load(&cluster);
    let (tally, founders) = (Tally::new(), pids(&cluster.dev("info")));
    let mut clients = Clients::new(&cluster, &tally, cluster.config().timeout, Duration::ZERO);
    let run = |line: &str| {
        let before = tally.total("operations");
        await_that(|| tally.total("operations"), |&now| now >= before + OPERATIONS_BETWEEN);
        tally.log(line);
        cluster.ok(line);
    };
    clients.work_during(Rng::new(), || {
        (4..=6).for_each(|_| run("dev add --dir cluster"));
        assert_eq!(pids(&cluster.dev("info"))[..3], founders, "no node has restarted");
        assert!(cluster.column("stored_bytes").iter().all(|it| it.as_u64() > Some(MIB as u64)));

        let leader = cluster.leader();
        for node in [leader, leader % 3 + 1] {
            run(&format!("node rm {node}"));
            run(&format!("dev kill {node} --dir cluster"));
        }
        run("node wait");
    });
    assert_eq!(cluster.column("state"), ["active"; 4]);
    assert_eq!(cluster.column("votes").iter().filter(|&it| it == true).count(), 3);
    cluster.await_health("ok");

    clients.check_histories();
    cluster.ok("gc --wait");
    clients.audit();
    cluster.assert_holds("tree");
    assert_eq!(cluster.json("scrub --wait")["errors"], 0);
    tally.assert_no_violation();
    assert_eq!(tally.total("errors"), 0, "requests have failed");
}

#[test]
fn three_nodes_go_to_six_and_back_to_four_under_load() {
    goes_to_six_and_back_to_four("");
}

#[test]
fn three_nodes_go_to_six_and_back_to_four_under_load_on_open_vswitch() {
    goes_to_six_and_back_to_four("--switch ovs");
}

#[test]
fn one_node_grows_to_three_and_the_others_outlive_it() {
    let cluster = Cluster::up("--nodes 1 --store-size 64MiB");
    load(&cluster);
    for copies in [2, 3] {
        cluster.dev("add");
        assert_eq!(cluster.await_health("ok")["replicas"], copies);
        await_copies(&cluster, copies);
    }
    assert_eq!(cluster.column("votes"), [true; 3]);

    cluster.dev("kill 1");
    cluster.assert_holds("tree");
    cluster.ok("put tree/small0 demo/tree/small0");

    // On a blank store the founder must be refilled, and not found a cluster of its own.
    fs::remove_file(cluster.store(1)).unwrap();
    cluster.dev("down");
    cluster.dev("up --nodes 1");
    await_copies(&cluster, 3);
    cluster.assert_holds("tree");
}

#[test]
fn a_cluster_restarts_when_all_its_founders_are_gone() {
    let cluster = Cluster::up("--nodes 2 --replicas 2 --store-size 64MiB");
    load(&cluster);
    cluster.dev("add --detach");
    assert_eq!(cluster.dev("add --detach --store-size 96MiB")["nodes"][3]["store_bytes"], 96 << 20);
    cluster.ok("node rm 1");
    cluster.dev("down");
    assert!(cluster.dev("up --nodes 2 --store-size 64MiB")["nodes"][0]["pid"].is_null());

    // This time no node runs that could tell `down` of the removal.
    cluster.ok("node rm 2");
    (2..=4).for_each(|node| _ = cluster.dev(&format!("kill {node}")));
    cluster.dev("down");
    let info = cluster.dev("up");
    assert_eq!(Vec::from_iter(pids(&info).iter().map(Value::is_null)), [true, true, false, false]);
    assert_eq!(info["nodes"][1]["removed"], json!(true));
    let seeds = Vec::from_iter(cluster.config().seeds.iter().map(|it| it.ip().to_string()));
    assert_eq!(seeds, ["10.77.0.3", "10.77.0.4"]);
    assert_eq!(cluster.column("capacity_bytes"), [64 << 20, 96 << 20]);
    await_copies(&cluster, 2);
    cluster.assert_holds("tree");
}

#[test]
fn an_addition_that_fails_says_why_and_is_taken_up_again() {
    let cluster = Cluster::up("--nodes 1 --store-size 64MiB");
    cluster.fails("dev add --store-size 1k --dir cluster", 2, "--store-size is 1KiB");
    cluster.file("cluster/node2/store", 64 * MIB);
    cluster.fails("dev add --dir cluster", 1, "not a Bidcast store");
    assert_eq!(cluster.column("id"), [1]);
    fs::remove_file(cluster.store(2)).unwrap();
    cluster.dev("add");
    assert_eq!(cluster.column("id"), [1, 2]);
    cluster.dev("down");
    cluster.fails("dev add --dir cluster", 1, "ctrl dev up");
}

fn gains_a_node(flags: &str) {
    let cluster = Cluster::up(&format!("{flags} --store-size 256MiB"));
    assert_serves(&cluster);
    let (before, after) = (cluster.dev("info"), cluster.dev("add"));
    let node = pids(&before).len() + 1;
    assert_eq!(pids(&after)[..node - 1], pids(&before));
    assert_eq!((&after["switch"], &after["tree"]), (&before["switch"], &before["tree"]));
    assert!(cluster.column("partitions")[node - 1].as_u64() > Some(0));
    cluster.assert_holds("tree");
    if after["settings"]["fabric"] == "openflow" {
        let found = || cluster.json("switch ls").to_string();
        await_that(found, |switches| switches.contains(&format!("\"node\":{node}")));
        await_rings(&cluster);
    }

    let fault = if flags.contains("memif") { "kill" } else { "isolate" };
    cluster.dev(&format!("{fault} {node}"));
    assert_eq!(cluster.await_health("degraded")["nodes"][node - 1]["reachable"], false);
    cluster.dev("down");
    cluster.dev("up");
    cluster.assert_holds("tree");
}

#[test]
fn a_bridge_gains_a_node_on_a_tap() {
    gains_a_node("--port tap --fabric unicast");
}

#[test]
fn the_embedded_switch_gains_a_node() {
    gains_a_node("--switch embedded");
}

#[test]
fn the_embedded_switch_gains_a_node_on_shared_memory() {
    gains_a_node("--port memif");
}

#[test]
fn a_ring_gains_a_node() {
    gains_a_node("--switch ring");
}

#[test]
fn a_ring_with_open_vswitch_gains_a_node() {
    gains_a_node("--switch mixed --fabric multicast");
}

#[test]
fn a_tree_gains_a_node() {
    gains_a_node("--switch tree");
}
