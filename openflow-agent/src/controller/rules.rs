//! A switch's rules and groups as the controller sees them, and the messages that turn one set of
//! them into another.

use crate::codec::{
    Action, FlowFilter, FlowMod, FlowStats, Group, GroupCommand, GroupMod, Instruction, Match,
    Message, port,
};
use bidcast_protocol::hash::checksum;
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::wire::switches::Purpose;
use ipnet::Ipv4Net;
use std::collections::BTreeMap;

/// The bits of a cookie that name its owner; the others hold the rule's purpose.
const OWNER_BITS: u64 = !0xff;
/// The bits of a group's id that name their owner.
const GROUP_OWNER_BITS: u32 = !0 << 23;

/// Tells one cluster's rules and groups from all others in a switch.
#[derive(Clone, Copy)]
pub(super) struct Owner(u64);

impl Owner {
    /// The bits of metadata that name their owner.
    pub(super) const TAG_BITS: u64 = !0 << 32;

    pub(super) fn of(map: &ClusterMap) -> Self {
        Self(0xbc << 56 | checksum(&map.cluster().0) >> 16 << 8)
    }

    pub(super) fn cookie(self, purpose: Purpose) -> u64 {
        self.0 | purpose as u64
    }

    /// Its name in the metadata.
    pub(super) fn tag(self) -> u64 {
        self.0 & Self::TAG_BITS
    }

    /// The id of the group with the low 23 bits of this number.
    pub(super) fn group(self, number: u32) -> u32 {
        0xb000_0000 | u32::from(self.0.to_le_bytes()[1] & 0x1f) << 23 | number & !GROUP_OWNER_BITS
    }

    pub(super) fn has_group(self, id: u32) -> bool {
        id & GROUP_OWNER_BITS == self.group(0)
    }

    /// Its rules, or little more than those that every voter keeps, whose purposes come first.
    pub(super) fn filter(self, only_base: bool) -> FlowFilter {
        let cookie_mask = if only_base { !0b11 } else { OWNER_BITS };
        FlowFilter { cookie: self.0, cookie_mask, ..FlowFilter::ALL }
    }
}

/// What the rule with this cookie is for.
pub(super) fn purpose(cookie: u64) -> Option<Purpose> {
    Purpose::ALL.get(usize::from(cookie.to_le_bytes()[0])).copied()
}

/// A rule's table, priority and match.
pub(super) type Slot = (u8, u16, Match);

#[derive(Clone, Default, PartialEq)]
pub(super) struct Rules {
    /// Each with its cookie and instructions.
    pub(super) flows: BTreeMap<Slot, (u64, Vec<Instruction>)>,
    pub(super) groups: BTreeMap<u32, Group>,
}

pub(super) fn to_net(net: Ipv4Net) -> Match {
    Match::any().ipv4_destination(net.network(), net.prefix_len())
}

pub(super) fn apply(actions: Vec<Action>) -> Instruction {
    Instruction::ApplyActions(actions)
}

impl Rules {
    pub(super) fn add(
        &mut self,
        owner: Owner,
        purpose: Purpose,
        slot: Slot,
        instructions: Vec<Instruction>,
    ) {
        self.flows.insert(slot, (owner.cookie(purpose), instructions));
    }

    /// These rules, and the routes that are `installed`.
    pub(super) fn with_routes_of(&self, installed: &Self) -> Self {
        let mut rules = installed.clone();
        rules.flows.retain(|_, (cookie, _)| purpose(*cookie).is_none_or(|it| it > Purpose::Loop));
        rules.flows.extend(self.flows.clone());
        rules
    }

    /// What a switch has listed. Switches differ in the length that they give to a plain output.
    pub(super) fn listed(flows: &[FlowStats], groups: &[Group]) -> Self {
        let tidy = |actions: &mut Vec<Action>| {
            for action in actions {
                if let &mut Action::Output { port, .. } = action
                    && port != port::CONTROLLER
                {
                    *action = Action::output(port);
                }
            }
        };
        let flow = |it: &FlowStats| {
            let mut instructions = it.instructions.clone();
            for instruction in &mut instructions {
                if let Instruction::ApplyActions(actions) = instruction {
                    tidy(actions);
                }
            }
            ((it.table, it.priority, it.matching.clone()), (it.cookie, instructions))
        };
        let group = |mut it: Group| {
            it.buckets.iter_mut().for_each(|bucket| tidy(&mut bucket.actions));
            (it.id, it)
        };
        Self {
            flows: flows.iter().map(flow).collect(),
            groups: groups.iter().cloned().map(group).collect(),
        }
    }

    /// The messages that add and change what `wanted` has. A group comes before its rules, and a
    /// rule before those that lead to its table.
    pub(super) fn additions(&self, wanted: &Self) -> Vec<Message> {
        let change = |(id, group): (&u32, &Group)| {
            let command = match self.groups.get(id) {
                Some(known) if known == group => return None,
                Some(_) => GroupCommand::Modify,
                None => GroupCommand::Add,
            };
            Some(Message::GroupMod(GroupMod::new(command, group.clone())))
        };
        let mut messages: Vec<_> = wanted.groups.iter().filter_map(change).collect();
        messages.extend((!messages.is_empty()).then_some(Message::BarrierRequest));
        let flows =
            wanted.flows.iter().rev().filter(|&(slot, rule)| self.flows.get(slot) != Some(rule));
        messages.extend(flows.map(|((table, priority, matching), (cookie, instructions))| {
            let add = FlowMod::add(*table, *priority, matching.clone(), instructions.clone());
            Message::FlowMod(FlowMod { cookie: *cookie, ..add })
        }));
        messages
    }

    /// The messages that remove what `wanted` lacks.
    pub(super) fn removals(&self, wanted: &Self) -> Vec<Message> {
        let flows = self.flows.iter().filter(|(slot, _)| !wanted.flows.contains_key(slot));
        let flows = flows.map(|((table, priority, matching), (cookie, _))| {
            let delete = FlowMod::delete_strict(*table, *priority, matching.clone());
            Message::FlowMod(FlowMod { cookie: *cookie, cookie_mask: OWNER_BITS, ..delete })
        });
        let groups = self.groups.keys().filter(|id| !wanted.groups.contains_key(id));
        flows.chain(groups.map(|&id| Message::GroupMod(GroupMod::delete(id)))).collect()
    }
}
