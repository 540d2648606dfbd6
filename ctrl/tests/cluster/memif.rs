//! A cluster on shared memory, and `ctrl`'s DPDK transport.

use crate::harness::{Cluster, MIB, await_that};
use crate::switches::assert_serves;
use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

/// A bench that has a port of the switch, and is measuring.
fn start_bench(cluster: &Cluster, flags: &str) -> Child {
    let mut bench = cluster.command(&format!("--transport dpdk bench --objects 4 {flags}"));
    let mut bench = bench.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut line = String::new();
    BufReader::new(bench.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
    assert!(line.starts_with("Measuring"), "{line}");
    bench
}

#[test]
fn ctrl_takes_a_free_port_of_the_switch_or_else_a_socket() {
    let cluster = Cluster::up("--port memif");
    let way = || cluster.json("bench --op get --objects 4 --seconds 50ms")["transport"].take();
    let (bytes, before) = (cluster.file("large", 65 * MIB), cluster.client_link_bytes());
    cluster.ok("put large demo/large");
    assert!(cluster.ok("get demo/large") == bytes);
    assert!(cluster.client_link_bytes() - before < MIB as u64, "the kernel has carried it");

    let switch = cluster.dev("info")["switch"]["pid"].take();
    let mut holders = ["--rate 10", "--rate 10", "--rate 10", "--size 1m --depth 4"]
        .map(|flags| start_bench(&cluster, &format!("--op get --seconds 60 {flags}")));
    assert_eq!(way(), "socket");
    cluster.fails("--transport dpdk ls demo", 1, "the port is taken");
    for holder in &mut holders {
        holder.kill().unwrap();
        holder.wait().unwrap();
    }
    await_that(way, |way| way == "dpdk");
    assert_eq!(cluster.dev("info")["switch"]["pid"], switch);
}

#[test]
fn faults_and_nodes_outlive_the_switch() {
    let cluster = Cluster::up("--port memif");
    let nodes = cluster.dev("isolate 2")["nodes"].take();
    assert_eq!(cluster.dev("restart-switches")["nodes"], nodes);
    assert_serves(&cluster);
    assert_eq!(cluster.await_health("degraded")["nodes"][1]["reachable"], false);
    cluster.dev("heal 2");
    cluster.await_health("ok");
    cluster.assert_holds("tree");
}
