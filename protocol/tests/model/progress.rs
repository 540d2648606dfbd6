//! Progress: from any state, with every message in flight lost and no further fault, the replicas'
//! own timers must unblock the key, and then each client's retries must get an answer.

use crate::node::{Answer, Input};
use crate::scenario::Scenario;
use crate::steps::{InputNumber, Nodes, Steps};
use rustc_hash::FxHashSet;
use std::collections::VecDeque;

/// The firings of every timer that recovery may take.
const ROUNDS_MAX: usize = 4;
/// More inputs than this in one round are an exchange that never ends.
const ROUND_INPUTS_MAX: usize = 1000;

#[derive(Default)]
pub struct Progress {
    /// The states from which recovery is known to succeed.
    recovering: FxHashSet<Nodes>,
    /// The states, with nothing undecided, in which retries are known to be answered.
    answering: FxHashSet<Nodes>,
}

impl Progress {
    pub fn is_possible(&mut self, scenario: &Scenario, steps: &mut Steps, nodes: &Nodes) -> bool {
        if self.recovering.contains(nodes) {
            return true;
        }
        let mut run = Run { scenario, steps, nodes: nodes.clone(), answers: Vec::new() };
        let holds = (0..ROUNDS_MAX).any(|_| run.round(Steps::RESEND) && run.is_agreed())
            && (self.answering.contains(&run.nodes) || {
                let agreed = run.nodes.clone();
                run.retries_are_answered() && self.answering.insert(agreed)
            });
        holds && self.recovering.insert(nodes.clone())
    }
}

/// Whether nothing is undecided, and every replica gives a get the same answer at once.
pub fn is_agreed(steps: &mut Steps, nodes: &Nodes) -> bool {
    let mut first = None;
    nodes.iter().all(|&node| {
        let answer = steps.step(node, Steps::GET).answers.first().copied();
        matches!(answer, Some(Answer::Value(..) | Answer::Absent))
            && *first.get_or_insert(answer) == answer
            && steps.log(node).iter().all(|fact| fact.is_committed)
    })
}

/// A run in which each message arrives once and in order, and each entry is flushed at once.
struct Run<'a> {
    scenario: &'a Scenario,
    steps: &'a mut Steps,
    nodes: Nodes,
    answers: Vec<Answer>,
}

impl Run<'_> {
    fn is_agreed(&mut self) -> bool {
        is_agreed(self.steps, &self.nodes)
    }

    fn retries_are_answered(&mut self) -> bool {
        let writes = self.scenario.writes;
        let is_superseded =
            |write: usize| writes[write + 1..].iter().any(|it| it.client == writes[write].client);
        (0..writes.len()).filter(|&write| !is_superseded(write)).all(|write| {
            let retry = self.steps.number_input(Input::Write(write));
            let is_answer = |it: &Answer| matches!(*it, Answer::Written(to, _) if to == write);
            self.answers.clear();
            (0..ROUNDS_MAX).any(|_| {
                self.round(retry)
                    && self.round(Steps::RESEND)
                    && self.answers.iter().any(is_answer)
                    && self.is_agreed()
            })
        })
    }

    /// Gives `input` to every node, and runs until all is quiet. Returns false if it never is.
    fn round(&mut self, input: InputNumber) -> bool {
        let mut pending: VecDeque<_> = (0..self.nodes.len()).map(|place| (place, input)).collect();
        for _ in 0..ROUND_INPUTS_MAX {
            let Some((place, input)) = pending.pop_front() else { return true };
            self.take(place, input, &mut pending);
            while self.take(place, Steps::POLL, &mut pending)
                | self.take(place, Steps::FLUSH, &mut pending)
            {}
        }
        false
    }

    /// Returns whether the node changed.
    fn take(
        &mut self,
        place: usize,
        input: InputNumber,
        pending: &mut VecDeque<(usize, InputNumber)>,
    ) -> bool {
        let step = self.steps.step(self.nodes[place], input);
        pending.extend(&step.messages);
        self.answers.extend(&step.answers);
        std::mem::replace(&mut self.nodes[place], step.next) != step.next
    }
}
