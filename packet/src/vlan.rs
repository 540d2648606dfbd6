//! IEEE 802.1Q tags.

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{Error, Header, split};

/// The highest id that a VLAN may have. The lowest is 1.
pub const MAX_ID: u16 = 4094;
const ID_MASK: u16 = 0x0fff;

/// What follows an Ethernet header whose type is [`crate::ethernet::VLAN`].
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Vlan {
    /// Priority, drop eligibility and id.
    pub control: U16,
    /// What follows.
    pub ether_type: U16,
}

impl Vlan {
    /// A tag of default priority.
    pub fn new(id: u16, ether_type: u16) -> Self {
        Self { control: (id & ID_MASK).into(), ether_type: ether_type.into() }
    }

    /// The VLAN's id, or zero in a tag that only carries a priority.
    pub fn id(&self) -> u16 {
        self.control.get() & ID_MASK
    }
}

impl Header for Vlan {
    fn parse(bytes: &[u8]) -> Result<(&Self, &[u8]), Error> {
        split(bytes)
    }
}
