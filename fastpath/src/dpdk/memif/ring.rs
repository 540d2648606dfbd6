//! The layout of one direction of a link: two counters, and a descriptor for each slot.
//!
//! The client owns all buffers and moves `head`; the server moves `tail`. Towards the server,
//! `head` counts the slots that are filled and `tail` those that are read. Towards the client,
//! `head` counts the empty buffers on offer and `tail` the slots that are filled.

use std::io;
use std::os::fd::OwnedFd;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU32};

use super::message::refusal;
use super::region::Region;

pub(super) const SLOT_BITS_MAX: u8 = 14;
/// In a ring's flags: its reader is awake, and wants no bell.
pub(super) const AWAKE: u16 = 1;
/// In a descriptor's flags: the frame goes on in the next slot.
const CONTINUES: u16 = 1;
const COOKIE: u32 = 0x03e3_1f20;

#[repr(C)]
pub(super) struct Header {
    cookie: AtomicU32,
    pub flags: AtomicU16,
    pub head: AtomicU16,
    _first_line: [AtomicU16; 28],
    pub tail: AtomicU16,
    _second_line: [AtomicU16; 31],
}

#[repr(C)]
struct Descriptor {
    flags: AtomicU16,
    region: AtomicU16,
    bytes: AtomicU32,
    offset: AtomicU32,
    _metadata: AtomicU32,
}

/// A buffer, or the part of one that is filled, as a descriptor claims.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub region: u16,
    pub offset: u32,
    pub bytes: u32,
}

/// Where a ring lies.
#[derive(Clone, Copy)]
pub(super) struct Site {
    pub region: u16,
    pub offset: u32,
    pub slot_bits: u8,
}

pub(super) struct Ring {
    regions: Arc<[Region]>,
    header: NonNull<Header>,
    pub slots: u16,
    /// An eventfd or a pipe that wakes the reader.
    pub bell: Arc<OwnedFd>,
}

// SAFETY: the header lies in a region that the ring keeps, and consists of atomics.
unsafe impl Send for Ring {}

impl Ring {
    pub const fn bytes(slot_bits: u8) -> usize {
        size_of::<Header>() + (size_of::<Descriptor>() << slot_bits)
    }

    /// Lays a new ring out, with buffers like `first` and one after another.
    pub fn create(
        regions: &Arc<[Region]>,
        site: Site,
        bell: OwnedFd,
        first: Span,
    ) -> io::Result<Self> {
        let ring = Self::at(regions, site, bell)?;
        ring.header().cookie.store(COOKIE, Relaxed);
        for slot in 0..ring.slots {
            let offset = first.offset + u32::from(slot) * first.bytes;
            ring.write(slot, Span { offset, ..first }, false);
        }
        Ok(ring)
    }

    /// A ring that the peer has laid out.
    pub fn find(regions: &Arc<[Region]>, site: Site, bell: OwnedFd) -> io::Result<Self> {
        let ring = Self::at(regions, site, bell)?;
        let is_ring = ring.header().cookie.load(Relaxed) == COOKIE;
        is_ring.then_some(ring).ok_or_else(|| refusal("it names a ring where there is none"))
    }

    fn at(regions: &Arc<[Region]>, site: Site, bell: OwnedFd) -> io::Result<Self> {
        let region = regions.get(usize::from(site.region));
        let header = (region.filter(|_| site.slot_bits <= SLOT_BITS_MAX))
            .and_then(|region| region.place(site.offset, Self::bytes(site.slot_bits)))
            .map(NonNull::cast::<Header>)
            .filter(|header| header.is_aligned())
            .ok_or_else(|| refusal("its ring doesn't fit its memory"))?;
        rustix::io::ioctl_fionbio(&bell, true)?;
        Ok(Self { regions: regions.clone(), header, slots: 1 << site.slot_bits, bell: bell.into() })
    }

    pub fn header(&self) -> &Header {
        // SAFETY: `at` checked its place, and any bits are valid atomics.
        unsafe { self.header.as_ref() }
    }

    fn descriptor(&self, slot: u16) -> &Descriptor {
        let index = usize::from(slot & (self.slots - 1));
        // SAFETY: `at` checked that `slots` descriptors follow the header.
        unsafe { self.header.add(1).cast::<Descriptor>().add(index).as_ref() }
    }

    /// What a slot names, and whether its frame goes on in the next.
    #[inline]
    pub fn read(&self, slot: u16) -> (Span, bool) {
        let Descriptor { flags, region, bytes, offset, .. } = self.descriptor(slot);
        let [offset, bytes] = [offset, bytes].map(|it| it.load(Relaxed));
        (Span { region: region.load(Relaxed), offset, bytes }, flags.load(Relaxed) & CONTINUES != 0)
    }

    #[inline]
    pub fn write(&self, slot: u16, span: Span, continues: bool) {
        let Descriptor { flags, region, bytes, offset, .. } = self.descriptor(slot);
        flags.store(if continues { CONTINUES } else { 0 }, Relaxed);
        region.store(span.region, Relaxed);
        bytes.store(span.bytes, Relaxed);
        offset.store(span.offset, Relaxed);
    }

    /// The start of a span, if all of it is shared memory.
    #[inline]
    pub fn place(&self, span: Span) -> Option<NonNull<u8>> {
        self.regions.get(usize::from(span.region))?.place(span.offset, span.bytes as usize)
    }
}

/// Makes a bell readable. One that is full already is.
pub(super) fn ring_bell(bell: &OwnedFd) {
    let _ = rustix::io::write(bell, &1u64.to_ne_bytes());
}
