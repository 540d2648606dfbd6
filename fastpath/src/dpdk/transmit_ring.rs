//! Watches over the transmit ring of an `af_packet` port.
//!
//! The driver fills slots, asks the kernel once to send them, and forgets them. That fails in
//! three ways: with the ring full, it blocks in `poll`; frames that met a full send buffer stay
//! until the next burst; and a frame that the interface refuses is retried for ever, ahead of all
//! others. A second mapping of the ring shows each slot's status, which is enough to mend all three.

use std::ffi::c_void;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{io, ptr};

use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::net::{SendFlags, send};

use super::af_packet::Geometry;

/// The first two words of a slot's `tpacket2_hdr`.
#[repr(C)]
struct Slot {
    status: AtomicU32,
    frame_bytes: AtomicU32,
}

pub(super) struct TransmitRing {
    mapping: *mut c_void,
    geometry: Geometry,
    /// The first slot that the kernel has not taken.
    oldest: usize,
    /// The filled slots from there on. The driver fills the one after them next.
    pending: usize,
    interface_down: bool,
    /// The frames that the interface refused.
    pub discarded_frames: u64,
}

// SAFETY: the mapping belongs to the process, and is only reached through atomics.
unsafe impl Send for TransmitRing {}

impl TransmitRing {
    /// Maps the rings of a socket that has not sent yet.
    pub fn map(socket: BorrowedFd<'_>, geometry: Geometry) -> io::Result<Self> {
        let (bytes, access) = (2 * geometry.ring_bytes(), ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: the mapping is new. The kernel refuses it unless it is the size of both rings.
        let mapping = unsafe { mmap(ptr::null_mut(), bytes, access, MapFlags::SHARED, socket, 0) }?;
        let (oldest, pending) = (0, 0);
        Ok(Self { mapping, geometry, oldest, pending, interface_down: false, discarded_frames: 0 })
    }

    /// The slot that is `distance` past the oldest.
    fn slot(&self, distance: usize) -> &Slot {
        let index = (self.oldest + distance) % self.geometry.frames();
        let offset = self.geometry.ring_bytes() + index * self.geometry.slot_bytes;
        // SAFETY: the offset is that of an aligned slot in the mapping's second ring. The driver
        // writes it only on this thread, and the kernel writes whole words.
        unsafe { &*self.mapping.byte_add(offset).cast::<Slot>() }
    }

    fn has_status(&self, distance: usize, bits: u32) -> bool {
        self.slot(distance).status.load(Ordering::Acquire) & bits != 0
    }

    /// How many of `wanted` frames the driver can take without blocking.
    pub fn room(&self, wanted: usize) -> usize {
        let busy = libc::TP_STATUS_SEND_REQUEST | libc::TP_STATUS_SENDING;
        (self.pending..self.pending + wanted).take_while(|&at| !self.has_status(at, busy)).count()
    }

    /// Notes that the driver has `filled` more slots, and has the kernel take all that it can.
    pub fn push(&mut self, socket: BorrowedFd<'_>, filled: usize) {
        self.pending += filled;
        self.interface_down = false;
        self.pass_taken_slots();
        // Each round but the last gets rid of a frame.
        for _ in 0..=self.pending {
            if self.pending == 0 {
                return;
            }
            let result = send(socket, &[], SendFlags::DONTWAIT);
            self.pass_taken_slots();
            match result {
                Err(Errno::NOBUFS) if self.pending > 0 => {
                    // The driver sets PACKET_LOSS, so the kernel skips a slot of impossible length.
                    self.slot(0).frame_bytes.store(u16::MAX.into(), Ordering::Release);
                    self.discarded_frames += 1;
                }
                Ok(_) | Err(Errno::AGAIN | Errno::INTR | Errno::NOBUFS) => return,
                Err(_) => {
                    self.interface_down = true;
                    return;
                }
            }
        }
    }

    fn pass_taken_slots(&mut self) {
        while self.pending > 0 && !self.has_status(0, libc::TP_STATUS_SEND_REQUEST) {
            self.oldest = (self.oldest + 1) % self.geometry.frames();
            self.pending -= 1;
        }
    }

    /// Whether the last push found the interface down or gone.
    pub fn interface_is_down(&self) -> bool {
        self.interface_down
    }

    /// Whether another push may send something soon.
    pub fn has_backlog(&self) -> bool {
        self.pending > 0 && !self.interface_down
    }
}

impl Drop for TransmitRing {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `map` made, and no slot is borrowed.
        let _ = unsafe { munmap(self.mapping, 2 * self.geometry.ring_bytes()) };
    }
}
