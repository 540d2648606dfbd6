//! Real nodes on memory disks and one initiator, joined by a network that can be tapped.

use crate::Reach;
use bidcast_protocol::auth::ClusterSecret;
use bidcast_protocol::ids::{ClusterId, KeyId, Lane, NodeId, Session};
use bidcast_protocol::initiator::{self, Initiator};
use bidcast_protocol::limits::CHUNK_BYTES_MIN;
use bidcast_protocol::map::{ClusterMap, Fabric, Member, Settings};
use bidcast_protocol::node::{Event, Node, Tuning};
use bidcast_protocol::time::{Duration, Instant, Rate};
use bidcast_protocol::wire::Sink;
use spdk_store::{DEVICE_BYTES_MIN, Identity, MemoryDevice, MemoryDisk, Options, Speed, Store};
use std::net::{Ipv4Addr, SocketAddrV4};

pub const SECRET: ClusterSecret = ClusterSecret([7; 32]);
pub const CLIENT: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(10, 0, 0, 100), 50_000);
pub const CLIENT_KEY: KeyId = KeyId(1);
pub const CLIENT_SESSION: Session = Session([0x11; 16]);

const LATENCY: Duration = Duration::from_micros(200);
/// Whatever asks for this many turns in a row, with no time passing, hangs.
const SPINS_MAX: u32 = 10_000;
/// Time stops after this many turns and datagrams, so that every input is short.
const WORK_MAX: usize = 12_000;

#[derive(Clone)]
pub struct Datagram {
    pub from: SocketAddrV4,
    pub to: SocketAddrV4,
    pub bytes: Vec<u8>,
}

struct Link<'a> {
    from: SocketAddrV4,
    in_flight: &'a mut Vec<Datagram>,
}

impl Sink for Link<'_> {
    fn emit(&mut self, _: Lane, to: SocketAddrV4, length: usize, fill: impl FnOnce(&mut [u8])) {
        let mut bytes = vec![0; length];
        fill(&mut bytes);
        self.in_flight.push(Datagram { from: self.from, to, bytes });
    }

    fn bulk_room(&mut self) -> usize {
        256usize.saturating_sub(self.in_flight.len())
    }
}

pub struct Station {
    pub disk: MemoryDisk,
    pub node: Option<Node<Store<MemoryDevice>>>,
    pub address: SocketAddrV4,
    id: NodeId,
    groups: Vec<Ipv4Addr>,
    deadline: Instant,
}

pub struct Cluster {
    pub founding: ClusterMap,
    pub now: Instant,
    pub stations: Vec<Station>,
    pub initiator: Initiator,
    pub in_flight: Vec<Datagram>,
    lives: u8,
    work: usize,
}

/// A map of one to four nodes. The bits of `shape` pick their number, the fabric, the lanes, the
/// replicas and any-k completion.
pub fn founding_map(shape: u8) -> ClusterMap {
    let has = |bit: u8| shape >> bit & 1 == 1;
    let settings = Settings {
        fabric: if has(2) { Fabric::Unicast } else { Fabric::Multicast },
        lanes: 1 + u8::from(has(3)),
        replicas: 3 - u8::from(has(4)),
        chunk_acks: has(5).then_some(2),
        chunk_bytes: CHUNK_BYTES_MIN,
        ..Settings::default()
    };
    let member = |id: u8| Member {
        id: NodeId(id.into()),
        address: Ipv4Addr::new(10, 0, 0, id),
        failure_domain: id.to_string(),
    };
    let members = (1..=shape % 4 + 1).map(member).collect();
    ClusterMap::founding(ClusterId([1; 16]), settings, members).expect("every shape is valid")
}

pub fn identity(map: &ClusterMap, node: NodeId) -> Identity {
    Identity { cluster: map.cluster(), node, founding_map: map.placement_digest() }
}

pub fn blank_disk() -> MemoryDisk {
    let disk = MemoryDisk::new(DEVICE_BYTES_MIN, 1);
    disk.set_speed(Speed { latency: LATENCY, jitter: Duration::ZERO, bandwidth: Rate(1 << 30) });
    disk
}

impl Cluster {
    /// A cluster of blank disks, none of whose nodes runs.
    pub fn new(founding: ClusterMap) -> Self {
        let station = |member: &Member| Station {
            disk: blank_disk(),
            node: None,
            address: SocketAddrV4::new(member.address, founding.udp_port(Lane(0))),
            id: member.id,
            groups: founding.multicast_addresses(member.id),
            deadline: Instant::NEVER,
        };
        let stations: Vec<_> = founding.nodes().iter().map(station).collect();
        let options = initiator::Options {
            seeds: stations.iter().map(|it| it.address).collect(),
            key: SECRET.key(CLIENT_KEY),
            timeout: Duration::from_secs(1),
            receive_window_bytes: 12 << 10,
        };
        let initiator = Initiator::new(options, CLIENT_SESSION);
        let (now, in_flight, lives, work) = Default::default();
        Self { founding, now, stations, initiator, in_flight, lives, work }
    }

    /// Starts all nodes, and runs until they serve.
    pub fn found(&mut self) {
        (0..self.stations.len()).for_each(|index| self.start(index));
        let serves =
            |it: &Station, now| it.node.as_ref().is_some_and(|it| it.status(now).is_leased);
        while !self.stations.iter().all(|it| serves(it, self.now)) {
            assert!(!self.is_spent(), "no cluster is founded");
            self.run_for(Duration::from_millis(50), |_| {});
        }
    }

    /// Starts a node anew. It stays off if its disk is refused.
    pub fn start(&mut self, index: usize) {
        self.lives = self.lives.wrapping_add(1);
        self.work += WORK_MAX / 100;
        let station = &mut self.stations[index];
        station.node = None;
        let tuning = Tuning { repair_delay: Duration::from_millis(200), ..Tuning::default() };
        let keys = (SECRET, Session([self.lives; 16]));
        let identity = identity(&self.founding, station.id);
        if let Ok(store) = Store::open(station.disk.device(), identity, Options::small(1)) {
            station.node = Node::new(station.id, self.founding.clone(), tuning, keys, store).ok();
            station.deadline = self.now;
        }
    }

    pub fn is_spent(&self) -> bool {
        self.work > WORK_MAX
    }

    /// Lets `duration` pass. `tap` may change the datagrams that are about to arrive.
    pub fn run_for(&mut self, duration: Duration, mut tap: impl FnMut(&mut Vec<Datagram>)) {
        let end = self.now + duration;
        while self.now < end && !self.is_spent() {
            let deadline = self.turn().min(end);
            self.now = if self.in_flight.is_empty() { deadline } else { self.now + LATENCY };
            let mut arriving = std::mem::take(&mut self.in_flight);
            tap(&mut arriving);
            arriving.iter().for_each(|datagram| self.deliver(datagram));
        }
    }

    pub fn deliver(&mut self, Datagram { from, to, bytes }: &Datagram) {
        let Self { now, in_flight, .. } = self;
        self.work += 1;
        if *to == CLIENT {
            self.initiator.handle_datagram(*now, bytes, &mut Link { from: CLIENT, in_flight });
        }
        for Station { node, address, groups, deadline, .. } in &mut self.stations {
            let hears = to.ip() == address.ip() || groups.contains(to.ip()) && from != address;
            if let Some(node) = node.as_mut().filter(|_| hears) {
                let link = &mut Link { from: *address, in_flight };
                node.handle_datagram(*now, *from, bytes, link, |_| {});
                *deadline = *now;
            }
        }
    }

    /// Notes the events that the running nodes have counted.
    pub fn note_events(&self, reach: &mut Reach) {
        for node in self.stations.iter().filter_map(|it| it.node.as_ref()) {
            let counted = Event::ALL.iter().filter(|&&event| node.counters().get(event) > 0);
            reach.extend(counted.map(|event| event.describe().0));
        }
    }

    /// Runs all that is due, and returns when more will be.
    fn turn(&mut self) -> Instant {
        let (now, in_flight) = (self.now, &mut self.in_flight);
        let link = &mut Link { from: CLIENT, in_flight };
        let mut next = settle("the initiator", now, || self.initiator.poll(now, link));
        for Station { node, address, deadline, .. } in &mut self.stations {
            let Some(node) = node else { continue };
            if *deadline <= now {
                link.from = *address;
                *deadline = settle("a node", now, || {
                    self.work += 1;
                    let deadline = node.poll(now, link);
                    let has_stored = node.storage_mut().poll(now);
                    if has_stored { now } else { deadline.min(node.storage().next_deadline()) }
                });
            }
            next = next.min(*deadline);
        }
        next
    }
}

/// Calls `poll` until it names a later time than `now`, and returns that.
pub fn settle(who: &str, now: Instant, mut poll: impl FnMut() -> Instant) -> Instant {
    let deadline = (0..SPINS_MAX).map(|_| poll()).find(|&deadline| deadline > now);
    deadline.unwrap_or_else(|| panic!("{who} spins"))
}
