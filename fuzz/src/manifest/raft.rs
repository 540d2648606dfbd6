//! Raft's saved state, and what a node that is restored from it goes on to hear and do.

use super::Pieces;
use crate::Reach;
use crate::samples::{consensus_message, consensus_packet};
use bidcast_protocol::consensus::{Consensus, Voter};
use bidcast_protocol::ids::{Incarnation, NodeId};
use std::hint::black_box;

const PIECES_MAX: usize = 64;

fn voter(node: u8) -> Voter {
    Voter { node: NodeId(node.into()), incarnation: Incarnation(1) }
}

/// The first piece is the state of node 1. Each other is a byte for an event, and then a message.
pub fn restore(pieces: &[&[u8]], reach: &mut Reach) -> Option<()> {
    let (state, events) = pieces.split_first()?;
    let mut consensus = Consensus::restore(voter(1), 0, state).ok()?;
    reach.insert("raft_restored");
    for event in events.iter().take(PIECES_MAX) {
        match event {
            [0, ..] | [] => (0..4).for_each(|_| consensus.tick()),
            [1, value @ ..] => _ = consensus.propose(value.into()),
            [4, nodes @ ..] => {
                consensus.want_voters(
                    &nodes.iter().take(5).copied().map(voter).collect::<Vec<_>>(),
                    None,
                );
            }
            [5, ..] => consensus.take_over(),
            [from, message @ ..] => {
                let (dropped, ends) = (consensus.dropped(), [Incarnation(1); 2]);
                consensus.handle(voter(*from).node, &consensus_packet(ends, message));
                reach.extend((consensus.dropped() == dropped).then_some("raft_stepped"));
            }
        }
        if consensus.poll_save().is_some() {
            consensus.saved();
        }
        while consensus.poll_packet().is_some() {}
        black_box((consensus.value(), consensus.voters(), consensus.leader()));
        reach.extend(consensus.leadership().map(|_| "raft_led"));
    }
    Some(())
}

/// States that node 1 saves in a group of three, each with the events that follow it. The founder
/// falls silent half-way.
pub fn seeds() -> Vec<Pieces> {
    let mut seeds = Vec::new();
    for founder in [1, 2] {
        let mut nodes = [1, 2, 3].map(|it| (it, Consensus::blank(voter(it), usize::from(it) - 1)));
        nodes[usize::from(founder) - 1].1.found(vec![0]);
        let (mut states, mut events, mut packets) = (Vec::new(), Vec::new(), Vec::new());
        for round in 0..60u8 {
            let arriving: Vec<(u8, NodeId, Vec<u8>)> = std::mem::take(&mut packets);
            for (me, node) in nodes.iter_mut().filter(|it| it.0 != founder || round < 30) {
                let mut log = Vec::new();
                for (from, _, packet) in arriving.iter().filter(|it| it.1 == voter(*me).node) {
                    node.handle(voter(*from).node, packet);
                    log.extend(consensus_message(packet).map(|it| [&[*from], it.1].concat()));
                }
                node.tick();
                node.want_voters(&[1, 2, 3].map(voter), Some(NodeId(4)));
                log.extend((round % 4 == 0).then(|| vec![0]));
                log.extend((round % 4 == 1).then(|| vec![4, 1, 2, 3]));
                log.extend((round % 8 == 7 && node.propose(vec![round])).then(|| vec![1, round]));
                let state = node.poll_save();
                node.saved();
                let sent = std::iter::from_fn(|| node.poll_packet());
                packets.extend(sent.map(|(to, packet)| (*me, to, packet)));
                if *me == 1 {
                    events.append(&mut log);
                    states.extend(state.map(|state| (state, events.len())));
                }
            }
        }
        let seed = |(state, at): (Vec<u8>, usize)| {
            [state].into_iter().chain(events[at..].iter().take(24).cloned()).collect()
        };
        seeds.extend(states.into_iter().map(seed));
    }
    seeds
}
