//! One promise of the interface at a time.

use super::cluster::{BEATS_PER_TICK, Cluster, Faults, voter};
use crate::consensus::{Consensus, MAX_VALUE_BYTES};

#[test]
fn a_founder_leads_at_once_and_shows_its_value_once_saved() {
    let mut node = Consensus::blank(voter(0, 1), 0);
    node.take_over();
    (0..20).for_each(|_| node.tick());
    assert!(node.is_blank() && node.poll_save().is_none() && node.poll_packet().is_none());
    node.found(Vec::new());
    node.found(vec![1]);
    assert_eq!((node.leader(), node.value()), (Some(voter(0, 1).node), None));
    let saved = node.poll_save().unwrap();
    assert!(node.poll_save().is_none() && !node.propose(vec![2]));
    node.saved();
    assert_eq!(node.value(), Some((1, &[][..])));
    assert!(node.can_propose() && !node.propose(vec![0; MAX_VALUE_BYTES + 1]));
    assert_eq!(Consensus::restore(voter(0, 1), 0, &saved).unwrap().value(), node.value());
}

#[test]
fn one_voter_grows_to_three_and_five() {
    let mut cluster = Cluster::founded(5, 1);
    let all = cluster.wanted.clone();
    cluster.wanted.truncate(3);
    cluster.run(20);
    assert_eq!(cluster.nodes[2].consensus.voters(), &all[..3]);
    assert!(cluster.nodes[3].consensus.is_blank());
    cluster.wanted.clone_from(&all);
    cluster.wanted.drain(..3);
    cluster.run(20);
    assert_eq!(cluster.nodes[4].consensus.voters(), all);
}

#[test]
fn an_idle_cluster_sends_only_heartbeats_and_saves_nothing() {
    let mut cluster = Cluster::formed(5, 1);
    let (packets, saves) = (cluster.packets, cluster.saves);
    cluster.run(50);
    assert_eq!((cluster.packets - packets, cluster.saves), (50 * 4 * 2, saves));
    assert!(cluster.nodes.iter().all(|node| node.consensus.dropped() == 0));
}

#[test]
fn a_commit_reaches_followers_without_a_heartbeat() {
    let mut cluster = Cluster::formed(3, 1);
    for _ in 0..BEATS_PER_TICK {
        let value = cluster.propose(0, 24);
        cluster.pass_beat();
        assert!(value.is_some() && (0..3).all(|index| cluster.value(index) == value.as_deref()));
    }
}

#[test]
fn a_dead_leader_is_succeeded_within_eight_ticks() {
    for seed in 0..10 {
        let mut cluster = Cluster::formed(3, seed);
        for _ in 0..6 {
            let leader = cluster.proposer().unwrap();
            (0..cluster.random.u64(..BEATS_PER_TICK)).for_each(|_| cluster.pass_beat());
            // One follower misses the last value, and so can't succeed the leader.
            let behind = (leader + cluster.random.usize(1..3)) % 3;
            cluster.nodes[behind].side = 1;
            cluster.propose(leader, 24).unwrap();
            cluster.pass_beat();
            (cluster.nodes[behind].side, cluster.nodes[leader].is_up) = (0, false);
            cluster.run_until(8, |cluster| cluster.proposer().is_some());
            cluster.restart(leader);
            cluster.nodes[leader].is_up = true;
            cluster.converge(5);
        }
        cluster.assert_compare_and_set();
    }
}

#[test]
fn the_first_to_miss_the_leader_succeeds_it_though_the_others_tick_later() {
    let mut cluster = Cluster::formed(3, 1);
    cluster.restart(0);
    cluster.nodes[0].is_up = false;
    cluster.converge(8);
    cluster.nodes[0].is_up = true;
    cluster.run_until(2, |cluster| cluster.nodes[0].consensus.leader().is_some());
    // Node 1 has just sent a heartbeat, and node 0 ticks next.
    assert_eq!(cluster.proposer(), Some(1));
    cluster.nodes[1].is_up = false;
    cluster.run(6);
    assert_eq!(cluster.proposer(), Some(0));
}

#[test]
fn slow_saves_hold_back_values_but_not_heartbeats_or_elections() {
    let mut cluster = Cluster::formed(3, 1);
    let term = cluster.nodes[0].consensus.leadership();
    cluster.faults.save_beats = (20 * BEATS_PER_TICK, 20 * BEATS_PER_TICK);
    let (saves, value) = (cluster.saves, cluster.propose(0, 24));
    cluster.run(19);
    assert_eq!(cluster.saves, saves + 1, "the entry left before the leader had saved it");
    cluster.run(40);
    assert!((0..3).all(|index| cluster.value(index) != value.as_deref()));
    cluster.converge(3);
    assert_eq!(cluster.value(2), value.as_deref());
    assert_eq!(cluster.nodes[0].consensus.leadership(), term);
    cluster.nodes[0].is_up = false;
    cluster.converge(120);
}

#[test]
fn a_learner_that_never_answers_blocks_nothing() {
    let mut cluster = Cluster::founded(3, 1);
    cluster.nodes[1].is_up = false;
    cluster.run(20);
    assert_eq!(cluster.nodes[0].consensus.voters(), [voter(0, 1), voter(2, 1)]);
    cluster.wanted[2] = voter(2, 9);
    cluster.run(20);
    assert_eq!(cluster.nodes[0].consensus.voters(), [voter(0, 1), voter(2, 1)]);
    assert!(cluster.propose(0, 24).is_some());
}

#[test]
fn steps_and_proposals_take_turns() {
    let mut cluster = Cluster::formed(3, 1);
    cluster.faults.save_beats = (1, 1);
    cluster.replace_disk(2);
    for _ in 0..40 * BEATS_PER_TICK {
        cluster.propose(0, 24);
        cluster.pass_beat();
    }
    assert_eq!(cluster.nodes[0].consensus.voters(), cluster.wanted);

    let mut alone = Cluster::formed(1, 1);
    let node = &mut alone.nodes[0].consensus;
    let turns = (1..=10).filter(|&incarnation| {
        node.want_voters(&[voter(1, incarnation)], None);
        let can_propose = node.can_propose();
        node.poll_save();
        node.saved();
        can_propose
    });
    assert_eq!(turns.count(), 5);
}

#[test]
fn a_replaced_node_and_a_stale_survivor_elect_nobody() {
    let mut cluster = Cluster::formed(3, 1);
    cluster.nodes[2].side = 1;
    let value = cluster.propose(0, 24);
    cluster.run(1);
    assert_eq!(cluster.value(0), value.as_deref());
    (cluster.nodes[0].is_up, cluster.nodes[2].side) = (false, 0);
    cluster.replace_disk(1);
    cluster.run(10);
    for _ in 0..100 {
        cluster.run(1);
        assert!(cluster.nodes[1..].iter().all(|node| node.consensus.leader().is_none()));
    }
    cluster.restart(0);
    cluster.nodes[0].is_up = true;
    cluster.converge(40);
    assert_eq!(cluster.value(1), value.as_deref());
}

#[test]
fn a_take_over_commits_the_log_and_the_cluster_grows_again() {
    let mut cluster = Cluster::formed(3, 1);
    let term = cluster.nodes[0].consensus.leadership();
    (1..3).for_each(|index| cluster.replace_disk(index));
    let value = cluster.propose(0, 24);
    cluster.run(30);
    assert!(cluster.proposer().is_none() && cluster.value(0) != value.as_deref());
    cluster.nodes[0].consensus.take_over();
    cluster.pass_beat();
    assert_eq!(cluster.nodes[0].consensus.voters(), [voter(0, 1)]);
    assert!(cluster.nodes[0].consensus.leadership() > term);
    cluster.restart(0);
    cluster.converge(30);
    assert_eq!(cluster.value(2), value.as_deref());
}

#[test]
fn a_take_over_wins_over_a_learner_that_knew_more() {
    let mut cluster = Cluster::founded(4, 1);
    cluster.wanted.truncate(3);
    cluster.run(20);
    cluster.wanted.push(voter(3, 1));
    cluster.run_until(5, |cluster| cluster.value(3).is_some());
    cluster.wanted.truncate(3);
    cluster.nodes[1].side = 1;
    let kept = cluster.value(1).unwrap().to_vec();
    for _ in 0..20 {
        cluster.propose(0, 24).unwrap();
        cluster.run(1);
    }
    assert!(cluster.value(3) == cluster.value(0) && cluster.nodes[3].consensus.voters().len() == 3);
    [0, 2].into_iter().for_each(|index| cluster.replace_disk(index));
    cluster.wanted.push(voter(3, 1));
    cluster.nodes[1].side = 0;
    cluster.nodes[1].consensus.take_over();
    cluster.converge(40);
    assert_eq!(cluster.value(3), Some(&kept[..]));
}

#[test]
fn long_values_get_through_loss_as_appends_and_as_snapshots() {
    for (seed, len) in [(1, 300 << 10), (2, 300 << 10), (3, MAX_VALUE_BYTES)] {
        let mut cluster = Cluster::formed(3, seed);
        cluster.faults = Faults { loss_percent: 30, delay_beats: 3, ..Faults::default() };
        let value = cluster.propose(0, len);
        cluster.converge(100);
        cluster.replace_disk(2);
        cluster.converge(300);
        assert!(value.is_some() && cluster.value(2) == value.as_deref());
    }
}

#[test]
fn a_voter_with_an_older_state_drops_what_does_not_fit_and_catches_up() {
    let mut cluster = Cluster::formed(3, 1);
    let old = cluster.nodes[2].disk.clone();
    cluster.propose(0, 24).unwrap();
    cluster.converge(1);
    cluster.roll_back(2, old);
    cluster.run(20);
    assert!(cluster.nodes[2].consensus.dropped() > 0);
    for _ in 0..2 {
        cluster.propose(0, 24).unwrap();
        cluster.run(5);
    }
    assert_eq!(cluster.value(2), cluster.value(0));
}
