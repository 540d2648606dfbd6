//! The transport on a kernel UDP socket, which sends and receives in batches.

mod open;

use crate::{Config, Error, Sleep, Transport};
use bidcast_protocol::ids::Lane;
use bidcast_protocol::limits::MTU_MAX;
use bidcast_protocol::time::{Instant, nanos};
use bidcast_protocol::wire::Sink;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, sendmmsg};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use std::io::{IoSlice, IoSliceMut};
use std::net::SocketAddrV4;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::task::{Wake, Waker};

/// The datagrams in one system call.
const BATCH: usize = 32;
/// The datagrams that may wait for the socket. Chunk data takes two batches of them at most.
const QUEUE: usize = 256;
const SLOT_BYTES: usize = MTU_MAX as usize;

/// A UDP socket.
pub struct UdpTransport {
    sender: Sender,
    received: Vec<u8>,
    bell: Arc<Bell>,
    started: std::time::Instant,
    mtu: usize,
    receive_window_bytes: usize,
}

/// The sending half of a [`UdpTransport`].
pub struct Sender {
    socket: OwnedFd,
    /// Each datagram's destination and its place in `bytes`.
    queue: Vec<(SocketAddrV4, std::ops::Range<usize>)>,
    bytes: Vec<u8>,
}

struct Bell(OwnedFd);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        rustix::io::write(&self.0, &1u64.to_ne_bytes()).ok();
    }
}

impl UdpTransport {
    /// Opens a socket on the link that leads to the seeds.
    pub fn open(config: &Config) -> Result<Self, Error> {
        let open::Opened { socket, mtu, receive_window_bytes } = open::open(config)?;
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        Ok(Self {
            sender: Sender { socket, queue: Vec::new(), bytes: vec![0; QUEUE * SLOT_BYTES] },
            received: vec![0; BATCH * SLOT_BYTES],
            bell: Arc::new(Bell(bell.map_err(std::io::Error::from)?)),
            started: std::time::Instant::now(),
            mtu,
            receive_window_bytes,
        })
    }
}

impl Transport for UdpTransport {
    type Sink = Sender;

    fn now(&self) -> Instant {
        Instant(nanos(self.started.elapsed()))
    }

    fn mtu(&self) -> usize {
        self.mtu
    }

    fn receive_window_bytes(&self) -> usize {
        self.receive_window_bytes
    }

    fn receive(&mut self, mut handle: impl FnMut(&[u8], &mut Sender)) {
        let mut slots = self.received.chunks_mut(SLOT_BYTES);
        let mut slices: [_; BATCH] =
            std::array::from_fn(|_| [IoSliceMut::new(slots.next().unwrap_or_default())]);
        let mut headers = MultiHeaders::<()>::preallocate(BATCH, None);
        let socket = self.sender.socket.as_raw_fd();
        let batch = recvmmsg(socket, &mut headers, &mut slices, MsgFlags::MSG_DONTWAIT, None);
        for message in batch.into_iter().flatten() {
            message.iovs().for_each(|datagram| handle(datagram, &mut self.sender));
        }
    }

    fn sink(&mut self) -> &mut Sender {
        &mut self.sender
    }

    fn flush(&mut self) {
        self.sender.flush();
    }

    fn waker(&self) -> Waker {
        self.bell.clone().into()
    }
}

impl Sleep for UdpTransport {
    fn sleep(&mut self, until: Instant) {
        let wait = until - self.now();
        if wait.is_zero() {
            return;
        }
        let writable =
            if self.sender.queue.is_empty() { PollFlags::empty() } else { PollFlags::OUT };
        let socket = PollFd::new(&self.sender.socket, PollFlags::IN | writable);
        let mut watched = [socket, PollFd::new(&self.bell.0, PollFlags::IN)];
        if poll(&mut watched, Timespec::try_from(wait).ok().as_ref()).is_ok()
            && !watched[1].revents().is_empty()
        {
            rustix::io::read(&self.bell.0, &mut [0; 8]).ok();
        }
    }
}

impl Sender {
    /// Sends until the queue is empty or the socket is full.
    fn flush(&mut self) {
        while !self.queue.is_empty() {
            let batch = &self.queue[..self.queue.len().min(BATCH)];
            let slices: Vec<_> =
                batch.iter().map(|it| [IoSlice::new(&self.bytes[it.1.clone()])]).collect();
            let addresses: Vec<_> = batch.iter().map(|it| Some(SockaddrIn::from(it.0))).collect();
            let mut headers = MultiHeaders::preallocate(batch.len(), None);
            let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
            let sent = match sendmmsg(socket, &mut headers, &slices, addresses, [], flags) {
                Ok(results) => results.count(),
                Err(Errno::EAGAIN) => return,
                Err(Errno::EINTR) => 0,
                // No route, a filter, a full queue: the datagram is lost, as it may be anywhere.
                Err(_) => 1,
            };
            self.queue.drain(..sent);
        }
    }

    fn end(&self) -> usize {
        self.queue.last().map_or(0, |(_, place)| place.end)
    }
}

impl Sink for Sender {
    fn emit(&mut self, _: Lane, to: SocketAddrV4, length: usize, fill: impl FnOnce(&mut [u8])) {
        if self.queue.len() == QUEUE {
            self.flush();
        }
        let place = self.end()..self.end() + length;
        if let Some(datagram) =
            self.bytes.get_mut(place.clone()).filter(|_| self.queue.len() < QUEUE)
        {
            fill(datagram);
            self.queue.push((to, place));
        }
    }

    fn bulk_room(&mut self) -> usize {
        let by_bytes = (self.bytes.len() / 2).saturating_sub(self.end()) / SLOT_BYTES;
        (2 * BATCH).saturating_sub(self.queue.len()).min(by_bytes)
    }
}
