//! Where a channel listens or connects, in Open vSwitch's notation.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

/// OpenFlow's registered port.
const DEFAULT_PORT: u16 = 6653;

/// `tcp:IP[:PORT]` or `ssl:IP[:PORT]` to connect; `ptcp:[PORT][:IP]` or `pssl:[PORT][:IP]` to listen.
///
/// An IPv6 address goes in brackets. A listener without an address binds 127.0.0.1, where Open
/// vSwitch's binds all addresses: whoever reaches a plain listener controls the switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Endpoint {
    /// The peer's address, or the listener's own.
    pub address: SocketAddr,
    /// Whether it listens.
    pub is_passive: bool,
    /// Whether it speaks TLS.
    pub is_tls: bool,
}

/// Text that is not an [`Endpoint`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{0}` is none of tcp:IP[:PORT], ssl:IP[:PORT], ptcp:[PORT][:IP] and pssl:[PORT][:IP]")]
pub struct ParseEndpointError(String);

fn parse(text: &str) -> Option<Endpoint> {
    let (scheme, rest) = text.split_once(':')?;
    let (is_passive, is_tls) = match scheme {
        "tcp" => (false, false),
        "ssl" => (false, true),
        "ptcp" => (true, false),
        "pssl" => (true, true),
        _ => return None,
    };
    let (port, ip) = if is_passive {
        rest.split_once(':').unwrap_or((rest, ""))
    } else {
        let parts = rest.rsplit_once(':').filter(|_| !rest.ends_with(']'));
        parts.map_or(("", rest), |(ip, port)| (port, ip))
    };
    let port = if port.is_empty() { DEFAULT_PORT } else { port.parse().ok()? };
    let ip = match ip.strip_prefix('[') {
        Some(rest) => IpAddr::V6(rest.strip_suffix(']')?.parse().ok()?),
        None if ip.is_empty() && is_passive => Ipv4Addr::LOCALHOST.into(),
        None => IpAddr::V4(ip.parse().ok()?),
    };
    (is_passive || port != 0).then_some(Endpoint { address: (ip, port).into(), is_passive, is_tls })
}

impl FromStr for Endpoint {
    type Err = ParseEndpointError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse(text).ok_or_else(|| ParseEndpointError(text.into()))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.is_tls { "ssl" } else { "tcp" };
        match (self.is_passive, self.address.port(), self.address.ip()) {
            (false, ..) => write!(formatter, "{scheme}:{}", self.address),
            (true, port, IpAddr::V4(ip)) => write!(formatter, "p{scheme}:{port}:{ip}"),
            (true, port, IpAddr::V6(ip)) => write!(formatter, "p{scheme}:{port}:[{ip}]"),
        }
    }
}

impl TryFrom<String> for Endpoint {
    type Error = ParseEndpointError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Endpoint> for String {
    fn from(endpoint: Endpoint) -> Self {
        endpoint.to_string()
    }
}
