//! A target takes a chunk: bid, receive, verify, flush, acknowledge.

use super::{Stage, Target, index_of};
use crate::hash::ChunkId;
use crate::limits::MEMBERS_MAX;
use crate::node::{Caller, Context, Event, Post};
use crate::replicast::frames::{Incoming, frame_count};
use crate::storage::{ChunkInfo, Storage, StoreError, Token};
use crate::time::Duration;
use crate::wire::{Gaps, Offset, Refusal, Reply};

/// The receipts that a target sends for each window of data.
const RECEIPTS_PER_WINDOW: usize = 4;

impl<Buffer: AsRef<[u8]> + AsMut<[u8]>> Target<Buffer> {
    pub(crate) fn offer(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        caller: &Caller,
        chunk: ChunkInfo,
        earliest: Offset,
        turns: u8,
    ) {
        let chunk_bytes = context.map.settings().chunk_bytes;
        let group = context.map.negotiating_groups().group(chunk.id.address());
        let is_leaving = group.mask_of(context.me) & group.leaving != 0;
        if is_leaving || !self.open_negotiation(context, caller, &chunk.id) {
            return;
        }
        if context.storage.chunk(&chunk.id) == Some(chunk) {
            context.counters.add(Event::ChunkDeduplicated);
            return context.post.reply(caller, Reply::Stored);
        }
        if !(1..=chunk_bytes).contains(&chunk.length) || !(1..=MEMBERS_MAX).contains(&turns.into())
        {
            return context.refuse(caller, Refusal::Invalid);
        }
        match self.claim_buffer(context.storage, chunk.length) {
            Ok(buffer) => {
                let frames = Incoming::new(frame_count(chunk.length as usize, self.frame_bytes));
                let (now, length) = (context.now, u64::from(chunk.length));
                let arrival = now + earliest.into() + self.link_rate.time_for(length);
                let ahead = context.map.settings().device_queue().saturating_sub(length);
                let earliest = Duration::from(earliest) + self.device.delay(now, arrival, ahead);
                self.bid(context, caller, chunk, earliest, turns, Stage::Receiving(buffer, frames));
            }
            Err(error) => context.report(caller, error),
        }
    }

    pub(crate) fn frame(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        caller: &Caller,
        frame: u16,
        bytes: &[u8],
    ) {
        let index = self.find(context.now, caller);
        let Some(index) = index.filter(|&index| self.transfers[index].is_put()) else { return };
        self.presume_win(context, index);
        let Stage::Receiving(buffer, frames) = &mut self.transfers[index].stage else { return };
        let Some(gaps) = frames.add(buffer.as_mut(), self.frame_bytes, frame, bytes) else {
            return;
        };
        let window_frames = context.map.settings().window_bytes as usize / self.frame_bytes;
        let is_milestone = (usize::from(frame) + 1) % (window_frames / RECEIPTS_PER_WINDOW) == 0;
        if is_milestone || !gaps.is_empty() || frames.sent == frames.count() {
            send_receipt(context, caller, frames.sent, gaps);
        }
        if frames.is_complete() {
            self.store(context, index);
        }
    }

    pub(crate) fn written(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        token: Token,
        result: Result<(), StoreError>,
    ) {
        let index = index_of(token);
        let transfer = &self.transfers[index];
        self.device.write_ended(context.now, transfer.chunk.length);
        match result {
            Ok(()) => {
                context.counters.add(Event::ChunkStored);
                context.post.reply(&transfer.caller, Reply::Stored);
            }
            Err(error) => context.report(&transfer.caller, error),
        }
        self.remove(context.storage, index);
    }

    pub(super) fn probe_put(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        index: usize,
        sent: u16,
    ) {
        self.presume_win(context, index);
        let transfer = &mut self.transfers[index];
        let gaps = match &mut transfer.stage {
            Stage::Receiving(_, frames) => frames.gaps(sent),
            _ => Gaps::new(),
        };
        send_receipt(context, &transfer.caller, sent, gaps);
    }

    fn claim_buffer(
        &self,
        storage: &mut impl Storage<Buffer = Buffer>,
        length: u32,
    ) -> Result<Buffer, StoreError> {
        let usage = storage.usage();
        match usage.free_bytes.checked_sub(length.into()) {
            _ if usage.failed => Err(StoreError::Device),
            None => Err(StoreError::Full),
            Some(left) if left < self.reserved_bytes => Err(StoreError::Busy),
            Some(_) => storage.chunk_buffer(length).ok_or(StoreError::Busy),
        }
    }

    fn store(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        index: usize,
    ) {
        let transfer = &mut self.transfers[index];
        let Stage::Receiving(buffer, _) = std::mem::replace(&mut transfer.stage, Stage::Writing)
        else {
            return;
        };
        let chunk = transfer.chunk;
        self.reserved_bytes -= u64::from(chunk.length);
        if ChunkId::of(chunk.domain, buffer.as_ref()) != chunk.id {
            context.counters.add(Event::ChunkRejected);
            context.refuse(&transfer.caller, Refusal::Corrupt(context.me));
            context.storage.release(buffer);
            return self.remove(context.storage, index);
        }
        self.inbound.release(index);
        self.device.release(index);
        self.device.write_started(context.now, chunk.length);
        context.storage.write_chunk(chunk, buffer, Token(index as u64));
    }
}

fn send_receipt<S>(context: &mut Context<S, impl Post>, caller: &Caller, sent: u16, gaps: Gaps) {
    if !gaps.is_empty() {
        context.counters.add(Event::NackSent);
    }
    context.post.reply(caller, Reply::Receipt(sent, gaps));
}
