//! Nodes and one initiator on one thread, joined by memory, for measuring what a node's loop itself
//! costs. There are no faults, and time passes only as a [`Meter`] says.

mod load;
mod parts;

pub use load::{Load, Work};

use bidcast_fastpath::engine::Engine;
use bidcast_fastpath::host::{Host, HostConfig};
use bidcast_fastpath::port::{MacAddress, Port};
use bidcast_fastpath::transport::HostTransport;
use bidcast_protocol::auth::ClusterSecret;
use bidcast_protocol::ids::{ClusterId, KeyId, Lane, NodeId, Session};
use bidcast_protocol::initiator::{self, Answer, Failure, Initiator, Operation, Ticket, Transport};
use bidcast_protocol::map::{ClusterMap, Member, Settings};
use bidcast_protocol::node::{Node, Tuning};
use bidcast_protocol::time::{Duration, Instant, Rate};
use parts::{Pool, RamDevice, RamPort};
use spdk_store::{Identity, Options, Store};
use std::net::Ipv4Addr;

const SECRET: ClusterSecret = ClusterSecret([7; 32]);
/// Long enough for a cluster to be founded and to come to rest.
const SETTLING: Duration = Duration::from_secs(5);

/// Runs one turn of a node, and returns how much time has passed by it.
pub trait Meter: FnMut(&mut dyn FnMut()) -> Duration {}

impl<F: FnMut(&mut dyn FnMut()) -> Duration> Meter for F {}

/// A cluster and its initiator.
pub struct Rig {
    now: Instant,
    engines: Vec<Engine<RamPort, RamDevice>>,
    transport: HostTransport<RamPort>,
    initiator: Initiator,
}

impl Rig {
    /// Founds a cluster on blank devices, with a link that is never the limit.
    ///
    /// # Panics
    /// If the numbers make no valid cluster.
    pub fn new(nodes: u8, mtu: u16, device_bytes: usize) -> Self {
        let (address, pool) = (|number| Ipv4Addr::new(10, 0, 0, number), Pool::new());
        let host = |number| {
            let (address, port) = (address(number), MacAddress([2, 0, 0, 0, 0, number]));
            let config = HostConfig { address, prefix_bits: 24, gateway: None, vlan: None, mtu };
            Host::new(RamPort::new(port, &pool), config, Instant(0)).expect("a valid address")
        };
        let member = |number: u8| Member {
            id: NodeId(number.into()),
            address: address(number),
            failure_domain: number.to_string(),
        };
        let link_rate = Rate::from_megabits(1_600_000);
        let settings = Settings { mtu, link_rate, ..Settings::default() };
        let map =
            ClusterMap::founding(ClusterId([1; 16]), settings, (1..=nodes).map(member).collect());
        let map = map.expect("valid settings");
        let engine = |number: u8| {
            let (node, keys) = (member(number).id, (SECRET, Session([number; 16])));
            let identity =
                Identity { cluster: map.cluster(), node, founding_map: map.placement_digest() };
            let store = Store::open(RamDevice::new(device_bytes), identity, Options::new(1));
            let store = store.expect("a blank device opens");
            let node = Node::new(node, map.clone(), Tuning::default(), keys, store);
            Engine::new(host(number), node.expect("it has no state"), Instant(0))
                .expect("few groups")
        };
        let options = initiator::Options {
            seeds: map.socket_address(NodeId(1), Lane(0)).into_iter().collect(),
            key: SECRET.key(KeyId(1)),
            timeout: Duration::from_secs(10),
            receive_window_bytes: settings.window_bytes as usize,
        };
        let transport =
            HostTransport::new(host(nodes + 1), Instant(0), options.receive_window_bytes);
        let mut rig = Self {
            now: Instant(0),
            engines: (1..=nodes).map(engine).collect(),
            transport,
            initiator: Initiator::new(options, Session([0; 16])),
        };
        rig.rest(SETTLING);
        rig.run(1, [Operation::Map], &mut untimed, |_, map| {
            drop(map.expect("the cluster answers"))
        });
        rig
    }

    /// The time that the devices have spent copying, which a real one does by itself.
    pub fn copying(&self) -> Duration {
        self.engines.iter().map(|it| it.node().storage().device().copying).sum()
    }

    /// Lets `duration` pass, and stops just after the nodes' next timer.
    pub fn rest(&mut self, duration: Duration) {
        let end = self.now + duration;
        loop {
            let Some(deadline) = self.step(&mut untimed) else { continue };
            if self.now >= end {
                return;
            }
            self.now = deadline;
        }
    }

    /// Runs `operations`, `depth` at a time, and hands each result to `check` with its number.
    pub fn run(
        &mut self,
        depth: usize,
        operations: impl IntoIterator<Item = Operation>,
        meter: &mut impl Meter,
        mut check: impl FnMut(usize, Result<Answer, Failure>),
    ) {
        let (mut operations, mut in_flight) = (operations.into_iter().enumerate(), 0);
        loop {
            for (number, operation) in operations.by_ref().take(depth - in_flight) {
                self.initiator.submit(self.now, Ticket(number), operation);
                in_flight += 1;
            }
            if in_flight == 0 {
                return;
            }
            let mut deadline = self.step(meter);
            while let Some((Ticket(number), result)) = self.initiator.poll_finished() {
                check(number, result);
                (in_flight, deadline) = (in_flight - 1, None);
            }
            self.now = deadline.unwrap_or(self.now);
        }
    }

    /// Turns everything once. Returns the next deadline, if nothing has work before it.
    fn step(&mut self, meter: &mut impl Meter) -> Option<Instant> {
        let Self { now, transport, initiator, .. } = self;
        transport.now = *now;
        while !transport.host.port().inbound.is_empty() {
            transport.receive(|datagram, sink| initiator.handle_datagram(*now, datagram, sink));
        }
        let deadline = initiator.poll(*now, transport);
        transport.flush();
        let mut deadline = deadline.min(transport.deadline);
        let mut is_busy = self.carry();
        for engine in &mut self.engines {
            loop {
                let mut was_busy = false;
                self.now = self.now
                    + meter(&mut || {
                        let turn = engine.turn(|| self.now);
                        (was_busy, deadline) = (turn.was_busy, deadline.min(turn.deadline));
                    });
                is_busy |= was_busy;
                if engine.host().port().inbound.is_empty() {
                    break;
                }
            }
        }
        (!(self.carry() || is_busy) && deadline > self.now).then_some(deadline)
    }

    /// Takes each frame that has been sent to its receivers. Returns whether there were any.
    fn carry(&mut self) -> bool {
        let nodes = self.engines.iter_mut().map(|engine| engine.parts_mut().0);
        let mut ports: Vec<_> = nodes.chain([self.transport.host.port_mut()]).collect();
        let mut has_carried = false;
        for from in 0..ports.len() {
            for frame in Vec::from_iter(ports[from].outbound.drain(..)) {
                has_carried = true;
                let (sender, bytes) = (ports[from].mac(), frame.as_ref());
                let to = MacAddress(std::array::from_fn(|at| bytes[at]));
                if let Some(port) = ports.iter_mut().find(|port| port.mac() == to) {
                    port.inbound.push_back(frame);
                    continue;
                }
                for port in ports.iter_mut().filter(|port| port.mac() != sender) {
                    let Some(mut copy) = port.allocate(bytes.len()) else { continue };
                    copy.as_mut().copy_from_slice(bytes);
                    port.inbound.push_back(copy);
                }
            }
        }
        has_carried
    }
}

/// The meter by which a turn takes a nanosecond.
pub fn untimed(turn: &mut dyn FnMut()) -> Duration {
    turn();
    Duration::from_nanos(1)
}
