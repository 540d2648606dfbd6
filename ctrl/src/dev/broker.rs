//! The socket broker, which lets a program outside the client's namespace use the fabric.
//!
//! A socket stays in the namespace that it was made in. Each connection to the broker is sent one
//! byte with a new, unbound UDP socket attached, and is closed.

use super::folder::BROKER_SOCKET;
use anyhow::{Context, Result};
use rustix::fs::Mode;
use rustix::net::{
    AddressFamily, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketType, sendmsg,
    socket, sockopt,
};
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

const SOCKET_BUFFER_BYTES: usize = 16 << 20;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// Listens in the working folder, whose full path may be too long for a socket's address.
pub fn listen() -> Result<UnixListener> {
    // If a stale socket can't be removed, binding says so.
    let _ = std::fs::remove_file(BROKER_SOCKET);
    rustix::process::umask(Mode::from_raw_mode(0o177));
    UnixListener::bind(BROKER_SOCKET).with_context(|| format!("can't listen on {BROKER_SOCKET}"))
}

/// Serves until the process is ended.
pub fn serve(listener: &UnixListener) -> ! {
    loop {
        match listener.accept().and_then(|(connection, _)| send_socket(&connection)) {
            Ok(()) => {}
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
            Err(error) => {
                eprintln!("can't hand out a socket: {error}");
                std::thread::sleep(PAUSE_AFTER_ERROR);
            }
        }
    }
}

fn send_socket(connection: &UnixStream) -> io::Result<()> {
    let udp = socket(AddressFamily::INET, SocketType::DGRAM, None)?;
    // Only the machine's root may pass `net.core.rmem_max`; others get that much.
    sockopt::set_socket_recv_buffer_size_force(&udp, SOCKET_BUFFER_BYTES)
        .or_else(|_| sockopt::set_socket_recv_buffer_size(&udp, SOCKET_BUFFER_BYTES))?;
    sockopt::set_socket_send_buffer_size_force(&udp, SOCKET_BUFFER_BYTES)
        .or_else(|_| sockopt::set_socket_send_buffer_size(&udp, SOCKET_BUFFER_BYTES))?;
    let descriptors = [udp.as_fd()];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    sendmsg(connection, &[IoSlice::new(&[0])], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
    use std::io::IoSliceMut;
    use std::net::UdpSocket;

    #[test]
    fn one_byte_carries_an_unbound_udp_socket() {
        let (broker, client) = UnixStream::pair().unwrap();
        send_socket(&broker).unwrap();
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut bytes = [0; 8];
        let buffers = &mut [IoSliceMut::new(&mut bytes)];
        assert_eq!(recvmsg(&client, buffers, &mut control, RecvFlags::empty()).unwrap().bytes, 1);
        let Some(RecvAncillaryMessage::ScmRights(mut descriptors)) = control.drain().next() else {
            panic!("no descriptor came");
        };
        let udp = UdpSocket::from(descriptors.next().unwrap());
        assert_eq!(sockopt::socket_type(&udp), Ok(SocketType::DGRAM));
        assert_eq!(udp.local_addr().unwrap().to_string(), "0.0.0.0:0");
    }
}
