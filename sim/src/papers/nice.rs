//! The NICE paper's benchmark: one client puts objects, one at a time, over links of 1 Gb/s.

use super::baseline::{Baseline, Scheme};
use super::tally::Tally;
use crate::world::index;
use crate::{Setup, Traffic, Weather, World, content};
use bidcast_client::PutOptions;
use bidcast_protocol::time::{Duration, Rate};

/// The speed of a slow replica's link.
const SLOW_LINK: Rate = Rate::from_megabits(50);

/// One run of puts.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    /// The source of all chance.
    pub seed: u64,
    /// The model to run, or none for Bidcast.
    pub scheme: Option<Scheme>,
    /// The nodes.
    pub nodes: u16,
    /// Those of them whose links run at 50 Mb/s.
    pub slow_nodes: u16,
    /// The copies of each object.
    pub replicas: u8,
    /// The copies at which a put ends, if not all.
    pub acks: Option<u8>,
    /// The length of each object.
    pub object_bytes: usize,
    /// The puts that count, after one that doesn't. Each starts when all copies of the last are made.
    pub puts: u32,
}

/// What a [`Trial`] finds.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// The mean time of a put.
    pub latency: Duration,
    /// The bytes on all links, for each byte that is put.
    pub link_load: f64,
    /// The bytes on the link of a put's busiest node, over the mean of its other replicas'.
    pub imbalance: f64,
}

impl Trial {
    /// The paper's cluster: 15 nodes and three replicas.
    pub fn new(seed: u64, scheme: Option<Scheme>, object_bytes: usize, puts: u32) -> Self {
        Self { seed, scheme, nodes: 15, slow_nodes: 0, replicas: 3, acks: None, object_bytes, puts }
    }

    /// Runs it.
    ///
    /// # Panics
    /// If it makes no valid cluster, or a put fails.
    pub fn run(&self) -> Outcome {
        let mut setup = Setup::new(self.seed, self.nodes);
        let settings = &mut setup.settings;
        (settings.replicas, settings.chunk_acks) = (self.replicas, self.acks);
        (settings.link_rate, settings.group_budget) = (Rate::from_megabits(1000), u32::MAX);
        match self.scheme {
            Some(scheme) => self.run_model(scheme, &setup),
            None => self.run_cluster(setup),
        }
    }

    fn run_cluster(&self, setup: Setup) -> Outcome {
        let mut world = World::new(setup);
        for node in world.node_ids().take(self.slow_nodes.into()) {
            world.network.set_rate(index(node), SLOW_LINK);
        }
        let client = world.connect().expect("the cluster is up");
        let creator = client.clone();
        let bucket = world.block_on(async move { creator.create_bucket("b").await });
        let bucket = bucket.expect("the bucket is new");
        self.measure(|number| {
            let (bucket, began) = (bucket.clone(), world.now());
            let (key, bytes) = (number.to_string(), content(number.into(), self.object_bytes));
            let put = async move { bucket.put(&key, bytes, PutOptions::default()).await };
            world.block_on(put).expect("nothing fails in calm weather");
            let (latency, client) = (world.now() - began, client.clone());
            world.block_on(async move { client.drain().await });
            (latency, world.network.all_traffic())
        })
    }

    fn run_model(&self, scheme: Scheme, setup: &Setup) -> Outcome {
        let mut model = Baseline::new(scheme, (setup, Weather::CALM), 1, self.object_bytes);
        model.slow_down(self.slow_nodes.into(), SLOW_LINK);
        self.measure(|_| {
            model.put(0);
            let (_, latency) = model.finish_one();
            model.drain();
            (latency, model.traffic())
        })
    }

    /// `put` returns its time, and the traffic of each station so far.
    fn measure(&self, mut put: impl FnMut(u32) -> (Duration, Vec<Traffic>)) -> Outcome {
        let (mut tally, mut all, mut busiest, mut others) = (Tally::default(), 0, 0, 0);
        let (_, mut before) = put(0);
        for number in 1..=self.puts {
            let (latency, after) = put(number);
            tally.add(latency);
            let grown = after.iter().zip(&before).map(|(new, old)| new.bytes() - old.bytes());
            let mut loads: Vec<_> = grown.collect();
            all += loads.iter().sum::<u64>();
            loads.truncate(self.nodes.into());
            loads.sort_unstable_by(|a, b| b.cmp(a));
            busiest += loads[0];
            others += loads[1..self.replicas.into()].iter().sum::<u64>();
            before = after;
        }
        Outcome {
            latency: tally.mean_latency(),
            link_load: all as f64 / f64::from(self.puts) / self.object_bytes as f64,
            imbalance: busiest as f64 * f64::from(self.replicas - 1) / others.max(1) as f64,
        }
    }
}
