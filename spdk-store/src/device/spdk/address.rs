//! Transport ids, in SPDK's notation. They are checked here because SPDK takes an id with a
//! missing or misspelt part to mean every controller that it can find.

use super::SpdkError;
use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

const NVME_TCP_PORT: u16 = 4420;
const NQN_BYTES_MAX: usize = 223;
const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";

/// Names exactly one controller: `trtype:PCIe traddr:0000:5e:00.0`, or
/// `trtype:TCP traddr:10.0.0.9 trsvcid:4420 subnqn:NQN` with an optional `hostnqn:NQN`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TransportId {
    place: Place,
    host_nqn: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Place {
    Pcie(String),
    Tcp { target: SocketAddr, subsystem: String },
}

impl TransportId {
    /// The controller's address, if it is on PCIe. DPDK must be allowed to take that device.
    pub fn pci_address(&self) -> Option<&str> {
        match &self.place {
            Place::Pcie(address) => Some(address),
            Place::Tcp { .. } => None,
        }
    }

    pub(super) fn host_nqn(&self) -> &str {
        self.host_nqn.as_deref().unwrap_or_default()
    }

    fn parse(text: &str) -> Result<Self, String> {
        let mut parts = BTreeMap::new();
        for word in text.split_whitespace() {
            let (key, value) =
                word.split_once([':', '=']).ok_or_else(|| format!("{word:?} is not KEY:VALUE"))?;
            if parts.insert(key.to_ascii_lowercase(), value).is_some() {
                return Err(format!("it has `{key}` twice"));
            }
        }
        let mut need = |key| parts.remove(key).ok_or_else(|| format!("it needs `{key}`"));
        let id = match need("trtype")?.to_ascii_lowercase().as_str() {
            "pcie" => Self { place: Place::Pcie(pci_address(need("traddr")?)?), host_nqn: None },
            "tcp" => {
                let ip = need("traddr")?.parse().map_err(|_| "traddr must be an IP address")?;
                let subsystem = nqn(need("subnqn")?)?;
                let port = need("trsvcid").map_or(Ok(NVME_TCP_PORT), str::parse);
                let port = port.map_err(|_| "trsvcid must be a TCP port")?;
                if need("adrfam").is_ok_and(|it| !it.eq_ignore_ascii_case(family(ip))) {
                    return Err(format!("adrfam must be {}, as traddr is", family(ip)));
                }
                let place = Place::Tcp { target: SocketAddr::new(ip, port), subsystem };
                Self { place, host_nqn: need("hostnqn").ok().map(nqn).transpose()? }
            }
            _ => return Err("trtype must be PCIe or TCP".into()),
        };
        parts.keys().next().map_or(Ok(id), |key| Err(format!("this trtype takes no `{key}`")))
    }
}

fn family(ip: IpAddr) -> &'static str {
    if ip.is_ipv4() { "IPv4" } else { "IPv6" }
}

fn pci_address(text: &str) -> Result<String, String> {
    let shape = text.chars().map(|it| if it.is_ascii_hexdigit() { '0' } else { it });
    if shape.eq("0000:00:00.0".chars()) {
        return Ok(text.to_ascii_lowercase());
    }
    Err("traddr must be a PCI address in full, as in 0000:5e:00.0".into())
}

fn nqn(text: &str) -> Result<String, String> {
    if text == DISCOVERY_NQN {
        return Err("it names the discovery service, which has no namespaces".into());
    }
    if !text.starts_with("nqn.") || text.len() > NQN_BYTES_MAX || text.contains(char::is_control) {
        return Err(format!("an NQN starts with \"nqn.\" and has up to {NQN_BYTES_MAX} bytes"));
    }
    Ok(text.into())
}

impl FromStr for TransportId {
    type Err = SpdkError;

    fn from_str(text: &str) -> Result<Self, SpdkError> {
        Self::parse(text).map_err(|why| SpdkError::Config(format!("transport id {text:?}: {why}")))
    }
}

/// The controller's part of the id, as SPDK reads it.
impl fmt::Display for TransportId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Pcie(address) => write!(formatter, "trtype:PCIe traddr:{address}"),
            Place::Tcp { target, subsystem } => {
                let (ip, port, family) = (target.ip(), target.port(), family(target.ip()));
                write!(formatter, "trtype:TCP adrfam:{family} traddr:{ip} trsvcid:{port}")?;
                write!(formatter, " subnqn:{subsystem}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_completed() {
        let id: TransportId = " TRTYPE=pcie\ttraddr=0000:5E:00.0".parse().unwrap();
        assert_eq!(id.pci_address(), Some("0000:5e:00.0"));
        let id: TransportId = "trtype:tcp traddr:::1 subnqn:nqn.a:b hostnqn:nqn.c".parse().unwrap();
        assert_eq!(id.to_string(), "trtype:TCP adrfam:IPv6 traddr:::1 trsvcid:4420 subnqn:nqn.a:b");
        assert_eq!(id.host_nqn(), "nqn.c");
    }

    #[test]
    fn an_id_that_names_no_single_controller_is_refused() {
        for (text, words) in [
            ("", "needs `trtype`"),
            ("trtype:PCIe", "needs `traddr`"),
            ("trtype:PCIe traddr:5e:00.0", "in full"),
            ("trtype:PCIe traddr:0000:5e:00.0 ns:2", "takes no `ns`"),
            ("trtype:PCIe trtype:TCP", "twice"),
            ("trtype:RDMA", "PCIe or TCP"),
            ("trtype:TCP traddr:127.0.0.1", "needs `subnqn`"),
            ("trtype:TCP traddr:localhost subnqn:nqn.a", "an IP address"),
            ("trtype:TCP traddr:::1 subnqn:nqn.a adrfam:IPv4", "must be IPv6"),
            ("trtype:TCP traddr:::1 subnqn:nqn.a trsvcid:70000", "a TCP port"),
            ("trtype:TCP traddr:::1 subnqn:nqn.2014-08.org.nvmexpress.discovery", "discovery"),
        ] {
            let message = text.parse::<TransportId>().unwrap_err().to_string();
            assert!(message.contains(words), "{message}");
        }
    }
}
