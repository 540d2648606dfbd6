//! A node's loop takes nothing from the heap to serve a request. Heartbeats and checkpoints do, so
//! each load here runs between two of them.
#![cfg(test)]

use bidcast_protocol::time::Duration;
use bidcast_sim::rig::{Load, Rig, Work, untimed};

/// The allocations in the loops of all nodes during `work`.
fn allocations(rig: &mut Rig, load: &Load, work: (Work, usize), numbers: &[usize]) -> u64 {
    rig.rest(Duration::from_millis(500));
    let mut count = 0;
    load.run(rig, work, numbers, &mut |turn: &mut dyn FnMut()| {
        count += allocation_counter::measure(turn).count_total;
        untimed(&mut || {})
    });
    count
}

#[test]
fn puts_and_gets_of_records_allocate_nothing() {
    for (mtu, size) in [(9000, 1024), (1500, 4000)] {
        let (mut rig, load) = (Rig::new(3, mtu, 128 << 20), Load::new(200, size));
        let numbers = Vec::from_iter((0..200).cycle().take(1000));
        for work in [(Work::PutRecord, 32), (Work::GetRecord, 32)] {
            let counts = [(); 4].map(|()| allocations(&mut rig, &load, work, &numbers));
            assert_eq!(counts[3], 0, "{work:?} at MTU {mtu}, in each round: {counts:?}");
        }
    }
}

#[test]
fn chunks_allocate_only_their_room_in_the_index() {
    const CHUNKS: usize = 128;
    let (mut rig, load) = (Rig::new(3, 9000, 128 << 20), Load::new(4 * CHUNKS, 64 << 10));
    let numbers = Vec::from_iter(0..4 * CHUNKS);
    let mut put = |numbers| allocations(&mut rig, &load, (Work::PutChunk, 16), numbers);
    let counts = Vec::from_iter(numbers.chunks(CHUNKS).map(&mut put));
    // Each of the three nodes lists a new chunk in a tree and in its segment, which grow in steps.
    assert!(counts[3] < 3 * CHUNKS as u64 / 2, "{counts:?}");
    assert_eq!(put(&numbers), 0, "for chunks that are stored");
    let counts = [(); 3].map(|()| allocations(&mut rig, &load, (Work::GetChunk, 16), &numbers));
    assert_eq!(counts[2], 0, "for gets: {counts:?}");
}
