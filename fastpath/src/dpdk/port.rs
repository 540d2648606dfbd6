//! A running DPDK port.

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use bidcast_protocol::ids::Core;
use dpdk_sys as sys;

use super::device::{Device, Driver};
use super::linux::{self, InterfaceRequest};
use super::sleep::{BackOff, Sleep};
use super::{CoreQueue, DpdkError, Eal, Mbuf, Pool, PortConfig, PortKind, af_packet, queues};
use crate::port::{BURST, Burst, MacAddress, Port, joined};

const QUEUE: u16 = 0;
/// A shorter payload is cheaper to copy than to share.
const SHARE_FROM_BYTES: usize = 256;
const REFUSALS_BEFORE_LINK_CHECK: u32 = 32;
const _: () = assert!(BURST == sys::SHIM_BURST as usize);

/// Totals since a port was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortStatistics {
    /// Frames received.
    pub received_frames: u64,
    /// The size of those frames.
    pub received_bytes: u64,
    /// Frames that the driver took for sending.
    pub sent_frames: u64,
    /// The size of those frames.
    pub sent_bytes: u64,
    /// Frames lost because the receive ring was full. A tap doesn't count them.
    pub missed_frames: u64,
    /// Damaged frames.
    pub receive_errors: u64,
    /// Failures to send, as when the link is down.
    pub send_errors: u64,
    /// Times that receiving found the pool empty.
    pub buffer_shortages: u64,
}

/// An Ethernet port with its own pool. Dropping it closes the port.
///
/// While its link is down it drops what it is given, as a cable would.
pub struct DpdkPort {
    eal: Eal,
    device: Device,
    /// The kernel's interface, if the port has one.
    interface: Option<String>,
    mtu: u16,
    receive_queue: u16,
    max_frame_bytes: usize,
    back_off: BackOff,
    /// Whether the last transmit left frames with the caller.
    congested: bool,
    /// The transmits in a row in which the driver took nothing.
    refusals: u32,
    dropped_frames: u64,
    missed_frames: u64,
}

impl DpdkPort {
    /// Creates or claims the port that `config` names, and starts it.
    pub fn open(eal: Eal, config: &PortConfig) -> Result<Self, DpdkError> {
        Ok(Self {
            eal,
            device: Device::open(eal, config)?,
            interface: match &config.kind {
                PortKind::Tap { interface } | PortKind::AfPacket { interface } => {
                    Some(interface.clone())
                }
                _ => None,
            },
            mtu: config.mtu,
            receive_queue: config.receive_queue.into(),
            // An Ethernet header and a VLAN tag come on top of the MTU.
            max_frame_bytes: usize::from(config.mtu) + 14 + 4,
            back_off: BackOff::new(),
            congested: false,
            refusals: 0,
            dropped_frames: 0,
            missed_frames: 0,
        })
    }

    /// How many frames can arrive while nobody receives, before any is lost.
    pub fn ring_frames(&self) -> usize {
        self.device.ring_frames
    }

    /// The same depth, in bytes of full-size IP packets. A small frame takes a whole slot too.
    pub fn ring_bytes(&self) -> usize {
        self.ring_frames() * usize::from(self.mtu)
    }

    /// The pool that the port's frames come from.
    pub fn pool(&self) -> &Pool {
        &self.device.pool
    }

    /// Totals since the port was opened. It may make a system call or read the NIC's registers.
    pub fn statistics(&mut self) -> PortStatistics {
        if let Driver::Memif(memif) = &self.device.driver {
            let send_errors = memif.totals.send_errors + self.dropped_frames;
            return PortStatistics { send_errors, ..memif.totals };
        }
        let mut driver = sys::shim_statistics::default();
        // SAFETY: the port is claimed. A driver with no statistics leaves the zeros.
        unsafe { sys::shim_read_statistics(self.device.claim.id, &mut driver) };
        if let Driver::AfPacket { socket, ring } = &self.device.driver {
            // Newer drivers read and clear the same count, so each loss is in one sum or the other.
            self.missed_frames += af_packet::take_missed_frames(socket.as_fd());
            driver.send_errors += ring.discarded_frames;
        }
        PortStatistics {
            received_frames: driver.received_frames,
            received_bytes: driver.received_bytes,
            sent_frames: driver.sent_frames,
            sent_bytes: driver.sent_bytes,
            missed_frames: driver.missed_frames + self.missed_frames,
            receive_errors: driver.receive_errors,
            send_errors: driver.send_errors + self.dropped_frames,
            buffer_shortages: driver.buffer_shortages,
        }
    }

    /// Sleeps until a frame arrives, `also` is readable, or `timeout` has passed.
    ///
    /// It may return sooner. A port with nothing to sleep on, or with frames that it could not
    /// send yet, only naps: for 20 µs after traffic, and up to 2 ms as it stays idle. So a loop
    /// may call this even while it has a backlog.
    pub fn wait(&mut self, also: Option<BorrowedFd<'_>>, timeout: Duration) {
        Self::wait_for_any([self], also.as_slice(), timeout);
    }

    /// [`Self::wait`], for the ports of a switch and a few other descriptors.
    pub fn wait_for_any<'p>(
        ports: impl IntoIterator<Item = &'p mut Self>,
        also: &[BorrowedFd<'_>],
        timeout: Duration,
    ) {
        let mut sleep = Sleep::new(timeout);
        for port in ports {
            let (has_backlog, nap) =
                (port.congested || port.has_backlog(), port.back_off.next_nap());
            sleep.watch(&port.device.driver, nap, has_backlog);
        }
        sleep.run(also);
    }

    /// Asking a NIC for its link is slow, so a ring that is merely full isn't asked at every turn.
    fn is_stalled_without_link(&mut self) -> bool {
        if self.refusals < REFUSALS_BEFORE_LINK_CHECK {
            return false;
        }
        self.refusals = 0;
        !self.link_is_up()
    }

    /// What the core with this `index`, from 1, has of the port.
    pub fn core_queue(&mut self, index: u8) -> CoreQueue {
        self.device.core_queue(self.eal, index, self.max_frame_bytes)
    }

    /// Has the NIC put the datagrams for each of `udp_ports` on the queue of its lane's core. Call
    /// it before taking the queues. After an error, they must be [steered](crate::steering).
    pub fn steer(&self, first: Core, udp_ports: Range<u16>) -> Result<(), DpdkError> {
        self.device.steer(first, udp_ports)
    }

    fn offer(port: u16, frames: &mut Burst<Mbuf>, count: usize) -> usize {
        // SAFETY: the caller has the started port's first queue to itself.
        unsafe { queues::offer(port, QUEUE, frames, count) }
    }
}

impl Port for DpdkPort {
    type Frame = Mbuf;

    fn mac(&self) -> MacAddress {
        self.device.mac
    }

    fn receive(&mut self, frames: &mut Burst<Mbuf>) {
        self.eal.register_thread();
        if let Driver::Memif(memif) = &mut self.device.driver {
            let before = frames.len();
            memif.receive(&self.device.pool, frames);
            if frames.len() > before {
                self.back_off = BackOff::new();
            }
            return;
        }
        // SAFETY: the port is started and borrowed mutably.
        if unsafe { queues::receive(self.device.claim.id, self.receive_queue, frames) } {
            self.back_off = BackOff::new();
        }
    }

    fn allocate(&mut self, bytes: usize) -> Option<Mbuf> {
        if bytes > self.max_frame_bytes { None } else { self.device.pool.allocate(bytes) }
    }

    fn transmit(&mut self, frames: &mut Burst<Mbuf>) {
        // A frame from another port's pool may be too large. Drivers would stall on it, or skip
        // it without filling a slot.
        let offered = frames.len();
        frames.retain(|frame| frame.as_ref().len() <= self.max_frame_bytes);
        self.dropped_frames += (offered - frames.len()) as u64;

        let (id, count) = (self.device.claim.id, frames.len());
        let (taken, link_down) = match &mut self.device.driver {
            Driver::AfPacket { socket, ring } => {
                if ring.interface_is_down() {
                    ring.push(socket.as_fd(), 0);
                }
                let room = if ring.interface_is_down() { 0 } else { ring.room(count) };
                let taken = Self::offer(id, frames, room);
                ring.push(socket.as_fd(), taken);
                (taken, ring.interface_is_down())
            }
            Driver::Memif(memif) => memif.transmit(frames).map_or((0, true), |it| (it, false)),
            // A tap is never full: it refuses frames only while its interface is down.
            Driver::Tap { .. } => (Self::offer(id, frames, count), true),
            Driver::Polled | Driver::Null => {
                let taken = Self::offer(id, frames, count);
                self.refusals = if taken == 0 && count > 0 { self.refusals + 1 } else { 0 };
                (taken, self.is_stalled_without_link())
            }
        };
        if link_down {
            self.dropped_frames += frames.len() as u64;
            frames.clear();
        }
        if taken > 0 {
            self.back_off = BackOff::new();
        }
        self.congested = !frames.is_empty();
    }

    fn share(&mut self, head: &[u8], frame: &Mbuf, tail: usize) -> Option<Mbuf> {
        let payload = &frame.as_ref()[tail..];
        let fits = head.len() + payload.len() <= self.max_frame_bytes;
        if fits
            && payload.len() >= SHARE_FROM_BYTES
            && (head.is_empty() || self.device.sends_chains)
        {
            self.device.pool.share(head, frame, tail)
        } else {
            joined(self, head, payload)
        }
    }

    fn link_has_changed(&mut self) -> bool {
        let Driver::Memif(memif) = &mut self.device.driver else { return false };
        std::mem::take(&mut memif.has_changed)
    }

    fn link_is_up(&self) -> bool {
        if let Driver::Memif(memif) = &self.device.driver {
            return memif.link_is_up();
        }
        match &self.interface {
            // These drivers report a link whatever the interface's state.
            Some(interface) => linux::ask_interface(interface, InterfaceRequest::Flags)
                .map_or_else(
                    |error| error.raw_os_error() != Some(libc::ENODEV),
                    |flags| flags & libc::IFF_RUNNING != 0,
                ),
            // SAFETY: the port is claimed.
            None => unsafe { sys::shim_link_is_up(self.device.claim.id) },
        }
    }

    fn has_backlog(&self) -> bool {
        matches!(&self.device.driver, Driver::AfPacket { ring, .. } if ring.has_backlog())
    }

    fn free_frames(&self) -> usize {
        self.device.pool.free_frames()
    }

    fn offloads_checksums(&self) -> bool {
        self.device.offloads_checksums
    }

    fn request_checksums(&mut self, frame: &mut Mbuf, ip_offset: usize) {
        if self.offloads_checksums() {
            frame.request_checksums(ip_offset);
        }
    }
}
