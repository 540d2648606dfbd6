//! The shipping code in simulated clusters.

mod chunks;
mod records;
mod seeds;

use bidcast_client::{Bucket, Bytes, Error, PutOptions};
use bidcast_sim::{Setup, World};

const MIB: usize = 1 << 20;

/// A cluster with one client and its bucket.
struct Bench {
    world: World,
    bucket: Bucket,
}

impl Bench {
    fn new(setup: Setup) -> Self {
        let mut world = World::new(setup);
        let client = world.connect().unwrap();
        let bucket = world.block_on(async move { client.create_bucket("b").await }).unwrap();
        Self { world, bucket }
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
}
