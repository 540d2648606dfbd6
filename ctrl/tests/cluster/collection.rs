//! `ctrl gc`: what it frees, and what it spares.

use crate::harness::{Cluster, MIB, await_that, exits};
use std::io::{Read, Write};
use std::process::{Child, Stdio};

/// Collects garbage, and returns the bytes that are stored afterwards.
#[track_caller]
fn collect(cluster: &Cluster) -> u64 {
    cluster.json("gc --wait")["stored_bytes"].as_u64().unwrap()
}

/// Starts a put that has sent chunks of `bytes` to every node, and waits for more input.
fn stalled_put(cluster: &Cluster, key: &str, bytes: &[u8]) -> Child {
    let before = cluster.total("store_chunks");
    let put = cluster.command(&format!("put - demo/{key}")).stdin(Stdio::piped()).spawn().unwrap();
    put.stdin.as_ref().unwrap().write_all(bytes).unwrap();
    await_that(|| cluster.total("store_chunks"), |&chunks| chunks >= before + 3 * 4);
    put
}

#[test]
fn what_is_deleted_is_freed_also_with_a_node_down() {
    let cluster = Cluster::up("");
    (0..100).for_each(|number| _ = cluster.file(&format!("tree/{number}"), 5000));
    cluster.file("tree/large", 12 * MIB);
    let fill = || {
        cluster.ok("put -r tree demo/tree");
        cluster.await_health("ok")["stored_bytes"].as_u64().unwrap()
    };
    let peak = fill();
    assert!(peak > 36 << 20);
    cluster.ok("put tree/large demo/twin");
    cluster.ok("rm demo/twin");
    assert_eq!(collect(&cluster), peak);
    cluster.assert_holds("tree");
    cluster.ok("rm -r demo/tree");
    assert!(collect(&cluster) < peak / 100);
    assert!(cluster.await_health("ok")["stored_bytes"].as_u64().unwrap() < peak / 100);

    fill();
    cluster.dev("kill 3");
    cluster.ok("rm -r demo/tree");
    exits(cluster.command("gc --wait"), 0, "node 3 is down");
    assert_eq!(cluster.metric("store_chunks"), [0; 2]);
    cluster.dev("up");
    assert!(cluster.keys("demo").is_empty());
    assert!(collect(&cluster) < peak / 100);
    cluster.await_metric("store_tombstones", &[0; 3]);
}

#[test]
fn stalled_transfers_are_spared_and_a_killed_upload_is_freed() {
    let cluster = Cluster::up("");
    // Longer than a get reads ahead.
    let old = cluster.file("old", 48 * MIB);
    cluster.ok("put old demo/old");
    let mut get = cluster.command("get demo/old").stdout(Stdio::piped()).spawn().unwrap();
    let (mut output, mut read) = (get.stdout.take().unwrap(), vec![0; 1]);
    output.read_exact(&mut read).unwrap();
    cluster.ok("rm demo/old");
    let new = cluster.file("new", 16 * MIB);
    let mut put = stalled_put(&cluster, "new", &new[..12 * MIB]);

    collect(&cluster);
    collect(&cluster);
    assert!(cluster.total("chunks_read_total") < 48 && cluster.total("holds_declared_total") >= 2);
    output.read_to_end(&mut read).unwrap();
    assert!(get.wait().unwrap().success() && read == old);
    put.stdin.as_ref().unwrap().write_all(&new[12 * MIB..]).unwrap();
    assert!(put.wait().unwrap().success());

    let mut put = stalled_put(&cluster, "killed", &cluster.file("killed", 12 * MIB));
    put.kill().unwrap();
    put.wait().unwrap();
    collect(&cluster);
    assert_eq!(cluster.metric("store_chunks"), [16; 3]);
    assert!(cluster.ok("get demo/new") == new);
    assert_eq!(cluster.keys("demo"), ["new"]);
}

#[test]
fn a_full_cluster_serves_gets_and_deletes_and_takes_puts_after_a_collection() {
    let cluster = Cluster::up("--store-size 32MiB");
    let kept = cluster.file("kept", 8 * MIB);
    cluster.file("large", 40 * MIB);
    cluster.ok("put kept demo/k");
    cluster.fails("put large demo/k", 1, "the store is full on node");
    assert!(cluster.ok("get demo/k") == kept);
    cluster.ok("rm demo/k");

    assert!(collect(&cluster) < 1 << 20);
    let next = cluster.file("next", 12 * MIB);
    cluster.ok("put next demo/k");
    assert!(cluster.ok("get demo/k") == next);
}
