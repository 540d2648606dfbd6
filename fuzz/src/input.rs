//! Reads a fuzzer's bytes as steps, and changes encoded values as those say.

use bidcast_protocol::codec;
use serde::{Deserialize, Serialize};

/// The packed values in `bytes`. What doesn't decode is skipped, so one bad step spares the rest.
pub fn steps<'a, T: Deserialize<'a>>(mut bytes: &'a [u8]) -> impl Iterator<Item = T> {
    std::iter::from_fn(move || {
        loop {
            if let Ok((step, rest)) = codec::take("step", bytes) {
                bytes = rest;
                return Some(step);
            }
            bytes = bytes.get(1..)?;
        }
    })
}

pub fn encoded(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    codec::append(value, &mut bytes);
    bytes
}

/// One change to encoded bytes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Edit {
    /// The place, modulo the length.
    at: [u8; 2],
    how: u8,
    value: u8,
}

impl Edit {
    /// An edit that favours the start, where the fields of a long message are.
    pub fn random(random: &mut fastrand::Rng) -> Self {
        let bits = random.u8(4..12);
        let at = random.u16(..1 << bits).to_le_bytes();
        Self { at, how: random.u8(..), value: random.u8(..) }
    }

    pub fn apply(self, bytes: &mut Vec<u8>) {
        let Some(at) = usize::from(u16::from_le_bytes(self.at)).checked_rem(bytes.len()) else {
            return bytes.push(self.value);
        };
        let rest = &bytes[at..];
        let (number, after) = codec::take::<u64>("number", rest).unwrap_or((0, &rest[1..]));
        let number_bytes = rest.len() - after.len();
        let step = i64::from(self.value % 8) - 4;
        let (removed, inserted) = match self.how % 12 {
            0 => (1, vec![self.value]),
            1 => (number_bytes, vec![self.value % 8]),
            2 | 3 => (number_bytes, encoded(&number.wrapping_add_signed(step))),
            4 | 5 => (number_bytes, encoded(&self.near_power_of_two())),
            6 => (number_bytes, encoded(&(u64::MAX >> [0, 32, 48][usize::from(self.value % 3)]))),
            7 => (4, self.near_power_of_two().to_le_bytes()[..4].into()),
            8 => (8, self.near_power_of_two().to_le_bytes().into()),
            9 => (usize::from(self.value), Vec::new()),
            10 => (0, rest[..rest.len().min(self.value.into())].into()),
            _ => (0, vec![b'a'; 1 << (self.value % 17)]),
        };
        let old_length = bytes.len();
        bytes.splice(at..old_length.min(at + removed), inserted);
        mend_lengths(bytes, at, old_length);
    }

    /// From 2 below to 1 above any power of two up to 2^63, wrapping.
    fn near_power_of_two(self) -> u64 {
        (1u64 << (self.value / 4)).wrapping_add_signed(i64::from(self.value % 4) - 2)
    }
}

/// Corrects each number before `at` that counted the bytes from itself to the end, since that is
/// how one encoded value lies within another.
fn mend_lengths(bytes: &mut Vec<u8>, at: usize, old_length: usize) {
    if bytes.len() == old_length {
        return;
    }
    for start in (0..at.min(256)).rev() {
        let Ok((count, after)) = codec::take::<usize>("length", &bytes[start..at]) else {
            continue;
        };
        let end = at - after.len();
        if count == old_length - end && (start == 0 || bytes[start - 1] < 0x80) {
            let length = encoded(&(bytes.len() - end));
            bytes.splice(start..end, length);
            if bytes.len() < at {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_that_grows_within_nested_bytes_leaves_them_readable() {
        let mut bytes = encoded(&(9u8, encoded(&(7u8, 2u64))));
        Edit { at: [3, 0], how: 6, value: 0 }.apply(&mut bytes);
        assert_eq!(bytes, encoded(&(9u8, encoded(&(7u8, u64::MAX)))));
    }
}
