//! A host's place in its network.

use std::net::Ipv4Addr;

use bidcast_packet::{Header, ipv4::Ipv4, udp::Udp, vlan};

use super::MAX_GROUPS;
use crate::port::MTU_RANGE;

/// The addresses and limits of one host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostConfig {
    /// The host's own address.
    pub address: Ipv4Addr,
    /// The length of the subnet's prefix, 0 to 32.
    pub prefix_bits: u8,
    /// The router for addresses outside the subnet.
    pub gateway: Option<Ipv4Addr>,
    /// The VLAN that all frames are tagged with, 1 to 4094.
    pub vlan: Option<u16>,
    /// The largest IP packet, 1500 to 9000. It must not exceed the port's.
    pub mtu: u16,
}

/// A setting that the host stack can't work with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum HostError {
    #[error("a prefix has at most 32 bits, not {0}")]
    Prefix(u8),
    #[error("{0} can't be the address of a host in its subnet")]
    Address(Ipv4Addr),
    #[error("the gateway {0} is not another host in the subnet")]
    Gateway(Ipv4Addr),
    #[error("a VLAN id is 1 to 4094, not {0}")]
    Vlan(u16),
    #[error("the MTU must be 1500 to 9000, not {0}")]
    Mtu(u16),
    #[error("{0} is not a multicast group")]
    NotAGroup(Ipv4Addr),
    #[error("a host joins at most {MAX_GROUPS} groups, not {0}")]
    TooManyGroups(usize),
}

impl HostConfig {
    /// Checks every setting, as [`super::Host::new`] does.
    pub fn validate(&self) -> Result<(), HostError> {
        if self.prefix_bits > 32 {
            return Err(HostError::Prefix(self.prefix_bits));
        }
        if !self.is_host(self.address) {
            return Err(HostError::Address(self.address));
        }
        if let Some(gateway) = self.gateway.filter(|&gateway| !self.is_neighbour(gateway)) {
            return Err(HostError::Gateway(gateway));
        }
        if let Some(id) = self.vlan.filter(|id| !(1..=vlan::MAX_ID).contains(id)) {
            return Err(HostError::Vlan(id));
        }
        if !MTU_RANGE.contains(&self.mtu) {
            return Err(HostError::Mtu(self.mtu));
        }
        Ok(())
    }

    /// The largest UDP payload that fits the MTU.
    pub fn max_payload_bytes(&self) -> usize {
        usize::from(self.mtu).saturating_sub(Ipv4::BYTES + Udp::BYTES)
    }

    fn host_mask(&self) -> u32 {
        u32::MAX.checked_shr(self.prefix_bits.into()).unwrap_or(0)
    }

    fn in_subnet(&self, address: Ipv4Addr) -> bool {
        (address.to_bits() ^ self.address.to_bits()) & !self.host_mask() == 0
    }

    /// Whether `address` can name one host, here or elsewhere.
    pub(super) fn is_host(&self, address: Ipv4Addr) -> bool {
        let subnet_broadcast =
            self.prefix_bits < 31 && address.to_bits() == self.address.to_bits() | self.host_mask();
        !(subnet_broadcast
            || address.is_unspecified()
            || address.is_broadcast()
            || address.is_multicast()
            || address.is_loopback())
    }

    /// Whether `address` is another host on this link.
    pub(super) fn is_neighbour(&self, address: Ipv4Addr) -> bool {
        address != self.address && self.in_subnet(address) && self.is_host(address)
    }

    /// The neighbour that takes packets for the host at `destination`.
    pub(super) fn next_hop(&self, destination: Ipv4Addr) -> Option<Ipv4Addr> {
        if self.in_subnet(destination) {
            self.is_neighbour(destination).then_some(destination)
        } else {
            self.gateway.filter(|_| self.is_host(destination))
        }
    }
}
