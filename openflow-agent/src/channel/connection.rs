//! One open connection: framing, probing and writing.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::ConnectionId;
use super::queues::{Item, Link, Shared};

const HEADER_BYTES: usize = 8;
/// Holds the longest message, and is the most that is written at once.
const BUFFER_BYTES: usize = 1 << 16;
/// How long a closing connection may take over what is queued.
const LINGER: Duration = Duration::from_secs(1);
/// An echo request. Its reply, which is the same but for the type, is told apart by the payload.
pub(super) const PROBE: [u8; 16] = *b"\x04\x02\x00\x10\xff\xff\xff\xffbidcast?";
const ECHO_REPLY: u8 = 3;

/// Carries messages until either side ends the connection.
pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite,
    peer: SocketAddr,
    place: OwnedSemaphorePermit,
    shared: &Shared,
) {
    let (id, link) = (shared.new_id(), Arc::new(Link::new(shared.limits)));
    shared.push(Item::Connected(id, peer, link.clone()));
    shared.wake_caller();

    let (mut reader, writer) = tokio::io::split(stream);
    let reading = async {
        tokio::select! {
            Err(error) = read(&mut reader, id, &link, shared) => return Err(error),
            () = link.closing.notified() => {}
        }
        // Closing with bytes unread would reset the connection, and could destroy our last message.
        let _ = timeout(LINGER, tokio::io::copy(&mut reader, &mut tokio::io::sink())).await;
        Ok(())
    };
    let writing = async {
        write(writer, &link, shared).await?;
        sleep(LINGER).await;
        Ok(())
    };
    let result: io::Result<()> = tokio::select! {
        biased;
        result = writing => result,
        result = reading => result,
    };
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::InvalidData) => {
            tracing::warn!("dropped the OpenFlow connection with {peer}: {error}");
        }
        Err(error) => tracing::debug!("the OpenFlow connection with {peer} ended: {error}"),
        Ok(()) => {}
    }
    shared.push(Item::Closed(id, place));
    shared.wake_caller();
}

/// The whole message at the start of `bytes`, if it is all there.
fn first_message(bytes: &[u8]) -> io::Result<Option<&[u8]>> {
    let [_, _, high, low, ..] = *bytes else { return Ok(None) };
    let length = usize::from(u16::from_be_bytes([high, low]));
    if length < HEADER_BYTES {
        return Err(io::Error::new(ErrorKind::InvalidData, "a message is shorter than its header"));
    }
    Ok(bytes.get(..length))
}

async fn read(
    mut reader: impl AsyncRead + Unpin,
    id: ConnectionId,
    link: &Link,
    shared: &Shared,
) -> io::Result<Infallible> {
    let mut buffer = vec![0; BUFFER_BYTES];
    let mut filled = 0;
    let (mut idle_at, mut is_probed) = (Instant::now() + shared.limits.idle, false);
    loop {
        match timeout_at(idle_at, reader.read(&mut buffer[filled..])).await {
            Ok(Ok(0)) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => filled += count?,
            Err(_) if is_probed => {
                return Err(io::Error::new(ErrorKind::TimedOut, "no answer to an echo request"));
            }
            Err(_) => {
                link.send_beyond_limit(PROBE.to_vec());
                (idle_at, is_probed) = (Instant::now() + shared.limits.idle, true);
            }
        }
        let mut start = 0;
        while let Some(message) = first_message(&buffer[start..filled])? {
            start += message.len();
            if message[1] != ECHO_REPLY || message[2..] != PROBE[2..] {
                link.reserve(message.len(), shared).await;
                shared.push(Item::Message(id, message.to_vec()));
            }
        }
        // Only whole messages show life, and the time spent waiting for the caller doesn't count.
        if start > 0 {
            shared.wake_caller();
            buffer.copy_within(start..filled, 0);
            filled -= start;
            (idle_at, is_probed) = (Instant::now() + shared.limits.idle, false);
        }
    }
}

/// Writes what the caller queues, until it closes the connection.
async fn write(
    mut writer: impl AsyncWrite + Unpin,
    link: &Link,
    shared: &Shared,
) -> io::Result<()> {
    let mut batch = Vec::new();
    loop {
        let is_closing = link.is_closing();
        while batch.len() < BUFFER_BYTES
            && let Some(message) = link.take(shared)
        {
            batch.extend_from_slice(&message);
        }
        if batch.is_empty() && is_closing {
            return writer.shutdown().await;
        } else if batch.is_empty() {
            link.writable.notified().await;
        }
        for part in batch.chunks(BUFFER_BYTES) {
            let written = async {
                writer.write_all(part).await?;
                writer.flush().await
            };
            let stuck = |_| io::Error::new(ErrorKind::TimedOut, "it has stopped reading");
            timeout(2 * shared.limits.idle, written).await.map_err(stuck)??;
        }
        batch.clear();
        batch.shrink_to(2 * BUFFER_BYTES);
    }
}
