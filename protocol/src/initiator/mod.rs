//! The initiator: the client's side of NICE-2PC and Replicast.
//!
//! Operations go in by [`Initiator::submit`] and datagrams by [`Initiator::handle_datagram`].
//! [`Initiator::poll`] sends what is due, and [`Initiator::poll_finished`] hands out results.

mod admission;
mod download;
mod exchange;
mod holds;
mod laggards;
mod map_fetch;
mod maps;
mod negotiation;
mod network;
mod operation;
mod rendezvous;
mod transport;
mod upload;

pub use holds::{HOLD_LEASE, HOLD_NOTICE, HoldChange, HoldId};
pub use operation::{Answer, Failure, Operation, PageRequest, Ticket};
pub use transport::{Sleep, Transport};

use crate::auth::{Addressee, Key, Keyring};
use crate::ids::{Call, Epoch, NodeId, Session};
use crate::map::ClusterMap;
use crate::retry_memory::RETENTION;
use crate::time::{Duration, Instant, Resend};
use crate::wire::{self, Header, Inbox, Message, Outbox, Refusal, Reply, Request, Sink};
use admission::{Admission, Kind};
use download::Download;
use exchange::Exchange;
use holds::{Cover, Holds};
use map_fetch::MapFetch;
use negotiation::Budget;
use network::{Head, Io, Network, Step};
use slab::Slab;
use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::sync::Arc;
use upload::Upload;

/// The longest time-out. Retries must end well before nodes forget a request.
pub const TIMEOUT_MAX: Duration = Duration::from_secs(RETENTION.as_secs() / 2);

/// What an initiator needs to know.
#[derive(Clone, Debug)]
pub struct Options {
    /// Nodes to ask for the cluster map, at their first UDP port.
    pub seeds: Vec<SocketAddrV4>,
    /// The key.
    pub key: Key,
    /// How long an operation may go without progress, up to [`TIMEOUT_MAX`].
    pub timeout: Duration,
    /// How much may arrive at once without being dropped.
    pub receive_window_bytes: usize,
}

enum Work {
    Exchange(Exchange),
    Upload(Upload),
    Download(Download),
}

impl Work {
    fn kind(&self) -> Kind {
        match self {
            Self::Exchange(exchange) if exchange.is_write() => Kind::Write,
            Self::Exchange(_) => Kind::Query,
            Self::Upload(_) => Kind::Upload,
            Self::Download(_) => Kind::Download,
        }
    }

    fn frames_in_flight(&self) -> usize {
        match self {
            Self::Exchange(_) => 0,
            Self::Upload(upload) => upload.frames_in_flight(),
            Self::Download(download) => download.frames_in_flight(),
        }
    }
}

struct Slot {
    /// `None` once the caller has its answer.
    ticket: Option<Ticket>,
    head: Head,
    work: Work,
}

/// One client's operations.
pub struct Initiator {
    inbox: Inbox,
    state: State,
}

struct State {
    first_seeds: Vec<SocketAddrV4>,
    seeds: Vec<SocketAddrV4>,
    receive_window_bytes: usize,
    network: Network,
    map: Option<Arc<ClusterMap>>,
    map_fetch: Option<MapFetch>,
    map_tickets: Vec<Ticket>,
    admission: Admission,
    slots: Slab<Slot>,
    /// The slots of chunk operations, oldest first.
    chunks: Vec<(Kind, usize)>,
    /// No slot's timer fires before this.
    next_timer: Instant,
    next_ping: Instant,
    pings: usize,
    finished: VecDeque<(Ticket, Result<Answer, Failure>)>,
}

impl Initiator {
    /// An initiator that has no map yet. `session` must be fresh and random.
    pub fn new(options: Options, session: Session) -> Self {
        let Options { seeds, key, timeout, receive_window_bytes } = options;
        let outbox = Outbox::new(Keyring::Client(key.clone()), session, NodeId(0));
        let state = State {
            first_seeds: seeds.clone(),
            seeds,
            receive_window_bytes,
            network: Network::new(outbox, key.id(), timeout.min(TIMEOUT_MAX)),
            map: None,
            map_fetch: None,
            map_tickets: Vec::new(),
            admission: Admission::new(receive_window_bytes),
            slots: Slab::new(),
            chunks: Vec::new(),
            next_timer: Instant::NEVER,
            next_ping: Instant(0),
            pings: 0,
            finished: VecDeque::new(),
        };
        Self { inbox: Inbox::new(Keyring::Client(key), Addressee::initiator(session)), state }
    }

    /// Takes an operation. It starts at the next poll that has room for it.
    pub fn submit(&mut self, now: Instant, ticket: Ticket, operation: Operation) {
        let state = &mut self.state;
        let failure = match (&state.map, operation) {
            (_, Operation::Map) => {
                state.fetch_map(now);
                return state.map_tickets.push(ticket);
            }
            (None, _) => Failure::Unreachable,
            (Some(map), operation) if !Admission::is_valid(map, &operation) => {
                Failure::Refused(Refusal::Invalid)
            }
            (Some(map), Operation::PutChunk(.., Some(hold)))
                if state.network.holds.cover(hold, map) == Cover::Lapsed =>
            {
                Failure::HoldLapsed
            }
            (Some(_), operation) => {
                if let Operation::PutChunk(chunk, _, Some(hold)) = operation {
                    state.network.holds.add(hold, chunk.id);
                }
                if state.admission.push(ticket, operation) {
                    return;
                }
                Failure::Refused(Refusal::Busy)
            }
        };
        state.finished.push_back((ticket, Err(failure)));
    }

    /// Begins, changes or ends a hold.
    pub fn hold(&mut self, now: Instant, id: HoldId, change: HoldChange) {
        self.state.network.holds.change(now, id, change);
    }

    /// Fetches the map, from a node that has shown a newer epoch if there is one.
    pub(crate) fn refresh(&mut self, now: Instant, source: Option<(SocketAddrV4, Epoch)>) {
        let fetch = self.state.fetch_map(now);
        source.into_iter().for_each(|(address, epoch)| fetch.prefer(now, address, epoch));
    }

    /// Takes `map`, and drops all operations and results without a word.
    pub(crate) fn start_over(&mut self, map: Arc<ClusterMap>) {
        let state = &mut self.state;
        state.set_map(map);
        state.admission = Admission::new(state.receive_window_bytes);
        (state.map_fetch, state.slots, state.chunks, state.finished) = Default::default();
    }

    pub(crate) fn has_finished(&self) -> bool {
        !self.state.finished.is_empty()
    }

    /// Takes the payload of a UDP datagram. One that is not authentic is dropped.
    pub fn handle_datagram(&mut self, now: Instant, datagram: &[u8], sink: &mut impl Sink) {
        let Ok((header, body)) = self.inbox.open(datagram) else { return };
        let state = &mut self.state;
        state.network.suspects.remove(&header.node);
        state.hint(now, header.node, header.epoch);
        self.inbox.deliver(&header, body, |message| state.handle(now, &header, message, sink)).ok();
    }

    /// Sends what is due. Returns when to call again, should nothing else happen first.
    pub fn poll(&mut self, now: Instant, sink: &mut impl Sink) -> Instant {
        let state = &mut self.state;
        let mut deadline = Instant::NEVER;
        if now >= state.next_timer {
            state.fire_timers(now, sink);
        }
        Kind::ALL.into_iter().for_each(|kind| state.admit(now, kind, sink));
        if !state.chunks.is_empty() {
            deadline = deadline.min(state.pump(now, Kind::Upload, sink));
            deadline = deadline.min(state.pump(now, Kind::Download, sink));
        }
        deadline = deadline.min(state.poll_map(now, sink));
        if let Some(map) = &state.map {
            deadline = deadline.min(Holds::poll(&mut state.network, now, map, sink));
        }
        state.network.outbox.flush(sink);
        if state.slots.is_empty() { deadline } else { deadline.min(state.next_timer) }
    }

    /// The next result.
    pub fn poll_finished(&mut self) -> Option<(Ticket, Result<Answer, Failure>)> {
        self.state.finished.pop_front()
    }

    /// Whether nothing is under way, not even the last copies of an any-k put.
    pub fn is_idle(&self) -> bool {
        self.state.slots.is_empty() && self.state.admission.is_empty()
    }

    /// The cluster map, once there is one.
    pub fn map(&self) -> Option<&Arc<ClusterMap>> {
        self.state.map.as_ref()
    }
}

impl State {
    fn handle<K: Sink>(&mut self, now: Instant, header: &Header, message: Message, sink: &mut K) {
        let (Message::Reply(call, _) | Message::Frame { call, .. }) = message else { return };
        let (from, index) = (header.node, usize::from(call.slot));
        let is_live = self.slots.get(index).is_some_and(|slot| slot.head.call == call);
        match message {
            Message::Reply(_, reply) if is_live => {
                if let Reply::Value(_, bytes) | Reply::Page { items: bytes, .. } = reply {
                    self.admission.answer_bytes = bytes.len();
                }
                self.step(now, index, sink, |work, io| match work {
                    Work::Exchange(exchange) => exchange.reply(io, from, reply),
                    Work::Upload(upload) => upload.reply(io, from, reply),
                    Work::Download(download) => download.reply(io, from, reply),
                });
            }
            Message::Frame { index: frame, bytes, .. } if is_live => {
                self.step(now, index, sink, |work, io| match work {
                    Work::Download(download) => download.frame(io, from, frame, bytes),
                    _ => Step::Continue,
                });
            }
            Message::Reply(_, Reply::Bid(_)) => {
                let Some(map) = &self.map else { return };
                let head =
                    &mut Head { call, deadline: now, resend: Resend::after(now, Duration::ZERO) };
                let mut io = Io { now, map, network: &mut self.network, head, sink };
                io.ask(from, header.lane, Request::Accept(Default::default()));
            }
            Message::Reply(_, Reply::Noted) => match (call.slot, &self.map) {
                (holds::DECLARE_SLOT, Some(map)) => {
                    self.network.holds.declared(now, map, call.sequence, header.epoch);
                }
                (holds::ANNOUNCE_SLOT, _) => self.network.holds.answered(),
                _ => {}
            },
            Message::Reply(_, reply) => {
                let fetch = self.map_fetch.as_mut().filter(|fetch| fetch.call == call);
                if let Some(result) = fetch.and_then(|fetch| fetch.reply(now, header.epoch, reply))
                {
                    self.end_map_fetch(now, result, sink);
                }
            }
            _ => {}
        }
    }

    /// Runs one event of the operation in slot `index`, and acts on where that leaves it.
    fn step<K: Sink>(
        &mut self,
        now: Instant,
        index: usize,
        sink: &mut K,
        event: impl FnOnce(&mut Work, &mut Io<K>) -> Step,
    ) {
        let (Some(map), Some(slot)) = (&self.map, self.slots.get_mut(index)) else { return };
        let Slot { ticket, head, work } = slot;
        let step = event(work, &mut Io { now, map, network: &mut self.network, head, sink });
        self.next_timer = self.next_timer.min(head.resend.at).min(head.deadline);
        match step {
            Step::Continue => {}
            Step::Early(answer) => self.finished.extend(ticket.take().map(|it| (it, Ok(answer)))),
            Step::End(result) => {
                self.finished.extend(ticket.take().map(|it| (it, result)));
                self.admission.release(&self.slots.remove(index).work);
                self.chunks.retain(|&(_, slot)| slot != index);
            }
        }
    }

    fn fire_timers(&mut self, now: Instant, sink: &mut impl Sink) {
        self.next_timer = Instant::NEVER;
        for index in 0..self.slots.capacity() {
            self.step(now, index, sink, |work, io| {
                if now >= io.head.deadline {
                    return Step::End(Err(match work {
                        Work::Exchange(exchange) => exchange.failure(),
                        Work::Upload(upload) => upload.failure(io.map),
                        Work::Download(download) => download.failure(io.map),
                    }));
                }
                if now < io.head.resend.at {
                    return Step::Continue;
                }
                io.head.resend.back_off(now);
                match work {
                    Work::Exchange(exchange) => exchange.send(io),
                    Work::Upload(upload) => upload.timed_out(io),
                    Work::Download(download) => download.timed_out(io),
                }
            });
        }
    }

    fn admit(&mut self, now: Instant, kind: Kind, sink: &mut impl Sink) {
        while let Some((ticket, work)) =
            self.map.as_ref().and_then(|it| self.admission.admit(it, kind))
        {
            let index = self.slots.vacant_key();
            let slot = u16::try_from(index).expect("admission bounds the slots");
            let head = Head {
                call: Call { slot, sequence: self.network.next_sequence() },
                deadline: now + self.network.timeout,
                resend: Resend::after(now, Resend::WAIT_MAX),
            };
            self.slots.insert(Slot { ticket: Some(ticket), head, work });
            if matches!(kind, Kind::Upload | Kind::Download) {
                self.chunks.push((kind, index));
            }
            self.step(now, index, sink, |work, io| match work {
                Work::Exchange(exchange) => exchange.start(io),
                _ => Step::Continue,
            });
        }
    }

    /// Shares the link among the chunks that go one way. Returns when to do so again.
    fn pump(&mut self, now: Instant, kind: Kind, sink: &mut impl Sink) -> Instant {
        let Some(settings) = self.map.as_ref().map(|map| map.settings()) else {
            return Instant::NEVER;
        };
        let window_bytes = match kind {
            Kind::Upload => settings.window_bytes as usize,
            _ => self.receive_window_bytes,
        };
        let window_frames = (window_bytes / wire::frame_bytes(settings.mtu)).max(1);
        let slots = self.chunks.iter().filter(|(it, _)| *it == kind);
        let in_flight = slots.map(|&(_, index)| self.slots[index].work.frames_in_flight()).sum();
        let free_frames = window_frames.saturating_sub(in_flight);
        let mut budget = Budget::new(window_frames, free_frames);
        for position in 0..self.chunks.len() {
            let (it, index) = self.chunks[position];
            self.step(now, index, sink, |work, io| {
                match work {
                    Work::Upload(upload) if it == kind => upload.pump(io, &mut budget),
                    Work::Download(download) if it == kind => download.pump(io, &mut budget),
                    _ => {}
                }
                Step::Continue
            });
        }
        budget.wake
    }
}
