//! What the stores have been asked, and what they have promised.

use crate::support::*;
use bidcast_protocol::entry::{Entry, Verdict};
use bidcast_protocol::hash::Address;
use bidcast_protocol::ids::{Boot, Call};
use bidcast_protocol::limits::RECORD_BYTES_MAX;
use bidcast_protocol::storage::{ChunkInfo, Completion, LogPosition, Storage, StoreError, Token};
use bidcast_protocol::time::{Duration, Instant};
use fastrand::Rng;
use spdk_store::Deletion;
use std::collections::BTreeMap;
use std::rc::Rc;

/// More than the writes between two crashes.
const REQUEST_SLOTS: u64 = 512;

#[derive(Clone)]
pub struct Write {
    /// Counts the writes of the run, and names the request.
    pub serial: u64,
    pub name: String,
    pub version: u64,
    pub verdict: Verdict,
    pub value: Rc<[u8]>,
    pub core: usize,
    pub position: LogPosition,
    pub is_durable: bool,
    /// The serial of the last write before it was committed.
    pub committed_after: Option<u64>,
}

impl Write {
    pub fn entry(&self) -> Entry<'_> {
        let mut entry = entry(&self.name, self.version, self.verdict, &self.value);
        let slot = (self.serial % REQUEST_SLOTS).try_into().unwrap();
        entry.request.call = Call { slot, sequence: self.serial };
        entry
    }

    /// Makes it its key's latest, unless it changes nothing or is older.
    pub fn apply(&self, latest: &mut BTreeMap<String, Self>) {
        let is_later = latest.get(&self.name).is_none_or(|old| old.version < self.version);
        if self.verdict.changes_key() && is_later {
            latest.insert(self.name.clone(), self.clone());
        }
    }
}

/// What a recovery may find of a chunk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Promise {
    Present,
    Absent,
    Either,
    AbsentAfter(Deletion),
}

pub struct Chunk {
    pub info: ChunkInfo,
    pub bytes: Rc<[u8]>,
    pub promise: Promise,
}

#[derive(Default)]
pub struct Model {
    pub boot: Boot,
    pub cores: usize,
    pub now: Instant,
    pub serial: u64,
    /// The writes that no recovery has yet found committed, in the order of their logs.
    pub open: Vec<Write>,
    /// Each key's latest write of those that one has, and of all that are committed.
    pub settled: BTreeMap<String, Write>,
    pub visible: BTreeMap<String, Write>,
    /// The last write of each request slot that survived a crash.
    pub remembered: BTreeMap<u16, Write>,
    pub highest_version: u64,
    /// The token of a write is its chunk's index.
    pub chunks: Vec<Chunk>,
    /// The token of a read is the index of the bytes that it must return.
    pub reads: Vec<Rc<[u8]>>,
    pub written_bytes: u64,
    pub was_full: bool,
}

/// Makes up the requests of one run.
pub struct Run {
    random: Rng,
    names: usize,
    chunks: usize,
}

pub fn core_of(stores: &[CoreStore], address: Address) -> usize {
    stores.iter().position(|store| store.shards().iter().any(|it| it == address.shard())).unwrap()
}

impl Run {
    /// Some runs have more keys and chunks than their devices hold.
    pub fn new(mut random: Rng, devices: usize) -> Self {
        let names = devices * random.choice([6, 100, 600]).unwrap();
        let chunks = devices * random.choice([4, 30, 150]).unwrap();
        Self { random, names, chunks }
    }

    pub fn step(&mut self, model: &mut Model, stores: &mut [CoreStore]) -> Result<(), String> {
        match self.random.u8(..32) {
            0..8 => self.prepare(model, stores)?,
            8..15 => self.commit(model, stores),
            15..17 => self.write_chunk(model, stores),
            17 => self.delete_chunk(model, stores)?,
            18..20 => self.read(model, stores)?,
            _ => {
                for _ in 0..self.random.choice([1, 1, 8]).unwrap() {
                    let is_long = self.random.u8(..50) == 0;
                    let pause_us = if is_long { 60_000 } else { self.random.u64(..300) };
                    model.now = model.now + Duration::from_micros(pause_us);
                    stores.iter_mut().for_each(|store| _ = store.poll(model.now));
                }
            }
        }
        model.observe(stores)
    }

    fn prepare(&mut self, model: &mut Model, stores: &mut [CoreStore]) -> Result<(), String> {
        let random = &mut self.random;
        model.serial += 1;
        let name = format!("key/{}", random.usize(..self.names));
        let (version, verdict, value) = match model.visible.get(&name) {
            Some(again) if random.u8(..8) == 0 => {
                (again.version, again.verdict, again.value.clone())
            }
            _ => {
                let verdicts = [Verdict::Deleted, Verdict::NotFound, Verdict::Stored];
                let verdict = verdicts[random.usize(..8).min(2)];
                let length_max = random.choice([100, 6000, RECORD_BYTES_MAX]).unwrap();
                let length =
                    if verdict == Verdict::Stored { random.usize(..=length_max) } else { 0 };
                // Versions are unique, and mostly but not always rise.
                let version = model.serial * 4 + random.u64(..4) * 401;
                (version, verdict, bytes(version, length).into())
            }
        };
        let (serial, core) = (model.serial, core_of(stores, key(&name).address()));
        let (position, is_durable, committed_after) = Default::default();
        let write = Write {
            serial,
            name,
            version,
            verdict,
            value,
            core,
            position,
            is_durable,
            committed_after,
        };
        match stores[core].prepare(&write.entry()) {
            Ok(position) => {
                model.written_bytes += write.value.len() as u64;
                model.open.push(Write { position, ..write });
            }
            Err(StoreError::Full) => require!(stores[core].usage().free_bytes == 0),
            Err(error) => require!(error == StoreError::Busy),
        }
        model.was_full |= stores[core].usage().free_bytes == 0;
        Ok(())
    }

    fn commit(&mut self, model: &mut Model, stores: &mut [CoreStore]) {
        for _ in 0..self.random.usize(1..3) {
            let ready =
                model.open.iter_mut().filter(|it| it.is_durable && it.committed_after.is_none());
            let Some(write) = self.random.choice(ready.collect::<Vec<_>>()) else { return };
            write.committed_after = Some(model.serial);
            stores[write.core].commit(write.position, &write.entry());
            write.apply(&mut model.visible);
        }
    }

    fn write_chunk(&mut self, model: &mut Model, stores: &mut [CoreStore]) {
        let index = self.random.usize(..self.chunks).min(model.chunks.len());
        if index == model.chunks.len() {
            let length_max = self.random.choice([9000, 9000, 200_000, 512 << 10]).unwrap();
            let bytes = bytes(self.random.u64(..), self.random.usize(8..=length_max));
            let (info, promise) = (chunk_info(&bytes), Promise::Absent);
            model.chunks.push(Chunk { info, bytes: bytes.into(), promise });
        }
        let chunk = &mut model.chunks[index];
        let store = &mut stores[core_of(stores, chunk.info.id.address())];
        if let Some(mut buffer) = store.chunk_buffer(chunk.info.length) {
            buffer.as_mut().copy_from_slice(&chunk.bytes);
            store.write_chunk(chunk.info, buffer, Token(index as u64));
            if chunk.promise != Promise::Present {
                chunk.promise = Promise::Either;
                model.written_bytes += u64::from(chunk.info.length);
            }
        }
    }

    fn delete_chunk(&mut self, model: &mut Model, stores: &mut [CoreStore]) -> Result<(), String> {
        let Some(chunk) = self.random.choice(&mut model.chunks) else { return Ok(()) };
        let store = &mut stores[core_of(stores, chunk.info.id.address())];
        match store.delete_chunk(&chunk.info.id) {
            Ok(deletion) => {
                chunk.promise = Promise::AbsentAfter(deletion);
                require!(store.chunk(&chunk.info.id).is_none());
            }
            Err(error) => require!(error == StoreError::Busy),
        }
        Ok(())
    }

    fn read(&mut self, model: &mut Model, stores: &mut [CoreStore]) -> Result<(), String> {
        let name = format!("key/{}", self.random.usize(..self.names));
        let (address, token) = (key(&name).address(), Token(model.reads.len() as u64));
        let expected = model.visible.get(&name).map(|write| &write.value);
        match stores[core_of(stores, address)].read_record(address, key(&name), token) {
            Ok(Some(value)) => require!(expected.is_some_and(|it| **it == *value)),
            Ok(None) => model.reads.push(expected.ok_or("an absent key is read")?.clone()),
            Err(error) => require!(error == StoreError::Missing && expected.is_none()),
        }
        let chunk = self.random.choice(&model.chunks);
        if let Some(Chunk { info, bytes, .. }) = chunk.filter(|it| it.promise == Promise::Present) {
            let store = &mut stores[core_of(stores, info.id.address())];
            require!(store.read_chunk(&info.id, Token(model.reads.len() as u64)).is_ok());
            model.reads.push(bytes.clone());
        }
        Ok(())
    }
}

impl Model {
    /// Takes note of what the stores now promise, and checks the reads that have ended.
    pub fn observe(&mut self, stores: &mut [CoreStore]) -> Result<(), String> {
        for write in &mut self.open {
            write.is_durable = write.position <= stores[write.core].durable();
        }
        for chunk in &mut self.chunks {
            if let Promise::AbsentAfter(deletion) = chunk.promise
                && stores[core_of(stores, chunk.info.id.address())].is_durable(deletion)
            {
                chunk.promise = Promise::Absent;
            }
        }
        for store in stores {
            while let Some(completion) = store.poll_completion() {
                match completion {
                    Completion::ChunkWritten(Token(index), Ok(())) => {
                        self.chunks[usize::try_from(index).unwrap()].promise = Promise::Present;
                    }
                    Completion::ChunkWritten(_, Err(error)) => {
                        require!(matches!(error, StoreError::Full | StoreError::Busy));
                    }
                    Completion::ChunkRead(Token(index), read)
                    | Completion::RecordRead(Token(index), read) => {
                        let buffer = read.map_err(|error| format!("a read failed: {error}"))?;
                        require!(buffer.as_ref() == &*self.reads[usize::try_from(index).unwrap()]);
                        store.release(buffer);
                    }
                }
            }
            require!(store.usage().errors == 0);
        }
        Ok(())
    }
}
