//! Authenticates datagrams and takes them apart into messages.

use super::reassembly::Reassembly;
use super::replay::ReplayWindow;
use super::{Header, LENGTH_BYTES, Message};
use crate::auth::{Addressee, Keyring, SessionKey, TAG_BYTES};
use crate::codec;
use crate::hash::{Address, RecordKey};
use crate::ids::{Call, KeyId, Session};
use rustc_hash::FxHashMap;

/// The sessions in each of the two generations that are kept ready.
const GENERATION_SESSIONS: usize = 4096;

/// Why a datagram, or the rest of one, was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discard {
    /// It isn't in the wire format.
    Malformed,
    /// It is in another version of the wire format.
    UnknownVersion,
    /// Its tag is wrong.
    Unauthenticated,
    /// It has been seen before.
    Replayed,
}

struct Sender {
    key: SessionKey,
    window: ReplayWindow,
}

type Senders = FxHashMap<(KeyId, Session), Box<Sender>>;

/// The receiving half of an endpoint. It keeps state only for senders that prove a key.
pub struct Inbox {
    keyring: Keyring,
    me: Addressee,
    recent: Senders,
    earlier: Senders,
    reassembly: Reassembly,
}

impl Inbox {
    /// An inbox for datagrams addressed to `me`.
    pub fn new(keyring: Keyring, me: Addressee) -> Self {
        let (recent, earlier, reassembly) = Default::default();
        Self { keyring, me, recent, earlier, reassembly }
    }

    /// Checks a datagram, and returns its header and its body for [`Self::deliver`].
    pub fn open<'a>(&mut self, datagram: &'a [u8]) -> Result<(Header, &'a [u8]), Discard> {
        let (header, rest) = Header::parse(datagram)?;
        let (body, _) = rest.split_last_chunk::<TAG_BYTES>().ok_or(Discard::Malformed)?;
        let name = (header.key, header.session);
        let me = self.me;
        let verifies = |key: &SessionKey| key.verifies(header.sequence, me, datagram);
        let sender = match self.recent.get_mut(&name) {
            Some(sender) if verifies(&sender.key) => sender,
            Some(_) => return Err(Discard::Unauthenticated),
            None => {
                let key = self.keyring.session_key(header.key, header.session).filter(verifies);
                self.enrol(name, key.ok_or(Discard::Unauthenticated)?)
            }
        };
        if sender.window.admit(header.sequence) {
            Ok((header, body))
        } else {
            Err(Discard::Replayed)
        }
    }

    /// Hands each whole message of an opened datagram to `handle`. A message that can't be read,
    /// perhaps of a newer kind, is passed over and reported at the end.
    pub fn deliver(
        &mut self,
        header: &Header,
        mut body: &[u8],
        mut handle: impl FnMut(Message),
    ) -> Result<(), Discard> {
        let mut result = Ok(());
        while !body.is_empty() {
            let (bytes, rest) = split_message(body).ok_or(Discard::Malformed)?;
            body = rest;
            match self.complete(header.session, bytes) {
                Ok(Some(message)) => handle(message),
                Ok(None) => {}
                Err(discard) => result = Err(discard),
            }
        }
        result
    }

    /// Takes the next message of an opened datagram, if it is a get.
    pub(crate) fn take_get<'a>(body: &mut &'a [u8]) -> Option<(Call, Address, RecordKey<'a>)> {
        /// The numbers of [`Message::Request`] and [`super::Request::Read`]. Decoding the whole
        /// enums would take a good part of a get's time.
        const REQUEST: u8 = 0;
        const READ: u8 = 3;

        let (bytes, rest) = split_message(body)?;
        let Ok((REQUEST, call, READ, address, key)) = codec::decode("get", bytes) else {
            return None;
        };
        *body = rest;
        Some((call, address, key))
    }

    fn complete<'a>(
        &'a mut self,
        from: Session,
        bytes: &'a [u8],
    ) -> Result<Option<Message<'a>>, Discard> {
        let decode = |bytes| codec::decode("message", bytes).map_err(|_| Discard::Malformed);
        match decode(bytes)? {
            Message::Fragment(piece) => self.reassembly.add(from, piece)?.map(decode).transpose(),
            message => Ok(Some(message)),
        }
    }

    fn enrol(&mut self, name: (KeyId, Session), key: SessionKey) -> &mut Box<Sender> {
        let known = self.earlier.remove(&name);
        let sender = known.unwrap_or_else(|| Box::new(Sender { key, window: ReplayWindow::new() }));
        if self.recent.len() >= GENERATION_SESSIONS {
            std::mem::swap(&mut self.recent, &mut self.earlier);
            self.recent.clear();
        }
        self.recent.entry(name).or_insert(sender)
    }
}

/// The first message of `body`, and the rest.
fn split_message(body: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = body.split_first_chunk::<LENGTH_BYTES>()?;
    rest.split_at_checked(u16::from_le_bytes(*length).into())
}
