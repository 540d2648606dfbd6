//! Chord's ring, with a full finger table on every server.

/// Servers are named by their place on the ring.
pub(super) struct Chord {
    /// Each one's identifier, and its index among all servers.
    ring: Vec<(u32, usize)>,
    /// Finger `n` is the first server that is at least 2^n further on.
    fingers: Vec<[usize; 32]>,
}

impl Chord {
    pub(super) fn new(servers: usize, random: &mut fastrand::Rng) -> Self {
        let mut identifiers = std::collections::BTreeMap::new();
        while identifiers.len() < servers {
            let server = identifiers.len();
            identifiers.entry(random.u32(..)).or_insert(server);
        }
        let mut chord = Self { ring: identifiers.into_iter().collect(), fingers: Vec::new() };
        let table = |&(id, _): &(u32, _)| {
            std::array::from_fn(|finger| chord.successor(id.wrapping_add(1 << finger)))
        };
        chord.fingers = chord.ring.iter().map(table).collect();
        chord
    }

    /// The server that holds `key`, as one that knows the whole ring would find it.
    pub(super) fn owner(&self, key: u32) -> usize {
        self.ring[self.successor(key)].1
    }

    /// Looks `key` up from the server at `place`. Returns the servers that handle the lookup, and
    /// the owner that the last of them names.
    pub(super) fn look_up(&self, mut place: usize, key: u32) -> (Vec<usize>, usize) {
        let mut visited = Vec::new();
        loop {
            let ((id, server), fingers) = (self.ring[place], &self.fingers[place]);
            visited.push(server);
            let precedes = |&&it: &&usize| {
                (1..key.wrapping_sub(id)).contains(&self.ring[it].0.wrapping_sub(id))
            };
            match fingers.iter().rev().find(precedes) {
                Some(&nearer) => place = nearer,
                None if key == id => return (visited, server),
                None => return (visited, self.ring[fingers[0]].1),
            }
        }
    }

    fn successor(&self, key: u32) -> usize {
        self.ring.partition_point(|&(id, _)| id < key) % self.ring.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fingers_lead_to_the_owner_from_anywhere() {
        let mut random = fastrand::Rng::with_seed(1);
        for servers in [1, 2, 3, 50] {
            let chord = Chord::new(servers, &mut random);
            let near =
                chord.ring.iter().flat_map(|&(id, _)| [id.wrapping_sub(1), id, id.wrapping_add(1)]);
            for key in near.chain([0, u32::MAX]) {
                assert!((0..servers).all(|place| chord.look_up(place, key).1 == chord.owner(key)));
            }
        }
    }
}
