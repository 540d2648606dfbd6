//! Bad input, and clusters that can't serve.

use crate::harness::{Cluster, MIB};
use bidcast_client::{Transport, UdpTransport};
use bidcast_protocol::ids::Lane;
use bidcast_protocol::wire::Sink;
use std::io::Write;
use std::process::Stdio;

#[test]
fn an_interrupted_put_leaves_the_old_object_whole() {
    let cluster = Cluster::up("");
    let old = cluster.file("old", 3 * MIB);
    cluster.ok("put old demo/k");
    let mut put = cluster.command("put - demo/k").stdin(Stdio::piped()).spawn().unwrap();
    put.stdin.as_ref().unwrap().write_all(&cluster.file("new", 24 * MIB)).unwrap();
    put.kill().unwrap();
    put.wait().unwrap();
    assert!(cluster.metric("store_chunks").iter().all(|&chunks| chunks > 3));
    assert!(cluster.ok("get demo/k") == old);
}

#[test]
fn garbage_and_wrong_keys_are_counted_and_dropped() {
    let cluster = Cluster::up("--nodes 1");
    let config = cluster.config();
    let mut transport = UdpTransport::open(&config).unwrap();
    let garbage = cluster.file("garbage", 8972);
    for datagram in [&[][..], &[0xbc], &[0; 100], &garbage] {
        transport
            .sink()
            .emit(Lane(0), config.seeds[0], datagram.len(), |it| it.copy_from_slice(datagram));
    }
    transport.flush();
    cluster.await_health("ok");
    assert_eq!(cluster.total("datagrams_malformed_total"), 4);

    let text = std::fs::read_to_string(cluster.path("cluster/client.toml")).unwrap();
    std::fs::write(cluster.path("cluster/wrong.toml"), text.replace("\"1:", "\"2:")).unwrap();
    cluster.fails("--config cluster/wrong.toml ls demo", 1, "wrong key");
    assert!(cluster.total("datagrams_unauthenticated_total") > 0);
    cluster.fails("--config absent.toml ls demo", 2, "absent.toml");
}

#[test]
fn a_cluster_that_is_dead_or_down_is_named_so() {
    let cluster = Cluster::up("");
    (1..=3).for_each(|node| _ = cluster.dev(&format!("kill {node}")));
    cluster.fails("get demo/k", 1, "unreachable");
    cluster.dev("down");
    cluster.fails("status", 1, "ctrl dev up");
}

#[test]
fn an_idle_cluster_sleeps() {
    let cluster = Cluster::up("--nodes 1");
    let (began, before) = (std::time::Instant::now(), cluster.total("loop_turns_total"));
    std::thread::sleep(std::time::Duration::from_millis(500));
    let turns = cluster.total("loop_turns_total") - before;
    assert!(u128::from(turns) < began.elapsed().as_millis(), "{turns} turns");
}
