//! Every node and every input that a search has met, by number, and what each does to each.
//!
//! Millions of cluster states share a few thousand node states. So the replica runs once for each
//! pair of a node state and an input, and the search looks the result up.

use crate::node::{Answer, Input, Node, PRIMARY};
use crate::scenario::{REPLICAS_MAX, Scenario, WRITES_MAX, write_of};
use crate::store::Survival;
use arrayvec::ArrayVec;
use bidcast_protocol::entry::{Outcome, Verdict};
use bidcast_protocol::map::ClusterMap;
use bidcast_protocol::node::Event;
use bidcast_protocol::wire::Peer;
use rustc_hash::FxHashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

/// Names one state of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeNumber(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InputNumber(u8);

/// The state of each node, the primary first.
pub type Nodes = ArrayVec<NodeNumber, REPLICAS_MAX>;

/// A set of inputs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Inputs([u128; 2]);

impl Inputs {
    /// Returns whether `input` is new.
    pub fn insert(&mut self, input: InputNumber) -> bool {
        let (word, bit) = (&mut self.0[usize::from(input.0 / 128)], 1 << (input.0 % 128));
        std::mem::replace(word, *word | bit) & bit == 0
    }

    pub fn pop(&mut self) -> Option<InputNumber> {
        let half = u8::from(self.0[0] == 0);
        let word = &mut self.0[usize::from(half)];
        let bit = u8::try_from(word.trailing_zeros()).ok().filter(|&bit| bit < 128)?;
        *word &= *word - 1;
        Some(InputNumber(half * 128 + bit))
    }

    pub fn without(self, other: Self) -> Self {
        Self([self.0[0] & !other.0[0], self.0[1] & !other.0[1]])
    }

    pub fn is_within(self, other: Self) -> bool {
        self.0[0] & !other.0[0] == 0 && self.0[1] & !other.0[1] == 0
    }
}

/// What one input does to one node state.
pub struct Step {
    pub next: NodeNumber,
    pub messages: Vec<(usize, InputNumber)>,
    pub answers: Vec<Answer>,
    /// What the primary ordered anew.
    pub ordered: Vec<Outcome>,
    /// The primary adopted a write that its log lacked.
    pub has_adopted_lost_write: bool,
    pub has_adopted_from_later_page: bool,
    /// A secondary logged a value that it had to fetch.
    pub has_fetched: bool,
}

/// An entry of a log, as the checks see it.
#[derive(Clone, Copy)]
pub struct Fact {
    pub write: usize,
    pub outcome: Outcome,
    /// It is flushed, with the value that the client sent.
    pub is_safe: bool,
    pub is_committed: bool,
}

struct Known {
    node: Node,
    log: Vec<Fact>,
    repeats: usize,
    /// By input, the index of its step.
    steps: Vec<Option<u32>>,
    /// The inputs that are known to do nothing at all, and those known to change the node.
    inert: Inputs,
    changing: Inputs,
}

pub struct Steps {
    scenario: Scenario,
    map: ClusterMap,
    nodes: Vec<Known>,
    node_numbers: FxHashMap<u64, NodeNumber>,
    inputs: Vec<Input>,
    input_numbers: FxHashMap<Input, InputNumber>,
    steps: Vec<Step>,
}

impl Steps {
    pub const GET: InputNumber = InputNumber(0);
    pub const FLUSH: InputNumber = InputNumber(1);
    pub const POLL: InputNumber = InputNumber(2);
    pub const RESEND: InputNumber = InputNumber(3);
    pub const EXPIRE: InputNumber = InputNumber(4);

    pub fn new(scenario: Scenario) -> Self {
        let (nodes, node_numbers, inputs, input_numbers, steps) = Default::default();
        let map = scenario.map();
        let mut table = Self { scenario, map, nodes, node_numbers, inputs, input_numbers, steps };
        for input in [Input::Get, Input::Flush, Input::Poll, Input::Resend, Input::Expire] {
            table.number_input(input);
        }
        table
    }

    pub fn first_nodes(&mut self) -> Nodes {
        let places = 0..usize::from(self.scenario.replicas);
        places.map(|place| self.number_node(Node::new(&self.scenario, &self.map, place))).collect()
    }

    pub fn number_input(&mut self, input: Input) -> InputNumber {
        *self.input_numbers.entry(input).or_insert_with_key(|input| {
            self.inputs.push(input.clone());
            InputNumber(u8::try_from(self.inputs.len() - 1).expect("at most 256 inputs"))
        })
    }

    pub fn input(&self, input: InputNumber) -> &Input {
        &self.inputs[usize::from(input.0)]
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    pub fn log(&self, node: NodeNumber) -> &[Fact] {
        &self.nodes[node.0].log
    }

    /// The entries that repeat an earlier one of their log.
    pub fn repeats(&self, node: NodeNumber) -> usize {
        self.nodes[node.0].repeats
    }

    pub fn survivals(&self, node: NodeNumber) -> Vec<Survival> {
        self.nodes[node.0].node.store.survivals()
    }

    /// Those of `inputs` that may send or answer something and leave `node` as it is.
    pub fn maybe_echoing(&self, node: NodeNumber, inputs: Inputs) -> Inputs {
        inputs.without(self.nodes[node.0].inert).without(self.nodes[node.0].changing)
    }

    /// Those of `inputs`, which have all been tried on `node`, that change it.
    pub fn changing(&self, node: NodeNumber, inputs: Inputs) -> Inputs {
        inputs.without(inputs.without(self.nodes[node.0].changing))
    }

    pub fn step(&mut self, node: NodeNumber, input: InputNumber) -> &Step {
        let slot = usize::from(input.0);
        if let Some(&Some(index)) = self.nodes[node.0].steps.get(slot) {
            return &self.steps[index as usize];
        }
        let step = self.run(node, input);
        let known = &mut self.nodes[node.0];
        if step.next != node {
            known.changing.insert(input);
        } else if step.messages.is_empty() && step.answers.is_empty() {
            known.inert.insert(input);
        }
        known.steps.resize(known.steps.len().max(slot + 1), None);
        known.steps[slot] = Some(u32::try_from(self.steps.len()).expect("memory ends sooner"));
        self.steps.push_mut(step)
    }

    fn run(&mut self, number: NodeNumber, input: InputNumber) -> Step {
        let (before, input) = (&self.nodes[number.0].node, self.input(input));
        let mut node = before.clone();
        let output = node.take(&self.scenario, &self.map, input);

        let (old_log, log) = (before.store.log(), node.store.log());
        let appended = log.get(old_log.len()..).unwrap_or_default();
        let is_novel = |request| old_log.iter().all(|it| it.request != request);
        let adoptions = usize::try_from(output.counters.get(Event::RecordAdopted)).expect("few");
        let (adopted, others) = appended.split_at(adoptions);
        let ordered = others.iter().filter(|_| node.place == PRIMARY).map(|it| it.outcome);
        Step {
            ordered: ordered.collect(),
            has_adopted_lost_write: adopted.iter().any(|it| is_novel(it.request)),
            has_adopted_from_later_page: adoptions > 0
                && matches!(input.message(), Some(Peer::Report { after, .. }) if after.0 > 0),
            has_fetched: matches!(input.message(), Some(Peer::Supply(..)))
                && others.iter().any(|it| is_novel(it.request) && !it.entry().value.is_empty()),
            answers: output.answers,
            messages: (output.messages.into_iter())
                .map(|(place, message)| (place, self.number_input(message)))
                .collect(),
            next: self.number_node(node),
        }
    }

    fn number_node(&mut self, node: Node) -> NodeNumber {
        let mut hasher = DefaultHasher::new();
        node.hash(&mut hasher);
        *self.node_numbers.entry(hasher.finish()).or_insert_with(|| {
            let log = facts(&self.scenario, &node);
            let is_logged = |&write: &usize| log.iter().any(|fact| fact.write == write);
            let repeats = log.len() - (0..WRITES_MAX).filter(is_logged).count();
            let (steps, inert, changing) = Default::default();
            self.nodes.push(Known { node, log, repeats, steps, inert, changing });
            NodeNumber(self.nodes.len() - 1)
        })
    }
}

fn facts(scenario: &Scenario, node: &Node) -> Vec<Fact> {
    let log = node.store.log().iter().enumerate();
    log.map(|(at, logged)| {
        let (write, outcome) = (write_of(logged.request), logged.outcome);
        let is_whole = outcome.verdict != Verdict::Stored
            || logged.entry().value == scenario.value(Some(write));
        let is_safe = is_whole && at < node.store.flushed().len();
        Fact { write, outcome, is_safe, is_committed: logged.is_committed() }
    })
    .collect()
}
