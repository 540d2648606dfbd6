//! Finds where the garbage is.

use super::{Hold, Kind, Space};
use crate::format::Segment;
use std::sync::atomic::Ordering::SeqCst;

/// A core copies its part out of at most this many shared segments before others have too.
const VACATED_MAX: usize = 2;

/// A segment that is worth compacting.
#[derive(Clone, Copy, Debug)]
pub struct Victim {
    pub segment: Segment,
    pub kind: Kind,
    pub garbage_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Survey {
    /// The segment with the most garbage, of those that compaction can free now.
    pub victim: Option<Victim>,
    /// The garbage in those that it could free after a checkpoint.
    pub replayed_garbage_bytes: u64,
}

impl Space {
    /// Whether segments have been taken, released or freed since this was last asked.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    /// Looks at the segments with `garbage_bytes_min` or more. `can_move` vets the best victim.
    pub fn survey(
        &mut self,
        garbage_bytes_min: u64,
        can_move: impl Fn(&Self, Victim) -> bool,
    ) -> Survey {
        let Self { pool, vacated, .. } = self;
        vacated.retain(|&segment| pool.common(segment).live_bytes.load(SeqCst) > 0);
        let mut survey = Survey::default();
        for (segment, state) in (0..).map(Segment).zip(&self.states) {
            let Some(kind) = state.kind else { continue };
            let common = self.pool.common(segment);
            let live_bytes =
                if state.is_shared { common.live_bytes.load(SeqCst) } else { state.live_bytes };
            let garbage_bytes = self.geometry().segment_bytes.saturating_sub(live_bytes);
            let is_in_use = state.holds[Hold::Use as usize] > 0;
            if is_in_use || state.is_stuck || garbage_bytes < garbage_bytes_min {
                continue;
            }
            if state.holds[Hold::Replay as usize] > 0 {
                survey.replayed_garbage_bytes += garbage_bytes;
                continue;
            }
            let victim = Victim { segment, kind, garbage_bytes };
            let must_wait = state.is_shared
                && self.vacated.len() >= VACATED_MAX
                && !common.is_begun.load(SeqCst);
            if state.live_bytes > 0
                && !must_wait
                && survey.victim.is_none_or(|best| garbage_bytes > best.garbage_bytes)
                && can_move(self, victim)
            {
                survey.victim = Some(victim);
            }
        }
        survey
    }

    /// Keeps a victim from being freed while it is compacted.
    pub fn begin_compacting(&mut self, segment: Segment) {
        self.hold(segment, Hold::Read);
        if self.is_shared(segment) {
            self.pool.common(segment).is_begun.store(true, SeqCst);
            self.vacated.push(segment);
        }
    }

    pub fn end_compacting(&mut self, segment: Segment, is_stuck: bool) {
        self.states[segment.0 as usize].is_stuck = is_stuck;
        self.has_news = true;
        self.release(segment, Hold::Read);
    }
}
