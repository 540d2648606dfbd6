//! Lost and damaged copies.

use crate::{Bench, MIB, jumbo};
use bidcast_client::{Bytes, Damage, Error, Health, NodeId};
use bidcast_protocol::node::Event;
use bidcast_protocol::time::{Duration, Rate};
use bidcast_sim::{Machine, Setup, content};

const SECOND: Duration = Duration::from_secs(1);

impl Bench {
    /// Changes a byte where one disk has the start of `bytes`.
    fn damage(&self, node: u16, bytes: &Bytes) {
        let disk = self.world.disk(NodeId(node));
        let image = disk.peek(0, 32 * MIB);
        let offset = image.windows(16).position(|it| it == &bytes[..16]).unwrap();
        disk.poke(offset as u64, &[!bytes[0]]);
    }

    fn scrub(&mut self) {
        self.world.scrub(&self.client).unwrap();
    }
}

#[test]
fn a_dead_nodes_chunks_are_copied_after_the_delay_and_trimmed_on_its_return() {
    let mut setup = jumbo(5);
    (setup.settings.chunk_bytes, setup.tuning.repair_delay) = (16 << 10, 5 * SECOND);
    let mut bench = Bench::new(setup);
    bench.put("k", &content(1, 10 * MIB)).unwrap();
    let (all, lost) = (bench.chunk_counts().iter().sum::<u64>(), bench.chunk_counts()[0]);
    bench.world.kill(NodeId(1));
    bench.world.run_for(5 * SECOND);
    assert_eq!(bench.chunk_counts().iter().sum::<u64>(), all - lost);
    bench.world.run_for(3 * SECOND);
    assert_eq!(bench.chunk_counts().iter().sum::<u64>(), all);
    assert_eq!(bench.world.count(Event::ChunkReplicated), lost);
    bench.world.start(NodeId(1));
    bench.await_health();
    assert_eq!(bench.chunk_counts().iter().sum::<u64>(), all);
    assert!(bench.holders("k").iter().all(|nodes| nodes.len() == 3));
}

#[test]
fn a_survey_of_a_healthy_group_lists_no_chunks() {
    let mut setup = jumbo(9);
    setup.settings.chunk_bytes = 16 << 10;
    let mut bench = Bench::new(setup);
    bench.put("k", &content(1, 30 * MIB)).unwrap();
    let mut passes_and_lists = || {
        let before =
            (bench.world.count(Event::SurveyFinished), bench.world.count(Event::SlotListed));
        bench.world.run_for(11 * SECOND);
        (
            bench.world.count(Event::SurveyFinished) - before.0,
            bench.world.count(Event::SlotListed) - before.1,
        )
    };
    passes_and_lists();
    assert_eq!(passes_and_lists(), (1, 0));
}

#[test]
fn a_copy_that_any_k_never_made_is_found() {
    let mut setup = jumbo(3);
    setup.settings.chunk_acks = Some(2);
    let mut bench = Bench::new(setup);
    let (client, node) = (Machine::Client(0), Machine::Node(NodeId(3)));
    bench.world.set_cut(client, node, true);
    let _ = bench.put("k", &content(1, 2 * MIB));
    assert_eq!(bench.chunk_counts(), [2, 2, 0]);
    bench.world.run_for(12 * SECOND);
    assert_eq!(bench.chunk_counts(), [2; 3]);
}

#[test]
fn repair_keeps_to_its_rate_and_shows_its_progress() {
    let mut setup = jumbo(3);
    (setup.settings.chunk_bytes, setup.tuning.repair_rate) = (128 << 10, Rate(2 << 20));
    let mut bench = Bench::new(setup);
    bench.put("k", &content(1, 20 * MIB)).unwrap();
    bench.world.replace_disk(NodeId(3));
    bench.world.start(NodeId(3));
    bench.world.run_for(3 * SECOND);
    let status = bench.status();
    let progress = status.nodes.iter().map(|it| it.status.as_ref().unwrap().progress);
    let (short, copied) =
        progress.fold((0, 0), |sum, it| (sum.0 + it.chunks_short, sum.1 + it.repaired_bytes));
    assert!(status.health == Health::Degraded && short > 0);
    assert!((6 << 20..13 << 20).contains(&copied), "two holders have copied {copied} bytes");

    let before = bench.chunk_counts()[2];
    for _ in 0..40 {
        (0..3).for_each(|_| assert!(matches!(bench.get("absent"), Err(Error::NoSuchKey(_)))));
        bench.world.run_for(SECOND / 20);
    }
    assert!((4..=14).contains(&(bench.chunk_counts()[2] - before)), "it yields to clients");
    bench.await_health();
    assert_eq!(bench.chunk_counts(), [160; 3]);
}

#[test]
fn a_damaged_copy_is_never_served_and_is_mended() {
    for (length, mended) in [(MIB, Event::ChunkMended), (1000, Event::RecordMended)] {
        let (mut bench, bytes) = (Bench::new(jumbo(3)), content(7, length));
        bench.put("k", &bytes).unwrap();
        bench.world.run_for(SECOND);
        bench.damage(1, &bytes);
        bench.damage(2, &bytes);
        (0..3).for_each(|_| assert!(bench.get("k").unwrap() == bytes));
        bench.scrub();
        assert_eq!((bench.world.count(mended), bench.health()), (2, Health::Ok));
        bench.world.kill(NodeId(3));
        assert!(bench.get("k").unwrap() == bytes);
    }
}

#[test]
fn a_scrub_comes_on_its_schedule() {
    let mut setup = jumbo(3);
    setup.tuning.scrub_interval = 20 * SECOND;
    let (mut bench, bytes) = (Bench::new(setup), content(7, MIB));
    bench.put("k", &bytes).unwrap();
    bench.damage(2, &bytes);
    bench.world.run_for(15 * SECOND);
    assert_eq!(bench.world.count(Event::ChunkMended), 0);
    bench.world.run_for(10 * SECOND);
    assert_eq!([Event::ScrubFinished, Event::ChunkMended].map(|it| bench.world.count(it)), [3, 1]);
}

#[test]
fn what_has_no_good_copy_is_listed_until_it_is_put_again() {
    for length in [MIB, 1000] {
        // A store of full size would still have the record in its cache.
        let setup = Setup { has_small_stores: length < MIB, ..jumbo(3) };
        let (mut bench, bytes) = (Bench::new(setup), content(7, length));
        bench.put("k", &bytes).unwrap();
        bench.world.run_for(SECOND);
        (1..=3).for_each(|node| bench.damage(node, &bytes));
        bench.scrub();
        assert!(matches!(bench.get("k"), Err(Error::Corrupt(_) | Error::ChunkMissing(_))));
        assert_eq!(bench.health(), Health::Degraded);
        let client = bench.client.clone();
        match &bench.world.block_on(async move { client.damage(NodeId(1)).await }).unwrap()[..] {
            [Damage::Chunk(chunk)] => assert_eq!(chunk.length as usize, length),
            [Damage::Record { name, .. }] => assert_eq!((name.as_str(), length), ("k", 1000)),
            other => panic!("{other:?}"),
        }
        bench.put("k", &bytes).unwrap();
        assert!(bench.get("k").unwrap() == bytes);
        bench.await_health();
    }
}
