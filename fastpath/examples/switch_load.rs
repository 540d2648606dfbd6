//! Loads a switch through two memif ports, and prints how many frames it forwards in a second.
//! `scripts/switch/bench` runs it.
//!
//! Usage: `switch_load IN_SOCKET OUT_SOCKET QUEUE CPU FLOWS FRAME_BYTES SECONDS`
//!
//! Flow `n` is UDP to 10.1.0.0 + `n`. The switch must rewrite that to 10.2.0.0 + `n`, and the
//! Ethernet destination to 02:00:00:00:00:02, and send it on memif queue `QUEUE`.

use std::error::Error;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use bidcast_fastpath::dpdk::{DpdkPort, Eal, EalConfig, PortConfig, PortKind};
use bidcast_fastpath::port::{Burst, MacAddress, Port};
use bidcast_packet::ethernet::{self, Ethernet};
use bidcast_packet::ipv4::{self, Ipv4};
use bidcast_packet::{Header, udp::Udp};

const HEADER_BYTES: usize = Ethernet::BYTES + Ipv4::BYTES + Udp::BYTES;
/// The most frames under way. It is less than a ring holds, so the switch need drop none.
const WINDOW_FRAMES: u64 = 768;
/// A window that gets no answer for this long is taken as lost.
const LOST_AFTER: Duration = Duration::from_millis(100);
const WARM_UP: Duration = Duration::from_secs(2);

/// The headers of a flow's frames at one `stage`: 1 before the switch, and 2 after it.
fn headers(stage: u8, flow: u16, frame_bytes: u16) -> Result<[u8; HEADER_BYTES], Box<dyn Error>> {
    let [high, low] = flow.to_be_bytes();
    let (source, destination) = (Ipv4Addr::new(10, 0, 0, 1), Ipv4Addr::new(10, stage, high, low));
    let mut udp =
        Udp::new(7000, 7400, frame_bytes.checked_sub(42).ok_or("the frame is too short")?);
    // As if the payload were zeros. It is never written or read.
    let sum = udp.pseudo_header(source, destination).and(zerocopy::IntoBytes::as_bytes(&udp));
    udp.checksum = Some(sum.finish()).filter(|&it| it != 0).unwrap_or(u16::MAX).into();
    let ip = Ipv4::new(source, destination, ipv4::UDP, udp.total_bytes.get()).with_checksum();
    let macs = [9, stage].map(|last| MacAddress([2, 0, 0, 0, 0, last]));
    let mut bytes = [0; HEADER_BYTES];
    udp.emit(ip.emit(Ethernet::new(macs[0], macs[1], ethernet::IPV4).emit(&mut bytes)?)?)?;
    Ok(bytes)
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [inward, outward, queue, cpu, flows, frame_bytes, seconds] = &arguments[..] else {
        return Err(
            "usage: switch_load IN_SOCKET OUT_SOCKET QUEUE CPU FLOWS FRAME_BYTES SECONDS".into()
        );
    };
    let (flows, frame_bytes): (u16, u16) = (flows.parse()?, frame_bytes.parse()?);
    let measured = Duration::from_secs(seconds.parse()?);
    let stage = |stage| {
        (0..flows).map(|flow| headers(stage, flow, frame_bytes)).collect::<Result<Vec<_>, _>>()
    };
    let (mut before, after) = (stage(1)?, stage(2)?);
    fastrand::Rng::with_seed(1).shuffle(&mut before);

    let eal = Eal::init(&EalConfig { cpu: Some(cpu.parse()?), ..EalConfig::default() })?;
    let receive_queue = queue.parse()?;
    let open = |socket: &String| {
        let config =
            PortConfig::new(PortKind::Memif { socket: socket.into(), server: false }, 1500);
        DpdkPort::open(eal, &PortConfig { ring_frames: Some(1024), receive_queue, ..config })
    };
    let (mut inward, mut outward) = (open(inward)?, open(outward)?);
    let (started, mut next) = (Instant::now(), before.iter().cycle());
    let (mut offered, mut returned) = (Burst::new(), Burst::new());
    let (mut under_way, mut counted, mut heard) = (0, 0u64, Duration::ZERO);
    let (mut turns, mut waits) = (0u64, 0u64);
    loop {
        let elapsed = started.elapsed();
        if elapsed >= WARM_UP + measured {
            break;
        }
        while under_way < WINDOW_FRAMES && !offered.is_full() {
            let mut frame = inward.allocate(frame_bytes.into()).ok_or("no buffer is free")?;
            frame.as_mut()[..HEADER_BYTES].copy_from_slice(next.next().ok_or("there is no flow")?);
            offered.push(frame);
            under_way += 1;
        }
        inward.transmit(&mut offered);
        outward.receive(&mut returned);
        if elapsed >= WARM_UP {
            counted += returned.len() as u64;
            turns += 1;
            waits += u64::from(returned.is_empty());
        }
        if let Some(frame) = returned.first().map(AsRef::as_ref) {
            let flow = frame.get(32..34).map(|it| usize::from(it[0]) << 8 | usize::from(it[1]));
            if !flow.and_then(|flow| after.get(flow)).is_some_and(|it| frame.starts_with(it)) {
                return Err(format!("the switch has sent a wrong frame: {frame:02x?}").into());
            }
            (under_way, heard) = (under_way.saturating_sub(returned.len() as u64), elapsed);
            returned.clear();
        } else if elapsed - heard > LOST_AFTER {
            (under_way, heard) = (0, elapsed);
        }
    }
    let (rate, idle) = (counted as f64 / measured.as_secs_f64(), waits as f64 / turns as f64);
    println!("{:.2} Mpps; {:.0}% of the load's polls found nothing", rate / 1e6, idle * 100.0);
    Ok(())
}
