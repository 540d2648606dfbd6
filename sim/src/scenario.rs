//! One seed's run: a random cluster, storms of faults, and the checks after each.

use crate::history::Violation;
use crate::reshape::Reshaping;
use crate::storm::{Storm, pick, some_time, weather};
use crate::workload::{HOT_KEYS, KEYS, Workload};
use crate::{Setup, Weather, Wiring, World, audit, content};
use bidcast_client::{Bucket, Bytes, Client, Condition, Error, Health, PutOptions, Role, Status};
use bidcast_protocol::map::Fabric;
use bidcast_protocol::node::Event;
use bidcast_protocol::time::{Duration, Rate};
use fastrand::Rng;
use openflow_agent::controller::Limits;
use std::cell::Cell;
use std::rc::Rc;

const CLIENTS: usize = 3;
/// The last one only gets, so it goes on where writes are stuck.
const WORKERS_PER_CLIENT: usize = 3;
const STEPS_MAX: usize = 120;
const FAULTS_MAX: usize = 8;
const SCRUBS_MAX: usize = 100;
/// After the last fault, the cluster has this long to be healthy.
const RECOVERY: Duration = Duration::from_secs(40);
const SMALL_DISK_BYTES: u64 = 16 << 20;
const TREE_PERIOD: usize = 64 << 10;

/// What a run that passed has done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// A digest of every frame and its time. Equal seeds give equal traces.
    pub trace: u64,
    /// The operations in the checked history.
    pub operations: usize,
    /// How often each rare path was taken, by its description.
    pub paths: Vec<(&'static str, u64)>,
}

struct Scenario {
    world: World,
    setup: Setup,
    random: Rng,
    workload: Rc<Workload>,
    buckets: Vec<Bucket>,
    /// No fault hits it.
    operator: Client,
}

/// Runs the scenario of `seed`, and checks that the history is linearizable, that nothing
/// acknowledged is lost, that no live chunk is collected, and that the cluster converges. With
/// `is_verbose` it prints what happens.
pub fn run(seed: u64, is_verbose: bool) -> Result<Report, Violation> {
    let mut scenario = Scenario::new(seed, is_verbose)?;
    let outcome = scenario.play();
    let Scenario { world, workload, .. } = scenario;
    let history = workload.history.borrow();
    history.check().and(outcome)?;
    let events = Event::ALL.iter().map(|&event| (event.describe().1, world.count(event)));
    let others = [
        ("Writes whose outcome the client never learned", history.unknown),
        ("Uploads that lapsed", workload.lapsed.get()),
        ("Puts refused because a store was full", workload.refused_as_full.get()),
        ("Stores that were too damaged to open", world.ruined_disks),
    ];
    Ok(Report {
        trace: world.trace(),
        operations: history.operations(),
        paths: events.chain(others).collect(),
    })
}

impl Scenario {
    fn new(seed: u64, is_verbose: bool) -> Result<Self, Violation> {
        let mut random = Rng::with_seed(seed);
        let setup = Setup { is_verbose, ..setup(&mut random) };
        let mut world = World::new(setup);
        world.log(format_args!("{setup:?}"));
        let mut buckets = Vec::new();
        for number in 0..CLIENTS {
            let client = world.connect()?;
            buckets.push(world.block_on(async move {
                if number == 0 { client.create_bucket("b").await } else { client.bucket("b").await }
            })?);
        }
        let (operator, workload) = (world.connect()?, Rc::new(Workload::new(world.timer())));
        Ok(Self { world, setup, random, workload, buckets, operator })
    }

    fn play(&mut self) -> Result<(), Violation> {
        let tree = self.put_tree()?;
        for _ in 0..pick(&mut self.random, &[1, 1, 2]) {
            self.weather_a_storm()?;
        }
        // Whatever was acknowledged must also outlive a last power loss.
        let world = &mut self.world;
        world.node_ids().for_each(|node| world.cut_power(node));
        world.node_ids().for_each(|node| world.start(node));
        self.await_health()?;
        let (workload, bucket, replicas) =
            (self.workload.clone(), self.buckets[0].clone(), self.setup.settings.replicas);
        self.world.block_on(async move {
            workload.list(&bucket).await;
            for key in 0..KEYS {
                for _ in 0..replicas {
                    workload.get(&bucket, key, Duration::ZERO).await;
                }
                workload.delete(&bucket, key).await;
            }
            let Some(tree) = tree else { return Ok(()) };
            // Its distinct chunks are at its start, and only a manifest chunk refers to them.
            match bucket.open("tree").await?.read(..TREE_PERIOD as u64)?.collect().await {
                Ok(start) if tree.starts_with(&start) => {
                    Ok(bucket.delete("tree", Condition::Always).await?)
                }
                Ok(_) => Err(Violation::WrongBytes(KEYS)),
                Err(_) => Err(Violation::ChunkLost(KEYS)),
            }
        })?;
        self.world.collect_garbage(&self.operator)?;
        audit::check_empty(&self.world).map_err(Violation::Diverged)
    }

    fn weather_a_storm(&mut self) -> Result<(), Violation> {
        let is_filled = self.setup.disk_bytes == SMALL_DISK_BYTES;
        let filler = if is_filled { self.fill()? } else { Vec::new() };
        let Self { world, random, workload, .. } = self;
        let (weather, faults) = (weather(random), random.usize(..=FAULTS_MAX));
        let hits_clients = random.bool();
        let is_rough = weather.loss > 0.05 || weather.hold_max > Duration::from_secs(1);
        workload.expects_outages.set(faults > 0 || is_rough || is_filled);
        // A switch that forwards nothing cuts its clients off.
        let has_switches = world.setup().settings.rings.is_some();
        workload.expects_lapses.set(faults > 0 && (hits_clients || has_switches) || is_rough);
        world.log(format_args!("{weather:?}, {faults} faults"));
        world.set_weather(weather);
        let clients = if hits_clients { CLIENTS } else { 0 };
        // Two voters survive a lost disk only while they stay the same two.
        let reshaping = Reshaping::new(world, random.fork());
        let least_nodes = reshaping.least_nodes;
        let may_lose_data = world.map().copies() > 1
            && (reshaping.is_empty() || least_nodes >= 3 && random.u8(..4) > 0);
        let mut storm = Storm::new(world, random.fork(), clients, may_lose_data);

        let (is_over, working) = self.start_workers();
        let Self { world, random, operator, workload, .. } = self;
        let buries = least_nodes >= 4 && !reshaping.is_empty() && random.u8(..3) == 0;
        reshaping.start(world, operator.clone(), !may_lose_data, working.clone());
        for _ in 0..faults {
            storm.wait(world, some_time(random, Duration::from_secs(4)));
            storm.strike(world);
        }
        let buried = storm.bury(world, buries);
        workload.expects_outages.set(workload.expects_outages.get() || buried.is_some());
        storm.wait(world, Duration::from_secs(3).mul_f64(random.f64()));
        storm.end(world);
        world.set_weather(Weather::CALM);
        is_over.set(true);
        while working.get() > 0 {
            storm.wait(world, Duration::from_millis(50));
        }
        if let Some(node) = buried.filter(|&it| world.set_role(operator, it, Role::Lost).is_err()) {
            world.start(node);
        }
        let bucket = self.buckets[0].clone();
        self.workload.expects_outages.set(true);
        self.await_service()?;
        if is_filled {
            self.world.block_on(async move {
                for key in filler {
                    bucket.delete(&key, Condition::Always).await?;
                }
                Ok::<_, Error>(())
            })?;
            self.world.collect_garbage(&self.operator)?;
        }
        // The scrub's own writes use up a misdirection that is still to come.
        for scrubs in 1.. {
            let was_tainted = storm.is_tainted(&self.world);
            if scrubs > SCRUBS_MAX {
                return Err(Violation::Diverged("the damage to a disk never settles".into()));
            }
            self.await_health()?;
            self.world.scrub(&self.operator)?;
            storm.wait(&mut self.world, Duration::from_millis(if was_tainted { 300 } else { 0 }));
            if !was_tainted {
                break;
            }
        }
        self.workload.expects_outages.set(false);
        self.workload.expects_lapses.set(false);
        self.await_health()
    }

    fn start_workers(&mut self) -> (Rc<Cell<bool>>, Rc<Cell<usize>>) {
        let (is_over, working) =
            (Rc::new(Cell::new(false)), Rc::new(Cell::new(CLIENTS * WORKERS_PER_CLIENT)));
        let rest = Duration::from_millis(pick(&mut self.random, &[100, 400, 1000]));
        for number in 0..working.get() {
            let (bucket, only_gets) = (
                self.buckets[number % CLIENTS].clone(),
                number / CLIENTS == WORKERS_PER_CLIENT - 1,
            );
            let (workload, mut random) = (self.workload.clone(), self.random.fork());
            let (is_over, working, timer) = (is_over.clone(), working.clone(), self.world.timer());
            self.world.spawn(async move {
                for _ in (0..STEPS_MAX).take_while(|_| !is_over.get()) {
                    if only_gets {
                        workload.open(&bucket, random.usize(..HOT_KEYS)).await;
                    } else {
                        workload.step(&bucket, &mut random).await;
                    }
                    // Workers often act together, so that their operations meet.
                    if only_gets || random.u8(..3) == 0 {
                        timer.sleep_to_multiple_of(rest / 4).await;
                    }
                }
                working.set(working.get() - 1);
            });
        }
        (is_over, working)
    }

    /// Now and then, puts an object so long that its manifest is a tree.
    fn put_tree(&mut self) -> Result<Option<Bytes>, Error> {
        if self.setup.settings.chunk_bytes > 16 << 10 || self.random.u8(..4) > 0 {
            return Ok(None);
        }
        let (bucket, tree) =
            (self.buckets[0].clone(), Bytes::from(content(99, TREE_PERIOD).repeat(64)));
        self.world.block_on(async move {
            bucket.put("tree", tree.clone(), PutOptions::default()).await.map(|_| Some(tree))
        })
    }

    /// Puts objects until a store is full, and returns their keys.
    fn fill(&mut self) -> Result<Vec<String>, Error> {
        let (bucket, seed) = (self.buckets[0].clone(), self.random.u64(..1 << 60));
        self.world.block_on(async move {
            let mut keys = Vec::new();
            loop {
                let (key, bytes) =
                    (format!("filler/{}", keys.len()), content(seed + keys.len() as u64, 1 << 20));
                match bucket.put(&key, bytes, PutOptions::default()).await {
                    Ok(_) => keys.push(key),
                    Err(Error::Full(_)) => return Ok(keys),
                    Err(Error::OutcomeUnknown(cause)) if matches!(*cause, Error::Full(_)) => {
                        return Ok(keys);
                    }
                    Err(error) => return Err(error),
                }
            }
        })
    }

    fn await_service(&mut self) -> Result<(), Violation> {
        self.await_status(|_, status| {
            if status.health == Health::Unavailable { Err("unavailable".into()) } else { Ok(()) }
        })
    }

    /// Waits until the cluster says that it is healthy and at rest, and its stores show that.
    fn await_health(&mut self) -> Result<(), Violation> {
        self.await_status(|world, status| match status.health {
            Health::Ok if status.is_at_rest() => audit::check_copies(world),
            Health::Ok => {
                let progress =
                    status.nodes.iter().filter_map(|it| Some(it.status.as_ref()?.progress));
                Err(format!("still moving: {:?}", progress.collect::<Vec<_>>()))
            }
            health => Err(format!("{health:?}")),
        })
    }

    fn await_status(
        &mut self,
        check: impl Fn(&World, &Status) -> Result<(), String>,
    ) -> Result<(), Violation> {
        let limit = self.world.now() + RECOVERY;
        loop {
            self.world.run_for(Duration::from_millis(100));
            let status = self.world.status(&self.operator)?;
            match check(&self.world, &status) {
                Err(cause) if self.world.now() > limit => {
                    let problems: Vec<_> = status.nodes.iter().map(|it| &it.problem).collect();
                    return Err(Violation::Diverged(format!("{cause}: {problems:?}")));
                }
                Err(_) => {}
                Ok(()) => return Ok(()),
            }
        }
    }
}

fn setup(random: &mut Rng) -> Setup {
    let nodes = pick(random, &[1, 2, 3, 3, 3, 3, 3, 3, 3, 3, 4, 4, 4, 4, 5, 5, 5, 5, 6, 10]);
    let mut setup = Setup::new(random.u64(..), nodes);
    let settings = &mut setup.settings;
    settings.fabric = pick(random, &[Fabric::Multicast, Fabric::Multicast, Fabric::Unicast]);
    settings.mtu = pick(random, &[1500, 4000, 9000, 9000]);
    settings.replicas = pick(random, &[1, 2, 3, 3, 3, 3, 3, 5]);
    settings.chunk_acks = pick(random, &[None, None, Some(settings.replicas.min(2))]);
    settings.chunk_bytes = pick(random, &[16 << 10, 50_000, 64 << 10]);
    settings.window_bytes = pick(random, &[64 << 10, 2 << 20]);
    settings.lanes = pick(random, &[1, 1, 2, 4]);
    settings.group_budget = pick(random, &[2, 1024, 1024]);
    (setup.cores, setup.varies_cores) = (settings.lanes, true);
    setup.domains = pick(random, &[u16::MAX, u16::MAX, nodes.min(settings.replicas.into())]);
    setup.disk_bytes =
        if nodes <= 4 && random.u8(..12) == 0 { SMALL_DISK_BYTES } else { 4 * SMALL_DISK_BYTES };
    setup.disk_speed.jitter = Duration::from_micros(pick(random, &[50, 2000, 20_000]));
    setup.has_small_stores = true;
    setup.tuning.repair_rate = Rate(pick(random, &[4 << 20, 1 << 30, 1 << 30]));
    setup.tuning.repair_delay = Duration::from_millis(pick(random, &[0, 500, 60_000]));
    setup.tuning.collect_interval = Duration::from_secs(pick(random, &[1, 2, 3600]));
    setup.tuning.scrub_interval = Duration::from_secs(pick(random, &[4, 3600, 3600]));
    if random.bool() {
        setup.spares = 3;
        setup.settings.group_size = pick(random, &[setup.settings.replicas.max(3), 5, 9, 9]);
        setup.tuning.grace_period = Duration::from_millis(pick(random, &[300, 2000, 600_000]));
        setup.tuning.partition_records = pick(random, &[2, 1 << 20, 1 << 20]);
        setup.tuning.hot_rate = pick(random, &[3, 5000, 5000]);
    }
    if random.u8(..4) > 0 {
        return setup;
    }
    let switches = pick(random, &[1, 1, 2, 3, 4]);
    let limits = Limits {
        rewrites: random.u8(..3) > 0,
        rule_budget: pick(random, &[100, 4096, 4096]),
        group_budget: pick(random, &[2, 1024, 1024]),
    };
    setup.on_switches(Wiring { switches, spanning_tree: switches >= 3, limits })
}
