//! A file or a block device behind io_uring, with direct I/O.

use super::file::{DirectFile, FileError};
use super::ring::Ring;
use super::threads::Threads;
use super::{Command, Device, Finished, Tag};
use bidcast_protocol::time::Instant;
use io_uring::IoUring;
use memmap2::{Advice, MmapMut};
use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

const QUEUE_DEPTH: u16 = 128;

enum Engine {
    Ring(Box<Ring>),
    Threads(Threads),
}

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// A [`Device`] on io_uring. Its descriptor is readable while completions wait.
///
/// Buffers are not registered, so only the ring itself may count as locked memory. If the limit
/// on that is used up, threads take the ring's place.
pub struct UringDevice {
    engine: Engine,
    size_bytes: u64,
    sector_bytes: u32,
    is_regular: bool,
    refused: VecDeque<Finished<MmapMut>>,
}

impl UringDevice {
    /// Opens and locks the file or block device at `path`. If there is none, and `create_bytes`
    /// is given, it creates a sparse file of that size. A file that exists keeps its size.
    pub fn open(path: &Path, create_bytes: Option<u64>) -> Result<Self, FileError> {
        Self::on(DirectFile::open(path, create_bytes)?, path)
    }

    /// Like [`UringDevice::open`], with a queue for each of `cores`. The lock lasts until the last
    /// of them is dropped.
    pub fn open_queues(
        path: &Path,
        create_bytes: Option<u64>,
        cores: usize,
    ) -> Result<Vec<Self>, FileError> {
        let direct = DirectFile::open(path, create_bytes)?;
        let failed = |cause| FileError::System { action: "share", path: path.into(), cause };
        let queue = |_| {
            Self::on(DirectFile { file: direct.file.try_clone().map_err(failed)?, ..direct }, path)
        };
        (0..cores).map(queue).collect()
    }

    fn on(direct: DirectFile, path: &Path) -> Result<Self, FileError> {
        let DirectFile { file, size_bytes, sector_bytes, is_regular } = direct;
        let engine = match IoUring::new(QUEUE_DEPTH.into()) {
            Ok(ring) => Engine::Ring(Box::new(Ring::new(ring, file))),
            Err(cause) if cause.kind() == io::ErrorKind::OutOfMemory => {
                tracing::warn!(
                    "no locked memory is left for io_uring, so the store uses threads, which are \
                     slower; raise `ulimit -l` by 64 KiB"
                );
                Engine::Threads(Threads::new(file, QUEUE_DEPTH.into()).map_err(|cause| {
                    FileError::System { action: "start threads for", path: path.into(), cause }
                })?)
            }
            Err(cause) => return Err(FileError::NoUring(cause)),
        };
        Ok(Self { engine, size_bytes, sector_bytes, is_regular, refused: VecDeque::new() })
    }
}

impl Device for UringDevice {
    type Memory = MmapMut;

    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn sector_bytes(&self) -> u32 {
        self.sector_bytes
    }

    fn queue_depth(&self) -> usize {
        QUEUE_DEPTH.into()
    }

    fn first_write_is_slow(&self) -> bool {
        self.is_regular
    }

    fn allocate(&mut self, bytes: usize) -> io::Result<MmapMut> {
        if bytes < HUGE_PAGE_BYTES / 2 {
            return MmapMut::map_anon(bytes);
        }
        // A chunk in one huge page is pinned at once and reaches the device as one segment, not as
        // hundreds. A kernel without transparent huge pages refuses the advice, which is harmless.
        let memory = MmapMut::map_anon(bytes.next_multiple_of(HUGE_PAGE_BYTES))?;
        memory.advise(Advice::HugePage).ok();
        Ok(memory)
    }

    fn submit(&mut self, tag: Tag, command: Command<MmapMut>) {
        let fits = command.fits(self.size_bytes, self.sector_bytes);
        let depth = self.queue_depth();
        match &mut self.engine {
            Engine::Ring(ring) if fits && ring.in_flight() < depth => ring.submit(tag, command),
            Engine::Threads(threads) if fits && threads.in_flight < depth => {
                threads.submit(tag, command);
            }
            _ => {
                self.refused.push_back(command.finish(tag, Err(io::ErrorKind::InvalidInput.into())))
            }
        }
    }

    fn start(&mut self, now: Instant) {
        if let Engine::Ring(ring) = &mut self.engine {
            ring.start(now);
        }
    }

    fn poll(&mut self, now: Instant) -> Option<Finished<MmapMut>> {
        self.refused.pop_front().or_else(|| match &mut self.engine {
            Engine::Ring(ring) => ring.poll(now),
            Engine::Threads(threads) => threads.poll(),
        })
    }

    fn wait(&mut self) -> Option<Finished<MmapMut>> {
        self.refused.pop_front().or_else(|| match &mut self.engine {
            Engine::Ring(ring) => ring.wait(),
            Engine::Threads(threads) => threads.wait(),
        })
    }

    fn next_deadline(&self) -> Instant {
        match &self.engine {
            _ if !self.refused.is_empty() => Instant(0),
            Engine::Ring(ring) => ring.retry_at,
            Engine::Threads(_) => Instant::NEVER,
        }
    }
}

impl AsFd for UringDevice {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.engine {
            Engine::Ring(ring) => ring.as_fd(),
            Engine::Threads(threads) => threads.as_fd(),
        }
    }
}
