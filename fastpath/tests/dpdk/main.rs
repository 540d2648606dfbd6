//! Real DPDK ports. Each test is a process of its own, in a user and network namespace of its
//! own, so it needs no root, has no route out, and meets an ordinary user's limits.

mod linux_peer;
mod memif;
mod ports;
mod sharing;
mod stalls;

use std::net::{Ipv4Addr, SocketAddrV4};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use bidcast_fastpath::dpdk::{DpdkPort, Eal, EalConfig, Pool, PortConfig, PortKind};
use bidcast_fastpath::host::{Host, HostConfig};
use bidcast_fastpath::port::{Burst, Port};
use bidcast_protocol::time;

const PATIENCE: Duration = Duration::from_secs(10);

/// Runs `body` in a copy of this test that is started in new namespaces.
fn isolated(body: impl FnOnce(Eal)) {
    const INSIDE: &str = "BIDCAST_TEST_IN_NAMESPACE";
    if env::var_os(INSIDE).is_some() {
        // Otherwise the kernel's own IPv6 frames would disturb what the tests count.
        let _ = std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
        return body(Eal::init(&EalConfig::default()).unwrap());
    }
    let output = Command::new("timeout")
        .args(["60", "unshare", "--map-root-user", "--net"])
        .arg(env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
        .env(INSIDE, "1")
        .env("PATH", format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap()))
        .output()
        .expect("these tests need timeout and unshare");
    let log = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    print!("{log}");
    assert!(
        output.status.success() && log.contains(" 1 passed"),
        "the test failed, or this machine allows no user namespace: {}",
        output.status
    );
}

/// Runs a command that must succeed, and returns what it printed.
fn run(line: &str) -> String {
    let mut words = line.split(' ');
    let output = Command::new(words.next().unwrap()).args(words).output();
    let output = output.unwrap_or_else(|error| panic!("can't run `{line}`: {error}"));
    assert!(output.status.success(), "`{line}` failed: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn veth(one: &str, other: &str, mtu: u16) {
    run(&format!("ip link add {one} mtu {mtu} type veth peer name {other} mtu {mtu}"));
    run(&format!("ip link set {one} up"));
    run(&format!("ip link set {other} up"));
}

/// A port with small rings, which tests can fill.
fn af_packet(eal: Eal, interface: &str, mtu: u16) -> DpdkPort {
    let config = PortConfig::new(PortKind::AfPacket { interface: interface.into() }, mtu);
    DpdkPort::open(eal, &PortConfig { ring_frames: Some(128), ..config }).unwrap()
}

fn tap(eal: Eal, interface: &str) -> DpdkPort {
    let kind = PortKind::Tap { interface: interface.into() };
    DpdkPort::open(eal, &PortConfig::new(kind, 1500)).unwrap()
}

fn address(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, 0, number)
}

fn pattern(bytes: usize) -> Vec<u8> {
    (0..251).cycle().take(bytes).collect()
}

#[track_caller]
fn until(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < PATIENCE, "timed out waiting for {what}");
    }
}

/// A host stack with its loop.
struct Node {
    host: Host<DpdkPort>,
    started: Instant,
    /// Added to the clock, to reach distant timers.
    skipped: Duration,
    inbox: Vec<(SocketAddrV4, Vec<u8>)>,
}

impl Node {
    fn new(port: DpdkPort, number: u8, mtu: u16, vlan: Option<u16>) -> Self {
        let config =
            HostConfig { address: address(number), prefix_bits: 24, gateway: None, vlan, mtu };
        let host = Host::new(port, config, time::Instant(0)).unwrap();
        Self { host, started: Instant::now(), skipped: Duration::ZERO, inbox: vec![] }
    }

    fn now(&self) -> time::Instant {
        time::Instant(0) + self.started.elapsed() + self.skipped
    }

    fn turn(&mut self) {
        self.host.port_mut().wait(None, Duration::from_millis(1));
        let (now, mut frames) = (self.now(), Burst::new());
        self.host.receive(&mut frames);
        for frame in &frames {
            let datagram = self.host.accept(now, frame.as_ref());
            self.inbox.extend(datagram.map(|d| (d.destination, d.payload.to_vec())));
        }
        self.host.poll_timers(now);
        self.host.flush();
    }

    #[track_caller]
    fn turn_until(&mut self, what: &str, mut done: impl FnMut(&mut Self) -> bool) {
        until(what, || {
            self.turn();
            done(self)
        });
    }

    fn send(&mut self, to: SocketAddrV4, payload: &[u8]) {
        let fill = |out: &mut [u8]| out.copy_from_slice(payload);
        assert!(self.host.send_udp(self.now(), 7000, to, payload.len(), fill));
    }
}

/// Each node resolves the other and sends it a datagram of exactly the MTU.
fn exchange(one: &mut Node, other: &mut Node) {
    let payload = pattern(one.host.config().max_payload_bytes());
    let [to_one, to_other] =
        [&one, &other].map(|node| SocketAddrV4::new(node.host.config().address, 7000));
    one.send(to_other, &payload);
    other.send(to_one, &payload);
    one.turn_until("a datagram each way", |one| {
        other.turn();
        !one.inbox.is_empty() && !other.inbox.is_empty()
    });
    assert_eq!(std::mem::take(&mut one.inbox), [(to_one, payload.clone())]);
    assert_eq!(std::mem::take(&mut other.inbox), [(to_other, payload)]);
}

/// A broadcast of an experimental EtherType that carries `number`.
fn numbered(port: &mut DpdkPort, number: u32, bytes: usize) -> <DpdkPort as Port>::Frame {
    let mut frame = port.allocate(bytes).unwrap();
    let header = [&[0xff; 6][..], &port.mac().0, &[0x88, 0xb5], &number.to_be_bytes()].concat();
    frame.as_mut()[..header.len()].copy_from_slice(&header);
    frame
}

/// Offers one numbered frame, and returns whether the port took it.
fn offer(port: &mut DpdkPort, number: u32, bytes: usize) -> bool {
    let mut frames = Burst::from_iter([numbered(port, number, bytes)]);
    port.transmit(&mut frames);
    frames.is_empty()
}

/// The numbers in one burst of received frames.
fn numbers(port: &mut DpdkPort) -> Vec<u32> {
    let mut frames = Burst::new();
    port.receive(&mut frames);
    frames.iter().map(|f| u32::from_be_bytes(f.as_ref()[14..18].try_into().unwrap())).collect()
}

/// The share of a core that this thread uses to run an idle loop on `port`.
fn idle_share(port: &mut DpdkPort) -> f64 {
    let busy = || {
        let clock = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
        Duration::try_from(clock).unwrap()
    };
    let (start, busy_before) = (Instant::now(), busy());
    while start.elapsed() < Duration::from_millis(400) {
        port.receive(&mut Burst::new());
        port.transmit(&mut Burst::new());
        port.wait(None, Duration::from_millis(100));
    }
    let share = (busy() - busy_before).div_duration_f64(start.elapsed());
    println!("idle: {:.2}% of a core", share * 100.0);
    share
}
