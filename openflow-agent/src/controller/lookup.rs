//! One switch's part of the lookup tree, as rules and groups.
//!
//! | Table | Matches | Does |
//! |---|---|---|
//! | 1 | A prefix of the unicast ring, and a share of the clients | To one child, or to table 2 |
//! | 1 | A prefix of the multicast ring, or of multicast groups | To some children; to table 2 if others want it too |
//! | 1 | Anything else | To table 2 |
//! | 2 | An uplink | Drops |
//! | 2 | Anything else | To one of the uplinks |
//!
//! What has come down never goes up again, so switches whose rules are of different epochs may
//! lose a packet between them, but can't make it circle.

use super::Limits;
use super::routes::{Child, Copies, Get, READERS_MAX, Share, Table};
use super::rules::{Owner, Rules, apply, to_net};
use super::tree::Post;
use crate::codec::{Action, Bucket, Field, Group, GroupKind, Instruction, Match};
use bidcast_packet::MacAddress;
use bidcast_protocol::wire::switches::Purpose;
use ipnet::Ipv4Net;
use rustc_hash::FxHasher;
use std::hash::{Hash, Hasher};

pub(super) const DOWN: u8 = 1;
const UP: u8 = 2;
/// The destination of the tree's packets between switches, if it has links that are shut to others.
pub(super) const MARK: MacAddress = MacAddress([0x02, 0xbc, 0, 0, 0xff, 0xfd]);
const OTHERWISE: u16 = 40_001;
/// The length of a prefix is added to this, and to `EXCEPTION`.
const ROUTE: u16 = 40_010;
const EXCEPTION: u16 = 40_050;
const _: () = assert!(4 * (READERS_MAX - 1) <= Owner::TAG_BITS.trailing_zeros() as usize);

/// The value and the mask of a share in the metadata, which has four bits for each count from 2.
pub(super) fn metadata(Share { count, index }: Share) -> (u64, u64) {
    count.checked_sub(2).map_or((0, 0), |at| ((index as u64) << (4 * at), 0xf << (4 * at)))
}

pub(super) struct Lookup<'a> {
    pub(super) limits: Limits,
    pub(super) owner: Owner,
    pub(super) marks: bool,
    pub(super) switch: u64,
    pub(super) post: &'a Post,
    /// At first, those that lead here from table 0.
    pub(super) rules: Rules,
}

impl Lookup<'_> {
    /// Returns the rules, and how many prefixes the budget had no room for. Writes come first,
    /// since needless copies of them cost the most.
    pub(super) fn plan(mut self, table: &Table) -> (Rules, usize) {
        self.add_way_up();
        let wanted = table.writes.len() + table.gets.len() + table.channels.len();
        let room = self.limits.rule_budget.saturating_sub(self.rules.flows.len() + 1);
        let mut room = 0..room;
        for ((net, copies), _) in table.writes.iter().zip(&mut room) {
            self.add_copies(*net, copies);
        }
        for (get, _) in table.gets.iter().zip(&mut room) {
            self.add_get(get);
        }
        for ((net, copies), _) in table.channels.iter().zip(&mut room) {
            self.add_copies(*net, copies);
        }
        // What has no prefix here goes to all children, and the next switch sorts it out.
        let left_out = wanted - room.start;
        let spill = (left_out > 0).then(|| apply(self.send_to_each(&table.children)));
        let instructions = spill.into_iter().chain(self.go_up()).collect();
        self.rules.add(self.owner, Purpose::Tree, (DOWN, OTHERWISE, self.ours()), instructions);
        (self.rules, left_out)
    }

    fn add_way_up(&mut self) {
        let uplinks = &self.post.uplinks;
        let Some(&first) = uplinks.first() else { return };
        let mut action = Action::output(first);
        // No switch sends a packet back by the port that it came in on, so one uplink needs no guard.
        if uplinks.len() > 1 {
            for &port in uplinks {
                let slot = (UP, ROUTE, self.ours().in_port(port));
                self.rules.add(self.owner, Purpose::Tree, slot, Vec::new());
            }
            let bucket = |&port: &u32| Bucket {
                weight: 1,
                watch_port: port,
                ..Bucket::new(vec![Action::output(port)])
            };
            let buckets = uplinks.iter().map(bucket).collect();
            action = self.group(GroupKind::Select, buckets).unwrap_or(action);
        }
        let instructions = vec![apply(self.mark().into_iter().chain([action]).collect())];
        self.rules.add(self.owner, Purpose::Tree, (UP, OTHERWISE, self.ours()), instructions);
    }

    fn add_get(&mut self, &Get { share, net, child, is_exception }: &Get) {
        let (value, mask) = metadata(share);
        let priority = if is_exception { EXCEPTION } else { ROUTE } + u16::from(net.prefix_len());
        let slot = (DOWN, priority, to_net(net).with_masked(Field::Metadata, value, mask));
        let down = child.map(|it| apply(self.send(it, self.limits.rewrites)));
        let instructions = Vec::from_iter(down.or(self.go_up()));
        self.rules.add(self.owner, Purpose::UnicastRing, slot, instructions);
    }

    /// Past the group budget, the rule makes the copies itself. Nodes take them unrewritten.
    fn add_copies(&mut self, net: Ipv4Net, &Copies { purpose, ref children, goes_up }: &Copies) {
        let down = (!children.is_empty()).then(|| {
            let rewrites = self.limits.rewrites && purpose == Purpose::MulticastRing;
            let buckets = self.each(children, rewrites).into_iter().map(Bucket::new).collect();
            let group = self.group(GroupKind::All, buckets);
            apply(group.map_or_else(|| self.send_to_each(children), |it| vec![it]))
        });
        let instructions = down.into_iter().chain(self.go_up().filter(|_| goes_up)).collect();
        let slot = (DOWN, ROUTE + u16::from(net.prefix_len()), to_net(net));
        self.rules.add(self.owner, purpose, slot, instructions);
    }

    /// The action of a group, if there is room for it. Rules that do the same share one. Its id
    /// comes from what it does, so that a change leaves the others be, and from the switch, so
    /// that the tiers choose their uplinks independently.
    fn group(&mut self, kind: GroupKind, buckets: Vec<Bucket>) -> Option<Action> {
        let mut hasher = FxHasher::default();
        self.switch.hash(&mut hasher);
        buckets.iter().for_each(|it| (it.weight, &it.actions).hash(&mut hasher));
        let [number @ .., _, _, _, _] = hasher.finish().to_le_bytes();
        let groups = &mut self.rules.groups;
        let ids = (0..).map(|step| self.owner.group(u32::from_le_bytes(number).wrapping_add(step)));
        let id = { ids }.find(|id| groups.get(id).is_none_or(|it| it.buckets == buckets))?;
        (groups.contains_key(&id) || groups.len() < self.limits.group_budget).then(|| {
            groups.entry(id).or_insert(Group { kind, id, buckets });
            Action::Group(id)
        })
    }

    /// One list of actions that reaches all of `children`, and leaves the IP header as it is.
    fn send_to_each(&self, children: &[Child]) -> Vec<Action> {
        self.each(children, false).concat()
    }

    /// Servers behind one port share a copy that isn't rewritten.
    fn each(&self, children: &[Child], rewrites: bool) -> Vec<Vec<Action>> {
        let mut lists = Vec::new();
        for &child in children {
            let actions = self.send(child, rewrites);
            lists.retain(|it| *it != actions);
            lists.push(actions);
        }
        lists
    }

    /// Only the last switch `rewrites` a ring's address to the server's.
    fn send(&self, child: Child, rewrites: bool) -> Vec<Action> {
        match child {
            Child::Branch(at) => {
                self.mark().into_iter().chain([Action::output(self.post.downlinks[at])]).collect()
            }
            Child::Server(server) => {
                let mac =
                    (rewrites || self.marks).then(|| Action::set_eth_destination(server.host.mac));
                let address = rewrites.then(|| Action::set_ipv4_destination(server.address));
                mac.into_iter()
                    .chain(address)
                    .chain([Action::output(server.host.place.port)])
                    .collect()
            }
        }
    }

    fn mark(&self) -> Option<Action> {
        self.marks.then(|| Action::set_eth_destination(MARK))
    }

    fn go_up(&self) -> Option<Instruction> {
        (!self.post.uplinks.is_empty()).then_some(Instruction::GotoTable(UP))
    }

    /// The packets that this cluster's rules in table 0 have sent on.
    fn ours(&self) -> Match {
        Match::any().with_masked(Field::Metadata, self.owner.tag(), Owner::TAG_BITS)
    }
}
