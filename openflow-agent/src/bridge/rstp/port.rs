//! The variables of one port (17.17 and 17.19).

use bidcast_protocol::time::{Duration, Instant};

use super::{BRIDGE_TIMES, HELLO, MIGRATE, QUICK_HELLO, State};
use crate::bridge::bpdu::{Priority, Times};

/// A timer that has run out.
pub(super) const EXPIRED: Instant = Instant(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Disabled,
    /// The way to the root.
    Root,
    /// The link's way to the root.
    Designated,
    /// Another way to the root, kept blocked.
    Alternate,
    /// Cabled to a better port of this same bridge.
    Backup,
}

/// Where a port's `priority` and `times` come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Info {
    /// The link is down.
    Disabled,
    Aged,
    Mine,
    Received,
}

#[derive(Debug)]
pub(super) struct Port {
    pub id: u16,
    pub role: Role,
    pub state: State,
    is_configured_edge: bool,
    pub is_edge: bool,
    /// False while the neighbour speaks only the original protocol.
    pub send_rstp: bool,
    /// The neighbour can keep the quick pace.
    pub is_peer_quick: bool,

    /// What the link's designated port claims, be it this one or the neighbour.
    pub info: Info,
    pub priority: Priority,
    pub times: Times,
    /// What this port would claim.
    pub designated: Priority,
    pub designated_times: Times,

    /// We ask the neighbour to let this port forward, and it has consented.
    pub proposing: bool,
    pub agreed: bool,
    /// The neighbour asks the same, and we have consented.
    pub proposed: bool,
    pub agree: bool,
    /// The port must be made safe for the present root, and is so: discarding, agreed or an edge.
    pub sync: bool,
    pub synced: bool,
    /// A new root port waits for recent ones to stop forwarding.
    pub re_root: bool,
    /// The neighbour forwards as designated port too, so it doesn't hear us.
    pub disputed: bool,

    /// The port is in the active topology, and passes changes on.
    pub is_active: bool,
    pub flush: bool,
    /// The next BPDU tells of a change, or acknowledges one.
    pub tell_change: bool,
    pub ack_change: bool,
    pub new_info: bool,

    pub edge_at: Instant,
    pub forward_at: Instant,
    pub hello_at: Instant,
    pub info_until: Instant,
    pub version_until: Instant,
    pub recent_root_until: Instant,
    pub recent_backup_until: Instant,
    pub change_until: Instant,
    /// How long until a proposal is repeated.
    pub propose_wait: Duration,
    /// When the BPDUs sent so far will have been paid for, at the permitted rate.
    pub paid_at: Instant,
}

impl Port {
    pub fn new(id: u16, is_edge: bool) -> Self {
        Self {
            id,
            role: Role::Disabled,
            state: State::Discarding,
            is_configured_edge: is_edge,
            is_edge,
            send_rstp: true,
            is_peer_quick: false,
            info: Info::Disabled,
            priority: Priority::default(),
            times: BRIDGE_TIMES,
            designated: Priority::default(),
            designated_times: BRIDGE_TIMES,
            proposing: false,
            agreed: false,
            proposed: false,
            agree: false,
            sync: false,
            synced: true,
            re_root: false,
            disputed: false,
            is_active: false,
            flush: false,
            tell_change: false,
            ack_change: false,
            new_info: false,
            edge_at: EXPIRED,
            forward_at: EXPIRED,
            hello_at: EXPIRED,
            info_until: EXPIRED,
            version_until: EXPIRED,
            recent_root_until: EXPIRED,
            recent_backup_until: EXPIRED,
            change_until: EXPIRED,
            propose_wait: HELLO,
            paid_at: EXPIRED,
        }
    }

    /// Starts afresh, because the link has come or gone.
    pub fn reset(&mut self, now: Instant, is_up: bool) {
        *self = Self {
            info: if is_up { Info::Aged } else { Info::Disabled },
            version_until: now + MIGRATE,
            forward_at: now + BRIDGE_TIMES.max_age,
            ..Self::new(self.id, self.is_configured_edge)
        };
    }

    /// How long the port stays in each state on its way to forwarding, if nobody agrees.
    pub fn forward_delay(&self) -> Duration {
        if self.send_rstp { HELLO } else { self.designated_times.forward_delay }
    }

    pub fn hello_interval(&self) -> Duration {
        if self.is_peer_quick { QUICK_HELLO } else { HELLO }
    }

    /// Winds up the timers that start to run only when the port leaves its role.
    pub fn hold_timers(&mut self, now: Instant) {
        match self.role {
            Role::Root => self.recent_root_until = now + self.designated_times.forward_delay,
            Role::Alternate => self.forward_at = now + self.forward_delay(),
            Role::Backup => {
                self.forward_at = now + self.forward_delay();
                self.recent_backup_until = now + 2 * HELLO;
            }
            Role::Designated | Role::Disabled => {}
        }
    }

    /// Takes the role that was selected, and as designated port, the claim that goes with it.
    pub fn take_role(&mut self, now: Instant, role: Role) {
        self.role = role;
        self.hold_timers(now);
        let is_current = self.info == Info::Mine
            && (self.priority, self.times) == (self.designated, self.designated_times);
        if role == Role::Designated && !is_current {
            // An agreement to one claim holds for a better one too.
            self.agreed &= self.info == Info::Mine && self.designated <= self.priority;
            self.synced &= self.agreed;
            (self.proposing, self.proposed, self.agree) = (false, false, false);
            (self.priority, self.times) = (self.designated, self.designated_times);
            self.info = Info::Mine;
            self.new_info = true;
        }
    }

    /// The next time at which a timer may change something.
    pub fn next_deadline(&self, now: Instant) -> Instant {
        let is_waiting = self.state != State::Forwarding;
        let timers = [
            (self.info == Info::Received, self.info_until),
            (self.proposing, self.edge_at),
            (is_waiting, self.forward_at),
            (is_waiting, self.recent_backup_until),
            (self.re_root, self.recent_root_until),
            (self.new_info, self.may_send_at()),
            (self.role != Role::Disabled, self.hello_at),
        ];
        let running = timers.into_iter().filter(|&(matters, at)| matters && at > now);
        running.map(|(_, at)| at).min().unwrap_or(Instant::NEVER)
    }
}
