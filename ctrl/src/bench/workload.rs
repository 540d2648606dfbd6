//! Which operation comes next, and on which object.

use anyhow::{Result, anyhow};
use clap::ValueEnum;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::Zipf;

/// YCSB's skew, and its longest scan.
const ZIPFIAN_EXPONENT: f64 = 0.99;
const SCAN_MAX: u16 = 100;
/// A prime above any count of objects. Multiplying by it scatters the popular ones over the keys.
const SCATTER: u64 = 2_654_435_761;

#[derive(Clone, Copy, ValueEnum)]
pub enum Ycsb {
    /// Half reads, half updates
    A,
    /// 95% reads, 5% updates
    B,
    /// Reads
    C,
    /// 95% reads of the latest objects, 5% inserts
    D,
    /// 95% scans of up to 100 objects, 5% inserts
    E,
    /// Half reads, half reads that are followed by an update
    F,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Keys {
    /// All equally often
    Uniform,
    /// A few far more often than the rest
    Zipfian,
    /// Likewise, and those are the newest
    Latest,
}

/// An operation, with the number of its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Read(u64),
    Update(u64),
    Insert(u64),
    /// Lists and reads so many objects.
    Scan(u64, u16),
    Modify(u64),
}

impl Step {
    pub fn kind(self) -> &'static str {
        match self {
            Self::Read(_) => "read",
            Self::Update(_) => "update",
            Self::Insert(_) => "insert",
            Self::Scan(..) => "scan",
            Self::Modify(_) => "read-modify-write",
        }
    }
}

/// The percentages of reads, updates, scans and read-modify-writes. The rest are inserts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Mix([u8; 4]);

impl Mix {
    pub const INSERTS: Self = Self([0; 4]);
    pub const READS: Self = Self([100, 0, 0, 0]);
}

impl Ycsb {
    pub fn mix(self) -> (Mix, Keys) {
        match self {
            Self::A => (Mix([50, 50, 0, 0]), Keys::Zipfian),
            Self::B => (Mix([95, 5, 0, 0]), Keys::Zipfian),
            Self::C => (Mix::READS, Keys::Zipfian),
            Self::D => (Mix([95, 0, 0, 0]), Keys::Latest),
            Self::E => (Mix([0, 0, 95, 0]), Keys::Zipfian),
            Self::F => (Mix([50, 0, 0, 50]), Keys::Zipfian),
        }
    }
}

pub struct Workload {
    mix: Mix,
    keys: Keys,
    /// The objects that were stored first.
    loaded: u64,
    next_insert: u64,
    ranks: Zipf<f64>,
    random: SmallRng,
}

impl Workload {
    pub fn new(mix: Mix, keys: Keys, loaded: u64, seed: u64) -> Result<Self> {
        let ranks =
            Zipf::new(loaded.max(1) as f64, ZIPFIAN_EXPONENT).map_err(|it| anyhow!("{it}"))?;
        Ok(Self {
            mix,
            keys,
            loaded,
            next_insert: loaded,
            ranks,
            random: SmallRng::seed_from_u64(seed),
        })
    }

    /// All objects below `stored` are there to be read.
    pub fn next(&mut self, stored: u64) -> Step {
        let (dice, mut sum) = (self.random.random_range(0..100), 0);
        let kind = self.mix.0.iter().position(|percent| {
            sum += percent;
            dice < sum
        });
        match kind {
            Some(0) => Step::Read(self.pick(stored)),
            Some(1) => Step::Update(self.pick(stored)),
            Some(2) => Step::Scan(self.pick(stored), self.random.random_range(1..=SCAN_MAX)),
            Some(_) => Step::Modify(self.pick(stored)),
            None => {
                self.next_insert += 1;
                Step::Insert(self.next_insert - 1)
            }
        }
    }

    fn pick(&mut self, stored: u64) -> u64 {
        #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "a whole rank")]
        let mut rank = || self.random.sample(self.ranks) as u64;
        match self.keys {
            Keys::Zipfian => rank() * SCATTER % self.loaded,
            Keys::Latest => stored.saturating_sub(rank()),
            Keys::Uniform => self.random.random_range(0..stored),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeMap;

    /// How often each `key` comes up in 100,000 steps over 1,000 objects, in percent.
    fn shares<K: Ord>((mix, keys): (Mix, Keys), key: impl Fn(Step) -> K) -> BTreeMap<K, f64> {
        let (mut workload, mut shares) =
            (Workload::new(mix, keys, 1000, 1).unwrap(), BTreeMap::new());
        (0..100_000).for_each(|_| *shares.entry(key(workload.next(1000))).or_default() += 0.001);
        shares
    }

    #[test]
    fn each_workload_has_its_mix() {
        let expected = [
            "50 read, 50 update",
            "95 read, 5 update",
            "100 read",
            "5 insert, 95 read",
            "5 insert, 95 scan",
            "50 read, 50 read-modify-write",
        ];
        for (workload, expected) in Ycsb::value_variants().iter().zip(expected) {
            let shares = shares(workload.mix(), Step::kind);
            let words: Vec<_> =
                shares.iter().map(|(kind, share)| format!("{share:.0} {kind}")).collect();
            assert_eq!(words.join(", "), expected);
        }
    }

    #[test]
    fn the_most_popular_object_has_the_share_that_zipf_gives_it() {
        let top = |keys| {
            let shares = shares((Mix::READS, keys), |step| format!("{step:?}"));
            assert!(shares.len() > 990);
            shares.into_iter().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap()
        };
        let expected = 100.0 / (1..=1000).map(|rank| f64::from(rank).powf(-0.99)).sum::<f64>();
        assert!((top(Keys::Zipfian).1 - expected).abs() < 0.5 && top(Keys::Uniform).1 < 0.2);
        assert_eq!(top(Keys::Latest).0, "Read(999)");
    }
}
