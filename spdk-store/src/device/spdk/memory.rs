//! Buffers that a controller can reach.

use super::environment::Environment;
use crate::format::BLOCK_BYTES;
use spdk_sys as sys;
use std::io;
use std::ptr::{self, NonNull};

const ANY_NUMA_NODE: i32 = -1;

/// A buffer from DPDK's heap, which any [`super::SpdkDevice`] can transfer without a copy.
#[derive(Debug)]
pub struct DmaMemory(NonNull<[u8]>);

// SAFETY: it is its bytes' only owner, and any thread may free them.
unsafe impl Send for DmaMemory {}

impl DmaMemory {
    pub(super) fn zeroed(_: Environment, bytes: usize) -> io::Result<Self> {
        let (size, flags) = (bytes.max(1), sys::SPDK_MALLOC_DMA);
        // SAFETY: SPDK runs, and the alignment is a power of two.
        let start =
            unsafe { sys::spdk_zmalloc(size, BLOCK_BYTES, ptr::null_mut(), ANY_NUMA_NODE, flags) };
        let start = NonNull::new(start.cast()).ok_or_else(|| {
            io::Error::new(io::ErrorKind::OutOfMemory, "DPDK has no memory left for a DMA buffer")
        })?;
        Ok(Self(NonNull::slice_from_raw_parts(start, bytes)))
    }

    /// The address for a controller, which stays valid when `self` moves.
    pub(super) fn as_ptr(&self) -> *mut u8 {
        self.0.as_ptr().cast()
    }
}

impl AsRef<[u8]> for DmaMemory {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the bytes are initialised, and a device keeps the buffer while it transfers them.
        unsafe { self.0.as_ref() }
    }
}

impl AsMut<[u8]> for DmaMemory {
    fn as_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `as_ref`, and the buffer has no other owner.
        unsafe { self.0.as_mut() }
    }
}

impl Drop for DmaMemory {
    fn drop(&mut self) {
        // SAFETY: it came from `spdk_zmalloc`, and no transfer uses it.
        unsafe { sys::spdk_free(self.as_ptr().cast()) };
    }
}
