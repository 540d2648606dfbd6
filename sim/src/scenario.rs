//! One seed's run: a random cluster, weather and faults, and the checks at the end.

use crate::history::{Demand, Violation};
use crate::workload::{KEYS, Workload};
use crate::{Setup, Weather, World};
use bidcast_client::{Bucket, Condition, Error, Health};
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::map::Fabric;
use bidcast_protocol::node::Event;
use bidcast_protocol::time::Duration;
use fastrand::Rng;
use std::cell::Cell;
use std::rc::Rc;

const CLIENTS: usize = 3;
const WORKERS_PER_CLIENT: usize = 2;
const STEPS_PER_WORKER: usize = 60;
const FAULTS_MAX: usize = 12;
/// After the last fault, the cluster has this long to be healthy.
const RECOVERY: Duration = Duration::from_secs(5);

/// What a run that passed has done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// A digest of every frame and its time. Equal seeds give equal traces.
    pub trace: u64,
    /// The operations in the checked history.
    pub operations: usize,
    /// The writes among them whose outcome the client never learned.
    pub unknown_outcomes: u64,
    /// How often each event happened on the nodes.
    pub events: Vec<(Event, u64)>,
}

/// Runs the scenario of `seed`, and checks that the history is linearizable, that no read had
/// wrong bytes, and that the cluster serves everything once the faults have stopped.
pub fn run(seed: u64) -> Result<Report, Violation> {
    let failed = |error: Error| Violation::Failed(error.to_string());
    let random = &mut Rng::with_seed(seed);
    let setup = setup(random);
    let mut world = World::new(setup);
    let workload = Rc::new(Workload::default());
    let buckets = open_buckets(&mut world).map_err(failed)?;
    world.set_weather(weather(random));

    let working = Rc::new(Cell::new(CLIENTS * WORKERS_PER_CLIENT));
    for bucket in buckets.iter().cycle().take(working.get()) {
        let bucket = bucket.clone();
        let (workload, working, mut random) = (workload.clone(), working.clone(), random.fork());
        world.spawn(async move {
            for _ in 0..STEPS_PER_WORKER {
                workload.step(&bucket, &mut random).await;
            }
            working.set(working.get() - 1);
        });
    }
    let mut faults = if random.u8(..4) == 0 { 0 } else { random.usize(1..=FAULTS_MAX) };
    workload.expects_outages.set(faults > 0);
    while working.get() > 0 {
        world.run_for(some_time(random, Duration::from_millis(400)));
        if faults > 0 {
            faults -= 1;
            crash_and_restart(&mut world, random, setup.nodes);
        }
    }

    // Whatever was acknowledged must also outlive a last power loss.
    world.set_weather(Weather::CALM);
    world.node_ids().for_each(|node| world.cut_power(node));
    world.node_ids().for_each(|node| world.start(node));
    world.run_for(RECOVERY);
    workload.expects_outages.set(false);
    let client = world.connect().map_err(failed)?;
    let (last_look, bucket) = (workload.clone(), buckets[0].clone());
    let status = world.block_on(async move {
        last_look.list(&bucket).await;
        for key in 0..KEYS {
            for _ in 0..setup.settings.replicas {
                last_look.get(&bucket, key).await;
            }
            last_look.put(&bucket, key, 0, Condition::Always, Demand::Nothing).await;
        }
        client.status().await
    });
    if let Some(status) = Some(status.map_err(failed)?).filter(|it| it.health != Health::Ok) {
        return Err(Violation::Failed(format!(
            "the cluster has not recovered: {:?}",
            status.nodes
        )));
    }
    let history = workload.history.borrow();
    history.check()?;
    Ok(Report {
        trace: world.trace(),
        operations: history.len(),
        unknown_outcomes: history.unknown,
        events: Event::ALL.iter().map(|&event| (event, world.count(event))).collect(),
    })
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// Up to `longest`, and often far less.
fn some_time(random: &mut Rng, longest: Duration) -> Duration {
    longest.mul_f64(random.f64()) / (1 << random.u32(..10))
}

fn setup(random: &mut Rng) -> Setup {
    let mut setup = Setup::new(random.u64(..), pick(random, &[1, 2, 3, 3, 3, 4, 5, 10]));
    let settings = &mut setup.settings;
    settings.fabric = pick(random, &[Fabric::Multicast, Fabric::Multicast, Fabric::Unicast]);
    settings.mtu = pick(random, &[1500, 4000, 9000]);
    settings.replicas = pick(random, &[1, 2, 3, 3, 3, 5]);
    settings.chunk_acks = pick(random, &[None, None, Some(settings.replicas.min(2))]);
    settings.chunk_bytes = pick(random, &[16 << 10, 50_000, 1 << 20]);
    settings.window_bytes = pick(random, &[64 << 10, 2 << 20]);
    settings.lanes = pick(random, &[1, 1, 3]);
    settings.group_budget = pick(random, &[2, 1024, 1024]);
    setup.disk_bytes = 128 << 20;
    setup.disk_speed.jitter = Duration::from_micros(pick(random, &[50, 2000, 20_000]));
    setup
}

fn weather(random: &mut Rng) -> Weather {
    Weather {
        delay: Duration::from_micros(pick(random, &[1, 50, 1000])),
        loss: pick(random, &[0.0, 0.02, 0.05, 0.15]),
        duplication: pick(random, &[0.0, 0.05]),
        reordering: pick(random, &[0.0, 0.05, 0.5]),
        hold_max: Duration::from_millis(pick(random, &[1, 50, 2000])),
    }
}

fn open_buckets(world: &mut World) -> Result<Vec<Bucket>, Error> {
    let open = |number| {
        let client = world.connect()?;
        world.block_on(async move {
            if number == 0 { client.create_bucket("b").await } else { client.bucket("b").await }
        })
    };
    (0..CLIENTS).map(open).collect()
}

/// Takes one node or all of them down, by SIGKILL or by power loss, and starts them one by one.
fn crash_and_restart(world: &mut World, random: &mut Rng, nodes: u16) {
    let mut victims: Vec<_> = match random.bool() {
        true => world.node_ids().collect(),
        false => vec![NodeId(random.u16(1..=nodes))],
    };
    let crash = pick(random, &[World::cut_power, World::cut_power, World::kill]);
    victims.iter().for_each(|&node| crash(world, node));
    random.shuffle(&mut victims);
    let longest = Duration::from_millis(pick(random, &[10, 10, 1000, 30_000]));
    for node in victims {
        world.run_for(some_time(random, longest));
        world.start(node);
    }
}
