//! The way out: Ethernet framing and the transmit queue.

use std::collections::VecDeque;

use bidcast_packet::ethernet::{self, Ethernet};
use bidcast_packet::{Error, Header, MacAddress, vlan::Vlan};
use bidcast_protocol::map::Rings;

use super::{Counters, DropReason, HostConfig};
use crate::port::{BURST, Burst, Port};

/// The most frames that wait for the port.
pub const QUEUE_FRAMES: usize = 512;
/// Bulk data stops at this depth, which bounds how long a control message waits behind it.
pub const BULK_FRAMES: usize = 128;
/// The port's last buffers, which bulk data leaves to control messages and to receiving.
const RESERVED_FRAMES: usize = 128;

/// A port with its queue, and what every protocol needs in order to send.
pub(super) struct Link<P: Port> {
    /// The oldest queued frames: those that the port is offered next.
    offered: Burst<P::Frame>,
    queue: VecDeque<P::Frame>,
    pub port: P,
    pub mac: MacAddress,
    pub config: HostConfig,
    /// The rings that it takes packets for, and whether it answers ARP for them.
    pub rings: Option<(Rings, bool)>,
    pub is_quiet: bool,
    pub counters: Counters,
}

impl<P: Port> Link<P> {
    pub fn new(port: P, config: HostConfig) -> Self {
        Self {
            offered: Burst::new(),
            queue: VecDeque::with_capacity(QUEUE_FRAMES),
            mac: port.mac(),
            port,
            config,
            rings: None,
            is_quiet: false,
            counters: Counters::default(),
        }
    }

    /// The length of the Ethernet header and the VLAN tag, if there is one.
    pub fn header_bytes(&self) -> usize {
        Ethernet::BYTES + self.config.vlan.map_or(0, |_| Vlan::BYTES)
    }

    fn queued_frames(&self) -> usize {
        self.offered.len() + self.queue.len()
    }

    pub fn bulk_room(&self) -> usize {
        let buffers = self.port.free_frames().saturating_sub(RESERVED_FRAMES);
        BULK_FRAMES.saturating_sub(self.queued_frames()).min(buffers)
    }

    pub fn has_backlog(&self) -> bool {
        self.queued_frames() > 0 || self.port.has_backlog()
    }

    /// Makes sure that the queue can take one more frame.
    fn make_room(&mut self) -> Result<(), DropReason> {
        if self.queued_frames() >= QUEUE_FRAMES {
            self.flush();
        }
        if self.queued_frames() >= QUEUE_FRAMES { Err(DropReason::QueueFull) } else { Ok(()) }
    }

    /// A frame whose `payload_bytes` are written by `fill`, which runs only if the queue has room.
    pub fn build(
        &mut self,
        destination: MacAddress,
        ether_type: u16,
        payload_bytes: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<(), Error>,
    ) -> Result<P::Frame, DropReason> {
        self.make_room()?;
        let bytes = self.header_bytes() + payload_bytes;
        let mut frame = self.port.allocate(bytes).ok_or(DropReason::NoBuffer)?;
        let outer_type = self.config.vlan.map_or(ether_type, |_| ethernet::VLAN);
        let mut rest = Ethernet::new(self.mac, destination, outer_type).emit(frame.as_mut())?;
        if let Some(id) = self.config.vlan {
            rest = Vlan::new(id, ether_type).emit(rest)?;
        }
        fill(rest)?;
        Ok(frame)
    }

    pub fn enqueue(&mut self, frame: P::Frame) -> Result<(), DropReason> {
        self.make_room()?;
        self.queue.push_back(frame);
        Ok(())
    }

    /// Builds and queues a frame, or counts why not.
    pub fn send(
        &mut self,
        destination: MacAddress,
        ether_type: u16,
        payload_bytes: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<(), Error>,
    ) -> bool {
        self.build(destination, ether_type, payload_bytes, fill)
            .and_then(|frame| self.enqueue(frame))
            .map_err(|reason| self.counters.count_drop(reason))
            .is_ok()
    }

    pub fn flush(&mut self) {
        if !self.has_backlog() {
            return;
        }
        loop {
            let count = self.queue.len().min(BURST - self.offered.len());
            self.offered.extend(self.queue.drain(..count));
            self.port.transmit(&mut self.offered);
            if !self.offered.is_empty() || self.queue.is_empty() {
                return;
            }
        }
    }
}
