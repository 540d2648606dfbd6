//! Opening ports, their buffers, and sleeping on them.

use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use bidcast_fastpath::dpdk::DpdkError;
use bidcast_fastpath::port::BURST;
use rustix::process::{Resource, Rlimit, setrlimit};
use rustix::thread::sched_getaffinity;

use super::*;

#[test]
fn null_moves_bursts_and_leaks_nothing() {
    isolated(|eal| {
        let mut port = DpdkPort::open(eal, &PortConfig::new(PortKind::Null, 9000)).unwrap();
        for round in 0..2000 {
            let mut frames = Burst::new();
            frames.push(port.allocate(9018).unwrap());
            port.receive(&mut frames);
            assert_eq!(port.pool().frames_in_use(), BURST);
            if round % 2 == 0 {
                port.transmit(&mut frames);
                assert!(frames.is_empty());
            }
        }
        let statistics = port.statistics();
        assert_eq!((statistics.received_frames, statistics.sent_frames), (62_000, 32_000));
        assert!(port.allocate(9019).is_none());

        let all: Vec<_> = std::iter::from_fn(|| port.allocate(64)).collect();
        assert_eq!((port.free_frames(), port.pool().frames_in_use()), (0, all.len()));
        let pool = *port.pool();
        drop(port);
        thread::spawn(|| drop(all)).join().unwrap();
        assert_eq!(pool.frames_in_use(), 0);
    });
}

#[test]
fn starts_once_and_pins_nothing() {
    let before = sched_getaffinity(None).unwrap();
    isolated(|eal| {
        assert!(eal.version().starts_with("DPDK"));
        assert_eq!(sched_getaffinity(None).unwrap(), before);
        assert!(matches!(Eal::init(&EalConfig::default()), Err(DpdkError::AlreadyStarted)));
    });
}

#[test]
fn failures_name_their_cure() {
    isolated(|eal| {
        veth("near", "far", 1500);
        let folder = tempfile::tempdir().unwrap();
        let nobody = PortKind::Memif { socket: folder.path().join("nobody"), server: false };
        for (kind, words) in [
            (PortKind::AfPacket { interface: "absent".into() }, "can't find the interface absent"),
            (PortKind::AfPacket { interface: "near".into() }, "ip link set near mtu 9000"),
            (PortKind::Tap { interface: "tap0".into() }, "1500 at most"),
            (PortKind::Pci { address: "0000:3b:00.0".into() }, "no free port"),
            (nobody, "start the memif server first"),
        ] {
            let error = DpdkPort::open(eal, &PortConfig::new(kind, 9000)).err().unwrap();
            println!("{error}");
            assert!(error.to_string().contains(words));
        }
    });
}

#[test]
fn af_packet_rings_fit_the_lock_limit_and_count_overflow() {
    isolated(|eal| {
        veth("near", "far", 9000);
        let mut sender = af_packet(eal, "far", 1500);
        let limit = Some(6 << 20);
        setrlimit(Resource::Memlock, Rlimit { current: limit, maximum: limit }).unwrap();
        let config = PortConfig::new(PortKind::AfPacket { interface: "near".into() }, 9000);
        let mut port = DpdkPort::open(eal, &config).unwrap();
        assert!((2_800_000..3 << 20).contains(&port.ring_bytes()), "{}", port.ring_bytes());

        let depth = u32::try_from(port.ring_frames()).unwrap();
        for number in 0..depth + 10 {
            until("room to send", || offer(&mut sender, number, 1000));
        }
        until("the overflow to be counted", || port.statistics().missed_frames == 10);
        let received: Vec<_> = (0..depth).flat_map(|_| numbers(&mut port)).collect();
        assert_eq!(received, Vec::from_iter(0..depth));
    });
}

#[test]
fn af_packet_ignores_what_leaves_its_interface() {
    isolated(|eal| {
        veth("near", "far", 1500);
        let [mut port, mut beside, mut peer] =
            ["near", "near", "far"].map(|interface| af_packet(eal, interface, 1500));
        run("ip address add 10.77.0.1/24 dev near");
        let linux = std::net::UdpSocket::bind((address(1), 0)).unwrap();
        linux.send_to(b"makes Linux send ARP", (address(9), 9)).unwrap();
        assert!(offer(&mut port, 1, 64));
        until("both frames", || {
            numbers(&mut peer);
            peer.statistics().received_frames >= 2
        });
        assert!(numbers(&mut port).is_empty() && numbers(&mut beside).is_empty());
    });
}

/// `wait` sleeps its time out, and ends at once for a frame from `peer` or another descriptor.
pub fn check_waking(port: &mut DpdkPort, mut peer: DpdkPort) {
    assert!(idle_share(port) < 0.01);
    let start = Instant::now();
    port.wait(None, Duration::from_micros(300));
    assert!(start.elapsed() >= Duration::from_micros(300));

    let (mut writer, reader) = UnixStream::pair().unwrap();
    writer.write_all(b"x").unwrap();
    port.wait(Some(reader.as_fd()), PATIENCE);
    let sender = thread::spawn(move || {
        thread::sleep(Duration::from_millis(50));
        assert!(offer(&mut peer, 5, 64));
    });
    let mut wakes = 0;
    while numbers(port) != [5] {
        port.wait(None, PATIENCE);
        wakes += 1;
        assert!(start.elapsed() < PATIENCE / 2);
    }
    assert!(wakes > 0);
    sender.join().unwrap();
}

#[test]
fn af_packet_sleeps_until_woken() {
    isolated(|eal| {
        veth("near", "far", 1500);
        check_waking(&mut af_packet(eal, "near", 1500), af_packet(eal, "far", 1500));
    });
}

#[test]
fn tap_sleeps_until_woken() {
    isolated(|eal| check_waking(&mut tap(eal, "tap0"), af_packet(eal, "tap0", 1500)));
}
