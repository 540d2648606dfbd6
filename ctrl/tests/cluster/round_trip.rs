//! What goes in comes out identical.

use crate::harness::{Cluster, MIB, tree};
use bidcast_protocol::limits::INLINE_BYTES_MAX;
use bidcast_protocol::wire::frame_bytes;
use std::path::Path;

/// Fills `folder` with this project's protocol crate, and files on both sides of each size at
/// which an object is handled differently.
fn populate(cluster: &Cluster, folder: &str, mtu: u16, chunk_bytes: usize) {
    let frame = frame_bytes(mtu);
    let edges = [1, frame, 4096, INLINE_BYTES_MAX, 64 * frame, chunk_bytes, chunk_bytes + frame];
    // The last is where a manifest of small chunks outgrows its record, and a window of large ones.
    for edge in edges.into_iter().chain([2 * chunk_bytes, 4 * MIB]) {
        for size in edge - 1..=edge + 1 {
            cluster.file(&format!("{folder}/sizes/{size}"), size);
        }
    }
    std::fs::create_dir(cluster.path(folder).join("empty folder")).unwrap();
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("../protocol");
    std::os::unix::fs::symlink(source, cluster.path(folder).join("source")).unwrap();
    assert!(tree(&cluster.path(folder)).len() > 60);
}

fn survives_kills_and_loss(flags: &str, mtu: u16, chunk_bytes: usize) {
    let cluster = Cluster::up(flags);
    populate(&cluster, "first", mtu, chunk_bytes);
    cluster.ok("put -r first demo/first");
    cluster.assert_holds("first");

    let nodes = 1..=cluster.dev("info")["nodes"].as_array().unwrap().len();
    nodes.clone().for_each(|node| _ = cluster.dev(&format!("kill {node}")));
    nodes.for_each(|node| _ = cluster.dev(&format!("start {node}")));
    cluster.assert_holds("first");

    cluster.dev("loss 2");
    populate(&cluster, "second", mtu, chunk_bytes);
    cluster.ok("put -r second demo/second");
    cluster.assert_holds("first");
    cluster.assert_holds("second");
    assert!(cluster.total("nacks_sent_total") > 0 && cluster.total("frames_repaired_total") > 0);

    cluster.dev("down");
    cluster.dev("up");
    cluster.assert_holds("second");
}

#[test]
fn on_tap() {
    survives_kills_and_loss("--port tap", 1500, MIB);
}

#[test]
fn on_af_packet_with_jumbo_frames() {
    survives_kills_and_loss("", 9000, MIB);
}

#[test]
fn on_five_nodes_by_unicast_in_small_chunks() {
    survives_kills_and_loss(
        "--fabric unicast --nodes 5 --chunk-size 16k --mtu 4000",
        4000,
        16 << 10,
    );
}

#[test]
fn on_open_vswitch_by_openflow() {
    survives_kills_and_loss("--switch ovs", 9000, MIB);
}

#[test]
fn on_the_embedded_switch_by_openflow() {
    survives_kills_and_loss("--switch embedded", 9000, MIB);
}
