//! The wire format. A UDP datagram is a [`Header`], messages that each follow a two-byte length,
//! and a tag. A message too long for one datagram travels as [`Message::Fragment`]s.

mod header;
mod inbox;
mod message;
mod outbox;
mod peer;
mod reassembly;
mod replay;
mod status;
pub mod switches;
#[cfg(test)]
mod tests;

pub use header::Header;
pub use inbox::{Discard, Inbox};
pub use message::*;
pub use outbox::{Outbox, Route, Sink};
pub use peer::*;
pub use status::*;

use crate::auth::TAG_BYTES;

const IP_AND_UDP_BYTES: usize = 20 + 8;
const LENGTH_BYTES: usize = 2;
/// The most that a frame's or a fragment's own fields take.
const PIECE_FIELD_BYTES: usize = 22;

/// The longest message that fits one datagram.
fn message_bytes(mtu: u16) -> usize {
    usize::from(mtu) - IP_AND_UDP_BYTES - header::BYTES - TAG_BYTES - LENGTH_BYTES
}

/// The bytes of a chunk that one [`Message::Frame`] carries, and of a long message one fragment.
pub fn frame_bytes(mtu: u16) -> usize {
    message_bytes(mtu) - PIECE_FIELD_BYTES
}
