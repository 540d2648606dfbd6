//! Puts a store together from what recovery found, and takes it apart for a new set of cores.

use super::Store;
use super::upkeep::Upkeep;
use crate::cache::Cache;
use crate::checkpoint::Checkpointer;
use crate::chunk_writer::{ChunkWriter, Completions};
use crate::damage::Findings;
use crate::device::Device;
use crate::format::head::{Anchor, Superblock};
use crate::keeper::Keeper;
use crate::log::{AnchorWriter, Ledger, Log};
use crate::options::Options;
use crate::parts::Parts;
use crate::queue::Queue;
use crate::reader::Reader;
use crate::recovery::Recovered;
use crate::space::Budget;
use bidcast_protocol::storage::{StoreError, Undecided};
use bidcast_protocol::time::Instant;

impl<D: Device> Store<D> {
    /// The store of one of the logs of `superblock`. Both copies of its anchor are up to date.
    pub(crate) fn assemble(
        device: D,
        superblock: &Superblock,
        core: usize,
        found: Recovered,
        options: &Options,
    ) -> Self {
        let Recovered { space, index, anchor, published, log, .. } = found;
        let (logs, boot, volume) = (&superblock.logs, superblock.boot, &space.pool().volume);
        let (shards, cores, salt) = (logs.shard_sets()[core], logs.shards.len(), volume.salt);
        let mut ledger = Ledger::new();
        let mut recovered_undecided = Vec::new();
        for it in found.undecided {
            ledger.prepare(it.position, it.place, it.name_bytes);
            recovered_undecided.push(Undecided { position: it.position, entry: it.entry });
        }
        let mut segments = published.sections.iter().flat_map(|section| &section.segments);
        let is_inherited = segments.any(|&segment| space.is_shared(segment));
        let mut checkpointer =
            Checkpointer::new(published, superblock.first_stamp(core), is_inherited);
        checkpointer.is_wanted |= found.damaged_pages > 0;
        let mut parts = Parts {
            shards,
            queue: Queue::new(device, options),
            budget: Budget::new(volume, shards, cores, options.chunk_bytes_max),
            errors: found.damaged_anchors + found.damaged_pages + index.totals().lost,
            space,
            index,
            log: Log::new(salt, boot, log.tail, log.last_position, log.stretch),
            ledger,
            anchor: AnchorWriter::new(salt, logs.anchor_offsets(core), anchor),
            chunk_writer: ChunkWriter::new(options.writing_bytes_max.max(1)),
            reader: Reader::new(salt),
            findings: Findings::default(),
            retry_memory: log.retry_memory.restarted(options.retry_slots),
            highest_version: log.highest_version,
        };
        parts.budget.update(&parts.space, checkpointer.needs(&parts), parts.pending_bytes());
        Self {
            parts,
            needs_poll: checkpointer.is_wanted,
            upkeep: Upkeep::new(checkpointer, options, cores),
            cache: Cache::new(options.cache_bytes),
            caches_writes: options.caches_writes,
            completions: Completions::new(),
            recovered_undecided,
            boot,
            keeper: None,
            failed: false,
            has_refused_save: false,
            stray_writes: 0,
            decided_after: None,
            now: Instant(0),
            starved_at: Instant::NEVER,
        }
    }

    /// Makes it the first core's store, which also counts the damage that opening has mended.
    pub(crate) fn make_first(&mut self, keeper: Keeper, errors: u64) {
        self.keeper = Some(keeper);
        self.parts.errors += errors;
    }

    /// Compacts if fewer than `free_bytes` are free, and writes a checkpoint that covers all of its
    /// log. Returns the device and the anchor of that checkpoint.
    pub(crate) fn retire(mut self, free_bytes: u64) -> Result<(D, Anchor), StoreError> {
        if self.parts.space.pool().free_bytes() < free_bytes {
            self.upkeep.wanted_bytes = free_bytes;
        }
        self.checkpoint()?;
        Ok((self.parts.queue.into_device(), *self.parts.anchor.anchor()))
    }
}
