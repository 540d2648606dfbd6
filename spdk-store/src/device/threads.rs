//! Carries commands out on a few threads, for when the kernel has no locked memory for a ring.

use super::file::PUNCH_HOLE;
use super::{Command, Finished, Tag};
use memmap2::MmapMut;
use rustix::event::{EventfdFlags, eventfd};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

const THREADS: usize = 8;

pub(super) struct Threads {
    /// `None` only while the threads are being ended.
    commands: Option<SyncSender<(Tag, Command<MmapMut>)>>,
    finished: Receiver<Finished<MmapMut>>,
    /// A semaphore that counts what is in `finished`.
    ready: Arc<OwnedFd>,
    threads: Vec<JoinHandle<Option<()>>>,
    pub in_flight: usize,
}

impl Threads {
    pub fn new(file: File, queue_depth: usize) -> io::Result<Self> {
        let flags = EventfdFlags::SEMAPHORE | EventfdFlags::CLOEXEC;
        let (ready, file) = (Arc::new(eventfd(0, flags)?), Arc::new(file));
        let (commands, inbox) = sync_channel::<(Tag, Command<MmapMut>)>(queue_depth);
        let (outbox, finished) = sync_channel(queue_depth);
        let inbox = Arc::new(Mutex::new(inbox));
        let spawn = |_| {
            let (inbox, outbox) = (Arc::clone(&inbox), outbox.clone());
            let (ready, file) = (Arc::clone(&ready), Arc::clone(&file));
            std::thread::Builder::new().name("store-io".into()).spawn(move || {
                loop {
                    let (tag, mut command) = inbox.lock().ok()?.recv().ok()?;
                    let result = execute(&file, &mut command);
                    outbox.send(command.finish(tag, result)).ok()?;
                    rustix::io::write(&ready, &1u64.to_ne_bytes()).ok()?;
                }
            })
        };
        let threads = (0..THREADS).map(spawn).collect::<io::Result<_>>()?;
        Ok(Self { commands: Some(commands), finished, ready, threads, in_flight: 0 })
    }

    pub fn submit(&mut self, tag: Tag, command: Command<MmapMut>) {
        let commands = self.commands.as_ref().expect("it is not being dropped");
        commands.send((tag, command)).expect("the threads outlive the sender");
        self.in_flight += 1;
    }

    pub fn poll(&mut self) -> Option<Finished<MmapMut>> {
        self.finished.try_recv().ok().inspect(|_| self.count_down())
    }

    pub fn wait(&mut self) -> Option<Finished<MmapMut>> {
        (self.in_flight > 0).then(|| self.finished.recv().ok())?.inspect(|_| self.count_down())
    }

    /// A thread counts up right after it has sent, so this waits for an instant at most.
    fn count_down(&mut self) {
        self.in_flight -= 1;
        rustix::io::retry_on_intr(|| rustix::io::read(&self.ready, &mut [0; 8]))
            .expect("an event descriptor can be read");
    }
}

fn execute(file: &File, command: &mut Command<MmapMut>) -> io::Result<()> {
    match command {
        Command::Read(it) => file.read_exact_at(&mut it.memory[it.range.clone()], it.offset),
        Command::Write(it) => file.write_all_at(&it.memory[it.range.clone()], it.offset),
        Command::WriteDurably(it) => {
            file.write_all_at(&it.memory[it.range.clone()], it.offset)?;
            file.sync_data()
        }
        Command::Flush => file.sync_data(),
        Command::Deallocate { offset, length } => {
            match rustix::fs::fallocate(file, PUNCH_HOLE, *offset, *length) {
                Err(rustix::io::Errno::OPNOTSUPP) => Ok(()),
                result => Ok(result?),
            }
        }
    }
}

impl AsFd for Threads {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ready.as_fd()
    }
}

impl Drop for Threads {
    /// The file stays locked until the last of them has ended.
    fn drop(&mut self) {
        self.commands = None;
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
