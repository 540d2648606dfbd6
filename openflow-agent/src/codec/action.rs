//! Actions and instructions.

use std::net::Ipv4Addr;

use bidcast_packet::MacAddress;

use super::matching::{mac_value, number, put_value};
use super::wire::{Reader, Wire, item, pad};
use super::{Error, Field, port};

const EXPERIMENTER: u16 = 0xffff;

/// Something to do to a packet.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Action {
    /// Sends a copy.
    Output {
        /// A port's number, or one of those in [`port`].
        port: u32,
        /// How much of it a controller is to get.
        max_bytes: u16,
    },
    /// Copies the TTL from the next header to the outermost.
    CopyTtlOut,
    /// Copies the TTL from the outermost header to the next.
    CopyTtlIn,
    /// Sets the outermost label's TTL.
    SetMplsTtl(u8),
    /// Lowers the outermost label's TTL.
    DecrementMplsTtl,
    /// Adds a tag with this EtherType.
    PushVlan(u16),
    /// Removes the outermost tag.
    PopVlan,
    /// Adds a label, and gives the frame this EtherType.
    PushMpls(u16),
    /// Removes the outermost label, and gives the frame this EtherType.
    PopMpls(u16),
    /// Chooses the output queue.
    SetQueue(u32),
    /// Hands a copy to a group.
    Group(u32),
    /// Sets IPv4's TTL or IPv6's hop limit.
    SetIpTtl(u8),
    /// Lowers IPv4's TTL or IPv6's hop limit.
    DecrementIpTtl,
    /// Overwrites a field.
    SetField(Field, u128),
    /// Adds a provider backbone header with this EtherType.
    PushPbb(u16),
    /// Removes a provider backbone header.
    PopPbb,
    /// A vendor's action: its id, and its body with padding.
    Experimenter(u32, Vec<u8>),
}

impl Action {
    /// The `max_bytes` that asks for the whole packet.
    pub const WHOLE_PACKET: u16 = 0xffff;

    /// Sends the whole packet to `port`, in the form in which Open vSwitch reports it back.
    pub const fn output(port: u32) -> Self {
        let max_bytes = if port == port::CONTROLLER { Self::WHOLE_PACKET } else { 0 };
        Self::Output { port, max_bytes }
    }

    /// Overwrites `field`.
    pub fn set_field(field: Field, value: impl Into<u128>) -> Self {
        Self::SetField(field, value.into())
    }

    /// Overwrites the Ethernet destination.
    pub fn set_eth_destination(mac: MacAddress) -> Self {
        Self::SetField(Field::EthDst, mac_value(mac))
    }

    /// Overwrites the Ethernet source.
    pub fn set_eth_source(mac: MacAddress) -> Self {
        Self::SetField(Field::EthSrc, mac_value(mac))
    }

    /// Overwrites the IPv4 destination.
    pub fn set_ipv4_destination(address: Ipv4Addr) -> Self {
        Self::set_field(Field::Ipv4Dst, address.to_bits())
    }

    /// Overwrites the IPv4 source.
    pub fn set_ipv4_source(address: Ipv4Addr) -> Self {
        Self::set_field(Field::Ipv4Src, address.to_bits())
    }

    /// Its `ofp_action_type`.
    pub const fn kind(&self) -> u16 {
        match self {
            Self::Output { .. } => 0,
            Self::CopyTtlOut => 11,
            Self::CopyTtlIn => 12,
            Self::SetMplsTtl(_) => 15,
            Self::DecrementMplsTtl => 16,
            Self::PushVlan(_) => 17,
            Self::PopVlan => 18,
            Self::PushMpls(_) => 19,
            Self::PopMpls(_) => 20,
            Self::SetQueue(_) => 21,
            Self::Group(_) => 22,
            Self::SetIpTtl(_) => 23,
            Self::DecrementIpTtl => 24,
            Self::SetField(..) => 25,
            Self::PushPbb(_) => 26,
            Self::PopPbb => 27,
            Self::Experimenter(..) => EXPERIMENTER,
        }
    }

    fn take_set_field(body: &mut Reader<'_>) -> Result<Self, Error> {
        let header = body.get()?;
        let (field, has_mask) = Field::of_header(header).ok_or(Error::ACTION_BAD_SET_TYPE)?;
        if has_mask {
            return Err(Error::ACTION_BAD_SET_ARGUMENT);
        }
        let (bytes, padded) = (usize::from(field.bytes()), body.rest());
        if header != field.header(false) || padded.len() != bytes.next_multiple_of(8) {
            return Err(Error::ACTION_BAD_SET_LEN);
        }
        let value = number(&padded[..bytes]);
        if value > field.full_mask() {
            return Err(Error::ACTION_BAD_SET_ARGUMENT);
        }
        Ok(Self::SetField(field, value))
    }
}

impl Wire for Action {
    fn put(&self, out: &mut Vec<u8>) {
        item(out, self.kind(), |out| match self {
            Self::Output { port, max_bytes } => {
                port.put(out);
                max_bytes.put(out);
            }
            Self::SetMplsTtl(ttl) | Self::SetIpTtl(ttl) => ttl.put(out),
            Self::PushVlan(ether_type)
            | Self::PushMpls(ether_type)
            | Self::PopMpls(ether_type)
            | Self::PushPbb(ether_type) => ether_type.put(out),
            Self::SetQueue(id) | Self::Group(id) => id.put(out),
            Self::SetField(field, value) => {
                field.header(false).put(out);
                put_value(out, *field, *value);
            }
            Self::Experimenter(id, body) => {
                id.put(out);
                out.extend_from_slice(body);
            }
            Self::CopyTtlOut
            | Self::CopyTtlIn
            | Self::DecrementMplsTtl
            | Self::PopVlan
            | Self::DecrementIpTtl
            | Self::PopPbb => {}
        });
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let (kind, mut body) = reader.item(Error::ACTION_BAD_LEN)?;
        if kind == 25 {
            return Self::take_set_field(&mut body);
        }
        let word: u32 = body.get()?;
        let [byte, second, ..] = word.to_be_bytes();
        let ether_type = u16::from_be_bytes([byte, second]);
        let action = match kind {
            0 => Self::Output { port: word, max_bytes: body.get::<[u16; 4]>()?[0] },
            11 => Self::CopyTtlOut,
            12 => Self::CopyTtlIn,
            15 => Self::SetMplsTtl(byte),
            16 => Self::DecrementMplsTtl,
            17 => Self::PushVlan(ether_type),
            18 => Self::PopVlan,
            19 => Self::PushMpls(ether_type),
            20 => Self::PopMpls(ether_type),
            21 => Self::SetQueue(word),
            22 => Self::Group(word),
            23 => Self::SetIpTtl(byte),
            24 => Self::DecrementIpTtl,
            26 => Self::PushPbb(ether_type),
            27 => Self::PopPbb,
            EXPERIMENTER => Self::Experimenter(word, body.rest().to_vec()),
            _ => return Err(Error::ACTION_BAD_TYPE),
        };
        body.finish(action)
    }
}

/// What a rule does with a packet that it matches.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Instruction {
    /// Goes on in a later table.
    GotoTable(u8),
    /// Sets bits of the metadata.
    WriteMetadata {
        /// What they become.
        value: u64,
        /// Which bits.
        mask: u64,
    },
    /// Merges actions into the action set.
    WriteActions(Vec<Action>),
    /// Runs actions now, in order.
    ApplyActions(Vec<Action>),
    /// Empties the action set.
    ClearActions,
    /// Passes the packet through a meter.
    Meter(u32),
}

impl Instruction {
    /// Its `ofp_instruction_type`.
    pub const fn kind(&self) -> u16 {
        match self {
            Self::GotoTable(_) => 1,
            Self::WriteMetadata { .. } => 2,
            Self::WriteActions(_) => 3,
            Self::ApplyActions(_) => 4,
            Self::ClearActions => 5,
            Self::Meter(_) => 6,
        }
    }

    /// The actions that it writes or applies.
    pub fn actions(&self) -> &[Action] {
        match self {
            Self::WriteActions(actions) | Self::ApplyActions(actions) => actions,
            _ => &[],
        }
    }
}

impl Wire for Instruction {
    fn put(&self, out: &mut Vec<u8>) {
        item(out, self.kind(), |out| match self {
            Self::GotoTable(table) => table.put(out),
            Self::WriteMetadata { value, mask } => {
                pad(out, 4);
                [*value, *mask].put(out);
            }
            Self::WriteActions(actions) | Self::ApplyActions(actions) => {
                pad(out, 4);
                actions.put(out);
            }
            Self::ClearActions => {}
            Self::Meter(id) => id.put(out),
        });
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let (kind, mut body) = reader.item(Error::INSTRUCTION_BAD_LEN)?;
        let word: u32 = body.get()?;
        let instruction = match kind {
            1 => Self::GotoTable(word.to_be_bytes()[0]),
            2 => Self::WriteMetadata { value: body.get()?, mask: body.get()? },
            3 => Self::WriteActions(body.get()?),
            4 => Self::ApplyActions(body.get()?),
            5 => Self::ClearActions,
            6 => Self::Meter(word),
            EXPERIMENTER => return Err(Error::INSTRUCTION_BAD_EXPERIMENTER),
            _ => return Err(Error::INSTRUCTION_UNKNOWN_INST),
        };
        body.finish(instruction)
    }
}
