//! Random clusters under random faults.

use bidcast_protocol::node::Event;
use bidcast_sim::run;

#[test]
fn histories_are_linearizable_and_reach_the_rare_paths() {
    let replay = |seed| format!("replay it with: cargo run --bin sim -- --seed {seed}");
    let check =
        |seed| run(seed).unwrap_or_else(|violation| panic!("{violation}; {}", replay(seed)));
    let reports: Vec<_> = (0..40).map(check).collect();
    assert!(reports.iter().any(|report| report.unknown_outcomes > 0));
    for event in [
        Event::Replayed,
        Event::RecordQueued,
        Event::RecordFetched,
        Event::RecordAdopted,
        Event::RetryAnswered,
        Event::ReadWaited,
        Event::ReservationExpired,
        Event::ChunkDeduplicated,
        Event::NackSent,
        Event::FrameRepaired,
    ] {
        assert!(
            reports.iter().any(|it| it.events[event as usize].1 > 0),
            "no run reached {event:?}"
        );
    }
}

#[test]
fn a_seed_replays_exactly() {
    let first = run(2).unwrap();
    assert_eq!(run(2).unwrap(), first);
    assert_ne!(run(3).unwrap().trace, first.trace);
}
