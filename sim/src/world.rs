//! A simulated cluster with its clients, and the loop that moves its time.

use crate::Setup;
use crate::agenda::Agenda;
use crate::appliance::{Appliance, SimNode, open_stores};
use crate::clock::{Clock, Timer};
use crate::faults::Machine;
use crate::network::{Network, Traffic, Weather};
use crate::station::{CLIENT_WINDOW_BYTES, Guest, Program, SimPort, Station};
use bidcast_client::{Client, Config, Driver, Environment, Error};
use bidcast_fastpath::host::{Host, HostConfig};
use bidcast_fastpath::port::MacAddress;
use bidcast_fastpath::transport::HostTransport;
use bidcast_protocol::auth::ClusterSecret;
use bidcast_protocol::ids::{ClusterId, Epoch, KeyId, Lane, NodeId, Session};
use bidcast_protocol::map::{ClusterMap, Group, Member, Roster};
use bidcast_protocol::node::Event;
use bidcast_protocol::time::{Duration, Instant};
use futures_executor::LocalPool;
use futures_util::task::LocalSpawnExt;
use spdk_store::{Identity, MemoryDisk, Options};
use std::cell::Cell;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::rc::Rc;

const SECRET: ClusterSecret = ClusterSecret([7; 32]);
/// A future that takes this long in simulated time has hung.
const HUNG_AFTER: Duration = Duration::from_secs(600);
/// How often a chore is looked at.
pub(crate) const LOOK_EVERY: Duration = Duration::from_millis(100);

/// A cluster, its clients and their tasks.
pub struct World {
    setup: Setup,
    map: ClusterMap,
    now: Instant,
    random: fastrand::Rng,
    pub(crate) network: Network,
    /// The nodes in the order of their ids, then the clients.
    pub(crate) stations: Vec<Station>,
    /// The deadlines of the stations that run.
    agenda: Agenda,
    /// The stations that a task may give work.
    clients: Vec<usize>,
    /// The disks of the founders, and of the spares that have been started.
    pub(crate) disks: Vec<(MemoryDisk, u64)>,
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
        let members = (1..=setup.nodes).map(|id| member(&setup, NodeId(id))).collect();
        let map = ClusterMap::founding(ClusterId([1; 16]), setup.settings, members)
            .expect("a valid setup");
        let mut random = fastrand::Rng::with_seed(setup.seed);
        let network = Network::new(&setup, random.u64(..));
        let (now, stations, agenda, clients, disks, tasks, ruined_disks, timer, logged_epoch) =
            Default::default();
        let past_events = vec![0; Event::ALL.len()];
        let mut world = Self {
            setup,
            map,
            now,
            random,
            network,
            stations,
            agenda,
            clients,
            disks,
            tasks,
            past_events,
            ruined_disks,
            timer,
            logged_epoch,
        };
        (0..setup.nodes + setup.spares).for_each(|_| _ = world.attach());
        (0..setup.nodes).for_each(|_| _ = world.install(setup.disk_bytes));
        let serves = |world: &Self, id| {
            let now = world.stations[index(id)].clock.read(world.now);
            world.node(id).is_some_and(|node| node.status(now).is_leased)
        };
        while !world.node_ids().all(|id| serves(&world, id)) || world.map().roster().is_placing {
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

    /// The latest map that a running node has.
    pub fn map(&self) -> &ClusterMap {
        let maps = self.node_ids().filter_map(|id| Some(self.node(id)?.map()));
        maps.max_by_key(|map| map.epoch()).unwrap_or(&self.map)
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

    /// The ids of all nodes that have been started, whether or not they are in the cluster.
    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (1..).map(NodeId).take(self.disks.len())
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
        &self.disks[index(node)].0
    }

    /// A node's first core, if it runs.
    pub fn node(&self, node: NodeId) -> Option<&SimNode> {
        self.cores(node).next()
    }

    /// A node's cores, if it runs.
    pub fn cores(&self, node: NodeId) -> impl Iterator<Item = &SimNode> {
        let running = match &self.stations[index(node)].program {
            Program::Node(appliance) => Some(appliance.cores()),
            _ => None,
        };
        running.into_iter().flatten()
    }

    /// How often `event` has happened on all nodes, in all their lives.
    pub fn count(&self, event: Event) -> u64 {
        let living = self.node_ids().flat_map(|id| self.cores(id));
        living.map(|node| node.counters().get(event)).sum::<u64>()
            + self.past_events[event as usize]
    }

    /// The traffic on the link of a client. Clients count from 0, in the order of connecting.
    pub fn client_traffic(&self, client: usize) -> Traffic {
        self.network.traffic(self.station(Machine::Client(client)))
    }

    /// Starts the next machine, on a blank disk.
    ///
    /// # Panics
    /// If no spare is left.
    pub fn install(&mut self, disk_bytes: u64) -> Member {
        let node = (1..=self.setup.nodes + self.setup.spares).map(NodeId).nth(self.disks.len());
        let (node, disk) = (node.expect("a spare is left"), self.blank_disk(disk_bytes));
        self.disks.push((disk, disk_bytes));
        self.start(node);
        member(&self.setup, node)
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
        // Once a cluster has grown, its founders too are configured to join.
        let map = match self.disks.len() > self.setup.nodes.into() {
            true => ClusterMap::joining(
                self.map.cluster(),
                self.setup.settings,
                member(&self.setup, node),
            ),
            false => Ok(self.map.clone()),
        };
        let (map, session) = (map.expect("a valid member"), self.session());
        let identity =
            Identity { cluster: map.cluster(), node, founding_map: map.placement_digest() };
        let options = if self.setup.has_small_stores { Options::small } else { Options::new };
        let mut options = options(self.random.u64(..));
        options.chunk_bytes_max = map.settings().chunk_bytes;
        options.writing_bytes_max = self.setup.disk_queue_bytes;
        let most = self.setup.cores;
        let cores = (if self.setup.varies_cores { self.random.u8(1..=most) } else { most }, most);
        let stores = match open_stores(self.disk(node), &map, cores, identity, options) {
            Err(error) if error.is_damage() => {
                self.log(format_args!("node {node}: {error}"));
                self.ruined_disks += 1;
                self.replace_disk(node);
                return self.start(node);
            }
            opened => opened.expect("the store opens"),
        };
        let (plan, link) = ((identity, map, self.setup.tuning), self.link(index(node)));
        let appliance = Appliance::start(plan, (SECRET, session), stores, link);
        self.launch(index(node), Program::Node(appliance));
    }

    /// Adds a client with a link of its own, and runs until it has connected.
    pub fn connect(&mut self) -> Result<Client, Error> {
        let station = self.attach();
        let (port, host, now) = self.link(station);
        let host = Host::new(port, host, now).expect("the address is valid");
        let environment = Environment { session: self.session(), wall_clock_ms: || 0 };
        let (driver, connection) = Driver::new(
            &self.config(),
            HostTransport::new(host, now, CLIENT_WINDOW_BYTES),
            environment,
        );
        self.launch(station, Program::Client(Box::new(driver)));
        self.clients.push(station);
        self.block_on(Client::over(connection))
    }

    /// Adds a client that runs a program of its own, on the world's clock.
    pub(crate) fn invite<G: Guest + 'static>(
        &mut self,
        guest: impl FnOnce(Config, Session, HostTransport<SimPort>) -> G,
    ) {
        let station = self.attach();
        self.stations[station].clock = Clock::new(Instant(0));
        let (port, host, now) = self.link(station);
        let host = Host::new(port, host, now).expect("the address is valid");
        let transport = HostTransport::new(host, now, CLIENT_WINDOW_BYTES);
        let guest = guest(self.config(), self.session(), transport);
        self.launch(station, Program::Guest(Box::new(guest)));
    }

    fn config(&self) -> Config {
        let machines = 0..usize::from(self.setup.nodes + self.setup.spares);
        let seeds = machines.map(|it| SocketAddrV4::new(address(it), self.map.udp_port(Lane(0))));
        let (settings, key) = (self.setup.settings, SECRET.key(KeyId(1)));
        match settings.rings {
            Some(rings) => Config::for_rings(rings, settings.udp_port, key),
            None => Config::new(seeds.collect(), key),
        }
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
        self.wake_all();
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
        self.wake_all();
        while self.now < end {
            self.settle();
            self.advance(end);
        }
    }

    /// Anything may have been done to the stations while time stood still.
    fn wake_all(&mut self) {
        (0..self.stations.len()).for_each(|station| self.agenda.wake(station));
    }

    /// Moves time to the next event, or to `limit`.
    fn advance(&mut self, limit: Instant) {
        let runs = |node| self.stations[index(node)].is_running();
        let limit = self
            .network
            .switches
            .as_ref()
            .map_or(limit, |it| limit.min(it.deadline(runs).max(self.now)));
        self.now = self.network.next_arrival(limit.min(self.agenda.next()).min(self.timer.next()));
        self.timer.advance(self.now);
        while let Some((to, frame)) = self.network.take_arrival(self.now) {
            self.stations[to].deliver(frame);
            self.agenda.wake(to);
        }
        if self.setup.is_verbose {
            self.log_map();
        }
    }

    fn log_map(&mut self) {
        let Some(map) = Some(self.map()).filter(|it| it.epoch() > self.logged_epoch) else {
            return;
        };
        let group = |it: &Group| {
            let name =
                |(at, node)| format!("{node}{}", if it.leaving >> at & 1 == 1 { "-" } else { "" });
            it.select(it.all()).map(name).collect::<Vec<_>>().join(" ")
        };
        let groups: Vec<_> = map.negotiating_groups().groups().iter().map(group).collect();
        let Roster { voters, transit, roles, .. } = map.roster();
        let views: Vec<_> = map.views().map(|(_, view)| view.to_string()).collect();
        let down: Vec<_> = self.node_ids().filter(|&it| !map.is_up(it)).map(|it| it.0).collect();
        let (epoch, swept) = (map.epoch(), map.roster().collection.swept);
        let round = if map.roster().is_marking() { ", marking" } else { "" };
        self.log(format_args!(
            "epoch {epoch}{round}, swept {swept}, down {down:?}, voters {voters:?} {transit:?} {roles:?}: {}; groups {}",
            views.join(" | "),
            groups.join(" | ")
        ));
        self.logged_epoch = epoch;
    }

    /// Runs everything that has work at this instant, until nothing has.
    fn settle(&mut self) {
        let mut has_run = true;
        while std::mem::take(&mut has_run) {
            self.tasks.run_until_stalled();
            self.clients.iter().for_each(|&client| self.agenda.wake(client));
            for number in self.agenda.take_due(self.now) {
                let station = &mut self.stations[number];
                if station.turn(self.now) {
                    has_run = true;
                    self.agenda.wake(number);
                    if let Some(groups) = station.new_groups() {
                        self.network.set_groups(number, &groups);
                    }
                    for frame in station.port.cable.borrow_mut().outbound.drain(..) {
                        self.network.send(self.now, number, frame);
                    }
                }
                let deadline = if station.is_running() { station.deadline } else { Instant::NEVER };
                self.agenda.set(number, deadline);
            }
        }
        self.network.turn(self.now);
        let Some(switches) = &mut self.network.switches else { return };
        for station in &mut self.stations {
            if let Station { program: Program::Node(engine), clock, is_paused: false, .. } = station
            {
                let node = engine.node_mut();
                if node.map().epoch() > Epoch(0)
                    && node.map().roster().electors().any(|it| it == node.id())
                {
                    switches.control((self.now, clock.read(self.now)), node);
                } else {
                    switches.kill(node.id());
                }
            }
        }
    }

    fn attach(&mut self) -> usize {
        let [_, _, high, low] = address(self.stations.len()).octets();
        let port = SimPort { mac: MacAddress([2, 0, 0, 0, high, low]), cable: Rc::default() };
        self.network.attach(self.now, port.mac);
        let clock = Clock::new(Instant(0) + Duration::from_millis(self.random.u64(..1_000_000)));
        self.stations.push(Station {
            port,
            program: Program::Off,
            clock,
            is_paused: false,
            deadline: self.now,
            joined: None,
        });
        self.stations.len() - 1
    }

    /// A station's port, the settings of its host stack, and the time on its clock.
    fn link(&self, station: usize) -> (SimPort, HostConfig, Instant) {
        let Station { port, clock, .. } = &self.stations[station];
        let (now, mtu) = (clock.read(self.now), self.setup.settings.mtu);
        let config = HostConfig {
            address: address(station),
            prefix_bits: 16,
            gateway: None,
            vlan: None,
            mtu,
        };
        (port.clone(), config, now)
    }

    fn launch(&mut self, station: usize, program: Program) {
        let station = &mut self.stations[station];
        station.port.cable.take();
        station.joined = None;
        (station.program, station.deadline, station.is_paused) = (program, self.now, false);
    }

    pub(crate) fn blank_disk(&mut self, bytes: u64) -> MemoryDisk {
        let disk = MemoryDisk::new(bytes, self.random.u64(..));
        disk.set_speed(self.setup.disk_speed);
        disk
    }

    fn session(&mut self) -> Session {
        Session(self.random.u128(..).to_le_bytes())
    }
}

fn member(setup: &Setup, id: NodeId) -> Member {
    Member { id, address: address(index(id)), failure_domain: (id.0 % setup.domains).to_string() }
}

pub(crate) fn index(node: NodeId) -> usize {
    usize::from(node.0) - 1
}

pub(crate) fn address(station: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a00_0001 + u32::try_from(station).expect("few stations"))
}
