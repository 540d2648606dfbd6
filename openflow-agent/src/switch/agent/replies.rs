//! Answers to requests for statistics and descriptions.

use bidcast_protocol::time::Instant;

use super::check::{ensure, is_matchable, is_settable};
use super::tasks::{Listing, Purpose, Task};
use crate::codec::port::QueueStats;
use crate::codec::{
    ALL_QUEUES, AggregateStats, Description, Error, Field, Group, GroupFeatures, Message, Meter,
    MeterFeatures, MultipartReply, MultipartRequest, PortStats, TableFeatures, TableProperty,
};
use crate::switch::Switch;
use crate::switch::meters::{MAX_BANDS, Meters};
use crate::switch::ports::Port;

/// Every `ofp_action_type` but those of provider backbone bridging.
const ACTIONS: [u16; 14] = [0, 11, 12, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25];
/// The value of a counter that is not kept.
const UNKNOWN: u64 = u64::MAX;

impl Switch {
    pub(super) fn answer(
        &mut self,
        now: Instant,
        index: usize,
        xid: u32,
        request: MultipartRequest,
    ) -> Result<Option<Message>, Error> {
        let list = |listing, id, all| Task::List {
            xid,
            listing,
            ids: if id == all { 0..=u32::MAX } else { id..=id },
        };
        let task = match request {
            MultipartRequest::Flows(filter) | MultipartRequest::Aggregate(filter)
                if !self.names_tables(filter.table) =>
            {
                return Err(Error::REQUEST_BAD_TABLE_ID);
            }
            MultipartRequest::Flows(filter) => Task::scan(filter, Purpose::Dump { xid }),
            MultipartRequest::Aggregate(filter) => {
                Task::scan(filter, Purpose::Sum { xid, sums: AggregateStats::default() })
            }
            MultipartRequest::Groups => list(Listing::Groups, Group::ALL, Group::ALL),
            MultipartRequest::GroupStats(id) => list(Listing::GroupStats, id, Group::ALL),
            MultipartRequest::Meters(id) => list(Listing::Meters, id, Meter::ALL),
            MultipartRequest::MeterStats(id) => list(Listing::MeterStats, id, Meter::ALL),
            MultipartRequest::TableFeatures(wanted) if wanted.is_empty() => {
                Task::DescribeTables { xid, next: 0 }
            }
            short => {
                let reply = self.short_answer(now, &short)?;
                return Ok(Some(Message::MultipartReply { reply, more: false }));
            }
        };
        self.advance(now, index, Box::new(task));
        Ok(None)
    }

    fn short_answer(
        &self,
        now: Instant,
        request: &MultipartRequest,
    ) -> Result<MultipartReply, Error> {
        let (ports, sizes) = (&self.state.ports, self.config.sizes);
        let duration = now - ports.started;
        Ok(match *request {
            MultipartRequest::Description => MultipartReply::Description(Description {
                manufacturer: "Bidcast".into(),
                hardware: "Embedded switch".into(),
                software: env!("CARGO_PKG_VERSION").into(),
                serial_number: self.config.mac.to_string(),
                datapath: format!("{:016x}", self.config.datapath_id),
            }),
            MultipartRequest::Tables => MultipartReply::Tables(self.program.tables.stats()),
            MultipartRequest::Ports => {
                MultipartReply::Ports(ports.all.iter().map(|it| it.description.clone()).collect())
            }
            MultipartRequest::PortStats(number) => {
                let stats = |port: &Port| PortStats {
                    number: port.description.number,
                    received_packets: port.received.packets,
                    sent_packets: port.sent.packets,
                    received_bytes: port.received.bytes,
                    sent_bytes: port.sent.bytes,
                    receive_drops: port.receive_drops,
                    send_drops: port.send_drops,
                    receive_errors: UNKNOWN,
                    send_errors: UNKNOWN,
                    link_errors: [UNKNOWN; 4],
                    duration,
                };
                let ports = ports.select(number).ok_or(Error::REQUEST_BAD_PORT)?;
                MultipartReply::PortStats(ports.iter().map(stats).collect())
            }
            MultipartRequest::Queues { port, queue } => {
                let stats = |port: &Port| QueueStats {
                    port: port.description.number,
                    queue: 0,
                    sent_bytes: port.sent.bytes,
                    sent_packets: port.sent.packets,
                    send_errors: port.send_drops,
                    duration,
                };
                let ports = ports.select(port).ok_or(Error::QUEUE_BAD_PORT)?;
                ensure(matches!(queue, 0 | ALL_QUEUES), Error::QUEUE_BAD_QUEUE)?;
                MultipartReply::Queues(ports.iter().map(stats).collect())
            }
            MultipartRequest::GroupFeatures => MultipartReply::GroupFeatures(GroupFeatures {
                kinds: 0b1111,
                // Weights, liveness, chaining, and checks of chains.
                capabilities: 0b1111,
                max_groups: [sizes.groups; 4],
                actions: [ACTIONS.iter().map(|kind| 1 << kind).sum(); 4],
            }),
            MultipartRequest::MeterFeatures => MultipartReply::MeterFeatures(MeterFeatures {
                max_meters: sizes.meters,
                band_kinds: 0b110,
                capabilities: Meters::FLAGS.into(),
                max_bands: MAX_BANDS,
                max_colour: 0,
            }),
            // Only a request to change the tables' features is left.
            _ => return Err(Error::FEATURES_EPERM),
        })
    }

    pub(super) fn table_features(&self, table: u8) -> TableFeatures {
        let fields =
            |is_listed: fn(Field) -> bool| Field::ALL.into_iter().filter(move |&it| is_listed(it));
        let next_tables: Vec<_> = (table + 1..self.config.sizes.tables).collect();
        let first_instruction = if next_tables.is_empty() { 2 } else { 1 };
        TableFeatures {
            table,
            name: format!("table{table}"),
            metadata_match: u64::MAX,
            metadata_write: u64::MAX,
            config: 0,
            max_entries: self.config.sizes.rules,
            properties: vec![
                TableProperty::Instructions((first_instruction..=6).collect()),
                TableProperty::NextTables(next_tables),
                TableProperty::WriteActions(ACTIONS.into()),
                TableProperty::ApplyActions(ACTIONS.into()),
                TableProperty::Match(
                    fields(is_matchable).map(|it| (it, it.is_maskable())).collect(),
                ),
                TableProperty::Wildcards(fields(is_matchable).collect()),
                TableProperty::WriteSetField(fields(is_settable).collect()),
                TableProperty::ApplySetField(fields(is_settable).collect()),
            ],
        }
    }
}
