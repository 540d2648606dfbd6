//! A controller's administrative side. Every call here may block, up to a time-out.

use super::environment::{Environment, forget_complaints, refusal};
use super::pace::Pace;
use super::pair::Pair;
use super::{ControllerConfig, SpdkError};
use rustix::io::Errno;
use spdk_sys as sys;
use std::ffi::CString;
use std::ptr::{self, NonNull};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// Enough for a full queue of 1 MiB transfers on a controller that takes 128 KiB at a time.
const REQUESTS: u32 = 2048;
/// NVMe lets a PCIe controller take up to 127.5 s to start or stop.
const PCIE_PATIENCE: Duration = Duration::from_secs(130);
const NAP: Duration = Duration::from_micros(200);
const AGAIN: i32 = -Errno::AGAIN.raw_os_error();
const DISCONNECTED: i32 = -Errno::NXIO.raw_os_error();

/// What a namespace is. A reset must leave all of it as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Namespace {
    pub size_bytes: u64,
    pub sector_bytes: u32,
    pub can_deallocate: bool,
    pub can_reserve: bool,
    /// Whether a durable write must be followed by a flush. Some NVMe/TCP targets, SPDK's among
    /// them, accept force unit access and ignore it.
    pub flushes_durable_writes: bool,
    identity: [[u8; 16]; 2],
}

/// An attached controller. Its pairs must be freed before it is dropped.
pub(super) struct Connection {
    handle: NonNull<sys::spdk_nvme_ctrlr>,
    name: String,
    namespace_id: u32,
    pub is_pcie: bool,
    patience: Duration,
}

// SAFETY: SPDK lets any thread make a controller's administrative calls.
unsafe impl Send for Connection {}

/// The controllers that this process has. SPDK would hand out the same one twice.
fn attached() -> MutexGuard<'static, Vec<String>> {
    static ATTACHED: Mutex<Vec<String>> = Mutex::new(Vec::new());
    ATTACHED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Calls `step` until it has a result or `patience` has run out.
pub(super) fn wait_for<T>(patience: Duration, mut step: impl FnMut() -> Option<T>) -> Option<T> {
    let mut pace = Pace::new();
    loop {
        match step() {
            None if pace.look() < patience => std::thread::sleep(NAP),
            result => return result,
        }
    }
}

impl Connection {
    pub fn open(
        _: Environment,
        config: &ControllerConfig,
        host_id: &[u8; 16],
    ) -> Result<Self, SpdkError> {
        let name = config.transport.to_string();
        let mut attached = attached();
        if attached.contains(&name) {
            return Err(SpdkError::InUse);
        }
        let is_pcie = config.transport.pci_address().is_some();
        let patience = if is_pcie { PCIE_PATIENCE } else { config.timeout };
        let terminated = |text| CString::new(text).map_err(|it| SpdkError::Config(it.to_string()));
        let (id, host_nqn) = (terminated(name.as_str())?, terminated(config.transport.host_nqn())?);
        let timeout_ms = u32::try_from(config.timeout.as_millis()).unwrap_or(u32::MAX);

        forget_complaints();
        let failure = |cause| refusal("connect to the controller", cause);
        // SAFETY: SPDK runs, the strings are terminated, and the shim copies 16 bytes of host id.
        let attempt = unsafe {
            sys::shim_connect(id.as_ptr(), host_nqn.as_ptr(), host_id.as_ptr(), timeout_ms)
        };
        let mut handle = ptr::null_mut();
        // SAFETY: the attempt is polled only until it has ended.
        let poll = || unsafe { sys::shim_connect_poll(attempt, &mut handle) }.then_some(());
        // SPDK can't cancel an attempt, so one that is given up is leaked.
        if !attempt.is_null() && wait_for(patience, poll).is_none() {
            return Err(failure("it does not answer"));
        }
        let handle = NonNull::new(handle).ok_or_else(|| failure("it is absent, or refuses"))?;
        attached.push(name.clone());
        Ok(Self { handle, name, namespace_id: config.namespace, is_pcie, patience })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn namespace(&self) -> Result<Namespace, SpdkError> {
        let found = self.describe()?;
        let size_bytes = found.sectors.checked_mul(found.sector_bytes.into());
        let is_usable = found.is_plain && matches!(found.sector_bytes, 512 | 4096);
        Ok(Namespace {
            size_bytes: size_bytes.filter(|_| is_usable).ok_or(SpdkError::Format)?,
            sector_bytes: found.sector_bytes,
            can_deallocate: found.can_deallocate,
            can_reserve: found.can_reserve,
            flushes_durable_writes: found.has_write_cache && !self.is_pcie,
            identity: [found.uuid, found.nguid],
        })
    }

    /// The pair must be freed before the next [`Self::restart`].
    pub fn new_pair(&self, session: u64) -> Result<Pair, SpdkError> {
        let namespace = self.describe()?.handle;
        // SAFETY: the controller is attached.
        let handle = NonNull::new(unsafe { sys::shim_queue_pair(self.handle.as_ptr(), REQUESTS) })
            .ok_or_else(|| refusal("make a queue pair", "the controller gives no more"))?;
        // SAFETY: the pair is new. SPDK frees a namespace only in a restart or a detachment.
        Ok(unsafe { Pair::new(handle, namespace, session) })
    }

    /// Sends a keep-alive if one is due, and returns whether the controller is still connected.
    pub fn tend(&mut self) -> bool {
        self.poll() >= 0
    }

    /// The first half of a reset, after which the controller touches no memory. Nobody may be
    /// using a pair. Returns false if it had to be cut off the bus, and can't be restarted.
    pub fn stop(&mut self) -> bool {
        let handle = self.handle.as_ptr();
        // SAFETY: the controller is attached.
        let has_stopped = unsafe { sys::spdk_nvme_ctrlr_disconnect(handle) } == 0
            && wait_for(self.patience, || (self.poll() == DISCONNECTED).then_some(())).is_some();
        // SAFETY: the controller is attached, and on PCIe.
        (!self.is_pcie || unsafe { sys::shim_confirm_stop(handle) }) && has_stopped
    }

    /// The second half of a reset.
    pub fn restart(&mut self) -> Result<(), SpdkError> {
        let handle = self.handle.as_ptr();
        forget_complaints();
        // SAFETY: the controller is stopped, and has no pairs. This takes SPDK's lock on it, which
        // the last poll gives back on the same thread.
        unsafe { sys::spdk_nvme_ctrlr_reconnect_async(handle) };
        // SAFETY: it is called only until the restart has ended.
        let poll = || Some(unsafe { sys::spdk_nvme_ctrlr_reconnect_poll_async(handle) });
        let status = loop {
            match wait_for(self.patience, || poll().filter(|&status| status != AGAIN)) {
                Some(status) => break status,
                // SAFETY: the controller is attached. Failing it ends the restart at the next poll.
                None => unsafe { sys::spdk_nvme_ctrlr_fail(handle) },
            }
        };
        if status == 0 {
            Ok(())
        } else {
            Err(refusal("reset the controller", "it does not answer"))
        }
    }

    fn poll(&self) -> i32 {
        // SAFETY: the controller is attached.
        unsafe { sys::spdk_nvme_ctrlr_process_admin_completions(self.handle.as_ptr()) }
    }

    fn describe(&self) -> Result<sys::shim_namespace, SpdkError> {
        let mut found = sys::shim_namespace::default();
        // SAFETY: the controller is attached, and `found` is writable.
        let exists =
            unsafe { sys::shim_describe(self.handle.as_ptr(), self.namespace_id, &mut found) };
        exists.then_some(found).ok_or(SpdkError::NoNamespace(self.namespace_id))
    }
}

impl Drop for Connection {
    /// Shuts the controller down. One that never answers is leaked, and stays taken.
    fn drop(&mut self) {
        let mut detachment = ptr::null_mut();
        // SAFETY: the controller is attached and has no pairs, and is not used after this.
        unsafe { sys::spdk_nvme_detach_async(self.handle.as_ptr(), &mut detachment) };
        // SAFETY: it is called only until the detachment has ended.
        let poll =
            || (unsafe { sys::spdk_nvme_detach_poll_async(detachment) } != AGAIN).then_some(());
        if detachment.is_null() || wait_for(self.patience, poll).is_some() {
            attached().retain(|name| *name != self.name);
        }
    }
}
