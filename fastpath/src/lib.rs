//! Bidcast's data path: the [`port`] that moves frames and the [`host`] stack on top of it.

#[cfg(feature = "dpdk")]
pub mod dpdk;
pub mod host;
pub mod port;
