//! Why a controller did not open.

/// A failure to open an NVMe namespace.
#[derive(Clone, Debug, thiserror::Error)]
pub enum SpdkError {
    /// A setting that can't work on any machine.
    #[error("{0}")]
    Config(String),
    /// SPDK runs on the ports' EAL.
    #[error("DPDK must be started before SPDK")]
    NoDpdk,
    /// The controller lacks the namespace.
    #[error("the controller has no active namespace {0}")]
    NoNamespace(u32),
    /// The namespace is formatted in a way that the store can't use.
    #[error(
        "the namespace has zones, metadata, or sectors of another size than 512 or 4096 bytes; \
         give it a plain format"
    )]
    Format,
    /// Another Bidcast process has the namespace, or this one has the controller already.
    #[error("it is in use: another running owner has it")]
    InUse,
    /// Something other than Bidcast holds an NVMe reservation.
    #[error("it is in use: another host has reserved it, with the key {0:#x}")]
    Reserved(u64),
    /// SPDK or the controller refused a step.
    #[error("could not {step}: {reason}")]
    Refused {
        /// What was being done.
        step: &'static str,
        /// The cause, with SPDK's latest complaints.
        reason: String,
    },
}
