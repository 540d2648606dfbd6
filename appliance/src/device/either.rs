//! One type for both kinds of device, so that one build of the engine runs on either.

use bidcast_protocol::time::Instant;
use memmap2::MmapMut;
use spdk_store::device::spdk::{DmaMemory, SpdkDevice};
use spdk_store::device::{Command, Finished, Tag, Transfer};
use spdk_store::{Device, UringDevice};
use std::io;

/// A buffer goes only to a device of the kind that allocated it.
pub enum AnyDevice {
    Uring(Box<UringDevice>),
    Spdk(Box<SpdkDevice>),
}

pub enum AnyMemory {
    Uring(MmapMut),
    Spdk(DmaMemory),
}

/// Evaluates `$body` with `$inner` bound to what either variant holds.
macro_rules! either {
    ($value:expr, $inner:ident => $body:expr) => {
        match $value {
            Self::Uring($inner) => $body,
            Self::Spdk($inner) => $body,
        }
    };
}

/// The memory of one kind of device.
trait Kind: Sized {
    fn wrap(self) -> AnyMemory;
    fn unwrap(memory: AnyMemory) -> Option<Self>;
}

impl Kind for MmapMut {
    fn wrap(self) -> AnyMemory {
        AnyMemory::Uring(self)
    }

    fn unwrap(memory: AnyMemory) -> Option<Self> {
        if let AnyMemory::Uring(memory) = memory { Some(memory) } else { None }
    }
}

impl Kind for DmaMemory {
    fn wrap(self) -> AnyMemory {
        AnyMemory::Spdk(self)
    }

    fn unwrap(memory: AnyMemory) -> Option<Self> {
        if let AnyMemory::Spdk(memory) = memory { Some(memory) } else { None }
    }
}

fn narrow<Memory: Kind>(command: Command<AnyMemory>) -> Command<Memory> {
    let transfer = |Transfer { offset, memory, range }| {
        let memory = Memory::unwrap(memory).expect("a store's devices are of one kind");
        Transfer { offset, memory, range }
    };
    match command {
        Command::Read(it) => Command::Read(transfer(it)),
        Command::Write(it) => Command::Write(transfer(it)),
        Command::WriteDurably(it) => Command::WriteDurably(transfer(it)),
        Command::Flush => Command::Flush,
        Command::Deallocate { offset, length } => Command::Deallocate { offset, length },
    }
}

fn widen(Finished { tag, memory, result }: Finished<impl Kind>) -> Finished<AnyMemory> {
    Finished { tag, memory: memory.map(Kind::wrap), result }
}

impl From<UringDevice> for AnyDevice {
    fn from(device: UringDevice) -> Self {
        Self::Uring(Box::new(device))
    }
}

impl AsRef<[u8]> for AnyMemory {
    fn as_ref(&self) -> &[u8] {
        either!(self, memory => memory.as_ref())
    }
}

impl AsMut<[u8]> for AnyMemory {
    fn as_mut(&mut self) -> &mut [u8] {
        either!(self, memory => memory.as_mut())
    }
}

impl Device for AnyDevice {
    type Memory = AnyMemory;

    fn size_bytes(&self) -> u64 {
        either!(self, device => device.size_bytes())
    }

    fn sector_bytes(&self) -> u32 {
        either!(self, device => device.sector_bytes())
    }

    fn queue_depth(&self) -> usize {
        either!(self, device => device.queue_depth())
    }

    fn first_write_is_slow(&self) -> bool {
        either!(self, device => device.first_write_is_slow())
    }

    fn allocate(&mut self, bytes: usize) -> io::Result<AnyMemory> {
        either!(self, device => device.allocate(bytes).map(Kind::wrap))
    }

    fn submit(&mut self, tag: Tag, command: Command<AnyMemory>) {
        either!(self, device => device.submit(tag, narrow(command)));
    }

    fn start(&mut self, now: Instant) {
        either!(self, device => device.start(now));
    }

    fn poll(&mut self, now: Instant) -> Option<Finished<AnyMemory>> {
        either!(self, device => device.poll(now).map(widen))
    }

    fn wait(&mut self) -> Option<Finished<AnyMemory>> {
        either!(self, device => device.wait().map(widen))
    }

    fn next_deadline(&self) -> Instant {
        either!(self, device => device.next_deadline())
    }
}
