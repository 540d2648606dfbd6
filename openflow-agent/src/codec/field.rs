//! The match fields of the OpenFlow basic class.

const BASIC_CLASS: u32 = 0x8000;

macro_rules! fields {
    ($($variant:ident $name:literal $bytes:literal $bits:literal $is_maskable:literal,)*) => {
        /// A match field. Its discriminant is its OXM number.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[repr(u8)]
        pub enum Field {
            $(#[doc = concat!("`", $name, "`, of ", $bits, " bits.")] $variant,)*
        }

        impl Field {
            /// Every field, in the order of their numbers.
            pub const ALL: [Self; 40] = [$(Self::$variant),*];

            /// The specification's name, in lower case.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            /// The size of a value on the wire.
            pub const fn bytes(self) -> u8 {
                match self { $(Self::$variant => $bytes),* }
            }

            /// The mask with every bit that a value can have.
            pub const fn full_mask(self) -> u128 {
                match self { $(Self::$variant => u128::MAX >> (128 - $bits)),* }
            }

            /// Whether the specification lets a match mask this field.
            pub const fn is_maskable(self) -> bool {
                match self { $(Self::$variant => $is_maskable),* }
            }
        }
    };
}

// Name, bytes, bits, and whether it is maskable.
fields! {
    InPort "in_port" 4 32 false,
    InPhyPort "in_phy_port" 4 32 false,
    Metadata "metadata" 8 64 true,
    EthDst "eth_dst" 6 48 true,
    EthSrc "eth_src" 6 48 true,
    EthType "eth_type" 2 16 false,
    VlanVid "vlan_vid" 2 13 true,
    VlanPcp "vlan_pcp" 1 3 false,
    IpDscp "ip_dscp" 1 6 false,
    IpEcn "ip_ecn" 1 2 false,
    IpProto "ip_proto" 1 8 false,
    Ipv4Src "ipv4_src" 4 32 true,
    Ipv4Dst "ipv4_dst" 4 32 true,
    TcpSrc "tcp_src" 2 16 false,
    TcpDst "tcp_dst" 2 16 false,
    UdpSrc "udp_src" 2 16 false,
    UdpDst "udp_dst" 2 16 false,
    SctpSrc "sctp_src" 2 16 false,
    SctpDst "sctp_dst" 2 16 false,
    Icmpv4Type "icmpv4_type" 1 8 false,
    Icmpv4Code "icmpv4_code" 1 8 false,
    ArpOp "arp_op" 2 16 false,
    ArpSpa "arp_spa" 4 32 true,
    ArpTpa "arp_tpa" 4 32 true,
    ArpSha "arp_sha" 6 48 true,
    ArpTha "arp_tha" 6 48 true,
    Ipv6Src "ipv6_src" 16 128 true,
    Ipv6Dst "ipv6_dst" 16 128 true,
    Ipv6Flabel "ipv6_flabel" 4 20 true,
    Icmpv6Type "icmpv6_type" 1 8 false,
    Icmpv6Code "icmpv6_code" 1 8 false,
    Ipv6NdTarget "ipv6_nd_target" 16 128 false,
    Ipv6NdSll "ipv6_nd_sll" 6 48 false,
    Ipv6NdTll "ipv6_nd_tll" 6 48 false,
    MplsLabel "mpls_label" 4 20 false,
    MplsTc "mpls_tc" 1 3 false,
    MplsBos "mpls_bos" 1 1 false,
    PbbIsid "pbb_isid" 3 24 true,
    TunnelId "tunnel_id" 8 64 true,
    Ipv6Exthdr "ipv6_exthdr" 2 9 true,
}

impl Field {
    /// The OXM header of this field, with or without a mask.
    pub(super) fn header(self, has_mask: bool) -> u32 {
        let has_mask = u32::from(has_mask);
        BASIC_CLASS << 16 | (self as u32) << 9 | has_mask << 8 | u32::from(self.bytes()) << has_mask
    }

    /// The field that an OXM header names, and whether a mask follows its value.
    pub(super) fn of_header(header: u32) -> Option<(Self, bool)> {
        let field = Self::ALL.get((header >> 9 & 0x7f) as usize)?;
        (header >> 16 == BASIC_CLASS).then_some((*field, header & 0x100 != 0))
    }

    /// The field that a match must hold exactly in order to hold this one, and the values that it
    /// may have there. No values means any. `vlan_pcp` needs a tag, which this can't express.
    pub const fn prerequisite(self) -> Option<(Self, &'static [u128])> {
        use Field::*;
        Some(match self {
            InPhyPort => (InPort, &[]),
            IpDscp | IpEcn | IpProto => (EthType, &[0x0800, 0x86dd]),
            Ipv4Src | Ipv4Dst => (EthType, &[0x0800]),
            TcpSrc | TcpDst => (IpProto, &[6]),
            UdpSrc | UdpDst => (IpProto, &[17]),
            SctpSrc | SctpDst => (IpProto, &[132]),
            Icmpv4Type | Icmpv4Code => (IpProto, &[1]),
            ArpOp | ArpSpa | ArpTpa | ArpSha | ArpTha => (EthType, &[0x0806]),
            Ipv6Src | Ipv6Dst | Ipv6Flabel | Ipv6Exthdr => (EthType, &[0x86dd]),
            Icmpv6Type | Icmpv6Code => (IpProto, &[58]),
            Ipv6NdTarget => (Icmpv6Type, &[135, 136]),
            Ipv6NdSll => (Icmpv6Type, &[135]),
            Ipv6NdTll => (Icmpv6Type, &[136]),
            MplsLabel | MplsTc | MplsBos => (EthType, &[0x8847, 0x8848]),
            PbbIsid => (EthType, &[0x88e7]),
            InPort | Metadata | EthDst | EthSrc | EthType | VlanVid | VlanPcp | TunnelId => {
                return None;
            }
        })
    }
}
