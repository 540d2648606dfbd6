//! Listens to a cluster, and sends changed copies of what it hears. Such a copy names the requests,
//! serials and lives that its receiver waits for, which a fuzzer could not guess.

use super::signing;
use crate::cluster::{CLIENT, CLIENT_KEY, CLIENT_SESSION, Datagram, SECRET};
use crate::input::{Edit, encoded};
use crate::samples::{consensus_message, consensus_packet};
use bidcast_protocol::auth::{Addressee, Keyring};
use bidcast_protocol::codec;
use bidcast_protocol::hash::checksum;
use bidcast_protocol::ids::{KeyId, NodeId, Session};
use bidcast_protocol::wire::{Header, Inbox, Membership, Message, Reply};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::SocketAddrV4;

/// The number of a variant of [`Message`], and that of the variant within it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Kind(pub u8, pub u8);

impl Kind {
    fn of(message: &Message, bytes: &[u8]) -> Self {
        let inner = match message {
            Message::Request(call, _) | Message::Reply(call, _) => codec::encoded_len(call),
            Message::Peer(partition, _) => codec::encoded_len(partition),
            Message::Frame { .. } => return Self(bytes[0], 0),
            _ => 0,
        };
        Self(bytes[0], bytes[1 + inner])
    }
}

/// An encoded message on its way.
#[derive(Clone)]
pub struct Letter {
    pub from: SocketAddrV4,
    pub to: SocketAddrV4,
    pub header: Header,
    pub message: Vec<u8>,
}

impl Letter {
    /// With `reseals`, a map or a consensus message is edited within its checksum.
    pub fn edit(&mut self, edits: &[Edit], reseals: bool) {
        let edited = |bytes: &[u8]| {
            let mut bytes = bytes.to_vec();
            edits.iter().take(8).for_each(|edit| edit.apply(&mut bytes));
            bytes
        };
        self.message = match codec::decode("message", &self.message).ok().filter(|_| reseals) {
            Some(Message::Reply(call, Reply::Map { offset: 0, bytes, .. })) => {
                let bytes = &edited(bytes);
                let length = bytes.len().try_into().unwrap_or(u32::MAX);
                let map = Reply::Map { checksum: checksum(bytes), length, offset: 0, bytes };
                encoded(&Message::Reply(call, map))
            }
            Some(Message::Membership(Membership::Consensus(packet)))
                if let Some((ends, message)) = consensus_message(packet) =>
            {
                let packet = consensus_packet(ends, &edited(message));
                encoded(&Message::from(Membership::Consensus(&packet)))
            }
            _ => edited(&self.message),
        };
    }
}

/// Lies in wait for one message, and sends an edited copy ahead of it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Ambush {
    pub kind: Kind,
    /// How many of that kind pass first.
    pub spared: u8,
    /// Bit 0: the original's datagram is lost. Bit 1: the edits are made outside any checksum.
    pub flags: u8,
    pub edits: Vec<Edit>,
}

/// Ambushes messages at random, so that one input tries hundreds of edits.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Storm {
    /// Bit `n` is for variant `n` of [`Message`].
    pub variants: u8,
    /// The chance for each of those, in 256.
    pub chance: u8,
    pub seed: u8,
}

pub struct Tap {
    /// The latest message of each kind.
    pub heard: BTreeMap<Kind, Letter>,
    pub ambushes: Vec<Ambush>,
    storm: Storm,
    random: fastrand::Rng,
    inbox: Inbox,
    /// The session of the initiator at each address.
    initiators: BTreeMap<SocketAddrV4, Session>,
    sequence: u64,
}

impl Tap {
    pub fn new() -> Self {
        let (heard, ambushes, storm, sequence) = Default::default();
        let inbox = Inbox::new(Keyring::Node(SECRET), Addressee::NODES);
        let (random, initiators) = (fastrand::Rng::with_seed(0), [(CLIENT, CLIENT_SESSION)].into());
        Self { heard, ambushes, storm, random, inbox, initiators, sequence }
    }

    pub fn set_storm(&mut self, storm: Storm) {
        self.storm = storm;
        self.random.seed(u64::from_le_bytes([storm.seed, storm.chance, 0, 0, 0, 0, 0, 0]));
    }

    pub fn pass(&mut self, datagrams: &mut Vec<Datagram>) {
        for datagram in std::mem::take(datagrams) {
            let mut is_lost = false;
            for (kind, letter) in self.read(&datagram) {
                if let Some(Ambush { flags, edits, .. }) = self.spring(kind) {
                    let mut copy = letter.clone();
                    copy.edit(&edits, flags & 2 == 0);
                    datagrams.extend(self.sign(copy));
                    is_lost |= flags & 1 == 1;
                }
                self.heard.insert(kind, letter);
            }
            datagrams.extend((!is_lost).then_some(datagram));
        }
    }

    /// The datagrams of `letter`. They stay out of the real sender's replay window: a request has
    /// its session under another key, and anything else its key in another session.
    pub fn sign(&mut self, Letter { from, to, mut header, message }: Letter) -> Vec<Datagram> {
        let is_reply = to == CLIENT || header.key == KeyId::ERRANDS && header.node != NodeId(0);
        if is_reply || header.key == KeyId::NODES {
            header.session = Session([0xf0; 16]);
        } else {
            header.key = KeyId(CLIENT_KEY.0 + 1);
        }
        let initiator = self.initiators.get(&to).copied().filter(|_| is_reply);
        let sign = |body: Vec<u8>| {
            self.sequence += 1;
            header.sequence = self.sequence;
            Datagram { from, to, bytes: signing::sign(&header, &body, initiator) }
        };
        signing::bodies(&message).into_iter().map(sign).collect()
    }

    fn read(&mut self, &Datagram { from, to, ref bytes }: &Datagram) -> Vec<(Kind, Letter)> {
        let (header, body) = signing::split(bytes).expect("the product sent it");
        if header.node == NodeId(0) {
            self.initiators.insert(from, header.session);
        }
        let mut letters = Vec::new();
        let note = |it: Message| {
            let message = encoded(&it);
            letters.push((Kind::of(&it, &message), Letter { from, to, header, message }));
        };
        self.inbox.deliver(&header, body, note).ok();
        letters
    }

    fn spring(&mut self, kind: Kind) -> Option<Ambush> {
        if let Some(index) = self.ambushes.iter().position(|it| it.kind == kind) {
            match self.ambushes[index].spared.checked_sub(1) {
                Some(spared) => self.ambushes[index].spared = spared,
                None => return Some(self.ambushes.remove(index)),
            }
        }
        let Self { storm, random, .. } = self;
        (storm.variants >> (kind.0 % 8) & 1 == 1 && random.u8(..) < storm.chance).then(|| {
            let edits = (0..random.u8(1..3)).map(|_| Edit::random(random)).collect();
            Ambush { kind, spared: 0, flags: random.u8(..) & random.u8(..), edits }
        })
    }
}
