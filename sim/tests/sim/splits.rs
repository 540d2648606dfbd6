//! Partitions that are too large or too hot.

use crate::Bench;
use crate::growth::roomy;
use bidcast_protocol::hash::{Address, RecordKey};
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::node::Event;
use bidcast_protocol::time::Duration;

fn addresses(bench: &Bench, records: u64) -> Vec<Address> {
    let address = |it| RecordKey { bucket: bench.bucket.id(), name: &format!("r{it}") }.address();
    (0..records).map(address).collect()
}

#[test]
fn a_large_partition_splits_near_the_middle_of_its_records() {
    let mut setup = roomy(3, 0);
    setup.tuning.partition_records = 400;
    let mut bench = Bench::new(setup);
    let founded = bench.world.map().clone();
    bench.load((1500, 100), 0);
    bench.world.run_for(Duration::from_secs(2));
    let (status, addresses) = (bench.rest(), addresses(&bench, 1500));
    assert_eq!((status.map.partitions().groups().len(), status.copied_bytes()), (6, 0));
    for (old, new) in founded.partitions().groups().iter().zip(status.map.partitions().groups()) {
        let [all, left] =
            [old, new].map(|set| addresses.iter().filter(|&&it| set.span.contains(it)).count());
        assert!((38..=62).contains(&(100 * left / all)), "{left} of {all}");
    }
    bench.verify((1500, 100), 0);
}

/// Gets each of `keys` about a thousand times a second, for a while.
fn hammer(bench: &mut Bench, keys: Vec<usize>, seconds: u32) {
    let timer = bench.world.timer();
    bench.run(async move |bucket| {
        for _ in 0..seconds * 1000 {
            let gets = keys.iter().map(async |it| bucket.get(&format!("r{it}")).await);
            futures_util::future::try_join_all(gets).await.unwrap();
            timer.sleep(Duration::from_millis(1)).await;
        }
    });
}

fn hot_cluster() -> (Bench, Vec<Address>) {
    let mut setup = roomy(6, 0);
    setup.tuning.hot_rate = 200;
    let mut bench = Bench::new(setup);
    bench.load((600, 100), 0);
    let addresses = addresses(&bench, 600);
    (bench, addresses)
}

#[test]
fn a_hot_partition_splits_and_idle_nodes_take_a_half() {
    let (mut bench, addresses) = hot_cluster();
    let mut keys: Vec<_> =
        (0..600).filter(|&it| bench.world.map().partition(addresses[it]).0 == 0).collect();
    keys.sort_by_key(|&it| addresses[it]);
    let keys = vec![keys[0], keys[keys.len() - 1]];
    let servers = |map: &ClusterMap| {
        let sets =
            keys.iter().flat_map(|&it| map.partitions().group(addresses[it]).members.clone());
        sets.collect::<std::collections::BTreeSet<_>>().len()
    };
    assert_eq!(servers(bench.world.map()), 3);
    hammer(&mut bench, keys.clone(), 12);
    assert!(servers(bench.world.map()) >= 5, "{:?}", bench.world.map().partitions());
    bench.verify((600, 100), 0);
}

#[test]
fn one_hot_key_causes_a_few_splits_and_then_nothing() {
    let (mut bench, _) = hot_cluster();
    hammer(&mut bench, vec![0], 8);
    let (splits, epoch) = (bench.world.count(Event::PartitionSplit), bench.world.map().epoch());
    hammer(&mut bench, vec![0], 4);
    assert!((1..=4).contains(&splits), "{splits}");
    assert_eq!((bench.world.map().epoch(), bench.status().copied_bytes()), (epoch, 0));
}
