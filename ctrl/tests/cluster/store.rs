//! Stores that fill, fail, are damaged or span devices, and the appliance's commands for them.

use crate::harness::{Cluster, MIB, exits, tree};
use rustix::process::{Resource, Rlimit, prlimit};
use serde_json::Value;
use std::fs;

const NODE1: &str = "--config cluster/node1/appliance.toml";

fn fsck(cluster: &Cluster, code: i32) -> Value {
    let report = exits(cluster.appliance(&format!("fsck --json {NODE1}")), code, "");
    serde_json::from_slice(&report).unwrap()
}

#[test]
fn a_full_cluster_takes_puts_again_once_records_are_deleted() {
    let cluster = Cluster::up("--store-size 32MiB");
    (0..600).for_each(|number| _ = cluster.file(&format!("many/{number}"), 60_000));
    (0..200).for_each(|number| _ = cluster.file(&format!("some/{number}"), 60_000));
    for _ in 0..2 {
        cluster.fails("put -r many demo/many", 1, "the store is full on node");
        let key = cluster.keys("demo/many").remove(0);
        assert!(cluster.ok(&format!("get demo/{key}")) == fs::read(cluster.path(&key)).unwrap());
        cluster.ok("rm -r demo/many");
        cluster.ok("put -r some demo/some");
    }
    cluster.ok("get -r demo/some copy");
    assert_eq!(tree(&cluster.path("copy")), tree(&cluster.path("some")));
}

#[test]
fn a_node_whose_device_fails_shows_it_and_is_left_out() {
    let cluster = Cluster::up("");
    let bytes = cluster.file("file", 1000);
    cluster.ok("put file demo/old");
    let limit = Rlimit { current: Some(1 << 20), maximum: Some(1 << 20) };
    prlimit(cluster.pid(2), Resource::Fsize, limit).unwrap();

    cluster.ok("put file demo/new");
    let status = cluster.await_health("degraded");
    assert_eq!(status["nodes"][1]["problem"], "its device has failed");
    assert_eq!(cluster.metric("store_failed"), [0, 1, 0]);
    assert!(cluster.metric("store_errors_total")[1] > 0);
    assert_eq!(cluster.ok("get demo/old"), bytes);

    cluster.dev("kill 2");
    cluster.dev("up");
    cluster.await_metric("store_records", &[3; 3]);
    assert_eq!(cluster.ok("get demo/new"), bytes);
}

#[test]
fn fsck_reports_damage_and_reads_go_to_other_copies() {
    let cluster = Cluster::up("--store-size 64MiB");
    let (small, large) = (cluster.file("small", 1000), cluster.file("large", 2 * MIB));
    cluster.ok("put small demo/small");
    cluster.ok("put large demo/large");
    exits(cluster.appliance(&format!("fsck {NODE1}")), 1, "another running process owns it");
    cluster.await_health("ok");
    cluster.dev("down");
    let report = fsck(&cluster, 0);
    assert_eq!([&report["records"], &report["chunks"], &report["damaged"]], [3, 2, 0]);

    cluster.damage(1, &small[..32]);
    cluster.damage(1, &large[..32]);
    assert_eq!(fsck(&cluster, 1)["damaged"], 2);
    let text = exits(cluster.appliance("fsck cluster/node1/store"), 1, "the store is damaged");
    assert!(String::from_utf8(text).unwrap().contains("\"small\""));

    cluster.dev("up");
    for _ in 0..6 {
        assert!(cluster.ok("get demo/small") == small && cluster.ok("get demo/large") == large);
    }
}

#[test]
fn format_leaves_what_a_device_holds_unless_it_is_forced() {
    let cluster = Cluster::up("--nodes 1");
    cluster.dev("down");
    let format = |flags: &str| cluster.appliance(&format!("format {NODE1} {flags}"));
    exits(format(""), 1, "holds a Bidcast store");
    assert_eq!(fsck(&cluster, 0)["records"], 1);

    let foreign = cluster.file("cluster/node1/store", 16 * MIB);
    for command in [format(""), cluster.appliance(&format!("fsck {NODE1}"))] {
        exits(command, 1, "not a Bidcast store");
    }
    cluster.fails("dev up --dir cluster", 1, "not a Bidcast store");
    assert!(fs::read(cluster.path("cluster/node1/store")).unwrap() == foreign);

    exits(format("--force"), 0, "");
    assert_eq!(fsck(&cluster, 0)["records"], 0);
    cluster.dev("up");
}

#[test]
fn a_node_spreads_its_store_over_several_devices() {
    let cluster = Cluster::up("--nodes 1 --store-size 32MiB");
    cluster.dev("down");
    let path = cluster.path("cluster/node1/appliance.toml");
    let one = fs::read_to_string(&path).unwrap();
    let two = one.replace("[store]", "[[store]]\npath = 'second'\nsize = '32MiB'\n[[store]]");
    fs::write(&path, &two).unwrap();
    exits(cluster.appliance(&format!("format --force {NODE1}")), 0, "");

    cluster.dev("up");
    let bytes = cluster.file("file", 40 * MIB);
    cluster.ok("put file demo/k");
    cluster.dev("kill 1");
    fs::write(&path, one).unwrap();
    cluster.fails("dev start 1 --dir cluster", 1, "is missing");
    fs::write(&path, two).unwrap();
    cluster.dev("start 1");
    assert!(cluster.ok("get demo/k") == bytes);
}
