//! Looks into every store of a cluster that says it is healthy.

use crate::World;
use bidcast_protocol::hash::{ChunkId, OwnedKey};
use bidcast_protocol::ids::{NodeId, ShardSet};
use bidcast_protocol::storage::Storage;
use std::collections::BTreeMap;
use std::ops::ControlFlow;

/// Checks that each record is on just its replica set, in one version, and that each chunk is in
/// as many failure domains as it should be.
pub(crate) fn check_copies(world: &World) -> Result<(), String> {
    let map = world.map();
    let mut records = BTreeMap::<OwnedKey, Vec<_>>::new();
    let mut chunks = BTreeMap::<ChunkId, Vec<NodeId>>::new();
    for node in world.map().nodes().iter().flat_map(|it| world.cores(it.id)) {
        node.storage().scan(ShardSet::ALL, OwnedKey::default().view(), &mut |key, info| {
            if info.summary.is_some() {
                records.entry(key.into()).or_default().push((
                    node.id(),
                    info.version,
                    info.is_lost,
                ));
            }
            ControlFlow::Continue(())
        });
        node.storage().scan_chunks(ShardSet::ALL, &ChunkId::first_at(0), &mut |chunk, is_lost| {
            chunks.entry(chunk.id).or_default().extend((!is_lost).then_some(node.id()));
            ControlFlow::Continue(())
        });
    }
    for (key, copies) in records {
        let mut set = map.partitions().group(key.view().address()).members.clone();
        set.sort_unstable();
        if !copies.iter().copied().eq(set.iter().map(|&node| (node, copies[0].1, false))) {
            return Err(format!("{key:?} belongs on {set:?}, and is {copies:?}"));
        }
    }
    for (id, holders) in chunks {
        let group = map.negotiating_groups().group(id.address());
        let mask =
            holders.iter().filter_map(|&it| group.index_of(it)).fold(0, |mask, it| mask | 1 << it);
        if map.count_domains(group, mask) < map.copies() {
            return Err(format!("{id:?} is only on {holders:?}"));
        }
    }
    Ok(())
}

/// Checks that nothing is left but the record of one bucket.
pub(crate) fn check_empty(world: &World) -> Result<(), String> {
    let usages =
        world.map().nodes().iter().flat_map(|it| world.cores(it.id)).map(|it| it.storage().usage());
    let left: Vec<_> = usages.map(|it| (it.records, it.tombstones, it.chunks)).collect();
    match left.iter().all(|&(records, tombstones, chunks)| records <= 1 && tombstones + chunks == 0)
    {
        true => Ok(()),
        false => Err(format!("records, tombstones and chunks are left: {left:?}")),
    }
}
