//! A store of records, in memory, that keeps no more than [`Storage`] promises.

use crate::image::{Change, Held, Image};
use crate::scenario::{KEY, Sabotage, Scenario, Start};
use bidcast_protocol::codec;
use bidcast_protocol::entry::{Entry, Outcome};
use bidcast_protocol::hash::{Address, ChunkId, RecordKey};
use bidcast_protocol::ids::{Boot, RequestId, ShardSet, Version};
use bidcast_protocol::record::Summary;
use bidcast_protocol::retry_memory::{Remembered, RetryMemory};
use bidcast_protocol::storage::{
    ChunkInfo, Completion, Content, Damage, Fact, LogPosition, RecordInfo, Storage, StoreError,
    Token, Undecided, Usage,
};
use std::hash::{Hash, Hasher};
use std::ops::ControlFlow;

/// More than any scenario has clients.
const RETRY_SLOTS: usize = 8;

/// What a restart finds of the changes that were not flushed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Survival {
    /// So many of them, from the first on.
    changes: usize,
    /// Bit `n` is set if the `n`th of the marks that follow those is there too.
    marks: u32,
}

/// What a store was asked to do since the harness last looked.
#[derive(Clone, Default)]
pub struct Calls {
    pub prepared: Vec<(RequestId, Outcome)>,
    pub committed: Vec<(RequestId, Outcome)>,
}

#[derive(Clone)]
pub struct Store {
    boot: Boot,
    /// What readers see.
    pub image: Image,
    /// How far the log would survive a power loss, whatever [`Storage::durable`] says.
    pub flushed: LogPosition,
    /// What is flushed, and the changes since. It is forgotten once no crash can come.
    recovery: Option<(Image, Vec<Change>)>,
    retry_memory: RetryMemory,
    sabotage: Option<Sabotage>,
    pub calls: Calls,
}

impl Store {
    pub fn new(scenario: &Scenario) -> Self {
        let mut image = Image::default();
        if scenario.start != Start::Blank {
            let value = (scenario.start == Start::Value).then(|| scenario.value(None));
            let held = Held { version: scenario.start.outcome().version, value };
            image.apply(&Change::Record(KEY.name.into(), held));
        }
        Self::open(Boot(1), image, scenario.sabotage)
    }

    fn open(boot: Boot, image: Image, sabotage: Option<Sabotage>) -> Self {
        let mut retry_memory = RetryMemory::new(RETRY_SLOTS);
        for (&request, &(address, outcome)) in &image.outcomes {
            retry_memory.remember(Remembered { request, address, outcome });
        }
        let (flushed, recovery) = (image.position, Some((image.clone(), Vec::new())));
        Self { boot, image, flushed, recovery, retry_memory, sabotage, calls: Calls::default() }
    }

    pub fn may_crash(&self) -> bool {
        self.recovery.is_some()
    }

    /// Merges the states that only a crash could tell apart.
    pub fn rule_out_crashes(&mut self) {
        self.recovery = None;
    }

    /// Flushes one more entry or fact, and the marks before it. Returns false if there is none.
    pub fn flush(&mut self) -> bool {
        if self.flushed == self.image.position {
            return false;
        }
        self.flushed.0 += 1;
        if let Some((image, changes)) = &mut self.recovery {
            let marks = changes.iter().take_while(|change| change.is_mark()).count();
            changes.drain(..=marks).for_each(|change| image.apply(&change));
        }
        true
    }

    /// Any prefix of the unflushed entries and facts, with any subset of the marks that follow it.
    pub fn survivals(&self) -> Vec<Survival> {
        let (_, all) = self.recovery.as_ref().expect("a crash may come");
        let prefixes = (0..=all.len()).filter(|&length| length == 0 || !all[length - 1].is_mark());
        let with_marks = |changes: usize| {
            let count = all[changes..].iter().take_while(|change| change.is_mark()).count();
            (0..1 << count).map(move |marks| Survival { changes, marks })
        };
        prefixes.flat_map(with_marks).collect()
    }

    pub fn restart(&mut self, Survival { changes, marks }: Survival) {
        let (mut image, all) = self.recovery.take().expect("a crash may come");
        let survives = |&(at, _): &(usize, _)| at < changes || marks >> (at - changes) & 1 == 1;
        all.iter().enumerate().filter(survives).for_each(|(_, change)| image.apply(change));
        if self.sabotage == Some(Sabotage::RetryMemoryLostAtRestart) {
            image.outcomes.clear();
        }
        *self = Self::open(Boot(self.boot.0 + 1), image, self.sabotage);
    }

    pub fn wipe(&mut self) {
        *self = Self::open(Boot(1), Image::default(), self.sabotage);
    }

    /// The latest committed write to [`KEY`].
    pub fn held(&self) -> Option<&Held> {
        self.image.records.get(KEY.name)
    }

    pub fn remembered(&self) -> impl Iterator<Item = Remembered> + '_ {
        self.retry_memory.iter()
    }

    fn log(&mut self, change: Change) -> LogPosition {
        self.image.apply(&change);
        if let Some((_, changes)) = &mut self.recovery {
            changes.push(change);
        }
        self.image.position
    }
}

impl Hash for Store {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.boot, &self.image, self.flushed, &self.recovery).hash(state);
    }
}

impl Storage for Store {
    type Buffer = Vec<u8>;

    fn boot(&self) -> Boot {
        self.boot
    }

    fn usage(&self) -> Usage {
        Usage { capacity_bytes: u64::MAX, free_bytes: u64::MAX, ..Usage::default() }
    }

    fn highest_version(&self) -> Version {
        self.image.highest
    }

    fn take_undecided(&mut self) -> Vec<Undecided> {
        let undecided = self.image.undecided.iter();
        undecided.map(|(&position, entry)| Undecided { position, entry: entry.clone() }).collect()
    }

    fn retry_memory(&mut self) -> &mut RetryMemory {
        &mut self.retry_memory
    }

    fn prepare(&mut self, entry: &Entry) -> Result<LogPosition, StoreError> {
        let mut encoded = Vec::new();
        codec::append(entry, &mut encoded);
        self.calls.prepared.push((entry.request, entry.outcome));
        Ok(self.log(Change::Prepare(encoded)))
    }

    fn durable(&self) -> LogPosition {
        let is_lying = self.sabotage == Some(Sabotage::DurableBeforeFlush);
        if is_lying { self.image.position } else { self.flushed }
    }

    fn commit(&mut self, position: LogPosition, entry: &Entry) {
        assert!(position <= self.durable(), "only a durable entry may be committed");
        assert!(self.image.entries().any(|it| it == (position, *entry)), "not the undecided entry");
        let Entry { request, outcome, key, .. } = *entry;
        self.retry_memory.remember(Remembered { request, address: key.address(), outcome });
        self.calls.committed.push((request, outcome));
        self.log(Change::Commit(position));
    }

    fn discard(&mut self, position: LogPosition) {
        self.log(Change::Discard(position));
    }

    fn learn(&mut self, fact: &Fact) -> Result<LogPosition, StoreError> {
        let change = match *fact {
            Fact::Record(key, version, content) => {
                let value = match content {
                    Content::Value(value) => Some(value.to_vec()),
                    Content::Tombstone => None,
                    Content::Lost(_) => unreachable!("no value is ever damaged"),
                };
                Change::Record(key.name.into(), Held { version, value })
            }
            Fact::Gone(key, version) => Change::Gone(key.name.into(), version),
            Fact::Outcome(it) => {
                self.retry_memory.remember(it);
                Change::Outcome(it.request, it.address, it.outcome)
            }
            Fact::Highest(version) => Change::Highest(version),
        };
        Ok(self.log(change))
    }

    fn record(&self, address: Address, key: RecordKey) -> Option<RecordInfo> {
        let Held { version, value } = self.image.records.get(key.name)?;
        let summary = value.as_deref().map(Summary::of);
        Some(RecordInfo { address, version: *version, summary, has_extents: false, is_lost: false })
    }

    fn scan(
        &self,
        _: ShardSet,
        from: RecordKey,
        visit: &mut dyn FnMut(RecordKey, RecordInfo) -> ControlFlow<()>,
    ) {
        let keys = self.image.records.keys().map(|name| RecordKey { name, ..KEY });
        _ = (keys.filter(|key| *key >= from))
            .filter_map(|key| Some((key, self.record(key.address(), key)?)))
            .try_for_each(|(key, info)| visit(key, info));
    }

    fn read_record(
        &mut self,
        _: Address,
        key: RecordKey,
        _: Token,
    ) -> Result<Option<&[u8]>, StoreError> {
        let value = self.image.records.get(key.name).and_then(|held| held.value.as_deref());
        value.map(Some).ok_or(StoreError::Missing)
    }

    fn check_record(&mut self, _: Address, _: RecordKey, _: Token) -> Result<bool, StoreError> {
        Ok(false)
    }

    fn chunk(&self, _: &ChunkId) -> Option<ChunkInfo> {
        None
    }

    fn scan_chunks(
        &self,
        _: ShardSet,
        _: &ChunkId,
        _: &mut dyn FnMut(ChunkInfo, bool) -> ControlFlow<()>,
    ) {
    }

    fn chunk_buffer(&mut self, _: u32) -> Option<Vec<u8>> {
        None
    }

    fn write_chunk(&mut self, _: ChunkInfo, _: Vec<u8>, _: Token) {
        unreachable!("no buffer was handed out");
    }

    fn read_chunk(&mut self, _: &ChunkId, _: Token) -> Result<(), StoreError> {
        Err(StoreError::Missing)
    }

    fn delete_chunk(&mut self, _: &ChunkId) -> Result<(), StoreError> {
        Ok(())
    }

    fn damage(&self, _: &mut dyn FnMut(Damage) -> ControlFlow<()>) {}

    fn refresh(&mut self) {}

    fn take_state(&mut self) -> Vec<u8> {
        Vec::new()
    }

    fn save_state(&mut self, _: &[u8]) -> Result<(), StoreError> {
        unreachable!("a replica saves no state")
    }

    fn is_state_saved(&self) -> bool {
        true
    }

    fn release(&mut self, _: Vec<u8>) {}

    fn poll_completion(&mut self) -> Option<Completion<Vec<u8>>> {
        None
    }
}
