//! What a get costs when switches look its key up, and when servers do.

use super::chord::Chord;
use super::datacentre::Datacentre;
use super::frames::RINGS;
use bidcast_protocol::hash::Address;
use std::collections::{BTreeMap, BTreeSet};

/// Totals over the gets of one scheme.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// The gets.
    pub gets: usize,
    /// Those that did not end at a server that has the key, with an answer to the client.
    pub failures: usize,
    /// Messages from one host to another, with the replies.
    pub messages: usize,
    /// The links that those crossed.
    pub links: usize,
    /// Messages that a server handled only to find another.
    pub lookups: usize,
}

/// What the model takes things to cost, where serving a get from storage costs 1.
#[derive(Clone, Copy, Debug)]
pub struct Costs {
    /// A server's time for one step of a lookup.
    pub lookup: f64,
    /// The time to cross a link and a switch.
    pub link: f64,
}

impl Tally {
    /// `total` for one get.
    pub fn each(&self, total: usize) -> f64 {
        total as f64 / self.gets as f64
    }

    /// The servers' time for one get. Throughput is inverse to it, if they are evenly loaded.
    pub fn work(&self, costs: Costs) -> f64 {
        1.0 + costs.lookup * self.each(self.lookups)
    }

    /// The time from a get to its answer, if nothing queues.
    pub fn latency(&self, costs: Costs) -> f64 {
        self.work(costs) + costs.link * self.each(self.links)
    }
}

/// The same gets, of random keys from clients in random racks, under three schemes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Comparison {
    /// The request and its reply are walked through the switches' pipelines.
    pub bidcast: Tally,
    /// The client asks a random server, which knows all others, and then the one that it names.
    pub one_hop: Tally,
    /// The client asks a random server. The lookup is passed along fingers, and the last server
    /// answers the client, which then asks the owner.
    pub chord: Tally,
}

impl Comparison {
    /// Runs so many `gets` in a `centre` that has settled. The servers of the other two schemes sit
    /// where its own do, and their messages take the shortest paths.
    pub fn run(centre: &mut Datacentre, gets: usize, seed: u64) -> Self {
        let (layout, map) = (centre.layout().clone(), centre.map().clone());
        let racks = Vec::from_iter(BTreeSet::from_iter(layout.servers.iter().map(|it| it.0)));
        racks.iter().for_each(|&rack| centre.introduce(rack));
        let distances: BTreeMap<_, _> =
            racks.iter().map(|&it| (it, layout.distances(it))).collect();
        let mut random = fastrand::Rng::with_seed(seed);
        let chord = Chord::new(layout.servers.len(), &mut random);

        let mut this = Self::default();
        for _ in 0..gets {
            let (client, key) = (racks[random.usize(..racks.len())], random.u32(..));
            let walk = centre.send(client, map.ring_address(RINGS.unicast, Address(key)));
            let readers = || map.readers(map.partition(Address(key))).map(|it| it.1);
            let reader = walk.arrivals.iter().find(|it| readers().any(|node| node == it.node));
            let replies =
                reader.map(|it| centre.reply(it.node, client).clients).unwrap_or_default();
            let links =
                walk.arrivals.iter().map(|it| it.links).chain(replies.iter().map(|it| it.1));
            this.bidcast.gets += 1;
            this.bidcast.failures += usize::from(replies.is_empty());
            this.bidcast.messages += walk.arrivals.len() + replies.len();
            this.bidcast.links += links.sum::<usize>();
            this.bidcast.lookups += walk.arrivals.len() - usize::from(reader.is_some());

            let (finders, named) = chord.look_up(random.usize(..layout.servers.len()), key);
            let owner = chord.owner(key);
            for (tally, finders, named) in
                [(&mut this.one_hop, &finders[..1], owner), (&mut this.chord, &finders[..], named)]
            {
                let rack = |&server: &usize| layout.servers[server].0;
                let stops = [client].into_iter().chain(finders.iter().map(rack));
                let stops: Vec<_> = stops.chain([client, rack(&named), client]).collect();
                tally.gets += 1;
                tally.failures += usize::from(named != owner);
                tally.messages += stops.len() - 1;
                tally.links +=
                    stops.windows(2).map(|it| distances[&it[0]][it[1]] + 2).sum::<usize>();
                tally.lookups += finders.len();
            }
        }
        this
    }
}
