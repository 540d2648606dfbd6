//! Hands each message to the part that serves it.

use super::upkeep::{DAMAGE_BYTES, damage};
use super::{Caller, Context, Event, Post, Services};
use crate::hash::checksum;
use crate::ids::{KeyId, Lane, NodeId, RequestId};
use crate::repair::Activity;
use crate::storage::{ChunkInfo, Storage, WARM_MAX};
use crate::wire::{Chunks, Header, Inbox, Membership, Message, Refusal, Reply, Request};
use arrayvec::ArrayVec;
use std::net::SocketAddrV4;

impl<S: Storage> Services<S> {
    /// Serves the gets that `body` starts with, a batch at a time, so that their waits for memory
    /// overlap. Any that it leaves go the way of other messages.
    pub(super) fn serve_gets(
        &mut self,
        context: &mut Context<S, impl Post>,
        from: SocketAddrV4,
        &Header { lane, key: key_id, epoch, session, node, .. }: &Header,
        body: &mut &[u8],
    ) {
        let is_served =
            node == NodeId(0) && epoch == context.map.epoch() && context.tenure.is_admitted;
        let replica = self.replicas.get_mut(self.crew.core.rank(lane));
        let Some(replica) = replica.filter(|it| is_served && it.lane() == lane) else { return };
        while let Some(first) = Inbox::take_get(body) {
            let rest = std::iter::from_fn(|| Inbox::take_get(body));
            let gets: ArrayVec<_, WARM_MAX> =
                [first].into_iter().chain(rest).take(WARM_MAX).collect();
            let addresses: ArrayVec<_, WARM_MAX> = gets.iter().map(|it| it.1).collect();
            if gets.len() > 1 {
                context.storage.warm(&addresses);
            }
            self.repair.pace.yield_to_client(context.now);
            for &(call, address, key) in &gets {
                self.briefing.count_get(context.map, *from.ip());
                let caller = Caller::new(RequestId { session, call }, from, lane, key_id);
                replica.read_at(context, &caller, address, key);
            }
        }
    }

    pub(super) fn handle(
        &mut self,
        context: &mut Context<S, impl Post>,
        from: SocketAddrV4,
        header: &Header,
        message: Message,
    ) {
        let &Header { lane, key, epoch, session, node, .. } = header;
        let replica = self.replicas.get_mut(self.crew.core.rank(lane));
        let Some(replica) = replica.filter(|it| it.lane() == lane) else {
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
            Message::Membership(message) => self.handle_membership(context, from, header, message),
            _ if !is_current || !context.tenure.is_admitted => {}
            Message::Peer(partition, message) => {
                replica.handle_peer(context, node, partition, message)
            }
            Message::Records(message) => {
                self.repair.handle(context, node, replica, message);
                self.background_due = context.now;
            }
            Message::Chunks(message) => {
                self.handle_chunks(context, (node, lane), message);
                self.background_due = context.now;
            }
        }
    }

    fn handle_membership(
        &mut self,
        context: &mut Context<S, impl Post>,
        from: SocketAddrV4,
        &Header { epoch, node, .. }: &Header,
        message: Membership,
    ) {
        let Some(chief) = &mut self.chief else { return };
        match message {
            Membership::Load(loads) => self.briefing.hear_load(loads),
            Membership::Measure(span) => {
                chief.cutter.measure(node, span);
                self.background_due = context.now;
            }
            Membership::Measured(span, cut) => {
                chief.auctioneer.measured(context, chief.membership.now(), (span, cut));
            }
            // The sender may be newer than this node's map.
            message => {
                if chief.membership.handle(context, node, epoch, message) {
                    self.errands.initiator.refresh(context.now, Some((from, epoch)));
                }
            }
        }
    }

    fn handle_chunks(
        &mut self,
        context: &mut Context<S, impl Post>,
        (from, lane): (NodeId, Lane),
        message: Chunks,
    ) {
        let Self { repair, collector, .. } = self;
        match message {
            Chunks::Survey(slot) => {
                self.crew.set_live_bytes(context.storage.usage().live_bytes);
                let activity = Activity {
                    fill: self.crew.fill(),
                    arriving: self.target.arriving(),
                    backlog: repair.replicator.backlog(),
                    is_marking: collector.marks.is_marking(),
                    is_sweeping: collector.marks.is_sweeping(),
                };
                repair.census.answer(context, from, (slot, lane), activity);
            }
            Chunks::Surveyed(answer) => {
                let Some(chief) = &mut self.chief else { return };
                chief.survey.answered(context, (from, chief.membership.now()), answer);
            }
            Chunks::Replicate(id, target) => repair.replicator.push(id, target),
            Chunks::Trim(serial, id) => repair.census.trim(context, serial, &id),
            Chunks::Mark(serial, home, ids) => {
                collector.marks.mark(context.storage, ids);
                context.post.tell(from, home, Chunks::Marked(serial).into());
            }
            Chunks::Marked(serial) => collector.marker.acknowledged(context.map, from, serial),
        }
    }

    fn serve(
        &mut self,
        context: &mut Context<S, impl Post>,
        caller: &Caller,
        is_current: bool,
        request: Request,
    ) {
        use Request::*;
        match request {
            Write { .. }
            | Read(..)
            | List(_)
            | Offer { .. }
            | Seek(..)
            | Accept(_)
            | Probe(..)
            | Pull(..) => match () {
                _ if !is_current => context.refuse(caller, Refusal::WrongEpoch),
                _ if !context.tenure.is_admitted => {
                    context.refuse(caller, Refusal::NoLease(context.me))
                }
                _ => self.serve_data(context, caller, request),
            },
            _ => self.serve_node(context, caller, is_current, request),
        }
    }

    /// Serves what is asked of the node as a whole, which is for its first core.
    fn serve_node(
        &mut self,
        context: &mut Context<S, impl Post>,
        caller: &Caller,
        is_current: bool,
        request: Request,
    ) {
        let Some(chief) = &mut self.chief else { return context.refuse(caller, Refusal::Invalid) };
        let (membership, coordinator) = (&mut chief.membership, &mut chief.coordinator);
        let leads = || membership.leadership(context.map).is_some();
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
                context.post.reply(caller, Reply::Status(status.into()));
            }
            Request::Damage => {
                let mut items = damage(context.storage);
                for (report, _) in &chief.reports {
                    items.extend(if items.len() < DAMAGE_BYTES { &report.damage[..] } else { &[] });
                }
                context.post.reply(caller, Reply::Damage(&items));
            }
            Request::Ping => context.post.reply(caller, Reply::Noted),
            Request::Holding(declared) => {
                coordinator.holding(membership.now(), caller.request.session, declared);
                context.post.reply(caller, Reply::Noted);
            }
            Request::Collect(after) if leads() => coordinator.collect(context, caller, after),
            Request::Scrub(after) if leads() => coordinator.scrub(context, caller, after),
            Request::Switches(offset) if leads() => self.briefing.serve(context, caller, offset),
            Request::Recover(node) => {
                membership.recover(node);
                context.post.reply(caller, Reply::Scheduled(context.map.epoch()));
            }
            Request::Change(_) | Request::Hold(_) if !is_current => {
                context.refuse(caller, Refusal::WrongEpoch)
            }
            Request::Change(change) if membership.leadership_of(context.map).is_some() => {
                chief.auctioneer.change(context, caller, change);
            }
            Request::Hold(_) if !context.tenure.is_admitted => {
                context.refuse(caller, Refusal::NoLease(context.me))
            }
            Request::Hold(references) => {
                let term = membership.leadership_of(context.map);
                coordinator.hold(context, (&mut self.collector.marker, term), caller, references);
                self.background_due = context.now;
            }
            // The rest is the leader's to answer.
            _ => {}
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
        let replica = &mut self.replicas[self.crew.core.rank(caller.route.lane)];
        match request {
            Request::Write { key, condition, value } => {
                replica.write(context, caller, key, condition, value);
            }
            Request::Read(address, key) => {
                self.briefing.count_get(context.map, *caller.route.to.ip());
                replica.read_at(context, caller, address, key);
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
