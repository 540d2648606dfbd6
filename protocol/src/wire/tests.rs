use super::*;
use crate::auth::{Addressee, ClusterSecret, Keyring};
use crate::codec;
use crate::hash::{Address, RecordKey};
use crate::ids::{BucketId, Call, KeyId, Lane, NodeId, Session, Version};
use crate::limits::{MTU_MIN, RECORD_BYTES_MAX};
use proptest::prelude::*;
use std::net::{Ipv4Addr, SocketAddrV4};

const SECRET: ClusterSecret = ClusterSecret([1; 32]);
const CALL: Call = Call { slot: 2, sequence: 3 };
const CLIENT: Session = Session([7; 16]);

impl Sink for Vec<Vec<u8>> {
    fn emit(&mut self, _: Lane, _: SocketAddrV4, length: usize, fill: impl FnOnce(&mut [u8])) {
        assert!(length + IP_AND_UDP_BYTES <= MTU_MIN.into());
        let mut datagram = vec![0; length];
        fill(&mut datagram);
        self.push(datagram);
    }

    fn bulk_room(&mut self) -> usize {
        usize::MAX
    }
}

fn route() -> Route {
    Route::to_nodes(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 1), Lane(0), KeyId(5))
}

fn client() -> Outbox {
    Outbox::new(Keyring::Client(SECRET.key(KeyId(5))), CLIENT, NodeId(0))
}

fn node() -> Inbox {
    Inbox::new(Keyring::Node(SECRET), Addressee::NODES)
}

fn send(outbox: &mut Outbox, route: Route, messages: &[Message]) -> Vec<Vec<u8>> {
    let mut datagrams = Vec::new();
    messages.iter().for_each(|message| outbox.send(&mut datagrams, route, message));
    outbox.flush(&mut datagrams);
    datagrams
}

fn encoded(message: &Message) -> Vec<u8> {
    postcard::to_stdvec(message).unwrap()
}

fn receive(inbox: &mut Inbox, datagram: &[u8]) -> Result<Vec<Vec<u8>>, Discard> {
    let (header, body) = inbox.open(datagram)?;
    let mut messages = Vec::new();
    inbox.deliver(&header, body, |message| messages.push(encoded(&message)))?;
    Ok(messages)
}

fn read() -> Message<'static> {
    Message::Request(
        CALL,
        Request::Read(Address(5), RecordKey { bucket: BucketId(4), name: "key" }),
    )
}

#[test]
fn golden_bytes() {
    let datagram = hex::encode(&send(&mut client(), route(), &[read()])[0]);
    let header =
        "bc010000 05000000 00000000 07070707070707070707070707070707 0100000000000000 0000";
    let expected = format!("{header} 0a00 000203030504036b6579 4e53f853e56fb6b63dfa719db407f98a");
    assert_eq!(datagram, expected.replace(' ', ""));
}

#[test]
fn gets_are_taken_from_the_front_of_a_datagram() {
    let ping = Message::Request(CALL, Request::Ping);
    let datagram = send(&mut client(), route(), &[read(), ping.clone()]).remove(0);
    let mut body = node().open(&datagram).unwrap().1;
    let (call, address, key) = Inbox::take_get(&mut body).unwrap();
    assert_eq!(Message::Request(call, Request::Read(address, key)), read());
    assert_eq!((Inbox::take_get(&mut body), &body[2..]), (None, &encoded(&ping)[..]));
}

#[test]
fn small_messages_share_a_datagram() {
    let datagrams = send(&mut client(), route(), &vec![read(); 200]);
    assert_eq!(datagrams.len(), 2);
    let received = datagrams.iter().flat_map(|datagram| receive(&mut node(), datagram).unwrap());
    assert_eq!(received.collect::<Vec<_>>(), vec![encoded(&read()); 200]);
}

#[test]
fn the_largest_frame_fits_the_mtu() {
    let call = Call { slot: u16::MAX, sequence: u64::MAX };
    let frame = Message::Frame { call, index: u16::MAX, bytes: &vec![0; frame_bytes(MTU_MIN)] };
    assert_eq!(send(&mut client(), route(), &[frame]).len(), 1);
}

#[test]
fn a_resent_long_message_fills_the_gaps_of_the_first() {
    let value: Vec<u8> = (0..=250).cycle().take(RECORD_BYTES_MAX).collect();
    let message = [Message::Reply(CALL, Reply::Value(Version(1), &value))];
    let (mut outbox, mut inbox) = (client(), node());
    let (first, second) =
        (send(&mut outbox, route(), &message), send(&mut outbox, route(), &message));
    let halves = first.iter().step_by(2).chain(second.iter().skip(1).step_by(2));
    let received: Vec<_> = halves.flat_map(|it| receive(&mut inbox, it).unwrap()).collect();
    assert_eq!(received, [encoded(&message[0])]);
}

#[test]
fn every_flipped_bit_cut_and_replay_is_dropped() {
    let datagram = send(&mut client(), route(), &[read()]).remove(0);
    let mut inbox = node();
    for expected in [Ok(vec![encoded(&read())]), Err(Discard::Replayed)] {
        for bit in 0..datagram.len() * 8 {
            let mut flipped = datagram.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(!matches!(inbox.open(&flipped), Ok(_) | Err(Discard::Replayed)));
            assert!(inbox.open(&datagram[..bit / 8]).is_err());
        }
        assert_eq!(receive(&mut inbox, &datagram), expected);
    }
}

#[test]
fn a_client_cannot_sign_as_a_node() {
    let forged = SECRET.key(KeyId(5)).to_text().replacen('5', "0", 1).parse().unwrap();
    let mut outbox = Outbox::new(Keyring::Client(forged), CLIENT, NodeId(1));
    let datagram = send(&mut outbox, Route { key: KeyId::NODES, ..route() }, &[read()]).remove(0);
    assert_eq!(receive(&mut node(), &datagram), Err(Discard::Unauthenticated));
}

#[test]
fn an_answer_opens_only_for_its_addressee() {
    let mut outbox = Outbox::new(Keyring::Node(SECRET), Session([9; 16]), NodeId(1));
    let route = Route { addressee: Addressee::initiator(CLIENT), ..route() };
    let datagram = send(&mut outbox, route, &[Message::Reply(CALL, Reply::Absent)]).remove(0);
    let inbox = |it| Inbox::new(Keyring::Client(SECRET.key(KeyId(5))), Addressee::initiator(it));
    assert!(receive(&mut inbox(CLIENT), &datagram).is_ok());
    assert_eq!(receive(&mut inbox(Session([8; 16])), &datagram), Err(Discard::Unauthenticated));
}

proptest! {
    #![proptest_config(crate::seeded(2048))]

    #[test]
    fn what_decodes_encodes_to_the_same_message(kind in 0u8..5, rest: Vec<u8>, mask: u8) {
        let bytes: Vec<u8> = [kind].into_iter().chain(rest.iter().map(|it| it & mask)).collect();
        if let Ok((message, _)) = codec::take::<Message>("message", &bytes) {
            let again = encoded(&message);
            prop_assert_eq!(codec::decode("message", &again), Ok(message));
        }
    }

    #[test]
    fn no_made_up_fragment_completes(length: u32, shift in 0..32, stride in 0u16..40, index in 0u8..70) {
        let bytes = &vec![1; stride.into()];
        let piece = Fragment { checksum: 1, length: length >> shift, stride, index, bytes };
        let datagram = send(&mut client(), route(), &[Message::Fragment(piece)]).remove(0);
        prop_assert!(receive(&mut node(), &datagram).unwrap_or_default().is_empty());
    }
}
