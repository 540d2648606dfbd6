//! Brings a node's cores the datagrams that it sends to itself, which no switch does.

use super::crew::Crew;
use crate::ids::Lane;
use crate::wire::Sink;
use std::net::{Ipv4Addr, SocketAddrV4};

/// Chunk data waits while so many datagrams do.
const BULK_MAX: usize = 64;

pub(super) struct Loopback {
    /// The node's address, and the UDP port of lane 0.
    pub(super) address: SocketAddrV4,
    /// The multicast groups that the node is in, in order.
    pub(super) groups: Vec<Ipv4Addr>,
    pub(super) crew: Crew,
}

/// A sink with the loopback in front of it.
pub(super) struct Looped<'a, K> {
    pub(super) sink: &'a mut K,
    pub(super) loopback: &'a Loopback,
    /// An errand's multicasts reach its own node too, and its answers come to the core that asked.
    pub(super) is_errand: bool,
}

impl<K: Sink> Sink for Looped<'_, K> {
    fn emit(&mut self, lane: Lane, to: SocketAddrV4, length: usize, fill: impl FnOnce(&mut [u8])) {
        let Loopback { address, groups, crew } = self.loopback;
        let lane = if self.is_errand { crew.core.home() } else { lane };
        let is_shared = self.is_errand && groups.binary_search(to.ip()).is_ok();
        if to.ip() != address.ip() && !is_shared {
            return self.sink.emit(lane, to, length, fill);
        }
        let mut datagram = vec![0; length];
        fill(&mut datagram);
        if is_shared {
            self.sink.emit(lane, to, length, |frame| frame.copy_from_slice(&datagram));
        }
        let from = SocketAddrV4::new(*address.ip(), address.port().saturating_add(lane.0.into()));
        let to = Lane(to.port().wrapping_sub(address.port()).to_le_bytes()[0]);
        crew.send(crew.core.owner_of(to), from, datagram);
    }

    fn bulk_room(&mut self) -> usize {
        self.sink.bulk_room().min(BULK_MAX.saturating_sub(self.loopback.crew.backlog()))
    }
}
