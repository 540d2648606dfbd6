//! How switches and servers are cabled.

use std::collections::VecDeque;

/// What a port leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum End {
    /// A switch, and its port.
    Switch(usize, u32),
    Server(usize),
}

/// A network. Switches are numbered from 0, from the core down, and servers rack by rack.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// For each switch, its ports from 1.
    pub(super) ports: Vec<Vec<End>>,
    /// The switch and the port of each server.
    pub(super) servers: Vec<(usize, u32)>,
    /// Each switch's tier, from 0 for the core.
    tiers: Vec<usize>,
}

impl Layout {
    /// A fat tree of switches with so many `ports`, with its whole core, and the pods and edge
    /// switches that the `servers` need. `None` if it can't hold them.
    pub fn fat_tree(ports: usize, servers: usize) -> Option<Self> {
        let half = ports / 2;
        if !(1..=2 * half * half * half).contains(&servers) {
            return None;
        }
        let mut layout = Self::default();
        let cores = layout.add_switches(0, half * half, &[]);
        let mut pod = Vec::new();
        for rack in 0..servers.div_ceil(half) {
            if rack % half == 0 {
                pod = cores.chunks(half).flat_map(|it| layout.add_switches(1, 1, it)).collect();
            }
            let edge = layout.add_switches(2, 1, &pod)[0];
            layout.add_servers(edge, half.min(servers - rack * half));
        }
        Some(layout)
    }

    /// A tree under so many `cores`, all of which every switch of the next tier is cabled to. Each
    /// tier multiplies the switches by its number in `fans`. The last has the racks' `servers`.
    pub fn tiers(cores: usize, fans: &[usize], servers: usize) -> Self {
        let mut layout = Self::default();
        let mut parents = vec![layout.add_switches(0, cores, &[])];
        for (tier, &fan) in (1..).zip(fans) {
            let children = parents.iter().flat_map(|it| layout.add_switches(tier, fan, it));
            parents = children.map(|it| vec![it]).collect();
        }
        parents.concat().into_iter().for_each(|edge| layout.add_servers(edge, servers));
        layout
    }

    /// Switches of one tier that each have so many `servers`, and these `cables` between them.
    pub fn mesh(switches: usize, cables: &[(usize, usize)], servers: usize) -> Self {
        let mut layout = Self::default();
        layout.add_switches(0, switches, &[]);
        cables.iter().for_each(|&(one, other)| layout.add_cable(one, other));
        (0..switches).for_each(|switch| layout.add_servers(switch, servers));
        layout
    }

    /// The number of switches.
    pub fn switches(&self) -> usize {
        self.ports.len()
    }

    /// The tier of `switch`, from 0 for the core.
    pub fn tier(&self, switch: usize) -> usize {
        self.tiers[switch]
    }

    /// For each switch, the fewest cables between it and `from`.
    pub(super) fn distances(&self, from: usize) -> Vec<usize> {
        let mut distances = vec![usize::MAX; self.switches()];
        distances[from] = 0;
        let mut queue = VecDeque::from([from]);
        while let Some(at) = queue.pop_front() {
            for &end in &self.ports[at] {
                if let End::Switch(far, _) = end
                    && distances[far] == usize::MAX
                {
                    distances[far] = distances[at] + 1;
                    queue.push_back(far);
                }
            }
        }
        distances
    }

    /// What `port` leads to. The LOCAL port leads to nothing here.
    pub(super) fn end(&self, switch: usize, port: u32) -> Option<End> {
        self.ports[switch].get((port as usize).wrapping_sub(1)).copied()
    }

    fn add_switches(&mut self, tier: usize, count: usize, parents: &[usize]) -> Vec<usize> {
        let switches = Vec::from_iter(self.switches()..self.switches() + count);
        for &switch in &switches {
            self.ports.push(Vec::new());
            self.tiers.push(tier);
            parents.iter().for_each(|&parent| self.add_cable(switch, parent));
        }
        switches
    }

    fn add_cable(&mut self, one: usize, other: usize) {
        let ends =
            [End::Switch(other, self.next_port(other)), End::Switch(one, self.next_port(one))];
        self.ports[one].push(ends[0]);
        self.ports[other].push(ends[1]);
    }

    fn add_servers(&mut self, switch: usize, count: usize) {
        for _ in 0..count {
            let port = self.next_port(switch);
            self.ports[switch].push(End::Server(self.servers.len()));
            self.servers.push((switch, port));
        }
    }

    fn next_port(&self, switch: usize) -> u32 {
        u32::try_from(self.ports[switch].len() + 1).expect("few ports")
    }
}
