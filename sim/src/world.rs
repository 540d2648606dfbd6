//! A simulated cluster with its clients, and the loop that moves its time.

use crate::clock::{Clock, Timer};
use crate::network::{Network, Traffic, Weather};
use crate::station::{Program, SimPort, SimTransport, Station};
use crate::switches::{Switches, Wiring};
use bidcast_client::{Chore, Client, Config, Driver, Environment, Error, Stage};
use bidcast_fastpath::engine::Engine;
use bidcast_fastpath::host::{Host, HostConfig};
use bidcast_fastpath::port::MacAddress;
use bidcast_protocol::auth::ClusterSecret;
use bidcast_protocol::ids::{ClusterId, Epoch, KeyId, Lane, NodeId, Session};
use bidcast_protocol::map::{ClusterMap, Fabric, Member, Rings, Settings};
use bidcast_protocol::node::{Event, Node, Tuning};
use bidcast_protocol::time::{Duration, Instant, Rate};
use futures_executor::LocalPool;
use futures_util::task::LocalSpawnExt;
use spdk_store::{Identity, MemoryDevice, MemoryDisk, Options, Speed, Store};
use std::cell::Cell;
use std::fmt;
use std::net::Ipv4Addr;
use std::rc::Rc;

const SECRET: ClusterSecret = ClusterSecret([7; 32]);
/// A future that takes this long in simulated time has hung.
const HUNG_AFTER: Duration = Duration::from_secs(600);
/// How often a chore is looked at.
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// What a cluster is made of.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// The source of all chance.
    pub seed: u64,
    /// The number of nodes. Their ids count from 1.
    pub nodes: u16,
    /// The number of failure domains, which the nodes are dealt to in turn.
    pub domains: u16,
    /// The cluster's settings.
    pub settings: Settings,
    /// The switches, in the `openflow` fabric.
    pub wiring: Wiring,
    /// The size of each disk.
    pub disk_bytes: u64,
    /// The speed of each disk.
    pub disk_speed: Speed,
    /// The stores have few buffers, and write checkpoints often.
    pub has_small_stores: bool,
    /// Each node's background work.
    pub tuning: Tuning,
    /// [`World::log`] prints, and so does each new map.
    pub is_verbose: bool,
}

impl Setup {
    /// Nodes in a domain each, with the default settings and disks of 1 GB/s.
    pub fn new(seed: u64, nodes: u16) -> Self {
        let (latency, jitter) = (Duration::from_micros(50), Duration::from_micros(50));
        let disk_speed = Speed { latency, jitter, bandwidth: Rate(1_000_000_000) };
        Self {
            seed,
            nodes,
            domains: nodes,
            settings: Settings::default(),
            wiring: Wiring::default(),
            disk_bytes: 1 << 30,
            disk_speed,
            has_small_stores: false,
            tuning: Tuning::default(),
            is_verbose: false,
        }
    }

    /// The same in the `openflow` fabric.
    pub fn on_switches(mut self, wiring: Wiring) -> Self {
        let [unicast, multicast] =
            ["10.0.64.0/20", "10.0.80.0/20"].map(|it| it.parse().expect("a prefix"));
        (self.settings.fabric, self.settings.rings) =
            (Fabric::Openflow, Some(Rings { unicast, multicast }));
        Self { wiring, ..self }
    }
}

/// A cluster, its clients and their tasks.
pub struct World {
    setup: Setup,
    map: ClusterMap,
    now: Instant,
    random: fastrand::Rng,
    pub(crate) network: Network,
    /// The nodes in the order of their ids, then the clients.
    pub(crate) stations: Vec<Station>,
    pub(crate) disks: Vec<MemoryDisk>,
    tasks: LocalPool,
    /// The counts of nodes' earlier lives.
    pub(crate) past_events: Vec<u64>,
    /// The stores that were replaced because they would not open.
    pub(crate) ruined_disks: u64,
    timer: Timer,
    logged_epoch: Epoch,
}

impl World {
    /// Starts the nodes on blank disks, in calm weather, and runs until they serve.
    ///
    /// # Panics
    /// If the setup makes no valid cluster, or that doesn't come up.
    pub fn new(setup: Setup) -> Self {
        let member = |id: u16| Member {
            id: NodeId(id),
            address: address(usize::from(id) - 1),
            failure_domain: (id % setup.domains).to_string(),
        };
        let members = (1..=setup.nodes).map(member).collect();
        let map = ClusterMap::founding(ClusterId([1; 16]), setup.settings, members)
            .expect("a valid setup");
        let mut random = fastrand::Rng::with_seed(setup.seed);
        let network = Network::new(
            setup.settings.link_rate,
            random.u64(..),
            setup.settings.rings.map(|_| Switches::new(setup.wiring)),
        );
        let (now, stations, disks, tasks, ruined_disks, timer, logged_epoch) = Default::default();
        let past_events = vec![0; Event::ALL.len()];
        let mut world = Self {
            setup,
            map,
            now,
            random,
            network,
            stations,
            disks,
            tasks,
            past_events,
            ruined_disks,
            timer,
            logged_epoch,
        };
        for node in world.node_ids() {
            world.attach(&world.map.multicast_addresses(node));
            let disk = world.blank_disk();
            world.disks.push(disk);
            world.start(node);
        }
        let serves = |world: &Self, id| {
            let now = world.stations[index(id)].clock.read(world.now);
            world.node(id).is_some_and(|node| node.status(now).is_leased)
        };
        while !world.node_ids().all(|id| serves(&world, id)) {
            assert!(
                world.now < Instant(0) + HUNG_AFTER,
                "no cluster is founded, with seed {}",
                setup.seed
            );
            world.run_for(LOOK_EVERY);
        }
        world
    }

    /// What it is made of.
    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    /// The map that the nodes start from.
    pub fn founding_map(&self) -> &ClusterMap {
        &self.map
    }

    /// What tasks sleep by.
    pub fn timer(&self) -> Timer {
        self.timer.clone()
    }

    /// Prints `what` with the time, if the setup is verbose.
    pub fn log(&self, what: fmt::Arguments) {
        if self.setup.is_verbose {
            println!("{:10.4}  {what}", (self.now - Instant(0)).as_secs_f64());
        }
    }

    /// The ids of all nodes.
    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (1..=self.setup.nodes).map(NodeId)
    }

    /// The simulated time.
    pub fn now(&self) -> Instant {
        self.now
    }

    /// A digest of every frame that has arrived, and when.
    pub fn trace(&self) -> u64 {
        self.network.trace
    }

    /// Changes how frames are treated from now on.
    pub fn set_weather(&mut self, weather: Weather) {
        self.network.weather = weather;
    }

    /// A node's disk.
    pub fn disk(&self, node: NodeId) -> &MemoryDisk {
        &self.disks[index(node)]
    }

    /// A node, if it runs.
    pub fn node(&self, node: NodeId) -> Option<&Node<Store<MemoryDevice>>> {
        match &self.stations[index(node)].program {
            Program::Node(engine) => Some(engine.node()),
            _ => None,
        }
    }

    /// How often `event` has happened on all nodes, in all their lives.
    pub fn count(&self, event: Event) -> u64 {
        let living = self.node_ids().filter_map(|id| self.node(id));
        living.map(|node| node.counters().get(event)).sum::<u64>()
            + self.past_events[event as usize]
    }

    /// The traffic on the link of a client. Clients count from 0, in the order of connecting.
    pub fn client_traffic(&self, client: usize) -> Traffic {
        self.network.traffic(self.disks.len() + client)
    }

    /// Starts a node, unless it runs. A store that is too damaged to open is replaced, as an
    /// operator would.
    ///
    /// # Panics
    /// If its store doesn't open for another reason.
    pub fn start(&mut self, node: NodeId) {
        if self.node(node).is_some() {
            return;
        }
        let (map, session) = (self.map.clone(), self.session());
        let identity =
            Identity { cluster: map.cluster(), node, founding_map: map.placement_digest() };
        let options = if self.setup.has_small_stores { Options::small } else { Options::new };
        let mut options = options(self.random.u64(..));
        options.chunk_bytes_max = map.settings().chunk_bytes;
        let store = match Store::open(self.disk(node).device(), identity, options) {
            Err(error) if error.is_damage() => {
                self.log(format_args!("node {node}: {error}"));
                self.ruined_disks += 1;
                self.replace_disk(node);
                return self.start(node);
            }
            opened => opened.expect("the store opens"),
        };
        let (host, now) = self.host(index(node));
        let running = Node::new(node, map, self.setup.tuning, (SECRET, session), store);
        let engine = Engine::new(host, running.expect("its state is readable"), now);
        self.launch(index(node), Program::Node(Box::new(engine.expect("the groups are valid"))));
    }

    /// Adds a client with a link of its own, and runs until it has connected.
    pub fn connect(&mut self) -> Result<Client, Error> {
        let seeds = self.node_ids().filter_map(|node| self.map.socket_address(node, Lane(0)));
        let (settings, key) = (self.setup.settings, SECRET.key(KeyId(1)));
        let config = match settings.rings {
            Some(rings) => Config::for_rings(rings, settings.udp_port, key),
            None => Config::new(seeds.collect(), key),
        };
        let station = self.attach(&[]);
        let (host, now) = self.host(station);
        let environment = Environment { session: self.session(), wall_clock_ms: || 0 };
        let (driver, connection) =
            Driver::new(&config, SimTransport { host, now, deadline: now }, environment);
        self.launch(station, Program::Client(Box::new(driver)));
        self.block_on(Client::over(connection))
    }

    /// Runs a round of garbage collection to its end.
    pub fn collect_garbage(&mut self, client: &Client) -> Result<(), Error> {
        let client = client.clone();
        self.finish(async move { client.collect_garbage().await })
    }

    /// Runs a scrub to its end.
    pub fn scrub(&mut self, client: &Client) -> Result<(), Error> {
        let client = client.clone();
        self.finish(async move { client.scrub().await })
    }

    fn finish(
        &mut self,
        chore: impl Future<Output = Result<Chore, Error>> + 'static,
    ) -> Result<(), Error> {
        let timer = self.timer();
        self.block_on(async move {
            let chore = chore.await?;
            while chore.stage().await? != Stage::Done {
                timer.sleep(LOOK_EVERY).await;
            }
            Ok(())
        })
    }

    /// Starts a task, which runs while time passes.
    pub fn spawn(&mut self, task: impl Future<Output = ()> + 'static) {
        self.tasks.spawner().spawn_local(task).expect("the pool lives");
    }

    /// Lets time pass until `future` is ready.
    ///
    /// # Panics
    /// If it hangs.
    pub fn block_on<T: 'static>(&mut self, future: impl Future<Output = T> + 'static) -> T {
        let (output, limit) = (Rc::new(Cell::new(None)), self.now + HUNG_AFTER);
        let place = output.clone();
        self.spawn(async move { place.set(Some(future.await)) });
        loop {
            self.settle();
            if let Some(output) = output.take() {
                return output;
            }
            assert!(self.now < limit, "a task hangs, with seed {}", self.setup.seed);
            self.advance(limit);
        }
    }

    /// Lets `duration` pass.
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            self.settle();
            self.advance(end);
        }
    }

    /// Moves time to the next event, or to `limit`.
    fn advance(&mut self, limit: Instant) {
        let running = self.stations.iter().filter(|it| it.is_running());
        let runs = |node| self.stations[index(node)].is_running();
        let limit = self
            .network
            .switches
            .as_ref()
            .map_or(limit, |it| limit.min(it.deadline(runs).max(self.now)));
        self.now = running
            .map(|it| it.deadline)
            .fold(limit.min(self.network.next_arrival()).min(self.timer.next()), Instant::min);
        self.timer.advance(self.now);
        while let Some((to, frame)) = self.network.take_arrival(self.now) {
            self.stations[to].deliver(frame);
        }
        if self.setup.is_verbose {
            self.log_map();
        }
    }

    fn log_map(&mut self) {
        let maps = self.node_ids().filter_map(|id| Some(self.node(id)?.map()));
        let Some(map) =
            maps.max_by_key(|map| map.epoch()).filter(|it| it.epoch() > self.logged_epoch)
        else {
            return;
        };
        let views: Vec<_> = map.views().map(|(_, view)| view.to_string()).collect();
        let down: Vec<_> = self.node_ids().filter(|&it| !map.is_up(it)).map(|it| it.0).collect();
        let (epoch, swept) = (map.epoch(), map.roster().collection.swept);
        let round = if map.roster().is_marking() { ", marking" } else { "" };
        self.log(format_args!(
            "epoch {epoch}{round}, swept {swept}, down {down:?}: {}",
            views.join(" | ")
        ));
        self.logged_epoch = epoch;
    }

    /// Runs everything that has work at this instant, until nothing has.
    fn settle(&mut self) {
        let mut has_run = true;
        while std::mem::take(&mut has_run) {
            self.tasks.run_until_stalled();
            for (number, station) in self.stations.iter_mut().enumerate() {
                if station.turn(self.now) {
                    has_run = true;
                    for frame in station.port.cable.borrow_mut().outbound.drain(..) {
                        self.network.send(self.now, number, &frame);
                    }
                }
            }
        }
        self.network.turn(self.now);
        let Some(switches) = &mut self.network.switches else { return };
        for &voter in &self.map.roster().voters {
            if let Station { program: Program::Node(engine), clock, is_paused: false, .. } =
                &mut self.stations[index(voter)]
            {
                switches.control((self.now, clock.read(self.now)), engine.node_mut());
            }
        }
    }

    fn attach(&mut self, groups: &[Ipv4Addr]) -> usize {
        let [_, _, high, low] = address(self.stations.len()).octets();
        let port = SimPort { mac: MacAddress([2, 0, 0, 0, high, low]), cable: Rc::default() };
        self.network.attach(self.now, port.mac, groups);
        let clock = Clock::new(Instant(0) + Duration::from_millis(self.random.u64(..1_000_000)));
        self.stations.push(Station {
            port,
            program: Program::Off,
            clock,
            is_paused: false,
            deadline: self.now,
        });
        self.stations.len() - 1
    }

    /// A fresh host stack for a station, and the time on its clock.
    fn host(&self, station: usize) -> (Host<SimPort>, Instant) {
        let Station { port, clock, .. } = &self.stations[station];
        let (now, mtu) = (clock.read(self.now), self.setup.settings.mtu);
        let config = HostConfig {
            address: address(station),
            prefix_bits: 16,
            gateway: None,
            vlan: None,
            mtu,
        };
        (Host::new(port.clone(), config, now).expect("the address is valid"), now)
    }

    fn launch(&mut self, station: usize, program: Program) {
        let station = &mut self.stations[station];
        station.port.cable.take();
        (station.program, station.deadline, station.is_paused) = (program, self.now, false);
    }

    pub(crate) fn blank_disk(&mut self) -> MemoryDisk {
        let disk = MemoryDisk::new(self.setup.disk_bytes, self.random.u64(..));
        disk.set_speed(self.setup.disk_speed);
        disk
    }

    fn session(&mut self) -> Session {
        Session(self.random.u128(..).to_le_bytes())
    }
}

pub(crate) fn index(node: NodeId) -> usize {
    usize::from(node.0) - 1
}

fn address(station: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a00_0001 + u32::try_from(station).expect("few stations"))
}
