//! The Internet checksum (RFC 1071).

use std::net::Ipv4Addr;

/// A running ones' complement sum.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Sum(u64);

impl Sum {
    /// The sum of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self::default().and(bytes)
    }

    /// The sum of the pseudo-header that UDP and TCP checksums cover.
    pub fn pseudo_header(
        source: Ipv4Addr,
        destination: Ipv4Addr,
        protocol: u8,
        bytes: u16,
    ) -> Self {
        let addresses = u64::from(source.to_bits()) + u64::from(destination.to_bits());
        Self(addresses + u64::from(protocol) + u64::from(bytes))
    }

    /// Adds `bytes`. Only the last piece of a message may have an odd length.
    pub fn and(self, bytes: &[u8]) -> Self {
        let (words, tail) = bytes.as_chunks::<4>();
        let mut last = [0; 4];
        last[..tail.len()].copy_from_slice(tail);
        let value = |word: &[u8; 4]| u64::from(u32::from_be_bytes(*word));
        Self(self.0 + words.iter().map(value).sum::<u64>() + value(&last))
    }

    /// The sum in 16 bits, not complemented: what a NIC expects as the seed of an offload.
    pub fn fold(self) -> u16 {
        let mut sum = self.0;
        loop {
            match u16::try_from(sum) {
                Ok(folded) => return folded,
                Err(_) => sum = (sum & 0xffff) + (sum >> 16),
            }
        }
    }

    /// The value of the checksum field, if that field was summed as zero.
    pub fn finish(self) -> u16 {
        !self.fold()
    }

    /// Whether the summed bytes, checksum field included, are intact.
    pub fn is_valid(self) -> bool {
        self.finish() == 0
    }
}
