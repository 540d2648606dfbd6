//! What the leader has learned of the network: links between switches, and where hosts are.

use bidcast_packet::MacAddress;
use bidcast_packet::arp::Arp;
use bidcast_protocol::time::{Duration, Instant};
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

/// A link that no probe has crossed for this long is gone.
const LINK_LIFE: Duration = Duration::from_secs(1);
/// A node that hasn't been seen for this long is asked for again.
const SIGHTING_LIFE: Duration = Duration::from_secs(5);
/// The most hosts that aren't nodes.
const HOSTS_MAX: usize = 4096;
/// The most places that a host is remembered at. All but one turn out to be links.
const PLACES_MAX: usize = 16;

/// A port of a switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) switch: u64,
    pub(super) port: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Host {
    pub(super) place: Place,
    pub(super) mac: MacAddress,
}

#[derive(Default)]
pub(super) struct Topology {
    /// Each link under both of its ends, with the far one and when a probe last crossed it.
    links: BTreeMap<Place, (Place, Instant)>,
    /// The ends of the links that make a spanning forest.
    tree: BTreeSet<Place>,
    /// For each address, its sightings, the latest last.
    hosts: BTreeMap<Ipv4Addr, Vec<(Host, Instant)>>,
}

impl Topology {
    pub(super) fn is_linked(&self, place: Place) -> bool {
        self.links.contains_key(&place)
    }

    /// The switch at each end of each link.
    pub(super) fn linked_switches(&self) -> impl Iterator<Item = u64> + '_ {
        self.links.keys().map(|it| it.switch)
    }

    /// The links of `switch`: its port, the far end, and whether the link is in the tree.
    pub(super) fn links(&self, switch: u64) -> impl Iterator<Item = (u32, Place, bool)> + '_ {
        let links = self.links.range(Place { switch, port: 0 }..=Place { switch, port: u32::MAX });
        links.map(|(near, &(far, _))| (near.port, far, self.tree.contains(near)))
    }

    pub(super) fn host(&self, address: Ipv4Addr) -> Option<Host> {
        self.sightings(address).next()
    }

    /// Where `address` has been seen, the latest first.
    pub(super) fn sightings(&self, address: Ipv4Addr) -> impl Iterator<Item = Host> + '_ {
        self.hosts.get(&address).into_iter().flatten().rev().map(|it| it.0)
    }

    pub(super) fn hosts(&self) -> impl Iterator<Item = (Ipv4Addr, Host)> + '_ {
        self.hosts.keys().filter_map(|&address| Some((address, self.host(address)?)))
    }

    pub(super) fn has_seen(&self, address: Ipv4Addr, now: Instant) -> bool {
        self.hosts
            .get(&address)
            .and_then(|it| it.last())
            .is_some_and(|&(_, at)| now < at + SIGHTING_LIFE)
    }

    /// Returns whether the link is new.
    pub(super) fn saw_link(&mut self, now: Instant, near: Place, far: Place) -> bool {
        let is_new = self.links.get(&near).is_none_or(|&(known, _)| known != far);
        if is_new {
            [near, far].into_iter().for_each(|place| self.forget_port(place));
        }
        self.links.extend([(near, (far, now)), (far, (near, now))]);
        is_new
    }

    /// Returns whether the sender of `arp` is new, or has moved.
    pub(super) fn saw_host(
        &mut self,
        now: Instant,
        arp: &Arp,
        place: Place,
        is_node: bool,
    ) -> bool {
        let (address, host) = (arp.sender(), Host { place, mac: arp.sender_mac });
        if !is_node && self.hosts.len() >= HOSTS_MAX && !self.hosts.contains_key(&address) {
            return false;
        }
        let has_moved = self.host(address) != Some(host);
        let sightings = self.hosts.entry(address).or_default();
        sightings.retain(|(it, _)| it.place != place);
        sightings.drain(..sightings.len().saturating_sub(PLACES_MAX - 1));
        sightings.push((host, now));
        has_moved
    }

    /// Forgets what is behind a port.
    pub(super) fn forget_port(&mut self, place: Place) {
        if let Some((far, _)) = self.links.remove(&place) {
            self.links.remove(&far);
        }
        self.forget_hosts(|it| it == place);
    }

    pub(super) fn forget_switch(&mut self, switch: u64) {
        self.links.retain(|near, (far, _)| near.switch != switch && far.switch != switch);
        self.forget_hosts(|it| it.switch == switch);
    }

    fn forget_hosts(&mut self, is_gone: impl Fn(Place) -> bool) {
        self.hosts
            .values_mut()
            .for_each(|sightings| sightings.retain(|(it, _)| !is_gone(it.place)));
        self.hosts.retain(|_, sightings| !sightings.is_empty());
    }

    /// Drops the links that have fallen silent, and returns whether there were any.
    pub(super) fn expire(&mut self, now: Instant) -> bool {
        self.links.extract_if(.., |_, &mut (_, at)| at + LINK_LIFE <= now).count() > 0
    }

    /// Makes the forest span all links. All controllers that see the same links make the same one.
    /// Returns whether it has changed.
    pub(super) fn grow_tree(&mut self) -> bool {
        let links = self.links.iter().map(|(&near, &(far, _))| (near, far));
        let (mut parents, old) = (BTreeMap::<u64, u64>::new(), std::mem::take(&mut self.tree));
        for (near, far) in links {
            let root =
                |switch| std::iter::successors(Some(switch), |it| parents.get(it).copied()).last();
            if let Some((one, other)) =
                root(near.switch).zip(root(far.switch)).filter(|(a, b)| a != b)
            {
                parents.insert(one.max(other), one.min(other));
                self.tree.extend([near, far]);
            }
        }
        self.tree != old
    }
}
