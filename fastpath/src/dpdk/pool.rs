//! Packet buffers.

use std::ffi::c_int;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use dpdk_sys as sys;

use super::eal::{c_string, last_error};
use super::{DpdkError, Eal};

/// The buffers that each thread keeps at hand.
const CACHE_FRAMES: u32 = 128;

/// A fixed number of buffers of one size. It lasts until the process ends, so that no [`Mbuf`]
/// can outlive it and none has to count references to it.
#[derive(Clone, Copy, Debug)]
pub struct Pool(NonNull<sys::rte_mempool>);

// SAFETY: a pool is a multi-producer, multi-consumer ring, with a cache for each thread.
unsafe impl Send for Pool {}

impl Pool {
    /// A pool of `frames` buffers of `frame_bytes` each, on a NUMA node or on any.
    pub fn new(
        _eal: Eal,
        frames: u32,
        frame_bytes: u16,
        numa_node: Option<u8>,
    ) -> Result<Self, DpdkError> {
        static POOLS: AtomicU32 = AtomicU32::new(0);

        let name = c_string(format!("frames{}", POOLS.fetch_add(1, Ordering::Relaxed)))?;
        let room = u16::try_from(u32::from(frame_bytes) + sys::RTE_PKTMBUF_HEADROOM)
            .map_err(|_| DpdkError::Config(format!("no buffer holds {frame_bytes} bytes")))?;
        let cache = CACHE_FRAMES.min(frames / 8);
        let node = numa_node.map_or(-1, c_int::from);
        // SAFETY: the EAL runs, and DPDK copies the name.
        let pool =
            unsafe { sys::rte_pktmbuf_pool_create(name.as_ptr(), frames, cache, 0, room, node) };
        NonNull::new(pool).map(Self).ok_or_else(|| last_error("make a buffer pool"))
    }

    /// A frame of `bytes` with stale contents, unless the pool is empty or its buffers smaller.
    pub fn allocate(&self, bytes: usize) -> Option<Mbuf> {
        let bytes = u16::try_from(bytes).ok()?;
        // SAFETY: the pool is alive, and nobody else has the mbuf that it gives.
        unsafe { Mbuf::from_raw(sys::shim_allocate(self.as_ptr(), bytes)) }
    }

    /// A frame of `head` and then `source` from `tail` on. It shows only the head, and keeps
    /// the source's buffer from going back for as long as it lasts.
    pub(super) fn share(&self, head: &[u8], source: &Mbuf, tail: usize) -> Option<Mbuf> {
        let (head_bytes, tail) = (u16::try_from(head.len()).ok()?, u16::try_from(tail).ok()?);
        // SAFETY: the pool and the source are alive. The bytes that the new frame shows are its
        // own, and only drivers read the shared ones.
        let mut frame = unsafe {
            Mbuf::from_raw(sys::shim_share(self.as_ptr(), head_bytes, source.as_ptr(), tail))
        }?;
        frame.as_mut().copy_from_slice(head);
        Some(frame)
    }

    /// The buffers that are held by an [`Mbuf`] or a driver. It is too slow to ask per packet.
    pub fn frames_in_use(&self) -> usize {
        // SAFETY: the pool is alive.
        unsafe { sys::rte_mempool_in_use_count(self.as_ptr()) as usize }
    }

    /// The free buffers, leaving out those in threads' caches.
    pub(super) fn free_frames(&self) -> usize {
        // SAFETY: the pool is alive.
        unsafe { sys::shim_free_frames(self.as_ptr()) as usize }
    }

    pub(super) fn as_ptr(&self) -> *mut sys::rte_mempool {
        self.0.as_ptr()
    }
}

/// One frame in a pool's buffer, which goes back when this is dropped.
#[derive(Debug)]
pub struct Mbuf {
    mbuf: NonNull<sys::rte_mbuf>,
    data: NonNull<[u8]>,
}

// SAFETY: no other `Mbuf` shows the same bytes, and any thread may give a buffer back.
unsafe impl Send for Mbuf {}

impl Mbuf {
    /// Takes ownership of `frame`, unless it is null.
    ///
    /// # Safety
    ///
    /// `frame` must come from the shim, from a [`Pool`], and have no other owner.
    pub(super) unsafe fn from_raw(frame: sys::shim_frame) -> Option<Self> {
        let data = NonNull::slice_from_raw_parts(NonNull::new(frame.data)?, frame.bytes.into());
        Some(Self { mbuf: NonNull::new(frame.mbuf)?, data })
    }

    /// See [`crate::port::Port::request_checksums`].
    pub(super) fn request_checksums(&mut self, ip_offset: usize) {
        if let Ok(offset) = u16::try_from(ip_offset) {
            // SAFETY: it sets fields of an mbuf that this owns.
            unsafe { sys::shim_request_checksums(self.as_ptr(), offset) };
        }
    }

    pub(super) fn as_ptr(&self) -> *mut sys::rte_mbuf {
        self.mbuf.as_ptr()
    }

    /// The frame's size, with the bytes that it shares and doesn't show.
    pub(super) fn whole_bytes(&self) -> usize {
        // SAFETY: this owns the mbuf.
        unsafe { sys::shim_whole_bytes(self.as_ptr()) as usize }
    }

    /// Copies `bytes` of the whole frame, from `offset` on.
    ///
    /// # Safety
    ///
    /// `to` must have room for them, outside any pool.
    pub(super) unsafe fn copy_out(&self, offset: usize, bytes: usize, to: NonNull<u8>) {
        if let (Ok(offset), Ok(bytes)) = (offset.try_into(), bytes.try_into()) {
            // SAFETY: this owns the mbuf, and the shim stops at its end.
            unsafe { sys::shim_copy_out(self.as_ptr(), offset, bytes, to.as_ptr().cast()) };
        }
    }
}

impl AsRef<[u8]> for Mbuf {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the bytes lie in the buffer that this owns. Pool memory is mapped from the
        // kernel, so it is initialised even where no frame was ever written.
        unsafe { self.data.as_ref() }
    }
}

impl AsMut<[u8]> for Mbuf {
    fn as_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `as_ref`, and no other `Mbuf` shows these bytes.
        unsafe { self.data.as_mut() }
    }
}

impl Drop for Mbuf {
    fn drop(&mut self) {
        // SAFETY: this owns the mbuf, and its pool is never freed.
        unsafe { sys::shim_free(self.as_ptr()) };
    }
}
