//! A store of records, in memory, that keeps no more than [`Storage`] promises.

use crate::scenario::{KEY, Sabotage, Scenario, Start};
use bidcast_protocol::codec;
use bidcast_protocol::entry::{Entry, Outcome, Verdict};
use bidcast_protocol::hash::{Address, ChunkId, RecordKey};
use bidcast_protocol::ids::{Boot, RequestId, ShardSet, Version};
use bidcast_protocol::record::Summary;
use bidcast_protocol::retry_memory::RetryMemory;
use bidcast_protocol::storage::{
    ChunkInfo, Completion, LogPosition, RecordInfo, Storage, StoreError, Token, Undecided, Usage,
};
use std::collections::BTreeSet;
use std::hash::{Hash, Hasher};
use std::ops::ControlFlow;

/// More than any scenario has clients.
const RETRY_SLOTS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Mark {
    Undecided,
    /// Committed when the log was this long. A restart may forget that, unless it finds more.
    Lazy(usize),
    Durable,
}

#[derive(Clone, Hash)]
pub struct Logged {
    pub request: RequestId,
    pub outcome: Outcome,
    encoded: Vec<u8>,
    mark: Mark,
}

impl Logged {
    pub fn entry(&self) -> Entry<'_> {
        Entry::decode(&self.encoded).expect("the store encoded it")
    }

    pub fn is_committed(&self) -> bool {
        self.mark != Mark::Undecided
    }
}

/// What a restart finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Survival {
    /// The length of the log.
    entries: usize,
    /// Bit `n` is set if the entry at index `n` is undecided again.
    lost_marks: u32,
}

#[derive(Clone)]
pub struct Store {
    boot: Boot,
    /// The life that no restart can end, in which it doesn't matter when a mark is flushed.
    last_boot: Boot,
    /// The write to [`KEY`] from before the log began, and its value.
    first: Option<(Outcome, Vec<u8>)>,
    log: Vec<Logged>,
    flushed: usize,
    retry_memory: RetryMemory,
    sabotage: Option<Sabotage>,
}

impl Store {
    pub fn new(scenario: &Scenario) -> Self {
        Self {
            boot: Boot(1),
            last_boot: Boot(u64::from(1 + scenario.restarts + scenario.power_losses)),
            first: (scenario.start != Start::Blank)
                .then(|| (scenario.start.outcome(), scenario.value(None))),
            log: Vec::new(),
            flushed: 0,
            retry_memory: RetryMemory::new(RETRY_SLOTS),
            sabotage: scenario.sabotage,
        }
    }

    pub fn log(&self) -> &[Logged] {
        &self.log
    }

    /// The entries that would survive a power loss, whatever [`Storage::durable`] says.
    pub fn flushed(&self) -> &[Logged] {
        &self.log[..self.flushed]
    }

    /// Flushes one more entry, if there is one.
    pub fn flush(&mut self) {
        self.flushed = self.log.len().min(self.flushed + 1);
        for logged in &mut self.log {
            if matches!(logged.mark, Mark::Lazy(length) if length < self.flushed) {
                logged.mark = Mark::Durable;
            }
        }
    }

    /// Any prefix of the unflushed entries, with any subset of the marks that came after it.
    pub fn survivals(&self) -> Vec<Survival> {
        let mut survivals = Vec::new();
        for entries in self.flushed..=self.log.len() {
            let is_at_risk =
                |&at: &usize| matches!(self.log[at].mark, Mark::Lazy(length) if length >= entries);
            let at_risk = (0..entries).filter(is_at_risk).fold(0, |mask, at| mask | 1 << at);
            let subsets = (0..=at_risk).filter(|mask| mask & !at_risk == 0);
            survivals.extend(subsets.map(|lost_marks| Survival { entries, lost_marks }));
        }
        survivals
    }

    pub fn restart(&mut self, Survival { entries, lost_marks }: Survival) {
        self.boot.0 += 1;
        self.log.truncate(entries);
        self.flushed = entries;
        self.retry_memory = RetryMemory::new(RETRY_SLOTS);
        for (at, logged) in self.log.iter_mut().enumerate() {
            let is_committed = logged.is_committed() && lost_marks >> at & 1 == 0;
            logged.mark = if is_committed { Mark::Durable } else { Mark::Undecided };
            if self.sabotage != Some(Sabotage::RetryMemoryLostAtRestart) {
                self.retry_memory.remember(logged.request, logged.outcome);
            }
        }
    }

    /// The index: the committed write of the highest version that changed `key`.
    fn current(&self, key: RecordKey) -> Option<(Outcome, &[u8])> {
        let shown = self.log.iter().filter(|it| it.is_committed() && it.entry().key == key);
        let shown = shown.filter(|it| it.outcome.verdict.changes_key());
        let first = self.first.iter().filter(|_| key == KEY);
        let first = first.map(|(outcome, value)| (*outcome, &value[..]));
        first.chain(shown.map(|it| (it.outcome, it.entry().value))).max_by_key(|it| it.0.version)
    }
}

impl Hash for Store {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let mut remembered: Vec<_> = self.retry_memory.iter().collect();
        remembered.sort_by_key(|&(request, _)| request);
        (self.boot, &self.log, self.flushed, remembered).hash(state);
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
        let outcomes = self.log.iter().map(|it| it.outcome).chain(self.first.iter().map(|it| it.0));
        outcomes.map(|outcome| outcome.version).max().unwrap_or_default()
    }

    fn take_undecided(&mut self) -> Vec<Undecided> {
        let undecided = self.log.iter().zip(1..).filter(|(logged, _)| !logged.is_committed());
        undecided
            .map(|(it, at)| Undecided { position: LogPosition(at), entry: it.encoded.clone() })
            .collect()
    }

    fn retry_memory(&mut self) -> &mut RetryMemory {
        &mut self.retry_memory
    }

    fn prepare(&mut self, entry: &Entry) -> Result<LogPosition, StoreError> {
        let Entry { request, outcome, .. } = *entry;
        let mut encoded = Vec::new();
        codec::append(entry, &mut encoded);
        self.log.push(Logged { request, outcome, encoded, mark: Mark::Undecided });
        self.retry_memory.remember(request, outcome);
        Ok(LogPosition(self.log.len() as u64))
    }

    fn durable(&self) -> LogPosition {
        let is_lying = self.sabotage == Some(Sabotage::DurableBeforeFlush);
        LogPosition(if is_lying { self.log.len() } else { self.flushed } as u64)
    }

    fn commit(&mut self, position: LogPosition, entry: &Entry) {
        assert!(position <= self.durable(), "only a durable entry may be committed");
        let length = self.log.len();
        let logged = &mut self.log[usize::try_from(position.0 - 1).expect("a short log")];
        assert!(logged.entry() == *entry && !logged.is_committed(), "not the undecided entry");
        logged.mark = if self.boot == self.last_boot { Mark::Durable } else { Mark::Lazy(length) };
    }

    fn record(&self, address: Address, key: RecordKey) -> Option<RecordInfo> {
        let (Outcome { version, verdict }, value) = self.current(key)?;
        let summary = (verdict == Verdict::Stored).then(|| Summary::of(value));
        Some(RecordInfo { address, version, summary })
    }

    fn scan(
        &self,
        _: ShardSet,
        from: RecordKey,
        visit: &mut dyn FnMut(RecordKey, RecordInfo) -> ControlFlow<()>,
    ) {
        let keys: BTreeSet<_> = self.log.iter().map(|it| it.entry().key).chain([KEY]).collect();
        let shown = |&key: &_| Some((key, self.record(RecordKey::address(&key), key)?));
        _ = keys.range(from..).filter_map(shown).try_for_each(|(key, info)| visit(key, info));
    }

    fn read_record(
        &mut self,
        _: Address,
        key: RecordKey,
        _: Token,
    ) -> Result<Option<&[u8]>, StoreError> {
        self.current(key).map(|(_, value)| Some(value)).ok_or(StoreError::Missing)
    }

    fn chunk(&self, _: &ChunkId) -> Option<ChunkInfo> {
        None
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

    fn release(&mut self, _: Vec<u8>) {}

    fn poll_completion(&mut self) -> Option<Completion<Vec<u8>>> {
        None
    }
}
