//! Random faults, within what the promises allow: any number of nodes may fail, but until the
//! cluster is healthy and scrubbed only one disk loses data.

use crate::disk;
use crate::harness::{Cluster, await_that};
use crate::tally::Tally;
use fastrand::Rng;
use rustix::process::{Signal, kill_process};
use std::collections::BTreeSet;
use std::fs;
use std::time::{Duration, Instant};

/// The faults between two returns to health. They may overlap.
const STRIKES_PER_SPELL: usize = 4;
/// Faults last up to one of these: less than a lease, about a failover, or past the repair delay.
const LENGTHS_MS: [u64; 6] = [300, 1500, 3000, 3000, 3000, 9000];
const GAP_MAX_MS: u64 = 2500;
/// What an appliance says of a store that is too damaged to open.
const REFUSALS: [&str; 2] = ["the store is damaged", "not a Bidcast store"];

#[derive(Clone, Copy, Debug)]
enum Kind {
    Kill,
    KillAll,
    Pause,
    Isolate,
    Cut,
    Loss,
    Wipe,
    Flip,
}

#[derive(Clone, Copy, Debug)]
enum Cure {
    Start(u16),
    Resume(u16),
    Heal(u16),
    EndLoss,
}

pub struct Storm<'a> {
    cluster: &'a Cluster,
    tally: &'a Tally,
    nodes: u16,
    random: Rng,
    /// The nodes that the storm has ended. Every other one must be running.
    dead: BTreeSet<u16>,
    cures: Vec<(Instant, Cure)>,
    /// The node whose disk may lose data in this spell.
    victim: u16,
    /// Bytes of its store were flipped.
    is_damaged: bool,
    /// That was in its present run, so after a crash the damage might pass for a torn write.
    is_tainted: bool,
}

impl<'a> Storm<'a> {
    pub fn new(cluster: &'a Cluster, tally: &'a Tally, nodes: u16, random: Rng) -> Self {
        let (dead, cures, is_damaged, is_tainted) = Default::default();
        Self { cluster, tally, nodes, random, dead, cures, victim: 1, is_damaged, is_tainted }
    }

    /// Deals faults from a shuffled deck of all kinds until time is up, and at least one deck.
    pub fn rage(&mut self, duration: Duration) {
        use Kind::*;
        let end = Instant::now() + duration;
        let mut deck = [Kill, KillAll, Pause, Isolate, Cut, Loss, Wipe, Flip];
        for round in 0.. {
            self.random.shuffle(&mut deck);
            for spell in deck.chunks(STRIKES_PER_SPELL) {
                if round > 0 && Instant::now() >= end {
                    return;
                }
                self.victim = self.random.u16(1..=self.nodes);
                for &kind in spell {
                    let gap = Duration::from_millis(self.random.u64(..GAP_MAX_MS));
                    self.wait_until(Instant::now() + gap);
                    self.strike(kind);
                }
                self.settle();
            }
        }
    }

    /// Lets all faults run out, and brings the cluster back to where any disk may be lost.
    pub fn settle(&mut self) {
        if let Some(last) = self.cures.iter().map(|&(at, _)| at).max() {
            self.wait_until(last);
        }
        self.await_health();
        if self.is_damaged {
            let errors = self.chore("scrub")["errors"].as_u64().unwrap();
            self.tally.add("damage", "errors found by scrubs", errors);
            // Damage to what only an opening reads must show while this node is still the victim.
            self.end(&[self.victim]);
            self.cure(Cure::Start(self.victim));
            self.await_health();
            self.is_damaged = false;
        }
        self.tally.log("healthy");
    }

    /// Runs `ctrl gc` or `ctrl scrub` to its end, and returns its report.
    pub fn chore(&self, name: &str) -> serde_json::Value {
        self.tally.log(name);
        self.cluster.json(&format!("{name} --wait"))
    }

    fn await_health(&self) {
        let look = || {
            self.assert_alive();
            self.cluster.status()
        };
        await_that(look, |status| status["health"] == "ok");
    }

    fn assert_alive(&self) {
        self.tally.assert_no_violation();
        let info = self.cluster.dev("info");
        for (id, node) in (1..).zip(info["nodes"].as_array().unwrap()) {
            let is_expected = !node["pid"].is_null() || self.dead.contains(&id);
            assert!(is_expected, "node {id} has exited by itself: {}", self.log_tail(id));
        }
    }

    fn wait_until(&mut self, end: Instant) {
        let sleep_until = |at: Instant| std::thread::sleep(at - Instant::now().min(at));
        self.cures.sort_by_key(|&(at, _)| std::cmp::Reverse(at));
        while let Some((at, cure)) = self.cures.pop_if(|(at, _)| *at <= end) {
            sleep_until(at);
            self.cure(cure);
        }
        sleep_until(end);
    }

    fn strike(&mut self, kind: Kind) {
        self.assert_alive();
        // A fork, so that the faults to come don't depend on what this one finds.
        let mut random = self.random.fork();
        let node = match kind {
            Kind::Wipe | Kind::Flip => self.victim,
            _ => random.u16(1..=self.nodes),
        };
        let length_ms = random.choice(LENGTHS_MS).unwrap();
        self.tally.count("faults", &format!("{kind:?}"));
        let cures = match kind {
            Kind::Kill => self.end(&[node]),
            Kind::KillAll => self.end(&Vec::from_iter(1..=self.nodes)),
            Kind::Pause => {
                self.revive(node);
                self.dev(&format!("pause {node}"));
                vec![Cure::Resume(node)]
            }
            Kind::Isolate => {
                self.dev(&format!("isolate {node}"));
                vec![Cure::Heal(node)]
            }
            Kind::Cut => {
                let mut others = Vec::from_iter((1..=self.nodes).filter(|&other| other != node));
                random.shuffle(&mut others);
                let is_outward = random.bool();
                for &other in &others[..random.usize(1..=others.len())] {
                    let (from, to) = if is_outward { (node, other) } else { (other, node) };
                    self.dev(&format!("cut {from} {to}"));
                }
                vec![Cure::Heal(node)]
            }
            Kind::Loss => {
                self.dev(&format!("loss {}", random.choice([2, 5, 15, 30]).unwrap()));
                vec![Cure::EndLoss]
            }
            Kind::Wipe => {
                self.is_tainted = false;
                let cures = self.end(&[node]);
                self.wipe();
                cures
            }
            Kind::Flip => self.flip(&mut random),
        };
        for cure in cures {
            let length = Duration::from_millis(random.u64(length_ms / 4..length_ms));
            self.cures.push((Instant::now() + length, cure));
        }
    }

    /// Damages the victim's store under the running appliance, or after a clean stop.
    fn flip(&mut self, random: &mut Rng) -> Vec<Cure> {
        let node = self.victim;
        self.revive(node);
        (self.is_damaged, self.is_tainted) = (true, true);
        let is_live = random.bool();
        let cures = if is_live { Vec::new() } else { self.end(&[node]) };
        if is_live {
            self.dev(&format!("pause {node}"));
        }
        let count = random.choice([1, 20, 200]).unwrap();
        let flipped = disk::flip_bytes(&self.cluster.store(node), count, random.fork());
        self.tally.log(format_args!("flipped {flipped} bytes of node {node}"));
        self.tally.add("damage", "bytes flipped", flipped);
        if is_live {
            self.dev(&format!("resume {node}"));
        }
        cures
    }

    /// Ends nodes at one moment with SIGKILL. A tainted one is stopped cleanly instead, which
    /// anchors the end of its log.
    fn end(&mut self, nodes: &[u16]) -> Vec<Cure> {
        self.assert_alive();
        let is_gentle = nodes.contains(&self.victim) && std::mem::take(&mut self.is_tainted);
        if is_gentle {
            self.tally.log(format_args!("stop {}", self.victim));
            let pid = self.cluster.pid(self.victim).unwrap();
            [Signal::CONT, Signal::TERM].into_iter().for_each(|it| kill_process(pid, it).unwrap());
            await_that(|| self.cluster.pid(self.victim), Option::is_none);
            let log = self.log_tail(self.victim);
            assert!(log.ends_with("stopped"), "node {} did not stop cleanly: {log}", self.victim);
        }
        let pids: Vec<_> = nodes.iter().filter_map(|&node| self.cluster.pid(node)).collect();
        pids.into_iter().for_each(|pid| kill_process(pid, Signal::KILL).unwrap());
        nodes.iter().for_each(|node| self.dev(&format!("kill {node}")));
        self.dead.extend(nodes);
        nodes.iter().copied().map(Cure::Start).collect()
    }

    fn wipe(&mut self) {
        self.tally.log(format_args!("wipe {}", self.victim));
        fs::remove_file(self.cluster.store(self.victim)).unwrap();
        self.is_damaged = false;
    }

    fn cure(&mut self, cure: Cure) {
        match cure {
            Cure::Start(node) => self.revive(node),
            Cure::Resume(node) if self.dead.contains(&node) => {}
            Cure::Resume(node) => self.dev(&format!("resume {node}")),
            Cure::Heal(node) => self.dev(&format!("heal {node}")),
            Cure::EndLoss => self.dev("loss 0"),
        }
    }

    /// Starts a node if it is dead. A damaged store that refuses to open is replaced.
    fn revive(&mut self, node: u16) {
        if !self.dead.remove(&node) {
            return;
        }
        let line = format!("start {node}");
        if node == self.victim && self.is_damaged {
            self.tally.log(&line);
            self.cluster.command(&format!("dev {line} --dir cluster")).output().unwrap();
            // On a busy machine, the command returns before the store has been opened.
            let look = || {
                let log = self.log_tail(node);
                let is_open =
                    log.rsplit("starting node").next().unwrap().contains("appliance::core");
                (is_open, self.cluster.pid(node).is_none())
            };
            await_that(look, |&(is_open, has_exited)| is_open || has_exited);
            if self.cluster.pid(node).is_some() {
                return;
            }
            let log = self.log_tail(node);
            let last = log.lines().last().unwrap_or_default();
            assert!(REFUSALS.iter().any(|it| last.contains(it)), "node {node} has died: {log}");
            self.tally.log(last);
            self.tally.count("damage", "stores that refused to open");
            self.wipe();
        }
        self.dev(&line);
    }

    fn dev(&self, line: &str) {
        self.tally.log(line);
        self.cluster.dev(line);
    }

    fn log_tail(&self, node: u16) -> String {
        let log = fs::read_to_string(self.cluster.path(&format!("cluster/node{node}/log")));
        let lines: Vec<_> = log.as_ref().unwrap().lines().collect();
        lines[lines.len().saturating_sub(10)..].join("\n")
    }
}
