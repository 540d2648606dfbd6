//! Carrying out a controller's messages.

use bidcast_protocol::time::Instant;

use super::check::ensure;
use super::tasks::{Purpose, Resource, Task};
use crate::codec::{
    ALL_TABLES, Error, Features, FlowCommand, FlowFilter, FlowMod, Group, GroupCommand, GroupMod,
    Message, Meter, MeterCommand, MeterMod, NO_BUFFER, PacketOut, PortMod, RemovedReason, Role,
    SwitchConfig, port,
};
use crate::switch::frame::{MAX_FRAME_BYTES, MIN_FRAME_BYTES};
use crate::switch::pipeline::Run;
use crate::switch::table::Place;
use crate::switch::{MAX_OWN_FRAMES, Switch};

/// Statistics of flows, tables, ports, groups and queues.
const CAPABILITIES: u32 = 0b100_1111;
const CAN_BLOCK_PORTS: u32 = 1 << 8;
/// The `ofp_packet_queue` of a port's only queue, but for the port's number in its middle.
const QUEUE_ENDS: ([u8; 4], [u8; 8]) = ([0; 4], [0, 16, 0, 0, 0, 0, 0, 0]);

impl Switch {
    /// Returns the reply, if there is one and it is ready.
    pub(super) fn handle(
        &mut self,
        now: Instant,
        index: usize,
        xid: u32,
        message: Message,
    ) -> Result<Option<Message>, Error> {
        let session = &mut self.state.sessions.all[index];
        Ok(Some(match message {
            Message::Hello(_) | Message::EchoReply(_) => return Ok(None),
            Message::EchoRequest(data) => Message::EchoReply(data),
            Message::BarrierRequest => Message::BarrierReply,
            Message::FeaturesRequest => Message::FeaturesReply(Features {
                datapath_id: self.config.datapath_id,
                buffers: 0,
                tables: self.config.sizes.tables,
                auxiliary_id: 0,
                capabilities: CAPABILITIES
                    | if self.config.spanning_tree { CAN_BLOCK_PORTS } else { 0 },
            }),
            Message::GetConfigRequest => Message::GetConfigReply(SwitchConfig {
                flags: self.state.drops_fragments.into(),
                miss_send_bytes: session.miss_send_bytes,
            }),
            Message::SetConfig(SwitchConfig { flags, miss_send_bytes }) => {
                ensure(flags <= SwitchConfig::DROP_FRAGMENTS, Error::CONFIG_BAD_FLAGS)?;
                session.miss_send_bytes = miss_send_bytes;
                if session.role != Role::Slave {
                    self.state.drops_fragments = flags == SwitchConfig::DROP_FRAGMENTS;
                }
                return Ok(None);
            }
            Message::GetAsyncRequest => Message::GetAsyncReply(session.wanted),
            Message::SetAsync(wanted) => {
                session.wanted = wanted;
                return Ok(None);
            }
            Message::RoleRequest(asked) => {
                Message::RoleReply(self.state.sessions.change_role(index, asked)?)
            }
            Message::QueueConfigRequest(port) => {
                let ports = self.state.ports.select(port).ok_or(Error::QUEUE_BAD_PORT)?;
                let numbers = ports.iter().map(|it| it.description.number.to_be_bytes());
                let queues =
                    numbers.flat_map(|it| [&QUEUE_ENDS.0, &it[..], &QUEUE_ENDS.1].concat());
                Message::QueueConfigReply { port, queues: queues.collect() }
            }
            Message::MultipartRequest(request) => return self.answer(now, index, xid, request),
            change => {
                let is_slave = session.role == Role::Slave;
                if let Some(task) = self.change(now, xid, change, is_slave)? {
                    self.advance(now, index, Box::new(task));
                }
                return Ok(None);
            }
        }))
    }

    /// Returns what is left to do.
    fn change(
        &mut self,
        now: Instant,
        xid: u32,
        change: Message,
        is_slave: bool,
    ) -> Result<Option<Task>, Error> {
        let allowed = ensure(!is_slave, Error::REQUEST_IS_SLAVE);
        match change {
            Message::FlowMod(change) => allowed.and_then(|()| self.change_rules(now, xid, change)),
            Message::GroupMod(change) => allowed.and_then(|()| self.change_groups(now, change)),
            Message::MeterMod(change) => allowed.and_then(|()| self.change_meters(now, change)),
            Message::PortMod(change) => {
                allowed.and_then(|()| self.change_port(now, &change)).map(|()| None)
            }
            Message::PacketOut(packet) => {
                allowed.and_then(|()| self.inject(now, &packet)).map(|()| None)
            }
            Message::TableMod(change) => {
                allowed?;
                ensure(self.names_tables(change.table), Error::TABLE_BAD_TABLE)?;
                ensure(change.config <= 3, Error::TABLE_BAD_CONFIG).map(|()| None)
            }
            _ => Err(Error::REQUEST_BAD_TYPE),
        }
    }

    pub(super) fn names_tables(&self, table: u8) -> bool {
        table == ALL_TABLES || table < self.config.sizes.tables
    }

    fn change_rules(
        &mut self,
        now: Instant,
        xid: u32,
        change: FlowMod,
    ) -> Result<Option<Task>, Error> {
        let FlowMod { command, table, priority, cookie, cookie_mask, .. } = change;
        let mut filter = FlowFilter { table, ..FlowFilter::ALL };
        if matches!(command, FlowCommand::Delete | FlowCommand::DeleteStrict) {
            ensure(self.names_tables(table), Error::FLOW_BAD_TABLE_ID)?;
            change.matching.check()?;
            (filter.out_port, filter.out_group) = (change.out_port, change.out_group);
        } else {
            self.check_rule(&change)?;
            ensure(change.buffer_id == NO_BUFFER, Error::REQUEST_BUFFER_UNKNOWN)?;
        }
        if command == FlowCommand::Add {
            if change.flags & FlowMod::CHECK_OVERLAP != 0 {
                return Ok(Some(Task::scan(filter, Purpose::AddIfApart { xid, change })));
            }
            return self.program.tables.add(now, change).map(|()| None);
        }
        let filter = FlowFilter { cookie, cookie_mask, matching: change.matching, ..filter };
        let resets_counts = change.flags & FlowMod::RESET_COUNTS != 0;
        let purpose = match command {
            FlowCommand::Delete | FlowCommand::DeleteStrict => Purpose::Delete,
            _ => Purpose::Modify { instructions: change.instructions, resets_counts },
        };
        if matches!(command, FlowCommand::Delete | FlowCommand::Modify) {
            return Ok(Some(Task::scan(filter, purpose)));
        }
        let tables =
            if table == ALL_TABLES { 0..self.config.sizes.tables } else { table..table + 1 };
        for table in tables {
            let found =
                self.program.tables.at(&Place::new(table, filter.matching.clone(), priority));
            match (found.filter(|&id| self.program.tables.rule(id).passes(&filter)), &purpose) {
                (None, _) => {}
                (Some(id), Purpose::Modify { instructions, .. }) => {
                    self.program.tables.modify(id, instructions, resets_counts);
                }
                (Some(id), _) => self.remove_rule(now, id, RemovedReason::Delete),
            }
        }
        Ok(None)
    }

    fn change_groups(&mut self, now: Instant, change: GroupMod) -> Result<Option<Task>, Error> {
        let GroupMod { command, kind, id, buckets } = change;
        if command != GroupCommand::Delete {
            let group = Group { kind, id, buckets };
            self.check_group(&group)?;
            return self
                .program
                .groups
                .set(now, group, command == GroupCommand::Add)
                .map(|()| None);
        } else if id == Group::ALL {
            return Ok(Some(Task::Clear(Resource::Groups)));
        }
        ensure(id <= Group::MAX, Error::GROUP_INVALID_GROUP)?;
        ensure(self.program.groups.uses.get(id) == 0, Error::GROUP_CHAINED_GROUP)?;
        self.program.groups.remove(id);
        Ok(self.sweep(Resource::Groups, Some(id)))
    }

    fn change_meters(&mut self, now: Instant, change: MeterMod) -> Result<Option<Task>, Error> {
        let MeterMod { command, flags, id, bands } = change;
        if command != MeterCommand::Delete {
            let is_new = command == MeterCommand::Add;
            return self.program.meters.set(now, Meter { flags, id, bands }, is_new).map(|()| None);
        } else if id == Meter::ALL {
            return Ok(Some(Task::Clear(Resource::Meters)));
        }
        ensure((1..=Meter::MAX).contains(&id), Error::METER_INVALID_METER)?;
        self.program.meters.entries.remove(&id);
        Ok(self.sweep(Resource::Meters, Some(id)))
    }

    fn change_port(&mut self, now: Instant, change: &PortMod) -> Result<(), Error> {
        if self.state.ports.configure(now, change)? {
            let sessions = &mut self.state.sessions;
            self.state.ports.refresh(|port| {
                if port.number != change.number {
                    sessions.port_changed(port);
                }
            });
            if let Some(port) = self.state.ports.get(change.number) {
                sessions.port_changed(&port.description);
            }
        }
        Ok(())
    }

    fn inject(&mut self, now: Instant, packet: &PacketOut) -> Result<(), Error> {
        let PacketOut { buffer_id, in_port, actions, data } = packet;
        ensure(*buffer_id == NO_BUFFER, Error::REQUEST_BUFFER_UNKNOWN)?;
        // Controllers commonly say ANY for a packet of their own.
        let in_port = if *in_port == port::ANY { port::CONTROLLER } else { *in_port };
        let is_known = in_port == port::CONTROLLER || self.state.ports.get(in_port).is_some();
        ensure(is_known, Error::REQUEST_BAD_PORT)?;
        ensure(
            (MIN_FRAME_BYTES..=MAX_FRAME_BYTES).contains(&data.len()),
            Error::REQUEST_BAD_PACKET,
        )?;
        self.check_actions(actions, true)?;
        self.state.departures.clear();
        Run::new(&self.program, &mut self.state, &mut self.heads, now, data)
            .inject(in_port, actions);
        let room = MAX_OWN_FRAMES.saturating_sub(self.own_frames.len());
        for it in self.state.departures.iter().take(room) {
            let frame = [&self.heads.0[it.head.clone()], &data[it.tail..]].concat();
            self.own_frames.push_back((it.port, frame));
        }
        Ok(())
    }
}
