//! A link to each station, and between them a plain switch or the OpenFlow ones.

use crate::Setup;
use crate::switches::Switches;
use crate::world::address;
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

impl Traffic {
    /// Both ways together.
    pub fn bytes(self) -> u64 {
        self.sent_bytes + self.received_bytes
    }
}

struct Link {
    rate: Rate,
    up_free: Instant,
    down_free: Instant,
    traffic: Traffic,
    groups: Vec<[u8; 6]>,
}

/// A frame on its way to the switch.
struct Rising {
    from: usize,
    /// Its receiver, if the OpenFlow switches have named one.
    to: Option<usize>,
    frame: Vec<u8>,
}

pub(crate) struct Network {
    pub(crate) weather: Weather,
    /// No frame goes from the first station of each pair to the second.
    pub(crate) cuts: BTreeSet<(usize, usize)>,
    /// In the `openflow` fabric, these take the place of `table`.
    pub(crate) switches: Option<Switches>,
    /// A shorter frame takes as long on a link as one of this length.
    frame_bytes_min: u64,
    suppresses_arp: bool,
    rate: Rate,
    random: fastrand::Rng,
    links: Vec<Link>,
    /// The stations behind each address, as learning and IGMP snooping would find them.
    table: BTreeMap<[u8; 6], Vec<usize>>,
    /// They queue for their receivers' links in the order of reaching the switch, so that a short
    /// frame doesn't wait for all of another sender's burst.
    rising: BTreeMap<(Instant, u64), Rising>,
    /// Receiver and frame, by the time of arrival and then the order of sending.
    in_flight: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    sent_frames: u64,
    /// A digest of every arrival and its time.
    pub(crate) trace: u64,
}

impl Network {
    pub(crate) fn new(setup: &Setup, seed: u64) -> Self {
        let (cuts, links, table, rising, in_flight) = Default::default();
        let random = fastrand::Rng::with_seed(seed);
        Self {
            weather: Weather::CALM,
            cuts,
            switches: setup.settings.rings.map(|_| Switches::new(setup.wiring)),
            frame_bytes_min: setup.frame_bytes_min,
            suppresses_arp: setup.suppresses_arp,
            rate: setup.settings.link_rate,
            random,
            links,
            table,
            rising,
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
        let (up_free, down_free, traffic, groups) = Default::default();
        self.links.push(Link { rate: self.rate, up_free, down_free, traffic, groups });
        self.switches.iter_mut().for_each(|switches| switches.attach(now));
    }

    /// Puts a station into just these multicast groups.
    pub(crate) fn set_groups(&mut self, station: usize, groups: &[Ipv4Addr]) {
        let groups: Vec<_> = groups.iter().map(|&it| MacAddress::of_group(it).0).collect();
        for group in std::mem::replace(&mut self.links[station].groups, groups.clone()) {
            self.table.entry(group).or_default().retain(|&it| it != station);
        }
        groups.into_iter().for_each(|group| self.table.entry(group).or_default().push(station));
    }

    pub(crate) fn set_rate(&mut self, station: usize, rate: Rate) {
        self.links[station].rate = rate;
    }

    pub(crate) fn traffic(&self, station: usize) -> Traffic {
        self.links[station].traffic
    }

    /// For each station.
    pub(crate) fn all_traffic(&self) -> Vec<Traffic> {
        self.links.iter().map(|link| link.traffic).collect()
    }

    pub(crate) fn send(&mut self, now: Instant, from: usize, frame: Vec<u8>) {
        let (link, bytes) = (&mut self.links[from], frame.len() as u64);
        link.traffic.sent_bytes += bytes;
        link.up_free = link.up_free.max(now) + link.rate.time_for(bytes.max(self.frame_bytes_min));
        let mut rise = |to, frame| {
            self.sent_frames += 1;
            self.rising.insert((link.up_free, self.sent_frames), Rising { from, to, frame });
        };
        match self.switches.as_mut().map(|it| it.forward(now, from, &frame)) {
            Some(copies) => copies.into_iter().for_each(|(to, copy)| rise(Some(to), copy)),
            None => rise(None, frame),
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
        let (link, bytes) = (&mut self.links[to], frame.len() as u64);
        link.traffic.received_bytes += bytes;
        let on_link = link.rate.time_for(bytes.max(self.frame_bytes_min));
        link.down_free = link.down_free.max(at_switch) + on_link;
        let due = link.down_free + self.weather.delay;
        if self.random.f64() >= self.weather.loss {
            let is_held = self.random.f64() < self.weather.reordering;
            self.schedule(due, is_held, to, frame);
        }
        if self.random.f64() < self.weather.duplication {
            self.schedule(due, true, to, frame);
        }
    }

    /// The time of the next arrival, or `limit`. Nobody may send before that.
    pub(crate) fn next_arrival(&mut self, limit: Instant) -> Instant {
        loop {
            let next =
                self.in_flight.first_key_value().map_or(limit, |(&(at, _), _)| at.min(limit));
            let Some(entry) = self.rising.first_entry().filter(|it| it.key().0 <= next) else {
                return next;
            };
            let ((at_switch, _), Rising { from, to, frame }) = entry.remove_entry();
            let asked = asked_address(&frame).filter(|_| self.suppresses_arp);
            let listed = frame.first_chunk().and_then(|mac| self.table.get(mac));
            let is_for = |&to: &usize| to != from && asked.is_none_or(|it| it == address(to));
            let others = listed.into_iter().flatten().copied().filter(is_for);
            for to in to.map_or_else(|| others.collect(), |it| vec![it]) {
                self.deliver(at_switch, Some(from), to, &frame);
            }
        }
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

/// The target address of an ARP frame.
fn asked_address(frame: &[u8]) -> Option<Ipv4Addr> {
    let is_arp = frame.get(12..14)? == [8, 6];
    frame.get(38..)?.first_chunk().filter(|_| is_arp).map(|&it| Ipv4Addr::from_octets(it))
}
