//! Networks find one tree, and find another when something breaks.

use super::mesh::Mesh;
use super::ms;
use crate::bridge::Bridge;

/// A ring that has settled, and whose bridges have learned every host.
fn settled_ring(bridges: usize) -> Mesh {
    let mut mesh = Mesh::ring(bridges);
    assert!(mesh.heals_within(ms(10)), "a cold start of {bridges}");
    mesh.run(ms(5000));
    assert!(mesh.all_hosts_talk());
    mesh
}

#[test]
fn a_ring_heals_in_milliseconds_when_any_cable_goes_and_returns() {
    for bridges in 2..=9 {
        for cable in 0..bridges {
            let mut mesh = settled_ring(bridges);
            for is_up in [false, true] {
                mesh.set_cable(cable, is_up);
                mesh.run(ms(10));
                assert!(mesh.is_tree() && mesh.all_hosts_talk(), "cable {cable} of {bridges}");
                mesh.run(ms(1000));
                assert!(mesh.all_hosts_talk());
            }
            assert_eq!(mesh.longest_loop, ms(0));
        }
    }
}

#[test]
fn a_ring_goes_round_a_bridge_that_stops_with_its_links_up_and_takes_it_back() {
    for (bridges, stop_ms) in [(3, 300), (3, 10_000), (6, 300), (6, 3100), (6, 10_000)] {
        for (stopped, restarts) in (0..bridges).flat_map(|index| [(index, false), (index, true)]) {
            let case = format!("bridge {stopped} of {bridges}, {stop_ms} ms, restart {restarts}");
            let mut mesh = settled_ring(bridges);
            mesh.is_stopped[stopped] = true;
            mesh.run(ms(220));
            assert!(mesh.is_tree() && mesh.all_hosts_talk(), "{case}");
            mesh.run(ms(stop_ms));
            mesh.is_stopped[stopped] = false;
            if restarts {
                mesh.restart(stopped);
            }
            mesh.run(ms(100));
            assert!(mesh.is_tree() && mesh.all_hosts_talk(), "{case}");
            assert_eq!(mesh.longest_loop, ms(0), "{case}");
        }
    }
}

#[test]
fn a_cable_that_carries_one_way_makes_no_loop() {
    for (cable, side) in (0..4).flat_map(|cable| [(cable, 0), (cable, 1)]) {
        let mut mesh = settled_ring(4);
        mesh.cables[cable].deaf_end = Some(side);
        mesh.run(ms(30_000));
        assert_eq!(mesh.longest_loop, ms(0), "cable {cable}, side {side}");
        mesh.cables[cable].deaf_end = None;
        mesh.run(ms(2100));
        assert!(mesh.is_tree() && mesh.all_hosts_talk(), "cable {cable}, side {side}");
    }
}

#[test]
fn a_cable_between_two_ports_of_one_bridge_is_blocked() {
    let mut mesh = Mesh::new(0, 2, &[(0, 0), (0, 1), (1, 1)]);
    mesh.run(ms(60_000));
    assert!(mesh.is_tree() && mesh.all_hosts_talk());
    assert_eq!(mesh.longest_loop, ms(0));
}

#[test]
fn random_meshes_return_to_one_tree_and_stay_there() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let bridges = random.usize(2..=9);
        let pairs: Vec<_> = (0..random.usize(bridges..=2 * bridges))
            .map(|_| (random.usize(..bridges), random.usize(..bridges)))
            .collect();
        let mut mesh = Mesh::new(seed, bridges, &pairs);
        for round in 0..4 {
            mesh.loss_percent = [0, 5, 30][random.usize(..3)];
            for _ in 0..random.usize(1..8) {
                match random.usize(..6) {
                    0 => mesh.restart(random.usize(..bridges)),
                    1 => mesh.is_stopped[random.usize(..bridges)] ^= true,
                    _ => mesh.set_cable(random.usize(..pairs.len()), random.bool()),
                }
                mesh.run(ms([1, 20, 400][random.usize(..3)]));
            }
            mesh.loss_percent = 0;
            // A bridge that stops before it has agreed on the quick pace is missed after 6 s.
            mesh.run(ms(if mesh.is_stopped.contains(&true) { 6500 } else { 1000 }));
            assert!(mesh.is_tree() && mesh.all_hosts_talk(), "seed {seed}, round {round}");
        }
        // Stale claims of a lost root can circle until they are too old, and frames with them.
        assert!(mesh.longest_loop < ms(250), "seed {seed}: a loop for {:?}", mesh.longest_loop);

        mesh.run(ms(5000));
        let generations = |mesh: &Mesh| mesh.bridges.iter().map(Bridge::generation).sum::<u64>();
        let settled = generations(&mesh);
        mesh.run(ms(10_000));
        assert_eq!(generations(&mesh), settled, "seed {seed}");
    }
}
