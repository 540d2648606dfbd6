//! A target sends a chunk: bid, read, then frames as far as the initiator has room for them.

use super::{Stage, Target, index_of};
use crate::hash::ChunkId;
use crate::node::{Caller, Context, Event, Post};
use crate::replicast::frames::{self, Next, Outgoing, frame_count};
use crate::storage::{Storage, StoreError, Token};
use crate::time::Instant;
use crate::wire::{Gaps, Offset, Refusal, Reply};

impl<Buffer: AsRef<[u8]> + AsMut<[u8]>> Target<Buffer> {
    pub(crate) fn seek(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        caller: &Caller,
        id: &ChunkId,
        earliest: Offset,
    ) {
        if !self.open_negotiation(context, caller, id) {
            return;
        }
        match context.storage.chunk(id) {
            Some(chunk) => {
                self.bid(context, caller, chunk, earliest.into(), 1, Stage::Reading { credit: 0 });
            }
            None => context.post.reply(caller, Reply::Absent),
        }
    }

    pub(crate) fn pull(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        caller: &Caller,
        up_to: u16,
        gaps: &Gaps,
    ) {
        match self.find(context.now, caller).filter(|&index| !self.transfers[index].is_put()) {
            Some(index) => _ = self.grant(context, index, up_to, gaps),
            None => context.refuse(caller, Refusal::NoReservation),
        }
    }

    pub(crate) fn read(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        token: Token,
        result: Result<Buffer, StoreError>,
    ) {
        let index = index_of(token);
        let transfer = &mut self.transfers[index];
        match (result, &transfer.stage) {
            (Ok(buffer), &Stage::Reading { credit }) => {
                context.counters.add(Event::ChunkRead);
                transfer.stage = Stage::Sending { credit, buffer, frames: Outgoing::default() };
                self.senders.push(index);
                if self.is_wanted(index) {
                    return;
                }
            }
            (Ok(buffer), _) => context.storage.release(buffer),
            (Err(error), _) => context.report(&transfer.caller, error),
        }
        self.remove(context.storage, index);
    }

    /// Answers with the frames that have been sent, so that the initiator can tell lost ones from
    /// late ones.
    pub(super) fn probe_get(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        index: usize,
        up_to: u16,
    ) {
        if self.grant(context, index, up_to, &Gaps::new()) {
            let transfer = &self.transfers[index];
            let sent = match &transfer.stage {
                Stage::Sending { frames, .. } if !frames.has_repairs() => frames.sent,
                _ => 0,
            };
            context.post.reply(&transfer.caller, Reply::Receipt(sent, Gaps::new()));
        }
    }

    pub(super) fn start_read(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        index: usize,
    ) -> bool {
        let transfer = &self.transfers[index];
        let started = context.storage.read_chunk(&transfer.chunk.id, Token(index as u64));
        if let Err(error) = started {
            context.report(&transfer.caller, error);
            self.remove(context.storage, index);
        }
        started.is_ok()
    }

    /// Sends what is due and allowed, and returns when more will be.
    pub(super) fn send_frames<S>(&mut self, context: &mut Context<S, impl Post>) -> Instant {
        let (now, mut deadline) = (context.now, Instant::NEVER);
        for &index in &self.senders {
            let transfer = &mut self.transfers[index];
            let Stage::Sending { credit, buffer, frames } = &mut transfer.stage else { continue };
            if let Some(start) = transfer.start.filter(|&start| start > now) {
                deadline = deadline.min(start);
                continue;
            }
            while let Some(next) = frames.peek(*credit) {
                if let Some(until) = self.pacer.pause(now, self.link_rate) {
                    return until;
                }
                let (Next::Fresh(frame) | Next::Repair(_, frame)) = next;
                let bytes = frames::frame(buffer.as_ref(), self.frame_bytes, frame);
                if !context.post.frame(&transfer.caller, frame, bytes) {
                    return now + self.link_rate.time_for(self.frame_bytes as u64);
                }
                if matches!(next, Next::Repair(..)) {
                    context.counters.add(Event::FrameRepaired);
                }
                self.pacer.sent(now, self.link_rate, bytes.len());
                frames.advance();
            }
        }
        deadline
    }

    /// Returns false if the transfer has ended.
    fn grant(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        index: usize,
        up_to: u16,
        gaps: &Gaps,
    ) -> bool {
        let transfer = &mut self.transfers[index];
        let up_to = up_to.min(frame_count(transfer.chunk.length as usize, self.frame_bytes));
        if let Stage::Reading { credit } | Stage::Sending { credit, .. } = &mut transfer.stage {
            *credit = up_to.max(*credit);
        }
        if let Stage::Sending { frames, .. } = &mut transfer.stage {
            frames.nack(0, gaps);
        }
        self.presume_win(context, index)
    }
}
