//! Bridge protocol data units (802.1D-2004, clause 9), in their Ethernet and LLC framing.

use bidcast_packet::MacAddress;
use bidcast_protocol::time::Duration;
use zerocopy::network_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

/// The address of all bridges on a link.
pub(super) const GROUP: MacAddress = MacAddress([0x01, 0x80, 0xc2, 0, 0, 0]);

/// The bits of a BPDU's flags.
pub(super) mod flag {
    pub const CHANGE: u8 = 0x01;
    pub const PROPOSAL: u8 = 0x02;
    pub const ROLE: u8 = 0x0c;
    pub const ROLE_ALTERNATE: u8 = 0x04;
    pub const ROLE_ROOT: u8 = 0x08;
    pub const ROLE_DESIGNATED: u8 = 0x0c;
    pub const LEARNING: u8 = 0x10;
    pub const FORWARDING: u8 = 0x20;
    pub const AGREEMENT: u8 = 0x40;
    pub const CHANGE_ACK: u8 = 0x80;
}

const FRAME_BYTES: usize = 60;
const ETHERNET_BYTES: usize = 14;
const LLC: [u8; 3] = [0x42, 0x42, 0x03];
/// A larger value in the length field is an EtherType.
const LENGTH_MAX: usize = 1500;
/// Starts the padding of our rapid BPDUs, where other bridges don't look. The next byte is a [`Pace`].
const MARK: [u8; 4] = *b"bidc";

/// The kinds of BPDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// The original protocol's configuration message.
    Configuration,
    /// The original protocol's notice of a topology change, which has no fields.
    Notification,
    Rapid,
}

impl Kind {
    /// Its version, its type and its size.
    fn layout(self) -> (u8, u8, u8) {
        match self {
            Self::Configuration => (0, 0x00, 35),
            Self::Notification => (0, 0x80, 4),
            Self::Rapid => (2, 0x02, 36),
        }
    }
}

/// How often the sender repeats itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pace {
    /// At its hello time.
    Standard,
    /// At its hello time, but it is able to keep the quick pace.
    Offered,
    /// At the quick pace, so a short silence means that it is gone.
    Quick,
}

/// A priority vector. The lesser is the better.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Priority {
    pub root: u64,
    pub cost: u32,
    pub bridge: u64,
    pub port: u16,
}

/// The timer values that the root hands down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Times {
    pub message_age: Duration,
    pub max_age: Duration,
    pub hello: Duration,
    pub forward_delay: Duration,
}

/// A BPDU of any kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Bpdu {
    pub kind: Kind,
    pub flags: u8,
    pub priority: Priority,
    pub times: Times,
    pub pace: Pace,
}

/// The longest BPDU. The others are prefixes of it.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Wire {
    protocol: U16,
    version: u8,
    kind: u8,
    flags: u8,
    root: U64,
    cost: U32,
    bridge: U64,
    port: U16,
    /// In 256ths of a second, in the order of [`Times`].
    times: [U16; 4],
    version_1_length: u8,
}

impl Bpdu {
    /// Reads a frame, if it is a valid BPDU. Those of later versions, such as MSTP's, read as rapid.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (ethernet, rest) = frame.split_first_chunk::<ETHERNET_BYTES>()?;
        let length = usize::from(u16::from_be_bytes([ethernet[12], ethernet[13]]));
        if !ethernet.starts_with(&GROUP.0) || length > LENGTH_MAX {
            return None;
        }
        let (payload, padding) = rest.split_at_checked(length)?;
        let body = payload.strip_prefix(&LLC)?;
        let mut wire = Wire::new_zeroed();
        let known = body.len().min(size_of::<Wire>());
        wire.as_mut_bytes()[..known].copy_from_slice(&body[..known]);

        let kind = match (wire.protocol.get(), wire.version, wire.kind) {
            (0, _, 0x00) => Kind::Configuration,
            (0, _, 0x80) => Kind::Notification,
            (0, 2.., 0x02) => Kind::Rapid,
            _ => return None,
        };
        let [message_age, max_age, hello, forward_delay] =
            wire.times.map(|time| Duration::from_secs(time.get().into()) / 256);
        if body.len() < kind.layout().2.into()
            || (kind == Kind::Configuration && message_age >= max_age)
        {
            return None;
        }
        Some(Self {
            kind,
            flags: match kind {
                Kind::Configuration => wire.flags & (flag::CHANGE | flag::CHANGE_ACK),
                Kind::Notification => 0,
                Kind::Rapid => wire.flags & !flag::CHANGE_ACK,
            },
            priority: Priority {
                root: wire.root.get(),
                cost: wire.cost.get(),
                bridge: wire.bridge.get(),
                port: wire.port.get(),
            },
            times: Times { message_age, max_age, hello, forward_delay },
            pace: match padding.strip_prefix(&MARK) {
                Some([1, ..]) => Pace::Offered,
                Some([2, ..]) => Pace::Quick,
                _ => Pace::Standard,
            },
        })
    }

    /// The frame that carries it from `source`.
    pub fn frame(&self, source: MacAddress) -> [u8; FRAME_BYTES] {
        let (version, kind, size) = self.kind.layout();
        let Times { message_age, max_age, hello, forward_delay } = self.times;
        let wire = Wire {
            protocol: 0.into(),
            version,
            kind,
            flags: self.flags,
            root: self.priority.root.into(),
            cost: self.priority.cost.into(),
            bridge: self.priority.bridge.into(),
            port: self.priority.port.into(),
            times: [message_age, max_age, hello, forward_delay]
                .map(|time| u16::try_from((time * 256).as_secs()).unwrap_or(u16::MAX).into()),
            version_1_length: 0,
        };
        let length = (u16::from(size) + 3).to_be_bytes();
        let pace: [&[u8]; 2] = match self.pace {
            Pace::Standard => [&[], &[]],
            Pace::Offered => [&MARK, &[1]],
            Pace::Quick => [&MARK, &[2]],
        };
        let body = &wire.as_bytes()[..size.into()];
        let parts = [&GROUP.0[..], &source.0, &length, &LLC, body, pace[0], pace[1]];
        let mut frame = [0; FRAME_BYTES];
        frame.iter_mut().zip(parts.into_iter().flatten()).for_each(|(to, from)| *to = *from);
        frame
    }

    /// Whether the sender claims to be the link's designated port.
    pub fn is_designated(&self) -> bool {
        self.kind == Kind::Configuration || self.flags & flag::ROLE == flag::ROLE_DESIGNATED
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}
