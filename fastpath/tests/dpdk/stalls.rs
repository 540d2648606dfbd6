//! Links that are slow, down, gone or mismatched neither block, spin nor wedge a port.

use super::*;

/// More frames than the ring holds are dropped without a backlog, and the loop still sleeps.
fn check_dead_link(port: &mut DpdkPort) {
    let errors_before = port.statistics().send_errors;
    for _ in 0..1000 {
        assert!(offer(port, 0, 64));
    }
    assert!(!port.has_backlog());
    assert!(port.statistics().send_errors > errors_before);
    assert!(idle_share(port) < 0.05);
}

fn check_live_link(one: &mut DpdkPort, other: &mut DpdkPort, number: u32) {
    let cross = |from: &mut DpdkPort, to: &mut DpdkPort| {
        until("a frame to cross", || {
            offer(from, number, 64);
            to.wait(None, Duration::from_millis(10));
            numbers(to).contains(&number)
        });
    };
    cross(one, other);
    cross(other, one);
}

#[test]
fn af_packet_outlives_either_end_going_down() {
    isolated(|eal| {
        veth("near", "far", 1500);
        let [mut port, mut peer] = ["near", "far"].map(|name| af_packet(eal, name, 1500));
        for (end, number) in [("near", 1), ("far", 2)] {
            run(&format!("ip link set {end} down"));
            check_dead_link(&mut port);
            run(&format!("ip link set {end} up"));
            check_live_link(&mut port, &mut peer, number);
        }
        run("ip link delete near");
        check_dead_link(&mut port);
    });
}

#[test]
fn tap_outlives_its_interface_going_down() {
    isolated(|eal| {
        let (mut port, mut peer) = (tap(eal, "tap0"), af_packet(eal, "tap0", 1500));
        run("ip link set tap0 down");
        check_dead_link(&mut port);
        run("ip link set tap0 up");
        check_live_link(&mut port, &mut peer, 1);
        run("ip link delete tap0");
        check_dead_link(&mut port);
    });
}

#[test]
fn a_frame_too_large_for_the_peer_holds_up_no_others() {
    isolated(|eal| {
        veth("near", "far", 9000);
        run("ip link set far mtu 1500");
        let (mut port, mut peer) = (af_packet(eal, "near", 9000), af_packet(eal, "far", 1500));
        let sizes = [(1, 64), (2, 9000), (3, 9000), (4, 64)];
        let mut frames = sizes.iter().map(|&(n, bytes)| numbered(&mut port, n, bytes)).collect();
        port.transmit(&mut frames);
        let mut received = vec![];
        until("the small frames", || {
            received.extend(numbers(&mut peer));
            received == [1, 4]
        });
        assert_eq!((port.statistics().send_errors, port.has_backlog()), (2, false));
    });
}

/// The shaper holds frames in their slots, so the transmit ring fills.
#[test]
fn frames_behind_a_slow_link_all_leave_in_order() {
    const FRAMES: u32 = 400;
    isolated(|eal| {
        veth("lower", "far", 9000);
        run("tc qdisc add dev lower root tbf rate 50mbit burst 20k limit 10m");
        // A port bypasses its own interface's shaper, but not that of the interface below.
        run("ip link add near link lower up type macvlan");
        let [mut port, mut peer] = ["near", "far"].map(|name| af_packet(eal, name, 9000));

        let (mut next, mut received, mut pushed_back) = (0, vec![], false);
        until("every frame", || {
            while next < FRAMES && offer(&mut port, next, 9014) {
                next += 1;
                received.extend(numbers(&mut peer));
            }
            pushed_back |= next < FRAMES;
            port.transmit(&mut Burst::new());
            port.wait(None, Duration::from_millis(1));
            received.extend(numbers(&mut peer));
            received.len() == FRAMES as usize
        });
        assert!(pushed_back && !port.has_backlog());
        assert_eq!(received, Vec::from_iter(0..FRAMES));
    });
}
