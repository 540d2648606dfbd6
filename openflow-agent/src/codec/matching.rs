//! Matches: sets of masked fields.

use std::net::Ipv4Addr;

use bidcast_packet::{MacAddress, ethernet};

use super::wire::{Reader, Wire, padded_item};
use super::{Error, Field, VLAN_PRESENT};

const OXM_MATCH: u16 = 1;

/// One field of a match. An exact one has the field's full mask.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Oxm {
    /// Which field.
    pub field: Field,
    /// What the masked bits must be.
    pub value: u128,
    /// The bits that count.
    pub mask: u128,
}

impl Oxm {
    /// Whether every bit counts.
    pub fn is_exact(&self) -> bool {
        self.mask == self.field.full_mask()
    }
}

/// What a rule matches. It is kept in one canonical form, so equal matches compare equal.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[must_use]
pub struct Match(Vec<Oxm>);

/// A MAC address as the value of a field.
pub(super) fn mac_value(mac: MacAddress) -> u128 {
    number(&mac.0)
}

pub(super) fn number(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte))
}

pub(super) fn put_value(out: &mut Vec<u8>, field: Field, value: u128) {
    out.extend_from_slice(&value.to_be_bytes()[16 - usize::from(field.bytes())..]);
}

fn prefix_mask(prefix_bits: u8) -> u32 {
    !u32::MAX.checked_shr(prefix_bits.into()).unwrap_or(0)
}

impl Match {
    /// The match of every packet.
    pub const fn any() -> Self {
        Self(Vec::new())
    }

    /// Also requires `field` to be `value`. Prerequisites are the caller's to add.
    pub fn with(self, field: Field, value: impl Into<u128>) -> Self {
        self.with_masked(field, value.into(), u128::MAX)
    }

    /// Also requires the bits of `field` under `mask` to be those of `value`.
    pub fn with_masked<V: Into<u128>>(mut self, field: Field, value: V, mask: V) -> Self {
        let mask = mask.into() & field.full_mask();
        self.0.retain(|oxm| oxm.field != field);
        if mask != 0 {
            let at = self.0.partition_point(|oxm| oxm.field < field);
            self.0.insert(at, Oxm { field, value: value.into() & mask, mask });
        }
        self
    }

    /// Packets that came in on `port`.
    pub fn in_port(self, port: u32) -> Self {
        self.with(Field::InPort, port)
    }

    /// Frames for `mac`.
    pub fn eth_destination(self, mac: MacAddress) -> Self {
        self.with(Field::EthDst, mac_value(mac))
    }

    /// Frames from `mac`.
    pub fn eth_source(self, mac: MacAddress) -> Self {
        self.with(Field::EthSrc, mac_value(mac))
    }

    /// Frames of this EtherType, after any VLAN tags.
    pub fn eth_type(self, ether_type: u16) -> Self {
        self.with(Field::EthType, ether_type)
    }

    /// IPv4 packets from a prefix.
    pub fn ipv4_source(self, address: Ipv4Addr, prefix_bits: u8) -> Self {
        let ipv4 = self.eth_type(ethernet::IPV4);
        ipv4.with_masked(Field::Ipv4Src, address.to_bits(), prefix_mask(prefix_bits))
    }

    /// IPv4 packets for a prefix.
    pub fn ipv4_destination(self, address: Ipv4Addr, prefix_bits: u8) -> Self {
        let ipv4 = self.eth_type(ethernet::IPV4);
        ipv4.with_masked(Field::Ipv4Dst, address.to_bits(), prefix_mask(prefix_bits))
    }

    /// IPv4 packets of `protocol`.
    pub fn ipv4_protocol(self, protocol: u8) -> Self {
        self.eth_type(ethernet::IPV4).with(Field::IpProto, protocol)
    }

    /// UDP over IPv4, for `port`.
    pub fn udp_destination(self, port: u16) -> Self {
        self.ipv4_protocol(17).with(Field::UdpDst, port)
    }

    /// ARP messages that ask for or answer an address in a prefix.
    pub fn arp_target(self, address: Ipv4Addr, prefix_bits: u8) -> Self {
        let arp = self.eth_type(ethernet::ARP);
        arp.with_masked(Field::ArpTpa, address.to_bits(), prefix_mask(prefix_bits))
    }

    /// The fields, in the order of their numbers.
    pub fn fields(&self) -> &[Oxm] {
        &self.0
    }

    /// What is required of `field`, if anything.
    pub fn get(&self, field: Field) -> Option<&Oxm> {
        self.0.iter().find(|oxm| oxm.field == field)
    }

    /// The value of `field`, if it is matched exactly and fits a `T`.
    pub fn exact<T: TryFrom<u128>>(&self, field: Field) -> Option<T> {
        self.get(field).filter(|oxm| oxm.is_exact()).and_then(|oxm| oxm.value.try_into().ok())
    }

    /// Whether this matches every packet that `narrower` does.
    pub fn covers(&self, narrower: &Self) -> bool {
        self.0.iter().all(|wide| {
            narrower.get(wide.field).is_some_and(|narrow| {
                narrow.mask & wide.mask == wide.mask && narrow.value & wide.mask == wide.value
            })
        })
    }

    /// Whether every packet that this matches is sure to have `field`.
    pub fn has_prerequisite_of(&self, field: Field) -> bool {
        if field == Field::VlanPcp {
            return self.get(Field::VlanVid).is_some_and(|vid| vid.value != 0);
        }
        field.prerequisite().is_none_or(|(needed, values)| {
            self.exact(needed).is_some_and(|value| values.is_empty() || values.contains(&value))
        })
    }

    /// Checks what a switch must before it takes the match for a rule.
    pub fn check(&self) -> Result<(), Error> {
        if !self.0.iter().all(|oxm| self.has_prerequisite_of(oxm.field)) {
            return Err(Error::MATCH_BAD_PREREQ);
        }
        match self.exact::<u16>(Field::VlanVid) {
            Some(1..VLAN_PRESENT) => Err(Error::MATCH_BAD_VALUE),
            _ => Ok(()),
        }
    }

    /// Reads a match. Fields of other classes are skipped if `skips_unknown`, or else refused.
    pub(super) fn read(reader: &mut Reader<'_>, skips_unknown: bool) -> Result<Self, Error> {
        let (kind, mut body) = reader.padded_item(Error::MATCH_BAD_LEN)?;
        if kind != OXM_MATCH {
            return Err(Error::MATCH_BAD_TYPE);
        }
        let (mut matching, mut seen) = (Self::any(), 0u64);
        while !body.is_empty() {
            let header: u32 = body.get()?;
            let payload = body.bytes((header & 0xff) as usize)?;
            let Some((field, has_mask)) = Field::of_header(header) else {
                if skips_unknown {
                    continue;
                }
                return Err(Error::MATCH_BAD_FIELD);
            };
            if header != field.header(has_mask) {
                return Err(Error::MATCH_BAD_LEN);
            }
            let (value, mask) = payload.split_at(field.bytes().into());
            let (value, mask) = (number(value), if has_mask { number(mask) } else { u128::MAX });
            if seen & 1 << field as u8 != 0 {
                return Err(Error::MATCH_DUP_FIELD);
            } else if has_mask && !field.is_maskable() {
                return Err(Error::MATCH_BAD_MASK);
            } else if value > field.full_mask() {
                return Err(Error::MATCH_BAD_VALUE);
            } else if value & !mask != 0 {
                return Err(Error::MATCH_BAD_WILDCARDS);
            }
            seen |= 1 << field as u8;
            matching = matching.with_masked(field, value, mask);
        }
        Ok(matching)
    }
}

impl Wire for Match {
    fn put(&self, out: &mut Vec<u8>) {
        padded_item(out, OXM_MATCH, |out| {
            for oxm in &self.0 {
                oxm.field.header(!oxm.is_exact()).put(out);
                put_value(out, oxm.field, oxm.value);
                if !oxm.is_exact() {
                    put_value(out, oxm.field, oxm.mask);
                }
            }
        });
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Self::read(reader, false)
    }
}
