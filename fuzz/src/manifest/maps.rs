//! Cluster maps and rosters.

use super::Pieces;
use crate::Reach;
use crate::cluster::{Cluster, founding_map};
use bidcast_protocol::hash::Address;
use bidcast_protocol::ids::{KeyId, Lane, NodeId};
use bidcast_protocol::map::{ClusterMap, NodeChange, Role, Roster};
use bidcast_protocol::wire::{Route, frame_bytes};
use std::hint::black_box;
use std::sync::LazyLock;

/// Four nodes, so that one can stand in for another.
static FOUNDING: LazyLock<ClusterMap> = LazyLock::new(|| founding_map(3));

pub fn map(pieces: &[&[u8]], reach: &mut Reach) -> Option<()> {
    let map = ClusterMap::decode(pieces.first()?).map_err(|it| black_box(it.to_string())).ok()?;
    reach.insert("map");
    use_map(&map);
    Some(())
}

pub fn roster(pieces: &[&[u8]], reach: &mut Reach) -> Option<()> {
    let roster = Roster::decode(pieces.first()?).ok()?;
    black_box((roster.next(), roster.is_marking(), roster.majority()));
    let map = FOUNDING.with_roster(roster).ok()?;
    reach.insert("roster");
    use_map(&map);
    Some(())
}

/// Makes every kind of look-up, none of which may fail on a map that has passed its checks.
pub fn use_map(map: &ClusterMap) {
    assert_eq!(ClusterMap::decode(&map.encode()).as_ref(), Ok(map));
    let settings = map.settings();
    black_box((map.cluster(), map.placement_digest(), map.configuration_digest()));
    black_box((frame_bytes(settings.mtu), settings.link_rate.time_for(u64::MAX)));
    for lane in map.lanes() {
        black_box((map.shards(lane), map.udp_port(lane)));
    }
    for address in [0, 1, 0x5555_5555, 1 << 31, u32::MAX].map(Address) {
        black_box((map.lane(address), map.view(map.partition(address))));
        black_box((map.partitions().group(address), map.negotiating_groups().group(address)));
    }
    for node in map.nodes().iter().map(|it| it.id).chain([NodeId(0)]) {
        black_box((map.standing(node), map.socket_address(node, Lane(u8::MAX))));
        black_box((map.multicast_addresses(node), map.is_idle(node), map.is_at_rest()));
        black_box(
            map.changed(&NodeChange::Assign {
                node,
                role: Role::Lost,
                accepts_fewer_copies: false,
            })
            .is_ok(),
        );
    }
    use_roster(map);
}

fn use_roster(map: &ClusterMap) {
    let (lane, key) = (Lane(0), KeyId::NODES);
    for group in map.partitions().groups().iter().chain(map.negotiating_groups().groups()) {
        black_box((map.chunk_acks(group), map.copies_in(group), group.span.to_string()));
        for mask in [0, 1, map.up_members(group), group.all()] {
            black_box((map.domains(group, mask), map.count_domains(group, mask)));
            black_box(Route::to_members(map, group, mask, lane, key).count());
        }
    }
    for (partition, view) in map.views() {
        black_box((map.is_whole(partition), map.is_at_risk(partition), map.absentee(partition)));
        black_box(view.seats.iter().filter(|seat| map.is_handoff(partition, seat)).count());
        black_box(Route::to_seats(map, partition, (NodeId(0), true), lane, key).count());
        black_box(view.to_string());
    }
}

/// The map of a cluster that serves.
fn live_map(shape: u8) -> ClusterMap {
    let mut cluster = Cluster::new(founding_map(shape));
    cluster.found();
    cluster.stations[0].node.as_ref().expect("it is founded").map().clone()
}

pub fn map_seeds() -> Vec<Pieces> {
    [0, 0b1101, 0b10_0011].map(|shape| vec![live_map(shape).encode()]).into()
}

pub fn roster_seeds() -> Vec<Pieces> {
    [&FOUNDING, &live_map(3)].map(|map| vec![map.roster().encode()]).into()
}
