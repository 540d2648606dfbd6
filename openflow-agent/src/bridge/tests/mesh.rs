//! A network of bridges on a simulated clock. Each has a host on port 0.

use std::collections::VecDeque;

use bidcast_protocol::time::{Duration, Instant};

use super::{mac, ms};
use crate::bridge::{Bridge, Forward};

const HOST: u32 = 0;
const LATENCY: Duration = Duration::from_micros(200);

pub struct Cable {
    /// A bridge and its port, at each end.
    pub ends: [(usize, u32); 2],
    pub is_up: bool,
    /// The end that hears nothing, though its link is up.
    pub deaf_end: Option<usize>,
}

pub struct Mesh {
    pub now: Instant,
    pub bridges: Vec<Bridge>,
    /// A stopped bridge keeps its links up, and neither sends nor receives.
    pub is_stopped: Vec<bool>,
    pub cables: Vec<Cable>,
    pub loss_percent: u32,
    pub random: fastrand::Rng,
    /// The longest time for which the forwarding links have held a loop.
    pub longest_loop: Duration,
    loop_since: Option<Instant>,
    in_flight: VecDeque<(Instant, usize, usize, Vec<u8>)>,
}

impl Mesh {
    pub fn new(seed: u64, bridges: usize, pairs: &[(usize, usize)]) -> Self {
        let cable = |(&(one, other), index): (&(usize, usize), u32)| Cable {
            ends: [(one, 2 * index + 1), (other, 2 * index + 2)],
            is_up: true,
            deaf_end: None,
        };
        let mut mesh = Self {
            now: Instant(0),
            bridges: (0..bridges).map(|index| Bridge::new(mac(index), true)).collect(),
            is_stopped: vec![false; bridges],
            cables: pairs.iter().zip(0..).map(cable).collect(),
            loss_percent: 0,
            random: fastrand::Rng::with_seed(seed),
            longest_loop: Duration::ZERO,
            loop_since: None,
            in_flight: VecDeque::new(),
        };
        (0..bridges).for_each(|index| mesh.restart(index));
        mesh
    }

    pub fn ring(bridges: usize) -> Self {
        let pairs: Vec<_> = (0..bridges).map(|index| (index, (index + 1) % bridges)).collect();
        Self::new(0, bridges, &pairs)
    }

    /// Replaces a bridge with one that knows nothing. Its neighbours see no link go down.
    pub fn restart(&mut self, index: usize) {
        let mut bridge = Bridge::new(mac(index), true);
        bridge.add_port(self.now, HOST, true);
        for cable in &self.cables {
            for (_, port) in cable.ends.into_iter().filter(|end| end.0 == index) {
                bridge.add_port(self.now, port, false);
                bridge.set_link(self.now, port, cable.is_up);
            }
        }
        (self.bridges[index], self.is_stopped[index]) = (bridge, false);
    }

    pub fn set_cable(&mut self, index: usize, is_up: bool) {
        self.cables[index].is_up = is_up;
        for (bridge, port) in self.cables[index].ends {
            self.bridges[bridge].set_link(self.now, port, is_up);
        }
    }

    /// The cable on a port, and which of its ends is the far one.
    fn far_end(cables: &[Cable], near: (usize, u32)) -> Option<(usize, usize)> {
        let side = |cable: &Cable| cable.ends.iter().position(|&end| end == near);
        cables.iter().enumerate().find_map(|(index, cable)| Some((index, 1 - side(cable)?)))
    }

    pub fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            while let Some((_, cable, side, frame)) =
                self.in_flight.pop_front_if(|frame| frame.0 <= self.now)
            {
                let Cable { ends, is_up, deaf_end } = self.cables[cable];
                let (bridge, port) = ends[side];
                let is_lost = self.random.u32(..100) < self.loss_percent || deaf_end == Some(side);
                if is_up && !is_lost && !self.is_stopped[bridge] {
                    self.bridges[bridge].handle_bpdu(self.now, port, &frame);
                }
            }
            let mut next = end;
            for index in (0..self.bridges.len()).filter(|&index| !self.is_stopped[index]) {
                next = next.min(self.bridges[index].poll(self.now, &mut |port, frame| {
                    if let Some((cable, side)) = Self::far_end(&self.cables, (index, port)) {
                        self.in_flight.push_back((self.now + LATENCY, cable, side, frame.to_vec()));
                    }
                }));
            }
            next = self.in_flight.front().map_or(next, |frame| next.min(frame.0));
            assert!(next > self.now, "a bridge asks to be polled in the past");
            let has_loop = self.components(|cable| self.is_forwarding(cable)).1;
            self.loop_since = has_loop.then(|| self.loop_since.unwrap_or(self.now));
            self.longest_loop = self.longest_loop.max(next - self.loop_since.unwrap_or(next));
            self.now = next;
        }
    }

    fn is_usable(&self, cable: &Cable) -> bool {
        cable.is_up && cable.ends.iter().all(|end| !self.is_stopped[end.0])
    }

    fn is_forwarding(&self, cable: &Cable) -> bool {
        let forwards = |&(bridge, port): &(usize, u32)| self.bridges[bridge].is_forwarding(port);
        self.is_usable(cable) && cable.ends.iter().all(forwards)
    }

    /// The lowest bridge that each can reach over the chosen cables, and whether those hold a loop.
    fn components(&self, is_chosen: impl Fn(&Cable) -> bool) -> (Vec<usize>, bool) {
        let mut labels: Vec<usize> = (0..self.bridges.len()).collect();
        let mut has_loop = false;
        for cable in self.cables.iter().filter(|cable| is_chosen(cable)) {
            let [one, other] = cable.ends.map(|end| labels[end.0]);
            has_loop |= one == other;
            let joined = labels.iter_mut().filter(|label| **label == one.max(other));
            joined.for_each(|label| *label = one.min(other));
        }
        (labels, has_loop)
    }

    /// Whether the forwarding links join all that the cables do, with no loop.
    pub fn is_tree(&self) -> bool {
        let possible = self.components(|cable| self.is_usable(cable)).0;
        self.components(|cable| self.is_forwarding(cable)) == (possible, false)
    }

    /// Runs until there is a tree, for at most `limit`, and says whether there is one.
    pub fn heals_within(&mut self, limit: Duration) -> bool {
        let end = self.now + limit;
        while !self.is_tree() && self.now < end {
            self.run(ms(1));
        }
        self.is_tree()
    }

    /// Sends a frame from one bridge's host to another's, and counts the copies that arrive.
    pub fn copies(&mut self, from: usize, to: usize) -> usize {
        let (mut copies, mut hops) = (0, 0);
        let mut arrivals = vec![(from, HOST)];
        while let Some((index, in_port)) = arrivals.pop() {
            hops += 1;
            assert!(hops < 1000, "a frame goes round and round");
            let bridge = &mut self.bridges[index];
            let ports = match bridge.forward(self.now, in_port, 0, mac(100 + from), mac(100 + to)) {
                Forward::Drop => Vec::new(),
                Forward::Port(port) => vec![port],
                Forward::Flood => (bridge.ports.iter().map(|port| port.number))
                    .filter(|&port| port != in_port && bridge.is_forwarding(port))
                    .collect(),
            };
            for port in ports {
                copies += usize::from((index, port) == (to, HOST));
                let far = Self::far_end(&self.cables, (index, port));
                let usable = far.filter(|&(cable, _)| self.is_usable(&self.cables[cable]));
                arrivals.extend(usable.map(|(cable, side)| self.cables[cable].ends[side]));
            }
        }
        copies
    }

    /// Whether every host gets exactly one copy from each host that it has a way to.
    pub fn all_hosts_talk(&mut self) -> bool {
        let labels = self.components(|cable| self.is_usable(cable)).0;
        let count = labels.len();
        let mut pairs = (0..count).flat_map(|from| (0..count).map(move |to| (from, to)));
        pairs.all(|(from, to)| {
            from == to || labels[from] != labels[to] || self.copies(from, to) == 1
        })
    }
}
