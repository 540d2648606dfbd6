//! A cluster in memory, which checks after every input that its values form one history.

use crate::consensus::{Consensus, MAX_PACKET_BYTES, Voter};
use crate::hash::checksum;
use crate::ids::{Incarnation, NodeId};
use std::collections::BTreeMap;

/// Time passes in beats, and each node ticks on a different one.
pub const BEATS_PER_TICK: u64 = 5;

pub fn voter(node: usize, incarnation: u64) -> Voter {
    Voter { node: NodeId(node.try_into().unwrap()), incarnation: Incarnation(incarnation) }
}

#[derive(Clone, Copy, Default)]
pub struct Faults {
    pub loss_percent: u32,
    pub duplicate_percent: u32,
    /// The share of packets that take up to three seconds.
    pub late_percent: u32,
    pub delay_beats: u64,
    pub save_beats: (u64, u64),
}

pub struct Node {
    pub me: Voter,
    pub consensus: Consensus,
    pub disk: Option<Vec<u8>>,
    pub is_up: bool,
    /// Packets pass only between nodes on the same side.
    pub side: u8,
    saving: Option<(u64, Vec<u8>)>,
    seen_number: u64,
}

impl Node {
    fn blank(me: Voter) -> Self {
        let consensus = Consensus::blank(me, me.node.0.into());
        Self { me, consensus, disk: None, is_up: true, side: 0, saving: None, seen_number: 0 }
    }
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    pub wanted: Vec<Voter>,
    pub faults: Faults,
    pub random: fastrand::Rng,
    /// Every value that any node has shown, by number.
    pub history: BTreeMap<u64, Vec<u8>>,
    /// Sums up every packet and save, in order.
    pub trace: u64,
    pub packets: u64,
    pub saves: u64,
    /// Packets on their way, as sender, receiver and bytes, by beat of arrival and serial number.
    pub network: BTreeMap<(u64, u64), (usize, usize, Vec<u8>)>,
    leaders: BTreeMap<u64, Voter>,
    proposals: u64,
    beat: u64,
}

impl Cluster {
    /// Node 0 has just founded it, and all nodes are wanted as voters.
    pub fn founded(size: usize, seed: u64) -> Self {
        let wanted: Vec<_> = (0..size).map(|node| voter(node, 1)).collect();
        let mut nodes: Vec<_> = wanted.iter().copied().map(Node::blank).collect();
        nodes[0].consensus.found(vec![0; 16]);
        Self {
            nodes,
            wanted,
            faults: Faults::default(),
            random: fastrand::Rng::with_seed(seed),
            history: BTreeMap::new(),
            trace: 0,
            packets: 0,
            saves: 0,
            network: BTreeMap::new(),
            leaders: BTreeMap::new(),
            proposals: 0,
            beat: 0,
        }
    }

    pub fn formed(size: usize, seed: u64) -> Self {
        let mut cluster = Self::founded(size, seed);
        cluster.converge(100);
        cluster
    }

    /// Loses all that the node hasn't saved. It stays up or down as it was.
    pub fn restart(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        node.saving = None;
        node.consensus = match &node.disk {
            Some(saved) => Consensus::restore(node.me, index, saved).unwrap(),
            None => Consensus::blank(node.me, index),
        };
    }

    /// Restarts the node, after the outstanding save has reached the disk or not.
    pub fn crash(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        if let Some((_, state)) = node.saving.take().filter(|_| self.random.bool()) {
            node.disk = Some(state);
        }
        self.restart(index);
    }

    pub fn roll_back(&mut self, index: usize, disk: Option<Vec<u8>>) {
        (self.nodes[index].disk, self.nodes[index].seen_number) = (disk, 0);
        self.restart(index);
    }

    pub fn replace_disk(&mut self, index: usize) {
        self.wanted[index] = voter(index, self.random.u64(2..1 << 48));
        self.nodes[index] = Node::blank(self.wanted[index]);
    }

    pub fn proposer(&self) -> Option<usize> {
        self.nodes.iter().position(|node| node.is_up && node.consensus.can_propose())
    }

    /// Proposes a unique value of `len` bytes that begins with the number of the one it replaces.
    pub fn propose(&mut self, index: usize, len: usize) -> Option<Vec<u8>> {
        let consensus = &mut self.nodes[index].consensus;
        self.proposals += 1;
        let mut value = [consensus.value()?.0, self.proposals].map(u64::to_le_bytes).concat();
        value.resize_with(len, || self.random.u8(..));
        let could_propose = consensus.can_propose();
        assert_eq!(consensus.propose(value.clone()), could_propose);
        could_propose.then_some(value)
    }

    pub fn value(&self, index: usize) -> Option<&[u8]> {
        self.nodes[index].consensus.value().map(|(_, value)| value)
    }

    pub fn run(&mut self, ticks: u64) {
        (0..ticks * BEATS_PER_TICK).for_each(|_| self.pass_beat());
    }

    #[track_caller]
    pub fn run_until(&mut self, max_ticks: u64, is_done: impl Fn(&Self) -> bool) {
        for _ in 0..max_ticks * BEATS_PER_TICK {
            self.pass_beat();
            if is_done(self) {
                return;
            }
        }
        panic!("not done within {max_ticks} ticks");
    }

    /// Runs until there is a leader, and all nodes that are up have its value and the wanted voters.
    #[track_caller]
    pub fn converge(&mut self, max_ticks: u64) {
        self.run_until(max_ticks, |cluster| {
            let Some(leader) = cluster.proposer() else { return false };
            cluster.nodes.iter().filter(|node| node.is_up).all(|Node { consensus, .. }| {
                consensus.value() == cluster.nodes[leader].consensus.value()
                    && consensus.voters().len() == cluster.wanted.len()
                    && cluster.wanted.iter().all(|voter| consensus.voters().contains(voter))
            })
        });
    }

    /// Checks that each value was proposed on top of the one before it.
    pub fn assert_compare_and_set(&self) {
        for (before, value) in self.history.keys().zip(self.history.values().skip(1)) {
            assert_eq!(value[..8], before.to_le_bytes());
        }
    }

    pub fn pass_beat(&mut self) {
        self.beat += 1;
        for index in 0..self.nodes.len() {
            let node = &mut self.nodes[index];
            if node.is_up {
                if (self.beat + index as u64).is_multiple_of(BEATS_PER_TICK) {
                    node.consensus.tick();
                    node.consensus.want_voters(&self.wanted, None);
                }
                self.serve(index);
            }
        }
        while let Some(next) = self.network.first_entry().filter(|next| next.key().0 <= self.beat) {
            let (from, to, packet) = next.remove();
            if self.nodes[to].is_up && self.nodes[to].side == self.nodes[from].side {
                let from = self.nodes[from].me.node;
                self.nodes[to].consensus.handle(from, &packet);
                self.serve(to);
            }
        }
    }

    fn serve(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        loop {
            if let Some(state) = node.consensus.poll_save() {
                assert!(node.saving.is_none());
                self.trace = self.trace.rotate_left(7) ^ checksum(&state);
                self.saves += 1;
                let (least, most) = self.faults.save_beats;
                node.saving = Some((self.beat + self.random.u64(least..=most), state));
            }
            let Some((_, state)) = node.saving.take_if(|save| save.0 <= self.beat) else { break };
            node.disk = Some(state);
            node.consensus.saved();
        }
        while let Some((to, packet)) = self.nodes[index].consensus.poll_packet() {
            self.send(index, to.0.into(), &packet);
        }
        self.check(index);
    }

    fn send(&mut self, from: usize, to: usize, packet: &[u8]) {
        assert!(packet.len() <= MAX_PACKET_BYTES);
        self.trace = self.trace.rotate_left(7) ^ checksum(packet);
        for _ in 0..=u32::from(self.random.u32(..100) < self.faults.duplicate_percent) {
            self.packets += 1;
            let is_late = self.random.u32(..100) < self.faults.late_percent;
            let most_beats = if is_late { 60 * BEATS_PER_TICK } else { self.faults.delay_beats };
            let arrival = self.beat + self.random.u64(..=most_beats);
            if self.random.u32(..100) >= self.faults.loss_percent {
                self.network.insert((arrival, self.packets), (from, to, packet.to_vec()));
            }
        }
    }

    fn check(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        let (number, value) = node.consensus.value().unwrap_or_default();
        assert!(number >= node.seen_number, "node {index} went back");
        if number > node.seen_number {
            assert!(self.history.entry(number).or_insert_with(|| value.to_vec()) == value);
            node.seen_number = number;
        }
        if let Some(term) = node.consensus.leadership() {
            assert_eq!(*self.leaders.entry(term).or_insert(node.me), node.me);
        }
    }
}
