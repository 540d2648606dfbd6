//! The thread that meets peers and notices their end. It never touches a link that is in use: it
//! hands news to the port, which lets go of the old memory between two bursts.

use std::ffi::OsString;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fs, io};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::handshake::{self, Shape, new_bell};
use super::link::Link;
use super::ring::ring_bell;
use crate::dpdk::DpdkError;

/// How long a peer may take over each message.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY_EVERY: Duration = Duration::from_millis(50);

/// What the thread tells the port.
pub(super) struct News {
    /// The latest link, if the port has yet to take it.
    link: Mutex<Option<Link>>,
    is_fresh: AtomicBool,
    pub is_up: AtomicBool,
    /// What a port without a link sleeps on.
    pub bell: OwnedFd,
    stop: OwnedFd,
}

impl News {
    pub fn is_fresh(&self) -> bool {
        self.is_fresh.load(Ordering::SeqCst)
    }

    pub fn take(&self) -> Option<Link> {
        let mut link = self.link.lock().unwrap_or_else(PoisonError::into_inner);
        self.is_fresh.store(false, Ordering::SeqCst);
        link.take()
    }

    fn tell(&self, link: Option<Link>) {
        let mut slot = self.link.lock().unwrap_or_else(PoisonError::into_inner);
        self.is_up.store(link.is_some(), Ordering::SeqCst);
        *slot = link;
        self.is_fresh.store(true, Ordering::SeqCst);
        drop(slot);
        ring_bell(&self.bell);
    }

    /// Hands the port a link. It lasts as long as what is returned.
    fn begin(&self, socket: OwnedFd, link: Link) -> Peer<'_> {
        let peer = Peer { socket, bell: link.inward.bell.clone(), news: self };
        self.tell(Some(link));
        peer
    }

    /// Waits for either socket to be readable, and says which are. Nothing means to stop.
    fn wait(&self, sockets: [Option<&OwnedFd>; 2], limit: Duration) -> Option<[bool; 2]> {
        let mut watched = [sockets[0], sockets[1], None]
            .map(|socket| PollFd::new(socket.unwrap_or(&self.stop), PollFlags::IN));
        let _ = poll(&mut watched, Timespec::try_from(limit).ok().as_ref());
        let [first, second, stop] = watched.map(|it| !it.revents().is_empty());
        (!stop).then_some([first, second])
    }
}

struct Peer<'n> {
    socket: OwnedFd,
    /// What the port sleeps on while it has this link.
    bell: Arc<OwnedFd>,
    news: &'n News,
}

impl Drop for Peer<'_> {
    fn drop(&mut self) {
        self.news.tell(None);
        ring_bell(&self.bell);
    }
}

/// A socket's path by way of its open folder, since an address holds only 107 bytes.
struct Place {
    folder: OwnedFd,
    name: OsString,
}

impl Place {
    fn new(path: &Path) -> io::Result<Self> {
        let (folder, name) = path.parent().zip(path.file_name()).ok_or(Errno::ISDIR)?;
        let folder = rustix::fs::open(folder, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self { folder, name: name.into() })
    }

    fn path(&self) -> PathBuf {
        Path::new("/proc/self/fd").join(self.folder.as_raw_fd().to_string()).join(&self.name)
    }

    fn dial(&self) -> io::Result<OwnedFd> {
        let (socket, address) = (patient(new_socket()?)?, SocketAddrUnix::new(self.path())?);
        retry_on_intr(|| net::connect(&socket, &address))?;
        Ok(socket)
    }

    fn connect(&self, shape: Shape) -> io::Result<(OwnedFd, Link)> {
        let socket = self.dial()?;
        handshake::as_client(&socket, shape).map(|link| (socket, link))
    }

    /// Replaces the socket that a killed server left, and nothing else.
    fn listen(&self) -> io::Result<OwnedFd> {
        let is_socket =
            fs::symlink_metadata(self.path()).is_ok_and(|it| it.file_type().is_socket());
        if is_socket && self.dial().is_err_and(|it| it.kind() == io::ErrorKind::ConnectionRefused) {
            fs::remove_file(self.path())?;
        }
        let listener = new_socket()?;
        net::bind(&listener, &SocketAddrUnix::new(self.path())?)?;
        net::listen(&listener, 16)?;
        rustix::io::ioctl_fionbio(&listener, true)?;
        Ok(listener)
    }
}

fn new_socket() -> io::Result<OwnedFd> {
    Ok(net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?)
}

fn patient(socket: OwnedFd) -> io::Result<OwnedFd> {
    set_socket_timeout(&socket, Timeout::Recv, Some(PATIENCE))?;
    set_socket_timeout(&socket, Timeout::Send, Some(PATIENCE))?;
    Ok(socket)
}

/// Dropping it ends the link and the thread.
pub(super) struct Meeting {
    pub news: Arc<News>,
    thread: Option<JoinHandle<()>>,
}

impl Meeting {
    /// A client has its first link when this returns.
    pub fn start(path: &Path, is_server: bool, shape: Shape) -> Result<Self, DpdkError> {
        let bell = || new_bell().map_err(DpdkError::system("make an eventfd"));
        let (link, is_fresh, is_up) = Default::default();
        let news = Arc::new(News { link, is_fresh, is_up, bell: bell()?, stop: bell()? });
        let (told, shown) = (news.clone(), path.display());
        let builder = thread::Builder::new().name("memif".into());
        let thread = if is_server {
            let listening = Place::new(path).and_then(|place| Ok((place.listen()?, place)));
            let (listener, place) = listening.map_err(|error| {
                let cause = match error.kind() {
                    io::ErrorKind::AddrInUse => format!("{shown} is in use, or is not a socket"),
                    _ => format!("can't listen at {shown}: {error}"),
                };
                DpdkError::machine(cause, "give the memif port another path")
            })?;
            builder.spawn(move || {
                serve(&told, &listener, shape);
                let _ = fs::remove_file(place.path());
            })
        } else {
            let connected = Place::new(path).and_then(|place| Ok((place.connect(shape)?, place)));
            let ((socket, link), place) = connected.map_err(|error| {
                let cure = "start the memif server first, and give it one client";
                DpdkError::machine(format!("no link with the server at {shown}: {error}"), cure)
            })?;
            let bell = link.inward.bell.clone();
            news.tell(Some(link));
            builder.spawn(move || _ = attend(Peer { socket, bell, news: &told }, &place, shape))
        };
        let thread = Some(thread.map_err(DpdkError::system("start a thread"))?);
        Ok(Self { news, thread })
    }
}

impl Drop for Meeting {
    fn drop(&mut self) {
        ring_bell(&self.news.stop);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Serves one client at a time. All that a connected one can have to say is that it leaves.
fn serve(news: &News, listener: &OwnedFd, shape: Shape) {
    let mut peer: Option<Peer> = None;
    while let Some([has_left, is_called]) =
        news.wait([peer.as_ref().map(|it| &it.socket), Some(listener)], Duration::MAX)
    {
        peer.take_if(|_| has_left);
        if !is_called {
            continue;
        }
        let accepted = net::accept_with(listener, SocketFlags::CLOEXEC).map_err(io::Error::from);
        match accepted.and_then(patient) {
            // With no descriptor to spare, the listener would stay readable.
            Err(_) => _ = news.wait([None; 2], RETRY_EVERY),
            Ok(socket) if peer.is_some() => handshake::turn_away(&socket, "the port is taken"),
            Ok(socket) => match handshake::as_server(&socket, shape) {
                Ok(link) => {
                    let new = news.begin(socket, link);
                    peer = handshake::confirm(&new.socket).is_ok().then_some(new);
                }
                Err(error) => {
                    tracing::warn!("a memif client gets no link: {error}");
                    handshake::turn_away(&socket, &error.to_string());
                }
            },
        }
    }
}

/// Connects again whenever the server has left.
fn attend(mut peer: Peer<'_>, place: &Place, shape: Shape) -> Option<()> {
    let news = peer.news;
    loop {
        while !news.wait([Some(&peer.socket), None], Duration::MAX)?[0] {}
        drop(peer);
        peer = loop {
            news.wait([None; 2], RETRY_EVERY)?;
            if let Ok((socket, link)) = place.connect(shape) {
                break news.begin(socket, link);
            }
        };
    }
}
