//! One command at a time, with read-ahead, for the time before the loop runs.

use crate::device::{Command, Device, Tag, Transfer};
use crate::format::head::HEAD_BYTES;
use crate::format::{BLOCK_BYTES, narrow};
use std::io;
use std::ops::Range;

const WINDOW_BYTES: usize = HEAD_BYTES;

pub struct Blocking<'a, D: Device> {
    device: &'a mut D,
    memory: Option<D::Memory>,
    /// The part of the device that `memory` holds.
    window: Range<u64>,
}

impl<'a, D: Device> Blocking<'a, D> {
    pub fn new(device: &'a mut D) -> Self {
        Self { device, memory: None, window: 0..0 }
    }

    /// Reads `length` bytes, at most a MiB, at `offset`. It reads ahead, but not beyond `limit`.
    pub fn read(&mut self, offset: u64, length: usize, limit: u64) -> io::Result<&[u8]> {
        if offset < self.window.start || offset + length as u64 > self.window.end {
            let range = 0..narrow(limit - offset).min(WINDOW_BYTES);
            let (memory, end) = (self.take_memory()?, offset + range.end as u64);
            self.memory = self.run(Command::Read(Transfer { offset, memory, range }))?;
            self.window = offset..end;
        }
        let memory = self.memory.as_ref().map_or(&[][..], AsRef::as_ref);
        Ok(&memory[narrow(offset - self.window.start)..][..length])
    }

    /// Durably writes the block that `fill` makes.
    pub fn write_block(&mut self, offset: u64, fill: impl FnOnce(&mut [u8])) -> io::Result<()> {
        let (mut memory, range) = (self.take_memory()?, 0..BLOCK_BYTES);
        fill(&mut memory.as_mut()[range.clone()]);
        self.memory = self.run(Command::WriteDurably(Transfer { offset, memory, range }))?;
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.run(Command::Flush).map(drop)
    }

    fn take_memory(&mut self) -> io::Result<D::Memory> {
        self.window = 0..0;
        self.memory.take().map_or_else(|| self.device.allocate(WINDOW_BYTES), Ok)
    }

    fn run(&mut self, command: Command<D::Memory>) -> io::Result<Option<D::Memory>> {
        self.device.submit(Tag(0), command);
        let finished = self.device.wait().expect("a command was submitted");
        finished.result.map(|()| finished.memory)
    }
}
