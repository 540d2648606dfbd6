//! What passes between the cores of one node.
//!
//! The first core keeps the node's place in the cluster. It posts each new map to the others before
//! it says anything under that map, and they look for one after each datagram has arrived. So no
//! core serves under a lease that the node has given up.

use super::share::Report;
use crate::ids::{Core, NodeId};
use crate::map::ClusterMap;
use crate::membership::Tenure;
use crate::wire::Fill;
use crossbeam_queue::ArrayQueue;
use std::net::SocketAddrV4;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Waker;

/// The most of the node's own datagrams that wait for a core. More are dropped.
const DATAGRAMS_MAX: usize = 1024;

/// What the first core tells the others. Only the latest counts.
#[derive(Clone)]
pub(super) struct Notice {
    pub(super) map: Arc<ClusterMap>,
    pub(super) tenure: Tenure,
    pub(super) leader: Option<NodeId>,
}

/// One core's mailboxes.
pub(super) struct Berth {
    notice: ArrayQueue<Notice>,
    report: ArrayQueue<Report>,
    datagrams: ArrayQueue<(SocketAddrV4, Vec<u8>)>,
    live_bytes: AtomicU64,
    capacity_bytes: u64,
    waker: Waker,
}

impl Berth {
    pub(super) fn new(capacity_bytes: u64, waker: Waker) -> Self {
        Self {
            notice: ArrayQueue::new(1),
            report: ArrayQueue::new(1),
            datagrams: ArrayQueue::new(DATAGRAMS_MAX),
            live_bytes: AtomicU64::new(0),
            capacity_bytes,
            waker,
        }
    }
}

/// All of a node's cores, as one of them sees them.
#[derive(Clone)]
pub(super) struct Crew {
    pub(super) core: Core,
    pub(super) berths: Arc<[Berth]>,
}

impl Crew {
    fn own(&self) -> &Berth {
        &self.berths[usize::from(self.core.index)]
    }

    /// Posts a notice to the other cores. One that isn't `urgent` waits for their next turns.
    pub(super) fn announce(&self, notice: impl Fn() -> Notice, is_urgent: bool) {
        for berth in &self.berths[1..] {
            berth.notice.force_push(notice());
            if is_urgent {
                berth.waker.wake_by_ref();
            }
        }
    }

    pub(super) fn take_notice(&self) -> Option<Notice> {
        // Looking is cheaper than failing to take.
        let notice = &self.own().notice;
        if notice.is_empty() { None } else { notice.pop() }
    }

    /// Posts a report to the first core. Returns the last one, if that was never taken.
    pub(super) fn report(&self, report: Report, is_urgent: bool) -> Option<Report> {
        let unread = self.own().report.force_push(report);
        if is_urgent {
            self.berths[0].waker.wake_by_ref();
        }
        unread
    }

    /// For each core after the first, its new report if it has one.
    pub(super) fn take_reports(&self) -> impl Iterator<Item = Option<Report>> {
        self.berths[1..].iter().map(|it| if it.report.is_empty() { None } else { it.report.pop() })
    }

    pub(super) fn send(&self, core: usize, from: SocketAddrV4, datagram: Vec<u8>) {
        let berth = &self.berths[core];
        if berth.datagrams.push((from, datagram)).is_ok() && core != usize::from(self.core.index) {
            berth.waker.wake_by_ref();
        }
    }

    pub(super) fn receive(&self) -> Option<(SocketAddrV4, Vec<u8>)> {
        self.own().datagrams.pop()
    }

    /// The datagrams that wait for this core.
    pub(super) fn waiting(&self) -> usize {
        self.own().datagrams.len()
    }

    /// The most datagrams that wait for any core.
    pub(super) fn backlog(&self) -> usize {
        self.berths.iter().map(|it| it.datagrams.len()).max().unwrap_or(0)
    }

    pub(super) fn set_live_bytes(&self, bytes: u64) {
        self.own().live_bytes.store(bytes, Ordering::Relaxed);
    }

    /// How full the node is. Levelling needs that fresher than reports are.
    pub(super) fn fill(&self) -> Fill {
        Fill {
            live_bytes: self.berths.iter().map(|it| it.live_bytes.load(Ordering::Relaxed)).sum(),
            capacity_bytes: self.berths.iter().map(|it| it.capacity_bytes).sum(),
        }
    }
}
