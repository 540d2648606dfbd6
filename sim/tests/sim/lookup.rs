//! The lookup tree: the shipping controller and switches, with stand-ins for the servers.

use bidcast_protocol::hash::Address;
use bidcast_protocol::ids::{NodeId, Partition};
use bidcast_protocol::map::{Rings, Roster, Seat};
use bidcast_protocol::wire::switches::SwitchReport;
use bidcast_sim::lookup::{Comparison, Costs, Datacentre, Layout, Walk, lookup_rules};
use fastrand::Rng;
use openflow_agent::controller::Limits;
use std::collections::BTreeSet;

fn settled(layout: Layout, limits: Limits) -> (Datacentre, Vec<SwitchReport>) {
    let mut centre = Datacentre::new(layout, limits).unwrap();
    let switches = settle(&mut centre);
    (centre, switches)
}

#[track_caller]
fn settle(centre: &mut Datacentre) -> Vec<SwitchReport> {
    let switches = centre.settle();
    assert_eq!(switches.iter().find_map(|it| it.problem.as_ref()), None);
    switches
}

/// The servers that a frame has reached, once it is known to have crossed no cable twice.
#[track_caller]
fn reached(walk: &Walk) -> Vec<NodeId> {
    let cables = walk.cables.iter().map(|&(one, other)| (one.min(other), one.max(other)));
    assert_eq!(BTreeSet::from_iter(cables).len(), walk.cables.len(), "{walk:?}");
    assert_eq!(walk.clients, []);
    sorted(walk.arrivals.iter().map(|it| it.node))
}

fn sorted(nodes: impl Iterator<Item = NodeId>) -> Vec<NodeId> {
    let mut nodes = Vec::from_iter(nodes);
    nodes.sort_unstable();
    nodes
}

/// From random switches, sends gets and writes for both ends and the inside of every partition, and
/// multicasts to every group. Each must reach just whom it should. Returns the switches passed.
#[track_caller]
fn check_routes(centre: &mut Datacentre) -> [BTreeSet<usize>; 2] {
    let (map, switches) = (centre.map().clone(), centre.layout().switches());
    let (rings, mut random) = (map.settings().rings.unwrap(), Rng::with_seed(map.epoch().0.into()));
    let mut passed = [BTreeSet::new(), BTreeSet::new()];
    for (partition, view) in map.views() {
        let span = map.replica_set(partition).span;
        let seats = sorted(view.seats.iter().map(|it| it.node).filter(|&it| map.is_up(it)));
        for address in [span.first, Address(random.u32(span.first.0..span.last.0)), span.last] {
            let walks = [rings.unicast, rings.multicast]
                .map(|ring| centre.send(random.usize(..switches), Rings::place(ring, address)));
            let readers = reached(&walks[0]);
            assert!(map.readers(partition).any(|it| readers == [it.1]), "{view}: {:?}", walks[0]);
            assert_eq!(reached(&walks[1]), seats);
            for (passed, walk) in passed.iter_mut().zip(walks) {
                passed.extend(walk.cables.iter().map(|it| it.1));
            }
        }
    }
    for group in map.partitions().groups().iter().chain(map.negotiating_groups().groups()) {
        for mask in [group.all(), 0b111 & group.all()] {
            let Some(address) = map.multicast_address(group, mask) else { continue };
            let members = sorted(group.select(mask & map.up_members(group)).map(|it| it.1));
            assert_eq!(reached(&centre.send(random.usize(..switches), address)), members);
        }
    }
    passed
}

/// The clients of all switches get one key of `partition`. Each reader must have an equal share.
#[track_caller]
fn check_division(centre: &mut Datacentre, partition: Partition) {
    let (map, clients) = (centre.map().clone(), centre.layout().switches());
    let to =
        Rings::place(map.settings().rings.unwrap().unicast, map.replica_set(partition).span.first);
    let served: Vec<_> = (0..clients).flat_map(|it| reached(&centre.send(it, to))).collect();
    for (_, reader) in map.readers(partition) {
        let share = served.iter().filter(|&&it| it == reader).count();
        assert!(share.abs_diff(clients / map.readers(partition).count()) <= 1, "{served:?}");
    }
}

/// A seat for a random node that is up, and has none in the partition at `index`.
fn new_seat(roster: &Roster, index: usize, random: &mut Rng) -> Seat {
    let mut nodes = std::iter::repeat_with(|| random.usize(..roster.nodes.len()));
    let is_free = |at: usize| roster.views[index].seat(roster.nodes[at].id).is_none();
    let at = nodes.find(|&at| roster.standings[at].is_up && is_free(at)).unwrap();
    Seat { node: roster.nodes[at].id, since: roster.views[index].epoch, is_complete: true }
}

/// Splits so many partitions between 40% and 60%, and moves a seat of each new half and of as many
/// other partitions to a random node. Then node 1 fails, and node 2 has to catch up.
fn upheave(centre: &mut Datacentre, count: usize) {
    let (granule, mut random) = (centre.map().granule(), Rng::with_seed(1));
    let edit = |roster: &mut Roster| {
        for _ in 0..count {
            let (other, half) = (random.usize(..roster.views.len()), roster.views.len());
            let span = roster.partitions.groups()[random.usize(..half)].span;
            let cut = span.first.0 + (span.last.0 - span.first.0) / 100 * random.u32(40..=60);
            assert!(roster.split(Address(cut / granule * granule)));
            for index in [other, half] {
                roster.views[index].seats[0] = new_seat(roster, index, &mut random);
            }
        }
        roster.standings[0].is_up = false;
        for view in &mut roster.views {
            view.seats.iter_mut().for_each(|it| it.is_complete = it.node != NodeId(2));
            view.primary = view.seats.iter().map(|it| it.node).find(|it| it.0 > 2);
        }
    };
    centre.change(edit).unwrap();
}

#[test]
fn a_fat_tree_of_2000_servers_takes_under_500_lookup_rules_a_switch_and_no_server_work() {
    let check_size = |switches: &[SwitchReport]| {
        let tiers = [&switches[..256], &switches[256..]];
        let rules = tiers.map(|it| it.iter().map(lookup_rules).max().unwrap());
        let groups = switches.iter().map(|it| it.groups.len()).max().unwrap();
        println!("most lookup rules in the core and in the pods: {rules:?}; most groups: {groups}");
        assert!(rules[0].max(rules[1]) < 500 && groups <= Limits::default().group_budget);
    };
    let (mut centre, switches) = settled(Layout::fat_tree(32, 2000).unwrap(), Limits::default());
    let nodes = switches.iter().flat_map(|it| &it.hosts).filter(|it| it.node.is_some());
    assert_eq!((switches.len(), nodes.count()), (256 + 128 + 125, 2000));
    check_size(&switches);
    for passed in check_routes(&mut centre) {
        assert!(passed.len() > 500, "only {} switches carry requests", passed.len());
    }
    check_division(&mut centre, Partition(1000));

    let Comparison { bidcast, one_hop, chord } = Comparison::run(&mut centre, 2000, 1);
    assert_eq!([bidcast, one_hop, chord].map(|it| it.failures), [0; 3]);
    assert_eq!((bidcast.lookups, bidcast.messages, one_hop.lookups), (0, 2 * 2000, 2000));
    // Chord passes a lookup on half of log2(2000) times, which is 5.5.
    assert!((6.0..7.0).contains(&chord.each(chord.lookups)), "{chord:?}");
    // No way in a fat tree is longer than six links, and most are that long.
    for it in [bidcast, one_hop, chord] {
        assert!((5 * it.messages..=6 * it.messages).contains(&it.links), "{it:?}");
    }
    let costs = Costs { lookup: 1.0, link: 0.0 };
    assert_eq!([bidcast.work(costs), one_hop.latency(costs)], [1.0, 2.0]);

    upheave(&mut centre, 10);
    check_size(&settle(&mut centre));
    check_routes(&mut centre);
    (0..2).for_each(|it| check_division(&mut centre, Partition(it)));
}

#[test]
fn trees_of_every_height_route_through_splits_moves_and_failures() {
    for rewrites in [true, false] {
        for layout in [
            Layout::tiers(1, &[6], 4),
            Layout::tiers(3, &[6], 4),
            Layout::tiers(1, &[3, 3], 4),
            Layout::tiers(2, &[3, 3], 4),
            Layout::fat_tree(6, 40).unwrap(),
        ] {
            let (mut centre, switches) = settled(layout, Limits { rewrites, ..Limits::default() });
            for (at, switch) in switches.iter().enumerate().filter(|_| rewrites) {
                let layout = centre.layout();
                let is_above = |far| layout.tier(usize::try_from(far).unwrap()) < layout.tier(at);
                let links = switch.links.iter().filter(|it| is_above(it.switch));
                assert_eq!(switch.uplinks, Vec::from_iter(links.map(|it| it.port)));
            }
            check_routes(&mut centre);
            upheave(&mut centre, 4);
            settle(&mut centre);
            check_routes(&mut centre);
            (0..3).for_each(|it| check_division(&mut centre, Partition(it)));
        }
    }
}

#[test]
fn one_switch_routes_and_so_does_any_mesh() {
    for seed in 0..40 {
        let mut random = Rng::with_seed(seed);
        let switches = usize::try_from(seed % 8 + 1).unwrap();
        let ends = (1..switches).cycle().take((switches - 1) * random.usize(1..4));
        let cables: Vec<_> = ends.map(|it| (it, random.usize(..it))).collect();
        check_routes(&mut settled(Layout::mesh(switches, &cables, 2), Limits::default()).0);
    }
}

#[test]
fn a_fat_tree_routes_around_lost_cables() {
    let (mut centre, _) = settled(Layout::fat_tree(6, 36).unwrap(), Limits::default());
    // Switches 0 to 8 are the core. Each pod has three aggregation switches, and then three edges.
    for (one, other) in [(0, 9), (10, 12), (15, 19), (23, 26), (4, 28)] {
        centre.unplug(one, other);
        settle(&mut centre);
        check_routes(&mut centre);
    }
}

#[test]
fn with_no_room_for_groups_a_write_still_reaches_only_its_seats() {
    for layout in [Layout::tiers(1, &[3, 3], 4), Layout::fat_tree(4, 16).unwrap()] {
        let (mut centre, switches) =
            settled(layout, Limits { group_budget: 0, ..Limits::default() });
        assert!(switches.iter().all(|it| it.groups.is_empty()));
        check_routes(&mut centre);
    }
}

#[test]
fn with_no_room_for_a_prefix_a_request_still_arrives_once() {
    let limits = Limits { rule_budget: 50, ..Limits::default() };
    let mut centre = Datacentre::new(Layout::fat_tree(4, 16).unwrap(), limits).unwrap();
    let switches = centre.settle();
    assert!(switches.iter().all(|it| lookup_rules(it) <= 50 && it.problem.is_some()));
    let map = centre.map().clone();
    let rings = map.settings().rings.unwrap();
    for (set, entry) in map.partitions().groups().iter().zip(0..) {
        for (ring, wanted) in [(rings.unicast, 1), (rings.multicast, set.members.len())] {
            let nodes = reached(&centre.send(entry, Rings::place(ring, set.span.first)));
            assert!(nodes.is_sorted_by(|one, other| one < other));
            assert!(set.members.iter().filter(|it| nodes.contains(it)).count() >= wanted);
        }
    }
}

#[test]
fn a_switch_with_stale_rules_makes_no_request_circle() {
    let layout = Layout::fat_tree(4, 16).unwrap();
    for stale in 0..layout.switches() {
        let (mut centre, _) = settled(layout.clone(), Limits::default());
        centre.set_stale(Some(stale));
        centre.change(|roster| roster.views.rotate_left(3)).unwrap();
        assert!(centre.settle()[stale].problem.is_some());
        let map = centre.map().clone();
        let rings = map.settings().rings.unwrap();
        for set in map.partitions().groups() {
            for ring in [rings.unicast, rings.multicast] {
                let to = Rings::place(ring, set.span.first);
                (0..layout.switches()).for_each(|entry| _ = reached(&centre.send(entry, to)));
            }
        }
        centre.set_stale(None);
        centre.settle();
        settle(&mut centre);
        check_routes(&mut centre);
    }
}
