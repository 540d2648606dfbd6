//! The bytes of the objects: cheap to make and to check, and no two chunks alike.

use bidcast_client::Bytes;
use bidcast_protocol::limits::CHUNK_BYTES_MIN;

/// An object is stamped at this distance, so every chunk has a stamp.
const STAMP_EVERY: usize = CHUNK_BYTES_MIN as usize;
const STAMP_BYTES: usize = 16;

/// Random bytes. An object is these, stamped with its number and that of the write.
pub struct Content(Vec<u8>);

impl Content {
    pub fn new(size: usize, seed: u64) -> Self {
        let mut pattern = vec![0; size];
        fastrand::Rng::with_seed(seed).fill(&mut pattern);
        Self(pattern)
    }

    /// It takes the memory of `used`, an earlier result, if nothing else holds that.
    pub fn make(&self, number: u64, write: u64, used: Option<Bytes>) -> Bytes {
        let reused = used.and_then(|it| it.try_into_mut().ok());
        let mut bytes = reused.unwrap_or_else(|| self.0[..].into());
        let stamp = [number, write].map(u64::to_le_bytes);
        for (piece, original) in bytes.chunks_mut(STAMP_EVERY).zip(self.0.chunks(STAMP_EVERY)) {
            for ((byte, original), digit) in
                piece.iter_mut().zip(original).zip(stamp.as_flattened())
            {
                *byte = original ^ digit;
            }
        }
        bytes.freeze()
    }

    /// Whether `bytes` are all of one write of object `number`.
    pub fn matches(&self, number: u64, bytes: &[u8]) -> bool {
        let mut stamp = [0; STAMP_BYTES];
        stamp.iter_mut().zip(bytes.iter().zip(&self.0)).for_each(|(digit, (a, b))| *digit = a ^ b);
        stamp[..8].copy_from_slice(&number.to_le_bytes());
        let matches = |(piece, original): (&[u8], &[u8])| {
            piece.iter().zip(original).zip(stamp).all(|((a, b), digit)| a ^ b == digit)
                && piece.get(STAMP_BYTES..) == original.get(STAMP_BYTES..)
        };
        bytes.len() == self.0.len()
            && bytes.chunks(STAMP_EVERY).zip(self.0.chunks(STAMP_EVERY)).all(matches)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_object_a_changed_byte_and_a_mix_of_two_writes_are_noticed() {
        let content = Content::new(2 * STAMP_EVERY + 5, 1);
        let first = content.make(7, 1, None);
        let second = content.make(7, 2, Some(content.make(9, 9, None)));
        assert!(content.matches(7, &first) && content.matches(7, &second));
        assert!(!content.matches(8, &first) && !content.matches(7, &first[1..]));
        assert_ne!(first[STAMP_EVERY..], second[STAMP_EVERY..]);
        assert!(!content.matches(7, &[&first[..STAMP_EVERY], &second[STAMP_EVERY..]].concat()));
        for at in [0, 9, 100, STAMP_EVERY, first.len() - 1] {
            let mut changed = first.to_vec();
            changed[at] ^= 1;
            assert!(!content.matches(7, &changed), "{at}");
        }
    }

    #[test]
    fn objects_shorter_than_a_stamp_match_themselves() {
        for content in [0, 3, 12].map(|size| Content::new(size, 1)) {
            assert!(content.matches(7, &content.make(7, 300, None)));
        }
    }
}
