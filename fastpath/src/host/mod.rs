//! The host stack: UDP over IPv4 on a [`Port`], with the ARP, ICMP echo and IGMP that it needs.
//!
//! It is handed the time, draws no randomness from outside, and allocates nothing per packet.
//! One turn of a loop calls [`Host::receive`], [`Host::accept`] for each frame,
//! [`Host::send_udp`] as it likes, then [`Host::poll_timers`], and [`Host::flush`] last.
//!
//! UDP checksums are not verified, and are sent as zero unless the port computes them. Every
//! Bidcast datagram carries an authentication tag, which is the stronger check, and a veth
//! delivers the kernel's datagrams with their checksums unfinished.

#![forbid(unsafe_code)]

mod config;
mod counters;
mod groups;
mod input;
mod link;
mod neighbours;

use std::net::{Ipv4Addr, SocketAddrV4};

use bidcast_packet::ipv4::{self, Ipv4};
use bidcast_packet::{Header, MacAddress, ethernet, udp::Udp};
use bidcast_protocol::map::Rings;
use bidcast_protocol::time::Instant;

pub use self::config::{HostConfig, HostError};
pub use self::counters::{Counters, DropReason};
use self::groups::Groups;
pub use self::groups::MAX_GROUPS;
use self::link::Link;
pub use self::link::{BULK_FRAMES, QUEUE_FRAMES};
use self::neighbours::Neighbours;
pub use self::neighbours::{MAX_NEIGHBOURS, WAITING_FRAMES, WAITING_FRAMES_PER_NEIGHBOUR};
use crate::port::{Burst, Port};

/// A UDP datagram for this host or one of its groups. It borrows its frame, not the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'f> {
    /// The sender, as the headers claim.
    pub source: SocketAddrV4,
    /// The station that the frame came from.
    pub source_mac: MacAddress,
    /// The host's address or a joined group, with any port.
    pub destination: SocketAddrV4,
    /// The payload.
    pub payload: &'f [u8],
}

/// One IPv4 host on one port.
pub struct Host<P: Port> {
    neighbours: Neighbours<P>,
    groups: Groups,
    link: Link<P>,
}

impl<P: Port> Host<P> {
    /// A host in no groups. It announces its address at the first [`Self::poll_timers`].
    pub fn new(port: P, config: HostConfig, now: Instant) -> Result<Self, HostError> {
        config.validate()?;
        Ok(Self {
            neighbours: Neighbours::new(now),
            groups: Groups::new(config.address, now),
            link: Link::new(port, config),
        })
    }

    /// Takes UDP for any address of `rings` too, as a switch that doesn't rewrite delivers it. With
    /// `answers_arp` it also resolves them, so that clients need no controller for that.
    pub fn serve_rings(&mut self, rings: Rings, answers_arp: bool) {
        self.link.rings = Some((rings, answers_arp));
    }

    /// Leaves it to another host with the same addresses to announce them, to answer ARP, and to
    /// report the groups.
    pub fn keep_quiet(&mut self) {
        self.link.is_quiet = true;
    }

    /// Joins exactly `groups`, and leaves all others. The filter changes at once, and reports
    /// start at the next [`Self::poll_timers`]. After an error nothing has changed.
    pub fn set_groups(&mut self, groups: &[Ipv4Addr], now: Instant) -> Result<(), HostError> {
        self.groups.set(groups, now)
    }

    /// Appends the frames that have arrived, each of which goes to [`Self::accept`].
    pub fn receive(&mut self, frames: &mut Burst<P::Frame>) {
        self.link.port.receive(frames);
    }

    /// The datagram in `frame`, if it has one for this host. ARP, ICMP and IGMP are handled
    /// here, and anything else is counted and dropped.
    pub fn accept<'f>(&mut self, now: Instant, frame: &'f [u8]) -> Option<Datagram<'f>> {
        self.handle_frame(now, frame).unwrap_or_else(|reason| {
            self.link.counters.count_drop(reason);
            None
        })
    }

    /// Records the sender of an authenticated datagram, so that the answer needs no ARP.
    /// An address outside the subnet is ignored, since its answers go to the gateway.
    pub fn learn(&mut self, address: Ipv4Addr, mac: MacAddress, now: Instant) {
        self.neighbours.learn(&mut self.link, now, address, mac);
    }

    /// Queues a datagram of `payload_bytes`, all of which `fill` must write, straight into the
    /// frame. If the datagram can't be taken, counts why and returns false without calling `fill`.
    ///
    /// Nothing loops back: the host's own address has no route, and it doesn't hear what it
    /// sends to its own groups.
    pub fn send_udp(
        &mut self,
        now: Instant,
        source_port: u16,
        to: SocketAddrV4,
        payload_bytes: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> bool {
        let result = self.queue_udp(now, source_port, to, payload_bytes, fill);
        let counters = &mut self.link.counters;
        match result {
            Ok(()) => {
                counters.datagrams_sent += 1;
                counters.payload_sent_bytes += payload_bytes as u64;
            }
            Err(reason) => counters.count_drop(reason),
        }
        result.is_ok()
    }

    fn queue_udp(
        &mut self,
        now: Instant,
        source_port: u16,
        to: SocketAddrV4,
        payload_bytes: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), DropReason> {
        let Self { link, neighbours, .. } = self;
        let payload_bytes = u16::try_from(payload_bytes)
            .ok()
            .filter(|&bytes| usize::from(bytes) <= link.config.max_payload_bytes())
            .ok_or(DropReason::TooLarge)?;
        let (source, destination) = (link.config.address, *to.ip());
        let (mac, awaited_hop) = if destination.is_multicast() {
            (MacAddress::of_group(destination), None)
        } else {
            let hop = link.config.next_hop(destination).ok_or(DropReason::NoRoute)?;
            match neighbours.resolve(link, now, hop) {
                Some(mac) => (mac, None),
                None if neighbours.can_hold(hop) => (MacAddress::ZERO, Some(hop)),
                None => return Err(DropReason::Unresolved),
            }
        };

        let mut udp = Udp::new(source_port, to.port(), payload_bytes);
        let mut ip = Ipv4::new(source, destination, ipv4::UDP, udp.total_bytes.get());
        let offload = link.port.offloads_checksums();
        if offload {
            udp.checksum = udp.pseudo_header(source, destination).fold().into();
        } else {
            ip = ip.with_checksum();
        }
        let mut frame = link.build(mac, ethernet::IPV4, ip.total_bytes.get().into(), |buffer| {
            udp.emit(ip.emit(buffer)?).map(fill)
        })?;
        if offload {
            let ip_offset = link.header_bytes();
            link.port.request_checksums(&mut frame, ip_offset);
        }
        match awaited_hop {
            Some(hop) => neighbours.hold(hop, frame),
            None => link.enqueue(frame)?,
        }
        Ok(())
    }

    /// How many more frames bulk data may queue now. Control messages have room beyond it.
    pub fn bulk_room(&self) -> usize {
        self.link.bulk_room()
    }

    /// Hands queued frames to the port, as many as it takes.
    pub fn flush(&mut self) {
        self.link.flush();
    }

    /// Whether frames wait for a [`Self::flush`]. Those that wait for ARP don't count.
    pub fn has_backlog(&self) -> bool {
        self.link.has_backlog()
    }

    /// Queues what is due, and returns when to call again. Any other call may bring that time
    /// forward, so call this on every turn: it is a few comparisons when nothing is due.
    pub fn poll_timers(&mut self, now: Instant) -> Instant {
        let arp_at = self.neighbours.poll_timers(&mut self.link, now);
        if self.link.is_quiet {
            return arp_at;
        }
        arp_at.min(self.groups.poll_timers(&mut self.link, now))
    }

    /// Totals since the start.
    pub fn counters(&self) -> Counters {
        self.link.counters
    }

    /// The settings that the host runs with.
    pub fn config(&self) -> &HostConfig {
        &self.link.config
    }

    /// The port underneath.
    pub fn port(&self) -> &P {
        &self.link.port
    }

    /// The port underneath, to wait on.
    pub fn port_mut(&mut self) -> &mut P {
        &mut self.link.port
    }
}
