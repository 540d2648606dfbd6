//! OpenFlow 1.3 messages as owned values, each of which can be encoded and decoded.
//!
//! Decoding checks a message's form, and fails with the error that the specification gives. What
//! it allocates is proportional to the bytes at hand. Whether a switch can honour the message is
//! the switch's to say.
//!
//! ```
//! use openflow_agent::codec::{self, Action, FlowMod, Instruction, Match, Message};
//!
//! let ring = Match::any().ipv4_destination([10, 1, 0, 0].into(), 16);
//! assert_eq!(ring.to_string(), "eth_type=0x0800,ipv4_dst=10.1.0.0/16");
//! let instructions = vec![Instruction::ApplyActions(vec![Action::output(2)])];
//! let message = Message::FlowMod(FlowMod::add(0, 100, ring, instructions));
//! let mut bytes = Vec::new();
//! codec::encode(7, &message, &mut bytes);
//! assert_eq!(codec::decode(&bytes), Ok((7, message)));
//! ```

#[macro_use]
mod wire;

mod action;
mod error;
mod features;
mod field;
mod flow;
mod group;
mod matching;
mod message;
mod meter;
mod multipart;
pub mod port;
mod session;
mod text;

pub use action::{Action, Instruction};
pub use error::Error;
pub use features::{Description, GroupFeatures, MeterFeatures, TableFeatures, TableProperty};
pub use field::Field;
pub use flow::{
    AggregateStats, FlowCommand, FlowFilter, FlowMod, FlowRemoved, FlowStats, PacketIn,
    PacketInReason, PacketOut, RemovedReason, TableMod, TableStats,
};
pub use group::{Bucket, Counts, Group, GroupCommand, GroupKind, GroupMod, GroupStats};
pub use matching::{Match, Oxm};
pub use message::{Header, Message, decode, encode};
pub use meter::{Band, BandKind, Meter, MeterCommand, MeterMod, MeterStats};
pub use multipart::{MultipartReply, MultipartRequest};
pub use port::{PortDescription, PortMod, PortReason, PortStats, PortStatus};
pub use session::{AsyncConfig, Features, Hello, Role, RoleMessage, SwitchConfig};
pub use text::List;

/// The version byte of OpenFlow 1.3.
pub const VERSION: u8 = 4;
/// The size of the longest message.
pub const MAX_MESSAGE_BYTES: usize = u16::MAX as usize;
/// The buffer id of a packet that the switch has not kept.
pub const NO_BUFFER: u32 = u32::MAX;
/// The table id that stands for every table.
pub const ALL_TABLES: u8 = 0xff;
/// The queue id that stands for every queue.
pub const ALL_QUEUES: u32 = u32::MAX;
/// The bit of [`Field::VlanVid`] that says that there is a tag.
pub const VLAN_PRESENT: u16 = 0x1000;
