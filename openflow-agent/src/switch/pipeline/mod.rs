//! One frame's way through the tables, the groups and the meters.

mod buckets;

use std::ops::Range;

use bidcast_packet::{Header, ethernet::Ethernet};
use bidcast_protocol::time::Instant;

use super::agent::Sessions;
use super::frame::{Bytes, Halt, Heads, Key, Packet};
use super::groups::Groups;
use super::meters::Meters;
use super::ports::Ports;
use super::table::{Cache, Rule, Step, Tables};
use super::{Counters, action_set};
use crate::bridge::Forward;
use crate::codec::{Action, BandKind, Field, Match, NO_BUFFER, PacketIn, PacketInReason, port};

/// The most copies of one frame.
const MAX_COPIES: usize = 1024;

/// What controllers have installed. Packets change only its counters.
pub(super) struct Program {
    pub tables: Tables,
    pub groups: Groups,
    pub meters: Meters,
}

/// A copy that is to be sent.
pub(super) struct Departure {
    pub port: u32,
    pub head: Range<usize>,
    pub tail: usize,
}

/// What packets change.
pub(super) struct State {
    pub ports: Ports,
    pub sessions: Sessions,
    pub cache: Cache,
    pub counters: Counters,
    pub departures: Vec<Departure>,
    pub is_standalone: bool,
    pub drops_fragments: bool,
    action_set: Vec<Action>,
}

impl State {
    pub fn new(ports: Ports, cache: Cache, is_standalone: bool) -> Self {
        Self {
            ports,
            sessions: Sessions::default(),
            cache,
            counters: Counters::default(),
            departures: Vec::with_capacity(MAX_COPIES),
            is_standalone,
            drops_fragments: false,
            action_set: Vec::with_capacity(action_set::MAX_LEN),
        }
    }
}

/// The processing of one frame, which leaves its copies in the state's departures.
pub(super) struct Run<'a> {
    program: &'a Program,
    state: &'a mut State,
    bytes: Bytes<'a>,
    now: Instant,
    /// The last rule that matched.
    rule: Option<&'a Rule>,
    /// The actions are a set's or a bucket's, not the rule's own.
    is_indirect: bool,
    visits: usize,
    depth: usize,
}

impl<'a> Run<'a> {
    #[inline]
    pub fn new(
        program: &'a Program,
        state: &'a mut State,
        heads: &'a mut Heads,
        now: Instant,
        frame: &'a [u8],
    ) -> Self {
        heads.0.clear();
        let bytes = Bytes { frame, heads: &mut heads.0 };
        Self { program, state, bytes, now, rule: None, is_indirect: false, visits: 0, depth: 0 }
    }

    /// Runs a frame from a port through the tables.
    #[inline]
    pub fn receive(&mut self, in_port: u32) {
        let mut key = Key::default();
        let mut packet = Packet::new(self.bytes.frame, in_port, &mut key);
        if !(self.state.drops_fragments && packet.is_fragment()) {
            let result = self.tables(&mut packet, &mut key);
            self.finish(&packet, result);
        }
    }

    /// Runs the actions of a packet-out.
    pub fn inject(&mut self, in_port: u32, actions: &[Action]) {
        let mut packet = Packet::new(self.bytes.frame, in_port, &mut Key::default());
        let result = actions.iter().try_for_each(|action| {
            let Action::Output { port: port::TABLE, .. } = action else {
                return self.apply(&mut packet, action);
            };
            packet.freeze();
            let (mut copy, mut key) = (packet.clone(), packet.key(&self.bytes));
            let result = self.tables(&mut copy, &mut key);
            self.finish(&copy, result);
            (self.rule, self.is_indirect) = (None, false);
            Ok(())
        });
        self.finish(&packet, result);
    }

    #[inline]
    fn finish(&mut self, packet: &Packet, result: Result<(), Halt>) {
        match result {
            Ok(()) => {}
            Err(Halt::Metered) => self.state.counters.metered += 1,
            Err(Halt::OverBudget) => self.state.counters.over_budget += 1,
            Err(Halt::Expired) => {
                self.state.counters.expired += 1;
                self.send_to_controllers(packet, PacketInReason::InvalidTtl);
            }
        }
    }

    #[inline(always)]
    fn tables(&mut self, packet: &mut Packet, key: &mut Key) -> Result<(), Halt> {
        self.state.action_set.clear();
        let mut table = 0;
        loop {
            let (cache, bytes) = (&mut self.state.cache, packet.len(&self.bytes));
            let Some(rule) = self.program.tables.look_up(cache, self.now, table, key, bytes) else {
                if table == 0 && self.state.is_standalone && !self.state.sessions.has_controller() {
                    return self.bridge(packet);
                }
                self.state.counters.unmatched += 1;
                return Ok(());
            };
            self.rule = Some(rule);
            let Some(next) = self.steps(packet, &rule.steps)? else { break };
            table = next;
            if std::mem::take(&mut packet.is_changed) {
                *key = packet.key(&self.bytes);
            }
            key.replace_metadata(packet.metadata);
        }
        self.is_indirect = true;
        (0..self.state.action_set.len())
            .try_for_each(|index| self.apply(packet, &self.state.action_set[index].clone()))
    }

    /// Runs a rule's instructions, and returns the table to go to.
    #[inline(always)]
    fn steps(&mut self, packet: &mut Packet, steps: &[Step]) -> Result<Option<u8>, Halt> {
        for step in steps {
            match step {
                Step::Apply(Action::SetField(field, value)) => {
                    packet.set_field(&mut self.bytes, *field, *value)?;
                }
                Step::Apply(Action::Output { port, .. }) => self.output(packet, *port)?,
                Step::Apply(action) => self.apply(packet, action)?,
                Step::Meter(id) => self.meter(packet, *id)?,
                Step::Clear => self.state.action_set.clear(),
                Step::Write(action) => action_set::write(&mut self.state.action_set, action),
                Step::Metadata { value, mask } => {
                    packet.metadata = packet.metadata & !mask | value & mask;
                }
                Step::Goto(table) => return Ok(Some(*table)),
            }
        }
        Ok(None)
    }

    fn apply(&mut self, packet: &mut Packet, action: &Action) -> Result<(), Halt> {
        let bytes = &mut self.bytes;
        match *action {
            Action::Output { port, .. } => self.output(packet, port),
            Action::Group(id) => self.group(packet, id),
            Action::SetField(field, value) => packet.set_field(bytes, field, value),
            Action::PushVlan(ether_type) => packet.push_vlan(bytes, ether_type),
            Action::PopVlan => packet.pop_vlan(bytes),
            Action::PushMpls(ether_type) => packet.push_mpls(bytes, ether_type),
            Action::PopMpls(ether_type) => packet.pop_mpls(bytes, ether_type),
            Action::CopyTtlOut => packet.copy_ttl(bytes, false),
            Action::CopyTtlIn => packet.copy_ttl(bytes, true),
            Action::SetMplsTtl(ttl) => packet.change_ttl(bytes, true, Some(ttl)),
            Action::DecrementMplsTtl => packet.change_ttl(bytes, true, None),
            Action::SetIpTtl(ttl) => packet.change_ttl(bytes, false, Some(ttl)),
            Action::DecrementIpTtl => packet.change_ttl(bytes, false, None),
            // A port has one queue, and the others are never installed.
            Action::SetQueue(_)
            | Action::PushPbb(_)
            | Action::PopPbb
            | Action::Experimenter(..) => Ok(()),
        }
    }

    fn meter(&mut self, packet: &mut Packet, id: u32) -> Result<(), Halt> {
        let meter = self.program.meters.entries.get(&id);
        match meter.and_then(|meter| meter.measure(self.now, packet.len(&self.bytes))) {
            None => Ok(()),
            Some(BandKind::Drop) => Err(Halt::Metered),
            Some(BandKind::DscpRemark(levels)) => packet.remark(&mut self.bytes, levels),
        }
    }

    #[inline]
    fn output(&mut self, packet: &mut Packet, port: u32) -> Result<(), Halt> {
        let port = if port == port::IN_PORT {
            packet.in_port
        } else if port == packet.in_port && port != port::CONTROLLER {
            return Ok(());
        } else {
            port
        };
        match port {
            port::NORMAL => self.bridge(packet),
            port::FLOOD | port::ALL => self.flood(packet),
            port::CONTROLLER => {
                let is_miss = self.rule.is_some_and(Rule::is_table_miss);
                let reason = if is_miss { PacketInReason::NoMatch } else { PacketInReason::Action };
                self.send_to_controllers(packet, reason);
                Ok(())
            }
            _ => self.send(packet, port),
        }
    }

    #[inline(always)]
    fn send(&mut self, packet: &mut Packet, number: u32) -> Result<(), Halt> {
        let Some(port) = self.state.ports.get_mut(number) else { return Ok(()) };
        if !port.can_send {
            port.send_drops += 1;
            return Ok(());
        }
        if self.state.departures.len() == MAX_COPIES {
            return Err(Halt::OverBudget);
        }
        port.sent.add(packet.len(&self.bytes));
        packet.freeze();
        let (head, tail) = (packet.head.clone(), packet.tail);
        self.state.departures.push(Departure { port: number, head, tail });
        Ok(())
    }

    fn flood(&mut self, packet: &mut Packet) -> Result<(), Halt> {
        for index in 0..self.state.ports.all.len() {
            let port = &self.state.ports.all[index];
            if port.can_send && port.description.number != packet.in_port {
                self.send(packet, port.description.number)?;
            }
        }
        Ok(())
    }

    fn bridge(&mut self, packet: &mut Packet) -> Result<(), Halt> {
        // The bridge learns on real ports only.
        if packet.in_port == port::CONTROLLER {
            return self.flood(packet);
        }
        let Ok((ethernet, _)) = Ethernet::parse(packet.headers(&self.bytes)) else { return Ok(()) };
        let (Ethernet { source, destination, .. }, vlan) = (*ethernet, packet.vlan(&self.bytes));
        match self.state.ports.bridge.forward(self.now, packet.in_port, vlan, source, destination) {
            Forward::Drop => Ok(()),
            Forward::Port(port) => self.send(packet, port),
            Forward::Flood => self.flood(packet),
        }
    }

    #[inline(never)]
    fn send_to_controllers(&mut self, packet: &Packet, reason: PacketInReason) {
        let in_port = self.state.ports.get(packet.in_port);
        if in_port.is_some_and(|it| it.description.config & port::CONFIG_NO_PACKET_IN != 0) {
            return;
        }
        let details = self.rule.map(|rule| &rule.details);
        let (bytes, is_indirect) = (&self.bytes, self.is_indirect);
        self.state.sessions.packet_in(reason, &mut self.state.counters, || {
            let context = [(Field::Metadata, packet.metadata), (Field::TunnelId, packet.tunnel_id)];
            let context = context.into_iter().filter(|&(_, value)| value != 0);
            let in_port = Match::any().in_port(packet.in_port);
            PacketIn {
                buffer_id: NO_BUFFER,
                total_bytes: packet.len(bytes).try_into().unwrap_or(u16::MAX),
                reason,
                table: details.map_or(0, |it| it.table),
                cookie: details.filter(|_| !is_indirect).map_or(u64::MAX, |it| it.cookie),
                matching: context.fold(in_port, |all, (field, value)| all.with(field, value)),
                data: packet.to_vec(bytes),
            }
        });
    }
}
