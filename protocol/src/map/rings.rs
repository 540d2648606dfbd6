//! NICE's virtual rings: two prefixes of IP addresses, each an image of the hash space.

use super::{ClusterMap, MapError};
use crate::hash::Address;
use crate::ids::Partition;
use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use std::net::Ipv4Addr;

/// The rings of the `openflow` fabric.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rings {
    /// Switches take a packet for one of these addresses to one replica.
    pub unicast: Ipv4Net,
    /// They copy a packet for one of these to every seat.
    pub multicast: Ipv4Net,
}

impl Rings {
    /// The Ethernet address of every ring address.
    pub const MAC: [u8; 6] = [0x02, 0xbc, 0, 0, 0xff, 0xff];

    /// Whether `address` is in either.
    pub fn contain(&self, address: Ipv4Addr) -> bool {
        self.unicast.contains(&address) || self.multicast.contains(&address)
    }

    /// Checks what can be known without a map.
    pub fn validate(&self) -> Result<(), MapError> {
        let refuse = |ring, why| Err(MapError::Ring(ring, why));
        for ring in [self.unicast, self.multicast] {
            let first = ring.network();
            if ring.addr() != first {
                return refuse(ring, "has bits set beyond its prefix");
            }
            if ring.prefix_len() < 8
                || first.octets()[0] == 0
                || first.is_loopback()
                || first.octets()[0] >= 224
            {
                return refuse(ring, "is not a range of at most 2^24 ordinary unicast addresses");
            }
        }
        if self.unicast.contains(&self.multicast) || self.multicast.contains(&self.unicast) {
            return refuse(self.multicast, "overlaps the other ring");
        }
        Ok(())
    }

    /// The place of `address` in `ring`: its leading bits follow the prefix.
    pub fn place(ring: Ipv4Net, address: Address) -> Ipv4Addr {
        Ipv4Addr::from_bits(
            ring.network().to_bits() | address.0.unbounded_shr(ring.prefix_len().into()),
        )
    }
}

impl ClusterMap {
    /// Where to send for `address` in `ring`. It is the start of the block, so that a client has few
    /// addresses to resolve; any other address of the block does as well.
    pub fn ring_address(&self, ring: Ipv4Net, address: Address) -> Ipv4Addr {
        Rings::place(ring, Address(self.partitions.block(address).first))
    }

    /// The blocks of `ring`, each with its partition.
    pub fn ring_blocks(&self, ring: Ipv4Net) -> impl Iterator<Item = (Ipv4Net, Partition)> + '_ {
        self.partitions.blocks.iter().filter_map(move |block| {
            let net = Ipv4Net::new(
                Rings::place(ring, Address(block.first)),
                ring.prefix_len() + block.prefix_length,
            );
            Some((net.ok()?, Partition(block.group)))
        })
    }

    pub(super) fn check_rings(&self) -> Result<(), MapError> {
        let Some(rings) = self.settings.rings else { return Ok(()) };
        for ring in [rings.unicast, rings.multicast] {
            if self.ring_blocks(ring).count() < self.partitions.blocks.len() {
                return Err(MapError::Ring(
                    ring,
                    "is too small: it needs 32 addresses for each node",
                ));
            }
            if self.nodes.iter().any(|node| ring.contains(&node.address)) {
                return Err(MapError::Ring(ring, "holds the address of a node"));
            }
        }
        Ok(())
    }
}
