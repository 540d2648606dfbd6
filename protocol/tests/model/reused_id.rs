//! A faulty initiator gives one request id to writes under different primaries. That takes two
//! keys, so it is one fixed run and not a search.

use crate::node::{Encoded, LANE, NOW, caller};
use crate::scenario::{KEY, Scenario, Start};
use crate::store::Store;
use bidcast_protocol::hash::RecordKey;
use bidcast_protocol::ids::{Lane, NodeId, RequestId};
use bidcast_protocol::map::{ClusterMap, Group};
use bidcast_protocol::nice::Replica;
use bidcast_protocol::node::{Caller, Context, Counters, Post};
use bidcast_protocol::storage::Storage;
use bidcast_protocol::wire::{Condition, Peer, Reply};
use std::collections::{BTreeMap, VecDeque};

struct Mail<'a> {
    from: NodeId,
    /// Each message with its sender and its receiver.
    in_flight: &'a mut VecDeque<(NodeId, NodeId, Encoded)>,
}

impl Post for Mail<'_> {
    fn tell(&mut self, node: NodeId, _: Lane, message: Peer) {
        self.in_flight.push_back((self.from, node, Encoded::new(&message)));
    }

    fn tell_secondaries(&mut self, set: &Group, lane: Lane, message: Peer) {
        set.members[1..].iter().for_each(|&node| self.tell(node, lane, message.clone()));
    }

    fn reply(&mut self, _: &Caller, _: Reply) {}

    fn frame(&mut self, _: &Caller, _: u16, _: &[u8]) -> bool {
        unreachable!("records have no frames")
    }
}

struct Rack {
    map: ClusterMap,
    nodes: BTreeMap<NodeId, (Replica, Store)>,
    in_flight: VecDeque<(NodeId, NodeId, Encoded)>,
}

impl Rack {
    fn new(scenario: &Scenario) -> Self {
        let map = scenario.map();
        let node = |id| {
            let store = Store::new(scenario);
            (id, (Replica::new(id, LANE, &map, &store, &[]), store))
        };
        let nodes = map.nodes().iter().map(|member| node(member.id)).collect();
        Self { map, nodes, in_flight: VecDeque::new() }
    }

    /// Runs `act` on node `me`, then flushes and polls.
    fn step(&mut self, me: NodeId, act: impl FnOnce(&mut Replica, &mut Context<Store, Mail>)) {
        let (replica, storage) = self.nodes.get_mut(&me).expect("a member");
        let (post, counters) =
            (Mail { from: me, in_flight: &mut self.in_flight }, &mut Counters::default());
        let context = &mut Context { me, now: NOW, map: &self.map, storage, post, counters };
        act(replica, context);
        context.storage.flush();
        replica.poll(context);
    }

    fn deliver_all(&mut self) {
        while let Some((from, to, message)) = self.in_flight.pop_front() {
            self.step(to, |replica, context| replica.handle_peer(context, from, message.decode()));
        }
    }
}

#[test]
fn one_request_id_under_several_primaries_leaves_the_replicas_alike() {
    let scenario = Scenario::new(3, Start::Tombstone, &[]);
    let (mut rack, value) = (Rack::new(&scenario), scenario.value(None));
    let names: Vec<_> = (0..32).map(|number| number.to_string()).collect();
    let keys: BTreeMap<_, _> = (names.iter().map(|name| RecordKey { name, ..KEY }))
        .map(|key| (rack.map.partitions().group(key.address()).primary(), key))
        .collect();
    assert_eq!(keys.len(), 3);
    keys.keys().for_each(|&node| rack.step(node, |_, _| {}));
    rack.deliver_all();

    let caller = caller(RequestId::default());
    for (&primary, &key) in &keys {
        rack.step(primary, |replica, context| {
            replica.write(context, &caller, key, Condition::Always, Some(&value));
        });
    }
    rack.deliver_all();

    for (node, (_, store)) in &rack.nodes {
        for &key in keys.values() {
            assert!(store.record(key.address(), key).is_some(), "node {node} lacks {key:?}");
        }
    }
}
