//! Random faults, within what the promises allow: any number of nodes may fail, but until the
//! cluster has healed only one disk loses data.

use crate::faults::Machine;
use crate::{Weather, World};
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::time::{Duration, Instant};
use fastrand::Rng;
use spdk_store::Fault;

/// Clocks run at most this many parts per million fast or slow.
const DRIFT_MAX: u32 = 45_000;

pub(crate) fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// Up to `longest`, and often far less.
pub(crate) fn some_time(random: &mut Rng, longest: Duration) -> Duration {
    longest.mul_f64(random.f64()) / (1 << random.u32(..8))
}

pub(crate) fn weather(random: &mut Rng) -> Weather {
    Weather {
        delay: Duration::from_micros(pick(random, &[1, 50, 1000])),
        loss: pick(random, &[0.0, 0.0, 0.02, 0.05, 0.15, 0.3]),
        duplication: pick(random, &[0.0, 0.05]),
        reordering: pick(random, &[0.0, 0.05, 0.5]),
        hold_max: Duration::from_millis(pick(random, &[1, 50, 50, 2000])),
    }
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Crash,
    Blackout,
    Pause,
    CoreStall,
    Split,
    Path,
    Clock,
    Corruption,
    DeviceFailure,
    LostDisk,
    LateRules,
    StaleRules,
    SwitchRestart,
    Cable,
}

#[derive(Debug)]
enum Cure {
    Start(NodeId),
    Resume(Machine),
    Schedule(NodeId),
    Join(Vec<(Machine, Machine)>),
    /// The device works again, and its node is restarted.
    Repair(NodeId),
    Control,
    Plug,
}

pub(crate) struct Storm {
    random: Rng,
    kinds: Vec<Kind>,
    nodes: Vec<NodeId>,
    /// The nodes, and the clients if they may be hit too.
    machines: Vec<Machine>,
    /// The node whose disk may lose data.
    victim: Option<NodeId>,
    /// Its latest damage might pass for a torn write, were it to crash now.
    is_tainted: bool,
    cures: Vec<(Instant, Cure)>,
}

impl Storm {
    /// Picks some kinds of fault, so that no kind hides behind the others in every run.
    pub(crate) fn new(world: &World, mut random: Rng, clients: usize, may_lose_data: bool) -> Self {
        use Kind::*;
        let nodes: Vec<_> = world.node_ids().collect();
        let mut kinds =
            vec![Crash, Crash, Blackout, Pause, Split, Split, Path, Clock, DeviceFailure];
        kinds.extend([Corruption, Corruption, LostDisk].into_iter().filter(|_| may_lose_data));
        let has_switches = world.map().settings().rings.is_some();
        kinds.extend(
            [LateRules, StaleRules, SwitchRestart, Cable].repeat(2 * usize::from(has_switches)),
        );
        kinds.extend([CoreStall; 2].into_iter().filter(|_| world.setup().cores > 1));
        random.shuffle(&mut kinds);
        kinds.truncate(random.usize(1..=kinds.len()));
        let machines =
            nodes.iter().map(|&it| Machine::Node(it)).chain((0..clients).map(Machine::Client));
        Self {
            victim: may_lose_data.then(|| pick(&mut random, &nodes)),
            machines: machines.collect(),
            random,
            kinds,
            nodes,
            is_tainted: false,
            cures: Vec::new(),
        }
    }

    /// Lets `duration` pass, and ends the faults whose time is up.
    pub(crate) fn wait(&mut self, world: &mut World, duration: Duration) {
        let end = world.now() + duration;
        self.cures.sort_by_key(|&(at, _)| std::cmp::Reverse(at));
        while let Some((at, cure)) = self.cures.pop_if(|(at, _)| *at <= end) {
            world.run_for(at - world.now());
            self.cure(world, cure);
        }
        world.run_for(end - world.now());
        self.check_taint(world);
    }

    /// Ends all faults.
    pub(crate) fn end(&mut self, world: &mut World) {
        while let Some((_, cure)) = self.cures.pop() {
            self.cure(world, cure);
        }
    }

    pub(crate) fn strike(&mut self, world: &mut World) {
        let random = &mut self.random;
        let (kind, node) = (pick(random, &self.kinds), pick(random, &self.nodes));
        let (machine, other) = (pick(random, &self.machines), pick(random, &self.machines));
        let longest = Duration::from_millis(pick(random, &[20, 1000, 3000, 3000, 3000, 15_000]));
        let until = world.now() + longest.mul_f64(random.f64());
        let victim = self.victim.unwrap_or(node);
        world.log(format_args!("{kind:?}: {node}, {machine:?}, {other:?}, victim {victim}"));
        match kind {
            Kind::Crash => self.crash(world, node, until),
            Kind::Blackout => {
                for node in self.nodes.clone() {
                    let until = world.now() + some_time(&mut self.random, longest);
                    self.crash(world, node, until);
                }
            }
            Kind::Pause => {
                world.set_paused(machine, true);
                self.cures.push((until, Cure::Resume(machine)));
            }
            Kind::CoreStall => {
                world.stall_core(node, until - world.now());
                self.cures.push((until, Cure::Schedule(node)));
            }
            Kind::Split => {
                let (mut side, mut rest) = (vec![Machine::Node(node)], Vec::new());
                for &it in self.machines.iter().filter(|&&it| it != Machine::Node(node)) {
                    let odds = if matches!(it, Machine::Node(_)) { 5 } else { 2 };
                    if random.u8(..odds) == 0 { &mut side } else { &mut rest }.push(it);
                }
                self.cut(world, &side, &rest, until);
            }
            Kind::Path => self.cut(world, &[machine], &[other], until),
            Kind::Clock => {
                let jump =
                    Duration::from_secs(pick(random, &[0, 1, 100_000])).mul_f64(random.f64());
                let rate = 1_000_000 - DRIFT_MAX + DRIFT_MAX * random.u32(..=2);
                world.disturb_clock(machine, jump, rate);
            }
            Kind::Corruption if world.node(victim).is_some() => {
                self.is_tainted = true;
                for _ in 0..pick(random, &[1, 1, 20]) {
                    world.disk(victim).corrupt_somewhere();
                }
                if random.bool() {
                    world.disk(victim).misdirect_next_write();
                }
            }
            Kind::Corruption => {}
            Kind::DeviceFailure if world.node(node).is_some() => {
                let fault = pick(random, &[Fault::Writes, Fault::Flushes, Fault::Stall]);
                world.disk(node).set_fault(Some(fault));
                self.cures.push((until, Cure::Repair(node)));
            }
            Kind::DeviceFailure => {}
            Kind::LateRules | Kind::StaleRules => {
                world.set_control_lag(some_time(random, Duration::from_secs(4)));
                world.set_control_cut(matches!(kind, Kind::StaleRules));
                self.cures.push((until, Cure::Control));
            }
            Kind::SwitchRestart => world.restart_switch(random.u8(..world.setup().wiring.switches)),
            Kind::Cable => {
                world.unplug(Some(random.u8(..world.setup().wiring.switches)));
                self.cures.push((until, Cure::Plug));
            }
            Kind::LostDisk => {
                world.replace_disk(victim);
                self.is_tainted = false;
                self.cures.push((until, Cure::Start(victim)));
            }
        }
    }

    /// Ends the victim for good, if there is one and that `is_wanted`. No fault may follow.
    pub(crate) fn bury(&mut self, world: &mut World, is_wanted: bool) -> Option<NodeId> {
        let victim = self.victim.filter(|_| is_wanted)?;
        world.log(format_args!("node {victim} is gone for good"));
        self.stop(world, victim);
        self.cures.retain(
            |(_, cure)| !matches!(cure, Cure::Start(it) | Cure::Repair(it) if *it == victim),
        );
        Some(victim)
    }

    /// Takes a node down by SIGKILL or by power loss.
    pub(crate) fn crash(&mut self, world: &mut World, node: NodeId, until: Instant) {
        self.stop(world, node);
        self.cures.push((until, Cure::Start(node)));
    }

    fn stop(&mut self, world: &mut World, node: NodeId) {
        self.check_taint(world);
        if Some(node) == self.victim && std::mem::take(&mut self.is_tainted) {
            world.replace_disk(node);
        } else if self.random.u8(..3) == 0 {
            world.kill(node);
        } else {
            world.cut_power(node);
        }
        world.disk(node).set_fault(None);
    }

    /// Cuts the paths between two sets of machines, both ways or one.
    fn cut(&mut self, world: &mut World, side: &[Machine], rest: &[Machine], until: Instant) {
        let ways =
            pick(&mut self.random, &[[true, true], [true, true], [true, false], [false, true]]);
        let pairs = side.iter().flat_map(|&a| rest.iter().map(move |&b| [(a, b), (b, a)]));
        let paths: Vec<_> = pairs
            .flat_map(|both| both.into_iter().zip(ways))
            .filter(|it| it.1)
            .map(|it| it.0)
            .collect();
        world.log(format_args!("cut {side:?} from {rest:?}, ways {ways:?}"));
        paths.iter().for_each(|&(from, to)| world.set_cut(from, to, true));
        self.cures.push((until, Cure::Join(paths)));
    }

    fn cure(&mut self, world: &mut World, cure: Cure) {
        world.log(format_args!("{cure:.60?}"));
        match cure {
            Cure::Start(node) => world.start(node),
            Cure::Resume(machine) => world.set_paused(machine, false),
            Cure::Schedule(node) => world.stall_core(node, Duration::ZERO),
            Cure::Join(paths) => {
                paths.into_iter().for_each(|(from, to)| world.set_cut(from, to, false))
            }
            Cure::Control => {
                world.set_control_lag(Duration::from_micros(100));
                world.set_control_cut(false);
            }
            Cure::Plug => world.unplug(None),
            Cure::Repair(node) => {
                self.stop(world, node);
                world.start(node);
            }
        }
    }

    fn check_taint(&mut self, world: &World) {
        let Some(victim) = self.victim.filter(|_| self.is_tainted) else { return };
        let is_anchored = world.node(victim).is_some()
            && world.cores(victim).all(|it| it.storage().is_anchored());
        self.is_tainted = !is_anchored || world.disk(victim).will_misdirect();
    }

    /// Whether damage is yet to come, or to be out of reach of a crash. A node that has been
    /// removed doesn't count: it may never write again.
    pub(crate) fn is_tainted(&self, world: &World) -> bool {
        self.is_tainted && self.victim.is_some_and(|victim| world.map().node(victim).is_some())
    }
}
