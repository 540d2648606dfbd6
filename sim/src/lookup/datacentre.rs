//! One leading controller, its switches, and stand-ins for the servers. Frames and messages take no
//! time. Each switch has a client on its LOCAL port.

use super::frames::{Host, RINGS};
use super::layout::{End, Layout};
use bidcast_packet::MacAddress;
use bidcast_protocol::ids::{ClusterId, NodeId};
use bidcast_protocol::map::{ClusterMap, Fabric, MapError, Member, Roster, Settings};
use bidcast_protocol::node::Brief;
use bidcast_protocol::time::{Duration, Instant};
use bidcast_protocol::wire::switches::{Purpose, SwitchReport};
use openflow_agent::codec::port;
use openflow_agent::controller::{Controller, Limits};
use openflow_agent::switch::{Config, ConnectionId, FailMode, PortConfig, Switch};
use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::sync::Arc;

/// A frame whose copies have entered this many switches is in a loop.
const STEPS_MAX: usize = 1 << 16;
/// The longest that the switches may take to have all their rules.
const PATIENCE: Duration = Duration::from_secs(30);
/// A controller that has changed no rule for this long has no change pending.
const QUIET: Duration = Duration::from_millis(300);

/// A datagram that a server has taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// The server.
    pub node: NodeId,
    /// The links that it has crossed, with the sender's and the server's own.
    pub links: usize,
}

/// Where the copies of one frame have gone.
#[derive(Debug, Default)]
pub struct Walk {
    /// To servers.
    pub arrivals: Vec<Arrival>,
    /// To clients: each one's switch, and the links crossed.
    pub clients: Vec<(usize, usize)>,
    /// Over cables between switches: from which, and to which.
    pub cables: Vec<(usize, usize)>,
}

/// The network and its controller.
pub struct Datacentre {
    layout: Layout,
    switches: Vec<(Switch, ConnectionId)>,
    controller: Controller,
    map: Arc<ClusterMap>,
    now: Instant,
    /// When the controller last changed a rule.
    changed: Instant,
    /// The switch that no message of the controller's reaches.
    stale: Option<usize>,
}

/// The rules of `switch` that take gets and writes to their servers.
pub fn lookup_rules(switch: &SwitchReport) -> usize {
    use Purpose::{MulticastRing, Replica, Tree, UnicastRing};
    let purposes = switch.flows.iter().map(|it| it.purpose);
    purposes.filter(|it| matches!(it, UnicastRing | Replica | MulticastRing | Tree)).count()
}

impl Datacentre {
    /// Founds a cluster whose failure domains are the racks and whose nodes are all up, and connects
    /// its controller to empty switches. Every client has been seen to send equally many gets.
    pub fn new(layout: Layout, limits: Limits) -> Result<Self, MapError> {
        let map = Arc::new(found(&layout)?);
        let (now, mut controller) = (Instant(0), Controller::new(map.clone(), limits, 1));
        let mut switches = Vec::new();
        for (ports, id) in layout.ports.iter().zip(0_u64..) {
            let [low, high, ..] = id.to_le_bytes();
            let mac = MacAddress([2, 1, 0, 0, high, low]);
            let mut config = Config::new(id, mac);
            (config.fail_mode, config.sizes.cache_entries) = (FailMode::Secure, 64);
            let port = PortConfig { name: String::new(), mac, is_edge: false };
            let mut switch = Switch::new(now, config, &vec![port; ports.len()]);
            let connection = switch.accept();
            switches.push((switch, connection));
            controller.connect(now, id, format!("switch {id}"));
        }
        let loads = (0..layout.switches()).map(|it| (Host::client(it).0, 100)).collect();
        let mut this = Self { layout, switches, controller, map, now, changed: now, stale: None };
        this.brief(loads, false);
        Ok(this)
    }

    /// How it is cabled.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The map that the controller has.
    pub fn map(&self) -> &Arc<ClusterMap> {
        &self.map
    }

    /// The simulated time.
    pub fn now(&self) -> Instant {
        self.now
    }

    /// The switch of `node`.
    pub fn rack(&self, node: NodeId) -> usize {
        self.layout.servers[usize::from(node.0) - 1].0
    }

    /// Gives the controller the next map. A stand-in that it hides is silent.
    pub fn change(&mut self, edit: impl FnOnce(&mut Roster)) -> Result<(), MapError> {
        let mut roster = self.map.roster().next();
        edit(&mut roster);
        self.map = Arc::new(self.map.with_roster(roster)?);
        self.brief(Vec::new(), false);
        Ok(())
    }

    /// Pulls out the cables between two switches.
    pub fn unplug(&mut self, one: usize, other: usize) {
        for (&end, port) in self.layout.ports[one].iter().zip(1..) {
            if let End::Switch(far, far_port) = end
                && far == other
            {
                self.switches[one].0.set_link(self.now, port, false);
                self.switches[other].0.set_link(self.now, far_port, false);
            }
        }
    }

    /// Makes one switch, or none, deaf to changes of its rules and groups.
    pub fn set_stale(&mut self, switch: Option<usize>) {
        self.stale = switch;
    }

    /// Runs until the controller changes no more, and returns what the switches then list.
    ///
    /// # Panics
    /// If that takes too long, or a frame goes in circles.
    pub fn settle(&mut self) -> Vec<SwitchReport> {
        let deadline = self.now + PATIENCE;
        loop {
            self.changed = self.now;
            while self.now < self.changed + QUIET {
                assert!(self.now < deadline, "the rules don't settle");
                self.now = self.turn();
            }
            self.brief(Vec::new(), true);
            self.turn();
            let switches = self.controller.poll_report().expect("the switches answer at once");
            // It is also quiet while it looks for the servers.
            if switches.iter().any(|it| lookup_rules(it) > 0) {
                return switches;
            }
        }
    }

    /// Sends a datagram from the client on `switch`.
    pub fn send(&mut self, switch: usize, to: Ipv4Addr) -> Walk {
        let frame = Host::client(switch).datagram(to, self.map.settings().udp_port);
        self.walk((switch, port::LOCAL), frame)
    }

    /// Sends a datagram from `node` to the client on `switch`.
    pub fn reply(&mut self, node: NodeId, switch: usize) -> Walk {
        let (server, client) = (usize::from(node.0) - 1, Host::client(switch).0);
        let frame = Host::server(server).datagram(client, self.map.settings().udp_port);
        self.walk(self.layout.servers[server], frame)
    }

    /// Has the client on `switch` ask for a ring by ARP, which teaches NORMAL where it is.
    pub fn introduce(&mut self, switch: usize) {
        self.walk((switch, port::LOCAL), Host::client(switch).question(RINGS.unicast.network()));
    }

    fn brief(&mut self, loads: Vec<(Ipv4Addr, u32)>, wants_report: bool) {
        let map = self.map.clone();
        let brief = Brief { map, term: Some(1), has_leader: true, loads, wants_report };
        self.controller.brief(self.now, brief);
    }

    /// Passes messages until there are none. Returns when the controller is next due.
    fn turn(&mut self) -> Instant {
        const FLOW_MOD: u8 = 14;
        const GROUP_MOD: u8 = 15;
        loop {
            let due = self.controller.poll(self.now);
            while let Some((id, message)) = self.controller.poll_message() {
                let index = usize::try_from(id).expect("an index");
                let message = message.expect("no switch is given up");
                if matches!(message[1], FLOW_MOD | GROUP_MOD) {
                    if self.stale == Some(index) {
                        continue;
                    }
                    self.changed = self.now;
                }
                let (switch, connection) = &mut self.switches[index];
                switch.handle_message(self.now, *connection, &message);
                self.send_own_frames(index);
            }
            if (0..self.switches.len()).filter(|&index| self.serve(index)).count() == 0 {
                return due;
            }
        }
    }

    /// Lets a switch finish its work. Returns whether it had anything to say.
    fn serve(&mut self, index: usize) -> bool {
        let (mut has_spoken, mut is_due) = (false, true);
        while is_due {
            is_due = self.switches[index].0.poll(self.now) <= self.now;
            self.send_own_frames(index);
            while let Some((_, message)) = self.switches[index].0.poll_message() {
                self.controller.handle_message(self.now, index as u64, &message);
                has_spoken = true;
            }
        }
        has_spoken
    }

    fn send_own_frames(&mut self, index: usize) {
        while let Some((port, frame)) = self.switches[index].0.poll_frame() {
            match self.layout.end(index, port) {
                Some(End::Switch(far, far_port)) => _ = self.walk((far, far_port), frame),
                Some(End::Server(server)) => {
                    let answer = Host::server(server).answer(&frame);
                    if let Some(answer) =
                        answer.filter(|_| self.map.roster().standings[server].is_up)
                    {
                        self.walk((index, port), answer);
                    }
                }
                None => {}
            }
        }
    }

    /// Takes a frame that enters at a port through the switches' pipelines.
    fn walk(&mut self, entry: (usize, u32), frame: Vec<u8>) -> Walk {
        let (mut walk, mut queue) = (Walk::default(), VecDeque::from([(entry, frame, 2)]));
        while let Some(((index, port), frame, links)) = queue.pop_front() {
            assert!(walk.cables.len() < STEPS_MAX, "a frame is going in circles");
            for output in self.switches[index].0.process(self.now, port, &frame) {
                let copy = output.to_vec(&frame);
                match self.layout.end(index, output.port) {
                    Some(End::Switch(far, far_port)) => {
                        walk.cables.push((index, far));
                        queue.push_back(((far, far_port), copy, links + 1));
                    }
                    Some(End::Server(server)) if Host::server(server).takes(&copy) => {
                        walk.arrivals.push(Arrival { node: self.map.nodes()[server].id, links });
                    }
                    None if Host::client(index).takes(&copy) => walk.clients.push((index, links)),
                    Some(End::Server(_)) | None => {}
                }
            }
        }
        walk
    }
}

fn found(layout: &Layout) -> Result<ClusterMap, MapError> {
    let members = layout.servers.iter().enumerate().zip(1..=u16::MAX);
    let members = members.map(|((index, (rack, _)), id)| Member {
        id: NodeId(id),
        address: Host::server(index).0,
        failure_domain: format!("rack {rack}"),
    });
    let mut settings =
        Settings { fabric: Fabric::Openflow, rings: Some(RINGS), ..Settings::default() };
    let racks = layout.servers.chunk_by(|one, other| one.0 == other.0).count();
    settings.replicas = settings.replicas.min(u8::try_from(racks).unwrap_or(u8::MAX));
    let map = ClusterMap::founding(ClusterId([1; 16]), settings, members.collect())?;
    let mut roster = map.roster().next();
    roster.standings.iter_mut().for_each(|it| it.is_up = true);
    for view in &mut roster.views {
        (view.primary, view.is_blocked) = (Some(view.seats[0].node), false);
    }
    map.with_roster(roster)
}
