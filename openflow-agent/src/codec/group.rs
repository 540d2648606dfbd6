//! Messages about groups.

use std::time::Duration;

use super::{Action, port};

choice! {
    /// Which of a group's buckets get a packet.
    GroupKind: u8, else GROUP_BAD_TYPE {
        /// Every one.
        All = 0,
        /// One, by weight and the packet's hash.
        Select = 1,
        /// The only one.
        Indirect = 2,
        /// The first that is live.
        FastFailover = 3,
    }
}

record! {
    /// One of a group's ways to treat a packet.
    Bucket [sized GROUP_BAD_BUCKET] {
        /// Its share in a select group.
        weight: u16,
        /// The port that it is live with, or [`port::ANY`].
        watch_port: u32,
        /// The group that it is live with, or [`Group::ANY`].
        watch_group: u32 => (pad 4),
        /// An action set.
        actions: Vec<Action>,
    }
}

impl Bucket {
    /// A bucket with no weight that watches nothing.
    pub fn new(actions: Vec<Action>) -> Self {
        Self { weight: 0, watch_port: port::ANY, watch_group: Group::ANY, actions }
    }
}

record! {
    /// A group, as a switch describes it.
    Group [sized REQUEST_BAD_LEN] {
        /// Its kind.
        kind: GroupKind => (pad 1),
        /// Its id.
        id: u32,
        /// Its buckets.
        buckets: Vec<Bucket>,
    }
}

impl Group {
    /// The highest id of a group.
    pub const MAX: u32 = 0xffff_ff00;
    /// Every group, in a delete or a request for statistics.
    pub const ALL: u32 = 0xffff_fffc;
    /// No group in particular.
    pub const ANY: u32 = 0xffff_ffff;
}

choice! {
    /// What a [`GroupMod`] does.
    GroupCommand: u16, else GROUP_BAD_COMMAND {
        /// Adds a group that isn't there.
        Add = 0,
        /// Replaces one that is.
        Modify = 1,
        /// Removes a group, and the rules that use it.
        Delete = 2,
    }
}

record! {
    /// A change to the groups.
    GroupMod {
        /// What to do.
        command: GroupCommand,
        /// The group's kind.
        kind: GroupKind => (pad 1),
        /// The group's id. A delete may name [`Group::ALL`].
        id: u32,
        /// The group's buckets.
        buckets: Vec<Bucket>,
    }
}

impl GroupMod {
    /// Adds or modifies `group`.
    pub fn new(command: GroupCommand, group: Group) -> Self {
        Self { command, kind: group.kind, id: group.id, buckets: group.buckets }
    }

    /// Removes a group.
    pub fn delete(id: u32) -> Self {
        Self { command: GroupCommand::Delete, kind: GroupKind::All, id, buckets: Vec::new() }
    }
}

record! {
    /// What has passed something.
    #[derive(Copy, Default)]
    Counts {
        /// How many packets.
        packets: u64,
        /// Their bytes.
        bytes: u64,
    }
}

impl Counts {
    /// Counts one packet.
    #[inline]
    pub fn add(&mut self, bytes: usize) {
        self.packets += 1;
        self.bytes += bytes as u64;
    }
}

record! {
    /// A group's counters.
    GroupStats [sized REQUEST_BAD_LEN] {
        /// Padding.
        reserved: u16,
        /// Which group.
        id: u32,
        /// The rules and groups that use it.
        references: u32 => (pad 4),
        /// What it has been given.
        counts: Counts,
        /// Its age.
        duration: Duration,
        /// What each bucket has been given.
        buckets: Vec<Counts>,
    }
}
