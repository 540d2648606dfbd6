//! Drops the records that nobody needs: sealed tombstones, and those of partitions that the
//! node has left.

use crate::hash::OwnedKey;
use crate::ids::{Lane, NodeId, Partition, ShardSet, Version};
use crate::map::ClusterMap;
use crate::nice::Replica;
use crate::node::{Context, Event};
use crate::storage::{Fact, Storage, StoreError};
use crate::time::{Duration, Instant};
use std::collections::BTreeMap;
use std::ops::ControlFlow;

/// The keys that one step looks at.
const STEP_KEYS: usize = 1024;
const STORE_WAIT: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Tidier {
    /// Where the pass has come to.
    next: Option<OwnedKey>,
    /// The tombstones up to these versions may go.
    sealed: BTreeMap<(Partition, Lane), Version>,
}

impl Tidier {
    pub(super) fn adopt<S, P>(
        &mut self,
        context: &Context<S, P>,
        old: &ClusterMap,
        replicas: &[Replica],
    ) {
        let (map, me) = (context.map, context.me);
        let is_swept = map.roster().collection.swept == old.epoch();
        for replica in replicas.iter().filter(|_| is_swept) {
            let seals = replica.seals().map(|(it, version)| ((it, replica.lane()), version));
            self.sealed.extend(seals);
        }
        let has_left = |(partition, _)| {
            let before = old.partition(map.replica_set(partition).span.first);
            is_needed(old, me, before) && !is_needed(map, me, partition)
        };
        if is_swept || old.standing(me) != map.standing(me) || map.views().any(has_left) {
            self.next = Some(OwnedKey::default());
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.next.is_some()
    }

    /// Takes one step. Returns when to take the next.
    pub(super) fn poll<P>(&mut self, context: &mut Context<impl Storage, P>) -> Instant {
        let Some(from) = self.next.take() else { return Instant::NEVER };
        let (map, mut dead, mut visits) = (context.map, Vec::new(), 0);
        context.storage.scan(ShardSet::ALL, from.view(), &mut |key, info| {
            visits += 1;
            if visits > STEP_KEYS {
                self.next = Some(key.into());
                return ControlFlow::Break(());
            }
            let partition = map.partition(info.address);
            let sealed = || self.sealed.get(&(partition, map.lane(info.address)));
            if !is_needed(map, context.me, partition) {
                dead.push((OwnedKey::from(key), info.version, Event::RecordForgotten));
            } else if info.summary.is_none() && sealed().is_some_and(|&it| info.version <= it) {
                dead.push((key.into(), info.version, Event::TombstoneDropped));
            }
            ControlFlow::Continue(())
        });
        for (key, version, event) in dead {
            match context.storage.learn(&Fact::Gone(key.view(), version)) {
                Ok(_) => context.counters.add(event),
                Err(StoreError::Busy) => {
                    self.next = Some(key);
                    return context.now + STORE_WAIT;
                }
                Err(_) => {}
            }
        }
        context.now
    }
}

fn is_needed(map: &ClusterMap, me: NodeId, partition: Partition) -> bool {
    map.replica_set(partition).members.contains(&me) || map.view(partition).seat(me).is_some()
}
