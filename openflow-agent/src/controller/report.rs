//! What `ctrl switch` shows of a switch.

use super::session::Session;
use super::topology::Topology;
use crate::codec::{Action, Field, FlowStats, Group, Instruction, List, Oxm};
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::wire::switches::{
    FlowReport, GroupReport, HostReport, LinkReport, SwitchReport,
};
use ipnet::Ipv4Net;
use std::collections::BTreeMap;

pub(super) fn describe(session: &Session, map: &ClusterMap, topology: &Topology) -> SwitchReport {
    let switch = session.datapath.unwrap_or_default();
    let (flows, groups) =
        session.listed.as_ref().map_or((&[][..], &[][..]), |it| (&it.flows, &it.groups));
    let mut flows: Vec<_> = flows.iter().filter_map(flow).collect();
    flows.sort_by_key(|it| (it.purpose, it.table, it.share, it.destination, it.priority));
    let purposes: BTreeMap<_, _> =
        flows.iter().rev().filter_map(|flow| Some((flow.group?, flow.purpose))).collect();
    let counts = session.listed.iter().flat_map(|it| &it.group_counts);
    let packets: BTreeMap<_, _> = counts.map(|it| (it.id, it.counts.packets)).collect();
    let group = |it: &Group| GroupReport {
        id: it.id,
        purpose: purposes.get(&it.id).copied(),
        buckets: it.buckets.iter().map(|bucket| List(&bucket.actions).to_string()).collect(),
        packets: packets.get(&it.id).copied().unwrap_or(0),
    };
    let hosts =
        topology.hosts().filter(|(_, it)| it.place.switch == switch).map(|(address, host)| {
            HostReport {
                port: host.place.port,
                address,
                node: map.nodes().iter().find(|it| it.address == address).map(|it| it.id),
            }
        });
    let links = topology.links(switch).map(|(port, far, is_used)| LinkReport {
        port,
        switch: far.switch,
        far_port: far.port,
        is_used,
    });
    let problem = match (session.refusal, session.plan.as_ref().map_or(0, |it| it.left_out)) {
        (Some(error), _) => Some(format!("it refuses a change: {error}")),
        (None, 0) => (!session.is_programmed()).then(|| "its rules are being changed".into()),
        (None, count) => {
            Some(format!("{count} prefixes are over the budget, and go to all its branches"))
        }
    };
    SwitchReport {
        datapath_id: switch,
        address: session.address.clone(),
        description: session.description.clone(),
        problem,
        links: links.collect(),
        uplinks: session.plan.as_ref().map(|it| it.uplinks.clone()).unwrap_or_default(),
        hosts: hosts.collect(),
        groups: groups.iter().map(group).collect(),
        flows,
    }
}

fn flow(stats: &FlowStats) -> Option<FlowReport> {
    let destination = stats.matching.get(Field::Ipv4Dst).and_then(|it| {
        let [value, mask] = [it.value, it.mask].map(|it| u32::try_from(it).unwrap_or(0));
        Ipv4Net::with_netmask(value.into(), mask.into()).ok()
    });
    let metadata = stats.matching.get(Field::Metadata);
    let word =
        |part: fn(&Oxm) -> u128| metadata.and_then(|it| part(it).try_into().ok()).unwrap_or(0);
    let mut actions = stats.instructions.iter().flat_map(Instruction::actions);
    Some(FlowReport {
        purpose: super::rules::purpose(stats.cookie)?,
        table: stats.table,
        priority: stats.priority,
        matching: stats.matching.to_string(),
        actions: List(&stats.instructions).to_string(),
        packets: stats.packets,
        bytes: stats.bytes,
        destination,
        share: (word(|it| it.mask), word(|it| it.value)),
        group: actions.find_map(|it| if let &Action::Group(id) = it { Some(id) } else { None }),
    })
}
