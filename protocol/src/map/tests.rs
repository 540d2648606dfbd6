use super::*;
use crate::ids::{Boot, Incarnation};
use proptest::prelude::*;
use std::collections::{BTreeMap, BTreeSet};

fn members(count: u16, domains: u16) -> Vec<Member> {
    let member = |id: u16| Member {
        id: NodeId(id),
        address: Ipv4Addr::from_bits(0x0a00_0000 + u32::from(id)),
        failure_domain: format!("rack{}", id % domains),
    };
    (1..=count).map(member).collect()
}

fn found(settings: Settings, nodes: Vec<Member>) -> Result<ClusterMap, MapError> {
    ClusterMap::founding(ClusterId::default(), settings, nodes)
}

fn all_addresses(map: &ClusterMap) -> BTreeSet<Ipv4Addr> {
    map.nodes().iter().flat_map(|node| map.multicast_addresses(node.id)).collect()
}

#[test]
fn copies_are_in_distinct_domains_at_every_size() {
    for count in 1..=20 {
        for replicas in 1..=9 {
            let settings = Settings { replicas, ..Settings::default() };
            let map = found(settings, members(count, u16::from(replicas) + 1)).unwrap();
            for group in map.groups() {
                let domain = |&id| &map.node(id).unwrap().failure_domain;
                let domains: BTreeSet<_> = group.members.iter().map(domain).collect();
                assert!(domains.len() >= map.copies());
            }
            assert!(map.partitions().groups().iter().all(|it| it.members.len() == map.copies()));
            assert_eq!(ClusterMap::decode(&map.encode()), Ok(map));
        }
    }
}

#[test]
fn nodes_get_even_shares() {
    let map = found(Settings::default(), members(12, 12)).unwrap();
    for placement in [map.partitions(), map.negotiating_groups()] {
        let mut shares = BTreeMap::<NodeId, u32>::new();
        for step in 0..4096 {
            for &node in &placement.group(Address(step << 20)).members {
                *shares.entry(node).or_default() += 1;
            }
        }
        let (least, most) = (shares.values().min().unwrap(), shares.values().max().unwrap());
        assert!(shares.len() == 12 && most * 100 <= least * 110, "{shares:?}");
    }
}

#[test]
fn a_multicast_address_reaches_just_its_subset() {
    let map = found(Settings::default(), members(9, 9)).unwrap();
    let group = &map.negotiating_groups().groups()[0];
    let joined: Vec<_> = group.members.iter().map(|&id| map.multicast_addresses(id)).collect();
    for mask in (1..=group.all()).filter(|mask| matches!(mask.count_ones(), 2 | 3 | 9)) {
        let address = map.multicast_address(group, mask).unwrap();
        let reached = (0..9).filter(|&index| joined[index].contains(&address));
        assert_eq!(reached.fold(0, |mask, index| mask | 1 << index), mask);
    }
    assert_eq!(all_addresses(&map).len(), 1 + 3 + 84 + 36);
}

#[test]
fn groups_stay_within_the_budget() {
    for (group_budget, expected) in [(0, 0), (4, 4), (100, 1 + 3 + 84)] {
        let map = found(Settings { group_budget, ..Settings::default() }, members(9, 9)).unwrap();
        assert_eq!(all_addresses(&map).len(), expected);
    }
    let unicast = Settings { fabric: Fabric::Unicast, ..Settings::default() };
    assert!(all_addresses(&found(unicast, members(9, 9)).unwrap()).is_empty());
}

#[test]
fn bad_configurations_are_refused_by_name() {
    let refusal = |settings, nodes| found(settings, nodes).unwrap_err().to_string();
    let default = Settings::default();
    assert_eq!(
        refusal(Settings { chunk_acks: Some(1), ..default }, members(3, 3)),
        "chunk_acks is 1, but must be from 2 to 3"
    );
    assert_eq!(
        refusal(default, members(4, 2)),
        "3 replicas need as many failure domains, but the nodes are in 2"
    );
    assert!(refusal(default, [members(2, 2), members(1, 1)].concat()).starts_with("node 1 "));
    for flooded in [[239, 128, 0, 1], [239, 127, 255, 255], [224, 1, 0, 0]] {
        let settings = Settings { multicast_base: flooded.into(), ..default };
        assert!(refusal(settings, members(3, 3)).starts_with("multicast_base"));
    }
}

#[test]
fn the_map_has_room_for_1000_nodes_that_have_run() {
    let mut roster = found(Settings::default(), members(1000, 50)).unwrap().roster().clone();
    let life = Life { incarnation: Incarnation(1 << 47), boot: Boot(100), nonce: u32::MAX };
    roster.standings.fill(Standing { life: Some(life), is_up: true });
    assert!(roster.encode().len() <= ROSTER_BYTES_MAX);
    assert!(roster.split(Address(12345)));
    assert_eq!(Roster::decode(&roster.encode()), Ok(roster));
}

#[test]
fn a_split_keeps_every_other_partition_and_every_channel() {
    let map = found(Settings::default(), members(5, 5)).unwrap();
    let (mut roster, cut) = (map.roster().next(), Address(1 << 28));
    assert!(roster.split(cut) && !roster.split(cut));
    roster.assign_channels(map.settings(), Some(&map));
    let split = map.with_roster(roster).unwrap();
    assert_eq!([Address(cut.0 - 1), cut].map(|it| split.partition(it).0), [0, 5]);
    assert_eq!(split.partitions().groups()[1..5], map.partitions().groups()[1..]);
    assert_eq!(all_addresses(&split), all_addresses(&map));
}

proptest! {
    #![proptest_config(crate::seeded(512))]

    #[test]
    fn a_damaged_map_is_refused_or_usable(at: prop::sample::Index, byte: u8, address: u32) {
        let mut bytes = found(Settings::default(), members(4, 4)).unwrap().encode();
        *at.get_mut(&mut bytes) = byte;
        if let Ok(map) = ClusterMap::decode(&bytes) {
            let primary = map.partitions().group(Address(address)).members[0];
            prop_assert!(map.socket_address(primary, map.lane(Address(address))).is_some());
            prop_assert!(map.multicast_addresses(primary).iter().all(Ipv4Addr::is_multicast));
        }
    }
}
