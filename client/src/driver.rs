//! Runs an initiator on a transport, and joins it to the futures that wait for its results.

use crate::{Config, Error};
use bidcast_protocol::ids::Session;
use bidcast_protocol::initiator::{
    Answer, Failure, HoldChange, HoldId, Initiator, Operation, Options, Sleep, Ticket, Transport,
};
use bidcast_protocol::time::{Duration, Instant};
use futures_channel::oneshot;
use slab::Slab;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

/// What a client takes from its machine, and from a simulator in its place.
#[derive(Clone, Copy)]
pub struct Environment {
    /// Fresh random bytes.
    pub session: Session,
    /// Milliseconds since 1970.
    pub wall_clock_ms: fn() -> u64,
}

impl Environment {
    /// This machine's randomness and clock.
    pub fn system() -> Result<Self, Error> {
        let mut session = Session::default();
        getrandom::fill(&mut session.0)
            .map_err(|error| std::io::Error::other(error.to_string()))?;
        let wall_clock_ms = || {
            let elapsed = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
            u64::try_from(elapsed.as_millis()).unwrap_or(u64::MAX)
        };
        Ok(Self { session, wall_clock_ms })
    }
}

type Answerer = oneshot::Sender<Result<Answer, Failure>>;

enum Job {
    Operation(Operation, Answerer),
    Hold(HoldId, HoldChange),
    /// Answered when nothing is under way.
    Drain(oneshot::Sender<()>),
}

struct Shared {
    /// `None` once the driver is gone.
    jobs: Mutex<Option<Vec<Job>>>,
    /// There is something for the driver's thread to look at.
    is_stirred: AtomicBool,
    is_asleep: AtomicBool,
    is_abandoned: AtomicBool,
    transport_waker: Waker,
}

impl Shared {
    fn jobs(&self) -> MutexGuard<'_, Option<Vec<Job>>> {
        self.jobs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn stir(&self) {
        self.is_stirred.store(true, Ordering::SeqCst);
        if self.is_asleep.swap(false, Ordering::SeqCst) {
            self.transport_waker.wake_by_ref();
        }
    }
}

impl Wake for Shared {
    fn wake(self: Arc<Self>) {
        self.stir();
    }
}

/// The way in to a [`Driver`], which [`crate::Client::over`] turns into a client.
pub struct Connection {
    shared: Arc<Shared>,
    environment: Environment,
    ids_made: AtomicU64,
    pub(crate) mtu: usize,
}

impl Connection {
    /// Starts an operation now, whether or not the result is ever awaited.
    pub(crate) fn start(&self, operation: Operation) -> Pending {
        let (answerer, answer) = oneshot::channel();
        self.push(Job::Operation(operation, answerer));
        Pending(answer)
    }

    pub(crate) fn change_hold(&self, id: HoldId, change: HoldChange) {
        self.push(Job::Hold(id, change));
    }

    /// A number that this connection has not given before.
    pub(crate) fn next_number(&self) -> u64 {
        self.ids_made.fetch_add(1, Ordering::Relaxed)
    }

    pub(crate) async fn drain(&self) {
        let (sender, drained) = oneshot::channel();
        self.push(Job::Drain(sender));
        drained.await.ok();
    }

    pub(crate) fn wall_clock_ms(&self) -> u64 {
        (self.environment.wall_clock_ms)()
    }

    /// A random number whose top bit is set, which leaves the small ones to the system.
    pub(crate) fn fresh_id(&self) -> u64 {
        let count = self.next_number();
        let mut id = [0; 8];
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.environment.session.0).update(&count.to_le_bytes());
        hasher.finalize_xof().fill(&mut id);
        u64::from_le_bytes(id) | 1 << 63
    }

    fn push(&self, job: Job) {
        if let Some(jobs) = &mut *self.shared.jobs() {
            jobs.push(job);
        }
        self.shared.stir();
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.shared.is_abandoned.store(true, Ordering::SeqCst);
        self.shared.stir();
    }
}

/// The result of an operation that has been started.
pub(crate) struct Pending(oneshot::Receiver<Result<Answer, Failure>>);

impl Future for Pending {
    type Output = Result<Answer, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(context).map(|result| Ok(result.map_err(|_| Error::Closed)??))
    }
}

/// The loop behind a client. [`crate::Client::connect`] runs one on a thread of its own; a program
/// that wants no hand-over between threads runs it by [`Driver::block_on`].
pub struct Driver<T> {
    initiator: Initiator,
    transport: T,
    shared: Arc<Shared>,
    jobs: Vec<Job>,
    answerers: Slab<Answerer>,
    drains: Vec<oneshot::Sender<()>>,
}

impl<T: Transport> Driver<T> {
    /// A driver, and the way in to it.
    pub fn new(config: &Config, transport: T, environment: Environment) -> (Self, Connection) {
        let options = Options {
            seeds: config.seeds.clone(),
            key: config.key.clone(),
            timeout: config.timeout,
            receive_window_bytes: transport.receive_window_bytes(),
        };
        let shared = Arc::new(Shared {
            jobs: Mutex::new(Some(Vec::new())),
            is_stirred: AtomicBool::new(false),
            is_asleep: AtomicBool::new(true),
            is_abandoned: AtomicBool::new(false),
            transport_waker: transport.waker(),
        });
        let (ids_made, mtu) = (AtomicU64::new(0), transport.mtu());
        let connection = Connection { shared: shared.clone(), environment, ids_made, mtu };
        let initiator = Initiator::new(options, environment.session);
        let (jobs, answerers, drains) = Default::default();
        (Self { initiator, transport, shared, jobs, answerers, drains }, connection)
    }

    /// Starts new operations, receives, sends, and hands out results. Returns when to call again,
    /// should nothing else happen first.
    pub fn turn(&mut self) -> Instant {
        let now = self.transport.now();
        if let Some(jobs) = &mut *self.shared.jobs() {
            std::mem::swap(jobs, &mut self.jobs);
        }
        for job in self.jobs.drain(..) {
            match job {
                Job::Operation(operation, answerer) => {
                    self.initiator.submit(now, Ticket(self.answerers.insert(answerer)), operation);
                }
                Job::Hold(id, change) => self.initiator.hold(now, id, change),
                Job::Drain(sender) => self.drains.push(sender),
            }
        }
        self.transport
            .receive(|datagram, sink| self.initiator.handle_datagram(now, datagram, sink));
        let deadline = self.initiator.poll(now, self.transport.sink());
        self.transport.flush();
        while let Some((Ticket(index), result)) = self.initiator.poll_finished() {
            self.answerers.remove(index).send(result).ok();
        }
        if self.initiator.is_idle() {
            self.drains.drain(..).for_each(|sender| _ = sender.send(()));
        }
        deadline
    }

    /// Whether an operation has been started since the last call. If not, the next one calls the
    /// transport's waker.
    pub fn take_news(&mut self) -> bool {
        self.shared.is_asleep.store(true, Ordering::SeqCst);
        let has_news = self.shared.is_stirred.swap(false, Ordering::SeqCst);
        if has_news {
            self.shared.is_asleep.store(false, Ordering::SeqCst);
        }
        has_news
    }

    /// The transport.
    pub fn transport_mut(&mut self) -> &mut T {
        &mut self.transport
    }
}

impl<T: Sleep> Driver<T> {
    /// Turns until the last client is dropped and its work has ended.
    pub fn run(mut self) {
        loop {
            let is_abandoned = self.shared.is_abandoned.load(Ordering::SeqCst);
            let deadline = self.turn();
            if is_abandoned && self.initiator.is_idle() {
                return;
            }
            self.sleep_unless_stirred(deadline);
        }
    }

    /// Turns, and polls `future` on this thread, until that is ready. Nothing is sent or received
    /// while the future computes or blocks, so an upload may lapse if it does so for long.
    pub fn block_on<F: Future>(&mut self, future: F) -> F::Output {
        self.block_on_for(future, Duration::MAX).expect("the time never ends")
    }

    /// Like [`Self::block_on`], but drops `future` if it isn't ready within `limit`.
    pub fn block_on_for<F: Future>(&mut self, future: F, limit: Duration) -> Option<F::Output> {
        let (mut future, waker) = (pin!(future), Waker::from(self.shared.clone()));
        let end = (limit < Duration::MAX).then(|| self.transport.now() + limit);
        loop {
            if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                return Some(output);
            }
            let deadline = self.turn();
            if end.is_some_and(|end| self.transport.now() >= end) {
                return None;
            }
            self.sleep_unless_stirred(end.map_or(deadline, |end| end.min(deadline)));
        }
    }

    fn sleep_unless_stirred(&mut self, until: Instant) {
        if !self.take_news() {
            self.transport.sleep(until);
            self.shared.is_asleep.store(false, Ordering::SeqCst);
        }
    }
}

impl<T> Drop for Driver<T> {
    fn drop(&mut self) {
        *self.shared.jobs() = None;
    }
}
