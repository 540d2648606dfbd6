//! The choice of a store's device: a path for io_uring, or an NVMe namespace for SPDK.

#[cfg(feature = "spdk")]
mod either;
mod list;

#[cfg(feature = "spdk")]
pub use either::AnyDevice;
pub use list::{Devices, Tables, watch};
#[cfg(not(feature = "spdk"))]
pub use spdk_store::UringDevice as AnyDevice;

use crate::config::Size;
use anyhow::{Result, bail, ensure};
use serde::Deserialize;
use spdk_store::{DEVICE_BYTES_MIN, UringDevice};
use std::fmt;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
#[cfg(feature = "spdk")]
use {
    anyhow::{Context, anyhow},
    bidcast_protocol::units::parse_duration,
    spdk_store::device::spdk::{Controller, ControllerConfig},
};

/// The keys that name a device in the configuration.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    path: Option<PathBuf>,
    size: Option<Size>,
    transport: Option<String>,
    namespace: Option<u32>,
    timeout: Option<String>,
}

/// A device that has not been touched yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Choice {
    Path {
        path: PathBuf,
        /// The size to create a file with, if it is absent.
        create_bytes: Option<u64>,
    },
    #[cfg(feature = "spdk")]
    Nvme(ControllerConfig),
}

impl Choice {
    /// Checks the keys. A relative path starts from `folder`.
    fn new(keys: Keys, folder: &Path) -> Result<Self> {
        match (&keys.path, &keys.transport) {
            (Some(path), None) => {
                ensure!(keys.namespace.is_none(), "`namespace` goes with `transport`, not `path`");
                ensure!(keys.timeout.is_none(), "`timeout` goes with `transport`, not `path`");
                let create_bytes = keys.size.map(|Size(bytes)| bytes);
                if create_bytes.is_some_and(|bytes| bytes < DEVICE_BYTES_MIN) {
                    bail!("size must be at least {} MiB", DEVICE_BYTES_MIN >> 20);
                }
                Ok(Self::Path { path: folder.join(path), create_bytes })
            }
            #[cfg(feature = "spdk")]
            (None, Some(transport)) => {
                ensure!(keys.size.is_none(), "`size` goes with `path`: a namespace is used whole");
                let mut config = ControllerConfig::new(transport.parse()?);
                config.namespace = keys.namespace.unwrap_or(config.namespace);
                if let Some(text) = &keys.timeout {
                    config.timeout = parse_duration(text).map_err(|it| anyhow!("timeout: {it}"))?;
                }
                config.validate()?;
                Ok(Self::Nvme(config))
            }
            #[cfg(not(feature = "spdk"))]
            (None, Some(_)) => bail!(
                "`transport` needs SPDK, and this appliance was built without the feature `spdk`; \
                 use `path`, or see docs/spdk.md"
            ),
            _ => bail!("it needs either `path` or `transport`"),
        }
    }

    fn is_path(&self) -> bool {
        matches!(self, Self::Path { .. })
    }

    fn pci_address(&self) -> Option<String> {
        match self {
            Self::Path { .. } => None,
            #[cfg(feature = "spdk")]
            Self::Nvme(config) => config.transport.pci_address().map(String::from),
        }
    }

    /// Opens the device as its only owner. For a namespace, DPDK must have been started with what
    /// [`Devices::add_needs`] asked for.
    #[cfg_attr(not(feature = "spdk"), expect(clippy::useless_conversion))]
    fn open(&self, may_create: bool, queues: usize) -> Result<Vec<AnyDevice>> {
        match self {
            Self::Path { path, create_bytes } => {
                let create_bytes = create_bytes.filter(|_| may_create);
                let opened = UringDevice::open_queues(path, create_bytes, queues)?;
                Ok(opened.into_iter().map(AnyDevice::from).collect())
            }
            #[cfg(feature = "spdk")]
            Self::Nvme(config) => {
                let opened = Controller::open(&ControllerConfig { queues, ..config.clone() });
                let mut controller = opened.with_context(|| format!("can't open {self}"))?;
                let queues = std::iter::from_fn(|| controller.take_queue());
                Ok(queues.map(|queue| AnyDevice::Spdk(Box::new(queue))).collect())
            }
        }
    }
}

impl fmt::Display for Choice {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path { path, .. } => write!(formatter, "{path:?}"),
            #[cfg(feature = "spdk")]
            Self::Nvme(it) => {
                write!(formatter, "namespace {} of \"{}\"", it.namespace, it.transport)
            }
        }
    }
}

/// What an idle core sleeps on. SPDK has nothing: its device sets a deadline instead.
fn descriptor(device: &AnyDevice) -> Option<BorrowedFd<'_>> {
    #[cfg(feature = "spdk")]
    let AnyDevice::Uring(device) = device else { return None };
    Some(device.as_fd())
}

#[cfg(test)]
mod tests {
    use super::*;

    const PCIE: &str = "transport = 'trtype:PCIe traddr:0000:5e:00.0'\n";

    fn choose(text: &str) -> Result<Choice, String> {
        Choice::new(toml::from_str(text).unwrap(), Path::new("/etc")).map_err(|it| it.to_string())
    }

    #[test]
    fn keys_that_do_not_go_together_are_named() {
        assert!(choose("").unwrap_err().contains("either `path` or `transport`"));
        assert!(choose(&format!("{PCIE}path = 'a'")).unwrap_err().contains("either"));
        assert!(choose("path = 'a'\nnamespace = 1").unwrap_err().contains("`namespace` goes"));
    }

    #[test]
    #[cfg(not(feature = "spdk"))]
    fn a_transport_needs_the_feature() {
        assert!(choose(PCIE).unwrap_err().starts_with("`transport` needs SPDK"));
    }

    #[test]
    #[cfg(feature = "spdk")]
    fn a_namespace_is_checked_and_is_all_that_dpdk_is_allowed() {
        for (key, words) in [
            ("size = '1g'", "used whole"),
            ("namespace = 0", "namespace must be"),
            ("timeout = '1ms'", "timeout must be"),
        ] {
            assert!(choose(&format!("{PCIE}{key}")).unwrap_err().contains(words));
        }
        let mut eal = bidcast_fastpath::dpdk::EalConfig::default();
        Devices(vec![choose(PCIE).unwrap()]).add_needs(&mut eal, &spdk_store::Options::new(0), 1);
        assert_eq!((eal.nvme_addresses, eal.pci_addresses), (vec!["0000:5e:00.0".into()], vec![]));
    }
}
