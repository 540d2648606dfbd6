//! One core of an appliance: datagrams and store completions go in, datagrams come out.

mod briefing;
mod chief;
mod context;
mod counters;
mod crew;
mod dispatch;
mod errands;
mod loopback;
mod share;
mod tuning;
mod upkeep;

pub use briefing::{Brief, EncodedReport};
pub use context::{Caller, Context, Post};
pub use counters::{Counters, Event};
pub(crate) use errands::{Errands, Job};
pub use tuning::Tuning;

use crate::auth::{Addressee, ClusterSecret, Keyring};
use crate::codec::FormatError;
use crate::collect::Collector;
use crate::ids::{Core, KeyId, Lane, NodeId, Session};
use crate::map::ClusterMap;
use crate::membership::{Membership, ScrubRecord, Tenure};
use crate::nice::Replica;
use crate::repair::Repair;
use crate::replicast::Target;
use crate::storage::Storage;
use crate::time::Instant;
use crate::wire::{Header, Inbox, Message, NodeStatus, Outbox, Sink};
use chief::Chief;
use context::Wire;
use crew::{Berth, Crew, Notice};
use loopback::{Loopback, Looped};
use std::net::SocketAddrV4;
use std::sync::Arc;
use std::task::Waker;

/// One core of a storage node. It serves its own lanes from its own store.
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
    crew: Crew,
    /// Only on the first core.
    chief: Option<Box<Chief>>,
    /// One for each of the core's lanes.
    replicas: Vec<Replica>,
    target: Target<S::Buffer>,
    repair: Repair,
    collector: Collector,
    errands: Errands,
    vitals: upkeep::Vitals,
    briefing: briefing::Briefing,
    /// When repair and collection next have work. Whatever may give them some sets it to now.
    background_due: Instant,
    /// The map's bytes and their checksum, once someone has asked.
    encoded_map: Option<(Vec<u8>, u64)>,
}

impl<S: Storage> Node<S> {
    /// Starts node `me` of a founding or a joining map on one core and a recovered store. `session`
    /// must be fresh and random. It fails if the state in the store is of another format.
    ///
    /// # Panics
    /// If the map has no such node.
    pub fn new(
        me: NodeId,
        founding: ClusterMap,
        tuning: Tuning,
        keys: (ClusterSecret, Session),
        storage: S,
    ) -> Result<Self, FormatError> {
        let cores = vec![(storage, Waker::noop().clone())];
        Ok(Self::on_cores(me, founding, tuning, keys, cores)?.remove(0))
    }

    /// The same on several cores, which must read one clock. Each has the store of its
    /// [`ClusterMap::shards_of`], and a waker that has it polled soon.
    ///
    /// # Panics
    /// If the map has no such node, or there are no cores or more than lanes.
    pub fn on_cores(
        me: NodeId,
        founding: ClusterMap,
        tuning: Tuning,
        (secret, session): (ClusterSecret, Session),
        mut cores: Vec<(S, Waker)>,
    ) -> Result<Vec<Self>, FormatError> {
        let map = Arc::new(founding);
        let count = (1..=map.settings().lanes).find(|&it| usize::from(it) == cores.len());
        let count = count.expect("each core has a lane");
        let membership = Membership::new(me, &map, session, &mut cores[0].0)?;
        let berth =
            |(store, waker): &(S, Waker)| Berth::new(store.usage().capacity_bytes, waker.clone());
        let berths: Arc<[_]> = cores.iter().map(berth).collect();
        let start = |(core, (storage, _)): (Core, _)| {
            let (crew, scrub) = (Crew { core, berths: berths.clone() }, membership.scrub_record());
            let keys = (secret.clone(), session.derive("bidcast core session 1", core.index));
            Self::start(me, map.clone(), (tuning, scrub), keys, storage, crew)
        };
        let mut nodes: Vec<_> = Core::all(count).zip(cores).map(start).collect();
        let others = nodes[1..].iter().map(|it| it.services.share(map.epoch(), it.storage()));
        let chief = Chief::new(membership, tuning, map.settings().lanes, others.collect());
        nodes[0].services.chief = Some(Box::new(chief));
        Ok(nodes)
    }

    fn start(
        me: NodeId,
        map: Arc<ClusterMap>,
        (tuning, scrub): (Tuning, ScrubRecord),
        (secret, session): (ClusterSecret, Session),
        mut storage: S,
        crew: Crew,
    ) -> Self {
        let (core, undecided) = (crew.core, storage.take_undecided());
        let lanes = map.lanes().filter(|&lane| core.owns(lane));
        let (vitals, briefing, chief, encoded_map, tenure, counters) = Default::default();
        let services = Services {
            crew: crew.clone(),
            chief,
            replicas: lanes.map(|lane| Replica::new(lane, &map, &undecided)).collect(),
            target: Target::new(map.settings(), core),
            repair: Repair::new(&tuning, core, scrub),
            collector: Collector::new(core),
            errands: Errands::new(&map, &secret, session),
            vitals,
            briefing,
            background_due: Instant::NEVER,
            encoded_map,
        };
        let mut outbox = Outbox::new(Keyring::Node(secret.clone()), session, me);
        outbox.adopt(&map);
        let address = map.socket_address(me, Lane(0)).expect("the node is in its map");
        let loopback = Loopback { address, groups: map.multicast_addresses(me), crew };
        let shared = Shared { me, map, tenure, storage, outbox, loopback, counters };
        Self { inbox: Inbox::new(Keyring::Node(secret), Addressee::NODES), shared, services }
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
        self.heed_notice(now, sink);
        let is_for_errand = |it: &Header| it.key == KeyId::ERRANDS && it.node != NodeId(0);
        if Header::parse(datagram).is_ok_and(|(header, _)| is_for_errand(&header)) {
            let sink = &mut Looped { sink, loopback: &self.shared.loopback, is_errand: true };
            return self.services.errands.initiator.handle_datagram(now, datagram, sink);
        }
        let result = self.inbox.open(datagram).and_then(|(header, mut body)| {
            authentic(sink);
            let context = &mut self.shared.context(now, sink);
            self.services.serve_gets(context, from, &header, &mut body);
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
        self.heed_notice(now, sink);
        for _ in 0..self.services.crew.waiting() {
            let Some((from, datagram)) = self.services.crew.receive() else { break };
            self.handle_datagram(now, from, &datagram, sink, |_| {});
        }
        self.take_fetched_map(now, sink);
        self.services.check_vitals(&mut self.shared.context(now, sink));
        self.keep_membership(now, sink);
        let deadline = self.services.poll(&mut self.shared.context(now, sink));
        let Shared { outbox, loopback, .. } = &mut self.shared;
        outbox.flush(&mut Looped { sink, loopback, is_errand: false });
        let errands = &mut self.services.errands.initiator;
        let deadline =
            deadline.min(errands.poll(now, &mut Looped { sink, loopback, is_errand: true }));
        if loopback.crew.waiting() == 0 && !errands.has_finished() { deadline } else { now }
    }

    /// On a core after the first: takes the map and the tenure that the first has posted.
    fn heed_notice(&mut self, now: Instant, sink: &mut impl Sink) {
        let Some(Notice { map, tenure, leader }) = self.services.crew.take_notice() else { return };
        (self.shared.tenure, self.services.vitals.leader) = (tenure, leader);
        if map.epoch() > self.map().epoch() {
            self.adopt(now, map, sink);
        }
    }

    fn take_fetched_map(&mut self, now: Instant, sink: &mut impl Sink) {
        let initiator = &mut self.services.errands.initiator;
        let fetched = initiator.map().filter(|it| it.epoch() > self.shared.map.epoch());
        let Some(fetched) = fetched.cloned() else { return };
        if fetched.configuration_digest() != self.shared.map.configuration_digest() {
            self.shared.counters.add(Event::MapMismatch);
        } else if self.services.chief.is_some() {
            return self.take_roster(now, fetched.roster().clone(), sink);
        }
        initiator.start_over(self.shared.map.clone());
    }

    /// Moves this core to `map`, under which the tenure has been reviewed.
    fn adopt(&mut self, now: Instant, map: Arc<ClusterMap>, sink: &mut impl Sink) {
        let Self { shared, services, .. } = self;
        // What has gathered was said under the old epoch.
        shared.outbox.flush(&mut Looped { sink, loopback: &shared.loopback, is_errand: false });
        shared.outbox.adopt(&map);
        services.errands.initiator.start_over(map.clone());
        shared.loopback.groups = map.multicast_addresses(shared.me);
        let old = std::mem::replace(&mut shared.map, map);
        services.adopt(&mut shared.context(now, sink), &old);
    }

    /// Which of the node's cores this is.
    pub fn core(&self) -> Core {
        self.services.crew.core
    }

    /// The node's id.
    pub fn id(&self) -> NodeId {
        self.shared.me
    }

    /// The cluster map.
    pub fn map(&self) -> &ClusterMap {
        &self.shared.map
    }

    /// What `ctrl status` shows of the node. A core after the first knows only its own share.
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
        let post = Wire { me: *me, map, outbox, sink: Looped { sink, loopback, is_errand: false } };
        Context { me: *me, now, map, tenure, storage, post, counters }
    }
}
