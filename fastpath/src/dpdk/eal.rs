//! DPDK's environment abstraction layer (EAL): start-up, threads and logging.

use std::ffi::{CStr, CString, c_char, c_int};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use arrayvec::ArrayVec;
use dpdk_sys as sys;
use rustix::thread::{CpuSet, sched_getaffinity};

use super::{DpdkError, PortConfig, PortKind, pci};

/// How to start DPDK.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EalConfig {
    /// The only NICs that DPDK may take.
    pub pci_addresses: Vec<String>,
    /// The only NVMe controllers that SPDK may take.
    pub nvme_addresses: Vec<String>,
    /// The CPU to pin the calling thread to. Threads that it starts later inherit that.
    pub cpu: Option<usize>,
    /// The memory for pools and DMA buffers: hugepages that must be free if there are PCI devices,
    /// and otherwise ordinary memory, which costs nothing until it is touched.
    pub memory_mib: u32,
}

impl EalConfig {
    /// What one port needs.
    pub fn for_port(port: &PortConfig, cpu: Option<usize>) -> Self {
        match &port.kind {
            PortKind::Pci { address } => {
                // Ten KiB covers a jumbo buffer with its mbuf. The rest is the driver's.
                let pool_mib = super::device::pool_frames(port) * 10 / 1024;
                let pci_addresses = vec![address.clone()];
                Self { pci_addresses, cpu, memory_mib: pool_mib + 64, ..Self::default() }
            }
            _ => Self { cpu, ..Self::default() },
        }
    }

    /// What a switch's ports need together.
    pub fn for_ports(ports: &[PortConfig], cpu: Option<usize>) -> Self {
        let pool_mib = |port| {
            super::device::pool_frames(port) * (u32::from(port.buffer_bytes()) + 1024) / (1 << 20)
        };
        let nics = ports.iter().flat_map(|port| Self::for_port(port, cpu).pci_addresses);
        let memory_mib = ports.iter().map(|port| pool_mib(port) + 16).sum::<u32>() + 64;
        Self { pci_addresses: nics.collect(), cpu, memory_mib, ..Self::default() }
    }

    fn devices(&self) -> Vec<(&str, pci::Class)> {
        let nics = self.pci_addresses.iter().map(|it| (it.as_str(), pci::NIC));
        nics.chain(self.nvme_addresses.iter().map(|it| (it.as_str(), pci::NVME))).collect()
    }

    fn arguments(&self) -> Result<Vec<String>, DpdkError> {
        let mut words = vec!["bidcast", "--no-telemetry", "--log-level=warning"];
        let lcores = format!("--lcores=0@({})", self.cpu_list()?);
        let memory = self.memory_mib.to_string();
        // Hugepages are taken at once, since mapping one later would stall the loop.
        words.extend([&lcores, "-m", &memory]);
        let devices = self.devices();
        // Neither way shares a file, so any number of processes can run at once.
        if devices.is_empty() {
            words.extend(["--no-huge", "--no-pci", "--no-shconf"]);
        } else {
            words.push("--in-memory");
            words.extend(devices.iter().flat_map(|(address, _)| ["-a", address]));
        }
        Ok(words.into_iter().map(String::from).collect())
    }

    /// The EAL pins the calling thread to this list, so by default it is all that are allowed.
    fn cpu_list(&self) -> Result<String, DpdkError> {
        let set = sched_getaffinity(None).map_err(DpdkError::system("read the CPU affinity"))?;
        let allowed: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect();
        let list = allowed.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
        match self.cpu {
            None => Ok(list),
            Some(cpu) if allowed.contains(&cpu) => Ok(cpu.to_string()),
            Some(cpu) => Err(DpdkError::machine(
                format!("this process may not run on CPU {cpu}"),
                format!("choose one of {list}"),
            )),
        }
    }
}

impl Default for EalConfig {
    /// Virtual ports only, and no pinning.
    fn default() -> Self {
        Self { pci_addresses: Vec::new(), nvme_addresses: Vec::new(), cpu: None, memory_mib: 256 }
    }
}

/// Proof that DPDK has started. It runs until the process ends, and leaves no files to clear.
#[derive(Clone, Copy, Debug)]
pub struct Eal(());

impl Eal {
    /// Checks the machine and starts DPDK, once in a process.
    pub fn init(config: &EalConfig) -> Result<Self, DpdkError> {
        static STARTED: AtomicBool = AtomicBool::new(false);

        let devices = config.devices();
        if !devices.is_empty() {
            pci::check_machine(Path::new("/"), &devices, config.memory_mib)?;
        }
        // DPDK may keep pointers into its arguments, so they are never freed.
        let mut arguments = Vec::new();
        for argument in config.arguments()? {
            arguments.push(c_string(argument)?.into_raw());
        }
        let count = c_int::try_from(arguments.len()).unwrap_or(c_int::MAX);
        arguments.push(std::ptr::null_mut());
        if STARTED.swap(true, Ordering::SeqCst) {
            return Err(DpdkError::AlreadyStarted);
        }
        // SAFETY: no other thread is in DPDK yet, and `log` may be called from any.
        check("redirect DPDK's log", unsafe { sys::shim_log_to(Some(log)) })?;
        // SAFETY: this is the only call, with `count` strings that are writable and live for ever.
        if unsafe { sys::rte_eal_init(count, arguments.leak().as_mut_ptr()) } < 0 {
            return Err(last_error("start DPDK"));
        }
        Ok(Self(()))
    }

    /// The library's name and version, such as `DPDK 22.11.11`.
    pub fn version(self) -> String {
        // SAFETY: it returns a static, terminated string.
        unsafe { CStr::from_ptr(sys::rte_version()) }.to_string_lossy().into_owned()
    }

    /// Gives the calling thread a cache in every pool, until it ends. Without one, pools still
    /// work, but every buffer comes cold from a shared ring.
    pub(super) fn register_thread(self) {
        struct Registration(bool);

        impl Drop for Registration {
            fn drop(&mut self) {
                if self.0 {
                    // SAFETY: this thread registered itself, and is ending.
                    unsafe { sys::rte_thread_unregister() };
                }
            }
        }

        thread_local! {
            static REGISTRATION: Registration = Registration(
                // SAFETY: both only need a running EAL, which the enclosing method has proof of.
                unsafe { !sys::shim_thread_is_registered() && sys::rte_thread_register() == 0 },
            );
        }
        let _ = REGISTRATION.try_with(|_| ());
    }
}

pub(super) fn c_string(text: String) -> Result<CString, DpdkError> {
    CString::new(text).map_err(|_| DpdkError::Config("a setting has a zero byte in it".into()))
}

/// DPDK's latest warnings and errors, which say more than its error numbers do.
static COMPLAINTS: Mutex<ArrayVec<String, 3>> = Mutex::new(ArrayVec::new_const());

unsafe extern "C" fn log(level: c_int, text: *const c_char, bytes: usize) {
    // SAFETY: the shim passes the bytes that stdio asked it to write.
    let text = unsafe { std::slice::from_raw_parts(text.cast::<u8>(), bytes) };
    let text = String::from_utf8_lossy(text);
    let text = text.trim();
    // DPDK tries to make a runtime folder even though nothing will go in it.
    if level > sys::RTE_LOG_WARNING.cast_signed() || text.starts_with("EAL: Error creating '") {
        tracing::debug!(target: "dpdk", "{text}");
        return;
    }
    tracing::warn!(target: "dpdk", "{text}");
    let mut complaints = COMPLAINTS.lock().unwrap_or_else(PoisonError::into_inner);
    if complaints.is_full() {
        complaints.remove(0);
    }
    complaints.push(text.to_owned());
}

fn take_complaints() -> ArrayVec<String, 3> {
    COMPLAINTS.lock().unwrap_or_else(PoisonError::into_inner).take()
}

fn refusal(step: &'static str, errno: c_int) -> DpdkError {
    // SAFETY: it returns a terminated string, valid until this thread calls it again.
    let error = unsafe { CStr::from_ptr(sys::rte_strerror(errno)) }.to_string_lossy();
    let reason = match take_complaints().as_slice() {
        [] => error.into_owned(),
        complaints => format!("{error} ({})", complaints.join("; ")),
    };
    DpdkError::Refused { step, reason }
}

/// Turns the status of a DPDK call, zero or a negative errno, into a result.
pub(super) fn check(step: &'static str, status: c_int) -> Result<(), DpdkError> {
    if status < 0 {
        return Err(refusal(step, status.saturating_neg()));
    }
    // What a step that worked complained of must not be blamed for a later one.
    take_complaints();
    Ok(())
}

/// The error of a DPDK call that has just failed and set `rte_errno`.
pub(super) fn last_error(step: &'static str) -> DpdkError {
    // SAFETY: it reads a thread-local integer.
    refusal(step, unsafe { sys::shim_errno() })
}
