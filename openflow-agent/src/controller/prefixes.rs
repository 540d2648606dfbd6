//! Turns ranges of addresses into the fewest prefixes, for a table in which the longest match wins.

use ipnet::Ipv4Net;
use std::net::Ipv4Addr;

/// The first and the last of some consecutive addresses.
pub(super) type Range = (Ipv4Addr, Ipv4Addr);

/// A block of addresses, halved until each part has one value or none.
struct Block<'a, V> {
    net: Ipv4Net,
    /// The values, in order, that would leave the fewest exceptions inside it. None will do for a
    /// block with a gap.
    best: Vec<&'a V>,
    halves: Vec<Self>,
}

/// The fewest prefixes that give each address of `ranges` its value, and hold no other address.
/// The ranges must be in order and apart. A prefix comes after all that lie inside it, so a table
/// that is cut short has gaps, but no wrong answer. An address that no prefix holds is taken to
/// have the value `otherwise`, which therefore needs a prefix only inside that of another.
pub(super) fn aggregate<V: Ord + Clone>(
    ranges: impl IntoIterator<Item = (Range, V)>,
    otherwise: Option<&V>,
) -> Vec<(Ipv4Net, V)> {
    let mut runs: Vec<(Range, V)> = Vec::new();
    for ((first, last), value) in ranges {
        match runs.last_mut() {
            Some(((_, end), known))
                if *known == value && end.to_bits().checked_add(1) == Some(first.to_bits()) =>
            {
                *end = last;
            }
            _ => runs.push(((first, last), value)),
        }
    }
    let mut prefixes = Vec::new();
    Block::new(Ipv4Net::default(), &runs).list(otherwise, &mut prefixes);
    prefixes
}

impl<'a, V: Ord + Clone> Block<'a, V> {
    fn new(net: Ipv4Net, runs: &'a [(Range, V)]) -> Self {
        let start = runs.partition_point(|((_, last), _)| *last < net.network());
        let end = runs.partition_point(|((first, _), _)| *first <= net.broadcast());
        let runs = runs.get(start..end).unwrap_or_default();
        let halves: Vec<_> = match runs {
            [] => Vec::new(),
            [((first, last), value)] if *first <= net.network() && net.broadcast() <= *last => {
                return Self { net, best: vec![value], halves: Vec::new() };
            }
            _ => {
                let halves = net.subnets(net.prefix_len() + 1).into_iter().flatten();
                halves.map(|half| Self::new(half, runs)).collect()
            }
        };
        let mut best = Vec::new();
        if let [low, high] = &halves[..]
            && !low.best.is_empty()
            && !high.best.is_empty()
        {
            best.extend(low.best.iter().filter(|it| high.best.binary_search(it).is_ok()));
            if best.is_empty() {
                best = [&low.best[..], &high.best].concat();
                best.sort_unstable();
            }
        }
        Self { net, best, halves }
    }

    /// Lists its prefixes, given the value of the nearest one `around` it.
    fn list(&self, around: Option<&'a V>, prefixes: &mut Vec<(Ipv4Net, V)>) {
        let own = self.best.first().filter(|_| around.is_none_or(|it| !self.best.contains(&it)));
        self.halves.iter().for_each(|half| half.list(own.copied().or(around), prefixes));
        prefixes.extend(own.map(|&value| (self.net, value.clone())));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(last: u8) -> Ipv4Addr {
        Ipv4Addr::new(10, 0, 0, last)
    }

    fn look_up(prefixes: &[(Ipv4Net, u8)], address: Ipv4Addr) -> Option<u8> {
        let holding = prefixes.iter().filter(|(net, _)| net.contains(&address));
        holding.max_by_key(|(net, _)| net.prefix_len()).map(|it| it.1)
    }

    #[test]
    fn an_exception_in_a_block_takes_one_prefix() {
        let ranges = [(0, 76, 1), (77, 77, 2), (78, 200, 1), (201, 255, 1)];
        let ranges = ranges.map(|(from, to, it)| ((address(from), address(to)), it));
        let net = |text: &str| text.parse().unwrap();
        let prefixes = [(net("10.0.0.77/32"), 2), (net("10.0.0.0/24"), 1)];
        assert_eq!(aggregate(ranges, None), prefixes);
        assert_eq!(aggregate(ranges, Some(&1)), prefixes[..1]);
    }

    #[test]
    fn every_address_keeps_its_value_and_a_short_table_only_has_gaps() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut values, mut value) = (Vec::new(), None);
            for _ in 0..=u8::MAX {
                if random.u8(..12) == 0 {
                    value = random.u8(..5).checked_sub(1);
                }
                values.push(value);
            }
            let wanted = || (0..=u8::MAX).map(address).zip(values.iter().copied());
            let prefixes =
                aggregate(wanted().filter_map(|(at, value)| Some(((at, at), value?))), None);
            let short = &prefixes[..random.usize(..=prefixes.len())];
            for (at, value) in wanted().chain([(Ipv4Addr::new(10, 0, 1, 0), None)]) {
                assert_eq!(look_up(&prefixes, at), value, "seed {seed}");
                assert!(look_up(short, at).is_none_or(|it| Some(it) == value), "seed {seed}");
            }
        }
    }
}
