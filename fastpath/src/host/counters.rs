//! What the host stack counts.

macro_rules! drop_reasons {
    ($($(#[$doc:meta])* $reason:ident = $name:literal,)*) => {
        /// Why the host stack dropped a frame or refused to send one.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason {
            $($(#[$doc])* $reason,)*
        }

        impl DropReason {
            /// Every reason.
            pub const ALL: &[Self] = &[$(Self::$reason),*];

            /// The reason as a metric label.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$reason => $name,)*
                }
            }
        }
    };
}

drop_reasons! {
    /// Received: cut short, or with an impossible field or sender.
    Malformed = "malformed",
    /// Received: a wrong IPv4, ICMP or IGMP checksum.
    Checksum = "checksum",
    /// Received: a protocol that the stack doesn't speak.
    Unsupported = "unsupported",
    /// Received: an IP fragment.
    Fragment = "fragment",
    /// Received: larger than the MTU, so the sender's MTU differs.
    OverMtu = "over_mtu",
    /// Received: on another VLAN.
    OtherVlan = "other_vlan",
    /// Received: for another host.
    OtherHost = "other_host",
    /// Received: for a group that this host has not joined.
    OtherGroup = "other_group",
    /// Received: from this host's own MAC address.
    OwnFrame = "own_frame",
    /// Received: ARP from another station that claims this host's address.
    AddressConflict = "address_conflict",
    /// Not sent: larger than the MTU.
    TooLarge = "too_large",
    /// Not sent: no neighbour or gateway leads to the destination.
    NoRoute = "no_route",
    /// Not sent: the next hop has not answered ARP.
    Unresolved = "unresolved",
    /// Not sent: the transmit queue is full.
    QueueFull = "queue_full",
    /// Not sent: the port has no free buffer.
    NoBuffer = "no_buffer",
}

impl From<bidcast_packet::Error> for DropReason {
    fn from(error: bidcast_packet::Error) -> Self {
        use bidcast_packet::Error;
        match error {
            Error::Truncated | Error::Malformed => Self::Malformed,
            Error::Checksum => Self::Checksum,
            Error::Unsupported => Self::Unsupported,
        }
    }
}

/// Totals since the host stack started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// UDP datagrams handed to the caller.
    pub datagrams_received: u64,
    /// The payload of those datagrams.
    pub payload_received_bytes: u64,
    /// UDP datagrams taken from the caller.
    pub datagrams_sent: u64,
    /// The payload of those datagrams.
    pub payload_sent_bytes: u64,
    /// ARP requests and announcements.
    pub arp_requests_sent: u64,
    /// ARP replies.
    pub arp_replies_sent: u64,
    /// Pings answered.
    pub echo_replies_sent: u64,
    /// IGMP reports and leaves.
    pub igmp_reports_sent: u64,
    /// IGMP queries from others.
    pub igmp_queries_received: u64,
    /// IGMP queries sent for want of another querier.
    pub igmp_queries_sent: u64,
    drops: [u64; DropReason::ALL.len()],
}

impl Counters {
    /// The frames dropped for `reason`.
    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.drops[reason as usize]
    }

    /// Every reason with its count.
    pub fn drops(&self) -> impl Iterator<Item = (DropReason, u64)> + use<> {
        DropReason::ALL.iter().copied().zip(self.drops)
    }

    /// Adds the drops of another core's host. The rest is the first core's to count.
    pub fn include_drops(&mut self, other: &Self) {
        self.drops.iter_mut().zip(other.drops).for_each(|(count, more)| *count += more);
    }

    pub(super) fn count_drop(&mut self, reason: DropReason) {
        self.drops[reason as usize] += 1;
    }
}
