//! A chunk as frames: which have arrived, which are still to send, and how fast.

use crate::time::{Duration, Instant, Rate};
use crate::wire::Gaps;
use arrayvec::ArrayVec;

/// Enough bits for the largest chunk at the smallest MTU.
const WORDS: usize = 48;
/// How far a sender may run ahead of its rate, so that it can send in batches.
const BURST_BYTES: u64 = 256 << 10;

/// The number of frames in a chunk of a permitted length.
pub(crate) fn frame_count(length: usize, frame_bytes: usize) -> u16 {
    u16::try_from(length.div_ceil(frame_bytes)).expect("chunks are bounded")
}

/// Frame `index` of `chunk`.
pub(crate) fn frame(chunk: &[u8], frame_bytes: usize, index: u16) -> &[u8] {
    chunk.chunks(frame_bytes).nth(index.into()).unwrap_or_default()
}

/// The receiving end.
pub(crate) struct Incoming {
    arrived: [u64; WORDS],
    count: u16,
    missing: u16,
    /// The frames below this one are known to have been sent.
    pub(crate) sent: u16,
}

impl Incoming {
    pub(crate) fn new(count: u16) -> Self {
        Self { arrived: [0; WORDS], count, missing: count, sent: 0 }
    }

    pub(crate) fn count(&self) -> u16 {
        self.count
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.missing == 0
    }

    /// Copies a frame to its place in `chunk`, and returns the gap that it reveals, which is
    /// usually empty. A frame that doesn't fit, or has come before, gives `None`.
    pub(crate) fn add(
        &mut self,
        chunk: &mut [u8],
        frame_bytes: usize,
        index: u16,
        bytes: &[u8],
    ) -> Option<Gaps> {
        let place = chunk.chunks_mut(frame_bytes).nth(index.into())?;
        if place.len() != bytes.len() || self.has(index) {
            return None;
        }
        place.copy_from_slice(bytes);
        self.arrived[usize::from(index / 64)] |= 1 << (index % 64);
        self.missing -= 1;
        let gap = (index > self.sent).then(|| (self.sent, index - self.sent));
        self.sent = self.sent.max(index + 1);
        Some(gap.into_iter().collect())
    }

    /// Learns that the frames below `sent` have been sent, and returns the first gaps among them.
    pub(crate) fn gaps(&mut self, sent: u16) -> Gaps {
        let sent = sent.min(self.count);
        self.sent = self.sent.max(sent);
        let mut gaps = Gaps::new();
        for index in (0..sent).filter(|&index| !self.has(index)) {
            match gaps.last_mut() {
                Some((first, count)) if *first + *count == index => *count += 1,
                _ => _ = gaps.try_push((index, 1)),
            }
        }
        gaps
    }

    fn has(&self, index: u16) -> bool {
        self.arrived[usize::from(index / 64)] >> (index % 64) & 1 == 1
    }
}

/// The frame to send next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    /// One that no receiver has been sent.
    Fresh(u16),
    /// One that the receiver with this number has missed.
    Repair(usize, u16),
}

/// The sending end. Repairs go first.
#[derive(Default)]
pub(crate) struct Outgoing {
    /// The frames below this one have been sent once.
    pub(crate) sent: u16,
    /// Receiver, first frame and end. What doesn't fit is reported again later.
    repairs: ArrayVec<(u8, u16, u16), 64>,
}

impl Outgoing {
    pub(crate) fn has_repairs(&self) -> bool {
        !self.repairs.is_empty()
    }

    pub(crate) fn nack(&mut self, receiver: usize, gaps: &Gaps) {
        let receiver = u8::try_from(receiver).expect("a member's index");
        for &(first, count) in gaps {
            let end = first.saturating_add(count).min(self.sent);
            if first < end && !self.repairs.contains(&(receiver, first, end)) {
                _ = self.repairs.try_push((receiver, first, end));
            }
        }
    }

    /// The frame to send, if fresh ones may go up to `limit`.
    pub(crate) fn peek(&self, limit: u16) -> Option<Next> {
        let repair = self.repairs.first().map(|&(to, index, _)| Next::Repair(to.into(), index));
        repair.or((self.sent < limit).then_some(Next::Fresh(self.sent)))
    }

    /// Notes that the frame which [`Self::peek`] named has gone.
    pub(crate) fn advance(&mut self) {
        match self.repairs.first_mut() {
            None => self.sent += 1,
            Some((_, first, end)) if *first + 1 < *end => *first += 1,
            Some(_) => _ = self.repairs.remove(0),
        }
    }
}

/// Holds a sender to the link's rate.
#[derive(Default)]
pub(crate) struct Pacer {
    /// When the link will have carried all that was sent.
    drained: Instant,
}

impl Pacer {
    /// When to go on, if a whole burst is still on its way at `now`.
    pub(crate) fn pause(&self, now: Instant, rate: Rate) -> Option<Instant> {
        let (ahead, burst): (Duration, _) = (self.drained - now, rate.time_for(BURST_BYTES));
        (ahead > burst).then(|| now + (ahead - burst / 2))
    }

    pub(crate) fn sent(&mut self, now: Instant, rate: Rate, bytes: usize) {
        self.drained = self.drained.max(now) + rate.time_for(bytes as u64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limits::{CHUNK_BYTES_MAX, MTU_MIN};
    use proptest::prelude::*;

    #[test]
    fn the_largest_chunk_fits_the_bitmap() {
        let count = frame_count(CHUNK_BYTES_MAX as usize, crate::wire::frame_bytes(MTU_MIN));
        assert!(usize::from(count) <= WORDS * 64);
    }

    #[test]
    fn a_frame_of_the_wrong_place_or_length_is_ignored() {
        let (mut incoming, mut chunk) = (Incoming::new(2), [0; 5]);
        for (index, bytes) in [(2, &[1, 1][..]), (u16::MAX, &[]), (0, &[1]), (1, &[1, 1, 1])] {
            assert_eq!(incoming.add(&mut chunk, 3, index, bytes), None);
        }
        assert_eq!(chunk, [0; 5]);
    }

    #[test]
    fn the_pacer_holds_the_rate() {
        let (mut pacer, mut now, rate) = (Pacer::default(), Instant(0), Rate(1_000_000_000));
        for _ in 0..10_000 {
            now = pacer.pause(now, rate).unwrap_or(now);
            pacer.sent(now, rate, 1000);
        }
        assert!((10_000_000 - BURST_BYTES - 1000..=10_000_000).contains(&now.0), "{now:?}");
    }

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn only_lost_frames_are_sent_again(length in 1usize..3000, losses: Vec<bool>) {
            let chunk: Vec<u8> = (0..=250).cycle().take(length).collect();
            let count = frame_count(length, 7);
            let (mut outgoing, mut incoming) = (Outgoing::default(), Incoming::new(count));
            let (mut copy, mut losses, mut delivered) = (vec![0; length], losses.into_iter(), 0);
            while !incoming.is_complete() {
                let Some(Next::Fresh(index) | Next::Repair(_, index)) = outgoing.peek(count) else {
                    outgoing.nack(0, &incoming.gaps(outgoing.sent));
                    continue;
                };
                outgoing.advance();
                if losses.next() != Some(true) {
                    delivered += 1;
                    let gaps = incoming.add(&mut copy, 7, index, frame(&chunk, 7, index));
                    outgoing.nack(0, &gaps.unwrap());
                }
            }
            prop_assert_eq!((copy, delivered), (chunk, count));
        }
    }
}
