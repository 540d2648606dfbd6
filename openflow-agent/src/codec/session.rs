//! Messages that set a connection up.

use super::wire::{Reader, Wire, padded_item};
use super::{Error, VERSION};

const VERSION_BITMAP: u16 = 1;

/// The first message of each side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The sender's highest version.
    pub version: u8,
    /// One bit for each version below 32 that it speaks, if it says.
    pub bitmap: Option<u32>,
}

impl Hello {
    /// OpenFlow 1.3 and nothing else.
    pub const OURS: Self = Self { version: VERSION, bitmap: Some(1 << VERSION) };

    /// Whether this and [`Hello::OURS`] settle on OpenFlow 1.3.
    pub fn is_compatible(&self) -> bool {
        self.bitmap.map_or(self.version >= VERSION, |bitmap| bitmap & 1 << VERSION != 0)
    }

    pub(super) fn put_elements(&self, out: &mut Vec<u8>) {
        if let Some(bitmap) = self.bitmap {
            padded_item(out, VERSION_BITMAP, |out| bitmap.put(out));
        }
    }

    /// A hello may carry anything, so what can't be read is ignored.
    pub(super) fn read(version: u8, elements: &[u8]) -> Self {
        let mut reader = Reader::new(elements, Error::REQUEST_BAD_LEN);
        let bitmap = std::iter::from_fn(|| reader.padded_item(Error::REQUEST_BAD_LEN).ok())
            .find(|(kind, _)| *kind == VERSION_BITMAP)
            .and_then(|(_, mut body)| body.get().ok());
        Self { version, bitmap }
    }
}

record! {
    /// Who a switch is.
    #[derive(Copy)]
    Features {
        /// Its id.
        datapath_id: u64,
        /// How many packets it can keep for a controller.
        buffers: u32,
        /// How many tables it has.
        tables: u8,
        /// 0 on a main connection.
        auxiliary_id: u8 => (pad 2),
        /// `ofp_capabilities`.
        capabilities: u32 => (pad 4),
    }
}

record! {
    /// A switch's settings.
    #[derive(Copy)]
    SwitchConfig {
        /// What happens to IP fragments: 0, or a constant of this type.
        flags: u16,
        /// How much of a packet a controller gets, when no output action says.
        miss_send_bytes: u16,
    }
}

impl SwitchConfig {
    /// Drop IP fragments.
    pub const DROP_FRAGMENTS: u16 = 1;
    /// Reassemble IP fragments.
    pub const REASSEMBLE_FRAGMENTS: u16 = 2;
}

choice! {
    /// A controller's standing with a switch.
    Role: u32, else ROLE_BAD_ROLE {
        /// In a request: only ask.
        NoChange = 0,
        /// Full access, shared.
        Equal = 1,
        /// Full access, which makes any other master a slave.
        Master = 2,
        /// Read-only access.
        Slave = 3,
    }
}

record! {
    /// A request for a role, or the answer.
    #[derive(Copy)]
    RoleMessage {
        /// The role.
        role: Role => (pad 4),
        /// The election that gave it. A switch refuses an earlier one than it has seen.
        generation: u64,
    }
}

record! {
    /// The unasked messages that a controller wants: one bit for each reason, first as a master
    /// or an equal and then as a slave.
    #[derive(Copy)]
    AsyncConfig {
        /// By [`PacketInReason`](super::PacketInReason).
        packet_in: [u32; 2],
        /// By [`PortReason`](super::PortReason).
        port_status: [u32; 2],
        /// By [`RemovedReason`](super::RemovedReason).
        flow_removed: [u32; 2],
    }
}

impl Default for AsyncConfig {
    fn default() -> Self {
        Self { packet_in: [0b11, 0], port_status: [0b111, 0b111], flow_removed: [0b1111, 0] }
    }
}
