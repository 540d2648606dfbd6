//! The ports' states and counters, and the bridge that joins them.

use bidcast_protocol::time::Instant;

use super::{Config, PortConfig};
use crate::bridge::Bridge;
use crate::codec::port::{self, *};
use crate::codec::{Counts, Error};

pub(super) struct Port {
    pub description: PortDescription,
    has_link: bool,
    pub can_receive: bool,
    pub can_send: bool,
    pub received: Counts,
    pub sent: Counts,
    pub receive_drops: u64,
    pub send_drops: u64,
}

impl Port {
    fn new(number: u32, config: &PortConfig) -> Self {
        let PortConfig { name, mac, .. } = config.clone();
        Self {
            description: PortDescription { number, mac, name, ..PortDescription::default() },
            has_link: true,
            can_receive: false,
            can_send: false,
            received: Counts::default(),
            sent: Counts::default(),
            receive_drops: 0,
            send_drops: 0,
        }
    }

    fn is_up(&self) -> bool {
        self.has_link && self.description.config & CONFIG_DOWN == 0
    }
}

pub(super) struct Ports {
    /// Port 1 first, and LOCAL last.
    pub all: Vec<Port>,
    pub bridge: Bridge,
    /// The bridge's generation when the states were last worked out.
    generation: u64,
    pub started: Instant,
}

impl Ports {
    pub fn new(now: Instant, config: &Config, ports: &[PortConfig]) -> Self {
        let local = PortConfig { name: "local".into(), mac: config.mac, is_edge: true };
        let (mut bridge, mut all) = (Bridge::new(config.mac, config.spanning_tree), Vec::new());
        for (port, number) in ports.iter().zip(1..).chain([(&local, LOCAL)]) {
            bridge.add_port(now, number, port.is_edge);
            all.push(Port::new(number, port));
        }
        let mut ports = Self { all, bridge, generation: 0, started: now };
        ports.refresh(|_| {});
        ports
    }

    #[inline]
    fn index(&self, number: u32) -> Option<usize> {
        let local = self.all.len() - 1;
        if number == LOCAL {
            return Some(local);
        }
        Some((number as usize).wrapping_sub(1)).filter(|&index| index < local)
    }

    pub fn get(&self, number: u32) -> Option<&Port> {
        self.all.get(self.index(number)?)
    }

    #[inline]
    pub fn get_mut(&mut self, number: u32) -> Option<&mut Port> {
        self.index(number).map(|index| &mut self.all[index])
    }

    /// The one with this number, or all for [`port::ANY`].
    pub fn select(&self, number: u32) -> Option<&[Port]> {
        if number == port::ANY {
            Some(&self.all)
        } else {
            self.get(number).map(std::slice::from_ref)
        }
    }

    /// Returns whether this is news. If so, [`Self::refresh`] is due.
    pub fn set_link(&mut self, now: Instant, number: u32, is_up: bool) -> bool {
        let Some(port) = self.get_mut(number).filter(|port| port.has_link != is_up) else {
            return false;
        };
        port.has_link = is_up;
        let is_up = port.is_up();
        self.bridge.set_link(now, number, is_up);
        true
    }

    /// Returns whether the configuration has changed. If so, [`Self::refresh`] is due.
    pub fn configure(&mut self, now: Instant, change: &PortMod) -> Result<bool, Error> {
        const KNOWN: u32 =
            CONFIG_DOWN | CONFIG_NO_RECEIVE | CONFIG_NO_FORWARD | CONFIG_NO_PACKET_IN;
        let port = self.get_mut(change.number).ok_or(Error::PORT_BAD_PORT)?;
        if change.mac != port.description.mac {
            return Err(Error::PORT_BAD_HW_ADDR);
        } else if change.config & change.mask & !KNOWN != 0 {
            return Err(Error::PORT_BAD_CONFIG);
        } else if change.advertise != 0 {
            return Err(Error::PORT_BAD_ADVERTISE);
        }
        let old = port.description.config;
        let new = old & !change.mask | change.config & change.mask;
        port.description.config = new;
        let is_up = port.is_up();
        self.bridge.set_link(now, change.number, is_up);
        Ok(new != old)
    }

    /// Whether the bridge has changed a port's state since the last [`Self::refresh`].
    #[inline]
    pub fn is_stale(&self) -> bool {
        self.generation != self.bridge.generation()
    }

    /// Works out every port's state, and reports those that have changed.
    pub fn refresh(&mut self, mut report: impl FnMut(&PortDescription)) {
        self.generation = self.bridge.generation();
        for port in &mut self.all {
            let PortDescription { number, config, .. } = port.description;
            let forwards = port.is_up() && self.bridge.is_forwarding(number);
            port.can_receive = forwards && config & CONFIG_NO_RECEIVE == 0;
            port.can_send = forwards && config & CONFIG_NO_FORWARD == 0;
            let state = match (port.has_link, port.is_up(), forwards) {
                (false, ..) => STATE_LINK_DOWN,
                (_, false, _) => 0,
                (_, _, false) => STATE_BLOCKED,
                (_, _, true) => STATE_LIVE,
            };
            if std::mem::replace(&mut port.description.state, state) != state {
                report(&port.description);
            }
        }
    }
}
