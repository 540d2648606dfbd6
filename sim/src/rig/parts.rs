//! A port and a device that are only memory, and take none from the heap once they are warm.

use bidcast_fastpath::port::{Burst, MacAddress, Port};
use bidcast_protocol::limits::MTU_MAX;
use bidcast_protocol::time::{Duration, Instant};
use spdk_store::Device;
use spdk_store::device::{Command, Finished, Tag};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;

const FRAME_BYTES: usize = MTU_MAX as usize + 18;
const POOL_FRAMES: usize = 4096;
const QUEUE_DEPTH: usize = 128;
const SECTOR_BYTES: u32 = 512;

#[derive(Clone)]
pub(super) struct Pool(Rc<RefCell<Vec<Vec<u8>>>>);

impl Pool {
    pub(super) fn new() -> Self {
        Self(Rc::new(RefCell::new(vec![vec![1; FRAME_BYTES]; POOL_FRAMES])))
    }
}

pub(super) struct Frame {
    buffer: Vec<u8>,
    length: usize,
    pool: Pool,
}

impl AsRef<[u8]> for Frame {
    fn as_ref(&self) -> &[u8] {
        &self.buffer[..self.length]
    }
}

impl AsMut<[u8]> for Frame {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[..self.length]
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        self.pool.0.borrow_mut().push(std::mem::take(&mut self.buffer));
    }
}

pub(super) struct RamPort {
    mac: MacAddress,
    pool: Pool,
    pub(super) inbound: VecDeque<Frame>,
    pub(super) outbound: Vec<Frame>,
}

impl RamPort {
    pub(super) fn new(mac: MacAddress, pool: &Pool) -> Self {
        let (inbound, outbound) = (VecDeque::new(), Vec::with_capacity(POOL_FRAMES));
        Self { mac, pool: pool.clone(), inbound, outbound }
    }
}

impl Port for RamPort {
    type Frame = Frame;

    fn mac(&self) -> MacAddress {
        self.mac
    }

    fn receive(&mut self, frames: &mut Burst<Frame>) {
        frames.extend(self.inbound.drain(..self.inbound.len().min(frames.remaining_capacity())));
    }

    fn allocate(&mut self, length: usize) -> Option<Frame> {
        let buffer = self.pool.0.borrow_mut().pop_if(|it| it.len() >= length)?;
        Some(Frame { buffer, length, pool: self.pool.clone() })
    }

    fn transmit(&mut self, frames: &mut Burst<Frame>) {
        self.outbound.extend(frames.drain(..));
    }

    fn free_frames(&self) -> usize {
        self.pool.0.borrow().len()
    }
}

/// The core copies each transfer itself, as it is submitted.
pub(super) struct RamDevice {
    bytes: Vec<u8>,
    /// The time that it has spent copying.
    pub(super) copying: Duration,
    finished: VecDeque<Finished<Vec<u8>>>,
}

impl RamDevice {
    /// Every page is touched now, so that no later write waits for the kernel.
    pub(super) fn new(size_bytes: usize) -> Self {
        let mut bytes = std::hint::black_box(vec![1; size_bytes]);
        bytes.fill(0);
        Self { bytes, copying: Duration::ZERO, finished: VecDeque::with_capacity(QUEUE_DEPTH) }
    }
}

impl Device for RamDevice {
    type Memory = Vec<u8>;

    fn size_bytes(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn sector_bytes(&self) -> u32 {
        SECTOR_BYTES
    }

    fn queue_depth(&self) -> usize {
        QUEUE_DEPTH
    }

    fn first_write_is_slow(&self) -> bool {
        false
    }

    fn allocate(&mut self, bytes: usize) -> io::Result<Vec<u8>> {
        Ok(vec![0; bytes])
    }

    fn submit(&mut self, tag: Tag, mut command: Command<Vec<u8>>) {
        let fits = command.fits(self.size_bytes(), SECTOR_BYTES);
        let is_read = matches!(command, Command::Read(_));
        if let Command::Read(it) | Command::Write(it) | Command::WriteDurably(it) = &mut command
            && let (true, Ok(offset)) = (fits, usize::try_from(it.offset))
        {
            let memory = &mut it.memory[it.range.clone()];
            let medium = &mut self.bytes[offset..][..memory.len()];
            let began = std::time::Instant::now();
            if is_read {
                memory.copy_from_slice(medium)
            } else {
                medium.copy_from_slice(memory)
            }
            self.copying += began.elapsed();
        }
        let result = if fits { Ok(()) } else { Err(io::ErrorKind::InvalidInput.into()) };
        self.finished.push_back(command.finish(tag, result));
    }

    fn start(&mut self, _: Instant) {}

    fn poll(&mut self, _: Instant) -> Option<Finished<Vec<u8>>> {
        self.finished.pop_front()
    }

    fn wait(&mut self) -> Option<Finished<Vec<u8>>> {
        self.finished.pop_front()
    }

    fn next_deadline(&self) -> Instant {
        if self.finished.is_empty() { Instant::NEVER } else { Instant(0) }
    }
}
