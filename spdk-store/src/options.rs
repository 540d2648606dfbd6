//! A store's settings. None of them but the nonce is kept on the device.

use bidcast_protocol::retry_memory::GENERATION_SLOTS;
use bidcast_protocol::time::Rate;

/// How to open a store. A buffer takes memory only once it has been needed.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// A random number. Formatting salts every checksum with it, so that nothing left by an
    /// earlier store, and nothing that a user stores, passes for part of this one.
    pub nonce: u64,
    /// The cluster's chunk size. Longer chunks are served too, one read and one write at a time.
    pub chunk_bytes_max: u32,
    /// Buffers for chunks that are being received or written.
    pub chunk_write_buffers: usize,
    /// No chunk starts while this much is being written. It is enough to keep a device busy, and
    /// about all that a batch can find queued before it.
    pub writing_bytes_max: usize,
    /// Buffers for chunks that are being read or sent.
    pub chunk_read_buffers: usize,
    /// Buffers for records that are being read or sent.
    pub record_read_buffers: usize,
    /// Buffers for batches of the log, of 256 KiB each.
    pub batch_buffers: usize,
    /// The slots in one generation of the retry memory.
    pub retry_slots: usize,
    /// The memory of the read cache for records. 0 turns it off.
    pub cache_bytes: usize,
    /// A value enters that cache when it is committed, and not only when it is read.
    pub caches_writes: bool,
    /// A checkpoint starts when the log has grown by this much since the last, or by three times
    /// the checkpoint's size if that is more. Each item counts as a KiB more than its length.
    pub tail_bytes: u64,
    /// How fast compaction reads while no write is about to wait for it.
    pub compaction_rate: Rate,
}

impl Options {
    /// An appliance's settings.
    pub fn new(nonce: u64) -> Self {
        Self {
            nonce,
            chunk_bytes_max: 1 << 20,
            chunk_write_buffers: 64,
            writing_bytes_max: 4 << 20,
            chunk_read_buffers: 64,
            record_read_buffers: 256,
            batch_buffers: 32,
            retry_slots: GENERATION_SLOTS,
            cache_bytes: 64 << 20,
            caches_writes: true,
            tail_bytes: 128 << 20,
            compaction_rate: Rate(100 << 20),
        }
    }

    /// Settings for a simulated store, which takes little memory and writes checkpoints often.
    pub fn small(nonce: u64) -> Self {
        Self {
            chunk_bytes_max: 64 << 10,
            chunk_write_buffers: 16,
            chunk_read_buffers: 16,
            record_read_buffers: 16,
            batch_buffers: 4,
            retry_slots: 4096,
            cache_bytes: 16 << 10,
            // So that reads meet the faults of the device.
            caches_writes: false,
            tail_bytes: 256 << 10,
            ..Self::new(nonce)
        }
    }
}
