//! The controller's connection to one switch: the handshake, its role, and reconciling.
//!
//! It lists the cluster's rules on connect and then at intervals, and sends only the difference.
//! So it trusts no barrier, mends what someone has deleted, and leaves others' rules alone.

use super::Duty;
use super::plan::Plan;
use super::rules::{Owner, Rules, purpose};
use crate::codec::{
    self, Error, FlowStats, Group, GroupStats, Hello, Message, MultipartReply, MultipartRequest,
    PacketIn, PortDescription, PortReason, Role, RoleMessage, SwitchConfig, port,
};
use bidcast_protocol::time::{Duration, Instant};
use bidcast_protocol::wire::switches::Purpose;
use std::collections::BTreeMap;

const LIST_EVERY: Duration = Duration::from_secs(1);
/// The most switches whose routes are listed in that time. More of them take longer.
const LISTINGS_MAX: usize = 32;
/// A switch that leaves a question unanswered this long is given up.
const PATIENCE: Duration = Duration::from_secs(5);
/// Room for most messages.
const MESSAGE_BYTES: usize = 512;
/// The most ports, rules or groups that are taken from a switch.
const ITEMS_MAX: usize = 1 << 18;

/// What a message means to the controller as a whole.
pub(super) enum Notice {
    Ready,
    Port(u32),
    Packet(PacketIn),
}

/// What a switch has said of the cluster's rules.
#[derive(Default)]
pub(super) struct Listing {
    asked: Instant,
    is_void: bool,
    pub(super) flows: Vec<FlowStats>,
    pub(super) groups: Vec<Group>,
    pub(super) group_counts: Vec<GroupStats>,
}

pub(super) struct Session {
    pub(super) address: String,
    pub(super) description: String,
    /// Known once the handshake is over.
    pub(super) datapath: Option<u64>,
    pub(super) ports: BTreeMap<u32, PortDescription>,
    /// `None` while the controller looks around.
    pub(super) plan: Option<Plan>,
    pub(super) listed: Option<Listing>,
    /// The switch's last refusal, since it was last found to have all that is wanted.
    pub(super) refusal: Option<Error>,
    owner: Owner,
    duty: Duty,
    announced_id: Option<u64>,
    /// What the switch has, if it did as it was told; `None` until it has been listed.
    installed: Option<Rules>,
    is_dirty: bool,
    /// The listing under way, which the barrier with this xid ends.
    listing: Option<(u32, Listing)>,
    next_listing: Instant,
    /// When it is given up, unless it answers.
    deadline: Instant,
    xid: u32,
    outbox: Vec<Vec<u8>>,
}

impl Session {
    pub(super) fn new(now: Instant, address: String, owner: Owner, duty: Duty) -> Self {
        let (description, datapath, ports, plan, listed, refusal) = Default::default();
        let (announced_id, installed, is_dirty, listing, xid, outbox) = Default::default();
        let mut session = Self {
            address,
            description,
            datapath,
            ports,
            plan,
            listed,
            refusal,
            owner,
            duty,
            announced_id,
            installed,
            is_dirty,
            listing,
            next_listing: now,
            deadline: now + PATIENCE,
            xid,
            outbox,
        };
        session.send(&Message::Hello(Hello::OURS));
        session
    }

    pub(super) fn send(&mut self, message: &Message) {
        self.xid = self.xid.wrapping_add(1);
        self.answer(self.xid, message);
    }

    fn answer(&mut self, xid: u32, message: &Message) {
        let mut bytes = Vec::with_capacity(MESSAGE_BYTES);
        if codec::encode(xid, message, &mut bytes) {
            self.outbox.push(bytes);
        }
    }

    pub(super) fn take_messages(&mut self) -> impl Iterator<Item = Vec<u8>> + '_ {
        self.outbox.drain(..)
    }

    /// The ports that frames can pass.
    pub(super) fn live_ports(&self) -> Vec<u32> {
        let live =
            self.ports.values().filter(|it| it.is_up() && it.state & port::STATE_BLOCKED == 0);
        live.map(|it| it.number).collect()
    }

    pub(super) fn set_duty(&mut self, duty: Duty) {
        (self.duty, self.plan, self.installed) = (duty, None, None);
        // What it has asked for under its old duty is too little, or too much.
        self.listing.iter_mut().for_each(|(_, listing)| listing.is_void = true);
        self.hurry();
        if self.datapath.is_some() {
            self.take_role();
        }
    }

    /// A new master makes the old one a slave, whose changes the switch refuses. The others are
    /// equals, so that they can put the base rules back when there is no leader.
    fn take_role(&mut self) {
        let (role, generation) = match self.duty {
            Duty::Lead(term) => (Role::Master, term),
            Duty::Base | Duty::Loops => (Role::Equal, 0),
        };
        self.send(&Message::RoleRequest(RoleMessage { role, generation }));
        let config = codec::AsyncConfig {
            packet_in: [if self.duty == Duty::Base { 0 } else { 0b10 }, 0],
            port_status: [0b111; 2],
            flow_removed: [0; 2],
        };
        self.send(&Message::SetAsync(config));
    }

    pub(super) fn want(&mut self, plan: Plan) {
        (self.plan, self.is_dirty) = (Some(plan), true);
    }

    /// Lists the switch again at once.
    pub(super) fn hurry(&mut self) {
        self.next_listing = Instant(0);
    }

    /// Gives the connection up at the next poll.
    pub(super) fn abandon(&mut self) {
        (self.datapath, self.announced_id, self.deadline) = (None, None, Instant(0));
    }

    pub(super) fn has_counted_since(&self, time: Instant) -> bool {
        self.listed.as_ref().is_some_and(|it| it.asked >= time)
    }

    /// Whether the switch had all that is wanted, when it was last listed.
    pub(super) fn is_programmed(&self) -> bool {
        let listed = self.listed.as_ref().map(|it| Rules::listed(&it.flows, &it.groups));
        let plan = self.plan.as_ref().filter(|it| !it.keeps_routes);
        plan.is_some_and(|plan| listed.as_ref() == Some(&plan.rules))
    }

    pub(super) fn handle(&mut self, now: Instant, xid: u32, message: Message) -> Option<Notice> {
        match message {
            Message::Hello(hello) if hello.is_compatible() => self.send(&Message::FeaturesRequest),
            Message::Hello(_) => {
                self.answer(
                    xid,
                    &Message::Error {
                        error: Error::HELLO_INCOMPATIBLE,
                        data: b"OpenFlow 1.3 is needed".into(),
                    },
                );
                self.abandon();
            }
            Message::EchoRequest(data) => self.answer(xid, &Message::EchoReply(data)),
            Message::FeaturesReply(features) if self.datapath.is_none() => {
                self.announced_id = Some(features.datapath_id);
                self.send(&Message::GetConfigRequest);
                self.take_role();
                self.send(&Message::MultipartRequest(MultipartRequest::Description));
                self.send(&Message::MultipartRequest(MultipartRequest::Ports));
            }
            // Open vSwitch sends nothing unasked on a connection that it has accepted, until this is set.
            Message::GetConfigReply(config) => {
                self.send(&Message::SetConfig(SwitchConfig {
                    miss_send_bytes: config.miss_send_bytes.max(128),
                    ..config
                }));
            }
            Message::MultipartReply { reply, more } => return self.take_list(reply, more),
            Message::BarrierReply if self.listing.as_ref().is_some_and(|it| it.0 == xid) => {
                let mut listing = self.listing.take().map(|it| it.1).filter(|it| !it.is_void)?;
                // A rule of an unknown purpose is a later version's, and the leader's to remove.
                listing
                    .flows
                    .retain(|it| self.duty.covers(purpose(it.cookie).unwrap_or(Purpose::Replica)));
                let installed = Rules::listed(&listing.flows, &listing.groups);
                self.refusal
                    .take_if(|_| self.plan.as_ref().is_some_and(|plan| plan.rules == installed));
                (self.installed, self.listed, self.is_dirty) =
                    (Some(installed), Some(listing), true);
                self.deadline = self.next_listing.max(now + LIST_EVERY) + PATIENCE;
            }
            Message::PortStatus(status) if self.ports.len() < ITEMS_MAX => {
                let number = status.port.number;
                self.ports.insert(number, status.port);
                self.ports.retain(|&it, _| it != number || status.reason != PortReason::Delete);
                return Some(Notice::Port(number));
            }
            Message::PacketIn(packet) => return Some(Notice::Packet(packet)),
            // The switch has known a later term, perhaps of an earlier cluster. An equal can work too.
            Message::Error {
                error: Error::ROLE_STALE | Error::ROLE_UNSUP | Error::REQUEST_IS_SLAVE,
                ..
            } => {
                self.send(&Message::RoleRequest(RoleMessage { role: Role::Equal, generation: 0 }));
            }
            Message::Error { error, .. } => self.refusal = Some(error),
            _ => {}
        }
        None
    }

    fn take_list(&mut self, reply: MultipartReply, has_more: bool) -> Option<Notice> {
        let owner = self.owner;
        match (reply, &mut self.listing) {
            (MultipartReply::Description(it), _) => {
                self.description = format!("{} {}", it.hardware, it.software)
            }
            (MultipartReply::Ports(ports), _) if self.ports.len() < ITEMS_MAX => {
                self.ports.extend(ports.into_iter().map(|it| (it.number, it)));
                self.datapath = Some(self.announced_id.take_if(|_| !has_more)?);
                return Some(Notice::Ready);
            }
            (MultipartReply::Flows(flows), Some((_, it))) if it.flows.len() < ITEMS_MAX => {
                it.flows.extend(flows)
            }
            (MultipartReply::Groups(groups), Some((_, it))) if it.groups.len() < ITEMS_MAX => {
                it.groups.extend(groups.into_iter().filter(|it| owner.has_group(it.id)));
            }
            (MultipartReply::GroupStats(counts), Some((_, it)))
                if it.group_counts.len() < ITEMS_MAX =>
            {
                it.group_counts.extend(counts.into_iter().filter(|it| owner.has_group(it.id)));
            }
            _ => {}
        }
        None
    }

    /// Sends what is due, as one of so many `switches`. Returns false if the switch is given up.
    pub(super) fn poll(&mut self, now: Instant, switches: usize) -> bool {
        if self.datapath.is_none() || self.listing.is_some() {
            return now < self.deadline;
        }
        if let Some((installed, plan)) = self.installed.as_mut().zip(self.plan.as_ref())
            && std::mem::take(&mut self.is_dirty)
        {
            let kept = plan.keeps_routes.then(|| plan.rules.with_routes_of(installed));
            let wanted = kept.as_ref().unwrap_or(&plan.rules);
            let mut messages = installed.additions(wanted);
            messages.extend(installed.removals(wanted));
            if !messages.is_empty() {
                installed.clone_from(wanted);
            }
            messages.iter().for_each(|message| self.send(message));
        }
        if now >= self.next_listing {
            let leads = matches!(self.duty, Duty::Lead(_));
            let turns = if leads { switches.div_ceil(LISTINGS_MAX) } else { 1 };
            self.next_listing = now + LIST_EVERY * u32::try_from(turns).unwrap_or(u32::MAX);
            self.deadline = self.deadline.min(now + PATIENCE);
            self.send(&Message::BarrierRequest);
            self.send(&Message::MultipartRequest(MultipartRequest::Flows(
                self.owner.filter(!leads),
            )));
            if leads {
                self.send(&Message::MultipartRequest(MultipartRequest::Groups));
                self.send(&Message::MultipartRequest(MultipartRequest::GroupStats(Group::ALL)));
            }
            self.send(&Message::BarrierRequest);
            self.listing = Some((self.xid, Listing { asked: now, ..Listing::default() }));
        }
        now < self.deadline
    }
}
