//! The bounds that every part of the system agrees on.

/// The longest key, in bytes of UTF-8.
pub const KEY_BYTES_MAX: usize = 1024;
/// The largest object.
pub const OBJECT_BYTES_MAX: u64 = 5 << 40;
/// Objects up to this size are kept in their record; larger ones in chunks.
pub const INLINE_BYTES_MAX: usize = 64 << 10;
/// The most that a record's attributes may take, encoded.
pub const ATTRIBUTE_BYTES_MAX: usize = 8 << 10;
/// The largest encoded record.
pub const RECORD_BYTES_MAX: usize = INLINE_BYTES_MAX + ATTRIBUTE_BYTES_MAX + 64;
/// The largest encoded log entry: a record with its key and order.
pub const ENTRY_BYTES_MAX: usize = RECORD_BYTES_MAX + KEY_BYTES_MAX + 128;
/// The largest message. One that doesn't fit a datagram travels in fragments.
pub const MESSAGE_BYTES_MAX: usize = ENTRY_BYTES_MAX + 128;
/// The smallest setting for the chunk size.
pub const CHUNK_BYTES_MIN: u32 = 16 << 10;
/// The largest chunk.
pub const CHUNK_BYTES_MAX: u32 = 4 << 20;
/// The most nodes in a replica set or a negotiating group.
pub const GROUP_SIZE_MAX: usize = 9;
/// The most members of a negotiating group, with one that is leaving beside its successor.
pub const MEMBERS_MAX: usize = GROUP_SIZE_MAX + 1;
/// The most partitions, and the most negotiating groups.
pub const GROUPS_MAX: u16 = 4096;
/// The most nodes in a cluster.
pub const NODES_MAX: usize = 4096;
/// The number of shards, the same in every cluster.
pub const SHARD_COUNT: u8 = 16;
/// The smallest MTU of a fabric.
pub const MTU_MIN: u16 = 1500;
/// The largest MTU of a fabric.
pub const MTU_MAX: u16 = 9000;
