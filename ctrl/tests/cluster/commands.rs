//! What each command prints, and how it exits.

use crate::harness::{Cluster, MIB};
use serde_json::json;
use std::path::Path;
use std::process::Stdio;

#[test]
fn buckets() {
    let cluster = Cluster::up("");
    cluster.file("small", 10);
    cluster.ok("bucket create photos");
    cluster.fails("bucket create photos", 4, "already exists");
    cluster.fails("bucket create Photos!", 2, "not a bucket name");
    assert_eq!(cluster.text("bucket ls"), "demo\nphotos\n");

    cluster.ok("put small photos/a");
    assert!(cluster.keys("demo").is_empty());
    cluster.fails("bucket rm photos", 1, "not empty");
    cluster.ok("rm photos/a");
    cluster.ok("bucket rm photos");
    for line in ["bucket rm photos", "bucket ls photos", "ls photos", "put small photos/a"] {
        cluster.fails(line, 3, "bucket \"photos\" not found");
    }
}

#[test]
fn conditions_and_versions() {
    let cluster = Cluster::up("");
    let (small, large) = (cluster.file("small", 10), cluster.file("large", 2 * MIB));
    let first = cluster.json("put --if-absent small demo/k")["version"].as_u64().unwrap();
    cluster.fails("put --if-absent small demo/k", 4, "condition");
    cluster.fails("put --if-absent large demo/k", 4, "condition");
    assert_eq!(cluster.ok("get demo/k"), small);

    let second = cluster.json(&format!("put --if-version {first} large demo/k"))["version"].clone();
    assert!(second.as_u64().unwrap() > first);
    cluster.fails(&format!("put --if-version {first} small demo/k"), 4, "condition");
    cluster.fails(&format!("rm --if-version {first} demo/k"), 4, "condition");
    assert_eq!(cluster.json("stat demo/k")["version"], second);
    assert_eq!(cluster.ok("get demo/k"), large);

    cluster.ok("rm demo/k");
    for line in ["rm demo/k", "get demo/k out", "stat demo/k"] {
        cluster.fails(line, 3, "key \"k\" not found");
    }
    assert!(!cluster.path("out").exists());

    let racers: Vec<_> = (0..8)
        .map(|_| {
            cluster.command("put --if-absent small demo/k").stderr(Stdio::null()).spawn().unwrap()
        })
        .collect();
    let mut codes: Vec<_> =
        racers.into_iter().map(|mut it| it.wait().unwrap().code().unwrap()).collect();
    codes.sort_unstable();
    assert_eq!(codes, [0, 4, 4, 4, 4, 4, 4, 4]);
}

#[test]
fn ranges_and_metadata() {
    let cluster = Cluster::up("");
    for size in [1000, 3 * MIB] {
        let bytes = cluster.file("file", size);
        cluster.ok("put --content-type text/plain --meta a=1 --meta b=é=2 file demo/k");
        for (first, last) in [(0, 0), (size / 3 - 1, size / 3), (7, size - 1), (size - 1, size + 9)]
        {
            let read = cluster.ok(&format!("get --range {first}-{last} demo/k"));
            assert!(read == bytes[first..size.min(last + 1)], "{first}-{last} of {size}");
        }
        cluster.fails(&format!("get --range {size}- demo/k"), 1, "has only");
        let stat = cluster.json("stat demo/k");
        assert_eq!((&stat["key"], &stat["size"]), (&json!("k"), &json!(size)));
        assert_eq!(stat["content_type"], "text/plain");
        assert_eq!(stat["metadata"], json!({"a": "1", "b": "é=2"}));
    }
    cluster.await_health("ok");
    assert!(cluster.text("stat demo/k").contains("1.0 MiB on nodes 1, 2, 3"));
    cluster.fails("get --range 5-4 demo/k", 2, "ends before it starts");
    cluster.fails(&format!("put --meta a={} file demo/k", "x".repeat(9000)), 2, "limit is 8192");
}

#[test]
fn keys_are_literal_and_listed_in_byte_order() {
    let cluster = Cluster::up("");
    cluster.file("file", 3);
    let longest = "é".repeat(512);
    let mut keys =
        ["a/", "a", "a-b", "a/../b", "/a", "Z", "\u{1b}[2J\n", &longest].map(String::from);
    keys.iter().for_each(|key| _ = cluster.ok(&format!("put file demo/{key}")));
    keys.sort_unstable();
    assert_eq!(cluster.keys("demo"), keys);
    assert_eq!(cluster.keys("demo/a/"), ["a/", "a/../b"]);
    let shown = cluster.text("ls demo");
    assert!(shown.lines().count() == keys.len() && !shown.contains('\u{1b}'));
    cluster.fails(&format!("put file demo/{longest}x"), 2, "1025 bytes, and the limit is 1024");
    cluster.fails("put file demo", 2, "names no key");
    cluster.fails("put absent demo/k", 1, "can't read \"absent\"");
}

#[test]
fn status_bench_and_the_example() {
    let cluster = Cluster::up("");
    cluster.file("file", 2 * MIB);
    cluster.ok("put file demo/k");
    let status = cluster.await_health("ok");
    assert!((6 << 20..7 << 20).contains(&status["stored_bytes"].as_u64().unwrap()));

    for line in ["--op put --size 100k", "--op get --size 1KiB"] {
        let figures = cluster.json(&format!("bench {line} --depth 4 --seconds 200ms"));
        assert_eq!(figures["errors"], 0);
        assert!(
            ["ops_per_second", "p50_us", "p99_us"]
                .iter()
                .all(|it| figures[it].as_f64() > Some(0.0))
        );
    }
    assert_eq!(cluster.text("bucket ls"), "demo\n");
    assert!(cluster.metric("records_read_total").iter().all(|&gets| gets > 0));

    let example = Path::new(env!("CARGO_BIN_EXE_ctrl")).with_file_name("examples/hello");
    let output = cluster.program(&example, "").output().expect("cargo test --workspace builds it");
    let expected = "read back: Hello, Bidcast\na put on the old version was refused\n\
                    listed: hello/greeting (11 bytes)\n";
    assert_eq!(String::from_utf8_lossy(&output.stdout), expected);
}

#[test]
fn bench_runs_each_workload_and_keeps_to_a_rate() {
    let cluster = Cluster::up("");
    let bench = |flags: &str| {
        let figures = cluster.json(&format!("bench --objects 50 --size 300 {flags}"));
        assert_eq!((&figures["errors"], &figures["transport"]), (&json!(0), &json!("socket")));
        figures
    };
    // There is room for all 256 that come due, however slow the machine is.
    let burst = "--rate 1000 --seconds 256ms --depth 256";
    for (flags, kinds) in [
        ("--workload a", &["read", "update"][..]),
        ("--workload b --keys uniform", &["read", "update"]),
        ("--workload c", &["read"]),
        ("--workload d", &["insert", "read"]),
        ("--workload e", &["insert", "scan"]),
        ("--workload f", &["read", "read-modify-write"]),
        ("--op get --keys zipfian", &["read"]),
    ] {
        let figures = bench(&format!("{flags} {burst}"));
        let found = figures["kinds"].as_object().unwrap();
        assert!(found.keys().all(|it| kinds.contains(&it.as_str())), "{flags}: {figures}");
        let counts = found.values().map(|it| it["ops"].as_u64().unwrap());
        assert_eq!(figures["ops"], counts.sum::<u64>());
        assert_eq!((&figures["ops"], &figures["unstarted"]), (&json!(256), &json!(0)), "{flags}");
    }
    assert!(cluster.total("records_read_total") > 7 * 100);

    // No cluster keeps up with this, so nearly all are left, and the rest wait longer and longer.
    let swamped = bench("--op put --rate 1000000000 --seconds 200ms --depth 1");
    let [done, left] = ["ops", "unstarted"].map(|it| swamped[it].as_u64().unwrap());
    assert_eq!(done + left, 200_000_000);
    assert!(swamped["p999_us"].as_f64() > Some(190_000.0), "{swamped}");

    assert_eq!(cluster.text("bucket ls"), "demo\n");
    cluster.fails("bench --workload g", 2, "possible values: a, b, c, d, e, f");
    cluster.fails("bench --workload a --op get", 2, "cannot be used with");
    cluster.fails("bench --rate 0", 2, "--rate");
    cluster.fails("--transport dpdk bench", 2, "needs `memif_ports`");
}
