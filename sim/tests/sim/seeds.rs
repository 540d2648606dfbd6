//! Random clusters under random faults.

use bidcast_protocol::node::Event;
use bidcast_sim::{Report, run};
use std::io::Write;

fn check(seed: u64) -> Report {
    let replay = format!("replay it with: cargo run --bin sim -- --verbose --seed {seed}");
    run(seed, false).unwrap_or_else(|violation| panic!("{violation}; {replay}"))
}

#[test]
fn fixed_seeds_pass_and_reach_the_rare_paths() {
    let reports: Vec<_> = (0..100).map(check).collect();
    for event in [
        Event::Replayed,
        Event::RecordQueued,
        Event::RecordFetched,
        Event::RecordAdopted,
        Event::RecordDiscarded,
        Event::RetryAnswered,
        Event::ReadWaited,
        Event::ReadForwarded,
        Event::ReservationExpired,
        Event::FrameRepaired,
        Event::NodeCutOff,
        Event::DiskReplaced,
        Event::ViewBlocked,
        Event::RecordForgotten,
        Event::ChunkMended,
        Event::ChunkReplicated,
        Event::ChunkTrimmed,
        Event::ChunkPinned,
        Event::HoldDeclared,
        Event::ManifestTraced,
        Event::VoterAdded,
        Event::VoterRemoved,
        Event::NodeRemoved,
        Event::PartitionAwarded,
        Event::PartitionSplit,
        Event::SeatAwarded,
        Event::SeatVacated,
        Event::GroupSplit,
    ] {
        let is_reached = |report: &Report| report.paths[event as usize].1 > 0;
        assert!(reports.iter().any(is_reached), "no run reached {event:?}");
    }
}

#[test]
fn fresh_seeds_pass() {
    let first = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() * 1000;
    // Unlike `println!`, this shows when the test passes, too.
    writeln!(std::io::stderr(), "fresh seeds: {first} to {}", first + 99).unwrap();
    (first..first + 100).for_each(|seed| assert!(check(seed).operations > 0));
}

#[test]
fn a_seed_replays_exactly() {
    let first = check(2);
    assert_eq!(check(2), first);
    assert_ne!(check(3).trace, first.trace);
}
