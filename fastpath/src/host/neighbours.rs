//! ARP: the neighbour table, and the frames that wait for it.

use std::net::Ipv4Addr;

use bidcast_packet::arp::{self, Arp};
use bidcast_packet::{Header, MacAddress, ethernet};
use bidcast_protocol::map::Rings;
use bidcast_protocol::time::{Duration, Instant};

use super::DropReason;
use super::link::Link;
use crate::port::Port;

/// The size of the neighbour table. Past it, the entry confirmed longest ago goes.
pub const MAX_NEIGHBOURS: usize = 4096;
/// The most frames that wait for ARP.
pub const WAITING_FRAMES: usize = 256;
/// One silent neighbour's share of those.
pub const WAITING_FRAMES_PER_NEIGHBOUR: usize = 32;

/// An entry that is used this long after it was last confirmed is checked again.
const FRESH_FOR: Duration = Duration::from_secs(30);
const REQUEST_INTERVAL: Duration = Duration::from_millis(250);
/// The unanswered requests after which a neighbour is forgotten.
const REQUESTS: u8 = 4;
/// The announcement is repeated because a link may come up after its port has started.
const ANNOUNCEMENTS: u8 = 3;
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(1);

struct Neighbour {
    address: Ipv4Addr,
    mac: Option<MacAddress>,
    confirmed_at: Instant,
    /// The requests sent since it was last confirmed.
    requests: u8,
    request_at: Instant,
}

pub(super) struct Neighbours<P: Port> {
    /// Sorted by address.
    table: Vec<Neighbour>,
    /// Finished but for their destination MAC address, oldest first, each with its next hop.
    waiting: Vec<(Ipv4Addr, P::Frame)>,
    /// No later than any neighbour's `request_at`.
    request_at: Instant,
    announcements_left: u8,
    announce_at: Instant,
}

impl<P: Port> Neighbours<P> {
    pub fn new(now: Instant) -> Self {
        Self {
            table: Vec::with_capacity(MAX_NEIGHBOURS),
            waiting: Vec::with_capacity(WAITING_FRAMES),
            request_at: Instant::NEVER,
            announcements_left: ANNOUNCEMENTS,
            announce_at: now,
        }
    }

    fn find(&self, address: Ipv4Addr) -> Result<usize, usize> {
        self.table.binary_search_by_key(&address.to_bits(), |entry| entry.address.to_bits())
    }

    /// The place of `address` in the table, where it is added if it is new.
    fn entry(&mut self, link: &mut Link<P>, now: Instant, address: Ipv4Addr) -> usize {
        let mut index = match self.find(address) {
            Ok(index) => return index,
            Err(index) => index,
        };
        if self.table.len() == MAX_NEIGHBOURS
            && let Some(oldest) = (0..MAX_NEIGHBOURS).min_by_key(|&at| self.table[at].confirmed_at)
        {
            self.forget(link, oldest);
            index -= usize::from(oldest < index);
        }
        let request_at = Instant::NEVER;
        let new = Neighbour { address, mac: None, confirmed_at: now, requests: 0, request_at };
        self.table.insert(index, new);
        index
    }

    fn forget(&mut self, link: &mut Link<P>, index: usize) {
        let address = self.table.remove(index).address;
        for _ in self.waiting.extract_if(.., |(hop, _)| *hop == address) {
            link.counters.count_drop(DropReason::Unresolved);
        }
    }

    /// The MAC address of `hop`, if it is known. Asks for one that is unknown or old.
    pub fn resolve(
        &mut self,
        link: &mut Link<P>,
        now: Instant,
        hop: Ipv4Addr,
    ) -> Option<MacAddress> {
        let index = self.entry(link, now, hop);
        let neighbour = &mut self.table[index];
        let in_doubt = neighbour.mac.is_none() || now >= neighbour.confirmed_at + FRESH_FOR;
        if in_doubt && neighbour.requests == 0 {
            neighbour.ask(link, now);
            self.request_at = self.request_at.min(neighbour.request_at);
        }
        neighbour.mac
    }

    /// Whether one more frame may wait for `hop`.
    pub fn can_hold(&self, hop: Ipv4Addr) -> bool {
        let held = self.waiting.iter().filter(|(other, _)| *other == hop).count();
        self.waiting.len() < WAITING_FRAMES && held < WAITING_FRAMES_PER_NEIGHBOUR
    }

    /// Keeps `frame` until `hop` answers or is given up. [`Self::can_hold`] must allow it.
    pub fn hold(&mut self, hop: Ipv4Addr, frame: P::Frame) {
        self.waiting.push((hop, frame));
    }

    /// Records that `address` is at `mac`, and sends what waited for it.
    pub fn learn(&mut self, link: &mut Link<P>, now: Instant, address: Ipv4Addr, mac: MacAddress) {
        if !link.config.is_neighbour(address) || !mac.is_unicast() {
            return;
        }
        let index = self.entry(link, now, address);
        let was_known = self.table[index].mac.is_some();
        let request_at = Instant::NEVER;
        self.table[index] =
            Neighbour { address, mac: Some(mac), confirmed_at: now, requests: 0, request_at };
        if was_known {
            return;
        }
        for (_, mut frame) in self.waiting.extract_if(.., |(hop, _)| *hop == address) {
            frame.as_mut()[..mac.0.len()].copy_from_slice(&mac.0);
            if let Err(reason) = link.enqueue(frame) {
                link.counters.count_drop(reason);
            }
        }
    }

    pub fn handle(
        &mut self,
        link: &mut Link<P>,
        now: Instant,
        arp: &Arp,
    ) -> Result<(), DropReason> {
        if !arp.sender_mac.is_unicast() {
            return Err(DropReason::Malformed);
        }
        if arp.sender() == link.config.address {
            return Err(DropReason::AddressConflict);
        }
        // Talk between others updates an entry but never makes one.
        let for_us = arp.target() == link.config.address;
        if for_us || self.find(arp.sender()).is_ok() {
            self.learn(link, now, arp.sender(), arp.sender_mac);
        }
        let for_ring =
            link.rings.is_some_and(|(rings, answers)| answers && rings.contain(arp.target()));
        if (for_us || for_ring) && arp.operation == arp::REQUEST && !link.is_quiet {
            let mac = if for_us { link.mac } else { MacAddress(Rings::MAC) };
            let sent = send(link, arp.sender_mac, arp.reply(mac));
            link.counters.arp_replies_sent += u64::from(sent);
        }
        Ok(())
    }

    pub fn poll_timers(&mut self, link: &mut Link<P>, now: Instant) -> Instant {
        if now >= self.announce_at && self.announcements_left > 0 {
            if !link.is_quiet {
                send_request(link, link.config.address);
            }
            self.announcements_left -= 1;
            let again = self.announcements_left > 0;
            self.announce_at = if again { now + ANNOUNCE_INTERVAL } else { Instant::NEVER };
        }
        if now >= self.request_at {
            self.repeat_requests(link, now);
        }
        self.announce_at.min(self.request_at)
    }

    fn repeat_requests(&mut self, link: &mut Link<P>, now: Instant) {
        self.request_at = Instant::NEVER;
        for index in (0..self.table.len()).rev() {
            let neighbour = &mut self.table[index];
            if now >= neighbour.request_at {
                if neighbour.requests == REQUESTS {
                    self.forget(link, index);
                    continue;
                }
                neighbour.ask(link, now);
            }
            self.request_at = self.request_at.min(neighbour.request_at);
        }
    }
}

impl Neighbour {
    fn ask<P: Port>(&mut self, link: &mut Link<P>, now: Instant) {
        send_request(link, self.address);
        self.requests += 1;
        self.request_at = now + REQUEST_INTERVAL;
    }
}

fn send_request<P: Port>(link: &mut Link<P>, target: Ipv4Addr) {
    let request = Arp::request(link.mac, link.config.address, target);
    let sent = send(link, MacAddress::BROADCAST, request);
    link.counters.arp_requests_sent += u64::from(sent);
}

fn send<P: Port>(link: &mut Link<P>, destination: MacAddress, arp: Arp) -> bool {
    link.send(destination, ethernet::ARP, Arp::BYTES, |buffer| arp.emit(buffer).map(drop))
}
