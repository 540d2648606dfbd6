//! Lets go of members that have been emptied, and of nodes that are to be removed.

use super::hall::{Hall, Kind};
use crate::map::{Mask, Role};
use crate::membership::Sighting;
use crate::node::Event;

pub(super) fn run(hall: &mut Hall, sightings: &[Sighting]) {
    let map = hall.map;
    let surveyors = sightings.iter().filter(|it| map.is_up(it.node));
    for &(index, vacated) in surveyors.flat_map(|it| &it.bulletin.vacated) {
        let lot = usize::from(index);
        let Some(group) = hall.groups(Kind::Groups).get(lot) else { continue };
        // One that is merely gone may come back with the last copy of a chunk.
        let can_go =
            |node| map.is_up(node) || map.role(node) == Role::Lost && !map.may_have_last_copy(node);
        let gone = group.select(vacated & group.leaving).filter(|&(_, node)| can_go(node));
        let gone: Mask = gone.map(|(member, _)| 1 << member).sum();
        if gone != 0 && *group == map.negotiating_groups().groups()[lot] {
            hall.group_mut(Kind::Groups, lot).remove(gone);
            hall.events.push(Event::SeatVacated);
        }
    }
    for (index, member) in map.nodes().iter().enumerate().rev() {
        let votes = map.roster().electors().any(|it| it == member.id);
        if map.role(member.id).is_removal() && !votes && map.is_idle(member.id) {
            hall.next.nodes.remove(index);
            hall.next.roles.remove(index);
            hall.next.standings.remove(index);
            hall.events.push(Event::NodeRemoved);
        }
    }
}
