//! The flow cache: what a table answered for a key, found with one probe.
//!
//! An entry holds only the bits that its table's rules look at, so flows that differ elsewhere
//! share it. It also holds the table's version, so a change of rules empties nothing and
//! revalidates nothing: old entries just stop matching.

use super::RuleId;
use crate::switch::frame::{Key, Mask, WORDS};

/// A table's version, the answer, and the words of the key.
type Entry = [u64; 2 + WORDS];

pub struct Cache {
    /// Pairs of entries, the newer first.
    entries: Vec<Entry>,
    pub hits: u64,
    pub misses: u64,
}

impl Cache {
    pub fn new(entries: usize) -> Self {
        let entries = vec![[0; _]; entries.max(2).next_power_of_two()];
        Self { entries, hits: 0, misses: 0 }
    }

    /// The likely answer for a key with this hash, which may be out of date or another key's.
    #[inline]
    pub fn guess(&self, hash: u64) -> Option<RuleId> {
        self.entries[self.pair_at(hash)][1].checked_sub(1)?.try_into().ok()
    }

    #[inline]
    fn pair_at(&self, hash: u64) -> usize {
        usize::try_from(hash & (self.entries.len() as u64 - 2)).unwrap_or(0)
    }

    /// The answer of the table with this `version`, which is not 0, from the cache or `search`.
    #[inline]
    pub fn find(
        &mut self,
        version: u64,
        relevant: &Mask,
        key: &Key,
        search: impl FnOnce() -> Option<RuleId>,
    ) -> Option<RuleId> {
        let at = self.pair_at(relevant.hash(version, key));
        let pair = &mut self.entries[at..][..2];
        for [stamp, answer, words @ ..] in &*pair {
            if *stamp == version && relevant.apply(key).zip(words).all(|(ours, &its)| ours == its) {
                self.hits += 1;
                return answer.checked_sub(1).and_then(|id| id.try_into().ok());
            }
        }
        self.misses += 1;
        let found = search();
        pair[1] = pair[0];
        let [stamp, answer, words @ ..] = &mut pair[0];
        (*stamp, *answer) = (version, found.map_or(0, |id| id as u64 + 1));
        words.iter_mut().zip(relevant.apply(key)).for_each(|(its, ours)| *its = ours);
        found
    }
}
