//! A sorted sequence of handles whose keys live elsewhere.
//!
//! `BTreeSet` can't compare through an arena, and with the keys inside it would take more than
//! the whole budget of memory for a record.

const LEAF_HANDLES_MAX: usize = 512;

/// Sorted leaves, none of them empty. Callers find a place by telling which handles precede it.
#[derive(Default)]
pub struct Order {
    leaves: Vec<Vec<usize>>,
}

impl Order {
    pub fn insert(&mut self, handle: usize, precedes: impl Fn(usize) -> bool) {
        let (index, within) = self.find(precedes);
        if self.leaves.is_empty() {
            self.leaves.push(Vec::new());
        }
        let leaf = &mut self.leaves[index];
        leaf.insert(within, handle);
        if leaf.len() == LEAF_HANDLES_MAX {
            let mut upper = Vec::with_capacity(LEAF_HANDLES_MAX);
            upper.extend(leaf.drain(LEAF_HANDLES_MAX / 2..));
            self.leaves.insert(index + 1, upper);
        }
    }

    /// The handles from the first that doesn't precede the place.
    pub fn iter_from(&self, precedes: impl Fn(usize) -> bool) -> impl Iterator<Item = usize> {
        let (index, within) = self.find(precedes);
        self.leaves[index..].iter().flatten().skip(within).copied()
    }

    fn find(&self, precedes: impl Fn(usize) -> bool) -> (usize, usize) {
        let index = self.leaves.partition_point(|leaf| precedes(leaf[0])).saturating_sub(1);
        let within = self.leaves.get(index).map(|leaf| leaf.partition_point(|&it| precedes(it)));
        (index, within.unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stays_sorted_across_splits() {
        let mut handles: Vec<usize> = (0..5000).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut handles);
        let mut order = Order::default();
        assert_eq!(order.iter_from(|_| false).next(), None);
        handles.iter().for_each(|&handle| order.insert(handle, |other| other < handle));
        for from in (0..=5000).step_by(50) {
            assert!(order.iter_from(|other| other < from).eq(from..5000));
        }
    }
}
