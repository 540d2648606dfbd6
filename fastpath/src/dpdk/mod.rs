//! Real ports: a safe wrapper around DPDK.
//!
//! ```no_run
//! use bidcast_fastpath::dpdk::{DpdkPort, Eal, EalConfig, PortConfig, PortKind};
//!
//! let config = PortConfig::new(PortKind::AfPacket { interface: "eth1".into() }, 9000);
//! let eal = Eal::init(&EalConfig::for_port(&config, None))?;
//! let port = DpdkPort::open(eal, &config)?;
//! # Ok::<(), bidcast_fastpath::dpdk::DpdkError>(())
//! ```

#![allow(unsafe_code, reason = "this is the safe wrapper")]

mod af_packet;
mod config;
mod device;
mod eal;
mod error;
mod kernel_tap;
mod linux;
mod memif;
mod pci;
mod pool;
mod port;
mod queues;
mod sleep;
mod transmit_ring;
mod transport;

pub use self::config::{PortConfig, PortKind};
pub use self::eal::{Eal, EalConfig};
pub use self::error::DpdkError;
pub use self::pool::{Mbuf, Pool};
pub use self::port::{DpdkPort, PortStatistics};
pub use self::queues::CoreQueue;
pub use self::transport::DpdkTransport;
