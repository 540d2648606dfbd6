//! The values that messages and stores carry: records, entries, manifests, maps and Raft's state.
//!
//! An input's first byte picks one of them. The rest is its bytes, in pieces if it has several.

mod maps;
mod objects;
mod raft;

pub(crate) use maps::use_map;

use crate::{Reach, Target};

/// The target.
pub const TARGET: Target = Target { name: "manifest", seeds, exercise };

/// Stands between pieces. Unlike a length before each, it survives a fuzzer's insertions.
const SEPARATOR: &[u8] = b"|~|";

type Pieces = Vec<Vec<u8>>;

struct Subject {
    exercise: fn(&[&[u8]], &mut Reach) -> Option<()>,
    seeds: fn() -> Vec<Pieces>,
}

const SUBJECTS: [Subject; 6] = [
    Subject { exercise: objects::record, seeds: objects::record_seeds },
    Subject { exercise: objects::entry, seeds: objects::entry_seeds },
    Subject { exercise: objects::manifest, seeds: objects::manifest_seeds },
    Subject { exercise: maps::map, seeds: maps::map_seeds },
    Subject { exercise: maps::roster, seeds: maps::roster_seeds },
    Subject { exercise: raft::restore, seeds: raft::seeds },
];

fn exercise(input: &[u8], reach: &mut Reach) {
    let Some((&subject, mut rest)) = input.split_first() else { return };
    let mut pieces = Vec::new();
    while let Some(at) = rest.windows(SEPARATOR.len()).position(|it| it == SEPARATOR) {
        pieces.push(&rest[..at]);
        rest = &rest[at + SEPARATOR.len()..];
    }
    pieces.push(rest);
    (SUBJECTS[usize::from(subject) % SUBJECTS.len()].exercise)(&pieces, reach);
}

fn seeds() -> Vec<Vec<u8>> {
    let seeds = |(subject, number): (&Subject, u8)| {
        let seed = move |pieces: Pieces| [vec![number], pieces.join(SEPARATOR)].concat();
        (subject.seeds)().into_iter().map(seed)
    };
    SUBJECTS.iter().zip(0..).flat_map(seeds).collect()
}
