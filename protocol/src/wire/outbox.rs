//! Gathers messages into datagrams, and signs them.

use super::{Fragment, Header, LENGTH_BYTES, Message, frame_bytes, header, message_bytes};
use crate::auth::{Addressee, Keyring, SessionKey, TAG_BYTES};
use crate::codec;
use crate::hash::checksum;
use crate::ids::{Epoch, KeyId, Lane, NodeId, Partition, Session};
use crate::limits::MTU_MIN;
use crate::map::{ClusterMap, Group, Mask};
use rustc_hash::FxHashMap;
use std::net::SocketAddrV4;

/// The most destinations that messages gather for at a time.
const DRAFTS_MAX: usize = 32;
/// The most keys that are kept ready.
const KEYS_MAX: usize = 4096;

/// Where datagrams go: a port, a socket or the simulator.
pub trait Sink {
    /// Sends a datagram of `length` bytes from the port of `lane`; `fill` writes it in place.
    /// One that finds no room is dropped, as the network may drop any.
    fn emit(&mut self, lane: Lane, to: SocketAddrV4, length: usize, fill: impl FnOnce(&mut [u8]));

    /// How many more datagrams of chunk data it takes now, with room to spare for control.
    fn bulk_room(&mut self) -> usize;
}

/// A destination, and how to sign for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// The IP address and UDP port.
    pub to: SocketAddrV4,
    /// The lane of the messages.
    pub lane: Lane,
    /// The key that the receiver has.
    pub key: KeyId,
    /// The receiver.
    pub addressee: Addressee,
}

impl Route {
    /// The route to nodes at `to`.
    pub fn to_nodes(to: SocketAddrV4, lane: Lane, key: KeyId) -> Self {
        Self { to, lane, key, addressee: Addressee::NODES }
    }

    /// The fewest routes that reach the members of `group` in `mask`: one multicast, or else a
    /// unicast each.
    pub fn to_members<'a>(
        map: &'a ClusterMap,
        group: &'a Group,
        mask: Mask,
        lane: Lane,
        key: KeyId,
    ) -> impl Iterator<Item = Self> + 'a {
        let multicast = map.multicast_address(group, mask);
        let unicasts = group.select(if multicast.is_some() { 0 } else { mask });
        let unicasts = unicasts.filter_map(|(_, node)| Some(map.node(node)?.address));
        let route = move |ip| Self::to_nodes(SocketAddrV4::new(ip, map.udp_port(lane)), lane, key);
        multicast.into_iter().chain(unicasts).map(route)
    }

    /// The fewest routes that reach the seats of `partition` that are up, but for `sender`. The
    /// primary comes last, so that its order follows the value.
    pub fn to_seats(
        map: &ClusterMap,
        partition: Partition,
        (sender, may_multicast): (NodeId, bool),
        lane: Lane,
        key: KeyId,
    ) -> impl Iterator<Item = Self> + '_ {
        let (set, view) = (map.replica_set(partition), map.view(partition));
        let multicast = map.multicast_address(set, set.all()).filter(|_| may_multicast);
        let secondaries =
            view.seats.iter().map(|seat| seat.node).filter(|&it| Some(it) != view.primary);
        let is_left = move |&node: &NodeId| {
            node != sender
                && (multicast.is_none() || set.index_of(node).is_none())
                && map.is_up(node)
        };
        let unicasts = secondaries.chain(view.primary).filter(is_left);
        let route = move |ip| Self::to_nodes(SocketAddrV4::new(ip, map.udp_port(lane)), lane, key);
        unicasts.filter_map(|node| Some(map.node(node)?.address)).chain(multicast).map(route)
    }
}

/// The sending half of an endpoint. Messages for one route share a datagram until [`Self::flush`].
pub struct Outbox {
    signer: Signer,
    mtu: u16,
    drafts: Vec<(Route, Vec<u8>)>,
    spare_bodies: Vec<Vec<u8>>,
    long_message: Vec<u8>,
}

struct Signer {
    keyring: Keyring,
    keys: FxHashMap<KeyId, Option<SessionKey>>,
    session: Session,
    node: NodeId,
    epoch: Epoch,
    sequence: u64,
}

impl Outbox {
    /// An outbox that has no map yet. `session` must never have been used before.
    pub fn new(keyring: Keyring, session: Session, node: NodeId) -> Self {
        let (keys, epoch, drafts, spare_bodies, long_message) = Default::default();
        let signer = Signer { keyring, keys, session, node, epoch, sequence: 0 };
        Self { signer, mtu: MTU_MIN, drafts, spare_bodies, long_message }
    }

    /// Takes the epoch and the MTU from `map`.
    pub fn adopt(&mut self, map: &ClusterMap) {
        self.signer.epoch = map.epoch();
        self.mtu = map.settings().mtu;
    }

    /// Sends a message of any permitted length, at the latest with the next flush.
    pub fn send(&mut self, sink: &mut impl Sink, route: Route, message: &Message) {
        let length = codec::encoded_len(message);
        let room = message_bytes(self.mtu);
        if length > room {
            return self.send_fragments(sink, route, message);
        }
        let at = self.drafts.iter().position(|(to, _)| *to == route).unwrap_or_else(|| {
            if self.drafts.len() == DRAFTS_MAX {
                self.flush(sink);
            }
            self.drafts.push((route, self.spare_bodies.pop().unwrap_or_default()));
            self.drafts.len() - 1
        });
        let body = &mut self.drafts[at].1;
        if body.len() + length > room {
            self.signer.emit_body(sink, route, body);
        }
        body.extend_from_slice(&length_prefix(length));
        codec::append(message, body);
    }

    /// Sends a message that fits a datagram at once and alone, encoding it straight into the
    /// sink's buffer. It overtakes what waits for a flush.
    pub fn send_alone(&mut self, sink: &mut impl Sink, route: Route, message: &Message) {
        self.signer.emit_message(sink, route, message);
    }

    /// Sends all that has gathered.
    pub fn flush(&mut self, sink: &mut impl Sink) {
        for (route, mut body) in self.drafts.drain(..) {
            self.signer.emit_body(sink, route, &mut body);
            self.spare_bodies.push(body);
        }
    }

    fn send_fragments(&mut self, sink: &mut impl Sink, route: Route, message: &Message) {
        self.long_message.clear();
        codec::append(message, &mut self.long_message);
        let stride = frame_bytes(self.mtu);
        let whole = Fragment {
            checksum: checksum(&self.long_message),
            length: u32::try_from(self.long_message.len()).unwrap_or(u32::MAX),
            stride: u16::try_from(stride).expect("below the MTU"),
            index: 0,
            bytes: &[],
        };
        for (bytes, index) in self.long_message.chunks(stride).zip(0..=u8::MAX) {
            let piece = Message::Fragment(Fragment { index, bytes, ..whole });
            self.signer.emit_message(sink, route, &piece);
        }
    }
}

impl Signer {
    fn emit_message(&mut self, sink: &mut impl Sink, route: Route, message: &Message) {
        let length = codec::encoded_len(message);
        self.emit(sink, route, LENGTH_BYTES + length, |body| {
            body[..LENGTH_BYTES].copy_from_slice(&length_prefix(length));
            codec::encode_into(message, &mut body[LENGTH_BYTES..]);
        });
    }

    fn emit_body(&mut self, sink: &mut impl Sink, route: Route, body: &mut Vec<u8>) {
        self.emit(sink, route, body.len(), |to| to.copy_from_slice(body));
        body.clear();
    }

    fn emit(
        &mut self,
        sink: &mut impl Sink,
        route: Route,
        body_bytes: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        if self.keys.len() > KEYS_MAX {
            self.keys.clear();
        }
        let derive = || self.keyring.session_key(route.key, self.session);
        let Some(key) = self.keys.entry(route.key).or_insert_with(derive) else { return };
        self.sequence += 1;
        let Self { epoch, session, sequence, node, .. } = *self;
        let header = Header { lane: route.lane, key: route.key, epoch, session, sequence, node };
        sink.emit(route.lane, route.to, header::BYTES + body_bytes + TAG_BYTES, |datagram| {
            header.emit(datagram);
            fill(&mut datagram[header::BYTES..][..body_bytes]);
            key.sign(sequence, route.addressee, datagram);
        });
    }
}

fn length_prefix(length: usize) -> [u8; LENGTH_BYTES] {
    u16::try_from(length).expect("below the MTU").to_le_bytes()
}
