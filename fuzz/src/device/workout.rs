//! All that a node and its operator do with a store.

use super::image::{CoreStore, IDENTITY, Volume, populate};
use crate::Reach;
use crate::cluster::{Cluster, founding_map, settle};
use bidcast_protocol::entry::Entry;
use bidcast_protocol::hash::{ChunkId, OwnedKey};
use bidcast_protocol::ids::ShardSet;
use bidcast_protocol::storage::{Completion, Storage, Token};
use bidcast_protocol::time::{Duration, Instant};
use spdk_store::fsck;
use std::hint::black_box;
use std::ops::ControlFlow;

pub fn run(volume: &Volume, cores: usize, reach: &mut Reach) {
    check(volume, reach);
    let mut stores = match volume.open(cores) {
        Ok(stores) => stores,
        Err(error) => {
            black_box(error.to_string());
            reach.insert(if error.is_damage() { "refused_as_damaged" } else { "refused" });
            return;
        }
    };
    reach.insert("opened");
    for store in &mut stores {
        decide(store, reach);
        read(store, reach);
        populate(store, 2);
        store.refresh();
        pass_time(store);
        reach.extend(store.checkpoint().ok().map(|()| "checkpointed"));
    }
    drop(stores);
    match &volume.0[..] {
        [disk] => {
            let mut cluster = Cluster::new(founding_map(0));
            cluster.stations[0].disk = disk.clone();
            cluster.start(0);
            cluster.run_for(Duration::from_millis(700), |_| {});
            cluster.note_events(reach);
        }
        _ => check(volume, reach),
    }
}

fn check(volume: &Volume, reach: &mut Reach) {
    if let Ok(report) = fsck(volume.members(1), Some(*IDENTITY)) {
        black_box(report.to_string());
        reach.insert(report.unrecoverable.map_or("fsck_counted", |_| "fsck_unrecoverable"));
        reach.extend((report.damaged_copies > 0).then_some("fsck_damaged_copy"));
    }
}

/// Commits and discards the undecided entries in turn.
fn decide(store: &mut CoreStore, reach: &mut Reach) {
    for (index, undecided) in store.take_undecided().into_iter().enumerate() {
        let entry = Entry::decode(&undecided.entry).expect("the store has checked it");
        match index % 2 {
            0 => store.commit(undecided.position, &entry),
            _ => store.discard(undecided.position),
        }
        reach.insert("undecided");
    }
}

fn read(store: &mut CoreStore, reach: &mut Reach) {
    let (mut keys, mut chunks) = (Vec::new(), Vec::new());
    store.scan(store.shards(), OwnedKey::default().view(), &mut |key, info| {
        keys.push((OwnedKey::from(key), info.address));
        ControlFlow::Continue(())
    });
    store.scan_chunks(ShardSet::ALL, &ChunkId([0; 32]), &mut |info, _| {
        chunks.push(info.id);
        ControlFlow::Continue(())
    });
    for (key, address) in keys {
        black_box(store.record(address, key.view()));
        store.read_record(address, key.view(), Token(0)).ok();
        store.check_record(address, key.view(), Token(0)).ok();
        take_completions(store, reach);
    }
    for id in chunks {
        store.read_chunk(&id, Token(0)).ok();
        take_completions(store, reach);
    }
    store.damage(&mut |damage| {
        black_box(damage.to_string());
        ControlFlow::Continue(())
    });
    black_box((store.usage(), store.take_state(), store.retry_memory().iter().count()));
}

fn take_completions(store: &mut CoreStore, reach: &mut Reach) {
    store.sync().ok();
    while let Some(completion) = store.poll_completion() {
        let (landmark, result) = match completion {
            Completion::RecordRead(_, result) => ("record_read", result),
            Completion::ChunkRead(_, result) => ("chunk_read", result),
            Completion::ChunkWritten(..) => continue,
        };
        reach.insert(result.map_or("read_failed", |buffer| {
            store.release(buffer);
            landmark
        }));
    }
}

/// Lets the work run that waits for a timer, which compaction does.
fn pass_time(store: &mut CoreStore) {
    let mut now = Instant(0);
    while now < Instant(0) + Duration::from_millis(50) {
        now = settle("a store", now, || if store.poll(now) { now } else { store.next_deadline() });
    }
}
