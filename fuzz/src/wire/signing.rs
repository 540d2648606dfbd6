//! The datagram format once more, for a sender that holds the keys and keeps no rules. An `Outbox`
//! would sign only well-formed messages, in sequence and under a valid map.

use crate::cluster::SECRET;
use crate::input::encoded;
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use bidcast_protocol::auth::TAG_BYTES;
use bidcast_protocol::hash::checksum;
use bidcast_protocol::ids::{Epoch, KeyId, Lane, NodeId, Session};
use bidcast_protocol::limits::MTU_MIN;
use bidcast_protocol::wire::{Fragment, Header, Message, frame_bytes};

/// The signed datagram with `body`, for the initiator of a session, or else for nodes.
pub fn sign(header: &Header, body: &[u8], initiator: Option<Session>) -> Vec<u8> {
    let Header { lane, key, epoch, session, sequence, node } = *header;
    let (key, sequence) = (key.0.to_le_bytes(), sequence.to_le_bytes());
    let (epoch, node) = (epoch.0.to_le_bytes(), node.0.to_le_bytes());
    let mut datagram =
        [&[0xbc, 1, 0, lane.0][..], &key, &epoch, &session.0, &sequence, &node, body].concat();

    let derive = |key: &[u8; 32], purpose: &[u8], input: &[u8]| {
        *blake3::Hasher::new_keyed(key).update(purpose).update(input).finalize().as_bytes()
    };
    let key = derive(&derive(&SECRET.0, b"bidcast key 1", &key), b"bidcast session 1", &session.0);
    let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).expect("it has 32 bytes"));
    let addressee = initiator.map_or([0; 4], |Session([a, b, c, d, ..])| [a | 1, b, c, d]);
    let nonce = Nonce::try_assume_unique_for_key(&[&sequence[..], &addressee].concat());
    let nonce = nonce.expect("it has 12 bytes");
    let tag = key.seal_in_place_separate_tag(nonce, Aad::from(&datagram), &mut []);
    datagram.extend_from_slice(tag.expect("GCM takes any length").as_ref());
    datagram
}

/// The header and the body of a datagram, unchecked.
pub fn split(datagram: &[u8]) -> Option<(Header, &[u8])> {
    let (&[.., lane], rest) = datagram.split_first_chunk::<4>()?;
    let (key, rest) = rest.split_first_chunk()?;
    let (epoch, rest) = rest.split_first_chunk()?;
    let (session, rest) = rest.split_first_chunk()?;
    let (sequence, rest) = rest.split_first_chunk()?;
    let (node, rest) = rest.split_first_chunk()?;
    let header = Header {
        lane: Lane(lane),
        key: KeyId(u32::from_le_bytes(*key)),
        epoch: Epoch(u32::from_le_bytes(*epoch)),
        session: Session(*session),
        sequence: u64::from_le_bytes(*sequence),
        node: NodeId(u16::from_le_bytes(*node)),
    };
    Some((header, rest.split_last_chunk::<TAG_BYTES>()?.0))
}

/// The bodies of the datagrams that carry `message`.
pub fn bodies(message: &[u8]) -> Vec<Vec<u8>> {
    let short = |length: usize| u16::try_from(length).expect("below the MTU");
    let body = |message: &[u8]| [&short(message.len()).to_le_bytes(), message].concat();
    let stride = frame_bytes(MTU_MIN);
    if message.len() <= stride {
        return vec![body(message)];
    }
    let (checksum, length) = (checksum(message), message.len().try_into().unwrap_or(u32::MAX));
    let piece = |(bytes, index)| {
        let fragment = Fragment { checksum, length, stride: short(stride), index, bytes };
        body(&encoded(&Message::Fragment(fragment)))
    };
    message.chunks(stride).zip(0..=u8::MAX).map(piece).collect()
}
