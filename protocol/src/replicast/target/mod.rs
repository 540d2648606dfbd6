//! The target: it bids from its own link calendars, device queue and free space, and holds each
//! reservation until the transfer ends, is released, or its initiator falls silent.

mod get;
mod put;

use super::calendar::Calendar;
use super::device_load::DeviceLoad;
use super::frames::{Incoming, Outgoing, Pacer};
use crate::hash::ChunkId;
use crate::ids::{Core, KeyId, NodeId, Session};
use crate::map::Settings;
use crate::node::{Caller, Context, Event, Post};
use crate::storage::{ChunkInfo, Storage, Token};
use crate::time::{Duration, Instant, Rate};
use crate::wire::{self, Bid, Offset, Refusal, Reply};
use rustc_hash::FxHashMap;
use slab::Slab;

/// The most transfers, won or only bid for.
const TRANSFERS_MAX: usize = 1024;
/// A bid is wider than needed by this share of a transfer, so that bids can overlap.
const BID_SLACK_PERCENT: u32 = 40;
/// A target that can't start within this is busy, and doesn't bid.
const HORIZON: Duration = Duration::from_secs(2);
/// A reservation ends when its initiator has been silent this long.
const RESERVATION_LIFE: Duration = Duration::from_secs(2);
const SWEEP_EVERY: Duration = Duration::from_millis(100);

struct Transfer<Buffer> {
    caller: Caller,
    chunk: ChunkInfo,
    bid: Bid,
    /// When the request arrived, which the bid's offsets count from.
    asked: Instant,
    /// When the transfer starts, once the bid has won.
    start: Option<Instant>,
    heard: Instant,
    stage: Stage<Buffer>,
}

enum Stage<Buffer> {
    Receiving(Buffer, Incoming),
    Writing,
    /// A get that hasn't won yet, or, once it has, is being read. Frames may go up to the credit.
    Reading {
        credit: u16,
    },
    Sending {
        credit: u16,
        buffer: Buffer,
        frames: Outgoing,
    },
}

impl<Buffer> Transfer<Buffer> {
    fn is_put(&self) -> bool {
        matches!(self.stage, Stage::Receiving(..) | Stage::Writing)
    }

    /// The store has its token, so it must stay until the completion comes.
    fn is_on_device(&self) -> bool {
        match self.stage {
            Stage::Writing => true,
            Stage::Reading { .. } => self.start.is_some(),
            Stage::Receiving(..) | Stage::Sending { .. } => false,
        }
    }
}

pub(crate) struct Target<Buffer> {
    link_rate: Rate,
    /// The cores that share the link. Each books its transfers as so many times as long.
    cores: u32,
    frame_bytes: usize,
    transfers: Slab<Transfer<Buffer>>,
    /// Each initiator slot's transfer. A later request of the slot ends the earlier one.
    by_slot: FxHashMap<(Session, u16), usize>,
    inbound: Calendar,
    outbound: Calendar,
    device: DeviceLoad,
    /// The space that chunks still on their way would take.
    reserved_bytes: u64,
    /// The transfers that are sending, oldest first.
    senders: Vec<usize>,
    pacer: Pacer,
    next_sweep: Instant,
}

impl<Buffer: AsRef<[u8]> + AsMut<[u8]>> Target<Buffer> {
    pub(crate) fn new(settings: &Settings, core: Core) -> Self {
        Self {
            link_rate: settings.link_rate,
            cores: core.count.into(),
            frame_bytes: wire::frame_bytes(settings.mtu),
            transfers: Slab::new(),
            by_slot: FxHashMap::default(),
            inbound: Calendar::default(),
            outbound: Calendar::default(),
            device: DeviceLoad::new(settings.link_rate),
            reserved_bytes: 0,
            senders: Vec::new(),
            pacer: Pacer::default(),
            next_sweep: Instant(0),
        }
    }

    /// Trims the reservation if this node is among the winners, and frees it if not.
    pub(crate) fn accept(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        caller: &Caller,
        winners: &[(NodeId, Offset)],
    ) {
        let Some(index) = self.find(context.now, caller) else { return };
        match winners.iter().find(|(node, _)| *node == context.me) {
            Some(&(_, start)) => _ = self.win(context, index, start),
            None => self.abandon(context.storage, index),
        }
    }

    /// Says how far a transfer has come.
    pub(crate) fn probe(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        caller: &Caller,
        id: &ChunkId,
        frames: u16,
    ) {
        match self.find(context.now, caller) {
            Some(index) if self.transfers[index].is_put() => self.probe_put(context, index, frames),
            Some(index) => self.probe_get(context, index, frames),
            None if context.storage.chunk(id).is_some() => {
                context.post.reply(caller, Reply::Stored)
            }
            None => context.refuse(caller, Refusal::NoReservation),
        }
    }

    /// The chunks that clients have offered and that are not stored yet. Repair's don't count: it
    /// drops them when the map changes, and they would hide a missing copy from the survey.
    pub(crate) fn arriving(&self) -> impl Iterator<Item = ChunkId> + '_ {
        let puts = self.transfers.iter().map(|(_, it)| it).filter(|it| it.is_put());
        puts.filter(|it| it.caller.route.key != KeyId::ERRANDS).map(|it| it.chunk.id)
    }

    /// Sends frames and ends silent reservations. Returns when to call again.
    pub(crate) fn poll(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
    ) -> Instant {
        if self.transfers.is_empty() {
            return Instant::NEVER;
        }
        if context.now >= self.next_sweep {
            self.next_sweep = context.now + SWEEP_EVERY;
            for index in 0..self.transfers.capacity() {
                let is_stale = |it: &Transfer<Buffer>| {
                    !it.is_on_device() && it.heard + RESERVATION_LIFE <= context.now
                };
                if self.transfers.get(index).is_some_and(is_stale) {
                    context.counters.add(Event::ReservationExpired);
                    self.remove(context.storage, index);
                }
            }
        }
        self.send_frames(context).min(self.next_sweep)
    }

    /// The caller's transfer, which has thereby been heard of.
    fn find(&mut self, now: Instant, caller: &Caller) -> Option<usize> {
        let index = *self.by_slot.get(&caller.slot())?;
        let transfer = &mut self.transfers[index];
        (transfer.caller.request == caller.request).then(|| {
            transfer.heard = now;
            index
        })
    }

    /// Clears the way for a request for bids. Returns false if it is answered, or out of date.
    fn open_negotiation(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        caller: &Caller,
        id: &ChunkId,
    ) -> bool {
        let group = context.map.negotiating_groups().group(id.address());
        let lane = context.map.lane(id.address());
        if !group.members.contains(&context.me) || lane != caller.route.lane {
            context.refuse(caller, Refusal::Invalid);
            return false;
        }
        if let Some(index) = self.find(context.now, caller) {
            context.post.reply(caller, Reply::Bid(self.transfers[index].bid));
            return false;
        }
        if let Some(&index) = self.by_slot.get(&caller.slot()) {
            if self.transfers[index].caller.call() > caller.call() {
                return false;
            }
            self.abandon(context.storage, index);
        }
        true
    }

    /// Reserves the first free window from `earliest` on, and bids it.
    fn bid(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        caller: &Caller,
        chunk: ChunkInfo,
        earliest: Duration,
        turns: u8,
        stage: Stage<Buffer>,
    ) {
        let (now, usage) = (context.now, context.storage.usage());
        let is_put = matches!(stage, Stage::Receiving(..));
        self.device.forget_if_idle(now);
        let calendar = if is_put { &mut self.inbound } else { &mut self.outbound };
        let percent = 100 * u32::from(turns) + BID_SLACK_PERCENT;
        let length = self.link_rate.time_for(chunk.length.into());
        let width = length * percent / 100;
        let start = calendar.first_free(now + earliest, width);
        let arrival = if is_put { start + length } else { start };
        let device_start = arrival - now + self.device.wait(now, arrival);
        let free_percent = usage.free_bytes / (usage.capacity_bytes / 100).max(1);
        let bid = Bid {
            start: (start - now).into(),
            end: (start + width - now).into(),
            ready: device_start.into(),
            done: (device_start + self.device.time_for(chunk.length.into())).into(),
            fill: 100u8.saturating_sub(u8::try_from(free_percent).unwrap_or(100)),
            length: chunk.length,
            domain: chunk.domain,
        };
        let transfer =
            Transfer { caller: *caller, chunk, bid, asked: now, start: None, heard: now, stage };
        let index = self.transfers.insert(transfer);
        calendar.reserve(index, start, width);
        self.by_slot.insert(caller.slot(), index);
        self.reserved_bytes += if is_put { chunk.length.into() } else { 0 };
        if start - now > HORIZON || self.transfers.len() > TRANSFERS_MAX {
            self.remove(context.storage, index);
            return context.refuse(caller, Refusal::Busy);
        }
        context.counters.add(Event::BidMade);
        context.post.reply(caller, Reply::Bid(bid));
    }

    /// Notes that the bid has won. Returns false if that has ended the transfer.
    fn win(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        index: usize,
        start: Offset,
    ) -> bool {
        let transfer = &mut self.transfers[index];
        if transfer.start.is_some() {
            return true;
        }
        context.counters.add(Event::BidWon);
        let start = transfer.asked + start.into();
        transfer.start = Some(start);
        let on_link = self.link_rate.time_for(transfer.chunk.length.into());
        let length = on_link * self.cores;
        if transfer.is_put() {
            self.inbound.reserve(index, start, length);
            self.device.promise(index, start + on_link, transfer.chunk.length);
            true
        } else {
            self.outbound.reserve(index, start, length);
            self.start_read(context, index)
        }
    }

    /// Takes a message that only a winner gets as an accept that was lost.
    fn presume_win(
        &mut self,
        context: &mut Context<impl Storage<Buffer = Buffer>, impl Post>,
        index: usize,
    ) -> bool {
        self.win(context, index, self.transfers[index].bid.start)
    }

    /// Ends a transfer that its initiator no longer wants, as soon as the store is done with it.
    fn abandon(&mut self, storage: &mut impl Storage<Buffer = Buffer>, index: usize) {
        if self.transfers[index].is_on_device() {
            self.by_slot.remove(&self.transfers[index].caller.slot());
        } else {
            self.remove(storage, index);
        }
    }

    fn is_wanted(&self, index: usize) -> bool {
        self.by_slot.get(&self.transfers[index].caller.slot()) == Some(&index)
    }

    fn remove(&mut self, storage: &mut impl Storage<Buffer = Buffer>, index: usize) {
        if self.is_wanted(index) {
            self.by_slot.remove(&self.transfers[index].caller.slot());
        }
        let transfer = self.transfers.remove(index);
        let length = u64::from(transfer.chunk.length);
        if transfer.is_put() {
            self.inbound.release(index);
            self.device.release(index);
        } else {
            self.outbound.release(index);
        }
        match transfer.stage {
            Stage::Receiving(buffer, _) => {
                self.reserved_bytes -= length;
                storage.release(buffer);
            }
            Stage::Sending { buffer, .. } => {
                self.senders.retain(|&sender| sender != index);
                storage.release(buffer);
            }
            Stage::Writing | Stage::Reading { .. } => {}
        }
    }
}

fn index_of(token: Token) -> usize {
    usize::try_from(token.0).expect("it was an index")
}
