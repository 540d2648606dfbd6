//! Whether the switch can honour a rule, a group or a list of actions.

use crate::codec::{
    Action, Error, Field, FlowMod, Group, GroupKind, Instruction, Match, VLAN_PRESENT, port,
};
use crate::switch::{Switch, groups};

/// The most actions in a rule or a packet-out.
const MAX_ACTIONS: usize = 128;

pub fn is_matchable(field: Field) -> bool {
    field != Field::PbbIsid
}

pub fn is_settable(field: Field) -> bool {
    use Field::*;
    !matches!(field, InPort | InPhyPort | Metadata | PbbIsid | Ipv6Exthdr)
}

pub fn ensure(holds: bool, error: Error) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(error) }
}

/// Checks that every field that `actions` set is sure to be there by then.
fn check_consistency(matching: &Match, actions: &[Action]) -> Result<(), Error> {
    let (mut known, tagged) = (matching.clone(), u128::from(VLAN_PRESENT));
    for action in actions {
        known = match *action {
            Action::PushVlan(_) => known.with(Field::VlanVid, tagged),
            Action::PushMpls(ether_type) | Action::PopMpls(ether_type) => {
                known.eth_type(ether_type)
            }
            Action::SetField(field, _) if !known.has_prerequisite_of(field) => {
                return Err(Error::ACTION_MATCH_INCONSISTENT);
            }
            Action::SetField(field @ (Field::EthType | Field::IpProto), value) => {
                known.with(field, value)
            }
            _ => known,
        };
    }
    Ok(())
}

impl Switch {
    pub(super) fn check_actions(
        &self,
        actions: &[Action],
        is_packet_out: bool,
    ) -> Result<(), Error> {
        ensure(actions.len() <= MAX_ACTIONS, Error::ACTION_TOO_MANY)?;
        actions.iter().try_for_each(|action| match *action {
            Action::Output { port, .. } => {
                let is_known = match port {
                    port::TABLE => is_packet_out,
                    port::IN_PORT..=port::LOCAL => true,
                    // Ports are fixed at the start, so one that is missing never comes.
                    _ => self.state.ports.get(port).is_some(),
                };
                ensure(is_known, Error::ACTION_BAD_OUT_PORT)
            }
            Action::Group(id) => {
                ensure(self.program.groups.entries.contains_key(&id), Error::ACTION_BAD_OUT_GROUP)
            }
            Action::PushVlan(kind) => {
                ensure(matches!(kind, 0x8100 | 0x88a8), Error::ACTION_BAD_ARGUMENT)
            }
            Action::PushMpls(kind) => {
                ensure(matches!(kind, 0x8847 | 0x8848), Error::ACTION_BAD_ARGUMENT)
            }
            Action::SetField(field, _) => ensure(is_settable(field), Error::ACTION_BAD_SET_TYPE),
            Action::SetQueue(id) => ensure(id == 0, Error::ACTION_BAD_QUEUE),
            Action::PushPbb(_) | Action::PopPbb => Err(Error::ACTION_BAD_TYPE),
            Action::Experimenter(..) => Err(Error::ACTION_BAD_EXPERIMENTER),
            _ => Ok(()),
        })
    }

    /// Checks a rule that is to be added, or the instructions that rules are to get.
    pub(super) fn check_rule(&self, change: &FlowMod) -> Result<(), Error> {
        let FlowMod { table, matching, instructions, .. } = change;
        let tables = self.config.sizes.tables;
        ensure(*table < tables, Error::FLOW_BAD_TABLE_ID)?;
        ensure(change.flags < FlowMod::NO_BYTE_COUNTS << 1, Error::FLOW_BAD_FLAGS)?;
        ensure(matching.fields().iter().all(|it| is_matchable(it.field)), Error::MATCH_BAD_FIELD)?;
        matching.check()?;
        let actions = instructions.iter().map(|it| it.actions().len()).sum::<usize>();
        ensure(actions <= MAX_ACTIONS, Error::ACTION_TOO_MANY)?;
        let mut seen = 0;
        for instruction in instructions {
            ensure(seen & 1 << instruction.kind() == 0, Error::INSTRUCTION_UNSUP_INST)?;
            seen |= 1 << instruction.kind();
            self.check_actions(instruction.actions(), false)?;
            match instruction {
                Instruction::GotoTable(next) => {
                    ensure(table < next && *next < tables, Error::INSTRUCTION_BAD_TABLE_ID)?;
                }
                Instruction::Meter(id) => {
                    ensure(
                        self.program.meters.entries.contains_key(id),
                        Error::METER_UNKNOWN_METER,
                    )?;
                }
                Instruction::ApplyActions(actions) => check_consistency(matching, actions)?,
                _ => {}
            }
        }
        Ok(())
    }

    pub(super) fn check_group(&self, group: &Group) -> Result<(), Error> {
        let Group { id, kind, buckets } = group;
        ensure(*id <= Group::MAX, Error::GROUP_INVALID_GROUP)?;
        ensure(*kind != GroupKind::Indirect || buckets.len() == 1, Error::GROUP_INVALID_GROUP)?;
        ensure(buckets.len() <= groups::MAX_BUCKETS, Error::GROUP_OUT_OF_BUCKETS)?;
        let actions = buckets.iter().map(|it| it.actions.len()).sum::<usize>();
        ensure(actions <= groups::MAX_ACTIONS, Error::ACTION_TOO_MANY)?;
        for bucket in buckets {
            ensure(*kind == GroupKind::Select || bucket.weight == 0, Error::GROUP_INVALID_GROUP)?;
            ensure(!bucket.actions.contains(&Action::Group(*id)), Error::GROUP_LOOP)?;
            self.check_actions(&bucket.actions, false)?;
            if matches!(kind, GroupKind::Select | GroupKind::FastFailover) {
                let (port, group) = (bucket.watch_port, bucket.watch_group);
                let is_sound = (port == port::ANY || self.state.ports.get(port).is_some())
                    && (group == Group::ANY || self.program.groups.entries.contains_key(&group))
                    && (*kind == GroupKind::Select || (port, group) != (port::ANY, Group::ANY));
                ensure(is_sound, Error::GROUP_BAD_WATCH)?;
            }
        }
        Ok(())
    }
}
