//! What the loop around an initiator needs from a network.

use crate::time::Instant;
use crate::wire::Sink;
use std::task::Waker;

/// Carries a client's datagrams. Nothing in it blocks.
pub trait Transport {
    /// The sending half.
    type Sink: Sink;

    /// The monotonic time.
    fn now(&self) -> Instant;
    /// The largest IP packet that reaches the cluster.
    fn mtu(&self) -> usize;
    /// How much may arrive at once without being dropped.
    fn receive_window_bytes(&self) -> usize;
    /// Hands a batch of the datagrams that have arrived to `handle`.
    fn receive(&mut self, handle: impl FnMut(&[u8], &mut Self::Sink));
    /// The sending half.
    fn sink(&mut self) -> &mut Self::Sink;
    /// Sends what the sink has gathered.
    fn flush(&mut self);
    /// Tells whoever turns the driver that an operation waits. It ends a [`Sleep::sleep`].
    fn waker(&self) -> Waker;
}

/// A transport that a thread can wait on.
pub trait Sleep: Transport {
    /// Returns at `until`, or once a datagram is there or the waker is called.
    fn sleep(&mut self, until: Instant);
}
