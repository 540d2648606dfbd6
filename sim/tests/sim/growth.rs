//! Nodes come and go, and the data follows.

use crate::{Bench, MIB, jumbo};
use bidcast_client::{Error, Health, NodeId, Objection, PutOptions, Role, Status};
use bidcast_protocol::node::Event;
use bidcast_protocol::time::Duration;
use bidcast_sim::{Setup, content};

const DISK: u64 = 128 << 20;
const CHUNK: usize = 16 << 10;

pub fn roomy(nodes: u16, spares: u16) -> Setup {
    let mut setup = Setup { spares, disk_bytes: DISK, has_small_stores: true, ..jumbo(nodes) };
    setup.settings.chunk_bytes = CHUNK.try_into().unwrap();
    setup
}

impl Bench {
    /// Puts so many records of `size`, and one object of so many chunks.
    pub fn load(&mut self, (records, size): (u64, usize), chunks: usize) {
        self.run(async move |bucket| {
            let put = async |it| {
                bucket.put(&format!("r{it}"), content(it, size), PutOptions::default()).await
            };
            for first in (0..records).step_by(32) {
                futures_util::future::try_join_all((first..records.min(first + 32)).map(&put))
                    .await
                    .unwrap();
            }
        });
        self.put("large", &content(1 << 40, chunks * CHUNK)).unwrap();
    }

    #[track_caller]
    pub fn verify(&mut self, (records, size): (u64, usize), chunks: usize) {
        assert_eq!(self.get("large").unwrap(), content(1 << 40, chunks * CHUNK));
        let listed = self.run(async move |bucket| {
            for number in 0..records {
                assert_eq!(bucket.get(&format!("r{number}")).await.unwrap(), content(number, size));
            }
            bucket.list("r").await.unwrap().collect().await.unwrap().len()
        });
        assert_eq!(listed as u64, records);
    }

    pub fn rest(&mut self) -> Status {
        self.world.await_rest(&self.client).unwrap()
    }

    fn add(&mut self, disk_bytes: u64) -> Status {
        self.world.add_node(&self.client, disk_bytes).unwrap();
        self.rest()
    }

    fn assign(&mut self, node: u16, role: Role) -> Result<(), Objection> {
        match self.world.set_role(&self.client, NodeId(node), role) {
            Err(Error::Objected(objection)) => Err(objection),
            other => other.map_err(|error| panic!("{error}")),
        }
    }
}

fn usages(status: &Status) -> impl Iterator<Item = (f64, f64)> {
    let usages = status.nodes.iter().map(|it| it.status.as_ref().unwrap().usage);
    usages.map(|it| (it.live_bytes as f64, it.capacity_bytes as f64))
}

fn voters(status: &Status) -> Vec<u16> {
    let mut voters: Vec<_> = status.map.roster().voters.iter().map(|it| it.0).collect();
    voters.sort_unstable();
    voters
}

/// Grows from 3 nodes to 13, which is past one negotiating group.
fn grow(records: (u64, usize), chunks: usize) {
    let mut bench = Bench::new(roomy(3, 10));
    bench.load(records, chunks);
    let mut before = bench.rest();
    for count in 4..=13 {
        let after = bench.add(DISK);
        let share = |bytes: f64| bytes / before.stored_bytes() as f64 * f64::from(count);
        let moved = share((after.copied_bytes() - before.copied_bytes()) as f64);
        let gained = share(usages(&after).last().unwrap().0);
        let partitions = after.map.partitions().groups().len();
        println!("node {count}: moved {moved:.2}/N, gained {gained:.2}/N, {partitions} partitions");
        assert!(moved <= 1.2 && gained >= 0.8);
        assert_eq!(after.stored_bytes(), before.stored_bytes());
        before = after;
    }
    bench.verify(records, chunks);
}

#[test]
fn the_nth_node_gains_its_share_of_records_and_little_else_moves() {
    grow((4000, 1000), 0);
}

#[test]
fn the_nth_node_gains_its_share_of_chunks_and_little_else_moves() {
    grow((0, 0), 1500);
}

#[test]
fn the_nth_node_gains_its_share_of_both() {
    grow((2000, 6000), 700);
}

#[test]
fn devices_of_one_two_and_four_units_end_equally_full() {
    const UNIT: u64 = 32 << 20;
    for (records, chunks) in [((2500, 30_000), 0), ((0, 0), 4500), ((1200, 30_000), 2300)] {
        let mut bench = Bench::new(Setup { disk_bytes: 4 * UNIT, ..roomy(2, 4) });
        bench.add(2 * UNIT);
        bench.add(2 * UNIT);
        bench.load(records, chunks);
        bench.add(UNIT);
        let fills: Vec<_> =
            usages(&bench.add(UNIT)).map(|(live, all)| (100.0 * live / all).round()).collect();
        println!("{records:?} and {chunks} chunks: {fills:?} percent");
        assert!(fills.iter().all(|a| *a > 40.0 && fills.iter().all(|b| a - b <= 10.0)));
        bench.verify(records, chunks);
    }
}

#[test]
fn a_steady_cluster_moves_nothing() {
    for nodes in [3, 5, 7, 12] {
        let mut bench = Bench::new(roomy(nodes, 0));
        let founded = bench.world.map().clone();
        bench.load((500, 4000), 1000);
        bench.world.run_for(Duration::from_secs(25));
        let status = bench.rest();
        assert_eq!(
            (status.copied_bytes(), status.map.epoch()),
            (0, founded.epoch()),
            "{nodes} nodes"
        );
        assert_eq!(
            bench.world.count(Event::PartitionAwarded) + bench.world.count(Event::SeatAwarded),
            0
        );
    }
}

#[test]
fn one_node_grows_to_three_and_may_then_be_lost() {
    let (mut bench, data) = (Bench::new(roomy(1, 2)), ((200, 1000), 100));
    bench.load(data.0, data.1);
    let alone = bench.rest().stored_bytes();
    for copies in [2, 3] {
        let status = bench.add(DISK);
        assert_eq!((status.stored_bytes(), status.health), (copies * alone, Health::Ok));
    }
    assert_eq!(voters(&bench.rest()), [1, 2, 3]);
    bench.world.replace_disk(NodeId(1));
    bench.verify(data.0, data.1);
    bench.world.start(NodeId(1));
    assert_eq!(bench.rest().stored_bytes(), 3 * alone);
}

#[test]
fn all_founders_are_replaced_and_the_cluster_restarts_without_them() {
    let (mut bench, data) = (Bench::new(roomy(3, 3)), ((200, 1000), 100));
    bench.load(data.0, data.1);
    let (stored, idle) = (bench.rest().stored_bytes(), bench.world.connect().unwrap());
    (0..3).for_each(|_| _ = bench.world.add_node(&bench.client, DISK).unwrap());
    assert_eq!(voters(&bench.rest()).len(), 5);
    (1..=3).for_each(|node| bench.assign(node, Role::Removing).unwrap());
    let status = bench.rest();
    assert_eq!(
        (voters(&status), status.nodes.len(), status.stored_bytes()),
        (vec![4, 5, 6], 3, stored)
    );
    bench.world.run_for(Duration::from_secs(2));
    assert!(bench.world.node(NodeId(1)).unwrap().map().node(NodeId(1)).is_none());

    (1..=6).for_each(|node| bench.world.cut_power(NodeId(node)));
    (4..=6).for_each(|node| bench.world.start(NodeId(node)));
    bench.verify(data.0, data.1);
    // Its map names none of the present nodes.
    assert!(bench.world.block_on(async move { idle.bucket("b").await }).is_ok());
}

#[test]
fn a_drained_node_holds_nothing_until_it_is_resumed() {
    let mut bench = Bench::new(roomy(4, 0));
    bench.load((200, 1000), 100);
    bench.assign(1, Role::Draining).unwrap();
    let status = bench.rest();
    assert_eq!((usages(&status).next().unwrap().0, voters(&status)), (0.0, vec![2, 3, 4]));
    assert_eq!(status.health, Health::Ok);
    bench.assign(1, Role::Active).unwrap();
    let status = bench.rest();
    assert!(usages(&status).next().unwrap().0 > status.stored_bytes() as f64 / 5.0);
}

#[test]
fn a_node_is_auctioned_away_after_the_grace_period_unless_in_maintenance() {
    let mut setup = roomy(4, 0);
    (setup.tuning.grace_period, setup.tuning.repair_delay) =
        (Duration::from_secs(5), Duration::ZERO);
    let mut bench = Bench::new(setup);
    bench.load((200, 1000), 100);
    let (stored, second) = (bench.rest().stored_bytes(), NodeId(2));
    let seats = |bench: &Bench| {
        bench.world.map().partitions().groups().iter().filter(|it| it.mask_of(second) != 0).count()
    };
    bench.assign(2, Role::Maintenance).unwrap();
    bench.world.kill(second);
    bench.world.run_for(Duration::from_secs(20));
    assert_eq!(seats(&bench), 3);
    bench.world.start(second);
    bench.rest();
    bench.assign(2, Role::Active).unwrap();

    bench.world.kill(second);
    bench.world.run_for(Duration::from_secs(5));
    assert_eq!(seats(&bench), 3);
    bench.world.run_for(Duration::from_secs(5));
    let status = bench.status();
    assert_eq!((seats(&bench), status.stored_bytes(), voters(&status)), (0, stored, vec![1, 3, 4]));
    bench.world.start(second);
    assert_eq!(bench.rest().stored_bytes(), stored);
    assert!(seats(&bench) > 0);
    bench.verify((200, 1000), 100);
}

#[test]
fn a_dead_node_is_removed_and_its_copies_are_made_up() {
    let mut bench = Bench::new(roomy(4, 0));
    bench.load((200, 1000), 100);
    let stored = bench.rest().stored_bytes();
    bench.world.replace_disk(NodeId(1));
    bench.world.run_for(Duration::from_secs(2));
    bench.assign(1, Role::Lost).unwrap();
    let status = bench.rest();
    assert_eq!((status.health, status.nodes.len(), status.stored_bytes()), (Health::Ok, 3, stored));
}

#[test]
fn a_removal_that_would_lose_data_or_the_majority_is_refused() {
    assert_eq!(
        Bench::new(roomy(1, 0)).assign(1, Role::Removing),
        Err(Objection::LastNode(NodeId(1)))
    );
    let mut bench = Bench::new(roomy(3, 0));
    assert_eq!(bench.assign(9, Role::Draining), Err(Objection::NoSuchNode(NodeId(9))));
    assert_eq!(
        bench.assign(1, Role::Removing),
        Err(Objection::FewerCopies { copies: 3, domains: 2 })
    );
    bench.world.kill(NodeId(3));
    bench.world.run_for(Duration::from_secs(1));
    assert_eq!(bench.assign(1, Role::Removing), Err(Objection::Majority { up: 1, voters: 2 }));

    let mut setup = roomy(4, 0);
    setup.settings.replicas = 1;
    let mut bench = Bench::new(setup);
    bench.put("large", &content(1, MIB)).unwrap();
    bench.world.kill(NodeId(4));
    bench.world.run_for(Duration::from_secs(1));
    assert_eq!(bench.assign(4, Role::Lost), Err(Objection::LastCopy(NodeId(4))));
}

#[test]
fn a_cluster_shrinks_to_one_node_if_fewer_copies_are_accepted() {
    let mut bench = Bench::new(roomy(3, 0));
    bench.load((200, 1000), 100);
    let stored = bench.rest().stored_bytes();
    for node in [1, 2] {
        let client = bench.client.clone();
        bench
            .world
            .block_on(async move { client.set_role(NodeId(node), Role::Removing, true).await })
            .unwrap();
        assert_eq!(bench.rest().stored_bytes(), stored / 3 * u64::from(3 - node));
        bench.world.kill(NodeId(node));
    }
    bench.verify((200, 1000), 100);
}

#[test]
fn copies_stay_in_distinct_racks_as_nodes_come_and_go() {
    let mut bench = Bench::new(Setup { domains: 3, ..roomy(3, 9) });
    bench.load((300, 1000), 300);
    (0..9).for_each(|_| _ = bench.world.add_node(&bench.client, DISK).unwrap());
    bench.rest();
    [1, 5].into_iter().for_each(|node| bench.assign(node, Role::Removing).unwrap());
    let map = bench.rest().map;
    let sets = map.partitions().groups().iter().map(|it| it.members.to_vec());
    for nodes in sets.chain(bench.holders("large")) {
        let mut racks: Vec<_> = nodes.iter().map(|it| it.0 % 3).collect();
        racks.sort_unstable();
        assert_eq!(racks, [0, 1, 2]);
    }
    bench.verify((300, 1000), 300);
}
