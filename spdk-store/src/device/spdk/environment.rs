//! Starts SPDK on the running DPDK, and takes its log.

use super::SpdkError;
use arrayvec::ArrayVec;
use spdk_sys as sys;
use std::cell::RefCell;
use std::ffi::{CStr, c_char};
use std::fmt::Display;
use std::sync::OnceLock;

thread_local! {
    /// The first things that SPDK has complained of on this thread: later ones are consequences.
    static COMPLAINTS: RefCell<ArrayVec<String, 2>> = const { RefCell::new(ArrayVec::new_const()) };
}

/// Proof that SPDK has started. It runs until the process ends.
#[derive(Clone, Copy, Debug)]
pub(super) struct Environment(());

impl Environment {
    pub fn get() -> Result<Self, SpdkError> {
        static STARTED: OnceLock<Result<Environment, SpdkError>> = OnceLock::new();

        // SAFETY: it reads a static count.
        if !unsafe { sys::shim_dpdk_runs() } {
            return Err(SpdkError::NoDpdk);
        }
        // SAFETY: DPDK runs, this is the only call, and `log` may be called from any thread.
        let start = || match unsafe { sys::shim_start(Some(log)) } {
            0 => Ok(Self(())),
            _ => Err(refusal("start SPDK", "it needs the DPDK that it was built with")),
        };
        STARTED.get_or_init(start).clone()
    }
}

/// A dead target draws many lines from SPDK at each attempt, so they are logged only for debugging,
/// and the first go into the error.
unsafe extern "C" fn log(is_complaint: bool, text: *const c_char) {
    // SAFETY: the shim passes a terminated string.
    let text = unsafe { CStr::from_ptr(text) }.to_string_lossy();
    let text = text.trim();
    tracing::debug!(target: "spdk", "{text}");
    if is_complaint {
        // Many start with the connection's whole name in brackets.
        let text =
            text.strip_prefix('[').and_then(|it| it.split_once("] ")).map_or(text, |it| it.1);
        let _ = COMPLAINTS.try_with(|all| all.borrow_mut().try_push(text.to_owned()));
    }
}

/// Keeps what SPDK has said so far from being blamed for a later failure.
pub(super) fn forget_complaints() {
    COMPLAINTS.take();
}

/// The error of a step that has just failed on this thread.
pub(super) fn refusal(step: &'static str, cause: impl Display) -> SpdkError {
    let reason = match COMPLAINTS.take().as_slice() {
        [] => cause.to_string(),
        complaints => format!("{cause} ({})", complaints.join("; ")),
    };
    SpdkError::Refused { step, reason }
}
