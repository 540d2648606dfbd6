//! The state of the whole cluster, and how one action leads to the next state.
//!
//! The network is the set of all messages ever sent, and each may arrive at any time, any number
//! of times or never: that is loss, duplication, reordering, and delay across restarts. Client
//! writes, timers and flushes are in the set from the start, so a write may reach any subset of
//! the replicas and be retried without end.

use crate::history::History;
use crate::node::{Answer, Input, PRIMARY};
use crate::progress::is_agreed;
use crate::scenario::{REPLICAS_MAX, Scenario};
use crate::steps::{InputNumber, Inputs, Nodes, Steps};
use arrayvec::ArrayVec;
use bidcast_protocol::entry::Verdict;
use std::hash::{Hash, Hasher};

/// What a search is expected to reach, so that its promises are not kept idly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    Adoption,
    Fetch,
    ReportInPages,
    RefusedCondition,
    WaitingGetServed,
    AgreementAfterPowerLoss,
}

impl Goal {
    pub fn name(self) -> &'static str {
        match self {
            Self::Adoption => "the primary adopts a write that it had lost",
            Self::Fetch => "a secondary fetches a value",
            Self::ReportInPages => "the primary adopts from a report's second page",
            Self::RefusedCondition => "a client is told that its condition failed",
            Self::WaitingGetServed => "a get waits, and is then served",
            Self::AgreementAfterPowerLoss => "all agree on a write that a power loss interrupted",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// The node at this place takes an input.
    Take(usize, InputNumber),
    Restart(usize, InputNumber),
    /// Every node restarts, each with its own remains.
    PowerLoss(ArrayVec<InputNumber, REPLICAS_MAX>),
}

/// All of a state but its network.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Core {
    pub nodes: Nodes,
    pub history: History,
    restarts_left: u8,
    power_losses_left: u8,
}

/// For each node, the inputs that may reach it.
pub type Network = [Inputs; REPLICAS_MAX];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    pub core: Core,
    pub network: Network,
    trail: Trail,
}

/// What happened on the way to a state. It has no bearing on what happens next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Trail {
    goals: u8,
    /// A write that was logged somewhere, and not decided, when the power failed.
    interrupted: Option<usize>,
}

impl Hash for Cluster {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.core, self.network, self.trail.goals).hash(state);
    }
}

impl Cluster {
    /// Nodes that have just started, and have not heard of each other.
    pub fn new(scenario: &Scenario, steps: &mut Steps) -> Self {
        let mut network = Network::default();
        for (place, inputs) in network.iter_mut().enumerate() {
            let writes = (0..scenario.writes.len()).map(|it| steps.number_input(Input::Write(it)));
            let writes = writes.filter(|_| place == PRIMARY || scenario.has_early_staging);
            for input in writes.chain([Steps::FLUSH, Steps::POLL, Steps::RESEND, Steps::EXPIRE]) {
                inputs.insert(input);
            }
        }
        let core = Core {
            nodes: steps.first_nodes(),
            history: History::new(scenario),
            restarts_left: scenario.restarts,
            power_losses_left: scenario.power_losses,
        };
        let mut cluster = Self { core, network, trail: Trail::default() };
        cluster.saturate(scenario, steps, network);
        cluster
    }

    /// Bit `n` is set if the way here reached the goal numbered `n`.
    pub fn goals(&self) -> u8 {
        self.trail.goals
    }

    pub fn has_reached(&self, goal: Goal) -> bool {
        self.trail.goals >> goal as u8 & 1 == 1
    }

    /// Lists the actions that change a node. [`Self::saturate`] has taken all others.
    pub fn actions(&self, scenario: &Scenario, steps: &mut Steps, actions: &mut Vec<Action>) {
        let Core { nodes, history, restarts_left, power_losses_left } = &self.core;
        if *power_losses_left > 0 {
            let mut choices = vec![ArrayVec::new()];
            for place in 0..nodes.len() {
                let restarts = self.restarts(steps, place);
                let extended = |choice: &ArrayVec<_, _>, restart| {
                    choice.iter().copied().chain([restart]).collect()
                };
                choices = (choices.iter())
                    .flat_map(|choice| restarts.iter().map(move |&it| extended(choice, it)))
                    .collect();
            }
            actions.extend(choices.into_iter().map(Action::PowerLoss));
        }
        for place in (0..nodes.len()).filter(|_| *restarts_left > 0) {
            let restarts = self.restarts(steps, place);
            actions.extend(restarts.into_iter().map(|restart| Action::Restart(place, restart)));
        }
        for (place, &node) in nodes.iter().enumerate() {
            let mut inputs = self.network[place];
            if scenario.has_waiting_gets && !history.has_waiting_get() {
                inputs.insert(Steps::GET);
            }
            let mut changing = steps.changing(node, inputs);
            actions.extend(std::iter::from_fn(|| changing.pop()).map(|it| Action::Take(place, it)));
        }
    }

    /// The state after `action`, unless that has more repeated entries than the scenario allows.
    pub fn after(&self, scenario: &Scenario, steps: &mut Steps, action: &Action) -> Option<Self> {
        let mut next = self.clone();
        let mut untried = Network::default();
        match *action {
            Action::Take(place, input) => next.change(scenario, steps, place, input, &mut untried),
            Action::Restart(place, restart) => {
                next.core.restarts_left -= 1;
                next.core.history.restarted(place);
                next.change(scenario, steps, place, restart, &mut untried);
            }
            Action::PowerLoss(ref restarts) => {
                next.core.power_losses_left -= 1;
                let logged = self.core.nodes.iter().flat_map(|&node| steps.log(node));
                next.trail.interrupted =
                    logged.map(|fact| fact.write).find(|&write| !self.is_decided(write));
                for (place, &restart) in restarts.iter().enumerate() {
                    next.core.history.restarted(place);
                    next.change(scenario, steps, place, restart, &mut untried);
                }
            }
        }
        let repeats: usize = next.core.nodes.iter().map(|&node| steps.repeats(node)).sum();
        if repeats > scenario.repeats {
            return None;
        }
        next.saturate(scenario, steps, untried);
        next.judge(scenario, steps);
        Some(next)
    }

    fn restarts(&self, steps: &mut Steps, place: usize) -> Vec<InputNumber> {
        let survivals = steps.survivals(self.core.nodes[place]);
        survivals.into_iter().map(|it| steps.number_input(Input::Restart(it))).collect()
    }

    fn is_decided(&self, write: usize) -> bool {
        self.core.history.decided().any(|(decided, _)| decided == write)
    }

    fn reach(&mut self, goal: Goal, is_reached: bool) {
        self.trail.goals |= u8::from(is_reached) << goal as u8;
    }

    fn change(
        &mut self,
        scenario: &Scenario,
        steps: &mut Steps,
        place: usize,
        input: InputNumber,
        untried: &mut Network,
    ) {
        let node = self.core.nodes[place];
        let step = steps.step(node, input);
        self.core.nodes[place] = step.next;
        self.reach(Goal::Adoption, step.has_adopted_lost_write);
        self.reach(Goal::Fetch, step.has_fetched);
        self.reach(Goal::ReportInPages, step.has_adopted_from_later_page);
        let is_served = |answer: &Answer| matches!(answer, Answer::Value(..) | Answer::Absent);
        self.reach(Goal::WaitingGetServed, step.answers.iter().any(is_served));
        let history = &mut self.core.history;
        step.ordered.iter().for_each(|&outcome| history.ordered(outcome));
        if input == Steps::GET {
            history.get_waits(place);
        }
        for fact in steps.log(self.core.nodes[place]).iter().filter(|fact| fact.is_committed) {
            history.decide(scenario, fact.write, fact.outcome);
        }
        let step = steps.step(node, input);
        self.emit(scenario, &step.messages, &step.answers, untried);
        untried[place] = self.network[place];
    }

    fn emit(
        &mut self,
        scenario: &Scenario,
        messages: &[(usize, InputNumber)],
        answers: &[Answer],
        untried: &mut Network,
    ) {
        for &(place, message) in messages {
            if self.network[place].insert(message) {
                untried[place].insert(message);
            }
        }
        for &answer in answers {
            self.core.history.answered(scenario, answer, false);
            if let Answer::Written(_, outcome) = answer {
                self.reach(Goal::RefusedCondition, outcome.verdict == Verdict::ConditionFailed);
            }
        }
    }

    /// Takes at once every input that leaves its node as it is, such as a resend. That only adds
    /// messages, which need never arrive, and answers, which only make the checks stricter. So no
    /// behaviour is lost.
    fn saturate(&mut self, scenario: &Scenario, steps: &mut Steps, mut untried: Network) {
        let places = 0..self.core.nodes.len();
        while let Some(place) = places.clone().find(|&it| untried[it] != Inputs::default()) {
            let node = self.core.nodes[place];
            let mut inputs = steps.maybe_echoing(node, std::mem::take(&mut untried[place]));
            while let Some(input) = inputs.pop() {
                let step = steps.step(node, input);
                if step.next == node {
                    self.emit(scenario, &step.messages, &step.answers, &mut untried);
                }
            }
        }
    }

    /// Checks the logs, and sends a get to every replica, again if one of them served news.
    fn judge(&mut self, scenario: &Scenario, steps: &mut Steps) {
        let Core { nodes, history, .. } = &mut self.core;
        nodes.iter().for_each(|&node| history.check_log(steps.log(node)));
        let mut floor = None;
        while floor.replace(history.floor()) != Some(history.floor()) {
            for &node in nodes.iter() {
                for &answer in &steps.step(node, Steps::GET).answers {
                    history.answered(scenario, answer, true);
                }
            }
        }
        if self.trail.interrupted.is_some_and(|write| self.is_decided(write)) {
            self.reach(Goal::AgreementAfterPowerLoss, is_agreed(steps, &self.core.nodes));
        }
    }
}
