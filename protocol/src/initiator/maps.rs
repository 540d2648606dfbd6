//! Keeps an initiator's map current.

use super::map_fetch::MapFetch;
use super::network::Step;
use super::{Answer, Failure, State, Work};
use crate::ids::{Call, Epoch, Lane, NodeId};
use crate::map::ClusterMap;
use crate::time::{Duration, Instant};
use crate::wire::{Message, Request, Route, Sink};
use std::sync::Arc;

/// An operation that has made no progress for this long may be waiting for a dead node, which
/// won't tell of the new map. The voters are then asked at the second interval.
const STALLED_AFTER: Duration = Duration::from_millis(150);
const PING_EVERY: Duration = Duration::from_millis(40);

impl State {
    pub(super) fn fetch_map(&mut self, now: Instant) -> &mut MapFetch {
        self.map_fetch.get_or_insert_with(|| MapFetch::new(now, &mut self.network))
    }

    /// Fetches the map from `node`, if its `epoch` is newer.
    pub(super) fn hint(&mut self, now: Instant, node: NodeId, epoch: Epoch) {
        let Some(map) = self.map.as_ref().filter(|map| epoch > map.epoch()) else { return };
        let address = map.socket_address(node, Lane(0));
        let fetch = self.fetch_map(now);
        address.into_iter().for_each(|address| fetch.prefer(now, address, epoch));
    }

    /// Takes `map`. Its voters are asked for the next one first, since any seed may have left.
    pub(super) fn set_map(&mut self, map: Arc<ClusterMap>) {
        self.network.outbox.adopt(&map);
        let voters = map.roster().electors().filter_map(|it| map.socket_address(it, Lane(0)));
        self.seeds = voters.collect();
        let others: Vec<_> =
            self.first_seeds.iter().filter(|it| !self.seeds.contains(it)).collect();
        self.seeds.extend(others);
        self.map = Some(map);
    }

    /// Returns when to call again.
    pub(super) fn poll_map(&mut self, now: Instant, sink: &mut impl Sink) -> Instant {
        let deadline = self.ping_if_stalled(now, sink);
        let Some(fetch) = &mut self.map_fetch else { return deadline };
        deadline.min(fetch.poll(now, &self.seeds, &mut self.network, sink).unwrap_or_else(
            |failure| {
                self.end_map_fetch(now, Err(failure), sink);
                Instant::NEVER
            },
        ))
    }

    pub(super) fn end_map_fetch(
        &mut self,
        now: Instant,
        result: Result<ClusterMap, Failure>,
        sink: &mut impl Sink,
    ) {
        self.map_fetch = None;
        let result = result.map(|map| match &self.map {
            Some(known) if known.epoch() > map.epoch() || **known == map => known.clone(),
            _ => self.move_to(now, Arc::new(map), sink),
        });
        let results = self.map_tickets.drain(..).map(|it| (it, result.clone().map(Answer::Map)));
        self.finished.extend(results);
    }

    /// Takes `map`, and starts every operation again under it.
    fn move_to(
        &mut self,
        now: Instant,
        map: Arc<ClusterMap>,
        sink: &mut impl Sink,
    ) -> Arc<ClusterMap> {
        // A write that has gathered was judged safe under the old epoch.
        self.network.outbox.flush(sink);
        self.network.holds.stir();
        self.set_map(map.clone());
        for index in 0..self.slots.capacity() {
            self.step(now, index, sink, |work, io| {
                match work {
                    Work::Exchange(exchange) => return exchange.start(io),
                    Work::Upload(upload) => upload.restart(),
                    Work::Download(download) => download.restart(),
                }
                // What was stored under the old map may not have been pinned.
                io.head.call.sequence = io.network.next_sequence();
                Step::Continue
            });
        }
        map
    }

    fn ping_if_stalled(&mut self, now: Instant, sink: &mut impl Sink) -> Instant {
        let Some(map) = self.map.as_ref().filter(|_| !self.slots.is_empty()) else {
            return Instant::NEVER;
        };
        if now >= self.next_ping {
            self.next_ping = now + PING_EVERY;
            let limit = now + self.network.timeout;
            let mut waiting =
                self.slots.iter().filter(|(_, slot)| slot.head.deadline + STALLED_AFTER <= limit);
            if waiting.any(|(_, it)| !matches!(&it.work, Work::Exchange(it) if !it.follows_map())) {
                let ping = Message::Request(
                    Call { slot: super::map_fetch::SLOT, sequence: 0 },
                    Request::Ping,
                );
                // All voters may have been replaced, so the other nodes and the seeds take turns.
                self.pings += 1;
                let node = map.nodes()[self.pings % map.nodes().len()].id;
                let nodes =
                    map.roster().voters.iter().copied().filter(|&it| it != node).chain([node]);
                let mut targets: Vec<_> =
                    nodes.filter_map(|it| map.socket_address(it, Lane(0))).collect();
                let seed = self.seeds.get(self.pings % self.seeds.len().max(1));
                targets.extend(seed.filter(|it| !targets.contains(it)));
                for to in targets {
                    self.network.outbox.send(
                        sink,
                        Route::to_nodes(to, Lane(0), self.network.key),
                        &ping,
                    );
                }
            }
        }
        self.next_ping
    }
}
