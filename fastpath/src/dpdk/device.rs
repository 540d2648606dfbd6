//! Bringing an Ethernet device up, for each kind of port, and down again.

use std::ffi::CString;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use dpdk_sys as sys;

use super::af_packet::{self, Geometry};
use super::eal::{c_string, check};
use super::linux::{self, Descriptors, InterfaceRequest};
use super::memif::Memif;
use super::transmit_ring::TransmitRing;
use super::{DpdkError, Eal, Pool, PortConfig, PortKind};
use crate::host::{QUEUE_FRAMES, WAITING_FRAMES};
use crate::port::MacAddress;
use crate::steering::RING_FRAMES;

pub(super) const NIC_TRANSMIT_FRAMES: u16 = 1024;
/// Virtual drivers keep their rings outside the pool, whatever they are asked for.
const VIRTUAL_QUEUE_FRAMES: u16 = 32;
/// For threads' caches, and for received frames that the application holds.
const SPARE_FRAMES: usize = 1024;

/// The id of a memif port, which is not one of DPDK's devices.
const NO_PORT: u16 = u16::MAX;

/// The size of the pool: every queue can be full at once and leave buffers to receive into.
pub(super) fn pool_frames(config: &PortConfig) -> u32 {
    let setup = wanted_setup(config);
    let rings = usize::from(setup.receive_frames) + usize::from(setup.transmit_frames);
    let (cores, of_core) =
        (usize::from(config.cores), QUEUE_FRAMES + WAITING_FRAMES + SPARE_FRAMES);
    let between_cores = 2 * RING_FRAMES * cores.saturating_sub(1);
    let own =
        u32::try_from(rings * usize::from(setup.core_queues) + cores * of_core + between_cores);
    own.unwrap_or(u32::MAX).saturating_add(config.lent_frames.unwrap_or(0))
}

fn wanted_setup(config: &PortConfig) -> sys::shim_setup {
    let receive_queues = u16::from(config.receive_queue) + 1;
    let is_switched = config.lent_frames.is_some();
    let has_queues = matches!(config.kind, PortKind::Pci { .. } | PortKind::Null);
    let core_queues = if has_queues && !is_switched { config.cores.into() } else { 1 };
    match config.kind {
        PortKind::Pci { .. } => sys::shim_setup {
            mtu: config.mtu,
            receive_queues,
            core_queues,
            receive_frames: config.wanted_ring_frames(),
            transmit_frames: NIC_TRANSMIT_FRAMES,
            offload_checksums: !is_switched,
            send_chains: is_switched,
        },
        // Virtual drivers refuse a larger MTU, yet carry whatever their slots hold. Where they
        // offer checksums, they compute them in software.
        _ => sys::shim_setup {
            mtu: 1500,
            receive_queues,
            core_queues,
            receive_frames: VIRTUAL_QUEUE_FRAMES,
            transmit_frames: VIRTUAL_QUEUE_FRAMES,
            offload_checksums: false,
            send_chains: is_switched,
        },
    }
}

/// DPDK's control calls are not thread-safe, so they are made under this lock.
pub(super) struct Registry {
    virtual_devices: u32,
    open_ids: Vec<u16>,
}

pub(super) fn registry() -> MutexGuard<'static, Registry> {
    static REGISTRY: Mutex<Registry> =
        Mutex::new(Registry { virtual_devices: 0, open_ids: Vec::new() });
    REGISTRY.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The sole claim to one of DPDK's ports. Dropping it closes the port.
pub(super) struct Claim {
    pub id: u16,
    /// The name of a virtual device, which is removed with its port.
    virtual_name: Option<CString>,
}

impl Claim {
    fn existing(name: &CString, registry: &mut Registry) -> Option<Self> {
        let mut id = 0;
        // SAFETY: the name is terminated, and `id` is writable.
        let found = unsafe { sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) } == 0;
        (found && !registry.open_ids.contains(&id)).then(|| {
            registry.open_ids.push(id);
            Self { id, virtual_name: None }
        })
    }

    fn nic(address: &str) -> Result<Self, DpdkError> {
        Self::existing(&c_string(address.into())?, &mut registry()).ok_or_else(|| {
            DpdkError::machine(
                format!("DPDK has no free port at {address}"),
                "list the NIC when DPDK starts, open it once, and install its librte-net-* driver",
            )
        })
    }

    fn new_virtual(driver: &str, arguments: String) -> Result<Self, DpdkError> {
        let mut registry = registry();
        let name = c_string(format!("net_{driver}{}", registry.virtual_devices))?;
        let arguments = c_string(arguments)?;
        registry.virtual_devices += 1;
        // SAFETY: all three are terminated strings, which DPDK copies.
        let status = unsafe {
            sys::rte_eal_hotplug_add(c"vdev".as_ptr(), name.as_ptr(), arguments.as_ptr())
        };
        let no_driver = |cause: String| {
            let package = driver.replace('_', "-");
            DpdkError::machine(cause, format!("check that librte-net-{package}* is installed"))
        };
        check("create the port", status).map_err(|error| no_driver(error.to_string()))?;
        let mut claim = Self::existing(&name, &mut registry)
            .ok_or_else(|| no_driver("the driver made no port".into()))?;
        claim.virtual_name = Some(name);
        Ok(claim)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.id == NO_PORT {
            return;
        }
        let mut registry = registry();
        // SAFETY: nothing else uses the port, and the name is terminated. Each call only returns
        // an error if the port never got as far as what it undoes.
        unsafe {
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_close(self.id);
            if let Some(name) = &self.virtual_name {
                sys::rte_eal_hotplug_remove(c"vdev".as_ptr(), name.as_ptr());
            }
        }
        registry.open_ids.retain(|&id| id != self.id);
    }
}

/// What is particular to a port's driver once it runs.
pub(super) enum Driver {
    /// A NIC, which has nothing to sleep on.
    Polled,
    Memif(Box<Memif>),
    Tap {
        queue: OwnedFd,
    },
    AfPacket {
        socket: OwnedFd,
        ring: TransmitRing,
    },
    Null,
}

/// A started device.
pub(super) struct Device {
    pub driver: Driver,
    pub claim: Arc<Claim>,
    /// A bit for each queue after the first that no core has taken yet.
    pub spare_queues: u16,
    pub pool: Pool,
    pub mac: MacAddress,
    pub ring_frames: usize,
    pub offloads_checksums: bool,
    pub sends_chains: bool,
}

impl Device {
    pub fn open(eal: Eal, config: &PortConfig) -> Result<Self, DpdkError> {
        // One at a time, so that a new descriptor can only be this port's.
        static OPENING: Mutex<()> = Mutex::new(());

        config.validate()?;
        let _opening = OPENING.lock().unwrap_or_else(PoisonError::into_inner);
        let mut device = match &config.kind {
            PortKind::Pci { address } => Self::nic(eal, config, address)?,
            PortKind::Tap { interface } => Self::tap(eal, config, interface)?,
            PortKind::AfPacket { interface } => Self::af_packet(eal, config, interface)?,
            PortKind::Memif { socket, server } => return Self::memif(eal, config, socket, *server),
            PortKind::Null => {
                let claim = Claim::new_virtual("null", String::new())?;
                Self { driver: Driver::Null, ..Self::configure(eal, config, claim)? }
            }
        };
        device.mac = config.mac.unwrap_or(device.mac);
        device.start(&config.kind)?;
        Ok(device)
    }

    fn configure(eal: Eal, config: &PortConfig, claim: Claim) -> Result<Self, DpdkError> {
        // SAFETY: it takes any id.
        let numa_node = u8::try_from(unsafe { sys::rte_eth_dev_socket_id(claim.id) }).ok();
        let pool = Pool::new(eal, pool_frames(config), config.buffer_bytes(), numa_node)?;
        let mut setup = wanted_setup(config);
        let mut address = sys::rte_ether_addr::default();
        let status = {
            let _control = registry();
            // SAFETY: the port is claimed and stopped, and the pool is never freed.
            unsafe { sys::shim_configure(claim.id, pool.as_ptr(), &mut setup) }
        };
        check("configure the port", status)?;
        // SAFETY: `address` is writable.
        check("read the MAC address", unsafe { sys::rte_eth_macaddr_get(claim.id, &mut address) })?;
        Ok(Self {
            driver: Driver::Polled,
            claim: Arc::new(claim),
            spare_queues: (1..setup.core_queues).fold(0, |all, queue| all | 1 << queue),
            pool,
            mac: MacAddress(address.addr_bytes),
            ring_frames: setup.receive_frames.into(),
            offloads_checksums: setup.offload_checksums,
            sends_chains: setup.send_chains,
        })
    }

    fn start(&self, kind: &PortKind) -> Result<(), DpdkError> {
        let _control = registry();
        // SAFETY: the port is claimed and configured.
        check("start the port", unsafe { sys::rte_eth_dev_start(self.claim.id) })?;
        // SAFETY: the port is claimed.
        let status = unsafe { sys::rte_eth_allmulticast_enable(self.claim.id) };
        // Virtual drivers refuse because they filter nothing.
        if let (Err(error), PortKind::Pci { .. }) = (check("receive all multicast", status), kind) {
            tracing::warn!(%error, "the NIC may drop multicast frames");
        }
        Ok(())
    }

    fn nic(eal: Eal, config: &PortConfig, address: &str) -> Result<Self, DpdkError> {
        let device = Self::configure(eal, config, Claim::nic(address)?)?;
        if let Some(MacAddress(addr_bytes)) = config.mac {
            let mut address = sys::rte_ether_addr { addr_bytes };
            // SAFETY: the port is claimed, and DPDK copies the address.
            let status =
                unsafe { sys::rte_eth_dev_default_mac_addr_set(device.claim.id, &mut address) };
            check("set the MAC address", status)?;
        }
        if config.lent_frames.is_some() || config.is_promiscuous {
            // SAFETY: the port is claimed.
            let status = unsafe { sys::rte_eth_promiscuous_enable(device.claim.id) };
            check("receive frames for any address", status)?;
        }
        Ok(device)
    }

    fn tap(eal: Eal, config: &PortConfig, interface: &str) -> Result<Self, DpdkError> {
        File::options().read(true).write(true).open("/dev/net/tun").map_err(|error| {
            DpdkError::machine(
                format!("can't open /dev/net/tun: {error}"),
                "run `modprobe tun`, and let this user read and write that file",
            )
        })?;
        let claim = Claim::new_virtual("tap", format!("iface={interface}")).map_err(|error| {
            let cure = "a tap also needs CAP_NET_ADMIN, and a name that no interface has";
            DpdkError::machine(error.to_string(), cure)
        })?;
        // The descriptor that the driver opened just now carries no frames. A queue's does.
        let before = Descriptors::list()?;
        let mut device = Self::configure(eal, config, claim)?;
        device.driver = Driver::Tap { queue: before.new_tap_queue()? };

        // In a user namespace this is refused, and the kernel's default stands.
        let deepen = InterfaceRequest::SetQueueFrames(config.wanted_ring_frames());
        let _ = linux::ask_interface(interface, deepen);
        let frames = linux::ask_interface(interface, InterfaceRequest::QueueFrames)
            .map_err(DpdkError::system("read the tap's queue length"))?;
        device.ring_frames = usize::try_from(frames).unwrap_or(0);
        // The driver gives the kernel's end its own address. A bridge would keep frames for that
        // address to itself, so this end takes another.
        device.mac.0[5] ^= 1;
        Ok(device)
    }

    fn af_packet(eal: Eal, config: &PortConfig, interface: &str) -> Result<Self, DpdkError> {
        let index = af_packet::check_interface(interface, config.mtu)?;
        let geometry = Geometry::fit(config)?;
        let before = Descriptors::list()?;
        let claim = Claim::new_virtual("af_packet", geometry.driver_arguments(interface))
            .map_err(|error| af_packet::missing_privilege().unwrap_or(error))?;
        let socket = before.new_packet_socket()?;
        let device = Self::configure(eal, config, claim)?;

        let promiscuous = config.lent_frames.is_some()
            || config.is_promiscuous
            || config.mac.is_some_and(|mac| mac != device.mac);
        af_packet::tune(socket.as_fd(), index, geometry, promiscuous)
            .map_err(DpdkError::system("tune the packet socket"))?;
        let ring = TransmitRing::map(socket.as_fd(), geometry)
            .map_err(DpdkError::system("map the transmit ring"))?;
        let ring_frames = geometry.frames();
        Ok(Self { driver: Driver::AfPacket { socket, ring }, ring_frames, ..device })
    }

    fn memif(
        eal: Eal,
        config: &PortConfig,
        socket: &Path,
        server: bool,
    ) -> Result<Self, DpdkError> {
        // First, since a pool is never freed and a port may be taken.
        let memif = Box::new(Memif::open(config, socket, server)?);
        Ok(Self {
            pool: Pool::new(eal, pool_frames(config), config.buffer_bytes(), None)?,
            ring_frames: memif.ring_frames,
            driver: Driver::Memif(memif),
            claim: Arc::new(Claim { id: NO_PORT, virtual_name: None }),
            spare_queues: 0,
            mac: config.mac.unwrap_or_else(Memif::random_mac),
            offloads_checksums: false,
            sends_chains: true,
        })
    }
}
