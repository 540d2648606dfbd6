//! A port's queues for the cores after the first, and the NIC's rules that fill them.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use bidcast_protocol::ids::{Core, Lane};
use dpdk_sys as sys;

use super::device::{Claim, Device, registry};
use super::eal::check;
use super::sleep::{BackOff, Sleep};
use super::{DpdkError, Eal, Mbuf, Pool};
use crate::port::{BURST, Burst, MacAddress, Port};

/// What a core after the first has of a port: its buffers, and a queue each way if there are enough.
pub struct CoreQueue {
    eal: Eal,
    pool: Pool,
    /// The port's address. Behind a switch, it is to be set to that of the LOCAL port.
    pub mac: MacAddress,
    max_frame_bytes: usize,
    offloads_checksums: bool,
    /// The claim keeps the port open.
    queue: Option<(Arc<Claim>, u16)>,
    back_off: BackOff,
}

impl Device {
    /// What the core with this `index` gets. It has no queue if that is taken or doesn't exist.
    pub(super) fn core_queue(&mut self, eal: Eal, index: u8, max_frame_bytes: usize) -> CoreQueue {
        let is_free = self.spare_queues.checked_shr(index.into()).is_some_and(|it| it & 1 == 1);
        self.spare_queues &= !(u16::from(is_free) << (index % 16));
        CoreQueue {
            eal,
            pool: self.pool,
            mac: self.mac,
            max_frame_bytes,
            offloads_checksums: self.offloads_checksums,
            queue: is_free.then(|| (self.claim.clone(), index.into())),
            back_off: BackOff::new(),
        }
    }

    /// Has the NIC put each lane's datagrams on the queue of its core.
    pub(super) fn steer(&self, first: Core, udp_ports: Range<u16>) -> Result<(), DpdkError> {
        if self.spare_queues.count_ones() + 1 < first.count.into() {
            return Err(DpdkError::Config("the port has no queue for each core".into()));
        }
        let _control = registry();
        udp_ports.zip(0..=u8::MAX).try_for_each(|(udp_port, lane)| {
            let queue = u16::try_from(first.owner_of(Lane(lane))).unwrap_or(0);
            // SAFETY: the port is claimed and started, and has that queue.
            check("steer by UDP port", unsafe { sys::shim_steer(self.claim.id, udp_port, queue) })
        })
    }
}

impl CoreQueue {
    /// Whether it can receive and transmit. If not, it only makes frames.
    pub fn has_queue(&self) -> bool {
        self.queue.is_some()
    }

    /// Sleeps until `also` is readable or `timeout` has passed. With a queue, it only naps.
    pub fn wait(&mut self, also: Option<BorrowedFd<'_>>, timeout: Duration) {
        let limit = if self.has_queue() { timeout.min(self.back_off.next_nap()) } else { timeout };
        Sleep::new(limit).run(also.as_slice());
    }
}

impl Port for CoreQueue {
    type Frame = Mbuf;

    fn mac(&self) -> MacAddress {
        self.mac
    }

    fn receive(&mut self, frames: &mut Burst<Mbuf>) {
        self.eal.register_thread();
        let Some((claim, queue)) = &self.queue else { return };
        // SAFETY: the port is started, and this is the only holder of the queue.
        if unsafe { receive(claim.id, *queue, frames) } {
            self.back_off = BackOff::new();
        }
    }

    fn allocate(&mut self, bytes: usize) -> Option<Mbuf> {
        if bytes > self.max_frame_bytes { None } else { self.pool.allocate(bytes) }
    }

    fn transmit(&mut self, frames: &mut Burst<Mbuf>) {
        let Some((claim, queue)) = &self.queue else { return };
        // SAFETY: the port is started, and this is the only holder of the queue.
        if unsafe { offer(claim.id, *queue, frames, BURST) } > 0 {
            self.back_off = BackOff::new();
        }
    }

    fn free_frames(&self) -> usize {
        self.pool.free_frames()
    }

    fn offloads_checksums(&self) -> bool {
        self.offloads_checksums
    }

    fn request_checksums(&mut self, frame: &mut Mbuf, ip_offset: usize) {
        if self.offloads_checksums {
            frame.request_checksums(ip_offset);
        }
    }
}

/// Appends what has arrived on a queue, and returns whether there was any.
///
/// # Safety
///
/// The port must be started, and no other thread may use the queue.
pub(super) unsafe fn receive(port: u16, queue: u16, frames: &mut Burst<Mbuf>) -> bool {
    let Ok(room @ 1..) = u16::try_from(frames.remaining_capacity()) else { return false };
    let mut raw = ArrayVec::<sys::shim_frame, BURST>::new();
    // SAFETY: the shim writes `count` frames, no more than `room`, and each is a fresh mbuf from
    // the port's pool.
    unsafe {
        let count = sys::shim_receive(port, queue, raw.as_mut_ptr(), room);
        raw.set_len(count.into());
        frames.extend(raw.iter().filter_map(|&frame| Mbuf::from_raw(frame)));
    }
    !raw.is_empty()
}

/// Offers the first `count` frames to a queue, and returns how many it took.
///
/// # Safety
///
/// As for [`receive`].
pub(super) unsafe fn offer(port: u16, queue: u16, frames: &mut Burst<Mbuf>, count: usize) -> usize {
    let mut mbufs: ArrayVec<_, BURST> = frames.iter().take(count).map(Mbuf::as_ptr).collect();
    let Ok(count @ 1..) = u16::try_from(mbufs.len()) else { return 0 };
    // SAFETY: `frames` owns the mbufs.
    let taken = unsafe { sys::shim_transmit(port, queue, mbufs.as_mut_ptr(), count) }.into();
    // The driver frees those that it took.
    frames.drain(..taken).for_each(std::mem::forget);
    taken
}
