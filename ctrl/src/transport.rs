//! The two ways to a cluster: a kernel socket, or a DPDK port that shares memory with its switch.

use crate::Global;
use crate::exit::usage;
use anyhow::{Context, Result};
use bidcast_client::blocking::Client;
use bidcast_client::{Config, Driver, Environment, MemifPort};
use bidcast_fastpath::dpdk::{DpdkPort, DpdkTransport, Eal, EalConfig, PortConfig, PortKind};
use bidcast_fastpath::host::HostConfig;
use bidcast_fastpath::port::MacAddress;
use bidcast_protocol::limits::MTU_MAX;
use clap::ValueEnum;

/// From this size on, an object gains more from DPDK than starting DPDK costs.
const BULK_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Choice {
    /// DPDK for long work, if a port is free
    #[default]
    Auto,
    /// A kernel UDP socket
    Socket,
    /// One of the configuration's memif ports
    Dpdk,
}

/// Whether work on so many bytes, or on an unknown number, is long.
pub fn is_long(bytes: Option<u64>) -> bool {
    bytes.is_none_or(|bytes| bytes >= BULK_BYTES)
}

impl Global {
    /// A client for short work.
    pub fn connect(&self) -> Result<Client> {
        self.connect_for(false)
    }

    /// A client whose driver has a thread of its own.
    pub fn connect_for(&self, is_long: bool) -> Result<Client> {
        let config = self.config()?;
        match self.dpdk(&config, is_long)? {
            Some(transport) => spawn(&config, transport),
            None => Ok(Client::connect(&config)?),
        }
    }

    /// A faster client than [`Self::connect`] has made, for work that has turned out to be long.
    pub fn reconnect(&self) -> Result<Option<Client>> {
        if self.transport != Choice::Auto {
            return Ok(None);
        }
        let config = self.config()?;
        self.dpdk(&config, true)?.map(|transport| spawn(&config, transport)).transpose()
    }

    /// The DPDK transport, unless the socket is the way. DPDK starts only once in a process.
    pub fn dpdk(&self, config: &Config, is_long: bool) -> Result<Option<DpdkTransport>> {
        let (first, others) = match (self.transport, config.memif_ports.split_first()) {
            (Choice::Dpdk, None) => {
                return Err(usage("--transport dpdk needs `memif_ports` in the configuration"));
            }
            (Choice::Dpdk, Some(ports)) => ports,
            (Choice::Auto, Some(ports)) if is_long && config.local_address.is_none() => ports,
            _ => return Ok(None),
        };
        let opened = Eal::init(&EalConfig::default()).map_err(Into::into).and_then(|eal| {
            others.iter().fold(open(eal, first), |opened, port| opened.or_else(|_| open(eal, port)))
        });
        match self.transport {
            Choice::Dpdk => opened.map(Some).context("no memif port can be had"),
            _ => Ok(opened.ok()),
        }
    }
}

/// The switch gives each port to one process at a time, and takes it back when that one ends.
fn open(eal: Eal, port: &MemifPort) -> Result<DpdkTransport> {
    let (address, prefix_bits) = (port.address.addr(), port.address.prefix_len());
    // The same for every user of the port, so that no node's ARP cache goes stale.
    let [a, b, c, d] = address.octets();
    let mac = Some(MacAddress([0x02, 0xbd, a, b, c, d]));
    let kind = PortKind::Memif { socket: std::path::absolute(&port.socket)?, server: false };
    let port = DpdkPort::open(eal, &PortConfig { mac, ..PortConfig::new(kind, MTU_MAX) })?;
    let host = HostConfig { address, prefix_bits, gateway: None, vlan: None, mtu: MTU_MAX };
    Ok(DpdkTransport::new(port, host)?)
}

fn spawn(config: &Config, transport: DpdkTransport) -> Result<Client> {
    let (driver, connection) = Driver::new(config, transport, Environment::system()?);
    std::thread::Builder::new().name("bidcast-client".into()).spawn(|| driver.run())?;
    Ok(Client(futures_executor::block_on(bidcast_client::Client::over(connection))?))
}
