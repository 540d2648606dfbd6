//! One rule, and what its instructions become.

use std::cell::Cell;
use std::sync::Arc;

use bidcast_protocol::time::{Duration, Instant};

use crate::codec::{
    Action, Counts, FlowFilter, FlowMod, FlowRemoved, FlowStats, Group, Instruction, Match,
    RemovedReason, port,
};
use crate::switch::frame::Key;

/// One step of a rule's instructions.
#[derive(Clone)]
pub enum Step {
    Meter(u32),
    Apply(Action),
    Clear,
    Write(Action),
    Metadata { value: u64, mask: u64 },
    Goto(u8),
}

/// Lays instructions out in the order in which they run.
pub fn compile(instructions: &[Instruction]) -> Box<[Step]> {
    const ORDER: [u16; 6] = [6, 4, 5, 3, 2, 1];
    let mut steps = Vec::new();
    for instruction in
        ORDER.iter().flat_map(|&kind| instructions.iter().find(|it| it.kind() == kind))
    {
        let actions = instruction.actions().iter().cloned();
        match *instruction {
            Instruction::Meter(id) => steps.push(Step::Meter(id)),
            Instruction::ApplyActions(_) => steps.extend(actions.map(Step::Apply)),
            Instruction::ClearActions => steps.push(Step::Clear),
            Instruction::WriteActions(_) => steps.extend(actions.map(Step::Write)),
            Instruction::WriteMetadata { value, mask } => {
                steps.push(Step::Metadata { value, mask })
            }
            Instruction::GotoTable(table) => steps.push(Step::Goto(table)),
        }
    }
    steps.into()
}

/// A rule. What a packet needs comes first, and close together.
#[repr(C)]
pub struct Rule {
    pub counts: Cell<Counts>,
    pub used: Cell<Instant>,
    pub steps: Box<[Step]>,
    pub priority: u16,
    pub key: Key,
    pub details: Box<Details>,
}

/// What only the agent needs of a rule.
pub struct Details {
    pub table: u8,
    pub matching: Arc<Match>,
    pub instructions: Vec<Instruction>,
    pub cookie: u64,
    pub flags: u16,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    pub added: Instant,
    /// The tables' version when it last got instructions.
    pub version: u64,
    /// When its time-outs are next looked at.
    pub review_at: Instant,
}

impl Rule {
    pub fn new(now: Instant, change: FlowMod, key: Key, version: u64) -> Self {
        let FlowMod { table, cookie, flags, idle_timeout, hard_timeout, instructions, .. } = change;
        Self {
            counts: Cell::default(),
            used: Cell::new(now),
            steps: compile(&instructions),
            priority: change.priority,
            key,
            details: Box::new(Details {
                table,
                matching: Arc::new(change.matching),
                instructions,
                cookie,
                flags,
                idle_timeout,
                hard_timeout,
                added: now,
                version,
                review_at: Instant::NEVER,
            }),
        }
    }

    pub fn is_table_miss(&self) -> bool {
        self.priority == 0 && self.details.matching.fields().is_empty()
    }

    /// When it goes if no more packets come, and why.
    pub fn expiry(&self) -> (Instant, RemovedReason) {
        let after = |start: Instant, seconds: u16| match seconds {
            0 => Instant::NEVER,
            _ => start + Duration::from_secs(seconds.into()),
        };
        let idle = after(self.used.get(), self.details.idle_timeout);
        let hard = after(self.details.added, self.details.hard_timeout);
        if hard <= idle {
            (hard, RemovedReason::HardTimeout)
        } else {
            (idle, RemovedReason::IdleTimeout)
        }
    }

    fn actions(&self) -> impl Iterator<Item = &Action> {
        self.details.instructions.iter().flat_map(Instruction::actions)
    }

    pub fn groups(&self) -> impl Iterator<Item = u32> {
        self.actions().filter_map(|it| if let Action::Group(id) = it { Some(*id) } else { None })
    }

    pub fn meter(&self) -> Option<u32> {
        if let Some(Step::Meter(id)) = self.steps.first() { Some(*id) } else { None }
    }

    /// Whether it passes all of `filter` but the table.
    pub fn passes(&self, filter: &FlowFilter) -> bool {
        let is_output =
            |it: &Action| matches!(it, Action::Output { port, .. } if *port == filter.out_port);
        (self.details.cookie ^ filter.cookie) & filter.cookie_mask == 0
            && (filter.out_port == port::ANY || self.actions().any(is_output))
            && (filter.out_group == Group::ANY || self.groups().any(|id| id == filter.out_group))
            && filter.matching.covers(&self.details.matching)
    }

    /// Whether a packet could match both this and `other`.
    pub fn overlaps(&self, other: &Match) -> bool {
        self.details.matching.fields().iter().all(|ours| {
            other
                .get(ours.field)
                .is_none_or(|its| (ours.value ^ its.value) & ours.mask & its.mask == 0)
        })
    }

    /// No less than the size of its statistics on the wire.
    pub fn stats_bytes(&self) -> usize {
        let items = self.details.instructions.len() + self.steps.len();
        64 + 36 * self.details.matching.fields().len() + 24 * items
    }

    pub fn stats(&self, now: Instant) -> FlowStats {
        let (details, Counts { packets, bytes }) = (&self.details, self.counts.get());
        FlowStats {
            table: details.table,
            duration: now - details.added,
            priority: self.priority,
            idle_timeout: details.idle_timeout,
            hard_timeout: details.hard_timeout,
            flags: details.flags,
            cookie: details.cookie,
            packets,
            bytes,
            matching: Match::clone(&details.matching),
            instructions: details.instructions.clone(),
        }
    }

    /// The notice of its removal, if it asked for one.
    pub fn into_notice(self, now: Instant, reason: RemovedReason) -> Option<FlowRemoved> {
        let (details, Counts { packets, bytes }) = (self.details, self.counts.get());
        (details.flags & FlowMod::SEND_FLOW_REMOVED != 0).then(|| FlowRemoved {
            cookie: details.cookie,
            priority: self.priority,
            reason,
            table: details.table,
            duration: now - details.added,
            idle_timeout: details.idle_timeout,
            hard_timeout: details.hard_timeout,
            packets,
            bytes,
            matching: Arc::unwrap_or_clone(details.matching),
        })
    }
}
