//! The Replicast paper's benchmark: as many initiators as targets put chunks in three copies.

use super::baseline::{Baseline, Scheme};
use super::loader::Loader;
use super::tally::Tally;
use crate::{Setup, Weather, World};
use bidcast_protocol::map::Fabric;
use bidcast_protocol::time::{Duration, Instant, Rate};
use spdk_store::{Fault, Speed};
use std::cell::RefCell;
use std::rc::Rc;

const COPIES: u32 = 3;
const DISK_QUEUE_BYTES: u32 = 256 << 10;
const WEATHER: Weather = Weather { delay: Duration::from_micros(1), ..Weather::CALM };
/// The time that initiators get to fetch the map.
const CONNECTING: Duration = Duration::from_millis(20);

/// What places and carries the chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// A model: the hash alone picks three targets, and each gets a unicast.
    ConsistentHashing,
    /// Bidcast in the `multicast` fabric.
    ReplicastM,
    /// Bidcast in the `unicast` fabric.
    ReplicastH,
}

/// One cell of the paper's tables.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    /// The source of all chance.
    pub seed: u64,
    /// What places and carries the chunks.
    pub protocol: Protocol,
    /// The targets, and the initiators.
    pub targets: u16,
    /// The speed of each target's drive.
    pub drive: Rate,
    /// The length of every chunk.
    pub chunk_bytes: u32,
    /// The chunks that an initiator keeps under way. The paper has one.
    pub depth: usize,
    /// How long to measure, in the times that a drive takes for three chunks. A quarter as long
    /// goes before that, uncounted.
    pub rounds: u32,
}

/// What a [`Trial`] finds.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// The puts that end in a second.
    pub chunks_per_second: f64,
    /// The share of the drives' time that goes to chunks.
    pub utilisation: f64,
    /// The mean time of a put.
    pub latency: Duration,
}

impl Trial {
    /// Runs it.
    ///
    /// # Panics
    /// If it makes no valid cluster, or a put fails.
    pub fn run(&self) -> Outcome {
        let tally = match self.protocol {
            Protocol::ConsistentHashing => self.run_model(),
            Protocol::ReplicastM => self.run_cluster(Fabric::Multicast),
            Protocol::ReplicastH => self.run_cluster(Fabric::Unicast),
        };
        let puts = f64::from(tally.puts);
        Outcome {
            chunks_per_second: puts / self.duration().as_secs_f64(),
            utilisation: puts / f64::from(self.targets) / f64::from(self.rounds),
            latency: tally.mean_latency(),
        }
    }

    fn round(&self) -> Duration {
        self.drive.time_for((COPIES * self.chunk_bytes).into())
    }

    fn duration(&self) -> Duration {
        self.round() * self.rounds
    }

    fn setup(&self, fabric: Fabric) -> Setup {
        let mut setup = Setup {
            disk_bytes: 4 << 30,
            disk_speed: Speed { bandwidth: self.drive, ..Speed::INSTANT },
            disk_queue_bytes: DISK_QUEUE_BYTES as usize,
            frame_bytes_min: 300,
            suppresses_arp: true,
            ..Setup::new(self.seed, self.targets)
        };
        let settings = &mut setup.settings;
        (settings.fabric, settings.mtu, settings.chunk_bytes) = (fabric, 9000, self.chunk_bytes);
        (settings.link_rate, settings.group_budget) = (Rate::from_megabits(10_000), u32::MAX);
        settings.device_queue_bytes = Some(DISK_QUEUE_BYTES);
        setup
    }

    fn run_cluster(&self, fabric: Fabric) -> Tally {
        let mut world = World::new(self.setup(fabric));
        world.set_weather(WEATHER);
        world.node_ids().for_each(|it| world.disk(it).set_fault(Some(Fault::IgnoredWrites)));
        let tally = Rc::new(RefCell::new(Tally::default()));
        for initiator in 0..self.targets {
            let start = CONNECTING + self.round() * initiator.into() / self.targets.into();
            let start = world.now() + start;
            Loader::invite(&mut world, self.depth, start, tally.clone());
        }
        world.run_for(CONNECTING + self.duration() / 4);
        tally.take();
        world.run_for(self.duration());
        tally.take()
    }

    fn run_model(&self) -> Tally {
        let setup = Setup { frame_bytes_min: 100, ..self.setup(Fabric::Unicast) };
        let (clients, bytes) = (self.targets.into(), self.chunk_bytes as usize);
        let mut model = Baseline::new(Scheme::ConsistentHashing, (&setup, WEATHER), clients, bytes);
        (0..clients * self.depth).for_each(|put| model.put(put % clients));
        let (start, mut tally) = (Instant(0) + self.duration() / 4, Tally::default());
        loop {
            let (client, latency) = model.finish_one();
            if model.now() >= start + self.duration() {
                return tally;
            }
            if model.now() >= start {
                tally.add(latency);
            }
            model.put(client);
        }
    }
}
