//! Topology changes (17.31): when a link joins the tree, every bridge forgets what it has learned.

use bidcast_protocol::time::{Duration, Instant};

use super::port::{EXPIRED, Port, Role};
use super::{HELLO, QUICK_TIMEOUT, State, Tree};
use crate::bridge::bpdu::{Bpdu, Kind, flag};

impl Tree {
    /// Announces the ports that have begun to forward towards another bridge.
    pub(super) fn detect_changes(&mut self, now: Instant) {
        for port in &mut self.ports {
            if port.is_edge || port.state != State::Forwarding {
                (port.is_active, port.tell_change, port.ack_change) = (false, false, false);
                port.change_until = EXPIRED;
            }
        }
        for index in 0..self.ports.len() {
            let port = &mut self.ports[index];
            if port.state == State::Forwarding && !port.is_edge && !port.is_active {
                port.is_active = true;
                port.announce_change(now);
                self.spread_change(now, index);
            }
        }
    }

    /// Acts on what a BPDU says about changes.
    pub(super) fn receive_change(&mut self, now: Instant, index: usize, bpdu: &Bpdu) {
        let port = &mut self.ports[index];
        if !port.is_active {
            return;
        }
        if bpdu.has(flag::CHANGE_ACK) {
            port.change_until = EXPIRED;
        }
        let is_notification = bpdu.kind == Kind::Notification;
        if is_notification && port.role == Role::Designated {
            port.ack_change = true;
            port.announce_change(now);
        }
        // A neighbour whose claim has lost is not yet in the tree with us.
        let is_refused = bpdu.is_designated() && port.role == Role::Designated;
        if is_notification || (bpdu.has(flag::CHANGE) && !is_refused) {
            self.spread_change(now, index);
        }
    }

    fn spread_change(&mut self, now: Instant, from: usize) {
        for (index, port) in self.ports.iter_mut().enumerate() {
            if index != from && port.is_active {
                port.flush = true;
                port.announce_change(now);
            }
        }
    }
}

impl Port {
    fn announce_change(&mut self, now: Instant) {
        let is_new = now >= self.change_until;
        if is_new {
            let times = self.designated_times;
            self.change_until = match (self.send_rstp, self.is_peer_quick) {
                (true, true) => now + QUICK_TIMEOUT,
                (true, false) => now + HELLO + Duration::from_secs(1),
                (false, _) => now + times.max_age + times.forward_delay,
            };
        }
        // A second change can't wait for the next hello: frames go the wrong way until it is told.
        if is_new || self.send_rstp || self.ack_change {
            (self.tell_change, self.new_info) = (true, true);
        }
    }
}
