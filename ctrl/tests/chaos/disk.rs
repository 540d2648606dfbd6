//! Damage to a store's file.

use fastrand::Rng;
use rustix::fs::{SeekFrom, seek};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

const BLOCK_BYTES: usize = 4096;
/// Most written blocks of a young store are the zeros ahead of its log.
const TRIES_PER_FLIP: usize = 50;

/// Flips up to `count` bytes of a store that nothing writes to now, anywhere but in its holes and
/// zeros. Returns how many.
pub fn flip_bytes(path: &Path, count: usize, mut random: Rng) -> u64 {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let (mut blocks, mut end) = (Vec::new(), 0);
    while let Ok(start) = seek(&file, SeekFrom::Data(end)) {
        end = seek(&file, SeekFrom::Hole(start)).unwrap();
        blocks.extend((start..end).step_by(BLOCK_BYTES));
    }
    let flip = |_| {
        let (offset, mut byte) = (random.choice(&blocks)? + random.u64(..BLOCK_BYTES as u64), [0]);
        file.read_exact_at(&mut byte, offset).unwrap();
        (byte != [0]).then(|| file.write_all_at(&[!byte[0]], offset).unwrap())
    };
    let flipped = (0..count * TRIES_PER_FLIP).filter_map(flip).take(count).count();
    file.sync_all().unwrap();
    flipped as u64
}
