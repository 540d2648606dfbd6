//! Builds frames from their fields, with every checksum computed from scratch.

use std::collections::BTreeMap;

use bidcast_packet::checksum::Sum;
use fastrand::Rng;
use openflow_agent::codec::Field::{self, *};
use openflow_agent::codec::Match;

#[derive(Clone, Debug)]
pub struct Frame {
    pub fields: BTreeMap<Field, u128>,
    pub payload: Vec<u8>,
    /// It has IPv4 options, or an IPv6 hop-by-hop header.
    pub has_options: bool,
    pub ttl: u8,
}

/// The fields that decide which others a frame has.
pub const STRUCTURAL: [Field; 5] = [EthType, IpProto, Icmpv6Type, Ipv6Exthdr, MplsBos];

impl Frame {
    /// UDP over IPv4, whose other fields are all 1.
    pub fn udp(port: u16) -> Self {
        let ones = [EthDst, EthSrc, IpDscp, IpEcn, Ipv4Src, Ipv4Dst, UdpSrc].map(|it| (it, 1));
        let chosen = [(EthType, 0x800), (IpProto, 17), (UdpDst, port.into())];
        let fields = ones.into_iter().chain(chosen).collect();
        Self { fields, payload: vec![7; 100], has_options: false, ttl: 64 }
    }

    pub fn with(mut self, field: Field, value: u128) -> Self {
        self.fields.insert(field, value);
        self
    }

    /// A frame of any kind, whose free fields have only bits of `variety`.
    pub fn random(random: &mut Rng, variety: u128) -> Self {
        let ether_type = [0x800, 0x800, 0x86dd, 0x86dd, 0x806, 0x8847][random.usize(..6)];
        let (has_options, mut known) = (random.bool(), Match::any());
        for field in &Field::ALL[3..37] {
            let value = match field {
                VlanVid if random.bool() => continue,
                _ if !known.has_prerequisite_of(*field) => continue,
                VlanVid => 0x1000 | random.u128(..) & variety,
                EthType => ether_type,
                IpProto => {
                    [6, 17, 132, if ether_type == 0x800 { 1 } else { 58 }][random.usize(..4)]
                }
                Icmpv6Type => [128, 135, 136][random.usize(..3)],
                MplsBos => 1,
                _ => random.u128(..) & variety,
            };
            known = known.with(*field, value);
        }
        if ether_type == 0x86dd {
            known = known.with(Ipv6Exthdr, if has_options { 64u8 } else { 0 });
        }
        let fields = known.fields().iter().map(|oxm| (oxm.field, oxm.value)).collect();
        let payload = (0..random.usize(1..40)).map(|_| random.u8(1..)).collect();
        Self { fields, payload, has_options, ttl: 64 }
    }

    /// Those of `fields` that it has, as on the wire.
    fn wire(&self, fields: &[Field]) -> Vec<u8> {
        let bytes = |it: &Field| {
            Some(self.fields.get(it)?.to_be_bytes()[16 - usize::from(it.bytes())..].to_vec())
        };
        fields.iter().filter_map(bytes).flatten().collect()
    }

    pub fn bytes(&self) -> Vec<u8> {
        let low = |value: u128, bytes: usize| value.to_be_bytes()[16 - bytes..].to_vec();
        let get = |field| self.fields.get(&field).copied().unwrap_or(0);
        let class = get(IpDscp) << 2 | get(IpEcn);
        let (message, protocol) = (self.transport(), self.wire(&[IpProto]));
        let tag = self
            .fields
            .get(&VlanVid)
            .map(|id| low(0x8100 << 16 | get(VlanPcp) << 13 | id & 0xfff, 4));
        let packet = match get(EthType) {
            0x800 => {
                let options = vec![1; if self.has_options { 4 } else { 0 }];
                let (words, total) =
                    (5 + options.len() as u128 / 4, 20 + options.len() + message.len());
                let start = low((0x40 | words) << 24 | class << 16 | total as u128, 4);
                let addresses = self.wire(&[Ipv4Src, Ipv4Dst]);
                let mut header =
                    [start, vec![0, 1, 0, 0, self.ttl], protocol, vec![0; 2], addresses, options]
                        .concat();
                let checksum = Sum::of(&header).finish();
                header[10..12].copy_from_slice(&checksum.to_be_bytes());
                [header, message].concat()
            }
            0x86dd => {
                let (next, options) = match self.has_options {
                    true => (0, vec![protocol[0], 0, 1, 4, 0, 0, 0, 0]),
                    false => (protocol[0], vec![]),
                };
                let start = low(6 << 28 | class << 20 | get(Ipv6Flabel), 4);
                let length = low((options.len() + message.len()) as u128, 2);
                [
                    start,
                    length,
                    vec![next, self.ttl],
                    self.wire(&[Ipv6Src, Ipv6Dst]),
                    options,
                    message,
                ]
                .concat()
            }
            0x806 => [vec![0, 1, 8, 0, 6, 4], self.wire(&[ArpOp, ArpSha, ArpSpa, ArpTha, ArpTpa])]
                .concat(),
            _ => [
                low(get(MplsLabel) << 4 | get(MplsTc) << 1 | 1, 3),
                vec![self.ttl],
                self.payload.clone(),
            ]
            .concat(),
        };
        // The padding is not part of the packet, and no checksum may cover it.
        [
            self.wire(&[EthDst, EthSrc]),
            tag.unwrap_or_default(),
            self.wire(&[EthType]),
            packet,
            vec![0xee; 3],
        ]
        .concat()
    }

    fn transport(&self) -> Vec<u8> {
        let Some(&protocol) = self.fields.get(&IpProto) else { return Vec::new() };
        let ports = [TcpSrc, TcpDst, UdpSrc, UdpDst, SctpSrc, SctpDst];
        let start =
            [self.wire(&ports), self.wire(&[Icmpv4Type, Icmpv4Code, Icmpv6Type, Icmpv6Code])]
                .concat();
        let (rest, checksum_at) = match protocol {
            6 => (vec![0, 0, 0, 1, 0, 0, 0, 2, 0x50, 0x10, 1, 0, 0, 0, 0, 0], 16),
            17 => {
                ([u16::try_from(8 + self.payload.len()).unwrap().to_be_bytes(), [0; 2]].concat(), 6)
            }
            132 => (vec![0; 8], 8),
            _ if self.fields.contains_key(&Ipv6NdTarget) => {
                let option = if self.fields.contains_key(&Ipv6NdSll) { 1 } else { 2 };
                let options = vec![14, 1, 0, 0, 0, 0, 0, 0, option, 1];
                (
                    [
                        vec![0; 6],
                        self.wire(&[Ipv6NdTarget]),
                        options,
                        self.wire(&[Ipv6NdSll, Ipv6NdTll]),
                    ]
                    .concat(),
                    2,
                )
            }
            _ => (vec![0; 6], 2),
        };
        let mut message = [start, rest, self.payload.clone()].concat();
        let pseudo_header = Sum::of(&self.wire(&[Ipv4Src, Ipv4Dst, Ipv6Src, Ipv6Dst]))
            .and(&protocol.to_be_bytes())
            .and(&message.len().to_be_bytes());
        let checksum = match protocol {
            132 => crc32c(&message).to_le_bytes().to_vec(),
            1 => Sum::of(&message).finish().to_be_bytes().to_vec(),
            _ => match pseudo_header.and(&message).finish() {
                0 if protocol == 17 => vec![0xff; 2],
                checksum => checksum.to_be_bytes().to_vec(),
            },
        };
        message[checksum_at..][..checksum.len()].copy_from_slice(&checksum);
        message
    }
}

fn crc32c(bytes: &[u8]) -> u32 {
    let shift = |crc: u32, _| crc >> 1 ^ if crc & 1 == 1 { 0x82f6_3b78 } else { 0 };
    !bytes.iter().fold(u32::MAX, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift))
}
