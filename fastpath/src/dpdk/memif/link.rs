//! Moves frames over the two rings of one connection. It trusts nothing that it reads there.

use std::collections::VecDeque;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, fence};

use arrayvec::ArrayVec;

use super::ring::{AWAKE, Ring, Span, ring_bell};
use crate::dpdk::{Mbuf, Pool, PortStatistics};
use crate::port::Burst;

/// The most slots of one frame. A peer's buffers may be smaller than a frame.
const PIECES_MAX: usize = 16;

#[derive(Clone, Copy)]
pub(super) enum Side {
    Server,
    Client { buffer_bytes: u32 },
}

pub(super) struct Link {
    pub inward: Ring,
    outward: Ring,
    side: Side,
    /// The peer is this driver too, so it takes any buffer in any slot, and misses no sleeper.
    pub is_kin: bool,
    next_read: u16,
    next_written: u16,
    /// The empty buffers of the slots from `next_written` on, the latest to come back last.
    spare: VecDeque<Span>,
}

impl Link {
    pub fn new(inward: Ring, outward: Ring, side: Side, is_kin: bool) -> Self {
        let spare = VecDeque::with_capacity(outward.slots.into());
        let link = Self { inward, outward, side, is_kin, next_read: 0, next_written: 0, spare };
        link.wake();
        link.give_back();
        link
    }

    /// The counter of a ring that the peer moves, and the one that this end moves.
    fn counters<'r>(&self, ring: &'r Ring) -> (&'r AtomicU16, &'r AtomicU16) {
        let header = ring.header();
        match self.side {
            Side::Server => (&header.head, &header.tail),
            Side::Client { .. } => (&header.tail, &header.head),
        }
    }

    fn filled_slots(&self) -> u16 {
        let filled = self.counters(&self.inward).0.load(Acquire).wrapping_sub(self.next_read);
        if filled <= self.inward.slots { filled } else { 0 }
    }

    fn give_back(&self) {
        let lead = if matches!(self.side, Side::Server) { 0 } else { self.inward.slots };
        self.counters(&self.inward).1.store(self.next_read.wrapping_add(lead), Release);
    }

    /// Returns whether it has read any slot.
    pub fn receive(
        &mut self,
        pool: &Pool,
        frames: &mut Burst<Mbuf>,
        totals: &mut PortStatistics,
    ) -> bool {
        let first = self.next_read;
        let end = first.wrapping_add(self.filled_slots());
        let slots = (0..end.wrapping_sub(first)).take(frames.remaining_capacity());
        let spans = slots.map(|ahead| self.inward.read(first.wrapping_add(ahead)).0);
        spans.filter_map(|span| self.inward.place(span)).for_each(|it| prefetch(it, false));
        let mut pieces = ArrayVec::new();
        while self.next_read != end && !frames.is_full() {
            let (next, bytes) = self.gather(end, &mut pieces);
            match bytes.map(|bytes| pool.allocate(bytes)) {
                Some(Some(mut frame)) => {
                    let mut rest = frame.as_mut();
                    for &(start, bytes) in &pieces {
                        let (piece, after) = rest.split_at_mut(bytes);
                        // SAFETY: `gather` found the bytes within a region, which no pool is in.
                        unsafe { start.as_ptr().copy_to_nonoverlapping(piece.as_mut_ptr(), bytes) };
                        rest = after;
                    }
                    totals.received_frames += 1;
                    totals.received_bytes += frame.as_ref().len() as u64;
                    frames.push(frame);
                }
                Some(None) if pool.free_frames() == 0 => {
                    totals.buffer_shortages += 1;
                    break;
                }
                _ => totals.receive_errors += 1,
            }
            self.pass_to(next);
        }
        if self.next_read != first {
            self.give_back();
        }
        self.next_read != first
    }

    /// Finds the pieces of the next frame. Returns the slot after it, and its size if it is sound.
    #[inline]
    fn gather(
        &self,
        end: u16,
        pieces: &mut ArrayVec<(NonNull<u8>, usize), PIECES_MAX>,
    ) -> (u16, Option<usize>) {
        pieces.clear();
        let (mut slot, mut total, mut is_sound) = (self.next_read, 0, true);
        loop {
            let (span, continues) = self.inward.read(slot);
            let piece = self.inward.place(span).map(|start| (start, span.bytes as usize));
            is_sound &= piece.is_some_and(|piece| pieces.try_push(piece).is_ok());
            total += span.bytes as usize;
            slot = slot.wrapping_add(1);
            if !continues || slot == end {
                let fits = (1..=usize::from(u16::MAX)).contains(&total);
                return (slot, (is_sound && fits && !continues).then_some(total));
            }
        }
    }

    /// A client offers each buffer again, at its full size.
    #[inline]
    fn pass_to(&mut self, next: u16) {
        while let Side::Client { buffer_bytes } = self.side
            && self.next_read != next
        {
            let span = Span { bytes: buffer_bytes, ..self.inward.read(self.next_read).0 };
            self.inward.write(self.next_read, span, false);
            self.next_read = self.next_read.wrapping_add(1);
        }
        self.next_read = next;
    }

    /// Takes the frames that there is room for, and returns how many.
    pub fn transmit(&mut self, frames: &mut Burst<Mbuf>, totals: &mut PortStatistics) -> usize {
        self.reclaim();
        let (mut taken, count) = (0, frames.len().min(self.spare.len()));
        let first = if self.may_choose() { self.spare.len() - count } else { 0 };
        let buffers = self.spare.range(first..first + count).rev();
        buffers.filter_map(|&span| self.outward.place(span)).for_each(|it| prefetch(it, true));
        for frame in frames.iter() {
            let bytes = frame.whole_bytes();
            match self.write(frame, bytes) {
                None => break,
                Some(false) => totals.send_errors += 1,
                Some(true) => {
                    totals.sent_frames += 1;
                    totals.sent_bytes += bytes as u64;
                }
            }
            taken += 1;
        }
        if taken > 0 {
            self.publish();
            frames.drain(..taken);
        }
        taken
    }

    /// Collects the buffers that the peer has made available.
    fn reclaim(&mut self) {
        let (lead, own_bytes) = match self.side {
            Side::Server => (0, None),
            Side::Client { buffer_bytes } => (self.outward.slots, Some(buffer_bytes)),
        };
        let end = self.counters(&self.outward).0.load(Acquire).wrapping_add(lead);
        let room = end.wrapping_sub(self.next_written);
        let known = u16::try_from(self.spare.len()).unwrap_or(u16::MAX);
        for ahead in known..if room <= self.outward.slots { room } else { 0 } {
            let span = self.outward.read(self.next_written.wrapping_add(ahead)).0;
            self.spare.push_back(Span { bytes: own_bytes.unwrap_or(span.bytes), ..span });
        }
    }

    /// The buffer that was read last is still in the cache, and going round the ring would sweep
    /// the cache clean. But a foreign client may tie each buffer to its slot.
    fn may_choose(&self) -> bool {
        self.is_kin || matches!(self.side, Side::Client { .. })
    }

    /// Fills slots with a frame. Returns nothing if there is no room, and false if the peer's
    /// buffers are unfit for it.
    #[inline]
    fn write(&mut self, frame: &Mbuf, bytes: usize) -> Option<bool> {
        let may_choose = self.may_choose();
        let (mut count, mut room) = (0, 0);
        while room < bytes && count < PIECES_MAX {
            let index = if may_choose { self.spare.len().checked_sub(count + 1)? } else { count };
            room += self.spare.get(index)?.bytes as usize;
            count += 1;
        }
        let (mut done, mut is_whole) = (0, room >= bytes);
        for left in (0..count).rev() {
            let buffer = if may_choose { self.spare.pop_back() } else { self.spare.pop_front() }?;
            let wanted = u32::try_from(bytes - done).unwrap_or(u32::MAX);
            let mut span = Span { bytes: buffer.bytes.min(wanted), ..buffer };
            match self.outward.place(span).filter(|_| is_whole) {
                // SAFETY: the span lies within a region, and takes no more than the frame has left.
                Some(start) => unsafe { frame.copy_out(done, span.bytes as usize, start) },
                None => (span.bytes, is_whole) = (0, false),
            }
            self.outward.write(self.next_written, span, left > 0);
            self.next_written = self.next_written.wrapping_add(1);
            done += span.bytes as usize;
        }
        Some(is_whole)
    }

    fn publish(&self) {
        self.counters(&self.outward).1.store(self.next_written, Release);
        // With the fence in `doze`, either the reader sees the frames or this sees it asleep.
        fence(SeqCst);
        let flags = &self.outward.header().flags;
        if flags.load(Relaxed) & AWAKE == 0 {
            if self.is_kin {
                flags.store(AWAKE, Relaxed);
            }
            ring_bell(&self.outward.bell);
        }
    }

    /// Asks for the bell. Returns false if frames have come already.
    pub fn doze(&self) -> bool {
        self.inward.header().flags.store(0, Relaxed);
        fence(SeqCst);
        self.filled_slots() == 0
    }

    pub fn wake(&self) {
        self.inward.header().flags.store(AWAKE, Relaxed);
    }
}

/// Asks for a buffer's first line, which the peer's core has. Those of a burst then travel together.
#[inline]
fn prefetch(start: NonNull<u8>, to_write: bool) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes nothing, and faults on no address.
    unsafe {
        use std::arch::asm;
        match to_write {
            true => asm!("prefetchw [{}]", in(reg) start.as_ptr(), options(nostack, readonly)),
            false => asm!("prefetcht0 [{}]", in(reg) start.as_ptr(), options(nostack, readonly)),
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (start, to_write);
}
