//! Isolation, cuts and loss, as nftables rules on the bridge.

use super::fabric;
use super::namespace::{Namespace, Tool};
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

    /// Replaces the switch's rules in one step.
    pub fn apply(&self, switch: Namespace) -> Result<()> {
        switch.run(Tool::NFT, &["-f", "-"], &self.script()).map(drop)
    }

    /// The forward hook sees each receiver's copy of a multicast, so copies are lost one by one.
    /// IGMP with the bridge itself doesn't pass it, so a healed node is still in its groups.
    fn script(&self) -> String {
        let mut rules = String::new();
        for port in self.isolated.iter().copied().map(fabric::port_name) {
            rules += &format!("iifname \"{port}\" drop\noifname \"{port}\" drop\n");
        }
        for cut in &self.cuts {
            let [from, to] = [cut.from, cut.to].map(fabric::port_name);
            rules += &format!("iifname \"{from}\" oifname \"{to}\" drop\n");
        }
        let kept_per_million = ((100.0 - self.loss_percent) * 1e4).round();
        if kept_per_million < 1e6 {
            rules += &format!("numgen random mod 1000000 >= {kept_per_million} drop\n");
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

    #[test]
    fn rules_follow_the_faults() {
        assert!(!Faults::default().script().contains("hook"));
        let cuts = [(1, 3), (1, 4), (4, 3)].map(|(a, b)| Cut { from: NodeId(a), to: NodeId(b) });
        let isolated = [NodeId(2), NodeId(4)].into();
        let mut faults = Faults { isolated, cuts: cuts.into(), loss_percent: 0.5 };
        faults.heal(NodeId(4));
        let script = faults.script();
        assert_eq!(
            script.lines().filter(|line| line.ends_with("drop")).collect::<Vec<_>>(),
            [
                "iifname \"node2\" drop",
                "oifname \"node2\" drop",
                "iifname \"node1\" oifname \"node3\" drop",
                "numgen random mod 1000000 >= 995000 drop"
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
