//! Replaces what the store has found damaged, one piece at a time, from other nodes.

use super::pace::Pace;
use crate::hash::{OwnedKey, RecordKey};
use crate::ids::{NodeId, Version};
use crate::initiator::{Answer, Operation};
use crate::node::{Context, Errands, Event, Job, Post};
use crate::storage::{ChunkInfo, Content, Damage, Fact, Storage};
use crate::time::{Duration, Instant, Resend};
use crate::wire::Records;
use std::ops::ControlFlow;

const RESEND_AFTER: Duration = Duration::from_millis(20);
/// The tries at asking for a record.
const TRIES: u32 = 8;
/// What could not be mended is tried again after this, or when the map changes.
const REST: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Mender {
    attempt: Option<Attempt>,
    /// So many at the head of the store's list could not be mended.
    failures: u64,
    /// When to start again from the head, once the whole list has been tried.
    rests_until: Option<Instant>,
}

enum Attempt {
    Record { key: OwnedKey, version: Version, holders: Vec<NodeId>, resend: Resend },
    Fetching(ChunkInfo),
    Writing(ChunkInfo),
}

impl Mender {
    pub(super) fn adopt(&mut self) {
        self.attempt.take_if(|it| !matches!(it, Attempt::Writing(_)));
        (self.failures, self.rests_until) = (0, None);
    }

    pub(super) fn is_mending(&self, damaged: u64) -> bool {
        damaged > self.failures
    }

    pub(super) fn poll(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        pace: &mut Pace,
        errands: &mut Errands,
    ) -> Instant {
        let now = context.now;
        if self.attempt.is_none() {
            let damaged = context.storage.usage().damaged;
            if damaged < self.failures || self.rests_until.is_some_and(|until| now >= until) {
                (self.failures, self.rests_until) = (0, None);
            }
            if damaged == self.failures {
                self.rests_until = self.rests_until.or((damaged > 0).then_some(now + REST));
                return Instant::NEVER;
            }
            if let Some(until) = pace.pause(now) {
                return until;
            }
            self.begin(context, pace, errands);
        }
        let Some(Attempt::Record { key, holders, resend, .. }) = &mut self.attempt else {
            return Instant::NEVER;
        };
        if holders.is_empty() || resend.tries == TRIES {
            self.end(false);
            return now;
        }
        if now >= resend.at {
            resend.back_off(now);
            let (address, want) = (key.view().address(), Records::Want(key.view()));
            holders.iter().for_each(|&node| context.tell_owner(node, address, want.clone()));
        }
        resend.at
    }

    fn begin(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        pace: &mut Pace,
        errands: &mut Errands,
    ) {
        let (mut next, mut passed) = (None, 0);
        context.storage.damage(&mut |damage| {
            passed += 1;
            next = (passed > self.failures).then_some(damage);
            if next.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        self.attempt = next.map(|damage| match damage {
            Damage::Record { bucket, name, version } => {
                let (key, map) = (OwnedKey { bucket, name }, context.map);
                let seats = map.view(map.partition(key.view().address())).seats.iter();
                let others = seats
                    .filter(|it| it.is_complete && it.node != context.me && map.is_up(it.node));
                let resend = Resend::at_once(context.now, RESEND_AFTER);
                Attempt::Record {
                    key,
                    version,
                    holders: others.map(|it| it.node).collect(),
                    resend,
                }
            }
            Damage::Chunk(chunk) => {
                pace.spend(context.now, chunk.length.into(), false);
                errands.start(context.now, Job::Mend, 0, Operation::GetChunk(None, chunk.id));
                Attempt::Fetching(chunk)
            }
        });
    }

    pub(super) fn copied(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        pace: &mut Pace,
        from: NodeId,
        copied: RecordKey,
        write: Option<(Version, Content)>,
    ) {
        let Some(Attempt::Record { key, version, holders, .. }) = &mut self.attempt else { return };
        if key.view() != copied {
            return;
        }
        // The key may have been deleted since, and its tombstone dropped.
        if context.storage.record(copied.address(), copied).is_none_or(|it| it.version != *version)
        {
            return self.end(true);
        }
        match write {
            Some((it, content @ Content::Value(value))) if it == *version => {
                if context.storage.learn(&Fact::Record(copied, it, content)).is_ok() {
                    context.counters.add(Event::RecordMended);
                    pace.repaired_bytes += value.len() as u64;
                    self.end(true);
                }
            }
            _ => holders.retain(|&node| node != from),
        }
    }

    pub(crate) fn fetched(&mut self, storage: &mut impl Storage, answer: Option<Answer>) {
        let Some(Attempt::Fetching(chunk)) = self.attempt else { return };
        match answer {
            Some(Answer::Chunk(bytes)) if bytes.len() == chunk.length as usize => {
                // Without a buffer, the same chunk is next again.
                self.attempt = storage.chunk_buffer(chunk.length).map(|mut buffer| {
                    buffer.as_mut().copy_from_slice(&bytes);
                    storage.write_chunk(chunk, buffer, Job::Mend.token(0));
                    Attempt::Writing(chunk)
                });
            }
            _ => self.end(false),
        }
    }

    pub(crate) fn written<S, P>(
        &mut self,
        context: &mut Context<S, P>,
        pace: &mut Pace,
        is_stored: bool,
    ) {
        if let (Some(Attempt::Writing(chunk)), true) = (&self.attempt, is_stored) {
            context.counters.add(Event::ChunkMended);
            pace.repaired_bytes += u64::from(chunk.length);
        }
        self.end(is_stored);
    }

    fn end(&mut self, is_mended: bool) {
        self.attempt = None;
        self.failures += u64::from(!is_mended);
    }
}
