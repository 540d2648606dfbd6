//! Founds a cluster, and plays an input's steps on it.

use super::operations::{Task, take_answers};
use super::tap::{Ambush, Letter, Storm, Tap};
use crate::Reach;
use crate::cluster::{
    CLIENT, CLIENT_KEY, CLIENT_SESSION, Cluster, Datagram, blank_disk, founding_map,
};
use crate::input::{Edit, steps};
use bidcast_protocol::ids::{Epoch, KeyId, Lane, NodeId};
use bidcast_protocol::time::Duration;
use bidcast_protocol::wire::Header;
use serde::{Deserialize, Serialize};

const STEPS_MAX: usize = 256;

/// Nodes are named by their index, modulo their number.
#[derive(Clone, Serialize, Deserialize)]
pub enum Step<'a> {
    /// Lets the square of this pass, in units of 20 µs: up to 1.3 s.
    Wait(u8),
    Submit(Task),
    /// Signs and sends any bytes as a message.
    Send(Envelope, &'a [u8]),
    /// Sends the latest message of one of the kinds heard so far again, edited.
    Repeat(u8, Option<Envelope>, Vec<Edit>),
    Ambush(Ambush),
    Storm(Storm),
    /// Hands any bytes to a node and to the initiator, as a datagram.
    Unsigned(u8, &'a [u8]),
    Stop(u8),
    Start(u8),
    /// Stops a node, and replaces its disk.
    Wipe(u8),
    /// Changes a byte on a node's disk.
    Corrupt(u8),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Envelope {
    /// The node at this index, or past the last one the initiator.
    pub to: u8,
    /// A node's id; 0 is an initiator.
    pub sender: u8,
    /// The nodes' key, a client's, or that of errands.
    pub key: u8,
    pub lane: u8,
    /// Added to the receiver's epoch.
    pub epoch: i8,
}

impl Envelope {
    fn around(self, message: Vec<u8>, cluster: &Cluster) -> Letter {
        let stations = &cluster.stations;
        let station = stations.get(usize::from(self.to) % (stations.len() + 1));
        let (key, map) = match station {
            Some(station) => (
                [KeyId::NODES, CLIENT_KEY, KeyId::ERRANDS][usize::from(self.key % 3)],
                station.node.as_ref().map(|node| node.map()),
            ),
            None => (CLIENT_KEY, cluster.initiator.map().map(|map| &**map)),
        };
        let header = Header {
            lane: Lane(self.lane),
            key,
            epoch: Epoch(map.map_or(0, |it| it.epoch().0).wrapping_add_signed(self.epoch.into())),
            session: CLIENT_SESSION,
            sequence: 0,
            node: NodeId(self.sender.into()),
        };
        Letter { from: CLIENT, to: station.map_or(CLIENT, |it| it.address), header, message }
    }
}

pub fn run(shape: u8, input: &[u8], reach: &mut Reach) {
    let (mut cluster, mut tap) = (Cluster::new(founding_map(shape)), Tap::new());
    cluster.found();
    for step in steps(input).take(STEPS_MAX).chain([Step::Wait(60)]) {
        if matches!(step, Step::Stop(_) | Step::Start(_) | Step::Wipe(_)) {
            cluster.note_events(reach);
        }
        play(step, &mut cluster, &mut tap);
        take_answers(&mut cluster, reach);
        if cluster.is_spent() {
            reach.insert("out_of_time");
            break;
        }
    }
    cluster.note_events(reach);
}

fn play(step: Step, cluster: &mut Cluster, tap: &mut Tap) {
    let count = cluster.stations.len();
    let index = |node: u8| usize::from(node) % count;
    match step {
        Step::Wait(root) => {
            let duration = Duration::from_micros(20 * u64::from(root).pow(2));
            cluster.run_for(duration, |datagrams| tap.pass(datagrams));
        }
        Step::Submit(task) => task.submit(cluster),
        Step::Send(envelope, message) => {
            let letter = envelope.around(message.into(), cluster);
            tap.sign(letter).iter().for_each(|datagram| cluster.deliver(datagram));
        }
        Step::Repeat(number, envelope, edits) => {
            let number = usize::from(number) % tap.heard.len().max(1);
            let Some(mut letter) = tap.heard.values().nth(number).cloned() else { return };
            letter.edit(&edits, true);
            if let Some(envelope) = envelope {
                letter = envelope.around(letter.message, cluster);
            }
            tap.sign(letter).iter().for_each(|datagram| cluster.deliver(datagram));
        }
        Step::Ambush(ambush) => tap.ambushes.push(ambush),
        Step::Storm(storm) => tap.set_storm(storm),
        Step::Unsigned(node, bytes) => {
            for to in [cluster.stations[index(node)].address, CLIENT] {
                cluster.deliver(&Datagram { from: CLIENT, to, bytes: bytes.into() });
            }
        }
        Step::Stop(node) => cluster.stations[index(node)].node = None,
        Step::Start(node) => cluster.start(index(node)),
        Step::Wipe(node) => {
            let station = &mut cluster.stations[index(node)];
            (station.node, station.disk) = (None, blank_disk());
        }
        Step::Corrupt(node) => _ = cluster.stations[index(node)].disk.corrupt_somewhere(),
    }
}
