//! How full a negotiating group's members are, and when its chunks are worth moving.

use crate::limits::MEMBERS_MAX;
use crate::map::{Group, Mask};
use crate::wire::Fill;

/// Levelling begins when two members are this far apart, or one is under half as full as another.
const GAP_MAX: f64 = 0.05;
/// When nodes have just come or gone, a gap of this share of the fuller one's fill is enough.
const FIRST_GAP: f64 = 0.2;
/// It ends when they are within this share of the fuller one's fill.
const TOLERANCE: f64 = 0.04;
/// Where it could do no more, it begins again when the gap has grown by this.
const GAP_GROWTH: f64 = 0.02;
/// No gap counts that a few chunks would close.
const CHUNKS_TO_BEGIN: u64 = 6;
/// A pass looks at one chunk in this many, so that those that move come from all over the span.
const SIEVE: u8 = 3;

/// The members' fills, as they will be after the orders so far.
#[derive(Clone, Copy, Default)]
pub(super) struct Fills(pub(super) [Fill; MEMBERS_MAX]);

impl Fills {
    /// The share of its device that `member` would have taken with `more` bytes.
    pub(super) fn with(&self, member: usize, more: f64) -> f64 {
        let Fill { live_bytes, capacity_bytes } = self.0[member];
        (live_bytes as f64 + more) / capacity_bytes.max(1) as f64
    }

    pub(super) fn shift(&mut self, member: usize, bytes: i64) {
        self.0[member].live_bytes = self.0[member].live_bytes.saturating_add_signed(bytes);
    }

    /// The members in `mask`, the emptiest first.
    pub(super) fn ranked(&self, group: &Group, mask: Mask) -> Vec<usize> {
        let mut members: Vec<_> = group.select(mask).map(|(member, _)| member).collect();
        members.sort_by(|&a, &b| self.with(a, 0.0).total_cmp(&self.with(b, 0.0)));
        members
    }

    /// The fills of the emptiest and the fullest member, were each `bytes` nearer to the other.
    fn ends(&self, group: &Group, bytes: u64) -> (f64, f64) {
        let ranked = self.ranked(group, group.staying());
        let (bytes, last) = (bytes as f64, ranked[ranked.len() - 1]);
        (self.with(ranked[0], bytes), self.with(last, -bytes))
    }
}

/// Where the levelling of one group stands.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Level {
    /// It hasn't been looked at since the placement changed.
    #[default]
    Unknown,
    /// It is as even as it need be, or at this gap as it can be.
    Even(f64),
    /// Chunks move from the fullest to the emptiest. The number picks those that are looked at.
    Coarse(u8),
    /// That found nothing, so any move that helps is made.
    Fine,
}

impl Level {
    pub(super) fn is_active(self) -> bool {
        matches!(self, Self::Coarse(_) | Self::Fine)
    }

    /// Looks at the fills at the start of a pass.
    pub(super) fn begin(&mut self, group: &Group, fills: &Fills, chunk_bytes: u64) {
        let (least, most) = fills.ends(group, 0);
        let is_open = |chunks| matches!(fills.ends(group, chunks * chunk_bytes), (a, b) if a <= b);
        let (gap, is_lopsided) = (most - least, most - least > GAP_MAX || least < most / 2.0);
        *self = match *self {
            _ if gap <= most * TOLERANCE => Self::Even(0.0),
            Self::Unknown if (is_lopsided || gap > most * FIRST_GAP) && is_open(1) => {
                Self::Coarse(0)
            }
            Self::Unknown => Self::Even(0.0),
            Self::Even(stuck) if stuck > 0.0 && gap < stuck + GAP_GROWTH => *self,
            Self::Even(_) if is_lopsided && is_open(CHUNKS_TO_BEGIN) => Self::Coarse(0),
            level => level,
        };
    }

    /// Notes the end of a pass.
    pub(super) fn end(&mut self, group: &Group, fills: &Fills, has_moved: bool) {
        let (least, most) = fills.ends(group, 0);
        *self = match *self {
            Self::Coarse(turn) if has_moved => Self::Coarse((turn + 1) % SIEVE),
            Self::Coarse(_) => Self::Fine,
            Self::Fine if !has_moved => Self::Even(most - least),
            level => level,
        };
    }

    /// Whether a chunk of `bytes` should go `from` one member `to` another. `dice` is of its id.
    pub(super) fn wants(
        self,
        (group, fills): (&Group, &Fills),
        (from, to): (usize, usize),
        (bytes, dice): (u32, u8),
    ) -> bool {
        let ((least, most), bytes) = (fills.ends(group, 0), f64::from(bytes));
        let gap = fills.with(from, 0.0) - fills.with(to, 0.0);
        let is_chosen = match self {
            Self::Coarse(turn) => dice % SIEVE == turn && gap >= (most - least) * 0.75,
            level => level == Self::Fine,
        };
        is_chosen && gap > most * TOLERANCE && fills.with(from, -bytes) >= fills.with(to, bytes)
    }
}
