//! Opens a namespace, and hands out its queues.

use super::connection::Namespace;
use super::environment::{Environment, refusal};
use super::exchange::Exchange;
use super::keeper::Keeper;
use super::{SpdkDevice, SpdkError, TransportId};
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

const QUEUES: RangeInclusive<usize> = 1..=256;
const TIMEOUTS: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(600);

/// Which namespace to open, and how.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControllerConfig {
    /// The controller.
    pub transport: TransportId,
    /// The namespace's id, from 1.
    pub namespace: u32,
    /// The queue pairs to make: one for each core.
    pub queues: usize,
    /// How long a command may take before it fails and the controller is reset.
    pub timeout: Duration,
}

impl ControllerConfig {
    /// Namespace 1, one queue, and a time-out of 30 s, as in Linux's own driver.
    pub fn new(transport: TransportId) -> Self {
        Self { transport, namespace: 1, queues: 1, timeout: Duration::from_secs(30) }
    }

    /// Checks what can be checked without the controller.
    pub fn validate(&self) -> Result<(), SpdkError> {
        let mistake = if self.namespace == 0 || self.namespace == u32::MAX {
            format!("namespace must be from 1 to {}", u32::MAX - 1)
        } else if !QUEUES.contains(&self.queues) {
            format!("a controller has {} to {} queues", QUEUES.start(), QUEUES.end())
        } else if !TIMEOUTS.contains(&self.timeout) {
            format!("timeout must be from {:?} to {:?}", TIMEOUTS.start(), TIMEOUTS.end())
        } else {
            return Ok(());
        };
        Err(SpdkError::Config(mistake))
    }
}

/// One namespace of an NVMe controller. It stays open while this or any of its queues exists.
pub struct Controller {
    shared: Arc<Shared>,
    free_berths: Range<usize>,
}

/// What a controller's queues have in common. Dropping it shuts the controller down.
pub(super) struct Shared {
    pub spdk: Environment,
    pub exchange: Arc<Exchange>,
    pub namespace: Namespace,
    pub timeout: Duration,
    /// `None` only while it is being ended.
    keeper: Option<JoinHandle<()>>,
}

impl Controller {
    /// Connects to the controller, and to no other, and claims the namespace. DPDK must be running,
    /// and for PCIe must have been allowed the controller's address.
    ///
    /// Over TCP it waits 3 s if the last owner crashed, to tell that from one that still runs.
    pub fn open(config: &ControllerConfig) -> Result<Self, SpdkError> {
        config.validate()?;
        let spdk = Environment::get()?;
        let keeper = Keeper::open(spdk, config)?;
        let (exchange, namespace) = (Arc::clone(&keeper.exchange), keeper.namespace);
        let thread = std::thread::Builder::new().name("nvme-keeper".into()).spawn(|| keeper.run());
        let keeper = Some(thread.map_err(|error| refusal("start a thread", error))?);
        let shared = Shared { spdk, exchange, namespace, timeout: config.timeout, keeper };
        Ok(Self { shared: Arc::new(shared), free_berths: 0..config.queues })
    }

    /// The next of the queues that were asked for. It can be sent to its core.
    pub fn take_queue(&mut self) -> Option<SpdkDevice> {
        self.free_berths.next().map(|berth| SpdkDevice::new(Arc::clone(&self.shared), berth))
    }
}

impl Shared {
    pub fn break_session(&self, session: u64) {
        self.exchange.break_session(session);
        self.keeper.iter().for_each(|keeper| keeper.thread().unpark());
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.exchange.close();
        if let Some(keeper) = self.keeper.take() {
            keeper.thread().unpark();
            drop(keeper.join());
        }
    }
}
