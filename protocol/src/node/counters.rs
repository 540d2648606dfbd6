//! What a node counts.

use crate::wire::Discard;

macro_rules! events {
    ($($event:ident $name:literal $help:literal;)*) => {
        /// Something that a node counts.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Event {
            $(#[doc = $help] $event,)*
        }

        impl Event {
            /// Every event.
            pub const ALL: &[Self] = &[$(Self::$event,)*];

            /// The event's name and description, for metrics.
            pub fn describe(self) -> (&'static str, &'static str) {
                match self {
                    $(Self::$event => ($name, $help),)*
                }
            }
        }
    };
}

events! {
    Malformed "datagrams_malformed" "Datagrams dropped because they are not in the wire format";
    UnknownVersion "datagrams_unknown_version" "Datagrams dropped for their wire version";
    Unauthenticated "datagrams_unauthenticated" "Datagrams dropped because their tag is wrong";
    Replayed "datagrams_replayed" "Datagrams dropped because they were seen before";
    MapMismatch "heartbeats_mismatched" "Heartbeats from a node that is configured differently";
    Refused "requests_refused" "Requests answered with a refusal";
    RecordPrepared "records_prepared" "Writes logged on this replica";
    RecordCommitted "records_committed" "Writes committed on this replica";
    RecordQueued "records_queued" "Writes that waited for their key or their replica set";
    RecordFetched "records_fetched" "Ordered writes that this replica had to ask the primary for";
    RecordAdopted "records_adopted" "Undecided writes taken over from a secondary after a restart";
    RetryAnswered "retries_answered" "Repeated writes answered from memory";
    RecordRead "records_read" "Gets of a record";
    ReadWaited "reads_waited" "Gets and listings that waited for an undecided write";
    PageListed "pages_listed" "Pages of listings";
    BidMade "bids" "Bids to take or to send a chunk";
    BidWon "bids_won" "Bids that were accepted";
    ReservationExpired "reservations_expired" "Reservations whose initiator fell silent";
    ChunkDeduplicated "chunks_deduplicated" "Offers of a chunk that was already stored";
    ChunkStored "chunks_stored" "Chunks received, verified and flushed";
    ChunkRejected "chunks_rejected" "Chunks received that did not match their id";
    ChunkRead "chunks_read" "Chunks read for an initiator";
    NackSent "nacks_sent" "Reports of missing frames";
    FrameRepaired "frames_repaired" "Frames sent again after a NACK";
}

impl From<Discard> for Event {
    fn from(discard: Discard) -> Self {
        match discard {
            Discard::Malformed => Self::Malformed,
            Discard::UnknownVersion => Self::UnknownVersion,
            Discard::Unauthenticated => Self::Unauthenticated,
            Discard::Replayed => Self::Replayed,
        }
    }
}

/// How often each [`Event`] has happened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters([u64; Event::ALL.len()]);

impl Counters {
    /// Counts one.
    pub fn add(&mut self, event: Event) {
        self.0[event as usize] += 1;
    }

    /// The count.
    pub fn get(&self, event: Event) -> u64 {
        self.0[event as usize]
    }
}
