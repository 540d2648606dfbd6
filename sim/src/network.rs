//! A link to each station, and between them a plain switch or the OpenFlow ones.

use crate::switches::Switches;
use bidcast_fastpath::port::MacAddress;
use bidcast_protocol::hash::checksum;
use bidcast_protocol::time::{Duration, Instant, Rate, nanos};
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

/// How the network treats frames. Each receiver of a multicast has its own luck.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Weather {
    /// The time from one station to another, besides that on the two links.
    pub delay: Duration,
    /// The share of frames that is lost.
    pub loss: f64,
    /// The share that arrives twice.
    pub duplication: f64,
    /// The share that is held back, so that others overtake it.
    pub reordering: f64,
    /// The longest that a frame or a duplicate is held back. Short holds are the most common.
    pub hold_max: Duration,
}

impl Weather {
    /// Every frame arrives once, in order.
    pub const CALM: Self = Self {
        delay: Duration::from_micros(5),
        loss: 0.0,
        duplication: 0.0,
        reordering: 0.0,
        hold_max: Duration::ZERO,
    };
}

/// The bytes of Ethernet frames on one station's link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Towards the switch.
    pub sent_bytes: u64,
    /// From the switch.
    pub received_bytes: u64,
}

#[derive(Default)]
struct Link {
    up_free: Instant,
    down_free: Instant,
    traffic: Traffic,
}

pub(crate) struct Network {
    pub(crate) weather: Weather,
    /// No frame goes from the first station of each pair to the second.
    pub(crate) cuts: BTreeSet<(usize, usize)>,
    /// In the `openflow` fabric, these take the place of `table`.
    pub(crate) switches: Option<Switches>,
    rate: Rate,
    random: fastrand::Rng,
    links: Vec<Link>,
    /// The stations behind each address, as learning and IGMP snooping would find them.
    table: BTreeMap<[u8; 6], Vec<usize>>,
    /// Receiver and frame, by the time of arrival and then the order of sending.
    in_flight: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    sent_frames: u64,
    /// A digest of every arrival and its time.
    pub(crate) trace: u64,
}

impl Network {
    pub(crate) fn new(rate: Rate, seed: u64, switches: Option<Switches>) -> Self {
        let (cuts, links, table, in_flight) = Default::default();
        let random = fastrand::Rng::with_seed(seed);
        Self {
            weather: Weather::CALM,
            cuts,
            switches,
            rate,
            random,
            links,
            table,
            in_flight,
            sent_frames: 0,
            trace: 0,
        }
    }

    /// Adds a station. Stations are numbered in the order of joining.
    pub(crate) fn attach(&mut self, now: Instant, mac: MacAddress) {
        for MacAddress(address) in [mac, MacAddress::BROADCAST] {
            self.table.entry(address).or_default().push(self.links.len());
        }
        self.links.push(Link::default());
        self.switches.iter_mut().for_each(|switches| switches.attach(now));
    }

    /// Puts a station into just these multicast groups.
    pub(crate) fn set_groups(&mut self, station: usize, groups: &[Ipv4Addr]) {
        let multicast = self.table.iter_mut().filter(|(address, _)| address[0] == 1);
        multicast.for_each(|(_, stations)| stations.retain(|&it| it != station));
        for &group in groups {
            self.table.entry(MacAddress::of_group(group).0).or_default().push(station);
        }
    }

    pub(crate) fn traffic(&self, station: usize) -> Traffic {
        self.links[station].traffic
    }

    pub(crate) fn send(&mut self, now: Instant, from: usize, frame: &[u8]) {
        let on_link = self.rate.time_for(frame.len() as u64);
        let link = &mut self.links[from];
        link.traffic.sent_bytes += frame.len() as u64;
        link.up_free = link.up_free.max(now) + on_link;
        let at_switch = link.up_free;
        let Some(switches) = &mut self.switches else {
            let receivers = frame.first_chunk().and_then(|mac| self.table.get(mac)).cloned();
            let receivers = receivers.into_iter().flatten().filter(|&to| to != from);
            return receivers.for_each(|to| self.deliver(at_switch, Some(from), to, frame));
        };
        for (to, copy) in switches.forward(now, from, frame) {
            self.deliver(at_switch, Some(from), to, &copy);
        }
    }

    /// Runs the OpenFlow switches, if there are any.
    pub(crate) fn turn(&mut self, now: Instant) {
        for (to, frame) in self.switches.as_mut().map(|it| it.turn(now)).unwrap_or_default() {
            self.deliver(now, None, to, &frame);
        }
    }

    fn deliver(&mut self, at_switch: Instant, from: Option<usize>, to: usize, frame: &[u8]) {
        if from.is_some_and(|from| self.cuts.contains(&(from, to))) {
            return;
        }
        let link = &mut self.links[to];
        link.traffic.received_bytes += frame.len() as u64;
        link.down_free = link.down_free.max(at_switch) + self.rate.time_for(frame.len() as u64);
        let due = link.down_free + self.weather.delay;
        if self.random.f64() >= self.weather.loss {
            let is_held = self.random.f64() < self.weather.reordering;
            self.schedule(due, is_held, to, frame);
        }
        if self.random.f64() < self.weather.duplication {
            self.schedule(due, true, to, frame);
        }
    }

    pub(crate) fn next_arrival(&self) -> Instant {
        self.in_flight.first_key_value().map_or(Instant::NEVER, |(&(at, _), _)| at)
    }

    /// The next frame that has arrived by `now`, and its receiver.
    pub(crate) fn take_arrival(&mut self, now: Instant) -> Option<(usize, Vec<u8>)> {
        let (to, frame) = self.in_flight.first_entry().filter(|it| it.key().0 <= now)?.remove();
        self.trace = self.trace.rotate_left(7) ^ checksum(&frame).wrapping_add(now.0 ^ to as u64);
        Some((to, frame))
    }

    fn schedule(&mut self, due: Instant, is_held: bool, to: usize, frame: &[u8]) {
        let longest =
            if is_held { nanos(self.weather.hold_max) >> self.random.u32(..12) } else { 0 };
        let arrival = due + Duration::from_nanos(self.random.u64(..=longest));
        self.sent_frames += 1;
        self.in_flight.insert((arrival, self.sent_frames), (to, frame.to_vec()));
    }
}
