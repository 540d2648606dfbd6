//! How the controller learns the network: it sends probes and questions, and reads what comes back.

use super::frames::{self, Frame};
use super::search::Search;
use super::session::Session;
use super::topology::Place;
use super::{Controller, Duty, TICK};
use crate::codec::{Action, Message, PacketIn, PacketOut, port};
use bidcast_protocol::time::Duration;

/// How often links are probed, and missing nodes asked for.
const PROBE_EVERY: Duration = Duration::from_millis(200);
/// A new leader, or one with a new switch, looks around this long before it changes a rule.
const DISCOVERY: Duration = Duration::from_millis(120);

impl Controller {
    pub(super) fn discover(&mut self) {
        (self.next_probe, self.next_search) = (self.now, self.now);
        (self.search, self.is_searching) = (Search::default(), matches!(self.duty, Duty::Lead(_)));
        (self.discovers_until, self.is_stirred) = (self.now + DISCOVERY, true);
    }

    /// Sends the probes and the questions that are due.
    pub(super) fn look_around(&mut self) {
        let (now, is_discovering) = (self.now, self.now < self.discovers_until);
        let next = |is_hurried| now + if is_hurried { TICK } else { PROBE_EVERY };
        if now >= self.next_probe {
            self.next_probe = next(is_discovering);
            self.is_stirred |= self.topology.expire(now);
            self.probe();
        }
        if now >= self.next_search {
            self.next_search = next(is_discovering || self.is_searching);
            self.ask();
        }
        if self.is_searching && self.search.is_over(&self.map, &self.topology) {
            (self.is_searching, self.is_stirred) = (false, true);
        }
    }

    /// Broadcasts a frame in each host's name, so that NORMAL learns the way to it in the new tree.
    pub(super) fn announce_hosts(&mut self) {
        for (_, host) in self.topology.hosts().collect::<Vec<_>>() {
            let frame = PacketOut::to_port(port::NORMAL, frames::announcement(host.mac));
            self.send_out(host.place.switch, PacketOut { in_port: host.place.port, ..frame });
        }
    }

    pub(super) fn inspect(&mut self, switch: u64, packet: &PacketIn) {
        let Some(place) = packet.in_port().map(|port| Place { switch, port }) else { return };
        match frames::parse(&packet.data, self.secret) {
            Some(Frame::Probe(far)) if self.connections.contains_key(&far.switch) => {
                self.is_stirred |= self.topology.saw_link(self.now, place, far);
            }
            Some(Frame::Arp(arp)) if !self.topology.is_linked(place) => {
                let is_node = self.nodes.contains(&arp.sender());
                let is_news = self.topology.saw_host(self.now, &arp, place, is_node);
                self.is_stirred |= is_news && is_node && !self.is_searching;
                let rings = self.map.settings().rings;
                if let Some(reply) = rings.and_then(|rings| frames::arp_reply(rings, &arp)) {
                    self.send_out(switch, PacketOut::to_port(place.port, reply));
                }
            }
            _ => {}
        }
    }

    /// Sends LLDP from every port.
    fn probe(&mut self) {
        for session in self.sessions.values_mut() {
            let Some(switch) = session.datapath else { continue };
            for port in session.live_ports().into_iter().filter(|&it| it != port::LOCAL) {
                let probe = frames::lldp(Place { switch, port }, self.secret);
                session.send(&Message::PacketOut(PacketOut::to_port(port, probe)));
            }
        }
    }

    /// Asks by ARP for the nodes that it hasn't lately seen.
    fn ask(&mut self) {
        let Some(rings) = self.map.settings().rings else { return };
        let question = |node, port| PacketOut::to_port(port, frames::arp_request(rings, node));
        let round = self.search.round(self.now, &self.map, &self.topology);
        for (node, place) in round.at_places {
            self.send_out(place.switch, question(node, place.port));
        }
        for session in self.sessions.values_mut().filter(|_| !round.everywhere.is_empty()) {
            let Some(switch) = session.datapath else { continue };
            let mut edges = session.live_ports();
            edges.retain(|&port| !self.topology.is_linked(Place { switch, port }));
            for &node in round.everywhere.iter().filter(|_| !edges.is_empty()) {
                let actions = edges.iter().copied().map(Action::output).collect();
                session.send(&Message::PacketOut(PacketOut { actions, ..question(node, 0) }));
            }
        }
    }

    fn send_out(&mut self, switch: u64, packet: PacketOut) {
        if let Some(session) = self.session(switch) {
            session.send(&Message::PacketOut(packet));
        }
    }

    fn session(&mut self, switch: u64) -> Option<&mut Session> {
        self.sessions.get_mut(self.connections.get(&switch)?)
    }
}
