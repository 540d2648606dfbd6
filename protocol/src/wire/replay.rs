//! Tells a session's new datagrams from those seen before.

const WORDS: usize = 64;
/// How far behind the newest a datagram may arrive. A session numbers its datagrams to all
/// receivers in one sequence, so this is wide.
const SPAN: u64 = (WORDS as u64 - 1) * 64;

/// A sliding window of sequence numbers, kept as a ring of words.
pub(super) struct ReplayWindow {
    newest: u64,
    seen: [u64; WORDS],
}

impl ReplayWindow {
    pub(super) fn new() -> Self {
        Self { newest: 0, seen: [0; WORDS] }
    }

    /// Notes `sequence`, and says whether it is new.
    pub(super) fn admit(&mut self, sequence: u64) -> bool {
        let index = |word: u64| usize::try_from(word % WORDS as u64).expect("below WORDS");
        if sequence > self.newest {
            let entered = self.newest / 64 + 1..=sequence / 64;
            entered.take(WORDS).for_each(|word| self.seen[index(word)] = 0);
            self.newest = sequence;
        }
        if self.newest - sequence >= SPAN {
            return false;
        }
        let (word, bit) = (&mut self.seen[index(sequence / 64)], 1 << (sequence % 64));
        let is_new = *word & bit == 0;
        *word |= bit;
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn agrees_with_a_set(steps in prop::collection::vec(-70i64..70, 1..400), scale in 1i64..90) {
            let (mut window, mut seen) = (ReplayWindow::new(), std::collections::BTreeSet::new());
            let mut sequence = 0u64;
            for step in steps {
                sequence = sequence.saturating_add_signed(step * scale);
                let recent = seen.last().is_none_or(|&newest| newest < sequence + SPAN);
                prop_assert_eq!(window.admit(sequence), recent && seen.insert(sequence));
            }
        }
    }
}
