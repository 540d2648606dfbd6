//! Why DPDK or a port did not start.

use std::io;

/// A failure to start DPDK or to open a port.
#[derive(Debug, thiserror::Error)]
pub enum DpdkError {
    /// A setting that can't work on any machine.
    #[error("{0}")]
    Config(String),
    /// The machine isn't set up for what was asked.
    #[error("{cause}; {cure}")]
    Machine {
        /// What is wrong.
        cause: String,
        /// What the operator can do.
        cure: String,
    },
    /// DPDK can be started once in a process, whether or not that works.
    #[error("DPDK was already started in this process")]
    AlreadyStarted,
    /// DPDK or the kernel refused a step.
    #[error("could not {step}: {reason}")]
    Refused {
        /// What was being done.
        step: &'static str,
        /// The error, with DPDK's latest complaints.
        reason: String,
    },
}

impl DpdkError {
    pub(super) fn machine(cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self::Machine { cause: cause.into(), cure: cure.into() }
    }

    /// For `map_err` on a system call.
    pub(super) fn system<E: Into<io::Error>>(step: &'static str) -> impl FnOnce(E) -> Self {
        move |error| Self::Refused { step, reason: error.into().to_string() }
    }
}
