//! Open vSwitch, the embedded switch and rings of them.

use crate::harness::{Cluster, MIB, await_that};
use bidcast_client::blocking::Client;
use serde_json::{Value, json};
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

/// Puts records and chunks of new content, and reads them back.
#[track_caller]
pub fn assert_serves(cluster: &Cluster) {
    let extra = fastrand::usize(..10_000);
    (0..20).for_each(|number| _ = cluster.file(&format!("tree/{number}"), extra));
    // A file's bytes follow from its name, so only a new name makes new chunks.
    cluster.file(&format!("tree/large{extra}"), 2 * MIB);
    cluster.ok("put -r tree demo/tree");
    cluster.assert_holds("tree");
}

/// The packets that the switches' rules for `purpose` have matched.
fn matched(cluster: &Cluster, purpose: &str) -> u64 {
    let output = cluster.command("--json switch flows").output().unwrap();
    let flows: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap_or_default();
    let flows = flows.iter().filter(|flow| flow["purpose"] == purpose);
    flows.map(|flow| flow["packets"].as_u64().unwrap()).sum()
}

/// Waits until both rings carry requests. Clients would be served without them, too.
#[track_caller]
pub fn await_rings(cluster: &Cluster) {
    let counts = || ["unicast-ring", "multicast-ring"].map(|purpose| matched(cluster, purpose));
    let round = || {
        let before = counts();
        assert_serves(cluster);
        before.into_iter().zip(counts()).map(|(then, now)| now.saturating_sub(then)).min()
    };
    await_that(round, |&fewest| fewest >= Some(20));
}

/// Runs one of Open vSwitch's tools on the cluster's own daemons.
#[track_caller]
fn ovs(cluster: &Cluster, tool: &str, line: &str) -> String {
    let mut command = cluster.program(Path::new(tool), line);
    let output = command.env("OVS_RUNDIR", cluster.path("cluster/switch")).output().unwrap();
    assert!(output.status.success(), "{tool} {line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn every_fault_bites_and_heals(flags: &str) {
    let cluster = Cluster::up(flags);
    assert_serves(&cluster);
    for (fault, cure) in [
        ("isolate 2", "heal 2"),
        ("cut 3 2", "heal 2"),
        ("pause 3", "resume 3"),
        ("kill 2", "start 2"),
    ] {
        cluster.dev(fault);
        cluster.await_health("degraded");
        assert_serves(&cluster);
        cluster.dev(cure);
        cluster.await_health("ok");
    }
    let repaired = cluster.total("frames_repaired_total");
    cluster.dev("loss 5");
    assert_serves(&cluster);
    assert!(cluster.total("frames_repaired_total") > repaired);
}

#[test]
fn open_vswitch_carries_multicast_through_faults() {
    every_fault_bites_and_heals("--switch ovs --fabric multicast");
}

#[test]
fn the_embedded_switch_carries_unicast_from_taps_through_faults() {
    every_fault_bites_and_heals("--switch embedded --fabric unicast --port tap");
}

#[test]
fn shared_memory_carries_openflow_through_faults() {
    every_fault_bites_and_heals("--port memif");
}

#[test]
fn a_ring_carries_multicast_through_faults() {
    every_fault_bites_and_heals("--switch ring --fabric multicast");
}

#[test]
fn a_ring_carries_openflow_through_faults() {
    every_fault_bites_and_heals("--switch ring");
}

fn starts_cold(flags: &str) -> Cluster {
    let cluster = Cluster::up(flags);
    assert_serves(&cluster);
    let before = cluster.dev("info");
    assert_ne!(cluster.dev("restart-switches"), before);
    await_rings(&cluster);

    (1..=3).for_each(|node| _ = cluster.dev(&format!("kill {node}")));
    cluster.dev("restart-switches");
    if flags.contains("ovs") {
        assert_eq!(ovs(&cluster, "ovs-ofctl", "-O OpenFlow13 --no-stats dump-flows ovs0"), "");
    }
    (1..=3).for_each(|node| _ = cluster.dev(&format!("start {node}")));
    cluster.await_health("ok");
    cluster.assert_holds("tree");
    await_rings(&cluster);
    cluster
}

#[test]
fn nodes_and_open_vswitch_start_with_empty_tables() {
    starts_cold("--switch ovs");
}

#[test]
fn nodes_and_an_output_only_embedded_switch_start_with_empty_tables() {
    starts_cold("--switch embedded --output-only");
}

#[test]
fn nodes_on_shared_memory_start_with_their_switch_and_after_it() {
    starts_cold("--port memif");
}

#[test]
fn a_ring_serves_through_the_loss_of_any_cable() {
    let cluster = Cluster::up("--switch ring");
    for cable in ["1 2", "3 2", "3 1"] {
        let mut bench = cluster.command("--json bench --op put --size 1k --depth 4 --seconds 2");
        let bench = bench.stdout(Stdio::piped()).spawn().unwrap();
        let committed = cluster.total("records_committed_total");
        await_that(|| cluster.total("records_committed_total"), |&now| now > committed);
        cluster.dev(&format!("unplug {cable}"));
        let report = bench.wait_with_output().unwrap().stdout;
        assert_eq!(serde_json::from_slice::<Value>(&report).unwrap()["errors"], 0);
        await_rings(&cluster);
        cluster.await_health("ok");
        cluster.dev(&format!("plug {cable}"));
        assert_serves(&cluster);
    }
    // The cables do carry the traffic, and one that is out stays so when its node restarts.
    for line in ["unplug 1 2", "unplug 2 3", "kill 2", "start 2"] {
        cluster.dev(line);
    }
    assert_serves(&cluster);
    assert_eq!(cluster.await_health("degraded")["nodes"][1]["reachable"], false);
    assert_eq!(cluster.dev("up")["unplugged"], json!([]));
    cluster.fails("dev unplug 0 1 --dir cluster", 2, "the cables are 1 2, 2 3, 3 1");
}

/// Waits until Open vSwitch's ports to nodes 3 and 1 have these roles, and checks for a loop.
#[track_caller]
fn await_roles(cluster: &Cluster, roles: [&str; 2]) {
    let status = |port| ovs(cluster, "ovs-vsctl", &format!("get port {port} rstp_status"));
    let fits = |(status, role): (&String, &str)| {
        let state = if matches!(role, "Root" | "Designated") { "Forwarding" } else { "Discarding" };
        status.contains(&format!("role={role}")) && status.contains(&format!("state={state}"))
    };
    await_that(|| ["node0-west", "node0-east"].map(status), |it| it.iter().zip(roles).all(fits));
    assert_serves(cluster);
    cluster.await_health("ok");
    // Multicasts are flooded, so in a loop those of that put would be reaching the client still.
    let before = cluster.client_link_bytes();
    std::thread::sleep(Duration::from_millis(500));
    assert!(cluster.client_link_bytes() - before < 100_000);
}

#[test]
fn appliances_and_open_vswitch_agree_on_a_spanning_tree() {
    let cluster = Cluster::up("--switch mixed --fabric multicast");
    await_roles(&cluster, ["Designated", "Root"]);
    cluster.dev("unplug 0 1");
    await_roles(&cluster, ["Root", "Disabled"]);
    cluster.dev("plug 0 1");
    await_roles(&cluster, ["Designated", "Root"]);
    ovs(&cluster, "ovs-vsctl", "set port node0-east other-config:rstp-path-cost=20000");
    await_roles(&cluster, ["Root", "Alternate"]);
    ovs(&cluster, "ovs-vsctl", "set bridge ovs0 other-config:rstp-priority=4096");
    await_roles(&cluster, ["Designated", "Designated"]);
}

#[test]
fn one_controller_programs_a_ring_of_both_kinds_of_switch() {
    let cluster = Cluster::up("--switch mixed");
    for line in ["unplug 0 1", "plug 0 1", "kill 1", "start 1"] {
        cluster.dev(line);
        await_rings(&cluster);
    }
    cluster.await_health("ok");
}

fn gets_of_a_hot_key_spread(flags: &str) {
    const CLIENTS: u32 = 48;
    const GETS: u64 = 10;
    let cluster = Cluster::up(&format!("{flags} --nodes 5"));
    let value = cluster.file("hot", 100);
    cluster.ok("put hot demo/hot");
    let buckets = Vec::from_iter((0..CLIENTS).map(|number| {
        let mut config = cluster.config();
        let first = Ipv4Addr::new(10, 77, 128, 1);
        config.local_address = Some((first.to_bits() + number * 683).into());
        Client::connect(&config).unwrap().bucket("demo").unwrap()
    }));
    let round = || {
        let before = cluster.metric("records_read_total");
        for bucket in &buckets {
            (0..GETS).for_each(|_| assert_eq!(bucket.get("hot").unwrap(), value));
        }
        let after = cluster.metric("records_read_total");
        let mut reads = Vec::from_iter(after.iter().zip(before).map(|(now, then)| now - then));
        reads.sort_unstable();
        reads
    };
    // The controller divides the clients once heartbeats have told it of their load.
    let all = u64::from(CLIENTS) * GETS;
    let reads = await_that(round, |reads| reads[2] >= all / 4 && reads[4] <= all * 5 / 12);
    assert_eq!(reads[..2], [0, 0], "only replicas serve");
    assert_eq!(cluster.total("reads_forwarded_total"), 0);
}

#[test]
fn gets_of_a_hot_key_spread_over_its_replicas_on_open_vswitch() {
    gets_of_a_hot_key_spread("--switch ovs");
}

#[test]
fn gets_of_a_hot_key_spread_over_its_replicas_on_the_embedded_switch() {
    gets_of_a_hot_key_spread("--switch embedded");
}
