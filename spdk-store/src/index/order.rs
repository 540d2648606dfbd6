//! A sorted sequence of handles whose keys live elsewhere.
//!
//! `BTreeSet` can't compare through an arena, and with the keys inside it would take more than
//! the whole budget of memory for a record. Fetching a key costs a cache miss, so each handle
//! carries a hint of its key that settles most comparisons.

use crate::format::narrow;

const LEAF_ITEMS_MAX: usize = 512;
/// A leaf grows by this many items at a time, so that little of its memory is idle.
const GROWTH_ITEMS: usize = 64;
/// The items in a line of the processor's cache.
const LINE_ITEMS: usize = 8;
/// An item is a hint of three bytes above a handle, which leaves a shard a TiB of memory.
pub const HANDLE_BITS: u32 = 40;

/// Where the keys are.
pub trait Keys {
    fn key(&self, handle: usize) -> &[u8];
}

/// The keys from `lower` up to the next leaf's.
#[derive(Default)]
struct Leaf {
    lower: Box<[u8]>,
    /// The length of the start that all keys in that range share. Hints follow it.
    shared_bytes: usize,
    items: Vec<u64>,
}

pub fn handle_of(item: u64) -> usize {
    narrow(item & ((1 << HANDLE_BITS) - 1))
}

/// The first 24 bytes of a key, padded with zeros, as numbers that sort as they do.
type Start = [u64; 3];

fn start_of(key: &[u8]) -> Start {
    let mut bytes = [[0; 8]; 3];
    let length = key.len().min(size_of::<Start>());
    bytes.as_flattened_mut()[..length].copy_from_slice(&key[..length]);
    bytes.map(u64::from_be_bytes)
}

impl Leaf {
    fn hint(&self, key: &[u8]) -> u64 {
        let byte = |index| u64::from(*key.get(self.shared_bytes + index).unwrap_or(&0));
        byte(0) << 16 | byte(1) << 8 | byte(2)
    }

    fn item(&self, keys: &impl Keys, handle: usize) -> u64 {
        self.hint(keys.key(handle)) << HANDLE_BITS | handle as u64
    }

    /// The number of items before `key`.
    fn find(&self, keys: &impl Keys, key: &[u8]) -> usize {
        let hint = self.hint(key);
        // Unlike the steps of a binary search, these loads wait for memory together.
        let lines = self.items.iter().step_by(LINE_ITEMS);
        let before = lines.filter(|&&item| item >> HANDLE_BITS < hint).count();
        let start = before.saturating_sub(1) * LINE_ITEMS;
        let is_before = |&item: &u64| {
            (item >> HANDLE_BITS)
                .cmp(&hint)
                .then_with(|| keys.key(handle_of(item)).cmp(key))
                .is_lt()
        };
        // Keys that count up all land in the last leaf, where the hints tell nothing apart.
        if self.shared_bytes == 0 && self.items.last().is_some_and(is_before) {
            return self.items.len();
        }
        start + self.items[start..].partition_point(is_before)
    }

    fn make_room(&mut self) {
        if self.items.len() == self.items.capacity() {
            self.items.reserve_exact(GROWTH_ITEMS);
        }
    }

    /// Notes that its range now ends at `upper`.
    fn end_at(&mut self, keys: &impl Keys, upper: &[u8]) {
        let shared_bytes = self.lower.iter().zip(upper).take_while(|(a, b)| a == b).count();
        if std::mem::replace(&mut self.shared_bytes, shared_bytes) != shared_bytes {
            for index in 0..self.items.len() {
                self.items[index] = self.item(keys, handle_of(self.items[index]));
            }
        }
    }
}

pub struct Order {
    /// The first starts at the empty key.
    leaves: Vec<Leaf>,
    /// The start of each leaf's `lower`, close together, to find a leaf with few cache misses.
    starts: Vec<Start>,
}

impl Order {
    pub fn new() -> Self {
        Self { leaves: vec![Leaf::default()], starts: vec![start_of(&[])] }
    }

    /// Adds a handle whose key is new.
    pub fn insert(&mut self, keys: &impl Keys, handle: usize) {
        let key = keys.key(handle);
        let index = self.leaf_of(key);
        let leaf = &mut self.leaves[index];
        leaf.make_room();
        leaf.items.insert(leaf.find(keys, key), leaf.item(keys, handle));
        if leaf.items.len() >= LEAF_ITEMS_MAX {
            self.split(keys, index, LEAF_ITEMS_MAX / 2);
        }
    }

    /// Adds a handle whose key follows all others.
    pub fn push(&mut self, keys: &impl Keys, handle: usize) {
        let index = self.leaves.len() - 1;
        let leaf = &mut self.leaves[index];
        leaf.make_room();
        leaf.items.push(leaf.item(keys, handle));
        // Leaves are left with different amounts of room, lest they all split at the same time.
        let kept = LEAF_ITEMS_MAX / 2 + index * 37 % (LEAF_ITEMS_MAX / 2 - 1);
        if leaf.items.len() > kept {
            self.split(keys, index, kept);
        }
    }

    /// Takes a handle out, if it is in. Its key must still be there.
    pub fn remove(&mut self, keys: &impl Keys, handle: usize) {
        let key = keys.key(handle);
        let index = self.leaf_of(key);
        let leaf = &mut self.leaves[index];
        let at = leaf.find(keys, key);
        if leaf.items.get(at).is_none_or(|&item| handle_of(item) != handle) {
            return;
        }
        leaf.items.remove(at);
        if leaf.items.capacity() - leaf.items.len() >= 2 * GROWTH_ITEMS {
            leaf.items.shrink_to(leaf.items.len().next_multiple_of(GROWTH_ITEMS));
        }
        if leaf.items.is_empty() && index > 0 {
            self.leaves.remove(index);
            self.starts.remove(index);
            let (before, after) = self.leaves.split_at_mut(index);
            before[index - 1].end_at(keys, after.first().map_or(&[], |next| &next.lower));
        }
    }

    /// The handles from `key` on.
    pub fn iter_from<K: Keys>(
        &self,
        keys: &K,
        key: &[u8],
    ) -> impl Iterator<Item = usize> + use<'_, K> {
        let leaves = &self.leaves[self.leaf_of(key)..];
        let items = leaves.iter().flat_map(|leaf| &leaf.items).skip(leaves[0].find(keys, key));
        items.copied().map(handle_of)
    }

    fn leaf_of(&self, key: &[u8]) -> usize {
        let start = start_of(key);
        let end = self.starts.partition_point(|it| *it <= start);
        if self.starts[end - 1] < start {
            return end - 1;
        }
        let first = self.starts[..end].partition_point(|it| *it < start);
        first + self.leaves[first..end].partition_point(|leaf| *leaf.lower <= *key) - 1
    }

    fn split(&mut self, keys: &impl Keys, index: usize, kept: usize) {
        let leaf = &mut self.leaves[index];
        let items = leaf.items.split_off(kept);
        leaf.items.shrink_to(kept.next_multiple_of(GROWTH_ITEMS));
        let lower = keys.key(handle_of(items[0])).into();
        let mut upper_half = Leaf { lower, shared_bytes: leaf.shared_bytes, items };
        leaf.end_at(keys, &upper_half.lower);
        if let Some(next) = self.leaves.get(index + 1) {
            upper_half.end_at(keys, &next.lower);
        }
        self.starts.insert(index + 1, start_of(&upper_half.lower));
        self.leaves.insert(index + 1, upper_half);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeMap;

    impl Keys for Vec<Vec<u8>> {
        fn key(&self, handle: usize) -> &[u8] {
            &self[handle]
        }
    }

    #[test]
    fn it_agrees_with_a_tree_on_keys_with_long_shared_starts_and_zeros() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut random_key = || -> Vec<u8> {
            (0..random.usize(..40)).map(|_| [1, 255, 0][random.usize(..24).min(2)]).collect()
        };
        let (mut order, mut tree, mut keys) = (Order::new(), BTreeMap::new(), Vec::new());
        (0..3000).for_each(|_| _ = tree.insert(random_key(), 0));
        for (key, handle) in &mut tree {
            *handle = keys.len();
            keys.push(key.clone());
            order.push(&keys, *handle);
        }
        for _ in 0..30_000 {
            let key = random_key();
            let expected = tree.range(key.clone()..).map(|(_, &handle)| handle);
            assert!(order.iter_from(&keys, &key).take(3).eq(expected.take(3)));
            tree.entry(key.clone()).or_insert_with(|| {
                keys.push(key);
                order.insert(&keys, keys.len() - 1);
                keys.len() - 1
            });
        }
        assert!(order.leaves.len() > 10 && order.iter_from(&keys, &[]).eq(tree.values().copied()));
        while !tree.is_empty() {
            let key = random_key();
            let run: Vec<_> = tree.range(key..).chain(&tree).map(|(_, &it)| it).take(700).collect();
            for handle in run {
                order.remove(&keys, handle);
                tree.remove(&keys[handle]);
            }
            for key in (0..100).map(|_| random_key()) {
                let expected = tree.range(key.clone()..).map(|(_, &handle)| handle);
                assert!(order.iter_from(&keys, &key).take(3).eq(expected.take(3)));
            }
        }
        assert_eq!(order.leaves.len(), 1);
    }
}
