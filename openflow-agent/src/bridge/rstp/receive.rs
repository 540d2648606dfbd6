//! What a BPDU does to its port: protocol migration (17.24) and port information (17.27).

use bidcast_protocol::time::{Duration, Instant};

use super::port::{Info, Port};
use super::{HOP_AGE, MIGRATE, QUICK_TIMEOUT, address_of};
use crate::bridge::bpdu::{Bpdu, Kind, Pace, Priority, Times, flag};

/// Whether two claims come from the same port of the same bridge, whatever their priorities.
fn is_same_sender(one: Priority, other: Priority) -> bool {
    address_of(one.bridge) == address_of(other.bridge) && (one.port ^ other.port) & 0x0fff == 0
}

/// A neighbour's timer values, in whole seconds and within the ranges that the standard permits.
fn permitted(times: Times) -> Times {
    let within = |time: Duration, least, most| {
        Duration::from_secs((time + Duration::from_millis(500)).as_secs().clamp(least, most))
    };
    Times {
        message_age: within(times.message_age, 0, 255),
        max_age: within(times.max_age, 6, 40),
        hello: within(times.hello, 1, 10),
        forward_delay: within(times.forward_delay, 4, 30),
    }
}

impl Port {
    /// Records a BPDU, and says whether the roles must be selected again.
    pub(super) fn receive(&mut self, now: Instant, bpdu: &Bpdu) -> bool {
        if self.info == Info::Disabled {
            return false;
        }
        self.note_neighbour(now, bpdu);
        if bpdu.kind == Kind::Notification {
            return false;
        }
        if is_same_sender(bpdu.priority, self.designated) {
            // The link reflects our frames, and would do so with data too.
            (self.disputed, self.agreed) = (true, false);
            return false;
        }
        if bpdu.is_designated() {
            return self.receive_claim(now, bpdu);
        }
        if bpdu.has(flag::ROLE) && self.info == Info::Mine && bpdu.priority >= self.priority {
            // An agreement that names another root answers an earlier proposal.
            self.agreed = bpdu.has(flag::AGREEMENT) && bpdu.priority.root == self.priority.root;
            self.proposing &= !self.agreed;
        } else if bpdu.has(flag::ROLE)
            && self.info == Info::Received
            && is_same_sender(bpdu.priority, self.priority)
        {
            // The neighbour has given up its claim, so neither end is designated.
            self.info = Info::Aged;
            return true;
        }
        false
    }

    fn note_neighbour(&mut self, now: Instant, bpdu: &Bpdu) {
        self.is_edge = false;
        self.edge_at = now + MIGRATE;
        let is_rapid = bpdu.kind == Kind::Rapid;
        if is_rapid != self.send_rstp && now >= self.version_until {
            self.send_rstp = is_rapid;
            self.version_until = now + MIGRATE;
            self.new_info = true;
        }
        self.is_peer_quick = self.send_rstp && bpdu.pace != Pace::Standard;
        self.hello_at = self.hello_at.min(now + self.hello_interval());
        // A neighbour that only offers the quick pace has yet to hear from us.
        self.new_info |= self.is_peer_quick && bpdu.pace == Pace::Offered;
    }

    /// Weighs the neighbour's claim to be the designated port.
    fn receive_claim(&mut self, now: Instant, bpdu: &Bpdu) -> bool {
        let times = permitted(bpdu.times);
        if bpdu.priority > self.priority && !is_same_sender(bpdu.priority, self.priority) {
            if self.info == Info::Mine {
                self.new_info = true;
                if bpdu.has(flag::LEARNING) {
                    (self.disputed, self.agreed) = (true, false);
                }
            }
            return false;
        }
        let is_news = (bpdu.priority, times) != (self.priority, self.times);
        if is_news {
            self.agree &= self.info == Info::Received && bpdu.priority <= self.priority;
            (self.agreed, self.proposing, self.disputed) = (false, false, false);
            (self.priority, self.times, self.info) = (bpdu.priority, times, Info::Received);
        }
        self.proposed |= bpdu.has(flag::PROPOSAL);
        self.info_until = match bpdu.pace {
            _ if times.message_age + HOP_AGE > times.max_age => now,
            Pace::Quick => now + QUICK_TIMEOUT,
            Pace::Offered | Pace::Standard => now + 3 * times.hello,
        };
        is_news
    }
}
