//! Ports: their reserved numbers, their flags, and the messages about them.

use std::time::Duration;

use bidcast_packet::MacAddress;

/// The highest number of a real port.
pub const MAX: u32 = 0xffff_ff00;
/// The port that the packet came in on.
pub const IN_PORT: u32 = 0xffff_fff8;
/// The first table, in a packet-out.
pub const TABLE: u32 = 0xffff_fff9;
/// The switch's own learning bridge.
pub const NORMAL: u32 = 0xffff_fffa;
/// Every port but the ingress port and those that spanning tree blocks.
pub const FLOOD: u32 = 0xffff_fffb;
/// Every port but the ingress port.
pub const ALL: u32 = 0xffff_fffc;
/// The controllers.
pub const CONTROLLER: u32 = 0xffff_fffd;
/// The switch's own network stack.
pub const LOCAL: u32 = 0xffff_fffe;
/// No port in particular.
pub const ANY: u32 = 0xffff_ffff;

/// Configuration: the port is turned off.
pub const CONFIG_DOWN: u32 = 1;
/// Configuration: what it receives is dropped.
pub const CONFIG_NO_RECEIVE: u32 = 1 << 2;
/// Configuration: what is sent to it is dropped.
pub const CONFIG_NO_FORWARD: u32 = 1 << 5;
/// Configuration: what it receives causes no packet-in.
pub const CONFIG_NO_PACKET_IN: u32 = 1 << 6;

/// State: there is no link.
pub const STATE_LINK_DOWN: u32 = 1;
/// State: spanning tree blocks it.
pub const STATE_BLOCKED: u32 = 2;
/// State: fast-failover groups may use it.
pub const STATE_LIVE: u32 = 4;

record! {
    /// A port.
    #[derive(Default)]
    PortDescription {
        /// Its number.
        number: u32 => (pad 4),
        /// Its address.
        mac: MacAddress => (pad 2),
        /// Its name, of up to 15 bytes.
        name: String => [text 16],
        /// The `CONFIG_` flags.
        config: u32,
        /// The `STATE_` flags.
        state: u32,
        /// `ofp_port_features`: the current, the advertised, the supported and the peer's.
        features: [u32; 4],
        /// Its speed now.
        current_kbps: u32,
        /// Its highest speed.
        max_kbps: u32,
    }
}

impl PortDescription {
    /// Whether it is turned on and has a link.
    pub fn is_up(&self) -> bool {
        self.config & CONFIG_DOWN == 0 && self.state & STATE_LINK_DOWN == 0
    }
}

choice! {
    /// What happened to a port.
    PortReason: u8, else REQUEST_BAD_TYPE {
        /// It is new.
        Add = 0,
        /// It has gone.
        Delete = 1,
        /// It has changed.
        Modify = 2,
    }
}

record! {
    /// News of a port.
    PortStatus {
        /// What happened.
        reason: PortReason => (pad 7),
        /// The port as it is now.
        port: PortDescription,
    }
}

record! {
    /// A change to a port's configuration.
    PortMod {
        /// Which port.
        number: u32 => (pad 4),
        /// Its address, as a check.
        mac: MacAddress => (pad 2),
        /// The `CONFIG_` flags.
        config: u32,
        /// Those of them to change.
        mask: u32,
        /// The features to advertise, or 0 for no change.
        advertise: u32 => (pad 4),
    }
}

record! {
    /// A port's counters. One that the switch doesn't keep is all ones.
    #[derive(Default)]
    PortStats {
        /// Which port.
        number: u32 => (pad 4),
        /// Frames received.
        received_packets: u64,
        /// Frames sent.
        sent_packets: u64,
        /// Bytes received.
        received_bytes: u64,
        /// Bytes sent.
        sent_bytes: u64,
        /// Frames dropped on the way in.
        receive_drops: u64,
        /// Frames dropped on the way out.
        send_drops: u64,
        /// Errors on the way in.
        receive_errors: u64,
        /// Errors on the way out.
        send_errors: u64,
        /// Alignment errors, overruns, CRC errors and collisions.
        link_errors: [u64; 4],
        /// Its age.
        duration: Duration,
    }
}

record! {
    /// An output queue's counters.
    QueueStats {
        /// Its port.
        port: u32,
        /// Its id.
        queue: u32,
        /// Bytes sent.
        sent_bytes: u64,
        /// Frames sent.
        sent_packets: u64,
        /// Frames dropped.
        send_errors: u64,
        /// Its age.
        duration: Duration,
    }
}
