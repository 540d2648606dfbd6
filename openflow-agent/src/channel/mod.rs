//! OpenFlow channels, for the agent and the controller alike: TCP and TLS, active and passive.
//!
//! They run on a tokio thread of their own. The caller holds a [`Handle`], whose calls never wait
//! for the network, and deals in whole messages. Of a message, a channel reads only the length:
//! the hello, and the answers to a peer's echo requests, are the caller's.

mod connection;
mod endpoint;
mod queues;
mod sockets;
#[cfg(test)]
mod tests;
mod tls;

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;
use std::{fmt, io};

use rustc_hash::FxHashMap;
use tokio::sync::{Semaphore, oneshot};

pub use self::endpoint::{Endpoint, ParseEndpointError};
use self::queues::{Item, Link, Shared};
use self::tls::Tls;
pub use self::tls::TlsFiles;

/// Names a connection. No two of one [`Handle`] ever share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

impl fmt::Display for ConnectionId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// What happens to a connection: `Connected`, any number of `Message`s, and `Closed`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A connection to or from this address is open, and with TLS, authenticated.
    Connected(ConnectionId, SocketAddr),
    /// One whole message, with its header.
    Message(ConnectionId, Vec<u8>),
    /// The connection is gone, whichever side ended it. An active endpoint connects again.
    Closed(ConnectionId),
}

/// Why channels could not be started.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A listener's address is taken or not this machine's.
    #[error("can't listen on {0}: {1}")]
    Listen(Endpoint, io::Error),
    /// An `ssl:` or `pssl:` endpoint came without [`TlsFiles`].
    #[error("{0} needs a private key, a certificate and a CA certificate")]
    NoTlsFiles(Endpoint),
    /// A PEM file is missing or holds the wrong thing.
    #[error("can't use {path} as the {role}: {reason}")]
    Pem {
        /// What it was given as.
        role: &'static str,
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// The system refused a thread or a descriptor.
    #[error("can't start the OpenFlow channels' thread: {0}")]
    Thread(io::Error),
}

/// Why a message was not sent.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SendError {
    /// The peer reads too slowly. Here is the message back; the waker is called when there is room.
    #[error("the connection's queue is full")]
    Full(Vec<u8>),
    /// There is no such connection any more.
    #[error("the connection is closed")]
    Closed,
}

/// The bounds of a set of channels.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Connections that all listeners together hold. One more is closed at once.
    pub accepted: usize,
    /// Bytes that wait for [`Handle::poll`], for each connection, before it stops reading.
    pub receive_bytes: usize,
    /// Bytes that wait for the peer, for each connection, before [`Handle::send`] refuses.
    pub send_bytes: usize,
    /// A peer that is silent for this long gets an echo request, and is dropped after as long
    /// again. So is one that takes this long over its handshake, or reads nothing for twice this.
    pub idle: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            accepted: 64,
            receive_bytes: 256 << 10,
            send_bytes: 4 << 20,
            idle: Duration::from_secs(5),
        }
    }
}

/// Starts listening and connecting, within the default [`Limits`].
///
/// `waker` is called on the channels' thread after an event is queued, and when a queue that was
/// full has room. It must not block.
pub fn spawn(
    endpoints: Vec<Endpoint>,
    tls: Option<&TlsFiles>,
    waker: impl Fn() + Send + Sync + 'static,
) -> Result<Handle, Error> {
    spawn_with(Limits::default(), endpoints, tls, waker)
}

/// [`spawn`], within other limits.
pub fn spawn_with(
    limits: Limits,
    endpoints: Vec<Endpoint>,
    tls: Option<&TlsFiles>,
    waker: impl Fn() + Send + Sync + 'static,
) -> Result<Handle, Error> {
    let tls = tls.map(Tls::load).transpose()?;
    let shared = Arc::new(Shared::new(limits, endpoints.len(), Box::new(waker)));
    let places = Arc::new(Semaphore::new(limits.accepted));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    // Unlike a plain drop, this is allowed when the caller is itself in a runtime.
    let mut runtime = Background(Some(runtime.map_err(Error::Thread)?));
    let mut listening = Vec::new();
    for endpoint in endpoints {
        let tls = match &tls {
            _ if !endpoint.is_tls => None,
            Some(tls) => Some(tls.clone()),
            None => return Err(Error::NoTlsFiles(endpoint)),
        };
        let _context = runtime.0.as_ref().map(tokio::runtime::Runtime::enter);
        if endpoint.is_passive {
            let (listener, address) =
                bind(endpoint.address).map_err(|error| Error::Listen(endpoint, error))?;
            listening.push(address);
            tokio::spawn(sockets::listen(listener, tls, places.clone(), shared.clone()));
        } else {
            tokio::spawn(sockets::connect(endpoint, tls, shared.clone()));
        }
    }
    let (stop, stopped) = oneshot::channel::<()>();
    let run = move || {
        if let Some(runtime) = runtime.0.take() {
            // It ends when the handle drops the sender.
            let _ = runtime.block_on(stopped);
        }
    };
    let thread = std::thread::Builder::new().name("openflow".into()).spawn(run);
    let running = Some((stop, thread.map_err(Error::Thread)?));
    Ok(Handle { shared, links: FxHashMap::default(), listening, running })
}

/// A runtime that has not been handed to its thread yet.
struct Background(Option<tokio::runtime::Runtime>);

impl Drop for Background {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

fn bind(address: SocketAddr) -> io::Result<(tokio::net::TcpListener, SocketAddr)> {
    let listener = TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?;
    Ok((tokio::net::TcpListener::from_std(listener)?, address))
}

/// The caller's end of a set of channels. Dropping it closes them all, and waits for their thread.
pub struct Handle {
    shared: Arc<Shared>,
    links: FxHashMap<ConnectionId, Arc<Link>>,
    listening: Vec<SocketAddr>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Handle {
    /// Takes the next event, if there is one.
    pub fn poll(&mut self) -> Option<Event> {
        loop {
            match self.shared.pop()? {
                Item::Connected(id, peer, link) => {
                    self.links.insert(id, link);
                    return Some(Event::Connected(id, peer));
                }
                Item::Message(id, message) => {
                    if let Some(link) = self.links.get(&id) {
                        link.note_polled(message.len());
                        return Some(Event::Message(id, message));
                    }
                }
                Item::Closed(id, place) => {
                    drop(place);
                    self.links.remove(&id);
                    return Some(Event::Closed(id));
                }
            }
        }
    }

    /// Whether [`Self::poll`] may have something.
    pub fn has_events(&self) -> bool {
        self.shared.has_items()
    }

    /// Queues one or more whole messages. An empty queue takes any size.
    pub fn send(&mut self, id: ConnectionId, message: Vec<u8>) -> Result<(), SendError> {
        self.links.get(&id).ok_or(SendError::Closed)?.send(message).map_err(SendError::Full)
    }

    /// Closes a connection once what is queued has been sent, or a second has passed. Its only
    /// further event is `Closed`.
    pub fn close(&mut self, id: ConnectionId) {
        if let Some(link) = self.links.remove(&id) {
            link.close();
        }
    }

    /// The addresses of the passive endpoints, in order, with the ports that any 0 became.
    pub fn listening(&self) -> &[SocketAddr] {
        &self.listening
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Handle").field("listening", &self.listening).finish_non_exhaustive()
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}
