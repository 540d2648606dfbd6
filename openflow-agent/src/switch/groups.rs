//! The group table.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use bidcast_protocol::time::Instant;

use super::{References, action_set};
use crate::codec::{Action, Bucket, Counts, Error, Group, GroupKind, GroupStats};

/// The most buckets in a group.
pub(super) const MAX_BUCKETS: usize = 256;
/// The most actions in all buckets of a group, which keeps its description within a message.
pub(super) const MAX_ACTIONS: usize = 2048;

pub(super) struct BucketEntry {
    /// Its actions, as a set.
    pub actions: Vec<Action>,
    pub counts: Cell<Counts>,
}

pub(super) struct GroupEntry {
    pub group: Group,
    pub buckets: Vec<BucketEntry>,
    pub counts: Cell<Counts>,
    added: Instant,
}

impl GroupEntry {
    pub fn stats(&self, now: Instant, references: u32) -> GroupStats {
        GroupStats {
            reserved: 0,
            id: self.group.id,
            references,
            counts: self.counts.get(),
            duration: now - self.added,
            buckets: self.buckets.iter().map(|bucket| bucket.counts.get()).collect(),
        }
    }

    /// No less than the size of its description or its statistics on the wire.
    pub fn wire_bytes(&self) -> usize {
        40 + self.group.buckets.iter().map(|it| 16 + 24 * it.actions.len()).sum::<usize>()
    }
}

/// The groups that a group forwards to or watches.
fn chained(group: &Group) -> impl Iterator<Item = u32> {
    let of_action = |it: &Action| if let Action::Group(id) = it { Some(*id) } else { None };
    let watches = matches!(group.kind, GroupKind::Select | GroupKind::FastFailover);
    group.buckets.iter().flat_map(move |bucket| {
        let watched = Some(bucket.watch_group).filter(|&id| watches && id != Group::ANY);
        bucket.actions.iter().filter_map(of_action).chain(watched)
    })
}

pub(super) struct Groups {
    pub entries: BTreeMap<u32, GroupEntry>,
    /// The uses of groups by groups.
    pub uses: References,
    capacity: usize,
}

impl Groups {
    pub fn new(capacity: usize) -> Self {
        Self { entries: BTreeMap::new(), uses: References::default(), capacity }
    }

    /// Adds or replaces a group whose buckets have been checked.
    pub fn set(&mut self, now: Instant, group: Group, is_new: bool) -> Result<(), Error> {
        match (is_new, self.entries.contains_key(&group.id)) {
            (true, true) => return Err(Error::GROUP_EXISTS),
            (false, false) => return Err(Error::GROUP_UNKNOWN_GROUP),
            (true, false) if self.entries.len() >= self.capacity => {
                return Err(Error::GROUP_OUT_OF_GROUPS);
            }
            (false, true) if self.leads_back(&group) => return Err(Error::GROUP_LOOP),
            _ => {}
        }
        let old = self.remove(group.id);
        let (counts, added) = old.map_or((Cell::default(), now), |old| (old.counts, old.added));
        let entry = |bucket: &Bucket| {
            let mut actions = Vec::new();
            bucket.actions.iter().for_each(|action| action_set::write(&mut actions, action));
            BucketEntry { actions, counts: Cell::default() }
        };
        let buckets = group.buckets.iter().map(entry).collect();
        chained(&group).for_each(|id| self.uses.add(id));
        self.entries.insert(group.id, GroupEntry { group, buckets, counts, added });
        Ok(())
    }

    pub fn remove(&mut self, id: u32) -> Option<GroupEntry> {
        let entry = self.entries.remove(&id)?;
        chained(&entry.group).for_each(|id| self.uses.remove(id));
        Some(entry)
    }

    fn leads_back(&self, group: &Group) -> bool {
        let (mut open, mut seen) = (chained(group).collect::<Vec<_>>(), BTreeSet::new());
        while let Some(id) = open.pop() {
            if id == group.id {
                return true;
            }
            if let Some(entry) = self.entries.get(&id).filter(|_| seen.insert(id)) {
                open.extend(chained(&entry.group));
            }
        }
        false
    }
}
