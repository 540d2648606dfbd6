//! When a port sends a BPDU, and what it says (17.26).

use std::mem::take;

use bidcast_protocol::time::{Duration, Instant, nanos};

use super::State;
use super::port::{Port, Role};
use crate::bridge::bpdu::{Bpdu, Kind, Pace, flag};

/// A port sends one BPDU in this time on average, and up to [`BURST`] at once.
const SPACING: Duration = Duration::from_millis(10);
const BURST: u32 = 10;

impl Port {
    /// The earliest time for the next BPDU.
    pub(super) fn may_send_at(&self) -> Instant {
        Instant(self.paid_at.0.saturating_sub(nanos(SPACING * (BURST - 1))))
    }

    /// The BPDU that is due, if any.
    pub(super) fn transmit(&mut self, now: Instant) -> Option<Bpdu> {
        let is_changing = self.tell_change || now < self.change_until;
        if now >= self.hello_at {
            self.hello_at = now + self.hello_interval();
            self.new_info |= self.role == Role::Designated || is_changing;
        }
        if now < self.may_send_at() || !take(&mut self.new_info) {
            return None;
        }
        let bit = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        let change = bit(is_changing, flag::CHANGE);
        let (kind, flags) = match (self.role, self.send_rstp) {
            (Role::Disabled, _) => return None,
            (_, true) => (Kind::Rapid, change | self.rapid_flags()),
            (Role::Designated, false) => {
                (Kind::Configuration, change | bit(self.ack_change, flag::CHANGE_ACK))
            }
            (Role::Root, false) if is_changing => (Kind::Notification, 0),
            (_, false) => return None,
        };
        (self.tell_change, self.ack_change) = (false, false);
        self.paid_at = self.paid_at.max(now) + SPACING;

        let mut wait = self.hello_interval();
        if flags & flag::PROPOSAL != 0 {
            wait = wait.min(self.propose_wait);
            self.propose_wait = wait * 2;
        }
        self.hello_at = now + wait;
        let pace = match (self.send_rstp, self.is_peer_quick) {
            (false, _) => Pace::Standard,
            (true, false) => Pace::Offered,
            (true, true) => Pace::Quick,
        };
        Some(Bpdu { kind, flags, priority: self.designated, times: self.designated_times, pace })
    }

    fn rapid_flags(&self) -> u8 {
        let role = match self.role {
            Role::Root => flag::ROLE_ROOT,
            Role::Designated => flag::ROLE_DESIGNATED,
            Role::Alternate | Role::Backup | Role::Disabled => flag::ROLE_ALTERNATE,
        };
        let flags = [
            (self.proposing, flag::PROPOSAL),
            (self.agree, flag::AGREEMENT),
            (self.state != State::Discarding, flag::LEARNING),
            (self.state == State::Forwarding, flag::FORWARDING),
        ];
        flags.into_iter().filter(|&(is_set, _)| is_set).fold(role, |all, (_, flag)| all | flag)
    }
}
