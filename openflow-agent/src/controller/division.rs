//! Divides the clients among a partition's replicas, by the prefixes of their addresses.

use bidcast_protocol::time::{Duration, Instant};
use ipnet::Ipv4Net;
use std::collections::BTreeMap;
use std::net::Ipv4Addr;

/// The gets that have been counted lose half their weight in this time.
const HALF_LIFE: Duration = Duration::from_secs(4);
/// The most clients that are weighed. The others go with their neighbours.
const CLIENTS_MAX: usize = 4096;
/// A division is kept until another would take this much off the busiest share, in percent.
const GAIN_MIN: u64 = 5;

/// Prefixes, each with its share. An address goes by the longest that holds it.
pub(super) type Shares = Vec<(Ipv4Net, usize)>;

#[derive(Default)]
pub(super) struct Division {
    gets: BTreeMap<Ipv4Addr, u64>,
    next_halving: Instant,
    /// By the number of shares.
    shares: BTreeMap<usize, Shares>,
}

impl Division {
    /// Counts the gets that nodes have reported. Returns whether a division has changed.
    pub(super) fn add(&mut self, now: Instant, loads: &[(Ipv4Addr, u32)]) -> bool {
        if loads.is_empty() {
            return false;
        }
        if now >= self.next_halving {
            let halvings = 1 + (now - self.next_halving).as_secs() / HALF_LIFE.as_secs();
            self.next_halving = now + HALF_LIFE;
            self.gets.values_mut().for_each(|gets| *gets >>= halvings.min(63));
            self.gets.retain(|_, gets| *gets > 0);
        }
        for &(client, gets) in loads.iter().filter(|&&(_, gets)| gets > 0) {
            if self.gets.len() < CLIENTS_MAX || self.gets.contains_key(&client) {
                *self.gets.entry(client).or_default() += u64::from(gets);
            }
        }
        let mut has_changed = false;
        for (&count, shares) in &mut self.shares {
            let fresh = divide(&self.gets, count);
            if busiest(&self.gets, &fresh) * 100 < busiest(&self.gets, shares) * (100 - GAIN_MIN) {
                (*shares, has_changed) = (fresh, true);
            }
        }
        has_changed
    }

    /// The division into `count` shares.
    pub(super) fn shares(&mut self, count: usize) -> &Shares {
        self.shares.entry(count).or_insert_with(|| divide(&self.gets, count))
    }
}

/// Cuts the clients, in the order of their addresses, into runs of about equal weight.
fn divide(gets: &BTreeMap<Ipv4Addr, u64>, count: usize) -> Shares {
    let (total, mut before) = (gets.values().sum::<u64>(), 0);
    let share_of = |(&client, &gets): (&Ipv4Addr, &u64)| {
        let middle = before + gets / 2;
        before += gets;
        (client, usize::try_from(middle * count as u64 / total).unwrap_or(0))
    };
    let (clients, mut shares): (Vec<_>, _) = (gets.iter().map(share_of).collect(), Vec::new());
    cover(Ipv4Net::default(), &clients, 0, &mut shares);
    shares
}

/// Covers `net` with as few prefixes as part its `clients` by share. The longest prefix wins, so
/// one is needed only where the share differs from that of the prefix `around` it.
fn cover(net: Ipv4Net, clients: &[(Ipv4Addr, usize)], around: usize, shares: &mut Shares) {
    let share = clients.get(clients.len() / 2).map_or(around, |&(_, share)| share);
    if share != around || net.prefix_len() == 0 {
        shares.push((net, share));
    }
    if clients.iter().any(|&(_, it)| it != share) {
        for half in net.subnets(net.prefix_len() + 1).into_iter().flatten() {
            let start = clients.partition_point(|&(it, _)| it < half.network());
            let end = clients.partition_point(|&(it, _)| it <= half.broadcast());
            cover(half, &clients[start..end], share, shares);
        }
    }
}

/// The share of the `clients` that no longer prefix holds.
pub(super) fn share_of(shares: &Shares, clients: Ipv4Net) -> usize {
    let holding = shares.iter().filter(|(net, _)| net.contains(&clients));
    holding.max_by_key(|(net, _)| net.prefix_len()).map_or(0, |&(_, share)| share)
}

fn busiest(gets: &BTreeMap<Ipv4Addr, u64>, shares: &Shares) -> u64 {
    let mut loads = BTreeMap::<usize, u64>::new();
    gets.iter().for_each(|(&client, gets)| {
        *loads.entry(share_of(shares, client.into())).or_default() += gets
    });
    loads.into_values().max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_clients_are_divided_evenly_by_few_prefixes() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (count, spread) = (random.usize(1..=9), random.u32(8..32));
            let client = |_| (Ipv4Addr::from_bits(random.u32(..1 << spread)), random.u64(1..20));
            let gets: BTreeMap<_, _> = (0..300).map(client).collect();
            let shares = divide(&gets, count);
            assert!(
                busiest(&gets, &shares) <= gets.values().sum::<u64>() / count as u64 + 20,
                "seed {seed}"
            );
            assert!(shares.len() <= 10 * count && shares.iter().all(|&(_, share)| share < count));
        }
    }

    #[test]
    fn a_division_follows_the_load_but_not_its_noise() {
        let loads = |last: u8, gets| {
            (1..=last).map(|it| (Ipv4Addr::new(10, 0, 0, it), gets)).collect::<Vec<_>>()
        };
        let mut division = Division::default();
        assert_eq!(division.shares(3), &[(Ipv4Net::default(), 0)]);
        assert!(division.add(Instant(0), &loads(30, 100)));
        assert!(!division.add(Instant(1), &loads(12, 5)));
        assert!(division.add(Instant(0) + 10 * HALF_LIFE, &loads(6, 100)));
        let shares = loads(6, 0).into_iter().map(|(it, _)| share_of(division.shares(3), it.into()));
        assert!(shares.eq([0, 0, 1, 1, 2, 2]));
    }
}
