//! Answers a replica that catches up, or that mends a record.

use super::ranges::Range;
use crate::codec;
use crate::hash::{OwnedKey, RecordKey};
use crate::ids::{Lane, NodeId, Partition, RequestId, Version};
use crate::limits::KEY_BYTES_MAX;
use crate::node::{Context, Job, Post};
use crate::record::Summary;
use crate::retry_memory::Remembered;
use crate::storage::{Content, RecordInfo, Storage, StoreError};
use crate::wire::Records;
use slab::Slab;
use std::collections::BTreeMap;
use std::ops::ControlFlow;

/// A list ends once it is this long. All of its fragments must arrive, so it is short.
const LIST_BYTES: usize = 8 << 10;
const RECALL_ITEMS: usize = 192;
/// The most values that are being read for others.
const READS_MAX: usize = 128;
/// What a record with extents is taken to weigh.
const MANIFEST_BYTES_GUESS: u64 = 4 << 10;

#[derive(Default)]
pub(crate) struct Source {
    /// What was remembered of a partition's lane when first asked in this epoch, in order. The asker logs
    /// all later writes itself.
    recalled: BTreeMap<(Partition, Lane), Vec<Remembered>>,
    reads: Slab<(NodeId, OwnedKey, Version, Summary)>,
}

impl Source {
    pub(super) fn adopt(&mut self) {
        self.recalled.clear();
    }

    pub(super) fn recall(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        to: NodeId,
        (partition, lane): (Partition, Lane),
        after: Option<RequestId>,
    ) {
        let all = self.recalled.entry((partition, lane)).or_insert_with(|| {
            let place =
                |it: &Remembered| (context.map.partition(it.address), context.map.lane(it.address));
            let memory = context.storage.retry_memory().iter();
            let mut all: Vec<_> = memory.filter(|it| place(it) == (partition, lane)).collect();
            all.sort_unstable_by_key(|it| it.request);
            all
        });
        let rest = &all[all.partition_point(|it| Some(it.request) <= after)..];
        let items = &crate::record::pack(rest.iter().take(RECALL_ITEMS));
        let highest = context.storage.highest_version();
        let answer = Records::Recalled { asked: (partition, after), highest, items };
        context.post.tell(to, lane, answer.into());
    }

    /// Sends `to` the latest committed write to `key`. If the store is busy, it will ask again.
    pub(super) fn supply(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        to: NodeId,
        key: RecordKey,
    ) {
        let address = key.address();
        let seat = context.map.view(context.map.partition(address)).seat(context.me);
        let can_serve = seat.is_some_and(|it| it.is_complete) && self.reads.len() < READS_MAX;
        if !can_serve || key.name.len() > KEY_BYTES_MAX {
            return;
        }
        let (version, summary) = match context.storage.record(address, key) {
            Some(RecordInfo { version, summary: Some(summary), .. }) => (version, summary),
            other => {
                let write = other.map(|it| (it.version, Content::Tombstone));
                return context.tell_owner(to, address, Records::Copy(key, write));
            }
        };
        let slot = self.reads.vacant_entry();
        let content = match context.storage.read_record(address, key, Job::Supply.token(slot.key()))
        {
            Ok(None) => {
                slot.insert((to, key.into(), version, summary));
                return;
            }
            Ok(Some(value)) => Content::Value(value),
            Err(StoreError::Corrupt) => Content::Lost(summary),
            Err(_) => return,
        };
        let copy = Records::Copy(key, Some((version, content)));
        context.post.tell(to, context.map.lane(address), copy.into());
    }

    pub(crate) fn read<S: Storage>(
        &mut self,
        context: &mut Context<S, impl Post>,
        index: usize,
        result: Result<S::Buffer, StoreError>,
    ) {
        let (to, key, version, summary) = self.reads.remove(index);
        let content = match &result {
            Ok(buffer) => Content::Value(buffer.as_ref()),
            Err(StoreError::Corrupt | StoreError::Device) => Content::Lost(summary),
            Err(_) => return,
        };
        let key = key.view();
        context.tell_owner(to, key.address(), Records::Copy(key, Some((version, content))));
        result.into_iter().for_each(|buffer| context.storage.release(buffer));
    }
}

/// Says whether this node has what `theirs` sums up in `range`, and lists what it has if not.
pub(super) fn compare(
    context: &mut Context<impl Storage, impl Post>,
    to: NodeId,
    serial: u64,
    range: Range,
    theirs: (u32, u64),
) {
    let (mut items, mut listed_through, mut count) = (Vec::new(), None, 0);
    let walked = range.walk(context.map, context.storage, 2, |key, info| {
        count += 1;
        if listed_through.is_none() {
            let size = info.summary.map_or(0, |it| it.size);
            let weight = if info.has_extents { size.min(MANIFEST_BYTES_GUESS) } else { size };
            codec::append(&(key, info.version, weight), &mut items);
            listed_through = (items.len() >= LIST_BYTES).then(|| OwnedKey::from(key));
        }
        let is_settled = listed_through.is_some() && count > theirs.0;
        if is_settled { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    if walked.cut_at.is_none() && walked.summary == theirs {
        return context.post.tell(to, range.lane, Records::Same(serial).into());
    }
    let through = listed_through.or(walked.cut_at);
    let through = through.as_ref().map(OwnedKey::view);
    context.post.tell(to, range.lane, Records::Differs { serial, through, items: &items }.into());
}
