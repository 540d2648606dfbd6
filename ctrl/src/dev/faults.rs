//! Isolation, cuts and loss, as nftables rules on the bridge or the cables; and pulled cables.

use super::fabric::{self, Links};
use super::namespace::{Namespace, Tool};
use super::settings::Settings;
use super::wiring::{self, UPLINKS};
use anyhow::Result;
use bidcast_protocol::ids::NodeId;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

const TABLE: &str = "bridge bidcast_faults";

/// The faults in force. They last as long as the switch, so they outlive a node's restart.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Faults {
    pub isolated: BTreeSet<NodeId>,
    pub cuts: BTreeSet<Cut>,
    pub loss_percent: f64,
    /// Cables of the ring.
    pub unplugged: BTreeSet<(NodeId, NodeId)>,
}

/// One direction between two nodes, in which nothing passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cut {
    pub from: NodeId,
    pub to: NodeId,
}

impl Faults {
    /// Ends a node's isolation, and the cuts from and to it.
    pub fn heal(&mut self, node: NodeId) {
        self.isolated.remove(&node);
        self.cuts.retain(|cut| cut.from != node && cut.to != node);
    }

    /// Whether a plug's cable is in place.
    pub fn has_carrier(&self, plug: &str) -> bool {
        !self.unplugged.iter().flat_map(|&cable| wiring::ring_plugs(cable)).any(|it| it == plug)
    }

    /// Gives both ends of each cable in the ring a carrier, or takes it away.
    pub fn apply_cables(&self, switch: Namespace, settings: &Settings) -> Result<()> {
        let links = Links::list(switch)?;
        let plugs = wiring::ring(settings).into_iter().flat_map(wiring::ring_plugs);
        let set = |plug: String| {
            format!("link set {plug} {}\n", if self.has_carrier(&plug) { "up" } else { "down" })
        };
        switch.ip(&plugs.filter(|plug| links.has(plug)).map(set).collect::<String>())
    }

    /// Replaces the rules in one step.
    pub fn apply_rules(&self, switch: Namespace, settings: &Settings) -> Result<()> {
        switch.run(Tool::NFT, &["-f", "-"], &self.script(settings)).map(drop)
    }

    /// The forward hook sees each receiver's copy of a multicast, so copies are lost one by one.
    /// IGMP with the bridge itself doesn't pass it, so a healed node is still in its groups.
    fn script(&self, settings: &Settings) -> String {
        let plugs = |node| wiring::ends(settings, node).into_iter().map(|end| end.plug);
        let mut rules = String::new();
        for plug in self.isolated.iter().copied().flat_map(plugs) {
            rules += &format!("iifname \"{plug}\" drop\noifname \"{plug}\" drop\n");
        }
        for &Cut { from, to } in &self.cuts {
            let sender = fabric::address(from);
            // In a ring, what is addressed to another host only passes through the node.
            let others = settings.node_ids().filter(|&node| node != to).map(fabric::address);
            let others: String = others.map(|address| format!("{address}, ")).collect();
            let others = format!("{{ {others}{} }}", fabric::CLIENT_ADDRESSES);
            for plug in plugs(to) {
                rules += &format!(
                    "oifname \"{plug}\" ip saddr {sender} ip daddr != {others} drop\n\
                     oifname \"{plug}\" arp saddr ip {sender} arp daddr ip != {others} drop\n"
                );
            }
        }
        let kept_per_million = ((100.0 - self.loss_percent) * 1e4).round();
        if kept_per_million < 1e6 {
            // A frame is at risk once on its way through a switch: as it leaves.
            rules += &format!(
                "oifname != \"{UPLINKS}\" numgen random mod 1000000 >= {kept_per_million} drop\n"
            );
        }
        // Adding the table first makes its deletion succeed. With no faults no hook is left.
        let mut script = format!("add table {TABLE}\ndelete table {TABLE}\n");
        if !rules.is_empty() {
            script += &format!(
                "table {TABLE} {{\nchain forward {{\n\
                 type filter hook forward priority 0;\n{rules}}}\n}}\n"
            );
        }
        script
    }
}

/// Reads `2`, `0.5` or `2%`.
pub fn parse_percent(text: &str) -> Result<f64, &'static str> {
    let number = text.strip_suffix('%').unwrap_or(text).trim().parse().ok();
    number.filter(|number| (0.0..=100.0).contains(number)).ok_or("give a number from 0 to 100")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::settings::tests::settings;

    #[test]
    fn rules_follow_the_faults() {
        let settings = settings("");
        assert!(!Faults::default().script(&settings).contains("hook"));
        let cuts = [(1, 3), (1, 4), (4, 3)].map(|(a, b)| Cut { from: NodeId(a), to: NodeId(b) });
        let isolated = [NodeId(2), NodeId(4)].into();
        let mut faults =
            Faults { isolated, cuts: cuts.into(), loss_percent: 0.5, ..Faults::default() };
        faults.heal(NodeId(4));
        let script = faults.script(&settings);
        let others = "{ 10.77.0.1, 10.77.0.2, 10.77.128.0/17 }";
        assert_eq!(
            script.lines().filter(|line| line.ends_with("drop")).collect::<Vec<_>>(),
            [
                "iifname \"node2\" drop",
                "oifname \"node2\" drop",
                &format!("oifname \"node3\" ip saddr 10.77.0.1 ip daddr != {others} drop"),
                &format!("oifname \"node3\" arp saddr ip 10.77.0.1 arp daddr ip != {others} drop"),
                "oifname != \"up*\" numgen random mod 1000000 >= 995000 drop"
            ]
        );
    }

    #[test]
    fn percentages() {
        assert_eq!(["0", "2%", "0.5", "100"].map(parse_percent), [0.0, 2.0, 0.5, 100.0].map(Ok));
        for text in ["", "%", "-1", "101", "NaN", "inf", "some"] {
            assert!(parse_percent(text).is_err(), "{text}");
        }
    }
}
