//! Why a store can't be opened, formatted or checked.

use crate::format::head::VERSION;
use crate::format::{BLOCK_BYTES, DEVICE_BYTES_MIN};
use bidcast_protocol::ids::{ClusterId, NodeId};
use std::io;

/// Why a store can't be opened. A device that is refused has not been changed, except that a
/// store that is too full for its new cores has been compacted.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// The device is below [`DEVICE_BYTES_MIN`].
    #[error("the device has {0} bytes, and a store needs at least {DEVICE_BYTES_MIN}")]
    TooSmall(u64),
    /// The device's sectors don't divide the store's blocks.
    #[error("the device has sectors of {0} bytes, and a store needs 512 to {BLOCK_BYTES}")]
    SectorSize(u32),
    /// The device is neither blank nor a store.
    #[error(
        "the device holds foreign data, not a Bidcast store; \
         to use it and lose that data, format it by force"
    )]
    Foreign,
    /// Another release wrote it.
    #[error("the store has format version {0}, and this build of Bidcast reads only {VERSION}")]
    UnknownFormat(u8),
    /// It is another cluster's.
    #[error("the store belongs to cluster {found}, not to this cluster, {expected}")]
    OtherCluster {
        /// The cluster on the device.
        found: ClusterId,
        /// The cluster that was asked for.
        expected: ClusterId,
    },
    /// It is another node's.
    #[error("the store belongs to node {found}, not to this node, {expected}")]
    OtherNode {
        /// The node on the device.
        found: NodeId,
        /// The node that was asked for.
        expected: NodeId,
    },
    /// The cluster was founded with another replica count.
    #[error(
        "the replica count in the configuration differs from the one that the store's data was \
         placed by; restore the setting that the cluster was founded with"
    )]
    OtherPlacement,
    /// The device is shorter than the store on it.
    #[error(
        "the store was formatted with {formatted_bytes} bytes, but its device has {size_bytes}"
    )]
    Truncated {
        /// The size of the store.
        formatted_bytes: u64,
        /// The size of the device.
        size_bytes: u64,
    },
    /// Something that was durable is not as it was written.
    #[error(
        "the store is damaged at byte {offset}: {what}; \
         it is not opened, because acknowledged writes could be missing"
    )]
    Damaged {
        /// Where on the device.
        offset: u64,
        /// What is wrong.
        what: &'static str,
    },
    /// It holds no store, and one was asked for.
    #[error("the device is blank")]
    Blank,
    /// It holds a store, and was to be formatted without force.
    #[error("the device holds a Bidcast store; to lose its data, format it by force")]
    Occupied,
    /// It is blank or holds another store, and the other devices hold one together.
    #[error("it is not one of the devices that the store on {0} was formatted with")]
    Stranger(String),
    /// Another device has the same place in the set.
    #[error("it is the same device as {0}, or a copy of it")]
    Duplicate(String),
    /// It missed an opening of the store.
    #[error("it is an old image: the store has been opened on its other devices since")]
    Stale,
    /// The store has more devices than were given.
    #[error("device {place} of the store's {devices} is missing; the ones given are {given}")]
    Missing {
        /// Its place in the set, from 1.
        place: usize,
        /// The size of the set.
        devices: usize,
        /// The names of the others, with their places.
        given: String,
    },
    /// One of several devices is refused.
    #[error("{name}: {cause}")]
    Member {
        /// The name that it was given with.
        name: String,
        /// Why.
        cause: Box<OpenError>,
    },
    /// The devices or the cores that were asked for make no sense.
    #[error("{0}")]
    Invalid(&'static str),
    /// Each core needs segments of its own, and there are too few.
    #[error("the store is too small or too full for {0} cores; open it with fewer")]
    TooManyCores(usize),
    /// The device reported an error.
    #[error("the device failed: {0}")]
    Device(io::Error),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        Self::Device(error)
    }
}

impl OpenError {
    /// Whether only formatting helps. That includes [`OpenError::Foreign`], which is what a store
    /// looks like when its first block is overwritten, but also what somebody else's data does.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Member { cause, .. } => cause.is_damage(),
            other => matches!(other, Self::Damaged { .. } | Self::Foreign),
        }
    }

    /// Says which device it is about, unless that has no name.
    pub(crate) fn of(self, name: &str) -> Self {
        if name.is_empty() {
            self
        } else {
            Self::Member { name: name.into(), cause: Box::new(self) }
        }
    }
}
