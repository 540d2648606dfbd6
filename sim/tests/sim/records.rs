//! NICE-2PC.

use crate::Bench;
use bidcast_client::{Condition, Error, PutOptions};
use bidcast_protocol::node::Event;
use bidcast_protocol::time::Duration;
use bidcast_sim::{Setup, Weather, content};
use futures_util::future::{join_all, try_join_all};

#[test]
fn gets_of_one_key_spread_evenly_over_its_replicas() {
    let mut bench = Bench::new(Setup::new(1, 3));
    bench.put("k", &content(1, 10)).unwrap();
    (0..300).for_each(|_| _ = bench.get("k").unwrap());
    for node in bench.world.node_ids() {
        assert_eq!(bench.world.node(node).unwrap().counters().get(Event::RecordRead), 100);
    }
}

#[test]
fn a_long_record_crosses_the_clients_link_once() {
    let mut bench = Bench::new(Setup::new(1, 3));
    let before = bench.world.client_traffic(0).sent_bytes;
    bench.put("k", &content(1, 64 << 10)).unwrap();
    assert!(bench.world.client_traffic(0).sent_bytes - before < (64 << 10) * 110 / 100);
    assert_eq!(bench.world.count(Event::RecordFetched), 0);
}

#[test]
fn a_listing_is_whole_and_ordered_across_pages_lanes_and_loss() {
    let mut setup = Setup::new(1, 4);
    setup.settings.lanes = 2;
    let mut bench = Bench::new(setup);
    let long = |number: usize| "x".repeat(if number.is_multiple_of(9) { 1000 } else { 0 });
    let mut keys: Vec<_> = (0..6000).map(|it| format!("{}/{it}{}", it % 2, long(it))).collect();
    let (all, deleted): (Vec<_>, Vec<_>) = (keys.clone(), keys.drain(..1000).collect());
    let written = bench.run(async move |it| {
        try_join_all(all.iter().map(|key| it.put(key, "v".into(), PutOptions::default()))).await?;
        try_join_all(deleted.iter().map(|key| it.delete(key, Condition::Always))).await
    });
    written.unwrap();
    keys.sort_unstable();
    bench.world.set_weather(Weather { loss: 0.05, ..Weather::CALM });
    for prefix in ["", "1/", "0/59", "2"] {
        let listed = bench.run(async move |it| it.list(prefix).await?.collect().await).unwrap();
        let expected = keys.iter().filter(|key| key.starts_with(prefix));
        assert!(listed.iter().map(|info| &info.key).eq(expected), "{prefix:?}");
    }
}

#[test]
fn one_of_many_racing_conditional_puts_wins() {
    let mut bench = Bench::new(Setup::new(1, 3));
    bench.world.set_weather(Weather { loss: 0.1, ..Weather::CALM });
    let results = bench.run(async |it| {
        let options = PutOptions::default().condition(Condition::Absent);
        join_all((0..50).map(|seed| it.put("k", content(seed, 9), options.clone()))).await
    });
    let refused = results.iter().filter(|it| matches!(it, Err(Error::ConditionFailed(_))));
    assert_eq!(refused.count(), 49);
    let winner = results.iter().position(Result::is_ok).unwrap();
    assert_eq!(bench.get("k").unwrap(), content(winner as u64, 9));
}

#[test]
fn a_burst_into_full_stores_leaves_no_write_undecided() {
    let mut bench = Bench::new(Setup { disk_bytes: 16 << 20, ..Setup::new(1, 3) });
    // The stores learn that they are full long after the puts were ordered.
    bench.world.set_weather(Weather { delay: Duration::from_millis(5), ..Weather::CALM });
    let clients: Vec<_> = (0..8).map(|_| bench.world.connect().unwrap()).collect();
    let bursts = clients.into_iter().enumerate().map(async |(number, client)| {
        let bucket = client.bucket("b").await.unwrap();
        let keys: Vec<_> = (0..40).map(|key| format!("{number}/{key}")).collect();
        join_all(keys.iter().map(|key| bucket.put(key, content(1, 60_000), PutOptions::default())))
            .await
    });
    let results: Vec<_> = bench.world.block_on(join_all(bursts)).into_iter().flatten().collect();
    assert!(
        results
            .iter()
            .flat_map(|it| it.as_ref().err())
            .any(|it| it.to_string().contains("is full"))
    );
    bench.world.run_for(Duration::from_secs(5));
    assert_eq!(bench.world.count(Event::RecordPrepared), bench.world.count(Event::RecordCommitted));
    let listed = bench.run(async |it| it.list("").await?.collect().await).unwrap();
    assert!(listed.len() >= results.iter().flatten().count());
}

#[test]
fn a_page_of_a_listing_starts_after_its_key_and_ends_at_its_count() {
    let mut bench = Bench::new(Setup::new(1, 5));
    (10..90).for_each(|number| bench.put(&format!("k{number}"), &content(number, 10)).unwrap());
    let mut page = |after: Option<&'static str>, count| {
        let listed = bench.run(async move |it| it.list_page("k", after, count).await).unwrap();
        listed.into_iter().map(|it| it.key).collect::<Vec<_>>()
    };
    assert_eq!(page(None, 2), ["k10", "k11"]);
    assert_eq!(page(Some("k39"), 30), (40..70).map(|it| format!("k{it}")).collect::<Vec<_>>());
    assert_eq!(page(Some("k88"), 9), ["k89"]);
    assert!(page(None, 0).is_empty());
}
