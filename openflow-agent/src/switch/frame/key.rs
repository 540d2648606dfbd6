//! Every match field of a packet, packed into words.

use arrayvec::ArrayVec;

use crate::codec::{Field, Match};

pub const WORDS: usize = 14;

/// The fields of a packet, or the values or masks of a match. What a packet lacks is zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Key(pub [u64; WORDS]);

/// A field's word and lowest bit. Fields share a place only if their prerequisites exclude each
/// other. One of 128 bits takes two words.
const fn place(field: Field) -> (usize, u32) {
    use Field::*;
    match field {
        InPort => (0, 0),
        EthType => (0, 32),
        VlanVid => (0, 48),
        VlanPcp => (0, 61),
        EthDst => (1, 0),
        IpProto => (1, 48),
        IpEcn => (1, 56),
        IpDscp => (1, 58),
        EthSrc => (2, 0),
        Ipv6Exthdr => (2, 48),
        Ipv4Dst | ArpTpa | Ipv6Flabel | MplsLabel | PbbIsid => (3, 0),
        Ipv4Src | ArpSpa | MplsTc => (3, 32),
        TcpDst | UdpDst | SctpDst | Icmpv4Code | Icmpv6Code | ArpOp | MplsBos => (4, 0),
        TcpSrc | UdpSrc | SctpSrc | Icmpv4Type | Icmpv6Type => (4, 16),
        InPhyPort => (4, 32),
        Metadata => (5, 0),
        TunnelId => (6, 0),
        Ipv6Src | ArpSha => (7, 0),
        Ipv6Dst | ArpTha => (9, 0),
        Ipv6NdTarget => (11, 0),
        Ipv6NdSll | Ipv6NdTll => (13, 0),
    }
}

/// Multiplies, and folds the product's halves together.
#[inline]
#[allow(clippy::cast_possible_truncation, reason = "both halves are used")]
fn mix(hash: u64, word: u64) -> u64 {
    let product = u128::from(hash ^ word) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

impl Key {
    /// The values and the masks of a match.
    pub fn of_match(matching: &Match) -> (Self, Self) {
        let (mut values, mut masks) = (Self::default(), Self::default());
        for oxm in matching.fields() {
            values.set(oxm.field, oxm.value);
            masks.set(oxm.field, oxm.mask);
        }
        (values, masks)
    }

    /// Fills in a field that is still zero.
    #[inline(always)]
    #[allow(clippy::cast_possible_truncation, reason = "a wide value is split in two")]
    pub fn set(&mut self, field: Field, value: impl Into<u128>) {
        let ((word, shift), value) = (place(field), value.into());
        self.0[word] |= (value as u64) << shift;
        if field.bytes() == 16 {
            self.0[word + 1] |= (value >> 64) as u64;
        }
    }

    /// Fills in the fields that are not in the frame.
    #[inline]
    pub fn set_context(&mut self, in_port: u32, metadata: u64, tunnel_id: u64) {
        self.set(Field::InPort, in_port);
        self.set(Field::InPhyPort, in_port);
        self.set(Field::Metadata, metadata);
        self.set(Field::TunnelId, tunnel_id);
    }

    pub fn replace_metadata(&mut self, metadata: u64) {
        self.0[place(Field::Metadata).0] = metadata;
    }

    /// A hash that is the same for all packets of one conversation, whatever their DSCP and ECN.
    pub fn flow_hash(mut self) -> u64 {
        let (word, shift) = place(Field::IpEcn);
        self.0[word] &= !(0xff << shift);
        self.0.iter().fold(1, |hash, &word| mix(hash, word))
    }
}

/// The words of a mask that are not zero, each with its index.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Mask(ArrayVec<(usize, u64), WORDS>);

impl Mask {
    pub fn new(masks: &Key) -> Self {
        Self(masks.0.iter().copied().enumerate().filter(|&(_, bits)| bits != 0).collect())
    }

    /// The bits that any of `masks` has.
    pub fn union<'a>(masks: impl Iterator<Item = &'a Self>) -> Self {
        let mut all = Key::default();
        masks.flat_map(|mask| &mask.0).for_each(|&(index, bits)| all.0[index] |= bits);
        Self::new(&all)
    }

    /// The words of `key` that count, masked.
    #[inline]
    pub fn apply(&self, key: &Key) -> impl Iterator<Item = u64> {
        self.0.iter().map(|&(index, bits)| key.0[index] & bits)
    }

    #[inline]
    pub fn hash(&self, seed: u64, key: &Key) -> u64 {
        mix(self.apply(key).fold(seed, mix), 0)
    }

    #[inline]
    pub fn agree(&self, one: &Key, other: &Key) -> bool {
        self.0.iter().all(|&(index, bits)| (one.0[index] ^ other.0[index]) & bits == 0)
    }
}
