//! Memory that the peer can write at any moment. It is only ever copied, or read as atomics.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::ptr::{self, NonNull};

use rustix::fs::{self, MemfdFlags, SealFlags};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::message::refusal;

/// A descriptor's offset has 32 bits.
const REGION_BYTES_MAX: u64 = 1 << 32;

pub(super) struct Region {
    start: NonNull<u8>,
    bytes: usize,
}

// SAFETY: another process writes the memory anyway, so no access assumes that it is alone.
unsafe impl Send for Region {}
// SAFETY: likewise.
unsafe impl Sync for Region {}

impl Region {
    /// Zeroed memory, which costs nothing until it is touched, and the file to share it by.
    pub fn create(bytes: u64) -> io::Result<(Self, OwnedFd)> {
        let file = fs::memfd_create("memif", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::ftruncate(&file, bytes)?;
        fs::fcntl_add_seals(&file, SealFlags::SHRINK)?;
        Ok((Self::map(&file, bytes)?, file))
    }

    /// Touching a mapping past its file's end is fatal, so the file must be unable to shrink.
    pub fn map(file: impl AsFd, bytes: u64) -> io::Result<Self> {
        if !fs::fcntl_get_seals(&file).is_ok_and(|seals| seals.contains(SealFlags::SHRINK)) {
            return Err(refusal("its memory is not sealed against shrinking"));
        }
        let file_bytes = u64::try_from(fs::fstat(&file)?.st_size).unwrap_or(0);
        let fitting = (1..=file_bytes.min(REGION_BYTES_MAX)).contains(&bytes).then_some(bytes);
        let bytes = fitting.and_then(|bytes| usize::try_from(bytes).ok());
        let bytes = bytes.ok_or_else(|| refusal("its memory has an impossible size"))?;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so nothing else is there.
        let start = unsafe { mmap(ptr::null_mut(), bytes, access, MapFlags::SHARED, file, 0) }?;
        let start = NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        Ok(Self { start, bytes })
    }

    /// The start of `bytes` at `offset`, if all of them are within the region.
    pub fn place(&self, offset: u32, bytes: usize) -> Option<NonNull<u8>> {
        let offset = offset as usize;
        // SAFETY: the offset is within the mapping.
        (offset.checked_add(bytes)? <= self.bytes).then(|| unsafe { self.start.add(offset) })
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: whatever points into the mapping also keeps the region.
        let _ = unsafe { munmap(self.start.as_ptr().cast(), self.bytes) };
    }
}
