//! The memif driver: with itself, with DPDK's own, and with a peer that has gone mad.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::Stdio;

use bidcast_fastpath::dpdk::DpdkError;
use rustix::thread::sched_getcpu;

use super::ports::check_waking;
use super::*;

const RING_FRAMES: u16 = 64;

fn open(eal: Eal, folder: &Path, server: bool) -> Result<DpdkPort, DpdkError> {
    let config = PortConfig::new(PortKind::Memif { socket: folder.join("memif"), server }, 9000);
    DpdkPort::open(eal, &PortConfig { ring_frames: Some(RING_FRAMES), ..config })
}

/// Sends `count` frames of many sizes as fast as they are taken, and checks each on arrival at
/// `to`, or else back at `from`.
fn stream(from: &mut DpdkPort, mut to: Option<&mut DpdkPort>, count: u32) {
    // A peer that sends them back would drop what overfills its ring.
    let in_flight_max = if to.is_some() { 100 } else { 50 };
    let bytes = pattern(9018);
    let size = |number: u32| 60 + (number as usize * 997) % (bytes.len() - 59);
    let (mut offered, mut arrived, mut sent, mut received) = (Burst::new(), Burst::new(), 0, 0);
    until("every frame", || {
        while sent < count.min(received + in_flight_max) && !offered.is_full() {
            let mut frame = numbered(from, sent, size(sent));
            frame.as_mut()[18..].copy_from_slice(&bytes[18..size(sent)]);
            offered.push(frame);
            sent += 1;
        }
        from.transmit(&mut offered);
        to.as_deref_mut().unwrap_or(from).receive(&mut arrived);
        for frame in arrived.drain(..) {
            assert_eq!(frame.as_ref()[14..18], received.to_be_bytes());
            assert!(frame.as_ref()[18..] == bytes[18..size(received)], "frame {received}");
            received += 1;
        }
        received == count
    });
}

#[test]
fn two_ports_carry_frames_past_the_counters_end_and_sleep_until_woken() {
    isolated(|eal| {
        let folder = tempfile::tempdir().unwrap();
        let [mut server, mut client] =
            [true, false].map(|it| open(eal, folder.path(), it).unwrap());
        stream(&mut client, Some(&mut server), 70_000);
        stream(&mut server, Some(&mut client), 70_000);
        let [mut server, mut client] =
            [(server, 1), (client, 2)].map(|(port, number)| Node::new(port, number, 9000, Some(7)));
        exchange(&mut server, &mut client);
        drop((server, client));

        let pair = || [true, false].map(|it| open(eal, folder.path(), it).unwrap());
        let [mut server, client] = pair();
        check_waking(&mut server, client);
        drop(server);
        let [server, mut client] = pair();
        check_waking(&mut client, server);
    });
}

#[test]
fn either_end_may_leave_and_come_back() {
    isolated(|eal| {
        let scratch = tempfile::tempdir().unwrap();
        // What a killed server leaves behind, at a path that no socket address holds.
        drop(UnixListener::bind(scratch.path().join("memif")).unwrap());
        let folder = scratch.path().join("long".repeat(30));
        fs::create_dir(&folder).unwrap();
        fs::rename(scratch.path().join("memif"), folder.join("memif")).unwrap();
        let refusal = |server| open(eal, &folder, server).err().unwrap().to_string();

        let mut server = open(eal, &folder, true).unwrap();
        assert!(refusal(true).contains("is in use"));
        assert!(offer(&mut server, 0, 64) && server.statistics().send_errors == 1);
        for number in 0..3 {
            let mut client = open(eal, &folder, false).unwrap();
            assert!(refusal(false).contains("the port is taken"));
            until("the new link", || numbers(&mut server).is_empty() && server.link_has_changed());
            assert!(offer(&mut client, number, 64));
            drop(client);
            until("the link to go", || !server.link_is_up());
            assert_eq!(numbers(&mut server), [number]);
        }

        let mut client = open(eal, &folder, false).unwrap();
        drop(server);
        until("the link to go", || numbers(&mut client).is_empty() && !client.link_is_up());
        let mut server = open(eal, &folder, true).unwrap();
        until("the link to return", || client.link_is_up());
        numbers(&mut client);
        stream(&mut client, Some(&mut server), 200);
    });
}

#[test]
fn rings_that_are_overwritten_do_no_harm() {
    isolated(|eal| {
        let folder = tempfile::tempdir().unwrap();
        let mut ports = [true, false].map(|it| open(eal, folder.path(), it).unwrap());
        let maps = fs::read_to_string("/proc/self/maps").unwrap();
        let range = maps.lines().find(|it| it.contains("memfd:memif")).unwrap().split(['-', ' ']);
        let range = Vec::from_iter(range.take(2).map(|it| u64::from_str_radix(it, 16).unwrap()));
        let memory = File::options().write(true).open("/proc/self/mem").unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for number in 0..20_000 {
            // The two halves each start with a ring. Counters come up as often as descriptors.
            let ring = range[0] + random.u64(..2) * (range[1] - range[0]) / 2;
            let descriptor = 128 + random.u64(..16 * u64::from(RING_FRAMES));
            let place = random.choice([6, 7, 64, 65, descriptor, descriptor, descriptor]).unwrap();
            let port = &mut ports[random.usize(..2)];
            (0..4).for_each(|_| _ = offer(port, number, random.usize(60..=9018)));
            memory.write_all_at(&[random.u8(..) >> random.u8(..8)], ring + place).unwrap();
            ports.iter_mut().for_each(|port| port.receive(&mut Burst::new()));
        }
        for port in &mut ports {
            let totals = port.statistics();
            assert!(totals.receive_errors > 0 && totals.send_errors > 0, "{totals:?}");
            assert_eq!(port.pool().frames_in_use(), 0);
        }
        let [mut server, client] = ports;
        drop(client);
        let mut client = open(eal, folder.path(), false).unwrap();
        assert!(offer(&mut client, u32::MAX, 64));
        until("a frame of the new link", || {
            let mut frames = Burst::new();
            server.receive(&mut frames);
            frames.iter().any(|frame| frame.as_ref().get(14..18) == Some(&[0xff; 4]))
        });
    });
}

/// `dpdk-testpmd` sends each frame back. As a client it has small buffers, so frames are chained.
#[test]
fn dpdk_s_own_driver_can_be_either_end() {
    isolated(|eal| {
        for (role, is_server) in [("client", true), ("server", false)] {
            let folder = tempfile::tempdir().unwrap();
            let mut port = is_server.then(|| open(eal, folder.path(), true).unwrap());
            let socket = folder.path().join("memif").display().to_string();
            let mut peer = Command::new("dpdk-testpmd")
                .args(["--no-huge", "--no-pci", "--no-shconf", "--no-telemetry", "-m", "128"])
                .arg(format!("--lcores=(0,1)@{}", sched_getcpu()))
                .arg(format!("--vdev=net_memif,role={role},socket-abstract=no,socket={socket}"))
                .args(["--", "--total-num-mbufs=2048", "--mbuf-size=10240", "--no-flush-rx"])
                .env("RUNTIME_DIRECTORY", folder.path())
                .env_remove("LD_LIBRARY_PATH")
                .stdin(Stdio::piped())
                .spawn()
                .expect("this test needs dpdk-testpmd, of the package dpdk-dev");
            let echoes = |port: &mut DpdkPort| {
                port.wait(None, PATIENCE);
                offer(port, 0, 60) && !numbers(port).is_empty()
            };
            until("the peer to echo", || {
                thread::sleep(Duration::from_millis(20));
                port = port.take().or_else(|| open(eal, folder.path(), false).ok());
                port.as_mut().is_some_and(echoes)
            });
            let mut port = port.unwrap();
            until("room for a last probe", || offer(&mut port, 1, 60));
            until("the last probe to return", || numbers(&mut port).contains(&1));
            stream(&mut port, None, 300);
            drop(peer.stdin.take());
            assert!(peer.wait().unwrap().success());
        }
    });
}
