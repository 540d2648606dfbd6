//! What a put costs the client: its link and its memory.

use crate::harness::{Cluster, MIB};
use std::io::{self, Read, Write};
use std::process::{Child, Stdio};

/// The bytes on the client's link for each byte of a put, and of the same put again.
fn link_shares(flags: &str) -> [f64; 2] {
    let (cluster, length) = (Cluster::up(flags), 32 * MIB);
    cluster.file("large", length);
    let shares = ["put large demo/first", "put large demo/second"].map(|line| {
        let before = cluster.client_link_bytes();
        cluster.ok(line);
        (cluster.client_link_bytes() - before) as f64 / length as f64
    });
    cluster.await_metric("store_chunks", &[32; 3]);
    shares
}

#[test]
fn with_multicast_a_payload_crosses_the_link_once() {
    for flags in ["--port tap", "--port af_packet", "--switch ovs", "--switch embedded"] {
        let [first, again] = link_shares(flags);
        assert!((1.0..=1.1).contains(&first) && again < 0.02, "{flags}: {first}, {again}");
    }
}

#[test]
fn with_unicast_it_crosses_once_for_each_copy() {
    let [first, again] = link_shares("--fabric unicast");
    assert!((3.0..=3.3).contains(&first) && again < 0.02, "{first}, {again}");
}

fn peak_bytes(child: &Child) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
}

#[test]
fn a_stream_far_larger_than_the_clients_memory_goes_in_and_out() {
    let (cluster, mebibytes) = (Cluster::up("--nodes 1"), 320u32);
    let mut piece = cluster.file("piece", MIB);

    let mut put = cluster.command("put - demo/stream").stdin(Stdio::piped()).spawn().unwrap();
    for number in 0..mebibytes {
        piece[..4].copy_from_slice(&number.to_le_bytes());
        put.stdin.as_ref().unwrap().write_all(&piece).unwrap();
    }
    assert!(peak_bytes(&put) < 64 * MIB);
    assert!(put.wait().unwrap().success());

    let mut get = cluster.command("get demo/stream").stdout(Stdio::piped()).spawn().unwrap();
    let (mut output, mut read) = (get.stdout.take().unwrap(), vec![0; MIB]);
    for number in 0..mebibytes {
        assert!(peak_bytes(&get) < 64 * MIB);
        output.read_exact(&mut read).unwrap();
        piece[..4].copy_from_slice(&number.to_le_bytes());
        assert!(read == piece, "mebibyte {number} differs");
    }
    assert_eq!(io::copy(&mut output, &mut io::sink()).unwrap(), 0);
    assert!(get.wait().unwrap().success());
}
