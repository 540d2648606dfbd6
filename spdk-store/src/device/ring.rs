//! The io_uring itself: turns commands into entries, and goes on with those that stop short.

use super::file::PUNCH_HOLE;
use super::{Command, Finished, Tag};
use bidcast_protocol::time::Instant;
use io_uring::{IoUring, opcode, squeue, types};
use memmap2::MmapMut;
use rustix::io::{Errno, ReadWriteFlags};
use slab::Slab;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

/// How long to leave the kernel alone when it has no memory for a submission.
const RETRY_PAUSE: Duration = Duration::from_millis(1);

struct InFlight {
    tag: Tag,
    command: Command<MmapMut>,
    done_bytes: usize,
}

pub(super) struct Ring {
    ring: IoUring,
    file: File,
    in_flight: Slab<InFlight>,
    /// When to call the kernel again, if it hasn't taken all of the submission queue.
    pub retry_at: Instant,
}

impl Ring {
    pub fn new(ring: IoUring, file: File) -> Self {
        let in_flight = Slab::with_capacity(ring.params().sq_entries() as usize);
        Self { ring, file, in_flight, retry_at: Instant::NEVER }
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.len()
    }

    pub fn submit(&mut self, tag: Tag, command: Command<MmapMut>) {
        let slot = self.in_flight.insert(InFlight { tag, command, done_bytes: 0 });
        self.push(slot);
    }

    pub fn start(&mut self, now: Instant) {
        self.retry_at = Instant::NEVER;
        if !self.ring.submission().is_empty()
            && (self.ring.submit().is_err() || !self.ring.submission().is_empty())
        {
            self.retry_at = now + RETRY_PAUSE;
        }
    }

    pub fn poll(&mut self, now: Instant) -> Option<Finished<MmapMut>> {
        let finished = self.reap();
        if !self.ring.submission().is_empty() {
            self.retry_at = now;
        }
        finished
    }

    pub fn wait(&mut self) -> Option<Finished<MmapMut>> {
        loop {
            let finished = self.reap();
            if finished.is_some() || self.in_flight.is_empty() {
                return finished;
            }
            let entered = self.ring.submit_and_wait(1);
            if entered.is_err_and(|error| error.kind() != io::ErrorKind::Interrupted) {
                std::thread::sleep(RETRY_PAUSE);
            }
        }
    }

    /// Puts what is left of the command in `slot` on the submission queue.
    #[allow(unsafe_code)]
    fn push(&mut self, slot: usize) {
        let entry = self.in_flight[slot].entry(types::Fd(self.file.as_raw_fd()));
        // SAFETY: the entry names `self.file` and part of a mapping that `in_flight[slot]` owns.
        // A mapping stays in place when its owner moves, and nothing touches or frees it until
        // the kernel has reported the entry complete: `drop` waits for that too.
        let pushed = unsafe { self.ring.submission().push(&entry.user_data(slot as u64)) };
        pushed.expect("the ring has an entry for each command in flight");
    }

    /// Takes completions off the ring until one ends its command.
    fn reap(&mut self) -> Option<Finished<MmapMut>> {
        loop {
            let completion = self.ring.completion().next()?;
            let slot = usize::try_from(completion.user_data()).expect("it was a slot");
            match self.in_flight[slot].advance(completion.result()) {
                None => self.push(slot),
                Some(result) => {
                    let InFlight { tag, command, .. } = self.in_flight.remove(slot);
                    return Some(command.finish(tag, result));
                }
            }
        }
    }
}

impl InFlight {
    fn entry(&mut self, file: types::Fd) -> squeue::Entry {
        let is_read = matches!(self.command, Command::Read(_));
        let (transfer, flags) = match &mut self.command {
            Command::Read(it) | Command::Write(it) => (it, ReadWriteFlags::empty()),
            Command::WriteDurably(it) => (it, ReadWriteFlags::DSYNC),
            Command::Flush => {
                return opcode::Fsync::new(file).flags(types::FsyncFlags::DATASYNC).build();
            }
            Command::Deallocate { offset, length } => {
                let punch = opcode::Fallocate::new(file, *length).offset(*offset);
                return punch.mode(PUNCH_HOLE.bits().cast_signed()).build();
            }
        };
        let offset = transfer.offset + self.done_bytes as u64;
        let rest = &mut transfer.memory[transfer.range.start + self.done_bytes..transfer.range.end];
        let length = u32::try_from(rest.len()).unwrap_or(1 << 30);
        if is_read {
            opcode::Read::new(file, rest.as_mut_ptr(), length).offset(offset).build()
        } else {
            let write = opcode::Write::new(file, rest.as_ptr(), length).offset(offset);
            write.rw_flags(flags.bits().cast_signed()).build()
        }
    }

    /// Takes the kernel's answer. `None` means that the rest must be submitted again.
    fn advance(&mut self, answer: i32) -> Option<io::Result<()>> {
        let Ok(bytes) = usize::try_from(answer) else {
            let error = Errno::from_raw_os_error(-answer);
            if error == Errno::OPNOTSUPP && matches!(self.command, Command::Deallocate { .. }) {
                return Some(Ok(()));
            }
            return (!matches!(error, Errno::INTR | Errno::AGAIN)).then(|| Err(error.into()));
        };
        self.done_bytes += bytes;
        if self.done_bytes >= self.command.transfer().map_or(0, |it| it.range.len()) {
            Some(Ok(()))
        } else {
            (bytes == 0).then(|| Err(io::ErrorKind::UnexpectedEof.into()))
        }
    }
}

impl AsFd for Ring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }
}

impl Drop for Ring {
    /// The kernel may be using the buffers of commands in flight.
    fn drop(&mut self) {
        while self.wait().is_some() {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Transfer;

    #[test]
    fn short_and_interrupted_transfers_go_on_and_an_early_end_fails() {
        let read = || {
            let memory = MmapMut::map_anon(8192).unwrap();
            let command = Command::Read(Transfer { offset: 0, memory, range: 0..8192 });
            InFlight { tag: Tag(0), command, done_bytes: 0 }
        };
        let mut whole = read();
        assert!(whole.advance(4096).is_none());
        assert!(whole.advance(-Errno::INTR.raw_os_error()).is_none());
        assert!(whole.advance(4096).unwrap().is_ok());
        assert!(read().advance(0).unwrap().is_err());
        assert!(read().advance(-Errno::IO.raw_os_error()).unwrap().is_err());
    }
}
