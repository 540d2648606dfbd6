//! The initiator within a core. Repair and marking move chunks through it as a client would, and it
//! fetches newer maps.

use crate::auth::ClusterSecret;
use crate::ids::{KeyId, Session};
use crate::initiator::{Answer, Failure, Initiator, Operation, Options, Ticket};
use crate::map::ClusterMap;
use crate::storage::Token;
use crate::time::{Duration, Instant};
use std::sync::Arc;

const TIMEOUT: Duration = Duration::from_secs(10);

/// Whose a store's completion or an errand's result is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Job {
    /// A client's. Its token is as the replica or the target made it.
    Client,
    Supply,
    Mend,
    Replicate,
    Scrub,
    Mark,
}

impl Job {
    const SHIFT: u32 = 56;

    pub(crate) fn token(self, index: usize) -> Token {
        Token((self as u64) << Self::SHIFT | index as u64)
    }

    pub(crate) fn of(token: Token) -> (Self, usize) {
        let all =
            [Self::Client, Self::Supply, Self::Mend, Self::Replicate, Self::Scrub, Self::Mark];
        let index = usize::try_from(token.0 % (1 << Self::SHIFT)).expect("it was an index");
        (all[usize::from(token.0.to_be_bytes()[0])], index)
    }
}

pub(crate) struct Errands {
    pub(super) initiator: Initiator,
}

impl Errands {
    /// `session` is the core's.
    pub(super) fn new(map: &Arc<ClusterMap>, secret: &ClusterSecret, session: Session) -> Self {
        let options = Options {
            seeds: Vec::new(),
            key: secret.key(KeyId::ERRANDS),
            timeout: TIMEOUT,
            receive_window_bytes: map.settings().window_bytes as usize / 2,
        };
        let mut initiator = Initiator::new(options, session.derive("bidcast errand session 1", 0));
        initiator.start_over(map.clone());
        Self { initiator }
    }

    /// Starts an operation. Its result comes with `job` and `index`, unless the map changes first.
    pub(crate) fn start(&mut self, now: Instant, job: Job, index: usize, operation: Operation) {
        let ticket = usize::try_from(job.token(index).0).expect("64-bit machines only");
        self.initiator.submit(now, Ticket(ticket), operation);
    }

    pub(super) fn poll_finished(&mut self) -> Option<((Job, usize), Result<Answer, Failure>)> {
        let (Ticket(ticket), result) = self.initiator.poll_finished()?;
        Some((Job::of(Token(ticket as u64)), result))
    }
}
