//! Bidcast's data path: the [`port`] that moves frames, the [`host`] stack on top of it, and the
//! [`engine`] that joins them to the protocols and the store. The [`switch`] puts
//! several ports behind one, and a [`transport`] puts a client on a host stack.

#[cfg(feature = "dpdk")]
pub mod dpdk;
pub mod engine;
pub mod host;
pub mod port;
pub mod steering;
pub mod switch;
pub mod transport;
