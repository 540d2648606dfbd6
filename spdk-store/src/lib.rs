//! Bidcast's log-structured store.
//!
//! A [`Store`] keeps records and the descriptions of chunks in a log of checksummed batches, and
//! the bytes of chunks beside it, on a [`Device`]. It has no clock and no thread: the loop that
//! owns it calls [`Store::poll`]. `docs/store.md` describes the format and recovery.

mod buffers;
mod chunk_writer;
pub mod device;
mod format;
mod index;
mod log;
mod open;
mod options;
mod queue;
mod reader;
mod space;
mod store;

pub use buffers::Buffer;
pub use device::{
    Device, Fault, FileError, MemoryDevice, MemoryDisk, MemoryOptions, Speed, UringDevice,
};
pub use format::{DEVICE_BYTES_MIN, Identity};
pub use open::OpenError;
pub use options::Options;
pub use store::Store;
