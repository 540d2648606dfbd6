//! Garbage collection: mark and sweep, by epoch.
//!
//! 1. A map starts a round. From then on every node pins each chunk that a client offers it.
//! 2. Each primary traces its records, and sends the chunks' groups their marks.
//! 3. Clients declare what their uploads and reads in progress hold, and the leader traces that.
//! 4. The very next map lets the nodes sweep what is neither marked nor pinned, and drop the
//!    tombstones that were sealed meanwhile. Any other change of the map ends the round.
//!
//! A write that was ordered before the round is traced. One that is ordered later comes from a
//! client that has the round's map, and that sends it only if all its chunks were offered or
//! declared since the round began. So no chunk's safety rests on a time-out, or on a pin that
//! would have to be flushed: a node that restarts sits the round out.

mod coordinator;
mod marker;
mod marks;
mod posting;
mod tidy;

use crate::ids::Core;
use crate::map::ClusterMap;
use crate::nice::Replica;
use crate::node::{Context, Errands, Post};
use crate::storage::Storage;
use crate::time::Instant;
pub(crate) use coordinator::Coordinator;
pub(crate) use marker::Marker;

/// One core's part.
pub(crate) struct Collector {
    pub(crate) marks: marks::Marks,
    pub(crate) marker: Marker,
    tidier: tidy::Tidier,
}

impl Collector {
    pub(crate) fn new(core: Core) -> Self {
        Self { marks: Default::default(), marker: Marker::new(core), tidier: Default::default() }
    }

    /// Moves from `old` to the map of `context`, before the `replicas` do.
    pub(crate) fn adopt<S, P>(
        &mut self,
        context: &Context<S, P>,
        old: &ClusterMap,
        replicas: &[Replica],
    ) {
        self.marks.adopt(context);
        self.marker.adopt(context);
        self.tidier.adopt(context, old, replicas);
    }

    /// Whether this node is still freeing what the last round found dead.
    pub(crate) fn is_sweeping(&self) -> bool {
        self.marks.is_sweeping() || self.tidier.is_busy()
    }

    /// Goes on with all work. Returns when to call again.
    pub(crate) fn poll(
        &mut self,
        context: &mut Context<impl Storage, impl Post>,
        replicas: &mut [Replica],
        errands: &mut Errands,
    ) -> Instant {
        let deadline = self.marker.poll(context, replicas, errands);
        deadline.min(self.marks.sweep(context)).min(self.tidier.poll(context))
    }
}
