//! The transfer of a chunk to the targets that won it: one multicast (Replicast-M) if they have a
//! rendezvous group, else unicasts in consecutive windows (Replicast-H). Repairs are unicast.

use super::laggards::Batch;
use super::negotiation::{Budget, Negotiation, TRANSFER_PATIENCE, Venue};
use super::network::Io;
use crate::hash::ChunkId;
use crate::ids::NodeId;
use crate::limits::MEMBERS_MAX;
use crate::map::Mask;
use crate::replicast::frames::{self, Next, Outgoing, frame_count};
use crate::replicast::selection::Choice;
use crate::storage::ChunkInfo;
use crate::time::{Duration, Instant};
use crate::wire::{self, Gaps, Message, Request, Route, Sink};
use arrayvec::ArrayVec;

/// One transmission of the chunk.
struct Stream {
    receivers: Mask,
    start: Instant,
    frames: Outgoing,
    /// When its latest fresh frame went.
    last_sent: Instant,
    /// It goes to a laggard.
    is_apart: bool,
    /// What the laggard has yet to account for.
    batch: Option<Batch>,
}

impl Stream {
    fn new(member: usize, start: Instant, is_apart: bool) -> Self {
        let (frames, last_sent, batch) = Default::default();
        Self { receivers: 1 << member, start, frames, last_sent, is_apart, batch }
    }

    /// Sends repairs, and fresh frames below `limit`, as far as the pace and the sink allow.
    /// Returns when it could go on.
    fn send(&mut self, io: &mut Io<impl Sink>, venue: Venue, chunk: &[u8], limit: u16) -> Instant {
        let Venue { group, lane } = venue;
        let (rate, frame_bytes) =
            (io.map.settings().link_rate, wire::frame_bytes(io.map.settings().mtu));
        while let Some(next) = self.frames.peek(limit) {
            let stalled =
                (io.sink.bulk_room() == 0).then(|| io.now + rate.time_for(frame_bytes as u64));
            let early = (io.now < self.start).then_some(self.start);
            if let Some(until) = early.or(io.network.pacer.pause(io.now, rate)).or(stalled) {
                return until;
            }
            let (mask, index) = match next {
                Next::Fresh(index) => {
                    self.last_sent = io.now;
                    (self.receivers, index)
                }
                Next::Repair(member, index) => (1 << member, index),
            };
            // Accepts and probes must not fall behind the frames that follow them.
            io.network.outbox.flush(io.sink);
            let bytes = frames::frame(chunk, frame_bytes, index);
            let frame = Message::Frame { call: io.head.call, index, bytes };
            for route in Route::to_members(io.map, group, mask, lane, io.network.key) {
                io.network.outbox.send_alone(io.sink, route, &frame);
            }
            io.network.pacer.sent(io.now, rate, bytes.len());
            self.frames.advance();
            io.expect_answer();
        }
        Instant::NEVER
    }
}

pub(super) struct Rendezvous {
    streams: ArrayVec<Stream, MEMBERS_MAX>,
    count: u16,
    /// The targets that have neither acknowledged nor dropped out.
    awaited: Mask,
    /// With any-k completion, this many of the slowest targets don't hold the others back.
    stragglers: usize,
    /// For each member, the frames that it has accounted for, and when it was last heard.
    progress: [(u16, Instant); MEMBERS_MAX],
    /// The least time that the last frame has taken to a target and back.
    least_lag: Duration,
}

impl Rendezvous {
    /// Tells the group who has won. `length` is the time of one transmission.
    pub(super) fn accept(
        io: &mut Io<impl Sink>,
        chunk: &ChunkInfo,
        round: &Negotiation,
        choice: Choice,
        length: Duration,
    ) -> Self {
        let venue @ Venue { group, .. } = Venue::of(io.map, &chunk.id);
        let stragglers = io.map.copies_in(group).saturating_sub(io.map.chunk_acks(group));
        let lags = |&(_, node): &(usize, NodeId)| io.network.laggards.batch_bytes(node).is_some();
        let laggards = group.select(choice.targets).filter(lags).take(stragglers);
        let apart: Mask = laggards.fold(0, |mask, (member, _)| mask | 1 << member);
        let is_multicast = io.map.multicast_address(group, choice.targets & !apart).is_some();
        let opens = |member: usize| round.bids[member].map_or(choice.start, |bid| bid.start);
        let mut order: ArrayVec<_, MEMBERS_MAX> = group.select(choice.targets).collect();
        order.sort_unstable_by_key(|&(member, _)| (apart >> member & 1, opens(member), member));

        let (mut streams, mut winners) = (ArrayVec::<Stream, _>::new(), ArrayVec::new());
        let mut free = round.asked + choice.start.into();
        for (member, node) in order {
            let is_apart = apart >> member & 1 == 1;
            let start = match streams.last_mut() {
                Some(stream) if is_multicast && !is_apart => {
                    stream.receivers |= 1 << member;
                    stream.start
                }
                _ => {
                    let start = free.max(round.asked + opens(member).into());
                    streams.push(Stream::new(member, start, is_apart));
                    start
                }
            };
            free = if is_apart { free } else { start + length };
            winners.push((node, (start - round.asked).into()));
        }
        venue.ask_all(io, Request::Accept(winners));
        io.expect_answer();
        io.note_progress();
        Self {
            streams,
            count: frame_count(chunk.length as usize, wire::frame_bytes(io.map.settings().mtu)),
            awaited: choice.targets,
            stragglers: stragglers - apart.count_ones() as usize,
            progress: [(0, io.now); _],
            least_lag: Duration::MAX,
        }
    }

    pub(super) fn targets(&self) -> Mask {
        self.streams.iter().fold(0, |mask, stream| mask | stream.receivers)
    }

    pub(super) fn awaited(&self) -> Mask {
        self.awaited
    }

    pub(super) fn awaits(&self, member: usize) -> bool {
        self.awaited >> member & 1 == 1
    }

    /// Stops waiting for a target.
    pub(super) fn finish(&mut self, member: usize) {
        self.awaited &= !(1 << member);
        self.progress[member].0 = self.count;
    }

    /// The frames that are sent and not accounted for.
    pub(super) fn frames_in_flight(&self) -> usize {
        let in_flight = |stream: &Stream| {
            let receivers = (0..MEMBERS_MAX).filter(|member| stream.receivers >> member & 1 == 1);
            let mut seen: ArrayVec<u16, MEMBERS_MAX> =
                receivers.map(|it| self.progress[it].0).collect();
            seen.sort_unstable();
            usize::from(
                stream.frames.sent.saturating_sub(seen[self.stragglers.min(seen.len() - 1)]),
            )
        };
        self.streams.iter().filter(|it| !it.is_apart).map(in_flight).sum()
    }

    pub(super) fn receipt(
        &mut self,
        io: &mut Io<impl Sink>,
        (member, node): (usize, NodeId),
        seen: u16,
        gaps: &Gaps,
    ) {
        let (known, heard) = &mut self.progress[member];
        let is_news = seen > *known;
        (*known, *heard) = (seen.max(*known), io.now);
        if is_news {
            io.note_progress();
        }
        let Some(stream) = self.streams.iter_mut().find(|it| it.receivers >> member & 1 == 1)
        else {
            return;
        };
        stream.frames.nack(member, gaps);
        if let Some(batch) = stream.batch.take_if(|_| seen >= stream.frames.sent) {
            io.network.laggards.adapt(io.now, node, batch, io.map.settings().link_rate);
        } else if is_news && seen == self.count && self.stragglers > 0 {
            let lag = io.now - stream.last_sent;
            io.network.laggards.judge(io.now, node, lag, self.least_lag);
            self.least_lag = self.least_lag.min(lag);
        }
    }

    /// Asks the awaited targets what they lack. Returns one that it has given up for its silence.
    pub(super) fn probe(&mut self, io: &mut Io<impl Sink>, id: &ChunkId) -> Option<NodeId> {
        let Venue { group, lane } = Venue::of(io.map, id);
        let mut lost = None;
        for (member, node) in group.select(self.awaited) {
            if io.now - self.progress[member].1 > TRANSFER_PATIENCE {
                self.finish(member);
                io.network.suspects.insert(node);
                lost = Some(node);
            }
        }
        for stream in self.streams.iter().filter(|stream| !stream.frames.has_repairs()) {
            let probe = Request::Probe(*id, stream.frames.sent);
            io.ask_members(group, stream.receivers & self.awaited, lane, probe);
        }
        lost
    }

    /// Sends the frames that are due, as far as the window, the pace and the sink allow.
    pub(super) fn send(
        &mut self,
        io: &mut Io<impl Sink>,
        id: &ChunkId,
        chunk: &[u8],
        budget: &mut Budget,
    ) {
        let venue @ Venue { group, lane } = Venue::of(io.map, id);
        let (rate, frame_bytes) =
            (io.map.settings().link_rate, wire::frame_bytes(io.map.settings().mtu));
        for stream in self.streams.iter_mut().filter(|it| it.receivers & self.awaited != 0) {
            let before = stream.frames.sent;
            let unsent = usize::from(self.count - before);
            let node = group.members[stream.receivers.trailing_zeros() as usize];
            let batch_bytes = io.network.laggards.batch_bytes(node).filter(|_| stream.is_apart);
            stream.is_apart = batch_bytes.is_some();
            let room = match batch_bytes {
                None => budget.free_frames,
                Some(_) if stream.batch.is_some() || budget.occupied.contains(&node) => 0,
                Some(bytes) => usize::try_from(bytes).map_or(1, |it| (it / frame_bytes).max(1)),
            };
            let limit = before + u16::try_from(room.min(unsent)).expect("at most the count");
            budget.wake = budget.wake.min(stream.send(io, venue, chunk, limit));
            let sent = usize::from(stream.frames.sent - before);
            if !stream.is_apart {
                budget.free_frames -= sent;
                budget.ahead += rate.time_for(((unsent - sent) * frame_bytes) as u64);
            } else if unsent > 0 {
                budget.occupied.push(node);
                if sent > 0 {
                    stream.batch = Some(Batch { sent: io.now, bytes: (sent * frame_bytes) as u64 });
                    io.ask(node, lane, Request::Probe(*id, stream.frames.sent));
                }
            }
        }
    }
}
