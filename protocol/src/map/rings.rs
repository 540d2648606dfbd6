//! NICE's virtual rings: two prefixes of IP addresses, each an image of the hash space.

use super::{ClusterMap, Group, MapError};
use crate::hash::Address;
use crate::ids::Partition;
use ipnet::{Ipv4Net, Ipv4Subnets};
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
    /// Where to send for `address` in `ring`. It is the start of the partition, so that a client has
    /// few addresses to resolve; any other address of the partition does as well.
    pub fn ring_address(&self, ring: Ipv4Net, address: Address) -> Ipv4Addr {
        Rings::place(ring, self.partitions().group(address).span.first)
    }

    /// The blocks of `ring`, each with its partition.
    pub fn ring_blocks(&self, ring: Ipv4Net) -> impl Iterator<Item = (Ipv4Net, Partition)> + '_ {
        self.partitions().in_order().flat_map(move |(index, set)| {
            let [first, last] = [set.span.first, set.span.last].map(|it| Rings::place(ring, it));
            Ipv4Subnets::new(first, last, 0).map(move |net| (net, Partition(index)))
        })
    }

    /// A partition starts at a multiple of this. One address of a ring stands for so many.
    pub fn granule(&self) -> u32 {
        let longest = |it: Rings| it.unicast.prefix_len().max(it.multicast.prefix_len());
        1 << self.settings.rings.map_or(8, longest).min(31)
    }

    pub(super) fn check_rings(&self) -> Result<(), MapError> {
        let Some(rings) = self.settings.rings else { return Ok(()) };
        for ring in [rings.unicast, rings.multicast] {
            let fits = |set: &Group| set.span.first.0.trailing_zeros() >= ring.prefix_len().into();
            if ring.prefix_len() > 28 || !self.partitions().groups().iter().all(fits) {
                return Err(MapError::Ring(
                    ring,
                    "is too small: it needs 32 addresses for each node",
                ));
            }
            if self.nodes().iter().any(|node| ring.contains(&node.address)) {
                return Err(MapError::Ring(ring, "holds the address of a node"));
            }
        }
        Ok(())
    }
}
