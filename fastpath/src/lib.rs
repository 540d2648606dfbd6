//! Bidcast's data path: the [`port`] that moves frames and the [`host`] stack on top of it.

pub mod host;
pub mod port;
