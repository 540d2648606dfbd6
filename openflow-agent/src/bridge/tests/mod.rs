//! Bridges cabled together in memory.

mod frames;
mod learning;
mod mesh;
mod trees;

use bidcast_packet::MacAddress;
use bidcast_protocol::time::{Duration, Instant};

fn mac(number: usize) -> MacAddress {
    let [.., high, low] = number.to_be_bytes();
    MacAddress([2, 0, 0, 0, high, low])
}

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn at(milliseconds: u64) -> Instant {
    Instant(0) + ms(milliseconds)
}
