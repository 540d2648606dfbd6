//! `--port memif`: the switch's ports for nodes and clients, and the faults that it makes itself.

use super::cluster::Cluster;
use super::faults::{Cut, Faults};
use super::settings::{PortKind, Settings};
use super::wiring::{self, SWITCH};
use super::{fabric, folder, node};
use anyhow::Result;
use bidcast_protocol::ids::NodeId;

/// So many `ctrl` processes can be on shared memory at once.
pub const CLIENT_PORTS: u16 = 4;
/// In the switch's folder.
const FAULTS: &str = "faults.toml";

fn port_name(node: NodeId) -> String {
    format!("node{node}")
}

/// The keys of a node's own port.
pub fn node_text(node: NodeId) -> String {
    format!("kind = \"memif\"\nsocket = \"../switch/{}.sock\"", port_name(node))
}

/// The switch's top-level keys, and its ports.
pub fn switch_text(settings: &Settings) -> (String, String) {
    if settings.port != PortKind::Memif {
        return Default::default();
    }
    let port = |name| {
        format!(
            "\n[[switch.ports]]\nkind = \"memif\"\nname = \"{name}\"\nsocket = \"{name}.sock\"\n\
             server = true\nedge = true\n"
        )
    };
    let clients = (1..=CLIENT_PORTS).map(|number| format!("client{number}"));
    let ports = wiring::wired_nodes(settings).map(port_name).chain(clients).map(port);
    (format!("faults = \"{FAULTS}\"\n\n"), ports.collect())
}

/// The client's tables.
pub fn client_text(settings: &Settings) -> String {
    let port = |number| {
        let (address, bits) = (fabric::memif_client_address(number), fabric::PREFIX_LENGTH);
        format!(
            "\n[[memif_ports]]\nsocket = \"switch/client{number}.sock\"\n\
             address = \"{address}/{bits}\"\n"
        )
    };
    (1..=CLIENT_PORTS).filter(|_| settings.port == PortKind::Memif).map(port).collect()
}

/// Leaves `faults` where the switch reads them, and returns when one that runs has done so.
pub fn apply_faults(cluster: &Cluster, faults: &Faults) -> Result<()> {
    let isolated = Vec::from_iter(faults.isolated.iter().copied().map(port_name));
    let cuts =
        Vec::from_iter(faults.cuts.iter().map(|&Cut { from, to }| [from, to].map(port_name)));
    let loss = faults.loss_percent;
    let text = format!("isolated = {isolated:?}\ncuts = {cuts:?}\nloss_percent = {loss:?}\n");
    folder::create(&cluster.folder.node(SWITCH))?;
    folder::write(&cluster.folder.node(SWITCH).join(FAULTS), &text)?;
    if let Some(switch) = cluster.appliance(SWITCH) {
        switch.hang_up()?;
        // Its loop answers, and looks for the signal before it forwards anything more.
        node::wait_for_metrics(cluster.state.metrics_ports[&SWITCH]);
    }
    Ok(())
}
