//! The hashes that place records and chunks.

use crate::ids::{BucketId, DedupDomain, Shard};
use crate::limits::SHARD_COUNT;
use serde::{Deserialize, Serialize};
use std::fmt;

/// A place in the hash space. Its high bits pick the partition or negotiating group and its low
/// bits the shard, so every partition spreads over all of a node's cores.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Address(pub u32);

impl Address {
    fn of(hash: &[u8; 32]) -> Self {
        Self(u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]))
    }

    /// The shard that holds this address.
    pub fn shard(self) -> Shard {
        Shard(self.0.to_le_bytes()[0] % SHARD_COUNT)
    }
}

/// The name of a record. Records are ordered by bucket, then by the bytes of the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RecordKey<'a> {
    /// The bucket.
    pub bucket: BucketId,
    /// The key within the bucket.
    pub name: &'a str,
}

impl RecordKey<'_> {
    /// Where the record lives: the start of BLAKE3 over the bucket id and the key.
    pub fn address(&self) -> Address {
        let (bucket, name) = (self.bucket.0.to_le_bytes(), self.name.as_bytes());
        // Setting a hasher up costs as much as hashing a short key.
        let mut joined = [0; 128];
        if let Some(joined) = joined.get_mut(..bucket.len() + name.len()) {
            joined[..bucket.len()].copy_from_slice(&bucket);
            joined[bucket.len()..].copy_from_slice(name);
            return Address::of(blake3::hash(joined).as_bytes());
        }
        let mut hasher = blake3::Hasher::new();
        hasher.update(&bucket).update(name);
        Address::of(hasher.finalize().as_bytes())
    }
}

/// A [`RecordKey`] that owns its name, and is ordered alike.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct OwnedKey {
    /// The bucket.
    pub bucket: BucketId,
    /// The key within the bucket.
    pub name: String,
}

impl OwnedKey {
    /// The key, borrowed.
    pub fn view(&self) -> RecordKey<'_> {
        RecordKey { bucket: self.bucket, name: &self.name }
    }

    /// The least key after this one.
    pub fn successor(mut self) -> Self {
        self.name.push('\0');
        self
    }
}

impl From<RecordKey<'_>> for OwnedKey {
    fn from(key: RecordKey) -> Self {
        Self { bucket: key.bucket, name: key.name.into() }
    }
}

/// A chunk's name: BLAKE3 of its stored bytes, keyed by its deduplication domain.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ChunkId(#[serde(with = "serde_bytes")] pub [u8; 32]);

impl ChunkId {
    /// The id of `bytes` within `domain`.
    pub fn of(domain: DedupDomain, bytes: &[u8]) -> Self {
        let mut key = *b"bidcast chunk id 1 ----/........";
        key[24..].copy_from_slice(&domain.0.to_le_bytes());
        Self(*blake3::keyed_hash(&key, bytes).as_bytes())
    }

    /// Where the chunk lives.
    pub fn address(&self) -> Address {
        Address::of(&self.0)
    }

    /// Its first eight bytes, which are ordered as ids are.
    pub fn place(&self) -> u64 {
        u64::from_be_bytes(std::array::from_fn(|at| self.0[at]))
    }

    /// The least id at `place`.
    pub fn first_at(place: u64) -> Self {
        let mut id = [0; 32];
        id[..8].copy_from_slice(&place.to_be_bytes());
        Self(id)
    }
}

impl fmt::Display for ChunkId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for ChunkId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "ChunkId({})", hex::encode(&self.0[..6]))
    }
}

/// CRC-64/NVME, which guards against accidents where authentication is already given.
pub fn checksum(bytes: &[u8]) -> u64 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_id_depends_on_the_domain() {
        assert_eq!(ChunkId::of(DedupDomain(1), b"x"), ChunkId::of(DedupDomain(1), b"x"));
        assert_ne!(ChunkId::of(DedupDomain(1), b"x"), ChunkId::of(DedupDomain(2), b"x"));
    }

    #[test]
    fn short_and_long_keys_are_hashed_alike() {
        for length in [0, 1, 119, 120, 121, 1024] {
            let name = &"k".repeat(length);
            let hash = blake3::hash(&[&7u64.to_le_bytes(), name.as_bytes()].concat());
            let key = RecordKey { bucket: BucketId(7), name };
            assert_eq!(key.address(), Address::of(hash.as_bytes()));
        }
    }

    #[test]
    fn the_checksum_is_crc64_nvme() {
        assert_eq!(checksum(b"123456789"), 0xae8b_1486_0a79_9888);
    }
}
