//! Opens the socket, here or through a dev cluster's broker.

use crate::{Config, Error};
use rustix::fs::{Mode, OFlags};
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SocketFlags,
    SocketType, sockopt,
};
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddrV4;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

/// The socket buffers that are asked for. The kernel caps them at `net.core.rmem_max` and
/// `net.core.wmem_max`, unless the caller is privileged.
const BUFFER_BYTES: usize = 4 << 20;
/// A buffer is charged for the memory that a datagram takes, which is up to this many times its
/// payload.
const BUFFER_CHARGE: usize = 3;
const BROKER_PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Opened {
    pub(super) socket: OwnedFd,
    pub(super) mtu: usize,
    pub(super) receive_window_bytes: usize,
}

pub(super) fn open(config: &Config) -> Result<Opened, Error> {
    let new_socket = || match &config.socket_broker {
        Some(path) => from_broker(path).map_err(|error| {
            let cause = format!("its fabric is not running ({}: {error})", path.display());
            Error::Unreachable(format!("{cause}; `ctrl dev up` starts it"))
        }),
        None => {
            net::socket_with(AddressFamily::INET, SocketType::DGRAM, SocketFlags::CLOEXEC, None)
                .map_err(|error| Error::Io(error.into()))
        }
    };
    // Connecting a UDP socket sends nothing. It looks up the route, which names the link.
    let probe = new_socket()?;
    if let Some(address) = config.local_address {
        net::bind(&probe, &SocketAddrV4::new(address, 0))
            .map_err(|error| Error::Config(format!("local_address {address}: {error}")))?;
    }
    if !config.seeds.iter().any(|seed| net::connect(&probe, seed).is_ok()) {
        return Err(Error::Unreachable("there is no route to any seed".into()));
    }
    Ok(configure(new_socket()?, &probe)?)
}

fn configure(socket: OwnedFd, probe: &OwnedFd) -> io::Result<Opened> {
    let local = *SocketAddrV4::try_from(net::getsockname(probe)?)?.ip();
    net::bind(&socket, &SocketAddrV4::new(local, 0))?;
    sockopt::set_ip_multicast_if(&socket, &local)?;
    sockopt::set_ip_multicast_loop(&socket, false)?;
    // A broker's socket comes with buffers that this process may not be allowed to ask for.
    if sockopt::socket_recv_buffer_size(&socket)? < BUFFER_BYTES {
        sockopt::set_socket_send_buffer_size(&socket, BUFFER_BYTES)?;
        sockopt::set_socket_recv_buffer_size_force(&socket, BUFFER_BYTES)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, BUFFER_BYTES))?;
    }
    let receive_window_bytes =
        (sockopt::socket_recv_buffer_size(&socket)? / BUFFER_CHARGE).min(BUFFER_BYTES);
    Ok(Opened { mtu: sockopt::ip_mtu(probe)? as usize, socket, receive_window_bytes })
}

fn from_broker(path: &Path) -> io::Result<OwnedFd> {
    // A socket address holds 108 bytes of path; one that goes through a descriptor always fits.
    let handle = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let stream = UnixStream::connect(format!("/proc/self/fd/{}", handle.as_raw_fd()))?;
    stream.set_read_timeout(Some(BROKER_PATIENCE))?;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    net::recvmsg(&stream, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    let socket = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut sockets) => sockets.next(),
        _ => None,
    });
    socket.ok_or_else(|| io::Error::other("the broker sent no socket"))
}
