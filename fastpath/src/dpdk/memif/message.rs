//! The messages on a memif socket, in version 2.0 of the protocol.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::io::{Errno, retry_on_intr};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use zerocopy::native_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(super) const VERSION: u16 = 0x0200;
const MESSAGE_BYTES: usize = 128;
const KIND_BYTES: usize = 2;

/// What follows a message's kind.
pub(super) trait Body: FromBytes + IntoBytes + Immutable {
    const KIND: u16;
}

macro_rules! bodies {
    ($($kind:literal $name:ident { $($field:ident: $type:ty),* })*) => {$(
        #[derive(FromBytes, IntoBytes, Immutable)]
        #[repr(C)]
        pub(super) struct $name { $(pub $field: $type),* }

        impl Body for $name {
            const KIND: u16 = $kind;
        }
    )*};
}

bodies! {
    1 Ack {}
    2 Hello {
        program: [u8; 32], oldest: U16, newest: U16, last_region: U16, last_ring_to_client: U16,
        last_ring_to_server: U16, slot_bits_max: u8
    }
    3 Init { version: U16, id: U32, mode: u8, secret: [u8; 24], program: [u8; 32] }
    4 AddRegion { index: U16, bytes: U64 }
    5 AddRing { is_to_server: U16, index: U16, region: U16, offset: U32, slot_bits: u8, extra: U16 }
    6 Connect { interface: [u8; 32] }
    7 Connected { interface: [u8; 32] }
    8 Disconnect { code: U32, reason: [u8; 96] }
}

/// A message that has come, with the file that it may carry.
pub(super) struct Message {
    bytes: [u8; MESSAGE_BYTES],
    pub file: Option<OwnedFd>,
}

impl Message {
    /// The peer's word that it disconnects is an error, with its reason.
    pub fn receive(socket: &OwnedFd) -> io::Result<Self> {
        let mut bytes = [0; MESSAGE_BYTES];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = retry_on_intr(|| {
            let parts = &mut [IoSliceMut::new(&mut bytes)];
            recvmsg(socket, parts, &mut control, RecvFlags::CMSG_CLOEXEC)
        });
        match received.map(|it| it.bytes) {
            Ok(MESSAGE_BYTES) => {}
            Ok(0) => return Err(refusal("it has hung up")),
            Ok(_) => return Err(refusal("it doesn't speak memif")),
            Err(Errno::AGAIN) => return Err(refusal("it doesn't answer")),
            Err(error) => return Err(error.into()),
        }
        let file = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut files) => files.next(),
            _ => None,
        });
        let message = Self { bytes, file };
        let Some(Disconnect { reason, .. }) = message.body() else { return Ok(message) };
        let reason = reason.split(|&byte| byte == 0).next().unwrap_or_default();
        Err(refusal(&format!("it says {:?}", String::from_utf8_lossy(reason))))
    }

    pub fn body<B: Body>(&self) -> Option<B> {
        let rest = self.bytes.strip_prefix(&B::KIND.to_ne_bytes())?;
        B::read_from_prefix(rest).ok().map(|(body, _)| body)
    }
}

/// The next message, which must be of this kind.
pub(super) fn expect<B: Body>(socket: &OwnedFd) -> io::Result<B> {
    Message::receive(socket)?.body().ok_or_else(|| refusal("its messages are out of order"))
}

pub(super) fn send<B: Body>(socket: &OwnedFd, body: B, file: Option<BorrowedFd>) -> io::Result<()> {
    let mut bytes = [0; MESSAGE_BYTES];
    bytes[..KIND_BYTES].copy_from_slice(&B::KIND.to_ne_bytes());
    bytes[KIND_BYTES..][..size_of::<B>()].copy_from_slice(body.as_bytes());
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if file.is_some() {
        control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
    }
    retry_on_intr(|| sendmsg(socket, &[IoSlice::new(&bytes)], &mut control, SendFlags::NOSIGNAL))?;
    Ok(())
}

/// As much of `words` as fits, and a zero.
pub(super) fn text<const BYTES: usize>(words: &str) -> [u8; BYTES] {
    let mut field = [0; BYTES];
    field.iter_mut().zip(words.bytes()).take(BYTES - 1).for_each(|(slot, byte)| *slot = byte);
    field
}

/// Why there is no link with the peer.
pub(super) fn refusal(cause: &str) -> io::Error {
    io::Error::other(cause)
}
