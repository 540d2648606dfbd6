//! The tap through which the kernel shares a switch's own address.

use std::net::Ipv4Addr;

use super::{DpdkError, DpdkPort, Eal, PortConfig, PortKind, linux};
use crate::port::MacAddress;

impl DpdkPort {
    /// Opens the tap that `config` names, and gives the kernel's end this Ethernet address and,
    /// with the length of its prefix, this IPv4 address.
    pub fn open_kernel_tap(
        eal: Eal,
        config: &PortConfig,
        mac: MacAddress,
        address: Option<(Ipv4Addr, u8)>,
    ) -> Result<Self, DpdkError> {
        let PortKind::Tap { interface } = &config.kind else {
            return Err(DpdkError::Config("the kernel's port must be a tap".into()));
        };
        let port = Self::open(eal, config)?;
        linux::set_address(interface, libc::SIOCSIFHWADDR, libc::ARPHRD_ETHER, &mac.0)
            .map_err(DpdkError::system("set the tap's MAC address"))?;
        if let Some((address, prefix_bits)) = address {
            let mask = !u32::MAX.checked_shr(prefix_bits.into()).unwrap_or(0);
            let family = rustix::net::AddressFamily::INET.as_raw();
            for (code, bits) in
                [(libc::SIOCSIFADDR, address.to_bits()), (libc::SIOCSIFNETMASK, mask)]
            {
                // An unused port number comes before the address.
                linux::set_address(interface, code, family, &u64::from(bits).to_be_bytes()[2..])
                    .map_err(DpdkError::system("set the tap's IPv4 address"))?;
            }
        }
        Ok(port)
    }
}
