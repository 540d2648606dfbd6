//! What a switch is made with.

use bidcast_packet::MacAddress;

/// What a packet that matches nothing in table 0 does while no controller is connected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FailMode {
    /// It goes to the learning bridge.
    #[default]
    Standalone,
    /// It is dropped, as it is with a controller.
    Secure,
}

/// How much a switch holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sizes {
    /// Flow tables, at least one.
    pub tables: u8,
    /// Rules, in all tables together.
    pub rules: u32,
    /// Groups.
    pub groups: u32,
    /// Meters.
    pub meters: u32,
    /// Entries of the flow cache, of 128 bytes each. It is rounded up to a power of two.
    pub cache_entries: u32,
}

impl Default for Sizes {
    fn default() -> Self {
        Self { tables: 16, rules: 65_536, groups: 4096, meters: 1024, cache_entries: 32_768 }
    }
}

/// A switch's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// What controllers know it by.
    pub datapath_id: u64,
    /// The address of its LOCAL port, and of its bridge.
    pub mac: MacAddress,
    /// What it does with no controller.
    pub fail_mode: FailMode,
    /// Whether it runs the Rapid Spanning Tree Protocol.
    pub spanning_tree: bool,
    /// How much it holds.
    pub sizes: Sizes,
}

impl Config {
    /// A standalone switch of the default sizes, with no spanning tree.
    pub fn new(datapath_id: u64, mac: MacAddress) -> Self {
        let (fail_mode, sizes) = Default::default();
        Self { datapath_id, mac, fail_mode, spanning_tree: false, sizes }
    }
}

/// One of a switch's ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortConfig {
    /// What controllers show for it, cut to 15 bytes.
    pub name: String,
    /// Its address.
    pub mac: MacAddress,
    /// It leads to hosts only, so spanning tree lets it forward at once.
    pub is_edge: bool,
}
