//! Opens a node's port and store, deals them to its cores, and runs those.

use crate::bell::Bell;
use crate::config::Config;
use crate::controller::Link;
use crate::core::{Core, Duties, Outfit, spin, uptime};
use crate::metrics::Scrapes;
use crate::random;
use crate::uplink::Uplink;
use anyhow::{Context, Result, anyhow};
use bidcast_fastpath::dpdk::Eal;
use bidcast_fastpath::steering::Steering;
use bidcast_protocol::ids::{self, Session};
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::node::Node;
use bidcast_protocol::storage::{Storage, Usage};
use crossbeam_queue::ArrayQueue;
use rustix::thread::{CpuSet, sched_setaffinity};
use spdk_store::{Options, Store};
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;

/// Serves until `stop` is set, with the first core on this thread.
pub fn run(config: Config, stop: &AtomicBool, scrapes: &Scrapes) -> Result<()> {
    let identity = config.identity();
    let Config {
        node, map, secret, port, host, devices, poll, cores, cpus, tuning, openflow, ..
    } = config;
    // Its threads start before DPDK pins this one, which they would inherit.
    let controller = openflow.map(|it| Link::start(it, &map)).transpose()?;
    let mut options = Options::new(u64::from_le_bytes(random()?));
    options.chunk_bytes_max = map.settings().chunk_bytes;
    let mut needs = port.needs(cpus.first().copied());
    devices.add_needs(&mut needs, &options, cores);
    let eal = Eal::init(&needs)?;
    let shards: Vec<_> = ids::Core::all(cores).map(|core| map.shards_of(core)).collect();
    let stores = Store::open_cores(devices.open(true, cores)?, &shards, identity, options);
    let stores = stores.context("can't open the store")?;
    let usage = stores.iter().fold(Usage::default(), |sum, store| sum + store.usage());
    tracing::info!(usage.records, usage.chunks, usage.free_bytes, "the store is open");

    let mut port = Uplink::open(eal, port)?;
    check_ring(&port, &map);
    let queues = port.share_out(&map, cores);
    let bells = (0..cores).map(|_| Bell::new()).collect::<Result<Vec<_>>>()?;
    let wakers: Vec<_> = bells.iter().cloned().map(Waker::from).collect();
    let steerings = Steering::for_cores(&map, &wakers);
    let (keys, stores) = ((secret, Session(random()?)), stores.into_iter().zip(wakers).collect());
    let nodes = Node::on_cores(node, map, tuning, keys, stores);
    let (spin, started) = (spin(poll, cpus.first().copied()), uptime());
    let parts = nodes.context("can't read the node's state")?.into_iter().zip(steerings).zip(bells);
    let mut outfits =
        parts.map(|((node, steering), bell)| Outfit { node, steering, bell, host, spin, started });
    let first = Core::new(outfits.next().context("a node needs a core")?, port)?;

    let tallies: Vec<_> = queues.iter().map(|_| ArrayQueue::new(1)).collect();
    std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for (index, ((outfit, queue), tally)) in (1..).zip(outfits.zip(queues).zip(&tallies)) {
            let cpu = cpus.get(index).copied();
            let run = move || {
                cpu.map(pin).transpose()?;
                Core::new(outfit, Uplink::Queue(queue))?.run(stop, Duties::Later(tally))
            };
            let thread = std::thread::Builder::new().name(format!("core{index}"));
            let spawned = thread.spawn_scoped(scope, || stop_after(stop, run));
            threads.push(spawned.inspect_err(|_| stop.store(true, Ordering::Relaxed))?);
        }
        tracing::info!("serving");
        let duties = Duties::first(scrapes, controller, &tallies);
        let result = stop_after(stop, || first.run(stop, duties));
        let joined =
            threads.into_iter().map(|it| it.join().map_err(|_| anyhow!("a core has died"))?);
        joined.chain([result]).collect()
    })
}

/// A node must not live on without one of its cores, however that ends.
fn stop_after(stop: &AtomicBool, run: impl FnOnce() -> Result<()>) -> Result<()> {
    struct Stopper<'a>(&'a AtomicBool);

    impl Drop for Stopper<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let _stopper = Stopper(stop);
    run()
}

fn pin(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu);
    sched_setaffinity(None, &set).with_context(|| format!("this process may not run on CPU {cpu}"))
}

fn check_ring(port: &Uplink, map: &ClusterMap) {
    let (ring_bytes, window_bytes) = (port.ring_bytes(), map.settings().window_bytes);
    if ring_bytes < window_bytes as usize {
        tracing::warn!(
            ring_bytes,
            window_bytes,
            "the receive ring is smaller than the window, so bursts may be lost"
        );
    }
}
