//! The search: the cluster as a `stateright` model.

use crate::cluster::{Action, Cluster, Core, Goal, Network};
use crate::history::Promise;
use crate::progress::Progress;
use crate::scenario::Scenario;
use crate::steps::Steps;
use rustc_hash::FxHashMap;
use stateright::{Checker, HasDiscoveries, Model, Property};
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::Instant;

/// A search that has made so many transitions is given up, and fails its test.
const TRANSITIONS_MAX: usize = 200_000_000;

/// A broken promise, and the actions that lead to it.
pub struct Counterexample {
    pub promise: Promise,
    pub actions: String,
}

/// Visits every state of `scenario`, unless it finds a counterexample first.
///
/// # Panics
///
/// If the search is given up, or ends without having reached each of `goals`.
pub fn search(scenario: Scenario, goals: &[Goal]) -> Option<Counterexample> {
    let started = Instant::now();
    let model = Search {
        scenario,
        goals: goals.to_vec(),
        steps: Mutex::new(Steps::new(scenario)),
        progress: Mutex::default(),
        networks: Mutex::default(),
        reached: AtomicU8::new(0),
        expanded: AtomicUsize::new(0),
    };
    let checker = (model.checker().finish_when(HasDiscoveries::AnyFailures))
        .target_state_count(TRANSITIONS_MAX)
        .spawn_bfs()
        .join();
    let (model, states) = (checker.model(), checker.unique_state_count());
    let expanded = model.expanded.load(Ordering::Relaxed);
    let (node_states, time) = (model.steps().node_count(), started.elapsed());
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    println!("{test}: {states} states, of {node_states} node states, in {time:.1?}");

    // Paths are found by replay, in which no state may count as overtaken.
    lock(&model.networks).clear();
    let mut discoveries = checker.discoveries();
    for (promise, _) in PROMISES {
        if let Some(path) = discoveries.remove(promise.name()) {
            let actions: Vec<_> = path.into_actions().iter().map(|it| model.describe(it)).collect();
            return Some(Counterexample { promise, actions: actions.join("\n") });
        }
    }
    assert!(checker.is_done() && expanded == states, "gave up with {expanded} states expanded");
    for goal in goals {
        assert!(discoveries.contains_key(goal.name()), "never reached: {}", goal.name());
    }
    None
}

type Condition = fn(&Search, &Cluster) -> bool;

/// Pairs each item with a condition on it. `stateright` takes no closure that captures.
macro_rules! conditions {
    ($test:expr; $($item:expr),*) => {
        [$(($item, |search, cluster| $test(search, cluster, $item))),*]
    };
}

const PROMISES: [(Promise, Condition); 5] = conditions!(
    Search::keeps;
    Promise::Durable,
    Promise::FreshGets,
    Promise::SerialOrder,
    Promise::OneOutcome,
    Promise::Progress
);

const GOALS: [(Goal, Condition); 6] = conditions!(
    |_, cluster: &Cluster, goal| cluster.has_reached(goal);
    Goal::Adoption,
    Goal::Fetch,
    Goal::ReportInPages,
    Goal::RefusedCondition,
    Goal::WaitingGetServed,
    Goal::AgreementAfterPowerLoss
);

struct Search {
    scenario: Scenario,
    goals: Vec<Goal>,
    steps: Mutex<Steps>,
    progress: Mutex<Progress>,
    /// For each core, the largest networks that it has been seen with.
    networks: Mutex<FxHashMap<Core, Vec<Network>>>,
    /// The goals that any state has reached.
    reached: AtomicU8,
    expanded: AtomicUsize,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic ends the search")
}

impl Search {
    fn steps(&self) -> MutexGuard<'_, Steps> {
        lock(&self.steps)
    }

    fn keeps(&self, Cluster { core, .. }: &Cluster, promise: Promise) -> bool {
        match core.history.broken {
            Some(broken) => broken != promise,
            None if promise == Promise::Progress => {
                lock(&self.progress).is_possible(&self.scenario, &mut self.steps(), &core.nodes)
            }
            None => true,
        }
    }

    /// Whether a state that covers this one was found while this one waited for its turn.
    fn is_overtaken(&self, Cluster { core, network, .. }: &Cluster) -> bool {
        lock(&self.networks).get(core).is_some_and(|largest| !largest.contains(network))
    }

    fn describe(&self, action: &Action) -> String {
        let steps = self.steps();
        match action {
            Action::Take(place, input) | Action::Restart(place, input) => {
                format!("replica {place}: {:?}", steps.input(*input))
            }
            Action::PowerLoss(restarts) => {
                let restarts: Vec<_> = restarts.iter().map(|&it| steps.input(it)).collect();
                format!("power loss: {restarts:?}")
            }
        }
    }
}

impl Model for Search {
    type State = Cluster;
    type Action = Action;

    fn init_states(&self) -> Vec<Cluster> {
        vec![Cluster::new(&self.scenario, &mut self.steps())]
    }

    fn actions(&self, cluster: &Cluster, actions: &mut Vec<Action>) {
        self.expanded.fetch_add(1, Ordering::Relaxed);
        if cluster.core.history.broken.is_none() && !self.is_overtaken(cluster) {
            cluster.actions(&self.scenario, &mut self.steps(), actions);
        }
    }

    fn next_state(&self, cluster: &Cluster, action: Action) -> Option<Cluster> {
        cluster.after(&self.scenario, &mut self.steps(), &action)
    }

    /// Leaves out a state if the search has one that differs only by having more messages in its
    /// network. That one can do all that this one can, by losing them. The first state to reach
    /// a goal is kept all the same.
    fn within_boundary(&self, cluster @ Cluster { core, network, .. }: &Cluster) -> bool {
        let new_goals =
            cluster.goals() & !self.reached.fetch_or(cluster.goals(), Ordering::Relaxed);
        let is_within = |small: &Network, large: &Network| {
            small.iter().zip(large).all(|(small, &large)| small.is_within(large))
        };
        let mut networks = lock(&self.networks);
        let largest = networks.entry(core.clone()).or_default();
        if largest.iter().any(|known| is_within(network, known)) {
            return new_goals != 0;
        }
        largest.retain(|known| !is_within(known, network));
        largest.push(*network);
        true
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let promises = PROMISES.map(|(promise, holds)| Property::always(promise.name(), holds));
        let goals = GOALS.into_iter().filter(|(goal, _)| self.goals.contains(goal));
        let goals = goals.map(|(goal, is_reached)| Property::sometimes(goal.name(), is_reached));
        promises.into_iter().chain(goals).collect()
    }
}
