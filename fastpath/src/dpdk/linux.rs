//! What the virtual ports need from the kernel and their drivers don't offer.

use std::collections::BTreeSet;
use std::ffi::{c_char, c_int};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::path::PathBuf;
use std::{fs, io, ptr};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::DpdkError;

/// The process's open descriptors, each with what it refers to.
///
/// Drivers keep their descriptors to themselves. Comparing the list before and after a driver
/// has opened one is the way to find it that works in every version of DPDK.
pub(super) struct Descriptors(BTreeSet<(RawFd, PathBuf)>);

impl Descriptors {
    pub fn list() -> Result<Self, DpdkError> {
        let folder =
            fs::read_dir("/proc/self/fd").map_err(DpdkError::system("list /proc/self/fd"))?;
        let describe = |entry: fs::DirEntry| {
            Some((entry.file_name().to_str()?.parse().ok()?, fs::read_link(entry.path()).ok()?))
        };
        Ok(Self(folder.flatten().filter_map(describe).collect()))
    }

    /// A duplicate of the tap queue that was opened since this list was made.
    pub fn new_tap_queue(&self) -> Result<OwnedFd, DpdkError> {
        self.duplicate_new(|_, target| target.ends_with("net/tun"))
    }

    /// A duplicate of the packet socket that was opened since this list was made.
    pub fn new_packet_socket(&self) -> Result<OwnedFd, DpdkError> {
        self.duplicate_new(|descriptor, _| {
            get_option::<1>(descriptor, libc::SOL_SOCKET, libc::SO_DOMAIN)
                .is_ok_and(|[domain]| domain == libc::AF_PACKET)
        })
    }

    fn duplicate_new(
        &self,
        wanted: impl Fn(RawFd, &PathBuf) -> bool,
    ) -> Result<OwnedFd, DpdkError> {
        let now = Self::list()?;
        let found = now.0.difference(&self.0).find(|(number, target)| wanted(*number, target));
        let duplicate = found.ok_or(io::ErrorKind::NotFound.into()).and_then(|&(number, _)| {
            // SAFETY: duplicating touches no memory, and leaves the original as it is.
            check(unsafe { libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 0) })
        });
        let duplicate = duplicate.map_err(DpdkError::system("find the driver's descriptor"))?;
        // SAFETY: the duplicate is new, so nothing else owns it.
        Ok(unsafe { OwnedFd::from_raw_fd(duplicate) })
    }
}

fn check(status: c_int) -> io::Result<c_int> {
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(status) }
}

fn option_bytes<T>() -> libc::socklen_t {
    libc::socklen_t::try_from(size_of::<T>()).unwrap_or(0)
}

/// Reads a socket option that consists of `N` integers.
pub(super) fn get_option<const N: usize>(
    socket: RawFd,
    level: c_int,
    name: c_int,
) -> io::Result<[c_int; N]> {
    let mut value = [0; N];
    let mut bytes = option_bytes::<[c_int; N]>();
    // SAFETY: the kernel writes at most `bytes` into `value`, for which any bits are valid.
    check(unsafe { libc::getsockopt(socket, level, name, value.as_mut_ptr().cast(), &mut bytes) })?;
    Ok(value)
}

/// Sets a socket option that the kernel only reads.
pub(super) fn set_option<T>(
    socket: BorrowedFd<'_>,
    level: c_int,
    name: c_int,
    value: &T,
) -> io::Result<()> {
    let (socket, value) = (socket.as_raw_fd(), ptr::from_ref(value).cast());
    // SAFETY: the kernel reads no more than the size of `value`, and checks pointers within it.
    check(unsafe { libc::setsockopt(socket, level, name, value, option_bytes::<T>()) }).map(drop)
}

/// The requests about an interface whose argument is one integer.
#[derive(Clone, Copy)]
pub(super) enum InterfaceRequest {
    Index,
    Mtu,
    /// Only the low 16 bits of the answer count.
    Flags,
    QueueFrames,
    SetQueueFrames(u16),
}

/// Asks about an interface of this network namespace, which `/sys` may not be showing.
pub(super) fn ask_interface(name: &str, request: InterfaceRequest) -> io::Result<c_int> {
    let (code, value) = match request {
        InterfaceRequest::Index => (libc::SIOCGIFINDEX, 0),
        InterfaceRequest::Mtu => (libc::SIOCGIFMTU, 0),
        InterfaceRequest::Flags => (libc::SIOCGIFFLAGS, 0),
        InterfaceRequest::QueueFrames => (libc::SIOCGIFTXQLEN, 0),
        InterfaceRequest::SetQueueFrames(frames) => (libc::SIOCSIFTXQLEN, frames.into()),
    };
    let answer = control(name, code, |argument| argument.ifr_ifru.ifru_metric = value)?;
    // SAFETY: the union was all zeros, and any bits are an integer.
    Ok(unsafe { answer.ifr_ifru.ifru_metric })
}

/// Gives an interface an address of `family`, whose bytes start where `sockaddr`'s data does.
pub(super) fn set_address(
    name: &str,
    code: libc::Ioctl,
    family: u16,
    bytes: &[u8],
) -> io::Result<()> {
    let mut address = libc::sockaddr { sa_family: family, sa_data: [0; 14] };
    for (slot, &byte) in address.sa_data.iter_mut().zip(bytes) {
        *slot = c_char::from_ne_bytes([byte]);
    }
    control(name, code, |argument| argument.ifr_ifru.ifru_addr = address).map(drop)
}

/// Makes a request whose argument is an `ifreq` with no pointer in it.
fn control(
    name: &str,
    code: libc::Ioctl,
    fill: impl FnOnce(&mut libc::ifreq),
) -> io::Result<libc::ifreq> {
    let socket = socket_with(AddressFamily::INET, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
    // SAFETY: all zeros is a valid `ifreq`.
    let mut argument: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in argument.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = c_char::from_ne_bytes([byte]);
    }
    fill(&mut argument);
    // SAFETY: the kernel reads and writes only the `ifreq`.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), code, &mut argument) })?;
    Ok(argument)
}

/// Whether the process may lock `bytes` more, once its soft limit is raised to the hard one.
///
/// It asks by trying, since the answer also depends on what is locked already and on a
/// capability that a user namespace shows but doesn't grant.
pub(super) fn can_lock(bytes: usize) -> bool {
    let maximum = getrlimit(Resource::Memlock).maximum;
    let _ = setrlimit(Resource::Memlock, Rlimit { current: maximum, maximum });
    let flags = MapFlags::PRIVATE | MapFlags::LOCKED | MapFlags::NORESERVE;
    // SAFETY: the mapping is new, can't be accessed, and is removed at once.
    unsafe {
        mmap_anonymous(ptr::null_mut(), bytes, ProtFlags::empty(), flags)
            .and_then(|mapping| munmap(mapping, bytes))
            .is_ok()
    }
}
