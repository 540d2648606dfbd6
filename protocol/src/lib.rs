//! Bidcast's formats and protocols, as state machines that do no I/O and are handed the time.
#![forbid(unsafe_code)]

pub mod codec;
pub mod entry;
pub mod hash;
pub mod ids;
pub mod limits;
pub mod record;
pub mod retry_memory;
pub mod storage;
pub mod time;
pub mod units;
