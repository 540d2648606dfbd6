//! Sizing and tuning of the packet socket behind an `af_packet` port.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use super::config::BUFFER_UNIT_BYTES;
use super::linux::{self, InterfaceRequest};
use super::{DpdkError, PortConfig};

/// The kernel rounds a block up to a power of two, so blocks come as close to one as they can.
const BLOCK_BYTES: usize = 256 << 10;

/// The shape of the receive ring, and of the transmit ring that is mapped after it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Geometry {
    pub slot_bytes: usize,
    block_frames: usize,
    blocks: usize,
}

impl Geometry {
    /// The deepest rings, up to the depth asked for, that the process may lock in memory.
    pub fn fit(config: &PortConfig) -> Result<Self, DpdkError> {
        // The driver takes slots to be contiguous, so a block is whole pages and whole slots.
        let slot_bytes = usize::from(config.buffer_bytes());
        let step = rustix::param::page_size() / usize::from(BUFFER_UNIT_BYTES);
        let block_frames = (BLOCK_BYTES / slot_bytes / step).max(1) * step;
        let wanted = usize::from(config.wanted_ring_frames()).div_ceil(block_frames);
        (1..=wanted)
            .rev()
            .map(|blocks| Self { slot_bytes, block_frames, blocks })
            .find(|geometry| linux::can_lock(2 * geometry.ring_bytes()))
            .ok_or_else(|| {
                DpdkError::machine(
                    "this process may not lock enough memory for an af_packet port's rings",
                    "raise the limit with `ulimit -l 8192` or more",
                )
            })
    }

    pub fn frames(&self) -> usize {
        self.block_frames * self.blocks
    }

    pub fn ring_bytes(&self) -> usize {
        self.frames() * self.slot_bytes
    }

    pub fn driver_arguments(&self, interface: &str) -> String {
        let (slot, frames) = (self.slot_bytes, self.frames());
        let block = self.block_frames * slot;
        format!("iface={interface},blocksz={block},framesz={slot},framecnt={frames}")
    }
}

/// Checks that the port can work on `interface`, and returns the interface's index.
pub(super) fn check_interface(interface: &str, mtu: u16) -> Result<c_int, DpdkError> {
    let ask = |request| {
        linux::ask_interface(interface, request).map_err(|error| {
            DpdkError::machine(
                format!("can't find the interface {interface}: {error}"),
                "`ip link` lists those in this network namespace",
            )
        })
    };
    let interface_mtu = ask(InterfaceRequest::Mtu)?;
    if interface_mtu < mtu.into() {
        return Err(DpdkError::machine(
            format!("the port's MTU is {mtu}, but that of {interface} is {interface_mtu}"),
            format!("run `ip link set {interface} mtu {mtu}`, or lower the port's"),
        ));
    }
    ask(InterfaceRequest::Index)
}

/// Why the driver could not start, if the cause is the usual one.
pub(super) fn missing_privilege() -> Option<DpdkError> {
    let error =
        socket_with(AddressFamily::PACKET, SocketType::RAW, SocketFlags::CLOEXEC, None).err()?;
    Some(DpdkError::machine(
        format!("can't open a packet socket: {error}"),
        "run with CAP_NET_RAW, or in a user and network namespace of your own",
    ))
}

/// Sets what the driver leaves unset. All of it ends with the socket: the interface is not changed.
pub(super) fn tune(
    socket: BorrowedFd<'_>,
    interface_index: c_int,
    geometry: Geometry,
    promiscuous: bool,
) -> io::Result<()> {
    ignore_outgoing(socket)?;
    // Without privilege the kernel caps this at net.core.wmem_max.
    let bytes = c_int::try_from(geometry.ring_bytes()).unwrap_or(c_int::MAX);
    linux::set_option(socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &bytes)
        .or_else(|_| linux::set_option(socket, libc::SOL_SOCKET, libc::SO_SNDBUF, &bytes))?;

    let mode = if promiscuous { libc::PACKET_MR_PROMISC } else { libc::PACKET_MR_ALLMULTI };
    let request = libc::packet_mreq {
        mr_ifindex: interface_index,
        mr_type: u16::try_from(mode).map_err(io::Error::other)?,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    let joined = linux::set_option(socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request);
    if let Err(error) = joined {
        tracing::warn!(%error, "the interface may filter out frames for this port");
    }
    Ok(())
}

/// Keeps frames that leave through the interface out of the receive ring. It takes a filter,
/// because `PACKET_IGNORE_OUTGOING` has no effect in the fanout group that DPDK 22.11 joins.
fn ignore_outgoing(socket: BorrowedFd<'_>) -> io::Result<()> {
    const LOAD_WORD: u16 = 0x20;
    const JUMP_IF_EQUAL: u16 = 0x15;
    const KEEP_BYTES: u16 = 0x06;
    const PACKET_TYPE: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE).cast_unsigned();

    let step = |code, k, jt| libc::sock_filter { code, jt, jf: 0, k };
    let mut steps = [
        step(LOAD_WORD, PACKET_TYPE, 0),
        step(JUMP_IF_EQUAL, libc::PACKET_OUTGOING.into(), 1),
        step(KEEP_BYTES, u32::MAX, 0),
        step(KEEP_BYTES, 0, 0),
    ];
    let program = libc::sock_fprog { len: 4, filter: steps.as_mut_ptr() };
    linux::set_option(socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)
}

/// The frames lost to a full receive ring since anyone last asked.
pub(super) fn take_missed_frames(socket: BorrowedFd<'_>) -> u64 {
    linux::get_option(socket.as_raw_fd(), libc::SOL_PACKET, libc::PACKET_STATISTICS)
        .map_or(0, |[_seen, dropped]| dropped.cast_unsigned().into())
}
