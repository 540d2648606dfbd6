//! A simulated node: its cores, which share one port as they would a NIC with one queue.

use crate::station::SimPort;
use bidcast_fastpath::engine::Engine;
use bidcast_fastpath::host::{Host, HostConfig};
use bidcast_fastpath::steering::{Steered, Steering};
use bidcast_protocol::auth::ClusterSecret;
use bidcast_protocol::ids::{Core, Session};
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::node::{Node, Tuning};
use bidcast_protocol::time::{Duration, Instant};
use fastrand::Rng;
use spdk_store::{
    DeviceSet, Identity, Member, MemoryDevice, MemoryDisk, OpenError, Options, Store,
};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Wake, Waker};

/// One core of a simulated node.
pub type SimNode = Node<SimStore>;
type SimStore = Store<DeviceSet<MemoryDevice>>;

/// A core after the first is now and then not scheduled for up to this long.
const LAG_MAX: Duration = Duration::from_millis(2);

#[derive(Default)]
struct Bell(AtomicBool);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Times are those of the node's clock.
struct SimCore {
    engine: Engine<Steered<SimPort>, DeviceSet<MemoryDevice>>,
    bell: Arc<Bell>,
    deadline: Instant,
    stands_until: Instant,
}

impl SimCore {
    fn due(&self) -> Instant {
        let has_rung = self.bell.0.load(Ordering::Relaxed);
        self.stands_until.max(if has_rung { Instant(0) } else { self.deadline })
    }
}

pub(crate) struct Appliance {
    cores: Vec<SimCore>,
    random: Rng,
}

/// Opens the store for `wanted` cores, or for another number up to `most` if it lacks the room.
pub(crate) fn open_stores(
    disk: &MemoryDisk,
    map: &ClusterMap,
    (wanted, most): (u8, u8),
    identity: Identity,
    options: Options,
) -> Result<Vec<SimStore>, OpenError> {
    let open = |count| {
        let shards: Vec<_> = Core::all(count).map(|core| map.shards_of(core)).collect();
        let queues = disk.queues(shards.len());
        Store::open_cores(vec![Member { name: "disk".into(), queues }], &shards, identity, options)
    };
    (1..=most).fold(open(wanted), |opened, count| match opened {
        Err(OpenError::TooManyCores(_)) => open(count),
        opened => opened,
    })
}

impl Appliance {
    pub(crate) fn start(
        (identity, map, tuning): (Identity, ClusterMap, Tuning),
        keys: (ClusterSecret, Session),
        stores: Vec<SimStore>,
        (port, host, now): (SimPort, HostConfig, Instant),
    ) -> Self {
        let random = Rng::with_seed(bidcast_protocol::hash::checksum(&keys.1.0));
        let bells: Vec<Arc<Bell>> = stores.iter().map(|_| Arc::default()).collect();
        let wakers: Vec<_> = bells.iter().cloned().map(Waker::from).collect();
        let steerings = Steering::for_cores(&map, &wakers);
        let stores = stores.into_iter().zip(wakers).collect();
        let nodes = Node::on_cores(identity.node, map, tuning, keys, stores);
        let start = |((node, steering), bell): ((SimNode, _), _)| {
            let is_first = node.core().index == 0;
            let cable = if is_first { port.cable.clone() } else { Default::default() };
            let port = Steered::new(SimPort { cable, ..port }, is_first, steering);
            let host = Host::new(port, host, now).expect("the address is valid");
            let engine = Engine::new(host, node, now).expect("the groups are valid");
            SimCore { engine, bell, deadline: now, stands_until: now }
        };
        let nodes = nodes.expect("its state is readable").into_iter();
        Self { cores: nodes.zip(steerings).zip(bells).map(start).collect(), random }
    }

    /// The first core.
    pub(crate) fn node(&self) -> &SimNode {
        self.cores[0].engine.node()
    }

    pub(crate) fn node_mut(&mut self) -> &mut SimNode {
        self.cores[0].engine.node_mut()
    }

    pub(crate) fn cores(&self) -> impl Iterator<Item = &SimNode> {
        self.cores.iter().map(|core| core.engine.node())
    }

    /// Stops the last core until `until`, unless that is the first.
    pub(crate) fn stall_last_core(&mut self, until: Instant) {
        self.cores[1..].last_mut().into_iter().for_each(|core| core.stands_until = until);
    }

    /// Turns the first core, and each other that has work. Returns whether any had work, and how
    /// long it is until one has again.
    pub(crate) fn turn(&mut self, now: Instant) -> (bool, Duration) {
        let mut has_worked = false;
        for (index, core) in self.cores.iter_mut().enumerate() {
            let is_due = core.due() <= now;
            if index > 0 && !is_due {
                continue;
            }
            core.bell.0.store(false, Ordering::Relaxed);
            let turn = core.engine.turn(|| now);
            core.deadline = if turn.was_busy { now } else { turn.deadline };
            has_worked |= is_due || core.due() <= now;
            if index > 0 && self.random.u8(..16) == 0 {
                core.stands_until = now + LAG_MAX.mul_f64(self.random.f64());
            }
        }
        (has_worked, self.cores.iter().map(SimCore::due).fold(Instant::NEVER, Instant::min) - now)
    }
}
