//! Models of stores that copy by unicast, on the simulator's links and disks.
//!
//! They are idealised: no connection is set up, no frame is acknowledged, and nothing is logged.
//! A machine passes a value on once it has all of it, and its flows share its link frame by frame.

use crate::agenda::Agenda;
use crate::network::Network;
use crate::{Setup, Traffic, Weather};
use bidcast_fastpath::port::MacAddress;
use bidcast_protocol::time::{Duration, Instant, Rate};
use slab::Slab;
use spdk_store::device::{Command, Tag, Transfer};
use spdk_store::{Device, Fault, MemoryDevice, MemoryDisk, MemoryOptions};

const ETHERNET_BYTES: usize = 14;
/// IPv4, and TCP with time stamps.
const HEADER_BYTES: usize = 52;

/// How a value gets to its replicas, which follow one another on a hash ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    /// The client sends it to each.
    ConsistentHashing,
    /// The client sends it to the primary, and the primary to the others.
    PrimaryCopy,
    /// The same, through a gateway that knows the primary.
    Gateway,
    /// The same, through a gateway that picks any node, which knows the primary.
    BlindGateway,
}

/// One machine's part in one put.
struct Leg {
    station: usize,
    /// The leg that it answers. The client's has none.
    parent: Option<usize>,
    /// Those that it has yet to send the value to.
    children: Vec<usize>,
    is_replica: bool,
    missing_frames: usize,
    /// Its own write, and its children's answers.
    awaited: usize,
    /// It answers when only so many of those are left.
    stragglers: usize,
    began: Instant,
}

/// The nodes are the first stations, then comes the gateway, then the clients.
pub(super) struct Baseline {
    scheme: Scheme,
    replicas: usize,
    acks: usize,
    /// The first so many nodes have slow links.
    slow_nodes: usize,
    value_bytes: usize,
    payload_bytes: usize,
    now: Instant,
    random: fastrand::Rng,
    network: Network,
    devices: Vec<MemoryDevice>,
    device_agenda: Agenda,
    legs: Slab<Leg>,
    /// Clients, and how long their puts took.
    ended: Vec<(usize, Duration)>,
}

impl Baseline {
    pub(super) fn new(
        scheme: Scheme,
        (setup, weather): (&Setup, Weather),
        clients: usize,
        value_bytes: usize,
    ) -> Self {
        let mut random = fastrand::Rng::with_seed(setup.seed);
        let mut network = Network::new(setup, random.u64(..));
        network.weather = weather;
        (0..=usize::from(setup.nodes) + clients).for_each(|it| network.attach(Instant(0), mac(it)));
        let device = |_| {
            let disk = MemoryDisk::with(MemoryOptions {
                size_bytes: setup.disk_bytes,
                seed: random.u64(..),
                sector_bytes: 1,
                queue_depth: usize::MAX,
                first_write_is_slow: false,
            });
            disk.set_speed(setup.disk_speed);
            disk.set_fault(Some(Fault::IgnoredWrites));
            disk.device()
        };
        Self {
            scheme,
            replicas: setup.settings.replicas.into(),
            acks: setup.settings.chunk_acks.unwrap_or(setup.settings.replicas).into(),
            slow_nodes: 0,
            value_bytes,
            payload_bytes: usize::from(setup.settings.mtu) - HEADER_BYTES,
            now: Instant(0),
            devices: (0..setup.nodes).map(device).collect(),
            random,
            network,
            device_agenda: Agenda::default(),
            legs: Slab::new(),
            ended: Vec::new(),
        }
    }

    pub(super) fn now(&self) -> Instant {
        self.now
    }

    /// Gives the first `count` nodes slow links. None is a primary, and they hold up no put that
    /// can do without them: their copies then go after its answer.
    pub(super) fn slow_down(&mut self, count: usize, rate: Rate) {
        self.slow_nodes = count;
        (0..count).for_each(|node| self.network.set_rate(node, rate));
    }

    /// For each station.
    pub(super) fn traffic(&self) -> Vec<Traffic> {
        self.network.all_traffic()
    }

    /// Starts a put of a random key.
    pub(super) fn put(&mut self, client: usize) {
        let nodes = self.devices.len();
        let [primary, any] = [(); 2].map(|()| self.random.usize(self.slow_nodes..nodes));
        let root = self.add_leg(None, nodes + 1 + client, false);
        let relays = match self.scheme {
            Scheme::ConsistentHashing | Scheme::PrimaryCopy => &[][..],
            Scheme::BlindGateway if any != primary => &[nodes, any],
            Scheme::Gateway | Scheme::BlindGateway => &[nodes],
        };
        let relay = relays.iter().fold(root, |leg, &it| self.add_leg(Some(leg), it, false));
        let first = self.add_leg(Some(relay), primary, true);
        let sender = if self.scheme == Scheme::ConsistentHashing { root } else { first };
        for replica in 1..self.replicas {
            self.add_leg(Some(sender), (primary + replica) % nodes, true);
        }
        self.legs[sender].stragglers = self.replicas - self.acks;
        self.pass_on(root);
    }

    /// Runs until a put ends, and returns its client and how long it took.
    ///
    /// # Panics
    /// If none is under way.
    pub(super) fn finish_one(&mut self) -> (usize, Duration) {
        loop {
            match self.ended.pop() {
                Some(ended) => return ended,
                None => self.step(),
            }
        }
    }

    /// Runs until the last copy is made.
    pub(super) fn drain(&mut self) {
        while !self.legs.is_empty() {
            self.step();
        }
    }

    fn step(&mut self) {
        self.now = self.network.next_arrival(self.device_agenda.next());
        assert!(self.now < Instant::NEVER, "no put is under way");
        while let Some((_, frame)) = self.network.take_arrival(self.now) {
            self.receive(usize::from_le_bytes(*frame.last_chunk().expect("it names its leg")));
        }
        for node in self.device_agenda.take_due(self.now) {
            while let Some(finished) = self.devices[node].poll(self.now) {
                self.count_down(usize::try_from(finished.tag.0).expect("it was an index"));
            }
            self.device_agenda.set(node, self.devices[node].next_deadline());
        }
    }

    fn add_leg(&mut self, parent: Option<usize>, station: usize, is_replica: bool) -> usize {
        let leg = self.legs.insert(Leg {
            station,
            parent,
            children: Vec::new(),
            is_replica,
            missing_frames: self.value_bytes.div_ceil(self.payload_bytes),
            awaited: is_replica.into(),
            stragglers: 0,
            began: self.now,
        });
        if let Some(parent) = parent {
            self.legs[parent].children.push(leg);
            self.legs[parent].awaited += 1;
        }
        leg
    }

    /// Takes a frame of the value, or after the last of those an answer.
    fn receive(&mut self, leg: usize) {
        match self.legs[leg].missing_frames {
            0 => self.count_down(leg),
            1 => self.pass_on(leg),
            _ => self.legs[leg].missing_frames -= 1,
        }
    }

    fn pass_on(&mut self, leg: usize) {
        self.legs[leg].missing_frames = 0;
        let (station, children) =
            (self.legs[leg].station, std::mem::take(&mut self.legs[leg].children));
        if self.legs[leg].is_replica {
            let (memory, range) = (vec![0; self.value_bytes], 0..self.value_bytes);
            let device = &mut self.devices[station];
            device.submit(Tag(leg as u64), Command::Write(Transfer { offset: 0, memory, range }));
            device.start(self.now);
            self.device_agenda.set(station, device.next_deadline());
        }
        let (slow, fast): (Vec<usize>, Vec<usize>) =
            children.iter().partition(|&&it| self.legs[it].station < self.slow_nodes);
        if slow.len() <= self.legs[leg].stragglers {
            self.legs[leg].children = slow;
        } else {
            self.send_value(station, &slow);
        }
        self.send_value(station, &fast);
    }

    fn send_value(&mut self, from: usize, legs: &[usize]) {
        for offset in (0..self.value_bytes).step_by(self.payload_bytes) {
            let bytes = self.payload_bytes.min(self.value_bytes - offset);
            legs.iter().for_each(|&leg| self.send(from, leg, bytes));
        }
    }

    fn count_down(&mut self, leg: usize) {
        self.legs[leg].awaited -= 1;
        let Leg { station, parent, began, awaited, stragglers, .. } = self.legs[leg];
        if awaited == stragglers {
            match parent {
                Some(parent) => self.send(station, parent, 0),
                None => self.ended.push((station - self.devices.len() - 1, self.now - began)),
            }
            let spared = std::mem::take(&mut self.legs[leg].children);
            self.send_value(station, &spared);
        }
        if awaited == 0 {
            self.legs.remove(leg);
        }
    }

    fn send(&mut self, from: usize, leg: usize, payload_bytes: usize) {
        let mut frame = mac(self.legs[leg].station).0.to_vec();
        frame.resize(ETHERNET_BYTES + HEADER_BYTES + payload_bytes - size_of::<usize>(), 0);
        frame.extend(leg.to_le_bytes());
        self.network.send(self.now, from, frame);
    }
}

fn mac(station: usize) -> MacAddress {
    let [.., high, low] = station.to_be_bytes();
    MacAddress([2, 0, 0, 0, high, low])
}
