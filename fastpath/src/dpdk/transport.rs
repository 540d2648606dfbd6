//! A client on a DPDK port.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Wake, Waker};

use bidcast_protocol::initiator::{Sleep, Transport};
use bidcast_protocol::time::{Instant, nanos};
use rustix::event::{EventfdFlags, eventfd};

use super::{DpdkError, DpdkPort};
use crate::host::{Host, HostConfig};
use crate::transport::HostTransport;

/// Enough to keep a link busy, and little enough to stay in the processor's cache.
const WINDOW_BYTES: usize = 2 << 20;

/// A [`HostTransport`] with a clock, which a thread can sleep on.
pub struct DpdkTransport {
    inner: HostTransport<DpdkPort>,
    started: std::time::Instant,
    bell: Arc<Bell>,
}

struct Bell {
    descriptor: OwnedFd,
    /// Spares the sleeper a system call when it was woken by a frame.
    has_rung: AtomicBool,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        if !self.has_rung.swap(true, Ordering::SeqCst) {
            let _ = rustix::io::write(&self.descriptor, &1u64.to_ne_bytes());
        }
    }
}

impl DpdkTransport {
    /// A host with `config` on `port`.
    pub fn new(port: DpdkPort, config: HostConfig) -> Result<Self, DpdkError> {
        let descriptor = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)
            .map_err(DpdkError::system("make an eventfd"))?;
        let window_bytes = (port.ring_bytes() / 2).min(WINDOW_BYTES);
        let host = Host::new(port, config, Instant(0))
            .map_err(|error| DpdkError::Config(error.to_string()))?;
        Ok(Self {
            inner: HostTransport::new(host, Instant(0), window_bytes),
            started: std::time::Instant::now(),
            bell: Arc::new(Bell { descriptor, has_rung: AtomicBool::new(false) }),
        })
    }
}

impl Transport for DpdkTransport {
    type Sink = HostTransport<DpdkPort>;

    fn now(&self) -> Instant {
        Instant(nanos(self.started.elapsed()))
    }

    fn mtu(&self) -> usize {
        self.inner.mtu()
    }

    fn receive_window_bytes(&self) -> usize {
        self.inner.receive_window_bytes()
    }

    fn receive(&mut self, handle: impl FnMut(&[u8], &mut Self::Sink)) {
        self.inner.now = self.now();
        self.inner.receive(handle);
    }

    fn sink(&mut self) -> &mut Self::Sink {
        &mut self.inner
    }

    fn flush(&mut self) {
        self.inner.flush();
    }

    fn waker(&self) -> Waker {
        self.bell.clone().into()
    }
}

impl Sleep for DpdkTransport {
    fn sleep(&mut self, until: Instant) {
        let timeout = until.min(self.inner.deadline) - self.now();
        let Bell { descriptor, has_rung } = &*self.bell;
        self.inner.host.port_mut().wait(Some(descriptor.as_fd()), timeout);
        if has_rung.load(Ordering::SeqCst) && rustix::io::read(descriptor, &mut [0; 8]).is_ok() {
            has_rung.store(false, Ordering::SeqCst);
        }
    }
}
