//! What the fast path needs from an Ethernet port, real or simulated.

use arrayvec::ArrayVec;
pub use bidcast_packet::MacAddress;

/// The most frames that move in one call.
pub const BURST: usize = 32;

/// The frames of one call.
pub type Burst<Frame> = ArrayVec<Frame, BURST>;

/// The MTUs that ports and the host stack work with.
pub const MTU_RANGE: std::ops::RangeInclusive<u16> = 1500..=9000;

/// One receive queue and one transmit queue, owned by one core. No method blocks.
pub trait Port {
    /// One whole frame, from its Ethernet header on. Dropping it gives its buffer back.
    type Frame: AsRef<[u8]> + AsMut<[u8]>;

    /// The port's own address.
    fn mac(&self) -> MacAddress;

    /// Appends the frames that have arrived, as far as `frames` has room.
    fn receive(&mut self, frames: &mut Burst<Self::Frame>);

    /// A frame of exactly `bytes`, or `None` if no buffer is free or large enough.
    /// It holds whatever its buffer held before, so the caller must write every byte.
    fn allocate(&mut self, bytes: usize) -> Option<Self::Frame>;

    /// Takes frames from the front of `frames` and sends them. What the port has no room for
    /// stays in `frames`, in order. With no frames, it only pushes on its own backlog.
    fn transmit(&mut self, frames: &mut Burst<Self::Frame>);

    /// A frame that is `head` and then `frame` from `tail` on, good only for [`Self::transmit`].
    /// It may share those bytes instead of copying them, and so not show them.
    fn share(&mut self, head: &[u8], frame: &Self::Frame, tail: usize) -> Option<Self::Frame> {
        joined(self, head, &frame.as_ref()[tail..])
    }

    /// Whether there is a link. It may be too slow to ask on every turn.
    fn link_is_up(&self) -> bool {
        true
    }

    /// Whether the link has come or gone since the last call, if the port is told at once.
    fn link_has_changed(&mut self) -> bool {
        false
    }

    /// Whether frames that the port has taken need another call of [`Self::transmit`] to leave.
    fn has_backlog(&self) -> bool {
        false
    }

    /// A lower bound on how many times [`Self::allocate`] would succeed now.
    fn free_frames(&self) -> usize {
        usize::MAX
    }

    /// Whether hardware can fill in the IPv4 and UDP checksums of outgoing frames.
    fn offloads_checksums(&self) -> bool {
        false
    }

    /// Asks a port that [offloads checksums](Self::offloads_checksums) to fill in those of
    /// `frame`. At `ip_offset` it has an IPv4 header with no options and a zero checksum, and then
    /// a UDP header whose checksum field holds the sum of the pseudo-header.
    fn request_checksums(&mut self, _frame: &mut Self::Frame, _ip_offset: usize) {}
}

/// A new frame of `port` with the bytes of `head` and then those of `tail`.
pub(crate) fn joined<P: Port + ?Sized>(port: &mut P, head: &[u8], tail: &[u8]) -> Option<P::Frame> {
    let mut frame = port.allocate(head.len() + tail.len())?;
    let (start, rest) = frame.as_mut().split_at_mut(head.len());
    start.copy_from_slice(head);
    rest.copy_from_slice(tail);
    Some(frame)
}
