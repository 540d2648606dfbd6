//! Hands each message to the part that serves it.

use super::{Caller, Context, Event, Post, Services};
use crate::codec;
use crate::hash::checksum;
use crate::ids::{KeyId, NodeId, RequestId};
use crate::repair::Activity;
use crate::storage::{ChunkInfo, Storage};
use crate::wire::{Chunks, Header, Membership, Message, Refusal, Reply, Request};
use std::net::SocketAddrV4;
use std::ops::ControlFlow;

/// A list of damage ends once it is this long.
const DAMAGE_BYTES: usize = 8 << 10;

impl<S: Storage> Services<S> {
    pub(super) fn handle(
        &mut self,
        context: &mut Context<S, impl Post>,
        from: SocketAddrV4,
        header: &Header,
        message: Message,
    ) {
        let &Header { lane, key, epoch, session, node, .. } = header;
        let Some(replica) = self.replicas.get_mut(usize::from(lane.0)) else {
            return context.counters.add(Event::Malformed);
        };
        let is_current = epoch == context.map.epoch();
        let caller = |call| Caller::new(RequestId { session, call }, from, lane, key);
        match message {
            Message::Request(call, request) => {
                self.serve(context, &caller(call), is_current, request)
            }
            Message::Frame { call, index, bytes } => {
                self.target.frame(context, &caller(call), index, bytes);
            }
            Message::Reply(..) | Message::Fragment(_) => context.counters.add(Event::Malformed),
            _ if key != KeyId::NODES => context.counters.add(Event::Unauthenticated),
            Message::Membership(Membership::Load(loads)) => self.briefing.hear_load(loads),
            Message::Membership(Membership::Measure(span)) => {
                self.cutter.measure(node, span);
                self.background_due = context.now;
            }
            Message::Membership(Membership::Measured(span, cut)) => {
                self.auctioneer.measured(context, self.membership.now(), (span, cut));
            }
            Message::Membership(message) => {
                // The sender may be newer than this node's map.
                if self.membership.handle(context, node, epoch, message) {
                    self.errands.initiator.refresh(context.now, Some((from, epoch)));
                }
            }
            _ if !is_current || !context.tenure.is_admitted => {}
            Message::Peer(partition, message) => {
                replica.handle_peer(context, node, partition, message)
            }
            Message::Records(message) => {
                self.repair.handle(context, (node, lane), &self.replicas, message);
                self.background_due = context.now;
            }
            Message::Chunks(message) => {
                self.handle_chunks(context, node, message);
                self.background_due = context.now;
            }
        }
    }

    fn handle_chunks(
        &mut self,
        context: &mut Context<S, impl Post>,
        from: NodeId,
        message: Chunks,
    ) {
        let Self { repair, collector, .. } = self;
        match message {
            Chunks::Survey(slot) => {
                let activity = Activity {
                    arriving: self.target.arriving(),
                    backlog: repair.replicator.backlog(),
                    is_marking: collector.marks.is_marking(),
                    is_sweeping: collector.marks.is_sweeping(),
                };
                repair.census.answer(context, from, slot, activity);
            }
            Chunks::Surveyed(answer) => {
                repair.survey.answered(context, (from, self.membership.now()), answer);
            }
            Chunks::Replicate(id, target) => repair.replicator.push(id, target),
            Chunks::Trim(serial, id) => repair.census.trim(context, serial, &id),
            Chunks::Mark(serial, ids) => {
                collector.marks.mark(context.storage, ids);
                context.tell(from, Chunks::Marked(serial));
            }
            Chunks::Marked(serial) => collector.marker.acknowledged(context.map, from, serial),
        }
    }

    /// Serves what needs no particular map.
    fn serve(
        &mut self,
        context: &mut Context<S, impl Post>,
        caller: &Caller,
        is_current: bool,
        request: Request,
    ) {
        let coordinator = &mut self.collector.coordinator;
        let leads = || self.membership.leadership(context.map).is_some();
        match request {
            // A node that has yet to join, or has been removed, has no map that is worth having.
            Request::Map(_)
                if context.map.epoch().0 == 0 || context.map.node(context.me).is_none() => {}
            Request::Map(offset) => {
                let (map, checksum) = self.encoded_map.get_or_insert_with(|| {
                    let bytes = context.map.encode();
                    let checksum = checksum(&bytes);
                    (bytes, checksum)
                });
                context.post.reply(caller, Reply::part(map, *checksum, offset));
            }
            Request::Status => {
                let status = self.status(context.now, context.map, context.tenure, context.storage);
                context.post.reply(caller, Reply::Status(status));
            }
            Request::Damage => {
                let mut items = Vec::new();
                context.storage.damage(&mut |damage| {
                    codec::append(&damage, &mut items);
                    if items.len() < DAMAGE_BYTES {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(())
                    }
                });
                context.post.reply(caller, Reply::Damage(&items));
            }
            Request::Ping => context.post.reply(caller, Reply::Noted),
            Request::Holding(declared) => {
                coordinator.holding(self.membership.now(), caller.request.session, declared);
                context.post.reply(caller, Reply::Noted);
            }
            Request::Collect(after) if leads() => coordinator.collect(context, caller, after),
            Request::Scrub(after) if leads() => coordinator.scrub(context, caller, after),
            Request::Switches(offset) if leads() => self.briefing.serve(context, caller, offset),
            Request::Collect(_) | Request::Scrub(_) | Request::Switches(_) => {}
            Request::Recover(node) => {
                self.membership.recover(node);
                context.post.reply(caller, Reply::Scheduled(context.map.epoch()));
            }
            _ if !is_current => context.refuse(caller, Refusal::WrongEpoch),
            Request::Change(change) if self.membership.leadership_of(context.map).is_some() => {
                self.auctioneer.change(context, caller, change);
            }
            Request::Change(_) => {}
            _ if !context.tenure.is_admitted => {
                context.refuse(caller, Refusal::NoLease(context.me))
            }
            Request::Hold(references) => {
                let term = self.membership.leadership_of(context.map);
                coordinator.hold(context, (&mut self.collector.marker, term), caller, references);
                self.background_due = context.now;
            }
            request => self.serve_data(context, caller, request),
        }
    }

    fn serve_data(
        &mut self,
        context: &mut Context<S, impl Post>,
        caller: &Caller,
        request: Request,
    ) {
        if caller.route.key != KeyId::ERRANDS {
            self.repair.pace.yield_to_client(context.now);
            if let Request::Offer { chunk: ChunkInfo { id, .. }, .. } | Request::Probe(id, _) =
                &request
            {
                self.collector.marks.pin(context, id);
            }
        }
        let replica = &mut self.replicas[usize::from(caller.route.lane.0)];
        match request {
            Request::Write { key, condition, value } => {
                replica.write(context, caller, key, condition, value);
            }
            Request::Read(key) => {
                if context.map.settings().rings.is_some() {
                    self.briefing.count_get(*caller.route.to.ip());
                }
                replica.read(context, caller, key);
            }
            Request::List(query) => replica.list(context, caller, query),
            Request::Offer { chunk, earliest, turns } => {
                self.target.offer(context, caller, chunk, earliest, turns)
            }
            Request::Seek(id, earliest) => self.target.seek(context, caller, &id, earliest),
            Request::Accept(winners) => self.target.accept(context, caller, &winners),
            Request::Probe(id, frames) => self.target.probe(context, caller, &id, frames),
            Request::Pull(frames, gaps) => self.target.pull(context, caller, frames, &gaps),
            _ => context.refuse(caller, Refusal::Invalid),
        }
    }
}
