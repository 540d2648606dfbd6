//! A real store's image, changed within its checksums, and then opened, read, written and checked.
//!
//! An input's first byte picks the image and the cores that open it. The rest is mutations.

mod image;
mod structure;
mod workout;

use crate::input::{Edit, steps};
use crate::{Reach, Target};
use bidcast_protocol::record::pack;
use image::{BLOCK_BYTES, IMAGES, Image, Volume};
use serde::{Deserialize, Serialize};
use structure::Structure;

/// The target.
pub const TARGET: Target = Target { name: "device", seeds, exercise };

const MUTATIONS_MAX: usize = 32;

/// A structure and one of its pieces, each modulo their number.
type Pick = (u8, u8);

/// Blocks are named by their place among those that the image has written, modulo their number.
#[derive(Clone, Copy, Serialize, Deserialize)]
enum Mutation {
    Edit(Pick, Edit),
    /// Inserts a copy of a piece before another, such as an item of one batch into another.
    Insert(Pick, Pick),
    Remove(Pick),
    /// Leaves the second copy of a structure as it was.
    Spare(u8),
    /// Changes a byte of a block after the checksums are made, as do the two below.
    Flip(u8, u16, u8),
    Zero(u8),
    Misdirect(u8, u8),
}

fn exercise(input: &[u8], reach: &mut Reach) {
    let Some((&shape, input)) = input.split_first() else { return };
    let image = &*IMAGES[usize::from(shape % 8) % IMAGES.len()];
    let mutations: Vec<Mutation> = steps(input).take(MUTATIONS_MAX).collect();
    let volume = image.restore();
    let mut structures = image.structures.clone();
    mutations.iter().for_each(|mutation| mutation.reshape(&mut structures));
    structure::write_changes(&volume, &image.structures, &mut structures);
    mutations.iter().for_each(|mutation| mutation.damage(image, &volume));
    let cores = if shape & 8 == 0 { image.cores } else { 3 - image.cores };
    workout::run(&volume, cores, reach);
}

impl Mutation {
    fn reshape(self, structures: &mut [Structure]) {
        let find = |(structure, piece): Pick| {
            let index = usize::from(structure) % structures.len();
            (index, usize::from(piece) % structures[index].pieces.len())
        };
        match self {
            Self::Edit(pick, edit) => {
                let (index, piece) = find(pick);
                edit.apply(&mut structures[index].pieces[piece]);
            }
            Self::Insert(from, to) => {
                let (from, to) = (find(from), find(to));
                let piece = structures[from.0].pieces[from.1].clone();
                structures[to.0].pieces.insert(to.1.max(1), piece);
            }
            Self::Remove(pick) => {
                if let (index, piece @ 1..) = find(pick) {
                    structures[index].pieces.remove(piece);
                }
            }
            Self::Spare(structure) => structures[find((structure, 0)).0].offsets.truncate(1),
            Self::Flip(..) | Self::Zero(_) | Self::Misdirect(..) => {}
        }
    }

    fn damage(self, image: &Image, volume: &Volume) {
        let offset = |block: u8| image.blocks[usize::from(block) % image.blocks.len()].0;
        match self {
            Self::Flip(block, at, bits) => {
                let offset = offset(block) + u64::from(at) % BLOCK_BYTES as u64;
                volume.poke(offset, &[volume.peek(offset, 1)[0] ^ bits]);
            }
            Self::Zero(block) => volume.poke(offset(block), &[0; BLOCK_BYTES]),
            Self::Misdirect(from, to) => {
                volume.poke(offset(to), &volume.peek(offset(from), BLOCK_BYTES));
            }
            Self::Edit(..) | Self::Insert(..) | Self::Remove(_) | Self::Spare(_) => {}
        }
    }
}

/// Each image as it is, with an edit in each of its structures, and with each other mutation.
fn seeds() -> Vec<Vec<u8>> {
    let (mut seeds, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
    for (image, shape) in IMAGES.iter().zip(0..) {
        seeds.extend([vec![shape], vec![shape | 8]]);
        let structures = (0..=u8::MAX).take(image.structures.len().min(24));
        let edit = |structure| Mutation::Edit((structure, 1), Edit::random(&mut random));
        let mut mutations: Vec<_> = structures.map(edit).collect();
        mutations.extend((0..12).map(|_| Mutation::Flip(random.u8(..), random.u16(..200), 1)));
        mutations.extend([
            Mutation::Insert((4, 1), (5, 1)),
            Mutation::Remove((5, 1)),
            Mutation::Spare(0),
            Mutation::Zero(1),
            Mutation::Misdirect(7, 8),
        ]);
        seeds.extend(mutations.into_iter().map(|it| [vec![shape], pack([it])].concat()));
    }
    seeds
}
