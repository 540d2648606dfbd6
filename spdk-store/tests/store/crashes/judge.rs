//! Holds recovered stores to their promises.

use super::model::{Model, Promise, Write, core_of};
use crate::support::*;
use bidcast_protocol::entry::{Entry, Verdict};
use bidcast_protocol::ids::ShardSet;
use bidcast_protocol::retry_memory::Recall;
use bidcast_protocol::storage::{Storage, StoreError};
use fastrand::Rng;
use std::collections::BTreeMap;
use std::ops::ControlFlow;

fn is_remembered(stores: &mut [CoreStore], write: &Write) -> bool {
    let (core, entry) = (core_of(stores, key(&write.name).address()), write.entry());
    stores[core].retry_memory().recall(entry.request) == Recall::Logged(entry.outcome)
}

/// Tries again while upkeep makes room.
fn patiently<T>(
    stores: &mut [CoreStore],
    model: &mut Model,
    mut attempt: impl FnMut(&mut [CoreStore]) -> Result<T, StoreError>,
) -> Result<T, String> {
    for _ in 0..10 {
        let result = attempt(stores);
        stores.iter_mut().try_for_each(CoreStore::sync).map_err(|error| error.to_string())?;
        model.observe(stores)?;
        if !matches!(result, Err(StoreError::Busy)) {
            return result.map_err(|error| error.to_string());
        }
    }
    Err("the store stays busy".into())
}

impl Model {
    /// Judges the logs of stores that have just opened, and takes what they report as promised.
    pub fn judge_logs(
        &mut self,
        stores: &mut [CoreStore],
        may_renumber: bool,
    ) -> Result<(), String> {
        require!(stores.iter().all(|store| store.boot() > self.boot && store.usage().errors == 0));
        (self.boot, self.cores) = (stores[0].boot(), stores.len());
        self.reads.clear();

        // Each log keeps a start of its entries, with all that were durable.
        let (mut survivors, mut has_lost, mut last_serials) = (Vec::new(), [false; 16], [0; 16]);
        for write in std::mem::take(&mut self.open) {
            if write.is_durable || is_remembered(stores, &write) {
                require!(!has_lost[write.core]);
                require!(may_renumber || write.position <= stores[write.core].durable());
                last_serials[write.core] = last_serials[write.core].max(write.serial);
                self.highest_version = self.highest_version.max(write.version);
                let slot = write.entry().request.call.slot;
                if self.remembered.get(&slot).is_none_or(|old| old.serial < write.serial) {
                    self.remembered.insert(slot, write.clone());
                }
                survivors.push(write);
            } else {
                require!(may_renumber || write.position > stores[write.core].durable());
                has_lost[write.core] = true;
            }
        }
        require!(self.remembered.values().all(|write| is_remembered(stores, write)));
        let highest = stores.iter().map(|store| store.highest_version().0).max();
        require!(highest == Some(self.highest_version));

        let mut survivors: BTreeMap<_, _> =
            survivors.into_iter().map(|it| (it.serial, it)).collect();
        for core in 0..stores.len() {
            let undecided = stores[core].take_undecided();
            require!(undecided.is_sorted_by(|a, b| a.position < b.position));
            for found in undecided {
                let entry = Entry::decode(&found.entry).map_err(|error| error.to_string())?;
                let write = survivors.remove(&entry.request.call.sequence).ok_or("revived")?;
                require!(entry == write.entry() && core == core_of(stores, entry.key.address()));
                require!(may_renumber || found.position == write.position);
                require!(found.position <= stores[core].durable());
                require!(write.committed_after.is_none_or(|it| it >= last_serials[write.core]));
                let (position, is_durable, committed_after) = (found.position, true, None);
                self.open.push(Write { core, position, is_durable, committed_after, ..write });
            }
        }
        for write in survivors.values() {
            require!(write.committed_after.is_some());
            write.apply(&mut self.settled);
        }
        self.visible = self.settled.clone();
        Ok(())
    }

    /// Judges every key and chunk, and the bytes of one in `stride`.
    pub fn judge_contents(
        &mut self,
        stores: &mut [CoreStore],
        random: &mut Rng,
        stride: u8,
    ) -> Result<(), String> {
        let mut listed = Vec::new();
        for store in stores.iter() {
            let start = listed.len();
            store.scan(ShardSet::ALL, key(""), &mut |key, info| {
                listed.push((key.name.to_owned(), info.version.0, info.summary.is_some()));
                ControlFlow::Continue(())
            });
            require!(listed[start..].is_sorted());
        }
        listed.sort();
        let expected = self.visible.values();
        let expected =
            expected.map(|it| (it.name.clone(), it.version, it.verdict == Verdict::Stored));
        require!(listed.into_iter().eq(expected));
        for (name, write) in self.visible.iter().filter(|_| random.u8(..stride) == 0) {
            let store = &mut stores[core_of(stores, key(name).address())];
            require!(get(store, name).as_deref() == Ok(&write.value));
        }

        let values = self.visible.values().filter(|it| it.verdict == Verdict::Stored);
        let mut live_bytes: usize = values.map(|it| it.name.len() + it.value.len()).sum();
        for chunk in &mut self.chunks {
            let store = &mut stores[core_of(stores, chunk.info.id.address())];
            let is_present = store.chunk(&chunk.info.id) == Some(chunk.info);
            let (found, opposite) = match is_present {
                true => (Promise::Present, Promise::Absent),
                false => (Promise::Absent, Promise::Present),
            };
            require!(chunk.promise != opposite);
            if is_present && (chunk.promise != found || random.u8(..stride) == 0) {
                require!(get_chunk(store, &chunk.info.id).as_deref() == Ok(&chunk.bytes));
            }
            live_bytes += if is_present { chunk.bytes.len() } else { 0 };
            chunk.promise = found;
        }
        require!(stores.iter().map(|it| it.usage().live_bytes).sum::<u64>() == live_bytes as u64);
        Ok(())
    }

    /// However full they are, the stores take a delete of everything, and then have room again.
    pub fn empty(&mut self, stores: &mut [CoreStore]) -> Result<(), String> {
        for write in std::mem::take(&mut self.open) {
            stores[write.core].commit(write.position, &write.entry());
            write.apply(&mut self.visible);
        }
        for name in std::mem::take(&mut self.visible).keys() {
            let core = core_of(stores, key(name).address());
            let delete = entry(name, self.highest_version + 1, Verdict::Deleted, b"");
            let position = patiently(stores, self, |stores| stores[core].prepare(&delete))?;
            stores[core].commit(position, &delete);
        }
        for chunk in std::mem::take(&mut self.chunks) {
            let core = core_of(stores, chunk.info.id.address());
            patiently(stores, self, |stores| stores[core].delete_chunk(&chunk.info.id))?;
        }
        let chunk = bytes(1, 200_000);
        let core = core_of(stores, chunk_info(&chunk).id.address());
        patiently(stores, self, |_| Ok(()))?;
        patiently(stores, self, |stores| put_chunk(&mut stores[core], &chunk))?;
        require!(stores.iter().map(|it| it.usage().live_bytes).sum::<u64>() == 200_000);
        Ok(())
    }
}
