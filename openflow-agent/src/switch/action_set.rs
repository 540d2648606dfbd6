//! Action sets: at most one action of each kind, run in the specification's order.

use crate::codec::Action;

/// The most actions in a set: one for each place in the order.
pub(super) const MAX_LEN: usize = 64;

fn place(action: &Action) -> u8 {
    match action {
        Action::CopyTtlIn => 0,
        Action::PopVlan => 1,
        Action::PopMpls(_) => 2,
        Action::PopPbb => 3,
        Action::PushMpls(_) => 4,
        Action::PushPbb(_) => 5,
        Action::PushVlan(_) => 6,
        Action::CopyTtlOut => 7,
        Action::DecrementMplsTtl => 8,
        Action::DecrementIpTtl => 9,
        Action::SetMplsTtl(_) => 10,
        Action::SetIpTtl(_) => 11,
        Action::SetField(field, _) => 12 + *field as u8,
        Action::Experimenter(..) => 60,
        Action::SetQueue(_) => 61,
        Action::Group(_) => 62,
        Action::Output { .. } => 63,
    }
}

/// Puts `action` into a set, in place of any of its kind. A group overrides an output.
pub(super) fn write(set: &mut Vec<Action>, action: &Action) {
    match (set.last(), action) {
        (Some(Action::Group(_)), Action::Output { .. }) => return,
        (Some(Action::Output { .. }), Action::Group(_)) => _ = set.pop(),
        _ => {}
    }
    match set.binary_search_by_key(&place(action), place) {
        Ok(at) => set[at] = action.clone(),
        Err(at) => set.insert(at, action.clone()),
    }
}
