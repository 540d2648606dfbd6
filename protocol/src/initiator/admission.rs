//! Holds operations back until there is room for them.

use super::download::{Download, Goal};
use super::exchange::{Exchange, Key, Question};
use super::upload::Upload;
use super::{Operation, Ticket, Work};
use crate::hash::ChunkId;
use crate::limits::{KEY_BYTES_MAX, RECORD_BYTES_MAX};
use crate::map::ClusterMap;
use crate::wire::Request;
use std::collections::VecDeque;

/// The most operations under way. It bounds what nodes must remember of an initiator.
const EXCHANGES_MAX: usize = 512;
/// The most chunks under way in each direction.
const CHUNKS_MAX: usize = 32;
/// The most operations that wait, of each kind.
const WAITING_MAX: usize = 1 << 16;
/// What a datagram costs a receiver besides its payload.
const DATAGRAM_BYTES: usize = 256;

/// Operations of different kinds use different resources, so none waits behind another kind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Write,
    Query,
    Upload,
    Download,
}

impl Kind {
    pub(super) const ALL: [Self; 4] = [Self::Write, Self::Query, Self::Upload, Self::Download];
}

#[derive(Default)]
struct Line {
    waiting: VecDeque<(Ticket, Work)>,
    active: usize,
    active_bytes: usize,
}

pub(super) struct Admission {
    lines: [Line; 4],
    receive_window_bytes: usize,
    /// The length of the last answer to a query, which is the guess for the next.
    pub(super) answer_bytes: usize,
    uploading: Vec<ChunkId>,
}

impl Admission {
    pub(super) fn new(receive_window_bytes: usize) -> Self {
        let (lines, uploading) = Default::default();
        Self { lines, receive_window_bytes, answer_bytes: 0, uploading }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lines.iter().all(|line| line.waiting.is_empty())
    }

    /// Whether `operation` is within the limits that nodes enforce.
    pub(super) fn is_valid(map: &ClusterMap, operation: &Operation) -> bool {
        let fits = |name: &str| name.len() <= KEY_BYTES_MAX;
        match operation {
            Operation::Write { name, value, .. } => {
                fits(name) && value.as_ref().is_none_or(|it| it.len() <= RECORD_BYTES_MAX)
            }
            Operation::Read(_, name) => fits(name),
            Operation::List(page) => fits(&page.prefix) && page.after.as_deref().is_none_or(fits),
            Operation::PutChunk(chunk, bytes, _) | Operation::CopyChunk(chunk, bytes, _) => {
                bytes.len() == chunk.length as usize
                    && (1..=map.settings().chunk_bytes).contains(&chunk.length)
            }
            _ => true,
        }
    }

    /// Queues an operation. Returns false if too many wait already.
    pub(super) fn push(&mut self, ticket: Ticket, operation: Operation) -> bool {
        let query = |question| Work::Exchange(Exchange::new(question, 0));
        let work = match operation {
            Operation::Map => return false,
            Operation::Status(node) => query(Question::Node(node, Request::Status)),
            Operation::Damage(node) => query(Question::Node(node, Request::Damage)),
            Operation::Collect(after) => query(Question::Leader(Request::Collect(after))),
            Operation::Scrub(after) => query(Question::Leader(Request::Scrub(after))),
            Operation::Recover(node) => query(Question::Leader(Request::Recover(node))),
            Operation::Switches(offset) => query(Question::Leader(Request::Switches(offset))),
            Operation::Change(change) => query(Question::Leader(Request::Change(change))),
            Operation::Read(bucket, name) => query(Question::Read(Key::new(bucket, name))),
            Operation::List(page) => query(Question::List(page)),
            Operation::Write { bucket, name, condition, value, hold } => {
                let charge = DATAGRAM_BYTES + name.len() + value.as_ref().map_or(0, Vec::len);
                let question = Question::Write(Key::new(bucket, name), condition, value, hold);
                Work::Exchange(Exchange::new(question, charge))
            }
            Operation::PutChunk(chunk, bytes, hold) => {
                Work::Upload(Upload::new(chunk, bytes, hold, None))
            }
            Operation::CopyChunk(chunk, bytes, node) => {
                Work::Upload(Upload::new(chunk, bytes, None, Some(node)))
            }
            Operation::GetChunk(domain, id) => {
                Work::Download(Download::new(id, Goal::Bytes(domain)))
            }
            Operation::LocateChunk(id) => Work::Download(Download::new(id, Goal::Holders)),
        };
        let waiting = &mut self.lines[work.kind() as usize].waiting;
        let has_room = waiting.len() < WAITING_MAX;
        if has_room {
            waiting.push_back((ticket, work));
        }
        has_room
    }

    /// The next operation of `kind`, if there is room for it.
    pub(super) fn admit(&mut self, map: &ClusterMap, kind: Kind) -> Option<(Ticket, Work)> {
        let line = &mut self.lines[kind as usize];
        let has_room = match kind {
            Kind::Write => line.active_bytes < map.settings().window_bytes as usize,
            Kind::Query => line.active_bytes < self.receive_window_bytes,
            Kind::Upload | Kind::Download => line.active < CHUNKS_MAX,
        };
        if !has_room || line.active >= EXCHANGES_MAX {
            return None;
        }
        // A chunk waits for an equal one that is under way, and then finds it stored.
        let is_twin = |work: &Work| matches!(work, Work::Upload(it) if self.uploading.contains(&it.chunk().id));
        let next = line.waiting.iter().take(CHUNKS_MAX).position(|(_, work)| !is_twin(work))?;
        let (ticket, mut work) = line.waiting.remove(next)?;
        line.active += 1;
        match &mut work {
            Work::Exchange(exchange) => {
                if kind == Kind::Query {
                    exchange.charge = DATAGRAM_BYTES + self.answer_bytes;
                }
                line.active_bytes += exchange.charge;
            }
            Work::Upload(upload) => self.uploading.push(upload.chunk().id),
            Work::Download(_) => {}
        }
        Some((ticket, work))
    }

    /// Gives back the room of an operation that has ended.
    pub(super) fn release(&mut self, work: &Work) {
        let line = &mut self.lines[work.kind() as usize];
        line.active -= 1;
        match work {
            Work::Exchange(exchange) => line.active_bytes -= exchange.charge,
            Work::Upload(upload) => self.uploading.retain(|id| *id != upload.chunk().id),
            Work::Download(_) => {}
        }
    }
}
