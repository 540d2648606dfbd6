//! Keys, and the tags that authenticate datagrams.
//!
//! The cluster's secret yields one key per [`KeyId`]. A key and a session yield the AES-GCM key of
//! that session, under which the sequence number is a unique nonce. Nodes hold the secret, so all
//! receivers of a multicast check the same tag; a client holds one key, and can't speak as a node.

use crate::ids::{KeyId, Session};
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use std::fmt;
use std::str::FromStr;

/// The length of a tag.
pub const TAG_BYTES: usize = 16;

/// Text that is not a key. The messages don't repeat it, since it may nearly be one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    /// Not a cluster secret.
    #[error("a cluster secret is 64 hexadecimal digits")]
    Secret,
    /// Not a key.
    #[error("a key is its id, a colon and 64 hexadecimal digits")]
    Key,
}

/// The root of all keys. Only nodes hold it.
#[derive(Clone)]
pub struct ClusterSecret(pub [u8; 32]);

impl ClusterSecret {
    /// The key with this id.
    pub fn key(&self, id: KeyId) -> Key {
        Key { id, bytes: derive(&self.0, b"bidcast key 1", &id.0.to_le_bytes()) }
    }
}

impl FromStr for ClusterSecret {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        from_hex(text).map(Self).ok_or(KeyError::Secret)
    }
}

/// What a client holds.
#[derive(Clone)]
pub struct Key {
    id: KeyId,
    bytes: [u8; 32],
}

impl Key {
    /// The id that datagrams carry.
    pub fn id(&self) -> KeyId {
        self.id
    }

    /// The key as a configuration file holds it.
    pub fn to_text(&self) -> String {
        format!("{}:{}", self.id, hex::encode(self.bytes))
    }
}

impl FromStr for Key {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let (id, digits) = text.split_once(':').ok_or(KeyError::Key)?;
        let id = KeyId(id.trim().parse().map_err(|_| KeyError::Key)?);
        Ok(Self { id, bytes: from_hex(digits).ok_or(KeyError::Key)? })
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Key({})", self.id)
    }
}

/// The keys that one end can use.
#[derive(Clone)]
pub enum Keyring {
    /// All of them.
    Node(ClusterSecret),
    /// One.
    Client(Key),
}

impl Keyring {
    /// The key of `session` under the key `id`, if this end has that.
    pub(crate) fn session_key(&self, id: KeyId, session: Session) -> Option<SessionKey> {
        let key = match self {
            Self::Node(secret) => secret.key(id).bytes,
            Self::Client(key) if key.id == id => key.bytes,
            Self::Client(_) => return None,
        };
        let bytes = derive(&key, b"bidcast session 1", &session.0);
        UnboundKey::new(&AES_256_GCM, &bytes).ok().map(LessSafeKey::new).map(SessionKey)
    }
}

/// Whom a datagram is for. It enters the tag without taking room on the wire, so that a late
/// answer to one initiator is not taken by another that has inherited its UDP port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Addressee([u8; 4]);

impl Addressee {
    /// Any node.
    pub const NODES: Self = Self([0; 4]);

    /// The initiator with this session.
    pub fn initiator(Session(bytes): Session) -> Self {
        Self([bytes[0] | 1, bytes[1], bytes[2], bytes[3]])
    }

    fn nonce(self, sequence: u64) -> Nonce {
        let mut nonce = [0; 12];
        nonce[..8].copy_from_slice(&sequence.to_le_bytes());
        nonce[8..].copy_from_slice(&self.0);
        Nonce::assume_unique_for_key(nonce)
    }
}

pub(crate) struct SessionKey(LessSafeKey);

impl SessionKey {
    /// Writes the tag of all before it into the last [`TAG_BYTES`] of `datagram`.
    pub(crate) fn sign(&self, sequence: u64, to: Addressee, datagram: &mut [u8]) {
        let (text, tag) = datagram.split_at_mut(datagram.len() - TAG_BYTES);
        let sealed =
            self.0.seal_in_place_separate_tag(to.nonce(sequence), Aad::from(text), &mut []);
        tag.copy_from_slice(sealed.expect("GCM takes a datagram of any length").as_ref());
    }

    pub(crate) fn verifies(&self, sequence: u64, to: Addressee, datagram: &[u8]) -> bool {
        datagram.split_last_chunk::<TAG_BYTES>().is_some_and(|(text, &(mut tag))| {
            self.0.open_in_place(to.nonce(sequence), Aad::from(text), &mut tag).is_ok()
        })
    }
}

fn derive(key: &[u8; 32], purpose: &[u8], input: &[u8]) -> [u8; 32] {
    *blake3::Hasher::new_keyed(key).update(purpose).update(input).finalize().as_bytes()
}

fn from_hex(text: &str) -> Option<[u8; 32]> {
    let mut bytes = [0; 32];
    hex::decode_to_slice(text.trim(), &mut bytes).ok().map(|()| bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_survives_its_text_and_stays_out_of_debug_output() {
        let key = ClusterSecret([9; 32]).key(KeyId(7));
        assert_eq!(key.to_text().parse::<Key>().unwrap().bytes, key.bytes);
        assert_eq!(format!("{key:?}"), "Key(7)");
        assert_eq!("7:abc".parse::<Key>().unwrap_err(), KeyError::Key);
    }
}
