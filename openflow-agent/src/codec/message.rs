//! Whole messages.

use super::wire::{Reader, Wire, sized};
use super::{
    AsyncConfig, Error, Features, FlowMod, FlowRemoved, GroupMod, Hello, MAX_MESSAGE_BYTES,
    MeterMod, MultipartReply, MultipartRequest, PacketIn, PacketOut, PortMod, PortStatus,
    RoleMessage, SwitchConfig, TableMod, VERSION,
};

/// What every message of every version starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The protocol's version.
    pub version: u8,
    /// `ofp_type`.
    pub kind: u8,
    /// The size of the message, with this header.
    pub length: u16,
    /// The transaction id, which a reply repeats.
    pub xid: u32,
}

impl Header {
    /// Its size.
    pub const BYTES: usize = 8;

    /// The header at the start of `bytes`, if it is all there.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let &[version, kind, high, low, ref xid @ ..] = bytes.first_chunk::<8>()?;
        let (length, xid) = (u16::from_be_bytes([high, low]), u32::from_be_bytes(*xid));
        Some(Self { version, kind, length, xid })
    }
}

/// An OpenFlow 1.3 message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// The first message of each side.
    Hello(Hello),
    /// A refusal.
    Error {
        /// Why.
        error: Error,
        /// The start of the refused message, or text after a hello.
        data: Vec<u8>,
    },
    /// Asks for these bytes back.
    EchoRequest(Vec<u8>),
    /// Returns them.
    EchoReply(Vec<u8>),
    /// Asks who the switch is.
    FeaturesRequest,
    /// Says who the switch is.
    FeaturesReply(Features),
    /// Asks for the switch's settings.
    GetConfigRequest,
    /// Gives the switch's settings.
    GetConfigReply(SwitchConfig),
    /// Changes the switch's settings.
    SetConfig(SwitchConfig),
    /// A packet for the controller.
    PacketIn(PacketIn),
    /// A rule has gone.
    FlowRemoved(FlowRemoved),
    /// A port has changed.
    PortStatus(PortStatus),
    /// A packet from the controller.
    PacketOut(PacketOut),
    /// Changes rules.
    FlowMod(FlowMod),
    /// Changes groups.
    GroupMod(GroupMod),
    /// Changes a port.
    PortMod(PortMod),
    /// Changes a table.
    TableMod(TableMod),
    /// Asks for statistics or descriptions.
    MultipartRequest(MultipartRequest),
    /// Gives statistics or descriptions.
    MultipartReply {
        /// This part.
        reply: MultipartReply,
        /// Whether another follows.
        more: bool,
    },
    /// Asks to be told when all earlier messages have taken effect.
    BarrierRequest,
    /// They have.
    BarrierReply,
    /// Asks for the queues of a port.
    QueueConfigRequest(u32),
    /// Gives the queues of a port.
    QueueConfigReply {
        /// The port.
        port: u32,
        /// Its `ofp_packet_queue`s, as they are on the wire.
        queues: Vec<u8>,
    },
    /// Asks for a role.
    RoleRequest(RoleMessage),
    /// Gives the role.
    RoleReply(RoleMessage),
    /// Asks which unasked messages this connection gets.
    GetAsyncRequest,
    /// Says which.
    GetAsyncReply(AsyncConfig),
    /// Chooses which.
    SetAsync(AsyncConfig),
    /// Changes meters.
    MeterMod(MeterMod),
}

impl Message {
    /// Writes the body, and returns the `ofp_type`.
    fn put_body(&self, out: &mut Vec<u8>) -> u8 {
        let (kind, ()) = match self {
            Self::Hello(hello) => (0, hello.put_elements(out)),
            Self::Error { error, data } => {
                [error.kind, error.code].put(out);
                (1, out.extend_from_slice(data))
            }
            Self::EchoRequest(data) => (2, out.extend_from_slice(data)),
            Self::EchoReply(data) => (3, out.extend_from_slice(data)),
            Self::FeaturesRequest => (5, ()),
            Self::FeaturesReply(body) => (6, body.put(out)),
            Self::GetConfigRequest => (7, ()),
            Self::GetConfigReply(body) => (8, body.put(out)),
            Self::SetConfig(body) => (9, body.put(out)),
            Self::PacketIn(body) => (10, body.put(out)),
            Self::FlowRemoved(body) => (11, body.put(out)),
            Self::PortStatus(body) => (12, body.put(out)),
            Self::PacketOut(body) => (13, body.put(out)),
            Self::FlowMod(body) => (14, body.put(out)),
            Self::GroupMod(body) => (15, body.put(out)),
            Self::PortMod(body) => (16, body.put(out)),
            Self::TableMod(body) => (17, body.put(out)),
            Self::MultipartRequest(body) => (18, body.put(out)),
            Self::MultipartReply { reply, more } => (19, reply.write(*more, out)),
            Self::BarrierRequest => (20, ()),
            Self::BarrierReply => (21, ()),
            Self::QueueConfigRequest(port) => (22, [*port, 0].put(out)),
            Self::QueueConfigReply { port, queues } => {
                [*port, 0].put(out);
                (23, out.extend_from_slice(queues))
            }
            Self::RoleRequest(body) => (24, body.put(out)),
            Self::RoleReply(body) => (25, body.put(out)),
            Self::GetAsyncRequest => (26, ()),
            Self::GetAsyncReply(body) => (27, body.put(out)),
            Self::SetAsync(body) => (28, body.put(out)),
            Self::MeterMod(body) => (29, body.put(out)),
        };
        kind
    }

    fn take_body(header: Header, body: &mut Reader<'_>) -> Result<Self, Error> {
        Ok(match header.kind {
            0 => Self::Hello(Hello::read(header.version, body.rest())),
            1 => {
                let [kind, code] = body.get()?;
                Self::Error { error: Error { kind, code }, data: body.rest().to_vec() }
            }
            _ if header.version != VERSION => return Err(Error::REQUEST_BAD_VERSION),
            2 => Self::EchoRequest(body.rest().to_vec()),
            3 => Self::EchoReply(body.rest().to_vec()),
            4 => return body.skip(8).and(Err(Error::REQUEST_BAD_EXPERIMENTER)),
            5 => Self::FeaturesRequest,
            6 => Self::FeaturesReply(body.get()?),
            7 => Self::GetConfigRequest,
            8 => Self::GetConfigReply(body.get()?),
            9 => Self::SetConfig(body.get()?),
            10 => Self::PacketIn(body.get()?),
            11 => Self::FlowRemoved(body.get()?),
            12 => Self::PortStatus(body.get()?),
            13 => Self::PacketOut(body.get()?),
            14 => Self::FlowMod(body.get()?),
            15 => Self::GroupMod(body.get()?),
            16 => Self::PortMod(body.get()?),
            17 => Self::TableMod(body.get()?),
            18 => Self::MultipartRequest(body.get()?),
            19 => {
                let (reply, more) = MultipartReply::read(body)?;
                Self::MultipartReply { reply, more }
            }
            20 => Self::BarrierRequest,
            21 => Self::BarrierReply,
            22 => Self::QueueConfigRequest(body.get::<[u32; 2]>()?[0]),
            23 => {
                let [port, _] = body.get()?;
                Self::QueueConfigReply { port, queues: body.rest().to_vec() }
            }
            24 => Self::RoleRequest(body.get()?),
            25 => Self::RoleReply(body.get()?),
            26 => Self::GetAsyncRequest,
            27 => Self::GetAsyncReply(body.get()?),
            28 => Self::SetAsync(body.get()?),
            29 => Self::MeterMod(body.get()?),
            _ => return Err(Error::REQUEST_BAD_TYPE),
        })
    }
}

/// Appends `message` to `out`. If it would be longer than [`MAX_MESSAGE_BYTES`], appends nothing
/// and returns false.
pub fn encode(xid: u32, message: &Message, out: &mut Vec<u8>) -> bool {
    let start = out.len();
    let version = if let Message::Hello(hello) = message { hello.version } else { VERSION };
    [version, 0].put(out);
    sized(out, 2, |out| {
        xid.put(out);
        out[start + 1] = message.put_body(out);
    });
    let fits = out.len() - start <= MAX_MESSAGE_BYTES;
    if !fits {
        out.truncate(start);
    }
    fits
}

/// Reads exactly one message, and returns it with its transaction id. A hello or an error may be
/// of any version.
pub fn decode(bytes: &[u8]) -> Result<(u32, Message), Error> {
    let header = Header::parse(bytes).filter(|header| usize::from(header.length) == bytes.len());
    let header = header.ok_or(Error::REQUEST_BAD_LEN)?;
    let mut body = Reader::new(&bytes[Header::BYTES..], Error::REQUEST_BAD_LEN);
    let message = Message::take_body(header, &mut body)?;
    body.finish((header.xid, message))
}
