//! Running a packet through a group's buckets.

use super::Run;
use crate::codec::{Bucket, Group, GroupKind, port};
use crate::switch::count;
use crate::switch::frame::{Halt, Packet};
use crate::switch::groups::GroupEntry;

/// The most buckets that one frame is run through or asks about, each group counting as one too.
const MAX_BUCKET_VISITS: usize = 4096;
/// The longest chain of groups.
const MAX_DEPTH: usize = 16;

impl Run<'_> {
    pub(super) fn group(&mut self, packet: &mut Packet, id: u32) -> Result<(), Halt> {
        let Some(entry) = self.program.groups.entries.get(&id) else { return Ok(()) };
        count(&entry.counts, packet.len(&self.bytes));
        packet.freeze();
        let was_indirect = std::mem::replace(&mut self.is_indirect, true);
        let result = self.descend(entry, |run| {
            let chosen = match entry.group.kind {
                GroupKind::All | GroupKind::Indirect => 0..entry.buckets.len(),
                GroupKind::Select => run.select(packet, entry)?.map_or(0..0, |at| at..at + 1),
                GroupKind::FastFailover => run.first_live(entry)?.map_or(0..0, |at| at..at + 1),
            };
            for bucket in &entry.buckets[chosen] {
                count(&bucket.counts, packet.len(&run.bytes));
                let mut copy = packet.clone();
                match bucket.actions.iter().try_for_each(|action| run.apply(&mut copy, action)) {
                    Err(Halt::OverBudget) => return Err(Halt::OverBudget),
                    result => run.finish(&copy, result),
                }
            }
            Ok(())
        });
        self.is_indirect = was_indirect;
        result
    }

    /// Does `work` on a group, if the frame's budget allows.
    fn descend<T>(
        &mut self,
        entry: &GroupEntry,
        work: impl FnOnce(&mut Self) -> Result<T, Halt>,
    ) -> Result<T, Halt> {
        self.visits += 1 + entry.buckets.len();
        if self.visits > MAX_BUCKET_VISITS || self.depth == MAX_DEPTH {
            return Err(Halt::OverBudget);
        }
        self.depth += 1;
        let result = work(self);
        self.depth -= 1;
        result
    }

    /// Draws among the live buckets by weight, with the flow's hash for chance.
    fn select(&mut self, packet: &Packet, entry: &GroupEntry) -> Result<Option<usize>, Halt> {
        let seed = packet.key(&self.bytes).flow_hash() ^ u64::from(entry.group.id);
        let (mut chance, mut total, mut chosen) = (fastrand::Rng::with_seed(seed), 0, None);
        for (index, bucket) in entry.group.buckets.iter().enumerate() {
            if bucket.weight > 0 && self.is_live(bucket)? {
                total += u32::from(bucket.weight);
                if chance.u32(..total) < bucket.weight.into() {
                    chosen = Some(index);
                }
            }
        }
        Ok(chosen)
    }

    fn first_live(&mut self, entry: &GroupEntry) -> Result<Option<usize>, Halt> {
        let watches = matches!(entry.group.kind, GroupKind::Select | GroupKind::FastFailover);
        for (index, bucket) in entry.group.buckets.iter().enumerate() {
            if !watches || self.is_live(bucket)? {
                return Ok(Some(index));
            }
        }
        Ok(None)
    }

    /// A bucket is live if it watches nothing, or if its port or its group is live.
    fn is_live(&mut self, bucket: &Bucket) -> Result<bool, Halt> {
        let port = self.state.ports.get(bucket.watch_port);
        if port.is_some_and(|port| port.description.state & port::STATE_LIVE != 0) {
            return Ok(true);
        }
        match self.program.groups.entries.get(&bucket.watch_group) {
            Some(entry) => Ok(self.descend(entry, |run| run.first_live(entry))?.is_some()),
            None => Ok(bucket.watch_port == port::ANY && bucket.watch_group == Group::ANY),
        }
    }
}
