//! Nodes that die, freeze or are cut off, and come back.

use crate::harness::{Cluster, MIB, await_that};
use serde_json::json;
use std::fs;

/// Writes `count` small files of new content into the folder `tree`, and puts the folder.
fn rewrite(cluster: &Cluster, count: usize, length: usize) {
    (0..count).for_each(|number| _ = cluster.file(&format!("tree/{number}"), length));
    cluster.ok("put -r tree demo/tree");
}

#[test]
fn a_majority_goes_on_and_a_returning_node_copies_only_the_difference() {
    let cluster = Cluster::up("");
    cluster.file("tree/large", 16 * MIB);
    rewrite(&cluster, 400, 10_000);
    cluster.await_health("ok");

    cluster.dev("kill 2");
    for (name, length) in [("tree/0", 5), ("tree/new", 10_000), ("tree/new-large", 2 * MIB)] {
        cluster.file(name, length);
        cluster.ok(&format!("put {name} demo/{name}"));
    }
    cluster.ok("rm demo/tree/1");
    fs::remove_file(cluster.path("tree/1")).unwrap();
    cluster.assert_holds("tree");
    assert_eq!(cluster.await_health("degraded")["nodes"][1]["reachable"], false);

    cluster.dev("start 2");
    cluster.await_health("ok");
    assert_eq!(cluster.metric("store_chunks"), [18; 3]);
    assert_eq!(cluster.metric("store_records"), [403; 3]);
    assert_eq!(cluster.metric_of(2, "chunks_stored_total"), 2);
    // The kill may have taken the commit marks of the last few puts.
    let copied = cluster.metric_of(2, "records_copied_total");
    assert!((4..100).contains(&copied), "{copied} records were copied");

    cluster.dev("kill 1");
    cluster.fails("get demo/tree/1", 3, "not found");
    cluster.assert_holds("tree");

    cluster.dev("kill 3");
    cluster.await_health("unavailable");
    let config = fs::read_to_string(cluster.path("cluster/client.toml")).unwrap();
    fs::write(cluster.path("cluster/hasty.toml"), config + "timeout = '2s'\n").unwrap();
    for line in ["put tree/0 demo/tree/refused", "get demo/tree/0", "ls demo"] {
        cluster.fails(&format!("--config cluster/hasty.toml {line}"), 1, "a majority");
    }
    cluster.fails("status", 1, "can't be written");
    cluster.dev("up");
    assert_eq!(cluster.metric("partitions_behind"), [0; 3]);
    cluster.assert_holds("tree");
}

#[test]
fn a_handoff_takes_the_writes_and_chunks_regain_their_copies() {
    let cluster = Cluster::up("--nodes 5 --chunk-size 64k");
    let large = cluster.file("large", 4 * MIB);
    cluster.ok("put large demo/large");
    rewrite(&cluster, 50, 100);
    cluster.await_health("ok");
    let chunks = cluster.total("store_chunks");
    let held = cluster.metric("store_chunks");
    let victim = (1..=5).zip(held).max_by_key(|&(_, chunks)| chunks).unwrap().0;

    cluster.dev(&format!("kill {victim}"));
    await_that(|| cluster.total("handoffs_seated_total"), |&seated| seated > 0);
    let committed = cluster.total("records_committed_total");
    rewrite(&cluster, 50, 200);
    await_that(|| cluster.total("records_committed_total") - committed, |&it| it >= 3 * 50);
    let copies = || {
        let chunks = cluster.json("stat --chunks 64 demo/large")["chunks"].take();
        Vec::from_iter(
            chunks.as_array().unwrap().iter().map(|it| it["nodes"].as_array().unwrap().len()),
        )
    };
    await_that(copies, |copies| *copies == [3; 64]);
    cluster.await_health("degraded");

    cluster.dev(&format!("start {victim}"));
    cluster.await_health("ok");
    await_that(|| cluster.total("store_chunks"), |&now| now == chunks);
    assert!(cluster.ok("get demo/large") == large);
    cluster.assert_holds("tree");
}

#[test]
fn a_node_that_was_paused_or_cut_off_serves_nothing_stale() {
    let cluster = Cluster::up("");
    let faults = [("pause 1", "resume 1"), ("isolate 2", "heal 2"), ("cut 3 1", "heal 1")];
    for (round, (fault, cure)) in faults.into_iter().enumerate() {
        cluster.dev(fault);
        rewrite(&cluster, 30, 100 + round);
        cluster.assert_holds("tree");
        cluster.await_health("degraded");
        cluster.dev(cure);
        cluster.assert_holds("tree");
        cluster.await_health("ok");
    }

    cluster.dev("cut 1 2");
    let info = cluster.dev("pause 3");
    assert_eq!(info["cuts"], json!([{"from": 1, "to": 2}]));
    assert_eq!([&info["nodes"][1]["paused"], &info["nodes"][2]["paused"]], [false, true]);
    let text = cluster.text("dev info --dir cluster");
    assert!(text.contains("cut from 1 to 2") && text.contains("paused"), "{text}");
    let healed = cluster.dev("up");
    assert_eq!((&healed["cuts"], &healed["nodes"][2]["paused"]), (&json!([]), &json!(false)));
    assert_eq!(healed["nodes"][2]["pid"], info["nodes"][2]["pid"]);

    cluster.fails("dev cut 1 1 --dir cluster", 2, "two different nodes");
    cluster.fails("dev cut 1 4 --dir cluster", 2, "there is no node 4");
    cluster.dev("pause 1");
    assert!(cluster.dev("kill 1")["nodes"][0]["pid"].is_null());
    cluster.fails("dev resume 1 --dir cluster", 1, "node 1 is dead");
    cluster.dev("pause 2");
    cluster.dev("down");
    let log = fs::read_to_string(cluster.path("cluster/node2/log")).unwrap();
    assert!(log.trim_end().ends_with("stopped"), "{log}");
}
