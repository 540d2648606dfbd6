//! The queues between the channels' thread and the caller, and what bounds them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use crossbeam_queue::{ArrayQueue, SegQueue};
use tokio::sync::{Notify, OwnedSemaphorePermit};

use super::{ConnectionId, Limits};

/// A received message counts as at least this, which bounds how many can wait.
const RECEIVED_COST_MIN: usize = 1024;
/// What a message to send costs in memory besides its bytes.
const SENT_OVERHEAD: usize = 64;

/// An event on its way to the caller.
pub(super) enum Item {
    Connected(ConnectionId, SocketAddr, Arc<Link>),
    Message(ConnectionId, Vec<u8>),
    /// A connection keeps its place until the caller has seen the last of it.
    Closed(ConnectionId, OwnedSemaphorePermit),
}

/// What all connections share with the caller.
pub(super) struct Shared {
    pub limits: Limits,
    items: ArrayQueue<Item>,
    waker: Box<dyn Fn() + Send + Sync>,
    next_id: AtomicU64,
}

impl Shared {
    pub fn new(limits: Limits, endpoints: usize, waker: Box<dyn Fn() + Send + Sync>) -> Self {
        // Every connection's messages fit, with its first and last event, so none waits for another.
        let each = limits.receive_bytes / RECEIVED_COST_MIN + 4;
        let items = ArrayQueue::new((limits.accepted + endpoints).max(1) * each);
        Self { limits, items, waker, next_id: AtomicU64::new(1) }
    }

    pub fn new_id(&self) -> ConnectionId {
        ConnectionId(self.next_id.fetch_add(1, SeqCst))
    }

    /// Queues an item. The caller must be woken before this thread next waits.
    pub fn push(&self, item: Item) {
        let is_queued = self.items.push(item).is_ok();
        debug_assert!(is_queued, "each connection keeps within its share");
    }

    pub fn pop(&self) -> Option<Item> {
        self.items.pop()
    }

    pub fn has_items(&self) -> bool {
        !self.items.is_empty()
    }

    pub fn wake_caller(&self) {
        (self.waker)();
    }
}

/// What one connection shares with the caller.
pub(super) struct Link {
    limits: Limits,
    received_bytes: AtomicUsize,
    polled: Notify,
    /// Bounded by `outgoing_bytes`.
    outgoing: SegQueue<Vec<u8>>,
    outgoing_bytes: AtomicUsize,
    was_full: AtomicBool,
    is_closing: AtomicBool,
    /// There is something to write, or the connection is to close.
    pub writable: Notify,
    pub closing: Notify,
}

impl Link {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            received_bytes: AtomicUsize::new(0),
            polled: Notify::new(),
            outgoing: SegQueue::new(),
            outgoing_bytes: AtomicUsize::new(0),
            was_full: AtomicBool::new(false),
            is_closing: AtomicBool::new(false),
            writable: Notify::new(),
            closing: Notify::new(),
        }
    }

    /// Waits until the caller has room for a message, and counts it.
    pub async fn reserve(&self, length: usize, shared: &Shared) {
        while self.received_bytes.load(SeqCst) >= self.limits.receive_bytes.max(1) {
            shared.wake_caller();
            self.polled.notified().await;
        }
        self.received_bytes.fetch_add(length.max(RECEIVED_COST_MIN), SeqCst);
    }

    pub fn note_polled(&self, length: usize) {
        let cost = length.max(RECEIVED_COST_MIN);
        let before = self.received_bytes.fetch_sub(cost, SeqCst);
        // Waking the reader costs the caller a system call, so it is done for half a queue at once.
        let half = self.limits.receive_bytes / 2;
        if before > half && before - cost <= half {
            self.polled.notify_one();
        }
    }

    /// Queues a message for the peer, or gives it back.
    pub fn send(&self, message: Vec<u8>) -> Result<(), Vec<u8>> {
        let fits = || {
            let queued = self.outgoing_bytes.load(SeqCst);
            queued == 0 || queued + message.len() + SENT_OVERHEAD <= self.limits.send_bytes
        };
        if !fits() {
            self.was_full.store(true, SeqCst);
            // The writer may have emptied the queue before it could see the flag.
            if !fits() {
                return Err(message);
            }
        }
        self.send_beyond_limit(message);
        Ok(())
    }

    pub fn send_beyond_limit(&self, message: Vec<u8>) {
        self.outgoing_bytes.fetch_add(message.len() + SENT_OVERHEAD, SeqCst);
        self.outgoing.push(message);
        self.writable.notify_one();
    }

    /// Takes the next message to write.
    pub fn take(&self, shared: &Shared) -> Option<Vec<u8>> {
        let message = self.outgoing.pop()?;
        let cost = message.len() + SENT_OVERHEAD;
        let left = self.outgoing_bytes.fetch_sub(cost, SeqCst) - cost;
        if left == 0 && self.was_full.swap(false, SeqCst) {
            shared.wake_caller();
        }
        Some(message)
    }

    pub fn close(&self) {
        self.is_closing.store(true, SeqCst);
        self.writable.notify_one();
        self.closing.notify_one();
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(SeqCst)
    }
}
