//! Messages about rules, tables and single packets.

use std::time::Duration;

use super::wire::{Reader, Wire, pad};
use super::{ALL_TABLES, Action, Error, Field, Group, Instruction, Match, NO_BUFFER, port};

choice! {
    /// What a [`FlowMod`] does.
    FlowCommand: u8, else FLOW_BAD_COMMAND {
        /// Adds a rule, in place of any with the same match and priority.
        Add = 0,
        /// Changes the instructions of the rules that the match covers.
        Modify = 1,
        /// Changes the instructions of the rule with this match and priority.
        ModifyStrict = 2,
        /// Removes the rules that the match covers.
        Delete = 3,
        /// Removes the rule with this match and priority.
        DeleteStrict = 4,
    }
}

record! {
    /// A change to a table.
    FlowMod {
        /// The controller's mark on a new rule, or the mark to look for.
        cookie: u64,
        /// The bits of the cookie that a modified or deleted rule must share.
        cookie_mask: u64,
        /// The table. A delete may name [`ALL_TABLES`].
        table: u8,
        /// What to do.
        command: FlowCommand,
        /// Seconds without a packet after which the rule goes, or 0.
        idle_timeout: u16,
        /// Seconds after which the rule goes, or 0.
        hard_timeout: u16,
        /// The highest wins.
        priority: u16,
        /// A kept packet to run through the tables, or [`NO_BUFFER`].
        buffer_id: u32,
        /// A delete takes only rules that output here, unless this is [`port::ANY`].
        out_port: u32,
        /// A delete takes only rules that use this group, unless this is [`Group::ANY`].
        out_group: u32,
        /// The constants of this type.
        flags: u16 => (pad 2),
        /// What the rule matches.
        matching: Match,
        /// What the rule does.
        instructions: Vec<Instruction>,
    }
}

impl FlowMod {
    /// Report the rule's removal.
    pub const SEND_FLOW_REMOVED: u16 = 1;
    /// Refuse the rule if a packet could match another of its priority too.
    pub const CHECK_OVERLAP: u16 = 2;
    /// Start the counters anew.
    pub const RESET_COUNTS: u16 = 4;
    /// The packet count is not needed.
    pub const NO_PACKET_COUNTS: u16 = 8;
    /// The byte count is not needed.
    pub const NO_BYTE_COUNTS: u16 = 16;

    /// Adds a rule with no cookie, time-out or flag.
    pub fn add(table: u8, priority: u16, matching: Match, instructions: Vec<Instruction>) -> Self {
        Self {
            cookie: 0,
            cookie_mask: 0,
            table,
            command: FlowCommand::Add,
            idle_timeout: 0,
            hard_timeout: 0,
            priority,
            buffer_id: NO_BUFFER,
            out_port: port::ANY,
            out_group: Group::ANY,
            flags: 0,
            matching,
            instructions,
        }
    }

    /// Removes the rules that `matching` covers.
    pub fn delete(table: u8, matching: Match) -> Self {
        Self { command: FlowCommand::Delete, ..Self::add(table, 0, matching, Vec::new()) }
    }

    /// Removes one rule.
    pub fn delete_strict(table: u8, priority: u16, matching: Match) -> Self {
        Self { command: FlowCommand::DeleteStrict, priority, ..Self::delete(table, matching) }
    }
}

choice! {
    /// Why a rule went.
    RemovedReason: u8, else REQUEST_BAD_TYPE {
        /// No packet came.
        IdleTimeout = 0,
        /// Its time was up.
        HardTimeout = 1,
        /// It was deleted, or its meter was.
        Delete = 2,
        /// Its group was deleted.
        GroupDelete = 3,
    }
}

record! {
    /// The notice that a rule has gone.
    FlowRemoved {
        /// Its cookie.
        cookie: u64,
        /// Its priority.
        priority: u16,
        /// Why it went.
        reason: RemovedReason,
        /// Its table.
        table: u8,
        /// How long it was there.
        duration: Duration,
        /// Its idle time-out, in seconds.
        idle_timeout: u16,
        /// Its hard time-out, in seconds.
        hard_timeout: u16,
        /// The packets that it matched.
        packets: u64,
        /// Their bytes.
        bytes: u64,
        /// Its match.
        matching: Match,
    }
}

record! {
    /// The rules that a request for statistics is about.
    FlowFilter {
        /// A table, or [`ALL_TABLES`].
        table: u8 => (pad 3),
        /// Only rules that output here, unless this is [`port::ANY`].
        out_port: u32,
        /// Only rules that use this group, unless this is [`Group::ANY`].
        out_group: u32 => (pad 4),
        /// Only rules with this cookie, under the mask.
        cookie: u64,
        /// The bits of the cookie that count.
        cookie_mask: u64,
        /// Only rules that this covers.
        matching: Match,
    }
}

impl FlowFilter {
    /// Every rule.
    pub const ALL: Self = Self {
        table: ALL_TABLES,
        out_port: port::ANY,
        out_group: Group::ANY,
        cookie: 0,
        cookie_mask: 0,
        matching: Match::any(),
    };
}

record! {
    /// A rule and its counters.
    FlowStats [sized REQUEST_BAD_LEN] {
        /// Its table.
        table: u8 => (pad 1),
        /// Its age.
        duration: Duration,
        /// Its priority.
        priority: u16,
        /// Its idle time-out, in seconds.
        idle_timeout: u16,
        /// Its hard time-out, in seconds.
        hard_timeout: u16,
        /// The flags of the [`FlowMod`] that added it.
        flags: u16 => (pad 4),
        /// Its cookie.
        cookie: u64,
        /// The packets that it has matched.
        packets: u64,
        /// Their bytes.
        bytes: u64,
        /// Its match.
        matching: Match,
        /// Its instructions.
        instructions: Vec<Instruction>,
    }
}

record! {
    /// The sums over some rules.
    #[derive(Copy, Default)]
    AggregateStats {
        /// The packets that they have matched.
        packets: u64,
        /// Their bytes.
        bytes: u64,
        /// How many rules.
        flows: u32 => (pad 4),
    }
}

record! {
    /// A table's counters.
    TableStats {
        /// Which table.
        table: u8 => (pad 3),
        /// Its rules.
        active: u32,
        /// The packets looked up in it.
        lookups: u64,
        /// Those that matched a rule.
        matches: u64,
    }
}

record! {
    /// A change to a table's settings, of which OpenFlow 1.3 defines none.
    TableMod {
        /// A table, or [`ALL_TABLES`].
        table: u8 => (pad 3),
        /// Only the two lowest bits may be set, and they mean nothing.
        config: u32,
    }
}

choice! {
    /// Why a packet goes to the controller.
    PacketInReason: u8, else REQUEST_BAD_TYPE {
        /// The table-miss rule sent it.
        NoMatch = 0,
        /// Another rule sent it.
        Action = 1,
        /// Its TTL ran out.
        InvalidTtl = 2,
    }
}

/// A packet for the controller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PacketIn {
    /// Where the switch keeps it, or [`NO_BUFFER`].
    pub buffer_id: u32,
    /// The size of the whole frame.
    pub total_bytes: u16,
    /// Why it was sent.
    pub reason: PacketInReason,
    /// The table that sent it.
    pub table: u8,
    /// The cookie of the rule that sent it, or all ones.
    pub cookie: u64,
    /// What the frame doesn't tell: its port, metadata and tunnel id.
    pub matching: Match,
    /// The frame, or its start.
    pub data: Vec<u8>,
}

impl PacketIn {
    /// The port that it came in on.
    pub fn in_port(&self) -> Option<u32> {
        self.matching.exact(Field::InPort)
    }
}

impl Wire for PacketIn {
    fn put(&self, out: &mut Vec<u8>) {
        self.buffer_id.put(out);
        self.total_bytes.put(out);
        self.reason.put(out);
        self.table.put(out);
        self.cookie.put(out);
        self.matching.put(out);
        pad(out, 2);
        out.extend_from_slice(&self.data);
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Ok(Self {
            buffer_id: reader.get()?,
            total_bytes: reader.get()?,
            reason: reader.get()?,
            table: reader.get()?,
            cookie: reader.get()?,
            matching: Match::read(reader, true)?,
            data: reader.skip(2).map(|()| reader.rest().to_vec())?,
        })
    }
}

/// A packet from the controller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PacketOut {
    /// A packet that the switch has kept, or [`NO_BUFFER`].
    pub buffer_id: u32,
    /// The port that it counts as having come in on.
    pub in_port: u32,
    /// What to do with it.
    pub actions: Vec<Action>,
    /// The frame.
    pub data: Vec<u8>,
}

impl PacketOut {
    /// Sends `frame` out of `port`.
    pub fn to_port(port: u32, frame: Vec<u8>) -> Self {
        let actions = vec![Action::output(port)];
        Self { buffer_id: NO_BUFFER, in_port: port::CONTROLLER, actions, data: frame }
    }
}

impl Wire for PacketOut {
    fn put(&self, out: &mut Vec<u8>) {
        let mut actions = Vec::new();
        self.actions.put(&mut actions);
        [self.buffer_id, self.in_port].put(out);
        [u16::try_from(actions.len()).unwrap_or(u16::MAX), 0, 0, 0].put(out);
        out.extend_from_slice(&actions);
        out.extend_from_slice(&self.data);
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let [buffer_id, in_port] = reader.get()?;
        let [action_bytes, ..]: [u16; 4] = reader.get()?;
        let actions =
            Reader::new(reader.bytes(action_bytes.into())?, Error::ACTION_BAD_LEN).get()?;
        Ok(Self { buffer_id, in_port, actions, data: reader.rest().to_vec() })
    }
}
