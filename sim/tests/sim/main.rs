//! The shipping code in simulated clusters.

mod chunks;
mod collection;
mod failover;
mod growth;
mod lookup;
mod papers;
mod planted;
mod records;
mod repair;
mod seeds;
mod splits;
mod switches;

use bidcast_client::{Bucket, Bytes, Client, Error, Health, NodeId, PutOptions, Status};
use bidcast_protocol::storage::Storage;
use bidcast_protocol::time::Duration;
use bidcast_sim::{Setup, World};

const MIB: usize = 1 << 20;

fn jumbo(nodes: u16) -> Setup {
    let mut setup = Setup::new(1, nodes);
    setup.settings.mtu = 9000;
    setup
}

/// A cluster with one client and its bucket.
struct Bench {
    world: World,
    client: Client,
    bucket: Bucket,
}

impl Bench {
    fn new(setup: Setup) -> Self {
        let mut world = World::new(setup);
        let client = world.connect().unwrap();
        let creator = client.clone();
        let bucket = world.block_on(async move { creator.create_bucket("b").await }).unwrap();
        Self { world, client, bucket }
    }

    fn run<T: 'static>(&mut self, task: impl AsyncFnOnce(Bucket) -> T + 'static) -> T {
        let bucket = self.bucket.clone();
        self.world.block_on(async move { task(bucket).await })
    }

    fn put(&mut self, key: &str, bytes: &Bytes) -> Result<(), Error> {
        let (key, bytes) = (key.to_owned(), bytes.clone());
        self.run(async move |it| it.put(&key, bytes, PutOptions::default()).await.map(drop))
    }

    fn get(&mut self, key: &str) -> Result<Bytes, Error> {
        let key = key.to_owned();
        self.run(async move |it| it.get(&key).await)
    }

    fn status(&mut self) -> Status {
        let client = self.client.clone();
        self.world.block_on(async move { client.status().await }).unwrap()
    }

    fn health(&mut self) -> Health {
        self.status().health
    }

    #[track_caller]
    fn await_health(&mut self) {
        for _ in 0..100 {
            self.world.run_for(Duration::from_millis(200));
            if self.health() == Health::Ok {
                return;
            }
        }
        panic!("{:?}", self.status().nodes.iter().map(|it| &it.problem).collect::<Vec<_>>());
    }

    /// For each node that runs.
    fn chunk_counts(&self) -> Vec<u64> {
        let nodes = self.world.node_ids().filter_map(|id| self.world.node(id));
        nodes.map(|node| node.storage().usage().chunks).collect()
    }

    fn holders(&mut self, key: &'static str) -> Vec<Vec<NodeId>> {
        let located = self.run(async move |it| it.open(key).await?.locate_chunks(1000).await);
        located.unwrap().into_iter().map(|chunk| chunk.nodes).collect()
    }
}
