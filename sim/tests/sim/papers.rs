//! The papers' results, in smaller clusters and shorter runs than the `papers` command's.

use bidcast_protocol::time::Rate;
use bidcast_sim::papers::replicast::Protocol;
use bidcast_sim::papers::{Scheme, nice, replicast};

const MIB: usize = 1 << 20;

/// Chunks a second for each target.
fn throughput(protocol: Protocol, targets: u16, drive_mb_s: u64) -> f64 {
    let (drive, chunk_bytes) = (Rate(drive_mb_s * 1_000_000), 128 << 10);
    let trial =
        replicast::Trial { seed: 0, protocol, targets, drive, chunk_bytes, depth: 1, rounds: 24 };
    let each = trial.run().chunks_per_second / f64::from(targets);
    println!("{trial:?}: {each:.0} for each");
    each
}

fn put_one_mebibyte(scheme: Option<Scheme>, replicas: u8) -> nice::Outcome {
    nice::Trial { replicas, ..nice::Trial::new(0, scheme, MIB, 2) }.run()
}

#[test]
fn bidding_reaches_the_papers_throughput_and_beats_hashing() {
    for (drive_mb_s, published) in [(400, 80_700.0), (1000, 176_000.0)] {
        let [bidding, hashing] = [Protocol::ReplicastM, Protocol::ConsistentHashing]
            .map(|it| throughput(it, 18, drive_mb_s));
        assert!(bidding > 0.95 * published / 90.0 && bidding > 1.1 * hashing);
    }
}

#[test]
fn unicast_turns_need_not_wait_for_a_common_window() {
    assert!(throughput(Protocol::ReplicastH, 18, 1000) > 0.7 * 127_900.0 / 90.0);
}

#[test]
fn throughput_grows_with_the_targets() {
    let [few, many] = [18, 45].map(|it| throughput(Protocol::ReplicastM, it, 1000));
    assert!(many > 0.9 * few);
}

#[test]
fn multicast_loads_fewer_links_and_every_replica_alike() {
    for object_bytes in [64 << 10, MIB] {
        let [ours, direct, gateway] = [None, Some(Scheme::PrimaryCopy), Some(Scheme::Gateway)]
            .map(|scheme| nice::Trial::new(0, scheme, object_bytes, 3).run());
        assert!(ours.link_load < 4.5 && ours.imbalance < 1.05, "{ours:?}");
        assert!(direct.link_load > 1.4 * ours.link_load && direct.imbalance > 2.9, "{direct:?}");
        assert!(gateway.link_load > 1.7 * ours.link_load, "{gateway:?}");
    }
}

#[test]
fn nine_replicas_take_little_longer_than_one() {
    let [ours, theirs] = [None, Some(Scheme::PrimaryCopy)].map(|scheme| {
        let [one, nine] = [1, 9].map(|replicas| put_one_mebibyte(scheme, replicas).latency);
        nine.div_duration_f64(one)
    });
    assert!(ours < 1.17 && theirs > 5.0, "{ours} and {theirs}");
}

#[test]
fn any_k_is_not_held_up_by_three_slow_links_of_seven() {
    let run = |slow_nodes, acks| {
        let trial = nice::Trial::new(0, None, MIB, 2);
        nice::Trial { nodes: 7, slow_nodes, replicas: 7, acks: Some(acks), ..trial }.run()
    };
    let [fast, spared, awaited] = [run(0, 4), run(3, 4), run(3, 5)];
    assert!(spared.latency.div_duration_f64(fast.latency) < 1.2, "{spared:?} {fast:?}");
    assert!(awaited.latency > 10 * fast.latency, "{awaited:?}");
    // All seven copies are still sent, three of them apart.
    assert!((11.0..13.0).contains(&spared.link_load), "{spared:?}");
}
