//! A command on its way through a queue, and the NVMe requests that it takes.

use super::DmaMemory;
use super::cache::{Cache, Mark};
use super::connection::Namespace;
use super::pair::{Extent, Request, Status};
use crate::device::{Command, Tag, Transfer};
use std::io;
use std::time::Duration;

pub(super) struct Task {
    pub tag: Tag,
    pub command: Command<DmaMemory>,
    /// When it times out, set when the queue first sees it.
    pub deadline: Option<Duration>,
    /// Whether the controller has it, and with it its buffer.
    pub is_sent: bool,
    /// Set once it has come to its flush.
    flush: Option<Mark>,
}

impl Task {
    pub fn new(tag: Tag, command: Command<DmaMemory>) -> Self {
        Self { tag, command, deadline: None, is_sent: false, flush: None }
    }

    pub fn is_read(&self) -> bool {
        matches!(self.command, Command::Read(_))
    }

    /// What to send next. The command must fit the namespace.
    pub fn request(&mut self, namespace: &Namespace, cache: &Cache) -> io::Result<Request> {
        let sector_of = |bytes: u64| bytes >> namespace.sector_bytes.ilog2();
        let extent = |Transfer { offset, memory, range }: &Transfer<DmaMemory>| {
            // SPDK counts a transfer's bytes in 32 bits.
            let bytes = u32::try_from(range.len()).map_err(|_| io::ErrorKind::InvalidInput)?;
            let (data, sector) = (memory.as_ptr().wrapping_add(range.start), sector_of(*offset));
            io::Result::Ok(Extent { data, sector, sectors: bytes / namespace.sector_bytes })
        };
        Ok(match &self.command {
            Command::Read(it) => Request::Read(extent(it)?),
            Command::Write(it) => Request::Write { extent: extent(it)?, force_unit_access: false },
            Command::WriteDurably(it) if self.flush.is_none() => {
                let force_unit_access = !namespace.flushes_durable_writes;
                Request::Write { extent: extent(it)?, force_unit_access }
            }
            Command::WriteDurably(_) | Command::Flush => {
                self.flush = Some(cache.mark());
                Request::Flush
            }
            // It is only a hint, so one of more than 2 TiB may be cut short.
            Command::Deallocate { offset, length } => Request::Deallocate {
                sector: sector_of(*offset),
                sectors: u32::try_from(sector_of(*length)).unwrap_or(u32::MAX),
            },
        })
    }

    /// Takes the controller's answer. Returns the result, or `None` if there is more to send.
    pub fn answer(
        &mut self,
        status: Status,
        namespace: &Namespace,
        cache: &mut Cache,
    ) -> Option<io::Result<()>> {
        self.is_sent = false;
        match (status, &self.command, self.flush) {
            (Status::SUCCESS, _, Some(mark)) => cache.note_flush(mark),
            (Status::SUCCESS, Command::Write(_), _) => cache.note_write(),
            (Status::SUCCESS, Command::WriteDurably(_), _) if namespace.flushes_durable_writes => {
                cache.note_write();
                self.flush = Some(cache.mark());
                return None;
            }
            (Status::SUCCESS, ..) => {}
            (
                Status::INVALID_OPCODE | Status::INVALID_FIELD | Status::OVER_SIZE_LIMIT,
                Command::Deallocate { .. },
                _,
            ) => {}
            _ => {
                if !self.is_read() {
                    cache.note_failure();
                }
                return Some(Err(io::Error::other(status.to_string())));
            }
        }
        Some(Ok(()))
    }
}
