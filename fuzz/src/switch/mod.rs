//! The embedded switch: [`OPENFLOW`] feeds its agent, and [`FRAME`] its parser and pipeline.

mod frame;
mod openflow;
mod samples;

use bidcast_packet::MacAddress;
use bidcast_protocol::time::Instant;
use openflow_agent::codec::{self, Hello, Message};
use openflow_agent::switch::{Config, ConnectionId, PortConfig, Sizes, Switch};

pub use frame::FRAME;
pub use openflow::OPENFLOW;

const MAC: MacAddress = MacAddress([2, 0, 0, 0, 0, 9]);

/// A switch of three ports, with tables that are easy to fill.
fn switch(spanning_tree: bool) -> Switch {
    let sizes = Sizes { tables: 4, rules: 100, groups: 8, meters: 4, cache_entries: 4 };
    let ports =
        ["a", "b", "c"].map(|name| PortConfig { name: name.into(), mac: MAC, is_edge: true });
    Switch::new(Instant(0), Config { sizes, spanning_tree, ..Config::new(1, MAC) }, &ports)
}

fn encoded(message: &Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    codec::encode(1, message, &mut bytes);
    bytes
}

fn connect(switch: &mut Switch) -> ConnectionId {
    let id = switch.connect();
    switch.handle_message(Instant(0), id, &encoded(&Message::Hello(Hello::OURS)));
    id
}
