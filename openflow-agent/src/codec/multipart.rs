//! Requests for statistics and descriptions, and their replies.

use super::port::QueueStats;
use super::wire::{Reader, Wire};
use super::{
    AggregateStats, Description, Error, FlowFilter, FlowStats, Group, GroupFeatures, GroupStats,
    Meter, MeterFeatures, MeterStats, PortDescription, PortStats, TableFeatures, TableStats,
};

const MORE: u16 = 1;
const EXPERIMENTER: u16 = 0xffff;

/// A question to a switch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MultipartRequest {
    /// The switch in words.
    Description,
    /// Some rules.
    Flows(FlowFilter),
    /// The sums over some rules.
    Aggregate(FlowFilter),
    /// Every table's counters.
    Tables,
    /// The counters of a port, or of [`ANY`](super::port::ANY).
    PortStats(u32),
    /// The counters of queues.
    Queues {
        /// A port, or [`ANY`](super::port::ANY).
        port: u32,
        /// A queue, or [`ALL_QUEUES`](super::ALL_QUEUES).
        queue: u32,
    },
    /// The counters of a group, or of [`Group::ALL`].
    GroupStats(u32),
    /// Every group.
    Groups,
    /// What groups can do.
    GroupFeatures,
    /// The counters of a meter, or of [`Meter::ALL`].
    MeterStats(u32),
    /// A meter, or [`Meter::ALL`].
    Meters(u32),
    /// What meters can do.
    MeterFeatures,
    /// What the tables can do. A list that isn't empty asks to change that.
    TableFeatures(Vec<TableFeatures>),
    /// Every port.
    Ports,
}

/// One part of an answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MultipartReply {
    /// The switch in words.
    Description(Description),
    /// Rules.
    Flows(Vec<FlowStats>),
    /// The sums over some rules.
    Aggregate(AggregateStats),
    /// The tables' counters.
    Tables(Vec<TableStats>),
    /// The ports' counters.
    PortStats(Vec<PortStats>),
    /// The queues' counters.
    Queues(Vec<QueueStats>),
    /// The groups' counters.
    GroupStats(Vec<GroupStats>),
    /// Groups.
    Groups(Vec<Group>),
    /// What groups can do.
    GroupFeatures(GroupFeatures),
    /// The meters' counters.
    MeterStats(Vec<MeterStats>),
    /// Meters.
    Meters(Vec<Meter>),
    /// What meters can do.
    MeterFeatures(MeterFeatures),
    /// What the tables can do.
    TableFeatures(Vec<TableFeatures>),
    /// Ports.
    Ports(Vec<PortDescription>),
}

fn put_part(out: &mut Vec<u8>, kind: u16, more: bool, body: &impl Wire) {
    [kind, if more { MORE } else { 0 }, 0, 0].put(out);
    body.put(out);
}

fn unknown(kind: u16) -> Error {
    if kind == EXPERIMENTER {
        Error::REQUEST_BAD_EXPERIMENTER
    } else {
        Error::REQUEST_BAD_MULTIPART
    }
}

impl Wire for MultipartRequest {
    fn put(&self, out: &mut Vec<u8>) {
        let nothing = &[0u8; 0];
        match self {
            Self::Description => put_part(out, 0, false, nothing),
            Self::Flows(filter) => put_part(out, 1, false, filter),
            Self::Aggregate(filter) => put_part(out, 2, false, filter),
            Self::Tables => put_part(out, 3, false, nothing),
            Self::PortStats(port) => put_part(out, 4, false, &[*port, 0]),
            Self::Queues { port, queue } => put_part(out, 5, false, &[*port, *queue]),
            Self::GroupStats(id) => put_part(out, 6, false, &[*id, 0]),
            Self::Groups => put_part(out, 7, false, nothing),
            Self::GroupFeatures => put_part(out, 8, false, nothing),
            Self::MeterStats(id) => put_part(out, 9, false, &[*id, 0]),
            Self::Meters(id) => put_part(out, 10, false, &[*id, 0]),
            Self::MeterFeatures => put_part(out, 11, false, nothing),
            Self::TableFeatures(tables) => put_part(out, 12, false, tables),
            Self::Ports => put_part(out, 13, false, nothing),
        }
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let [kind, flags, ..]: [u16; 4] = reader.get()?;
        if flags & MORE != 0 {
            return Err(Error::REQUEST_MULTIPART_BUFFER_OVERFLOW);
        }
        let padded_id = |reader: &mut Reader<'_>| reader.get().map(|[id, _]: [u32; 2]| id);
        Ok(match kind {
            0 => Self::Description,
            1 => Self::Flows(reader.get()?),
            2 => Self::Aggregate(reader.get()?),
            3 => Self::Tables,
            4 => Self::PortStats(padded_id(reader)?),
            5 => Self::Queues { port: reader.get()?, queue: reader.get()? },
            6 => Self::GroupStats(padded_id(reader)?),
            7 => Self::Groups,
            8 => Self::GroupFeatures,
            9 => Self::MeterStats(padded_id(reader)?),
            10 => Self::Meters(padded_id(reader)?),
            11 => Self::MeterFeatures,
            12 => Self::TableFeatures(reader.get()?),
            13 => Self::Ports,
            _ => return Err(unknown(kind)),
        })
    }
}

macro_rules! replies {
    ($($kind:literal $variant:ident)*) => {
        impl MultipartReply {
            pub(super) fn write(&self, more: bool, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant(body) => put_part(out, $kind, more, body),)*
                }
            }

            /// Returns the part, and whether more follow.
            pub(super) fn read(reader: &mut Reader<'_>) -> Result<(Self, bool), Error> {
                let [kind, flags, ..]: [u16; 4] = reader.get()?;
                let reply = match kind {
                    $($kind => Self::$variant(reader.get()?),)*
                    _ => return Err(unknown(kind)),
                };
                Ok((reply, flags & MORE != 0))
            }
        }
    };
}

replies! {
    0 Description 1 Flows 2 Aggregate 3 Tables 4 PortStats 5 Queues 6 GroupStats 7 Groups
    8 GroupFeatures 9 MeterStats 10 Meters 11 MeterFeatures 12 TableFeatures 13 Ports
}
