//! Accepting and making connections.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};

use super::Endpoint;
use super::connection::serve;
use super::queues::Shared;
use super::tls::Tls;

const BACK_OFF_MIN: Duration = Duration::from_millis(20);
const BACK_OFF_MAX: Duration = Duration::from_secs(1);
/// Longer than TCP's first retransmission, and short enough not to sit out its later ones.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// Serves the peers that connect, while there are places for them.
pub(super) async fn listen(
    listener: TcpListener,
    tls: Option<Tls>,
    places: Arc<Semaphore>,
    shared: Arc<Shared>,
) {
    loop {
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!("can't accept an OpenFlow connection: {error}");
                sleep(BACK_OFF_MAX).await;
                continue;
            }
        };
        let Ok(place) = places.clone().try_acquire_owned() else {
            let limit = shared.limits.accepted;
            tracing::warn!("refused an OpenFlow connection from {peer}: {limit} are open");
            sleep(BACK_OFF_MIN).await;
            continue;
        };
        let (tls, shared) = (tls.clone(), shared.clone());
        tokio::spawn(async move {
            if let Err(error) = accept(stream, peer, tls, place, &shared).await {
                tracing::warn!("refused an OpenFlow connection from {peer}: {error}");
            }
        });
    }
}

async fn accept(
    stream: TcpStream,
    peer: SocketAddr,
    tls: Option<Tls>,
    place: OwnedSemaphorePermit,
    shared: &Shared,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    match tls {
        None => serve(stream, peer, place, shared).await,
        Some(tls) => {
            let stream = timeout(shared.limits.idle, tls.acceptor.accept(stream)).await??;
            serve(stream, peer, place, shared).await;
        }
    }
    Ok(())
}

/// Keeps one connection to `endpoint`.
pub(super) async fn connect(endpoint: Endpoint, tls: Option<Tls>, shared: Arc<Shared>) {
    let places = Arc::new(Semaphore::new(1));
    let mut back_off = BACK_OFF_MIN;
    let mut last_failure = None;
    while let Ok(place) = places.clone().acquire_owned().await {
        let started = Instant::now();
        let result = connect_once(endpoint.address, tls.as_ref(), place, &shared).await;
        let failure = result.err().map(|error| error.to_string());
        match &failure {
            None if started.elapsed() > BACK_OFF_MAX => back_off = BACK_OFF_MIN,
            Some(error) if failure != last_failure => {
                tracing::warn!("can't connect to {endpoint}, and will keep trying: {error}");
            }
            _ => {}
        }
        last_failure = failure;
        sleep(back_off).await;
        back_off = BACK_OFF_MAX.min(2 * back_off);
    }
}

async fn connect_once(
    peer: SocketAddr,
    tls: Option<&Tls>,
    place: OwnedSemaphorePermit,
    shared: &Shared,
) -> io::Result<()> {
    let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(peer)).await??;
    // On one machine, a socket that is given the very port it calls connects to itself.
    if stream.local_addr()? == peer {
        return Err(ErrorKind::ConnectionRefused.into());
    }
    stream.set_nodelay(true)?;
    match tls {
        None => serve(stream, peer, place, shared).await,
        Some(tls) => {
            let handshake = tls.connector.connect(peer.ip().into(), stream);
            serve(timeout(shared.limits.idle, handshake).await??, peer, place, shared).await;
        }
    }
    Ok(())
}
