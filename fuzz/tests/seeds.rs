//! Each target's seeds keep the rule, and get past the tags and checksums to the code behind them.

use bidcast_fuzz::{Reach, Target, device, manifest, switch, wire};

#[track_caller]
fn assert_reaches(target: &Target, landmarks: &str) {
    let reach: Reach = (target.seeds)().iter().flat_map(|seed| target.run(seed)).collect();
    let missed: Vec<_> = landmarks.split_whitespace().filter(|it| !reach.contains(it)).collect();
    assert!(missed.is_empty(), "no seed reaches {missed:?}");
}

#[test]
fn wire_seeds_reach_every_role_of_a_node() {
    assert_reaches(
        &wire::TARGET,
        "frame_datagram frame_echo frame_query frame_message
         answer_map answer_written answer_record answer_page answer_chunk answer_failure
         records_committed records_fetched chunks_stored chunks_rejected heartbeats_mismatched
         handoffs_seated partitions_caught_up records_copied chunks_replicated scrubs_finished
         holds_declared manifests_traced chunks_collected tombstones_dropped",
    );
}

#[test]
fn manifest_seeds_reach_every_kind_of_value() {
    assert_reaches(
        &manifest::TARGET,
        "record entry walk_expanded walk_ended map roster raft_restored raft_stepped raft_led",
    );
}

#[test]
fn device_seeds_reach_recovery_reads_and_a_running_node() {
    assert_reaches(
        &device::TARGET,
        "opened refused refused_as_damaged undecided record_read chunk_read checkpointed
         fsck_counted fsck_unrecoverable fsck_damaged_copy nodes_admitted",
    );
}

#[test]
fn switch_seeds_reach_the_agent_and_the_edits() {
    assert_reaches(
        &switch::OPENFLOW,
        "shown forwarded refused packet_in flow_removed port_status dumped answered",
    );
    assert_reaches(&switch::FRAME, "forwarded rewritten lengthened shortened");
}
