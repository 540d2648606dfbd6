//! A simulated device for tests and the simulator. A seed decides everything that it does.

use super::behaviour::{Fault, MemoryOptions, Speed};
use super::medium::Medium;
use super::{Command, Device, Finished, Tag};
use bidcast_protocol::time::{Duration, Instant, nanos};
use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Names a device: the attachment that it was made for, and its queue among those.
type Owner = (u64, usize);

struct Pending {
    queue: usize,
    tag: Tag,
    command: Command<Vec<u8>>,
    /// `None` until it has started.
    due: Option<Instant>,
    /// The last write that had finished when it was submitted.
    serial: u64,
}

struct State {
    options: MemoryOptions,
    medium: Medium,
    random: fastrand::Rng,
    speed: Speed,
    fault: Option<Fault>,
    misdirects_next_write: bool,
    commands_until_power_loss: Option<u64>,
    /// Names the devices that are attached.
    attachment: u64,
    pending: Vec<Pending>,
    busy_until: Instant,
    /// Commands that were cut off from the disk, with the device that waits for them.
    severed: VecDeque<(Owner, Finished<Vec<u8>>)>,
}

/// A simulated disk. Clones share it, and it outlives the devices that are attached to it.
#[derive(Clone)]
pub struct MemoryDisk(Arc<Mutex<State>>);

impl MemoryDisk {
    /// A blank disk with 512-byte sectors, at [`Speed::INSTANT`].
    pub fn new(size_bytes: u64, seed: u64) -> Self {
        let (sector_bytes, queue_depth, first_write_is_slow) = (512, 128, false);
        Self::with(MemoryOptions {
            size_bytes,
            seed,
            sector_bytes,
            queue_depth,
            first_write_is_slow,
        })
    }

    /// A blank disk of any make, at [`Speed::INSTANT`].
    pub fn with(options: MemoryOptions) -> Self {
        Self(Arc::new(Mutex::new(State {
            options,
            medium: Medium::default(),
            random: fastrand::Rng::with_seed(options.seed),
            speed: Speed::INSTANT,
            fault: None,
            misdirects_next_write: false,
            commands_until_power_loss: None,
            attachment: 0,
            pending: Vec::new(),
            busy_until: Instant(0),
            severed: VecDeque::new(),
        })))
    }

    /// A device on this disk. Any earlier one is cut off, and all its commands fail.
    ///
    /// Dropping a device is like SIGKILL: the cache survives, and writes in flight may reach it.
    pub fn device(&self) -> MemoryDevice {
        self.queues(1).remove(0)
    }

    /// Like [`MemoryDisk::device`], with a queue for each of `cores`. Dropping one kills them all.
    pub fn queues(&self, cores: usize) -> Vec<MemoryDevice> {
        let mut state = self.state();
        state.detach();
        let (options, attachment) = (state.options, state.attachment);
        let queue = |queue| MemoryDevice { disk: self.clone(), options, attachment, queue };
        (0..cores).map(queue).collect()
    }

    /// Drops, tears and reorders the writes that are not durable, and cuts the device off.
    pub fn power_loss(&self) {
        self.state().lose_power();
    }

    /// Loses power once so many more commands have finished. `None` calls that off.
    pub fn lose_power_after(&self, commands: Option<u64>) {
        self.state().commands_until_power_loss = commands;
    }

    /// Sets the speed of the commands that start from now on.
    pub fn set_speed(&self, speed: Speed) {
        self.state().speed = speed;
    }

    /// Makes the disk misbehave, or with `None` behave.
    pub fn set_fault(&self, fault: Option<Fault>) {
        self.state().fault = fault;
    }

    /// Makes the next write to finish report success, leave its own place unchanged, and land on
    /// another block that has been written. It waits for a write that has such a block to land on.
    pub fn misdirect_next_write(&self) {
        self.state().misdirects_next_write = true;
    }

    /// Whether [`MemoryDisk::misdirect_next_write`] still waits for its write.
    pub fn will_misdirect(&self) -> bool {
        self.state().misdirects_next_write
    }

    /// Durably changes one byte of a block that has been written, if any has. Returns its offset.
    pub fn corrupt_somewhere(&self) -> Option<u64> {
        let State { medium, random, .. } = &mut *self.state();
        medium.corrupt(random)
    }

    /// What a read of any range would return.
    pub fn peek(&self, offset: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.state().medium.read(offset, &mut bytes);
        bytes
    }

    /// Overwrites any range durably, behind the store's back.
    pub fn poke(&self, offset: u64, bytes: &[u8]) {
        self.state().medium.write_durably(offset, bytes);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn fits(&self, command: &Command<Vec<u8>>) -> bool {
        let MemoryOptions { size_bytes, sector_bytes, .. } = self.options;
        command.fits(size_bytes, sector_bytes)
    }

    fn detach(&mut self) {
        for Pending { queue, tag, command, due, .. } in std::mem::take(&mut self.pending) {
            if let Command::Write(it) | Command::WriteDurably(it) = &command
                && due.is_some()
                && self.fits(&command)
                && self.random.u8(..4) > 0
            {
                self.medium.write(it.offset, &it.memory[it.range.clone()]);
            }
            self.sever((self.attachment, queue), tag, command);
        }
        self.attachment += 1;
        self.busy_until = Instant(0);
    }

    fn sever(&mut self, owner: Owner, tag: Tag, command: Command<Vec<u8>>) {
        let finished = command.finish(tag, Err(io::ErrorKind::NotConnected.into()));
        self.severed.push_back((owner, finished));
    }

    fn lose_power(&mut self) {
        self.commands_until_power_loss = None;
        self.detach();
        self.medium.lose_power(self.options.sector_bytes as usize, &mut self.random);
    }

    fn start(&mut self, queue: usize, now: Instant) {
        for pending in self.pending.iter_mut().filter(|it| it.queue == queue && it.due.is_none()) {
            // A flush is for the writes that have finished, and doesn't wait for the others.
            let moved = pending.command.transfer().map_or(now, |it| {
                self.busy_until.max(now) + self.speed.bandwidth.time_for(it.range.len() as u64)
            });
            self.busy_until = self.busy_until.max(moved);
            let jitter = Duration::from_nanos(self.random.u64(..=nanos(self.speed.jitter)));
            pending.due = Some(moved + self.speed.latency + jitter);
        }
    }

    /// The due time and the index of the started command that finishes first.
    fn earliest(&self, queue: usize) -> Option<(Instant, usize)> {
        let pending = self.pending.iter().zip(0..).filter(|(it, _)| it.queue == queue);
        pending.filter_map(|(it, index)| Some((it.due?, index))).min()
    }

    fn is_stalled(&self, owner: Owner) -> bool {
        owner.0 == self.attachment && self.fault == Some(Fault::Stall)
    }

    fn finish_next(&mut self, owner: Owner, now: Instant) -> Option<Finished<Vec<u8>>> {
        if owner.0 == self.attachment {
            let (_, index) = self.earliest(owner.1).filter(|&(due, _)| due <= now)?;
            if self.commands_until_power_loss != Some(0) {
                self.commands_until_power_loss = self.commands_until_power_loss.map(|it| it - 1);
                let Pending { tag, mut command, serial, .. } = self.pending.remove(index);
                let result = self.execute(&mut command, serial);
                return Some(command.finish(tag, result));
            }
            self.lose_power();
        }
        let index = self.severed.iter().position(|(other, _)| *other == owner)?;
        self.severed.remove(index).map(|(_, finished)| finished)
    }

    fn execute(&mut self, command: &mut Command<Vec<u8>>, serial: u64) -> io::Result<()> {
        if !self.fits(command) {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let fails = match (self.fault, &*command) {
            (Some(Fault::BadSector(offset)), Command::Read(it)) => {
                (it.offset..it.offset + it.range.len() as u64).contains(&offset)
            }
            (Some(Fault::Reads), Command::Read(_))
            | (Some(Fault::Writes), Command::Write(_) | Command::WriteDurably(_))
            | (Some(Fault::Flushes), Command::Flush | Command::WriteDurably(_)) => true,
            _ => false,
        };
        if let Command::Write(it) | Command::WriteDurably(it) = command
            && self.misdirects_next_write
        {
            let (length, mut offsets) = (it.range.len() as u64, self.medium.written());
            offsets.retain(|&at| {
                at.abs_diff(it.offset) >= length && at + length <= self.options.size_bytes
            });
            self.misdirects_next_write = offsets.is_empty();
            it.offset = self.random.choice(offsets).unwrap_or(it.offset);
        }
        let persists = !fails && self.fault != Some(Fault::IgnoredFlushes);
        match command {
            Command::Write(_) if self.fault == Some(Fault::IgnoredWrites) => {}
            Command::Read(it) if !fails => {
                self.medium.read(it.offset, &mut it.memory[it.range.clone()]);
            }
            Command::WriteDurably(it) if persists => {
                self.medium.write_durably(it.offset, &it.memory[it.range.clone()]);
            }
            Command::Write(it) | Command::WriteDurably(it) => {
                self.medium.write(it.offset, &it.memory[it.range.clone()]);
            }
            Command::Flush if persists && self.fault != Some(Fault::IgnoredFlushCommands) => {
                self.medium.flush(serial)
            }
            Command::Deallocate { offset, length } if self.random.u8(..4) > 0 => {
                self.medium.erase(*offset, *length);
            }
            Command::Read(_) | Command::Flush | Command::Deallocate { .. } => {}
        }
        if fails { Err(io::Error::other("injected fault")) } else { Ok(()) }
    }
}

/// A [`Device`] on a [`MemoryDisk`]. Its time is the `now` that it is given.
pub struct MemoryDevice {
    disk: MemoryDisk,
    options: MemoryOptions,
    attachment: u64,
    queue: usize,
}

impl MemoryDevice {
    fn owner(&self) -> Owner {
        (self.attachment, self.queue)
    }

    /// The disk behind it.
    pub fn disk(&self) -> &MemoryDisk {
        &self.disk
    }
}

impl Device for MemoryDevice {
    type Memory = Vec<u8>;

    fn size_bytes(&self) -> u64 {
        self.options.size_bytes
    }

    fn sector_bytes(&self) -> u32 {
        self.options.sector_bytes
    }

    fn queue_depth(&self) -> usize {
        self.options.queue_depth
    }

    fn first_write_is_slow(&self) -> bool {
        self.options.first_write_is_slow
    }

    fn allocate(&mut self, bytes: usize) -> io::Result<Vec<u8>> {
        Ok(vec![0; bytes])
    }

    fn submit(&mut self, tag: Tag, command: Command<Vec<u8>>) {
        let mut state = self.disk.state();
        if state.attachment == self.attachment {
            let in_flight = state.pending.iter().filter(|it| it.queue == self.queue).count();
            assert!(in_flight < self.options.queue_depth, "the queue depth is exceeded");
            let serial = state.medium.serial;
            state.pending.push(Pending { queue: self.queue, tag, command, due: None, serial });
        } else {
            state.sever(self.owner(), tag, command);
        }
    }

    fn start(&mut self, now: Instant) {
        let mut state = self.disk.state();
        if state.attachment == self.attachment {
            state.start(self.queue, now);
        }
    }

    fn poll(&mut self, now: Instant) -> Option<Finished<Vec<u8>>> {
        let mut state = self.disk.state();
        if state.is_stalled(self.owner()) { None } else { state.finish_next(self.owner(), now) }
    }

    /// Waiting takes no simulated time.
    fn wait(&mut self) -> Option<Finished<Vec<u8>>> {
        let mut state = self.disk.state();
        if state.attachment == self.attachment {
            state.start(self.queue, Instant(0));
            state.busy_until = Instant(0);
        }
        state.finish_next(self.owner(), Instant::NEVER)
    }

    fn next_deadline(&self) -> Instant {
        let state = self.disk.state();
        if state.is_stalled(self.owner()) {
            Instant::NEVER
        } else if state.attachment == self.attachment {
            state.earliest(self.queue).map_or(Instant::NEVER, |(due, _)| due)
        } else if state.severed.iter().any(|(owner, _)| *owner == self.owner()) {
            Instant(0)
        } else {
            Instant::NEVER
        }
    }
}

impl Drop for MemoryDevice {
    fn drop(&mut self) {
        let mut state = self.disk.state();
        if state.attachment == self.attachment {
            state.detach();
        }
        state.severed.retain(|(owner, _)| *owner != self.owner());
    }
}
