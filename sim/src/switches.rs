//! The `openflow` fabric: the shipping switches and controllers, and the channels between them.

use bidcast_fastpath::port::MacAddress;
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::node::{EncodedReport, Node};
use bidcast_protocol::storage::Storage;
use bidcast_protocol::time::{Duration, Instant};
use openflow_agent::controller::{Controller, Limits};
use openflow_agent::switch::{Config, ConnectionId, FailMode, PortConfig, Switch};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// Ports 1 and 2 lead to the previous and the next switch. Stations have those from here on.
const FIRST_EDGE: u32 = 3;
const EDGE_PORTS: u32 = 48;
/// A frame that has crossed so many cables is in a loop. Real ones go on until that is shut.
const HOPS_MAX: u32 = 6;

/// The switches of a cluster.
#[derive(Clone, Copy, Debug)]
pub struct Wiring {
    /// How many there are. Three or more are cabled in a ring, and stations are dealt to them in turn.
    pub switches: u8,
    /// They run the spanning tree protocol.
    pub spanning_tree: bool,
    /// What the controllers are told that they can do.
    pub limits: Limits,
}

impl Default for Wiring {
    fn default() -> Self {
        Self { switches: 1, spanning_tree: false, limits: Limits::default() }
    }
}

/// A frame for a station.
pub(crate) type Delivery = (usize, Vec<u8>);

struct Channel {
    node: NodeId,
    switch: usize,
    agent: ConnectionId,
    /// Messages with their times of arrival, to the switch and to the controller.
    down: VecDeque<(Instant, Vec<u8>)>,
    up: VecDeque<(Instant, Vec<u8>)>,
}

pub(crate) struct Switches {
    wiring: Wiring,
    /// Each with the time that it is next due.
    switches: Vec<(Switch, Instant)>,
    controllers: BTreeMap<NodeId, (Controller, Instant)>,
    channels: BTreeMap<u64, Channel>,
    connections: u64,
    stations: usize,
    /// The cable after this switch is unplugged.
    unplugged: Option<usize>,
    /// How long a controller's messages take.
    pub(crate) lag: Duration,
    /// No controller reaches a switch.
    pub(crate) is_cut_off: bool,
    /// The frames that were dropped for going in circles.
    pub(crate) looped: u64,
}

impl Switches {
    pub(crate) fn new(wiring: Wiring) -> Self {
        let (switches, controllers, channels, connections, stations, unplugged, is_cut_off, looped) =
            Default::default();
        let lag = Duration::from_micros(100);
        let mut this = Self {
            wiring,
            switches,
            controllers,
            channels,
            connections,
            stations,
            unplugged,
            lag,
            is_cut_off,
            looped,
        };
        this.switches = (0..wiring.switches)
            .map(|number| (this.blank(Instant(0), number), Instant(0)))
            .collect();
        this
    }

    pub(crate) fn switch(&mut self, index: usize) -> &mut Switch {
        &mut self.switches[index].0
    }

    /// Plugs in the next station.
    pub(crate) fn attach(&mut self, now: Instant) {
        self.stations += 1;
        self.set_links(now);
    }

    /// Starts a switch again, with empty tables.
    pub(crate) fn restart(&mut self, now: Instant, number: u8) {
        self.close(|channel| channel.switch == usize::from(number));
        self.switches[usize::from(number)].0 = self.blank(now, number);
        self.set_links(now);
    }

    pub(crate) fn unplug(&mut self, now: Instant, after: Option<usize>) {
        self.unplugged = after;
        self.set_links(now);
    }

    /// Ends the controller of `node`.
    pub(crate) fn kill(&mut self, node: NodeId) {
        self.close(|channel| channel.node == node);
        self.controllers.remove(&node);
    }

    /// When a switch, or a controller that `runs`, next has work.
    pub(crate) fn deadline(&self, runs: impl Fn(NodeId) -> bool) -> Instant {
        let first = |queue: &VecDeque<(Instant, _)>| queue.front().map(|it| it.0);
        let arrivals = self
            .channels
            .values()
            .flat_map(|it| [first(&it.down), first(&it.up).filter(|_| runs(it.node))]);
        let controllers =
            self.controllers.iter().filter(|(node, _)| runs(**node)).map(|(_, it)| it.1);
        arrivals
            .flatten()
            .chain(controllers)
            .chain(self.switches.iter().map(|it| it.1))
            .fold(Instant::NEVER, Instant::min)
    }

    /// Takes a frame from a station through the switches.
    pub(crate) fn forward(&mut self, now: Instant, from: usize, frame: &[u8]) -> Vec<Delivery> {
        let (count, mut deliveries) = (self.switches.len(), Vec::new());
        let port = FIRST_EDGE + u32::try_from(from / count).expect("few stations");
        self.enter(now, (from % count, port), frame, 0, &mut deliveries);
        deliveries
    }

    /// Runs the switches that have work, and returns the frames that they send of themselves.
    pub(crate) fn turn(&mut self, now: Instant) -> Vec<Delivery> {
        let mut deliveries = Vec::new();
        self.close({
            let is_cut_off = self.is_cut_off;
            move |_| is_cut_off
        });
        for channel in self.channels.values_mut() {
            let (switch, due) = &mut self.switches[channel.switch];
            while let Some((_, message)) =
                channel.down.pop_front_if(|it| it.0 <= now && switch.wants_messages())
            {
                switch.handle_message(now, channel.agent, &message);
                *due = now;
            }
        }
        for index in 0..self.switches.len() {
            let (switch, due) = &mut self.switches[index];
            if *due <= now {
                *due = switch.poll(now).max(now + Duration::from_micros(1));
            }
            while let Some((port, frame)) = self.switches[index].0.poll_frame() {
                self.leave(now, (index, port), frame, 0, &mut deliveries);
            }
            while let Some((agent, message)) = self.switches[index].0.poll_message() {
                let channel =
                    self.channels.values_mut().find(|it| (it.switch, it.agent) == (index, agent));
                channel.into_iter().for_each(|it| {
                    it.up.push_back((now + Duration::from_micros(100), message.clone()))
                });
            }
            while let Some(agent) = self.switches[index].0.poll_closed() {
                self.close(|it| (it.switch, it.agent) == (index, agent));
            }
        }
        deliveries
    }

    /// Runs the controller of a voter, whose clock shows `clock`, if it has work.
    pub(crate) fn control(
        &mut self,
        (now, clock): (Instant, Instant),
        node: &mut Node<impl Storage>,
    ) {
        let me = node.id();
        let fresh =
            || (Controller::new(Arc::new(node.map().clone()), self.wiring.limits, now.0), now);
        let (controller, due) = self.controllers.entry(me).or_insert_with(fresh);
        if let Some(brief) = node.poll_brief() {
            controller.brief(clock, brief);
            *due = now;
        }
        for (&id, channel) in self.channels.iter_mut().filter(|(_, it)| it.node == me) {
            while let Some((_, message)) = channel.up.pop_front_if(|it| it.0 <= now) {
                controller.handle_message(clock, id, &message);
                *due = now;
            }
        }
        if now < *due {
            return;
        }
        for (index, (switch, due)) in
            self.switches.iter_mut().enumerate().filter(|_| !self.is_cut_off)
        {
            if !self.channels.values().any(|it| (it.node, it.switch) == (me, index)) {
                let (agent, down, up) = (switch.accept(), VecDeque::new(), VecDeque::new());
                (self.connections, *due) = (self.connections + 1, now);
                self.channels
                    .insert(self.connections, Channel { node: me, switch: index, agent, down, up });
                controller.connect(clock, self.connections, format!("switch {index}"));
            }
        }
        *due = now + (controller.poll(clock) - clock);
        controller
            .poll_report()
            .into_iter()
            .for_each(|it| node.set_switch_report(clock, EncodedReport::new(&it)));
        while let Some((id, message)) = controller.poll_message() {
            match (message, self.channels.get_mut(&id)) {
                (Some(message), Some(channel)) => channel.down.push_back((now + self.lag, message)),
                (None, Some(channel)) => {
                    self.switches[channel.switch].0.disconnect(channel.agent);
                    self.channels.remove(&id);
                }
                (_, None) => {}
            }
        }
    }

    fn close(&mut self, is_closed: impl Fn(&Channel) -> bool) {
        for (id, channel) in self.channels.extract_if(.., |_, channel| is_closed(channel)) {
            self.switches[channel.switch].0.disconnect(channel.agent);
            self.controllers.get_mut(&channel.node).into_iter().for_each(|it| it.0.disconnect(id));
        }
    }

    fn blank(&self, now: Instant, number: u8) -> Switch {
        let mac = |port: u32| MacAddress([2, 1, 0, 0, number, port.to_le_bytes()[0]]);
        let port = |port| PortConfig {
            name: format!("port{port}"),
            mac: mac(port),
            is_edge: port >= FIRST_EDGE,
        };
        let mut config = Config::new(u64::from(number) + 1, mac(0));
        (config.fail_mode, config.spanning_tree, config.sizes.cache_entries) =
            (FailMode::Secure, self.wiring.spanning_tree, 256);
        Switch::new(now, config, &(1..FIRST_EDGE + EDGE_PORTS).map(port).collect::<Vec<_>>())
    }

    fn set_links(&mut self, now: Instant) {
        for index in 0..self.switches.len() {
            for port in 1..FIRST_EDGE + EDGE_PORTS {
                let is_up =
                    self.far_end(index, port).is_some() || self.station_at(index, port).is_some();
                self.switches[index].0.set_link(now, port, is_up);
            }
            self.switches[index].1 = now;
        }
    }

    fn far_end(&self, switch: usize, port: u32) -> Option<(usize, u32)> {
        let count = self.switches.len();
        let (cable, far) = match port {
            1 => ((switch + count - 1) % count, ((switch + count - 1) % count, 2)),
            2 => (switch, ((switch + 1) % count, 1)),
            _ => return None,
        };
        let is_there = count >= 3 || cable + 1 < count;
        (is_there && self.unplugged != Some(cable)).then_some(far)
    }

    fn station_at(&self, switch: usize, port: u32) -> Option<usize> {
        let edge = port.checked_sub(FIRST_EDGE).filter(|&it| it < EDGE_PORTS)?;
        Some(edge as usize * self.switches.len() + switch).filter(|&it| it < self.stations)
    }

    fn enter(
        &mut self,
        now: Instant,
        (index, port): (usize, u32),
        frame: &[u8],
        hops: u32,
        out: &mut Vec<Delivery>,
    ) {
        let (switch, due) = &mut self.switches[index];
        let copies: Vec<_> =
            switch.process(now, port, frame).map(|it| (it.port, it.to_vec(frame))).collect();
        // A frame for the switch itself may have changed its timers.
        if copies.is_empty() {
            *due = now;
        }
        for (port, copy) in copies {
            self.leave(now, (index, port), copy, hops, out);
        }
    }

    fn leave(
        &mut self,
        now: Instant,
        (index, port): (usize, u32),
        frame: Vec<u8>,
        hops: u32,
        out: &mut Vec<Delivery>,
    ) {
        match self.far_end(index, port) {
            Some(_) if hops == HOPS_MAX => self.looped += 1,
            Some(far) => self.enter(now, far, &frame, hops + 1, out),
            None => out.extend(self.station_at(index, port).map(|station| (station, frame))),
        }
    }
}
