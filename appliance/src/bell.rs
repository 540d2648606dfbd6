//! Wakes a core for another. It makes a system call only if that core sleeps.

use anyhow::{Context, Result};
use rustix::event::{EventfdFlags, eventfd};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Wake;

pub struct Bell {
    has_rung: AtomicBool,
    is_asleep: AtomicBool,
    descriptor: OwnedFd,
}

impl Bell {
    pub fn new() -> Result<Arc<Self>> {
        let descriptor = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        let (has_rung, is_asleep) = Default::default();
        Ok(Arc::new(Self { has_rung, is_asleep, descriptor: descriptor.context("eventfd")? }))
    }

    /// Whether it has rung since the last call.
    pub fn has_rung(&self) -> bool {
        self.has_rung.load(SeqCst) && self.has_rung.swap(false, SeqCst)
    }

    /// Calls `sleep`, which must watch the bell's descriptor, unless it has rung.
    pub fn sleep(&self, sleep: impl FnOnce()) {
        self.is_asleep.store(true, SeqCst);
        if !self.has_rung.load(SeqCst) {
            sleep();
        }
        self.is_asleep.store(false, SeqCst);
        // A ringer may write after this. The next sleep then ends at once, with no ring to show.
        rustix::io::read(&self.descriptor, &mut [0; 8]).ok();
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.has_rung.swap(true, SeqCst) && self.is_asleep.swap(false, SeqCst) {
            rustix::io::write(&self.descriptor, &1u64.to_ne_bytes()).ok();
        }
    }
}
