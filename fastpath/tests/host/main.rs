//! The host stack on a port in memory.

mod multicast;
mod steering;
mod unicast;

use std::net::{Ipv4Addr, SocketAddrV4};

use bidcast_fastpath::host::{DropReason, Host, HostConfig};
use bidcast_fastpath::port::{Burst, MacAddress, Port};
use bidcast_packet::ethernet::{self, Ethernet};
use bidcast_packet::ipv4::{self, Ipv4};
use bidcast_packet::udp::Udp;
use bidcast_protocol::time::{Duration, Instant};
use zerocopy::IntoBytes;

const MAC: MacAddress = MacAddress([2, 0, 0, 0, 0, 1]);
const PEER_MAC: MacAddress = MacAddress([2, 0, 0, 0, 0, 2]);
const ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const PEER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
const CONFIG: HostConfig =
    HostConfig { address: ADDRESS, prefix_bits: 16, gateway: None, vlan: None, mtu: 1500 };

struct MemoryPort {
    arriving: Vec<Vec<u8>>,
    sent: Vec<Vec<u8>>,
    /// How many more frames it takes.
    room: usize,
    free_frames: usize,
    /// The IP offset of each request, on a port that offloads.
    offloads: Option<Vec<usize>>,
}

impl MemoryPort {
    fn new() -> Self {
        let (arriving, sent, offloads) = Default::default();
        Self { arriving, sent, room: usize::MAX, free_frames: usize::MAX, offloads }
    }
}

impl Port for MemoryPort {
    type Frame = Vec<u8>;

    fn mac(&self) -> MacAddress {
        MAC
    }

    fn receive(&mut self, frames: &mut Burst<Vec<u8>>) {
        frames.extend(self.arriving.drain(..self.arriving.len().min(frames.remaining_capacity())));
    }

    fn allocate(&mut self, bytes: usize) -> Option<Vec<u8>> {
        (self.free_frames > 0).then(|| vec![0xee; bytes])
    }

    fn transmit(&mut self, frames: &mut Burst<Vec<u8>>) {
        let count = frames.len().min(self.room);
        self.room -= count;
        self.sent.extend(frames.drain(..count));
    }

    fn free_frames(&self) -> usize {
        self.free_frames
    }

    fn offloads_checksums(&self) -> bool {
        self.offloads.is_some()
    }

    fn request_checksums(&mut self, _frame: &mut Vec<u8>, ip_offset: usize) {
        self.offloads.as_mut().unwrap().push(ip_offset);
    }
}

struct Bench {
    host: Host<MemoryPort>,
    now: Instant,
}

impl Bench {
    fn fresh(config: HostConfig) -> Self {
        Self { host: Host::new(MemoryPort::new(), config, Instant(0)).unwrap(), now: Instant(0) }
    }

    /// A host that has finished announcing itself.
    fn new(config: HostConfig) -> Self {
        let mut bench = Self::fresh(config);
        bench.run_ms(3000);
        bench
    }

    fn sent(&mut self) -> Vec<Vec<u8>> {
        self.host.flush();
        std::mem::take(&mut self.host.port_mut().sent)
    }

    /// Jumps from timer to timer, and returns what was sent.
    fn run_ms(&mut self, milliseconds: u64) -> Vec<Vec<u8>> {
        let end = self.now + Duration::from_millis(milliseconds);
        while self.now < end {
            let next = self.host.poll_timers(self.now);
            assert!(next > self.now, "a deadline that has passed would spin the loop");
            self.host.flush();
            self.now = next.min(end);
        }
        self.sent()
    }

    fn accepts(&mut self, frame: &[u8]) -> bool {
        self.host.accept(self.now, frame).is_some()
    }

    fn send(&mut self, to: Ipv4Addr, payload: &[u8]) -> bool {
        let to = SocketAddrV4::new(to, 2000);
        self.host.send_udp(self.now, 1000, to, payload.len(), |out| out.copy_from_slice(payload))
    }

    fn dropped(&self, reason: DropReason) -> u64 {
        self.host.counters().dropped(reason)
    }

    #[track_caller]
    fn assert_drops(&mut self, frame: &[u8], reason: DropReason) {
        let before = self.dropped(reason);
        assert!(!self.accepts(frame));
        assert_eq!(self.dropped(reason), before + 1, "{}", reason.name());
    }
}

fn from_peer(to: MacAddress, ether_type: u16, payload: &[u8]) -> Vec<u8> {
    [Ethernet::new(PEER_MAC, to, ether_type).as_bytes(), payload].concat()
}

fn ip_from_peer(to: Ipv4Addr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let ip = Ipv4::new(PEER, to, protocol, payload.len().try_into().unwrap()).with_checksum();
    let mac = if to.is_multicast() { MacAddress::of_group(to) } else { MAC };
    from_peer(mac, ethernet::IPV4, &[ip.as_bytes(), payload].concat())
}

fn udp_from_peer(to: Ipv4Addr, payload: &[u8]) -> Vec<u8> {
    let udp = Udp::new(2000, 1000, payload.len().try_into().unwrap());
    ip_from_peer(to, ipv4::UDP, &[udp.as_bytes(), payload].concat())
}
