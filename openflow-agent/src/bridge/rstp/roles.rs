//! How a port in each role gets to its state (17.29), and finds that it is an edge (17.25).

use bidcast_protocol::time::{Duration, Instant};

use super::port::{EXPIRED, Port, Role};
use super::{MIGRATE, State, Tree};

/// The first wait for an agreement. It doubles with each proposal.
const PROPOSE_WAIT: Duration = Duration::from_millis(10);

impl Tree {
    /// Makes one transition of a port, and says whether there was one to make.
    pub(super) fn step(&mut self, now: Instant, index: usize) -> bool {
        match self.ports[index].role {
            Role::Disabled => self.ports[index].step_blocked(),
            Role::Alternate | Role::Backup => {
                self.ports[index].step_blocked() || self.step_agreement(index)
            }
            Role::Root => self.step_agreement(index) || self.step_root(now, index),
            Role::Designated => self.ports[index].step_designated(now),
        }
    }

    /// Answers a proposal, once no other port can close a loop.
    fn step_agreement(&mut self, index: usize) -> bool {
        let Port { proposed, agree, .. } = self.ports[index];
        let is_safe = |port: &Port| match port.role {
            Role::Root => true,
            Role::Designated => port.synced,
            Role::Alternate | Role::Backup | Role::Disabled => port.state == State::Discarding,
        };
        if proposed && !agree {
            self.ports.iter_mut().for_each(|port| port.sync = true);
            self.ports[index].proposed = false;
        } else if proposed || (!agree && self.ports.iter().all(is_safe)) {
            let port = &mut self.ports[index];
            (port.proposed, port.sync, port.agree, port.new_info) = (false, false, true, true);
        } else {
            return false;
        }
        true
    }

    fn step_root(&mut self, now: Instant, index: usize) -> bool {
        let Port { id, state, re_root, .. } = self.ports[index];
        if state == State::Forwarding {
            return std::mem::take(&mut self.ports[index].re_root);
        }
        if !re_root {
            self.ports.iter_mut().for_each(|port| port.re_root = true);
            return true;
        }
        let is_re_rooted =
            self.ports.iter().all(|port| port.id == id || now >= port.recent_root_until);
        let port = &mut self.ports[index];
        let may_advance =
            now >= port.forward_at || (is_re_rooted && now >= port.recent_backup_until);
        if may_advance {
            port.advance(now);
        }
        may_advance
    }
}

impl Port {
    fn step_blocked(&mut self) -> bool {
        let moves = self.state != State::Discarding
            || self.recent_root_until != EXPIRED
            || !self.synced
            || self.sync
            || self.re_root;
        (self.state, self.recent_root_until) = (State::Discarding, EXPIRED);
        (self.synced, self.sync, self.re_root) = (true, false, false);
        moves
    }

    fn step_designated(&mut self, now: Instant) -> bool {
        let is_discarding = self.state == State::Discarding;
        let is_waiting = self.state != State::Forwarding;
        let is_cleared = self.agreed || self.is_edge;
        let is_recent_root = self.re_root && now < self.recent_root_until;

        if is_waiting && !is_cleared && !self.proposing {
            (self.proposing, self.new_info) = (true, true);
            (self.edge_at, self.propose_wait) = (now + MIGRATE, PROPOSE_WAIT);
        } else if self.proposing && self.send_rstp && !self.is_edge && now >= self.edge_at {
            (self.is_edge, self.is_peer_quick, self.proposing) = (true, false, false);
        } else if (self.synced && self.sync) || (!self.synced && (is_discarding || is_cleared)) {
            (self.synced, self.sync, self.recent_root_until) = (true, false, EXPIRED);
        } else if self.re_root && !is_recent_root {
            self.re_root = false;
        } else if (self.sync || is_recent_root || self.disputed) && !self.is_edge && !is_discarding
        {
            (self.state, self.disputed) = (State::Discarding, false);
            self.forward_at = now + self.forward_delay();
        } else if is_waiting && (is_cleared || now >= self.forward_at) && !is_recent_root {
            self.advance(now);
            if self.state == State::Forwarding {
                self.agreed = self.send_rstp;
            }
        } else {
            return false;
        }
        true
    }

    /// Goes from discarding to learning, or from learning to forwarding.
    fn advance(&mut self, now: Instant) {
        (self.state, self.forward_at) = match self.state {
            State::Discarding => (State::Learning, now + self.forward_delay()),
            State::Learning | State::Forwarding => (State::Forwarding, EXPIRED),
        };
    }
}
