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
    RecordAdopted "records_adopted" "Undecided writes taken over from a secondary by a new term";
    RecordDiscarded "records_discarded" "Undecided writes dropped because this node had lost its seat";
    RetryAnswered "retries_answered" "Repeated writes answered from memory";
    RecordRead "records_read" "Gets of a record";
    ReadWaited "reads_waited" "Gets and listings that waited for an undecided write";
    ReadForwarded "reads_forwarded" "Gets that a handoff node passed to the primary";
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
    MapAdopted "maps_adopted" "New epochs of the cluster map";
    Elected "elections_won" "Times that this node became Raft's leader";
    LeaseLost "leases_lost" "Times that this node's lease ran out";
    NodeHidden "nodes_hidden" "Nodes that this leader took out of service";
    NodeCutOff "nodes_cut_off" "Those of them that it heard, but that a peer could not reach";
    NodeAdmitted "nodes_admitted" "Lives of nodes that this leader took into service";
    DiskReplaced "disks_replaced" "Those of them that had lost their memory";
    HandoffSeated "handoffs_seated" "Seats that this leader gave to a handoff node";
    ViewBlocked "views_blocked" "Views of this leader's in which too few copies were left to write";
    MemoryRenewed "memories_renewed" "Times that this node found itself on an old image of its store";
    VotersReplaced "votes_taken_over" "Times that this node carried the map on alone, after other voters lost their disks";
    VoterAdded "voters_added" "Nodes that this leader made voters";
    VoterRemoved "voters_removed" "Voters that this leader relieved";
    NodeRemoved "nodes_removed" "Nodes that this leader took off the map";
    PartitionAwarded "partitions_awarded" "Places in a replica set that this leader auctioned";
    SeatAwarded "seats_awarded" "Seats in a negotiating group that this leader auctioned";
    SeatLost "seats_lost" "Seats in a negotiating group that this leader took from a node that is out";
    SeatVacated "seats_vacated" "Times that this leader took members out of a set or a group";
    PartitionSplit "partitions_split" "Partitions that this leader split";
    GroupSplit "groups_split" "Negotiating groups that this leader split";
    CaughtUp "partitions_caught_up" "Partitions that this node has caught up in";
    RangeMatched "ranges_matched" "Ranges of keys that catching up found equal, and passed over";
    RecordCopied "records_copied" "Records and tombstones copied to catch up";
    RecordForgotten "records_forgotten" "Records dropped because the primary has none, or this node no seat";
    RecordMended "records_mended" "Damaged records replaced from another replica";
    ChunkMended "chunks_mended" "Damaged chunks replaced from another holder";
    ChunkReplicated "chunks_replicated" "Chunks that this node put again because they were short of copies, or were to move";
    ChunkTrimmed "chunks_trimmed" "Surplus copies dropped";
    SlotListed "slots_listed" "Slots of chunks whose digests did not add up, and that were listed";
    SurveyFinished "surveys_finished" "Passes over the copies of this node's negotiating groups";
    ScrubFinished "scrubs_finished" "Passes that read and checked all that this node stores";
    CollectionStarted "collections_started" "Rounds of garbage collection that this leader began";
    CollectionFinished "collections_finished" "Those of them that it let sweep";
    HoldDeclared "holds_declared" "Uploads and reads in progress that a round was told of";
    HoldExpired "holds_expired" "Clients with holds that fell silent";
    ManifestTraced "manifests_traced" "Manifest chunks that marking has read";
    ChunkPinned "chunks_pinned" "Stored chunks that a round kept because they were offered again";
    ChunkCollected "chunks_collected" "Chunks freed as garbage";
    TombstoneDropped "tombstones_dropped" "Tombstones freed";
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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counters([u64; Event::ALL.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Counters {
    /// Counts one.
    pub fn add(&mut self, event: Event) {
        self.0[event as usize] += 1;
    }

    /// Adds the counts of another core.
    pub fn include(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(count, more)| *count += more);
    }

    /// The count.
    pub fn get(&self, event: Event) -> u64 {
        self.0[event as usize]
    }
}
