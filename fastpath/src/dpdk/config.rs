//! Which port to open.

use std::path::PathBuf;

use super::DpdkError;
use super::device::NIC_TRANSMIT_FRAMES;
use crate::port::{MTU_RANGE, MacAddress};

const RING_FRAMES_RANGE: std::ops::RangeInclusive<u16> = 64..=16384;
const DEFAULT_RING_FRAMES: u16 = 2048;
const TAP_MAX_MTU: u16 = 1500;
/// An Ethernet header, a VLAN tag, and the header that a packet socket puts before a frame.
const BUFFER_OVERHEAD_BYTES: u16 = 14 + 4 + 80;
/// Buffer sizes are multiples of this, as many NICs need.
pub(super) const BUFFER_UNIT_BYTES: u16 = 1024;

/// The driver behind a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PortKind {
    /// A NIC.
    Pci {
        /// Its address in full, such as `0000:3b:00.0`.
        address: String,
    },
    /// A new tap interface, with the kernel at its other end.
    Tap {
        /// The name to give the interface.
        interface: String,
    },
    /// A packet socket on an existing interface.
    AfPacket {
        /// The interface's name.
        interface: String,
    },
    /// Shared memory with one peer.
    Memif {
        /// The Unix socket where the two meet.
        socket: PathBuf,
        /// Whether this end listens. A client opens only while its server runs.
        server: bool,
    },
    /// Discards what is sent, and receives meaningless frames without end.
    Null,
}

/// A port's settings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortConfig {
    /// The driver.
    pub kind: PortKind,
    /// The largest IP packet, 1500 to 9000.
    pub mtu: u16,
    /// The port's address. By default the NIC's or the interface's, or else a random one.
    pub mac: Option<MacAddress>,
    /// The queue to receive from. It is 0 unless a memif peer sends on a later one, as Open
    /// vSwitch does.
    pub receive_queue: u8,
    /// The depth of the receive ring, 64 to 16,384, and 2,048 by default. The port may grant
    /// another: see [`super::DpdkPort::ring_frames`].
    pub ring_frames: Option<u16>,
    /// For a switch's port, which takes frames for any address: how many of its buffers the other
    /// ports may hold. [`PortConfig::join`] sets it.
    pub lent_frames: Option<u32>,
    /// It takes frames for any address, as a node of the `openflow` fabric must for the rings'.
    pub is_promiscuous: bool,
    /// The cores that share it, 1 to 16. Each gets buffers, and of a NIC a queue each way.
    pub cores: u8,
}

impl PortConfig {
    /// A port with the default address and ring.
    pub fn new(kind: PortKind, mtu: u16) -> Self {
        let (mac, ring_frames, lent_frames) = (None, None, None);
        Self {
            kind,
            mtu,
            mac,
            receive_queue: 0,
            ring_frames,
            lent_frames,
            is_promiscuous: false,
            cores: 1,
        }
    }

    /// Makes `ports` those of one switch.
    pub fn join(ports: &mut [Self]) {
        let is_nic = |port: &&Self| matches!(port.kind, PortKind::Pci { .. });
        // A NIC keeps what it has sent until it needs the room. Other drivers copy.
        let in_nics = ports.iter().filter(is_nic).count() * usize::from(NIC_TRANSMIT_FRAMES);
        let lent = u32::try_from(in_nics + 2 * crate::switch::QUEUE_FRAMES).ok();
        ports.iter_mut().for_each(|port| port.lent_frames = lent);
    }

    /// Checks what can be checked without looking at the machine.
    pub fn validate(&self) -> Result<(), DpdkError> {
        let refuse = |message| Err(DpdkError::Config(message));
        let Self { kind, mtu, mac, ring_frames, .. } = self;
        if !MTU_RANGE.contains(mtu) {
            return refuse(format!("the MTU must be 1500 to 9000, not {mtu}"));
        }
        if !(1..=16).contains(&self.cores) {
            return refuse(format!("a port has 1 to 16 cores, not {}", self.cores));
        }
        if let Some(mac) = mac.filter(|mac| !mac.is_unicast()) {
            return refuse(format!("{mac} is not a unicast MAC address"));
        }
        if let Some(frames) = ring_frames.filter(|frames| !RING_FRAMES_RANGE.contains(frames)) {
            return refuse(format!("a ring has 64 to 16384 frames, not {frames}"));
        }
        match kind {
            PortKind::Tap { .. } if *mtu > TAP_MAX_MTU => refuse(format!(
                "a tap port carries an MTU of {TAP_MAX_MTU} at most, not {mtu}; \
                 lower the MTU or use an af_packet port"
            )),
            PortKind::Tap { interface } | PortKind::AfPacket { interface }
                if !is_plain(interface, 15, "-_.") =>
            {
                refuse(format!(
                    "the interface name {interface:?} must be 1 to 15 letters, digits or \"-_.\""
                ))
            }
            PortKind::Memif { socket, .. }
                if !socket.is_absolute() || socket.file_name().is_none_or(|it| it.len() > 80) =>
            {
                refuse(format!(
                    "the memif socket {socket:?} must be an absolute path, with a last part of up \
                     to 80 bytes"
                ))
            }
            PortKind::Pci { address } => super::pci::check_syntax(address),
            _ => Ok(()),
        }
    }

    pub(super) fn wanted_ring_frames(&self) -> u16 {
        self.ring_frames.unwrap_or(DEFAULT_RING_FRAMES)
    }

    /// The size of a buffer or ring slot that holds any one frame.
    pub(super) fn buffer_bytes(&self) -> u16 {
        (self.mtu + BUFFER_OVERHEAD_BYTES).next_multiple_of(BUFFER_UNIT_BYTES)
    }
}

/// Whether `text` can go into a driver's arguments, which have no way to quote.
fn is_plain(text: &str, max_bytes: usize, punctuation: &str) -> bool {
    (1..=max_bytes).contains(&text.len())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bad_settings_are_refused_by_name() {
        let tap = |name: &str, mtu| PortConfig::new(PortKind::Tap { interface: name.into() }, mtu);
        let memif = PortKind::Memif { socket: "relative".into(), server: true };
        for (config, words) in [
            (tap("tap0", 1501), "use an af_packet port"),
            (tap("tap0", 1499), "1500 to 9000"),
            (tap("a,b", 1500), "interface name"),
            (PortConfig { ring_frames: Some(1), ..tap("tap0", 1500) }, "64 to 16384"),
            (PortConfig { mac: Some(MacAddress::BROADCAST), ..tap("tap0", 1500) }, "unicast"),
            (PortConfig::new(memif, 1500), "absolute path"),
            (PortConfig::new(PortKind::Pci { address: "3b:00.0".into() }, 1500), "0000:3b:00.0"),
        ] {
            let message = config.validate().unwrap_err().to_string();
            assert!(message.contains(words), "{message}");
        }
        tap("tap0", 1500).validate().unwrap();
    }
}
