//! The memif driver: frames between DPDK's buffers and memory that is shared with one peer.
//!
//! It speaks the protocol of DPDK's `net_memif`, which it replaces. That driver can't sleep, follows
//! the peer's descriptors unchecked, and unmaps the rings from another thread when the peer leaves,
//! even in the middle of a burst.

mod handshake;
mod link;
mod meeting;
mod message;
mod region;
mod ring;

use std::hash::{BuildHasher, RandomState};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::atomic::Ordering;

use self::handshake::Shape;
use self::link::Link;
use self::meeting::Meeting;
use super::{DpdkError, Mbuf, Pool, PortConfig, PortStatistics};
use crate::port::{Burst, MacAddress};

pub(super) struct Memif {
    link: Option<Link>,
    meeting: Meeting,
    /// The link has come or gone since the port's user last asked.
    pub has_changed: bool,
    pub totals: PortStatistics,
    /// As a client asks for them. A server takes what its client brings.
    pub ring_frames: usize,
}

impl Memif {
    pub fn open(config: &PortConfig, socket: &Path, is_server: bool) -> Result<Self, DpdkError> {
        let shape = Shape {
            slot_bits: u8::try_from(config.wanted_ring_frames().ilog2()).unwrap_or(u8::MAX),
            buffer_bytes: config.buffer_bytes(),
            receive_queue: config.receive_queue.into(),
        };
        let meeting = Meeting::start(socket, is_server, shape)?;
        let (totals, ring_frames) = (PortStatistics::default(), 1 << shape.slot_bits);
        Ok(Self { link: None, meeting, has_changed: false, totals, ring_frames })
    }

    pub fn random_mac() -> MacAddress {
        let [a, b, c, d, e, ..] = RandomState::new().hash_one(()).to_le_bytes();
        MacAddress([2, a, b, c, d, e])
    }

    pub fn link_is_up(&self) -> bool {
        self.meeting.news.is_up.load(Ordering::SeqCst)
    }

    fn follow_news(&mut self) {
        if self.meeting.news.is_fresh() {
            (self.link, self.has_changed) = (self.meeting.news.take(), true);
        }
    }

    /// What a peer has sent before it left is still received.
    pub fn receive(&mut self, pool: &Pool, frames: &mut Burst<Mbuf>) {
        if !self.link.as_mut().is_some_and(|link| link.receive(pool, frames, &mut self.totals)) {
            self.follow_news();
        }
    }

    /// Returns how many frames it has taken, unless there is no link.
    pub fn transmit(&mut self, frames: &mut Burst<Mbuf>) -> Option<usize> {
        if self.link.is_none() {
            self.follow_news();
        }
        let link = self.link.as_mut()?;
        Some(if frames.is_empty() { 0 } else { link.transmit(frames, &mut self.totals) })
    }

    /// Asks to be woken through [`Self::bell`]. Returns false if there is work already.
    pub fn doze(&self) -> bool {
        self.link.as_ref().is_none_or(Link::doze) && !self.meeting.news.is_fresh()
    }

    /// A foreign peer may overlook that this end has just fallen asleep.
    pub fn is_bell_sure(&self) -> bool {
        self.link.as_ref().is_none_or(|link| link.is_kin)
    }

    pub fn bell(&self) -> BorrowedFd<'_> {
        self.link.as_ref().map_or(self.meeting.news.bell.as_fd(), |link| link.inward.bell.as_fd())
    }

    /// Ends a [`Self::doze`].
    pub fn wake(&self, has_rung: bool) {
        self.link.iter().for_each(Link::wake);
        if has_rung {
            let _ = rustix::io::read(self.bell(), &mut [0; 256]);
        }
    }
}
