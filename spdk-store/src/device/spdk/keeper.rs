//! The thread that keeps a controller alive, and resets it when a session breaks.

use super::connection::{Connection, Namespace};
use super::environment::{Environment, forget_complaints, refusal};
use super::exchange::Exchange;
use super::pair::Pair;
use super::reservation::{Claim, RENEW_EVERY};
use super::{ControllerConfig, SpdkError};
use rustix::rand::{GetRandomFlags, getrandom};
use std::sync::Arc;
use std::thread::{park_timeout, sleep};
use std::time::Duration;

/// How often a core that still holds its pair is looked for.
const COLLECT_EVERY: Duration = Duration::from_millis(1);
/// The pause between attempts to restart a controller.
const RETRY_EVERY: Duration = Duration::from_millis(500);

pub(super) struct Keeper {
    pub exchange: Arc<Exchange>,
    pub namespace: Namespace,
    /// `None` on PCIe, where the kernel allows one owner, and on a target with no reservations.
    claim: Option<Claim>,
    session: u64,
    /// Whether the berths have been given the session's pairs.
    has_pairs: bool,
    connection: Connection,
}

impl Keeper {
    /// Connects, and begins the first session.
    pub fn open(spdk: Environment, config: &ControllerConfig) -> Result<Self, SpdkError> {
        let mut host_id = [0; 16];
        getrandom(&mut host_id, GetRandomFlags::empty())
            .map_err(|error| refusal("make a host id", error))?;
        let connection = Connection::open(spdk, config, &host_id)?;
        let namespace = connection.namespace()?;
        let exchange = Arc::new(Exchange::new(config.queues));
        let mut keeper =
            Self { exchange, namespace, claim: None, session: 1, has_pairs: false, connection };
        let is_shared = !keeper.connection.is_pcie;
        if is_shared && namespace.can_reserve {
            let claim = keeper.claim.insert(Claim::new(spdk, host_id, config.timeout)?);
            claim.take(keeper.connection.new_pair(keeper.session)?)?;
        } else if is_shared {
            tracing::warn!(
                controller = keeper.connection.name(),
                "the target has no NVMe reservations, so a second owner would not be refused"
            );
        }
        keeper.hand_out_pairs()?;
        Ok(keeper)
    }

    /// Runs until the exchange is closed, or the controller is lost for good.
    pub fn run(mut self) {
        let _span = tracing::warn_span!("nvme", controller = self.connection.name()).entered();
        loop {
            park_timeout(RENEW_EVERY);
            if self.exchange.is_closed() {
                return self.release();
            }
            let Err(fault) = self.tend() else { continue };
            tracing::warn!("resetting the controller: {fault}");
            if let Err(reason) = self.recover() {
                tracing::error!("the device is given up: {reason}");
                return self.exchange.lose();
            }
        }
    }

    fn tend(&mut self) -> Result<(), String> {
        forget_complaints();
        if self.exchange.is_broken(self.session) {
            return Err("a queue has asked for it".into());
        }
        if !self.connection.tend() {
            return Err("the connection to it was lost".into());
        }
        self.claim.as_mut().map_or(Ok(()), Claim::renew).map_err(|error| error.to_string())
    }

    /// Resets the controller until a session begins or the exchange is closed.
    fn recover(&mut self) -> Result<(), &'static str> {
        let mut has_complained = false;
        loop {
            if !self.end_session() {
                return Err("the controller is gone, or does not stop");
            }
            if has_complained {
                park_timeout(RETRY_EVERY);
            }
            if self.exchange.is_closed() {
                return Ok(());
            }
            match self.begin_session() {
                Ok(()) => {
                    tracing::info!("the controller is back");
                    return Ok(());
                }
                Err(SpdkError::InUse) => return Err("another owner has taken the namespace"),
                Err(error) if has_complained => tracing::debug!("{error}"),
                Err(error) => tracing::warn!("{error}; trying again until it is back"),
            }
            has_complained = true;
        }
    }

    /// Takes every pair away and stops the controller. Returns whether that can be restarted.
    fn end_session(&mut self) -> bool {
        self.exchange.break_session(self.session);
        let pairs = self.collect_pairs();
        let can_restart = self.connection.stop();
        self.free(pairs);
        self.exchange.end_session(self.session);
        can_restart
    }

    fn begin_session(&mut self) -> Result<(), SpdkError> {
        self.session += 1;
        self.connection.restart()?;
        if self.connection.namespace()? != self.namespace {
            return Err(refusal("resume", "the namespace has another identity, size or format"));
        }
        if let Some(claim) = &mut self.claim {
            claim.resume(self.connection.new_pair(self.session)?)?;
        }
        self.hand_out_pairs()
    }

    /// Fills every berth, or none.
    fn hand_out_pairs(&mut self) -> Result<(), SpdkError> {
        let mut pairs = Vec::new();
        for _ in &self.exchange.berths {
            match self.connection.new_pair(self.session) {
                Ok(pair) => pairs.push(Box::new(pair)),
                Err(error) => {
                    pairs.into_iter().for_each(|pair| pair.free());
                    return Err(error);
                }
            }
        }
        self.exchange.berths.iter().zip(pairs).for_each(|(berth, pair)| berth.leave(pair));
        self.has_pairs = true;
        Ok(())
    }

    /// A core that holds its pair has commands, so it polls, and soon sees a broken session.
    fn collect_pairs(&mut self) -> Vec<Pair> {
        let mut pairs = Vec::new();
        if std::mem::take(&mut self.has_pairs) {
            while let Some(berth) = self.exchange.berths.get(pairs.len()) {
                berth.take().map_or_else(|| sleep(COLLECT_EVERY), |pair| pairs.push(*pair));
            }
        }
        pairs
    }

    fn free(&mut self, pairs: Vec<Pair>) {
        pairs.into_iter().for_each(Pair::free);
        self.claim.iter_mut().for_each(Claim::end_session);
    }

    fn release(&mut self) {
        if self.has_pairs && self.claim.as_mut().is_some_and(|claim| claim.release().is_err()) {
            // A target that does not answer would not answer a shutdown either.
            self.end_session();
        }
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        let pairs = self.collect_pairs();
        self.free(pairs);
    }
}
