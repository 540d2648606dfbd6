//! Stores that are lost, out of date or damaged, and how they are made good.

use crate::harness::{Cluster, MIB, await_that, exits};
use serde_json::Value;
use std::fs;

#[test]
fn a_store_that_is_wiped_or_restored_from_an_old_copy_is_refilled() {
    let cluster = Cluster::up("--store-size 64MiB");
    let rewrite = |length: usize| {
        (0..50).for_each(|number| _ = cluster.file(&format!("tree/{number}"), length));
        cluster.file(&format!("tree/large{length}"), 3 * MIB);
        cluster.ok("put -r tree demo/tree");
    };
    rewrite(100);

    // In the end no node has the store that the objects were put in.
    for node in 1..=3 {
        cluster.dev(&format!("kill {node}"));
        fs::remove_file(cluster.store(node)).unwrap();
        cluster.assert_holds("tree");
        // Loss slows the chunks' repair, so that the node's admission breaks some of it off.
        cluster.dev("loss 10");
        cluster.dev(&format!("start {node}"));
        cluster.await_health("ok");
        assert_eq!(cluster.metric("store_records"), [52; 3]);
        assert_eq!(cluster.metric("store_chunks"), [3; 3]);
        cluster.dev("loss 0");
    }

    cluster.dev("kill 2");
    fs::copy(cluster.store(2), cluster.path("old")).unwrap();
    cluster.dev("up");
    rewrite(200);
    cluster.ok("rm demo/tree/0");
    fs::remove_file(cluster.path("tree/0")).unwrap();
    cluster.await_health("ok");
    cluster.dev("kill 2");
    fs::rename(cluster.path("old"), cluster.store(2)).unwrap();
    cluster.dev("start 2");
    cluster.assert_holds("tree");
    cluster.await_health("ok");
    assert_eq!(cluster.metric("memories_renewed_total"), [0, 1, 0]);
    assert_eq!(cluster.metric("store_chunks"), [6; 3]);
    cluster.dev("kill 1");
    cluster.assert_holds("tree");
}

#[test]
fn a_scrub_mends_flipped_bytes_and_names_what_has_no_good_copy() {
    let cluster = Cluster::up("--store-size 32MiB");
    let sizes = [("read", 1000), ("read-large", MIB), ("unread", 1000), ("unread-large", MIB)];
    let objects = sizes.map(|(name, length)| cluster.file(&format!("tree/{name}"), length));
    cluster.ok("put -r tree demo/tree");
    cluster.await_health("ok");
    assert_eq!(cluster.json("scrub --wait")["errors"], 0);

    // Only node 3 keeps good copies. Nothing but the scrub comes across the unread ones.
    for node in [1, 2] {
        objects.iter().for_each(|bytes| cluster.damage(node, &bytes[..32]));
    }
    for _ in 0..6 {
        assert!(cluster.ok("get demo/tree/read") == objects[0]);
        assert!(cluster.ok("get demo/tree/read-large") == objects[1]);
    }
    let report = cluster.json("scrub --wait");
    assert!(report["errors"].as_u64().unwrap() >= 4 && report["damaged"] == 0, "{report}");
    cluster.await_health("ok");
    assert_eq!(cluster.json("scrub --wait")["errors"], 0);
    cluster.dev("kill 3");
    cluster.assert_holds("tree");
    cluster.dev("up");

    let (small, large) = (cluster.file("small", 1000), cluster.file("large", MIB));
    cluster.ok("put small demo/small");
    cluster.ok("put large demo/large");
    let chunk = cluster.json("stat demo/large")["chunks"][0]["id"].take();
    cluster.await_health("ok");
    // A restart empties the caches, which hold good copies of the record.
    cluster.dev("down");
    cluster.dev("up");
    for node in 1..=3 {
        [&small, &large].iter().for_each(|bytes| cluster.damage(node, &bytes[..32]));
    }
    let report = exits(cluster.command("--json scrub --wait"), 1, "no good copy");
    let lost = serde_json::from_slice::<Value>(&report).unwrap()["lost"].to_string();
    assert!(lost.contains("object demo/small") && lost.contains(chunk.as_str().unwrap()), "{lost}");
    for (line, words) in [("get demo/small", "no good copy"), ("get demo/large", "on no node")] {
        assert!(exits(cluster.command(line), 1, words).is_empty());
    }
    cluster.await_health("degraded");
    cluster.assert_holds("tree");

    cluster.ok("put small demo/small");
    cluster.ok("rm demo/large");
    cluster.ok("gc --wait");
    await_that(|| cluster.total("store_damaged"), |&damaged| damaged == 0);
    cluster.await_health("ok");
}
