//! One core of an appliance: datagrams and store completions go in, datagrams come out.

mod context;
mod counters;

pub use context::{Caller, Context, Post};
pub use counters::{Counters, Event};

use crate::auth::{Addressee, ClusterSecret, Keyring};
use crate::hash::checksum;
use crate::ids::{KeyId, NodeId, RequestId, Session};
use crate::map::ClusterMap;
use crate::nice::Replica;
use crate::replicast::Target;
use crate::storage::{Completion, Storage};
use crate::time::Instant;
use crate::wire::{
    Fitness, Header, Inbox, Message, NodeStatus, Outbox, Refusal, Reply, Request, Route, Sink,
};
use context::Wire;
use std::net::SocketAddrV4;

/// The bytes of the cluster map in one reply.
const MAP_PART_BYTES: usize = 32 << 10;

/// A storage node.
pub struct Node<S: Storage> {
    inbox: Inbox,
    shared: Shared<S>,
    services: Services<S>,
}

/// What a [`Context`] borrows.
struct Shared<S> {
    me: NodeId,
    map: ClusterMap,
    storage: S,
    outbox: Outbox,
    counters: Counters,
}

struct Services<S: Storage> {
    /// One for each lane.
    replicas: Vec<Replica>,
    target: Target<S::Buffer>,
    encoded_map: Vec<u8>,
    map_checksum: u64,
}

impl<S: Storage> Node<S> {
    /// Starts node `me` on a recovered store. `session` must be fresh and random.
    pub fn new(
        me: NodeId,
        map: ClusterMap,
        secret: ClusterSecret,
        session: Session,
        mut storage: S,
    ) -> Self {
        let undecided = storage.take_undecided();
        let replica = |lane| Replica::new(me, lane, &map, &storage, &undecided);
        let encoded_map = map.encode();
        let services = Services {
            replicas: map.lanes().map(replica).collect(),
            target: Target::new(map.settings()),
            map_checksum: checksum(&encoded_map),
            encoded_map,
        };
        let mut outbox = Outbox::new(Keyring::Node(secret.clone()), session, me);
        outbox.adopt(&map);
        let shared = Shared { me, map, storage, outbox, counters: Counters::default() };
        Self { inbox: Inbox::new(Keyring::Node(secret), Addressee::NODES), shared, services }
    }

    /// Serves the payload of a UDP datagram. `authentic` is called before anything is answered,
    /// if the datagram proves a key.
    pub fn handle_datagram<K: Sink>(
        &mut self,
        now: Instant,
        from: SocketAddrV4,
        datagram: &[u8],
        sink: &mut K,
        authentic: impl FnOnce(&mut K),
    ) {
        let result = self.inbox.open(datagram).and_then(|(header, body)| {
            authentic(sink);
            let context = &mut self.shared.context(now, sink);
            let handle = |message: Message| self.services.handle(context, from, &header, message);
            self.inbox.deliver(&header, body, handle)
        });
        if let Err(discard) = result {
            self.shared.counters.add(discard.into());
        }
    }

    /// Acts on the store's progress and on timers, and sends all that is ready. Returns when to
    /// call again, should nothing else happen first.
    pub fn poll(&mut self, now: Instant, sink: &mut impl Sink) -> Instant {
        let context = &mut self.shared.context(now, sink);
        let Services { replicas, target, .. } = &mut self.services;
        while let Some(completion) = context.storage.poll_completion() {
            match completion {
                Completion::ChunkWritten(token, result) => target.written(context, token, result),
                Completion::ChunkRead(token, result) => target.read(context, token, result),
                Completion::RecordRead(token, result) => {
                    replicas[Replica::lane_of(token)].record_read(context, token, result);
                }
            }
        }
        let deadlines = replicas.iter_mut().map(|replica| replica.poll(context));
        let deadline = deadlines.fold(Instant::NEVER, Instant::min).min(target.poll(context));
        self.shared.outbox.flush(sink);
        deadline
    }

    /// The node's id.
    pub fn id(&self) -> NodeId {
        self.shared.me
    }

    /// The cluster map.
    pub fn map(&self) -> &ClusterMap {
        &self.shared.map
    }

    /// What `ctrl status` shows of the node.
    pub fn status(&self, now: Instant) -> NodeStatus {
        self.services.status(now, &self.shared.storage)
    }

    /// The counters.
    pub fn counters(&self) -> &Counters {
        &self.shared.counters
    }

    /// The store.
    pub fn storage(&self) -> &S {
        &self.shared.storage
    }

    /// The store, for the loop that drives its device.
    pub fn storage_mut(&mut self) -> &mut S {
        &mut self.shared.storage
    }
}

impl<S> Shared<S> {
    fn context<'a, K>(&'a mut self, now: Instant, sink: &'a mut K) -> Context<'a, S, Wire<'a, K>> {
        let Self { me, map, storage, outbox, counters } = self;
        Context { me: *me, now, map, storage, post: Wire { map, outbox, sink }, counters }
    }
}

impl<S: Storage> Services<S> {
    fn handle(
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
        let route = Route { to: from, lane, key, addressee: Addressee::initiator(session) };
        let caller = |call| Caller { request: RequestId { session, call }, route };
        match message {
            Message::Request(call, request) => {
                self.serve(context, &caller(call), is_current, request);
            }
            Message::Frame { call, index, bytes } => {
                self.target.frame(context, &caller(call), index, bytes);
            }
            Message::Peer(_) if key != KeyId::NODES => context.counters.add(Event::Unauthenticated),
            Message::Peer(_) if !is_current => context.counters.add(Event::MapMismatch),
            Message::Peer(message) => replica.handle_peer(context, node, message),
            Message::Reply(..) | Message::Fragment(_) => context.counters.add(Event::Malformed),
        }
    }

    fn serve(
        &mut self,
        context: &mut Context<S, impl Post>,
        caller: &Caller,
        is_current: bool,
        request: Request,
    ) {
        let replica = &mut self.replicas[usize::from(caller.route.lane.0)];
        match request {
            Request::Map(offset) => {
                let rest = self.encoded_map.get(offset as usize..).unwrap_or_default();
                let bytes = &rest[..rest.len().min(MAP_PART_BYTES)];
                let length = u32::try_from(self.encoded_map.len()).unwrap_or(u32::MAX);
                let part = Reply::Map { checksum: self.map_checksum, length, offset, bytes };
                context.post.reply(caller, part);
            }
            Request::Status => {
                let status = self.status(context.now, context.storage);
                context.post.reply(caller, Reply::Status(status));
            }
            _ if !is_current => context.refuse(caller, Refusal::WrongEpoch),
            Request::Write { key, condition, value } => {
                replica.write(context, caller, key, condition, value);
            }
            Request::Read(key) => replica.read(context, caller, key),
            Request::List(query) => replica.list(context, caller, query),
            Request::Offer { chunk, earliest, turns } => {
                self.target.offer(context, caller, chunk, earliest, turns)
            }
            Request::Seek(id, earliest) => self.target.seek(context, caller, &id, earliest),
            Request::Accept(winners) => self.target.accept(context, caller, &winners),
            Request::Probe(id, frames) => self.target.probe(context, caller, &id, frames),
            Request::Pull(frames, gaps) => self.target.pull(context, caller, frames, &gaps),
        }
    }

    fn status(&self, now: Instant, storage: &S) -> NodeStatus {
        let unfit = self.replicas.iter().map(Replica::fitness).find(|&it| it != Fitness::Fit);
        let mut status = NodeStatus {
            usage: storage.usage(),
            fitness: unfit.unwrap_or(Fitness::Fit),
            map_checksum: self.map_checksum,
            waiting_for: Default::default(),
        };
        for node in self.replicas.iter().flat_map(|replica| replica.waiting_for(now)) {
            if !status.waiting_for.contains(&node) && !status.waiting_for.is_full() {
                status.waiting_for.push(node);
            }
        }
        status
    }
}
