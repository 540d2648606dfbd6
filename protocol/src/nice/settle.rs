//! Recovery. Whenever either end of a link has restarted, the primary collects the secondary's
//! undecided entries and rolls them forward.
//!
//! The request names both lives, and a secondary heeds only the term that it has answered. So no
//! order of an earlier term can slip into its log behind its report.

use super::Replica;
use super::writes::WriteId;
use crate::codec;
use crate::entry::Entry;
use crate::limits::ENTRY_BYTES_MAX;
use crate::node::{Context, Event, Post};
use crate::storage::{LogPosition, Storage};
use crate::wire::{Lives, Peer};

impl Replica {
    pub(super) fn ask_for_report(
        &self,
        context: &mut Context<impl Storage, impl Post>,
        index: usize,
    ) {
        let link = &self.links[index];
        if let Some(after) = link.unreported.filter(|_| link.was_heard() && self.has_joined()) {
            context.post.tell(link.peer, self.lane, Peer::Settle(self.lives(index), after));
        }
    }

    /// As a secondary: follows the asking term, and reports one page of undecided entries.
    pub(super) fn report(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        link: usize,
        lives: Lives,
        after: LogPosition,
    ) {
        if !self.is_present(link, lives) {
            return;
        }
        self.links[link].is_followed = true;
        let primary = self.links[link].peer;
        let mut undecided: Vec<_> = self.writes.logged().collect();
        undecided.retain(|(write, logged)| logged.position > after && write.id.primary == primary);
        undecided.sort_by_key(|(_, logged)| logged.position);

        self.scratch.clear();
        let (mut last, mut more_after) = (after, None);
        for (write, logged) in undecided {
            let entry = write.entry(logged);
            if self.scratch.len() + codec::encoded_len(&entry) > ENTRY_BYTES_MAX {
                more_after = Some(last);
                break;
            }
            codec::append(&entry, &mut self.scratch);
            last = logged.position;
        }
        let report =
            Peer::Report { lives: self.lives(link), after, more_after, entries: &self.scratch };
        context.post.tell(primary, self.lane, report);
    }

    /// As the primary: logs the reported entries, and orders them again as they were. One that was
    /// committed long ago does no harm, since a key only ever moves to a later version.
    pub(super) fn adopt(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        link: usize,
        lives: Lives,
        after: LogPosition,
        more_after: Option<LogPosition>,
        entries: &[u8],
    ) {
        if !self.is_present(link, lives) || self.links[link].unreported != Some(after) {
            return;
        }
        for entry in codec::unpack::<Entry>("entry", entries) {
            let Some(entry) = entry.ok().filter(Entry::is_within_bounds) else { return };
            let address = entry.key.address();
            let is_mine =
                self.replica_set(context, address).is_some_and(|set| set.primary() == context.me);
            let id = WriteId { primary: context.me, request: entry.request };
            if !is_mine || self.writes.get_logged(id).is_some() {
                continue;
            }
            if self.log_entry(context, id, address, &entry).is_err() {
                return;
            }
            context.counters.add(Event::RecordAdopted);
        }
        self.links[link].unreported = more_after;
        self.ask_for_report(context, link);
        self.queue.stir();
    }
}
