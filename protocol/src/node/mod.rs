//! One core of an appliance: datagrams and store completions go in, datagrams come out.

mod briefing;
mod context;
mod counters;
mod dispatch;
mod errands;
mod loopback;
mod tuning;
mod upkeep;

pub use briefing::{Brief, EncodedReport};
pub use context::{Caller, Context, Post};
pub use counters::{Counters, Event};
pub(crate) use errands::{Errands, Job};
pub use tuning::Tuning;

use crate::auction::{Auctioneer, Bidder, Cutter};
use crate::auth::{Addressee, ClusterSecret, Keyring};
use crate::codec::FormatError;
use crate::collect::Collector;
use crate::ids::{KeyId, Lane, NodeId, Session};
use crate::map::{ClusterMap, Roster};
use crate::membership::{Membership, Tenure};
use crate::nice::Replica;
use crate::repair::Repair;
use crate::replicast::Target;
use crate::storage::Storage;
use crate::time::Instant;
use crate::wire::{Header, Inbox, Message, NodeStatus, Outbox, Sink};
use context::Wire;
use loopback::{Loopback, Looped};
use std::net::SocketAddrV4;
use std::sync::Arc;

/// A storage node.
pub struct Node<S: Storage> {
    inbox: Inbox,
    shared: Shared<S>,
    services: Services<S>,
}

/// What a [`Context`] borrows.
struct Shared<S> {
    me: NodeId,
    map: Arc<ClusterMap>,
    tenure: Tenure,
    storage: S,
    outbox: Outbox,
    loopback: Loopback,
    counters: Counters,
}

struct Services<S: Storage> {
    /// One for each lane.
    replicas: Vec<Replica>,
    target: Target<S::Buffer>,
    membership: Membership,
    repair: Repair,
    collector: Collector,
    auctioneer: Auctioneer,
    bidder: Bidder,
    cutter: Cutter,
    errands: Errands,
    vitals: upkeep::Vitals,
    briefing: briefing::Briefing,
    /// When repair and collection next have work. Whatever may give them some sets it to now.
    background_due: Instant,
    /// The map's bytes and their checksum, once someone has asked.
    encoded_map: Option<(Vec<u8>, u64)>,
}

impl<S: Storage> Node<S> {
    /// Starts node `me` of a founding or a joining map on a recovered store. `session` must be fresh and
    /// random. It fails if the state in the store is of another format.
    ///
    /// # Panics
    /// If the map has no such node.
    pub fn new(
        me: NodeId,
        founding: ClusterMap,
        tuning: Tuning,
        (secret, session): (ClusterSecret, Session),
        mut storage: S,
    ) -> Result<Self, FormatError> {
        let (map, undecided) = (Arc::new(founding), storage.take_undecided());
        let membership = Membership::new(me, &map, session, &mut storage)?;
        let services = Services {
            replicas: map.lanes().map(|lane| Replica::new(lane, &map, &undecided)).collect(),
            target: Target::new(map.settings()),
            repair: Repair::new(&tuning, &membership),
            membership,
            collector: Collector::new(&tuning),
            auctioneer: Auctioneer::new(tuning),
            bidder: Bidder::default(),
            cutter: Cutter::default(),
            errands: Errands::new(&map, &secret, session),
            vitals: Default::default(),
            briefing: Default::default(),
            background_due: Instant::NEVER,
            encoded_map: None,
        };
        let mut outbox = Outbox::new(Keyring::Node(secret.clone()), session, me);
        outbox.adopt(&map);
        let address = map.node(me).expect("the node is in its map").address;
        let loopback = Loopback {
            address,
            groups: map.multicast_addresses(me),
            datagrams: Default::default(),
        };
        let (tenure, counters) = Default::default();
        let shared = Shared { me, map, tenure, storage, outbox, loopback, counters };
        Ok(Self { inbox: Inbox::new(Keyring::Node(secret), Addressee::NODES), shared, services })
    }

    /// Serves the payload of a UDP datagram. `authentic` is called before anything is answered,
    /// if the datagram proves a key. `now` must have been read after the datagram arrived, or a
    /// pause in between could pass for a lease that still runs.
    pub fn handle_datagram<K: Sink>(
        &mut self,
        now: Instant,
        from: SocketAddrV4,
        datagram: &[u8],
        sink: &mut K,
        authentic: impl FnOnce(&mut K),
    ) {
        let is_for_errand = |it: &Header| it.key == KeyId::ERRANDS && it.node != NodeId(0);
        if Header::parse(datagram).is_ok_and(|(header, _)| is_for_errand(&header)) {
            let sink =
                &mut Looped { sink, loopback: &mut self.shared.loopback, hears_groups: true };
            return self.services.errands.initiator.handle_datagram(now, datagram, sink);
        }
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
        for _ in 0..self.shared.loopback.datagrams.len() {
            let Some(datagram) = self.shared.loopback.datagrams.pop_front() else { break };
            let from =
                SocketAddrV4::new(self.shared.loopback.address, self.map().udp_port(Lane(0)));
            self.handle_datagram(now, from, &datagram, sink, |_| {});
        }
        self.keep_membership(now, sink);
        let deadline = self.services.poll(&mut self.shared.context(now, sink));
        let Shared { outbox, loopback, .. } = &mut self.shared;
        outbox.flush(&mut Looped { sink, loopback, hears_groups: false });
        let errands = &mut self.services.errands.initiator;
        let deadline =
            deadline.min(errands.poll(now, &mut Looped { sink, loopback, hears_groups: true }));
        if loopback.datagrams.is_empty() && !errands.has_finished() { deadline } else { now }
    }

    fn keep_membership(&mut self, now: Instant, sink: &mut impl Sink) {
        let fetched =
            self.services.errands.initiator.map().filter(|it| it.epoch() > self.map().epoch());
        if let Some(fetched) = fetched.cloned() {
            if fetched.configuration_digest() == self.map().configuration_digest() {
                self.adopt(now, fetched.roster().clone(), sink);
            } else {
                self.shared.counters.add(Event::MapMismatch);
                self.services.errands.initiator.start_over(self.shared.map.clone());
            }
        }
        self.services.check_vitals(&mut self.shared.context(now, sink));
        if !self.services.membership.has_work(now) {
            return;
        }
        if let Some(roster) = self.services.membership.poll(&mut self.shared.context(now, sink)) {
            self.adopt(now, roster, sink);
        }
        let (membership, Shared { map, tenure, .. }) =
            (&mut self.services.membership, &mut self.shared);
        membership.review(map, now, tenure);
        membership.send_heartbeats(&mut self.shared.context(now, sink));
    }

    /// Moves every part to the map with `roster`, if that is newer.
    fn adopt(&mut self, now: Instant, roster: Roster, sink: &mut impl Sink) {
        if roster.epoch <= self.map().epoch() {
            return;
        }
        let Ok(map) = self.map().with_roster(roster).map(Arc::new) else {
            return self.shared.counters.add(Event::MapMismatch);
        };
        let Self { shared, services, .. } = self;
        // What has gathered was said under the old epoch.
        shared.outbox.flush(&mut Looped {
            sink,
            loopback: &mut shared.loopback,
            hears_groups: false,
        });
        shared.outbox.adopt(&map);
        services.errands.initiator.start_over(map.clone());
        shared.loopback.groups = map.multicast_addresses(shared.me);
        services.membership.adopt(&shared.map, &map);
        services.membership.check_memory(&mut shared.counters, map.standing(shared.me).life);
        services.membership.review(&map, now, &mut shared.tenure);
        let old = std::mem::replace(&mut shared.map, map);
        services.adopt(&mut shared.context(now, sink), &old);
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
        let Shared { map, tenure, storage, .. } = &self.shared;
        self.services.status(now, map, tenure, storage)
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
    fn context<'a, K>(
        &'a mut self,
        now: Instant,
        sink: &'a mut K,
    ) -> Context<'a, S, Wire<'a, Looped<'a, K>>> {
        let Self { me, map, tenure, storage, outbox, loopback, counters } = self;
        let post =
            Wire { me: *me, map, outbox, sink: Looped { sink, loopback, hears_groups: false } };
        Context { me: *me, now, map, tenure, storage, post, counters }
    }
}
