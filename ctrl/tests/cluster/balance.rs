//! How much the auction moves, and how evenly it fills the nodes.

use crate::harness::{Cluster, MIB, await_that};

const RECORD_BYTES: usize = 8000;

/// Puts the folder `tree`: so many MiB in records, and so many in chunks.
fn load(cluster: &Cluster, [records, chunks]: [usize; 2]) {
    for number in 0..records * MIB / RECORD_BYTES {
        cluster.file(&format!("tree/small{number}"), RECORD_BYTES);
    }
    (0..chunks).for_each(|number| _ = cluster.file(&format!("tree/large{number}"), MIB));
    cluster.ok("put -r tree demo/tree");
    cluster.ok("node wait");
}

fn numbers(cluster: &Cluster, field: &str) -> Vec<f64> {
    cluster.column(field).iter().map(|it| it.as_f64().unwrap()).collect()
}

/// What the nodes have taken in so far: bytes by their own report, then records and chunks.
fn intake(cluster: &Cluster) -> [f64; 3] {
    let [records, chunks] =
        ["records_copied_total", "chunks_stored_total"].map(|it| cluster.total(it));
    [numbers(cluster, "copied_bytes").iter().sum(), records as f64, chunks as f64]
}

#[test]
fn the_nth_node_takes_about_an_nth_and_little_else_moves() {
    let cluster = Cluster::up("--store-size 128MiB --chunk-size 16KiB");
    load(&cluster, [24, 24]);
    let kinds = ["store_live_bytes", "store_records", "store_chunks"];
    let totals = kinds.map(|it| cluster.total(it) as f64);
    for count in 4..=6 {
        let before = intake(&cluster);
        cluster.dev("add");
        let after = intake(&cluster);
        for (at, kind) in kinds.into_iter().enumerate() {
            let nth = totals[at] / f64::from(count);
            let moved = (after[at] - before[at]) / nth;
            let gained = cluster.metric_of(count, kind) as f64 / nth;
            println!("node {count}, {kind}: {moved:.2}/N moved, and it has {gained:.2}/N");
            assert!(moved <= 1.2 && gained >= 0.75, "too much has moved, or too little");
            assert!(moved >= 0.95 * gained, "the count of what has moved is short");
        }
    }
    let at_rest = intake(&cluster);
    cluster.assert_holds("tree");
    cluster.ok("node wait");
    assert_eq!(intake(&cluster), at_rest, "a steady cluster has moved data");
}

/// With equal shares of the data, the smallest nodes would be four times as full as the largest.
#[track_caller]
fn assert_even(cluster: &Cluster) {
    let ends = |percents: &Vec<f64>| {
        [f64::min, f64::max].map(|pick| percents.iter().copied().reduce(pick).unwrap())
    };
    // A burst of puts goes where devices are idle, and the next survey evens that out.
    let is_even = |percents: &Vec<f64>| matches!(ends(percents), [a, b] if b - a <= 10.0);
    let percents = await_that(|| numbers(cluster, "percent_full"), is_even);
    println!("percent full: {percents:?}, of {:?} bytes", numbers(cluster, "capacity_bytes"));
    let [least, _] = ends(&percents);
    assert!(least >= 20.0, "they are too empty to tell");
    cluster.assert_holds("tree");
}

#[test]
fn nodes_of_three_sizes_fill_evenly() {
    let cluster = Cluster::up("--nodes 6 --store-size 48m,96m,192m --chunk-size 64KiB");
    load(&cluster, [24, 56]);
    assert_even(&cluster);
}

#[test]
fn nodes_of_three_sizes_even_out_when_they_join_a_loaded_cluster() {
    let cluster = Cluster::up("--store-size 96m,192m,192m --chunk-size 64KiB");
    load(&cluster, [20, 44]);
    for size in ["48m", "96m", "48m"] {
        cluster.dev(&format!("add --store-size {size}"));
    }
    assert_even(&cluster);
}
